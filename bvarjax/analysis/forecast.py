"""Forecasts by predictive simulation."""

from collections.abc import Iterable

import numpy as np

from bvarjax.numerics.var import VAR, correlated, covariance_root


def expectation(var: VAR, recent: np.ndarray, exog: np.ndarray) -> np.ndarray:
    """The mean of the next value, (draw, n), given the last `lags` values newest first, (draw, lags * n)."""
    return var.constant + (recent[:, None] @ var.lag_coefs)[:, 0] + exog @ var.exog_coefs


def simulate(
    future: Iterable[VAR], history: np.ndarray, exog: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """One path per draw, (draw, horizon, n).

    Args:
        future: The VAR at each date ahead.
        history: The variables up to the last date, (draw or 1, dates, n).
        exog: The exogenous regressors at each date ahead, (horizon, regressors).
    """
    path: list[np.ndarray] = []
    cov = None
    for ahead, var in zip(exog, future, strict=False):
        if not path:
            recent = history[:, : -var.lags - 1 : -1].reshape(len(history), -1)
            recent = np.broadcast_to(recent, (len(var.coefs), recent.shape[1]))
        if var.cov is not cov:
            cov, root = var.cov, covariance_root(var.cov)
        path.append(expectation(var, recent, ahead) + correlated(generator, root))
        recent = np.concatenate([path[-1], recent[:, : -var.size]], axis=1)
    return np.stack(path, axis=1)
