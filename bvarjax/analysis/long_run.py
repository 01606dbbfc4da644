"""Quantities of the stationary distribution that a VAR would have if its parameters stayed as they are."""

import numpy as np

from bvarjax.analysis.responses import common_variance, noise_variance
from bvarjax.core.var import VAR, Measurement

_DOUBLINGS = 60  # 2**60 dates outlast any root that float64 can tell from one.


def long_run_multiplier(var: VAR) -> np.ndarray:
    """(I - A_1 - ... - A_p)⁻¹, the sum of the responses to the errors over all horizons, (draw, n, n)."""
    total = var.lag_coefs.reshape(-1, var.lags, var.size, var.size).sum(axis=1)
    return np.linalg.inv(np.eye(var.size) - total.mT)


def long_run_mean(var: VAR, seen: Measurement, exog: np.ndarray) -> np.ndarray:
    """The limit of the forecasts of stable draws, with the exogenous regressors held at `exog`, (draw, N)."""
    level = long_run_multiplier(var) @ (var.constant + exog @ var.exog_coefs)[..., None]
    return seen.offset + (seen.loadings @ level)[..., 0]


def stationary_cov(var: VAR) -> np.ndarray:
    """The unconditional covariance of stable draws, (draw, n, n): the Lyapunov equation, solved by doubling."""
    size, out = var.size, np.empty(var.cov.shape)
    for part, power in var.companions():
        total, result, active = np.zeros(power.shape), out[part], np.arange(len(power))
        total[:, :size, :size] = var.cov[part]
        for _ in range(_DOUBLINGS):
            added = power.mT @ total @ power
            total += added
            result[active] = total[:, :size, :size]
            going = (np.einsum("dii->di", added) > 1e-10 * np.einsum("dii->di", total)).any(axis=1)
            if not going.any():
                break
            active, total, power = active[going], total[going], power[going]
            power = power @ power
    return out


def persistence(var: VAR, seen: Measurement, horizons: np.ndarray) -> np.ndarray:
    """R²: the share of each series' variance that is predictable so many dates ahead, (draw, horizon, N).

    This is one minus the forecast error variance over the unconditional variance (Cogley, Primiceri and
    Sargent 2010, as used in section 5.1 of Petrova 2019).
    """
    series, steps = seen.loadings.shape[1], int(horizons.max())
    sums = np.zeros(series, int)
    unforeseen = common_variance(var, seen, steps, sums) + noise_variance(seen, steps, sums)
    total = loaded_variance(seen.loadings, stationary_cov(var)) + stationary_cov(seen.noise()).reshape(-1, series)
    return np.maximum(1 - unforeseen[:, horizons - 1] / total[:, None], 0.0)


def loaded_variance(loadings: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The diagonal of Λ Σ Λ', without the N by N matrix, (draw, N)."""
    return np.einsum("...ij,...ij->...i", loadings @ cov, loadings)
