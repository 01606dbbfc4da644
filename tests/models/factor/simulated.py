"""Panels with known factors."""

import numpy as np
import pandas as pd


def factor_panel(dates=120, series=30, persistence=0.0, seed=0):
    """A panel in mixed units on two VAR(1) factors, and those factors. `persistence` is that of its noise."""
    rng = np.random.default_rng(seed)
    factors, noise = rng.standard_normal((dates, 2)), rng.standard_normal((dates, series))
    for date in range(1, dates):
        factors[date] += factors[date - 1] @ [[0.7, 0.1], [0.0, 0.4]]
        noise[date] += persistence * noise[date - 1]
    values = factors @ rng.standard_normal((2, series)) + noise * rng.uniform(0.5, 1.5, series)
    values = (values + rng.normal(0, 3, series)) * 10.0 ** rng.integers(-2, 3, series)
    index = pd.period_range("1980Q1", periods=dates, freq="Q")
    return pd.DataFrame(values, index, [f"x{i + 1}" for i in range(series)]), factors


def ragged(panel):
    """The panel with late starts, early ends and gaps."""
    panel = panel.copy()
    panel.iloc[: len(panel) // 2, 1:5] = np.nan
    panel.iloc[-2:, 4:12] = np.nan
    panel.iloc[20:25, 14] = np.nan
    return panel


def trace_r2(true, estimated):
    """The share of the true factors' variance that the estimated ones span."""
    true, estimated = (np.asarray(a) - np.mean(np.asarray(a), axis=0) for a in (true, estimated))
    return np.sum((estimated @ np.linalg.lstsq(estimated, true)[0]) ** 2) / np.sum(true**2)
