"""Simulated panels. `python -m tests.models.panel.simulated` writes the one that the package ships."""

from importlib import resources

import numpy as np
import pandas as pd

SERIES = ["growth", "inflation", "rate"]
COMMON = np.array([[0.5, 0.15, 0.1], [0.0, 0.6, 0.2], [-0.25, -0.05, 0.75]])  # by lagged series and equation


def simulated(units=8, dates=80, spread=0.1, end="2019Q4"):
    """Tables by unit, and each unit's lag coefficients. Own lags have the `spread` about `COMMON`, and others half."""
    rng, panel = np.random.default_rng(0), {}
    lags = COMMON + spread * np.where(np.eye(3), 1.0, 0.5) * rng.standard_normal((units, 3, 3))
    for name, own in zip(map(chr, range(ord("A"), ord("A") + units)), lags, strict=True):
        y = np.zeros((dates + 50, 3))
        for t in range(1, len(y)):
            y[t] = y[t - 1] @ own + rng.standard_normal(3) @ [[1.0, 0.2, 0.2], [0, 1.0, 0.2], [0, 0, 1.0]]
        index = pd.period_range(end=end, periods=dates, freq="Q", name="date")
        panel[name] = pd.DataFrame(y[50:] * rng.uniform(0.4, 0.9) + rng.normal([2, 2, 3], 0.5), index, SERIES)
    return panel, lags


def shipped():
    """Two of its units start late."""
    tables = simulated()[0]
    return pd.concat(tables | {"G": tables["G"][20:], "H": tables["H"][48:]}, names=["country"]).round(3)


if __name__ == "__main__":
    shipped().to_csv(str(resources.files("bvarjax.datasets") / "simulated_panel.csv"), lineterminator="\n")
