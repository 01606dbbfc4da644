"""Impulse responses and forecast error variances, with the parameters held at one date."""

import numpy as np

from bvarjax.analysis.selection import cumulated
from bvarjax.core.var import VAR, Measurement, chunks
from bvarjax.numerics.either_library import covariance_root


def responses(var: VAR, impact: np.ndarray, horizon: int) -> np.ndarray:
    """The responses at horizons 0 to `horizon` to shocks with this impact (draw, n, shock).

    Returns (draw, horizon + 1, n, shock). The coefficients stay at their values of the date of the shock.
    """
    count, size, shocks = impact.shape
    # Newest first, so that the lags of each horizon are one contiguous slice.
    out = np.zeros((count, horizon + var.lags, size, shocks))
    out[:, horizon] = impact
    for row in range(horizon - 1, -1, -1):
        out[:, row] = var.lag_coefs.mT @ out[:, row + 1 : row + 1 + var.lags].reshape(count, -1, shocks)
    return out[:, horizon::-1]


def series_responses(var: VAR, seen: Measurement, impact: np.ndarray, horizon: int, sums: np.ndarray) -> np.ndarray:
    """The responses of the series that `seen` describes, each cumulated `sums` times, (draw, horizon + 1, N, shock)."""
    out = np.empty((len(impact), horizon + 1, len(sums), impact.shape[-1]))
    for part in chunks(len(out), (horizon + var.lags) * (var.size + len(sums)) * impact.shape[-1]):
        own = responses(var.take(part), impact[part], horizon)
        out[part] = cumulated(seen.take(part).loadings[:, None] @ own, sums)
    return out


def explained_variance(var: VAR, seen: Measurement, impact: np.ndarray, steps: int, sums: np.ndarray) -> np.ndarray:
    """What each shock adds to the variance of forecast errors 1 to `steps` dates ahead, (draw, steps, N, shock)."""
    out = series_responses(var, seen, impact, steps - 1, sums)
    return np.cumsum(np.square(out, out=out), axis=1, out=out)


def common_variance(var: VAR, seen: Measurement, steps: int, sums: np.ndarray) -> np.ndarray:
    """What all the VAR's shocks add to the variance of forecast errors, (draw, steps, N)."""
    out = np.empty((len(var.coefs), steps, len(sums)))
    for part in chunks(len(out), out[0].size * var.size):
        some = var.take(part)
        out[part] = explained_variance(some, seen.take(part), covariance_root(some.cov), steps, sums).sum(axis=-1)
    return out


def noise_variance(seen: Measurement, steps: int, sums: np.ndarray) -> np.ndarray:
    """What measurement noise adds to the variance of forecast errors, (draw or 1, steps, N)."""
    noise = seen.noise()
    weights = responses(noise, np.sqrt(noise.cov), steps - 1).reshape(-1, len(sums), steps).mT
    return np.cumsum(cumulated(weights.copy(), sums) ** 2, axis=1)
