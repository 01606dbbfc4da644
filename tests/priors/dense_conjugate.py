"""The conjugate VAR by textbook formulas in NumPy, sharing no code with the package."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import multigammaln

import bvarjax as bv

DATA = bv.datasets.us_macro().iloc[-60:, 1:]
"""Three series from 1994Q4 to 2009Q3. Tests that keep to them and two lags share compiled code."""

FIXED = {"lag_var": 0.1, "lag_decay": 1.5, "intercept_var": 20.0, "cov_df": 2.0, "cov_scale": 3.0, "own_lag_mean": 0.9}


class Law(NamedTuple):
    mean: np.ndarray
    var: np.ndarray
    scale: np.ndarray
    df: float

    @property
    def mean_cov(self):
        return self.scale / (self.df - len(self.scale) - 1)


def regression(data, lags=2, horizon=1):
    values = np.asarray(data)
    origins = range(lags - 1, len(values) - horizon)
    x = [np.concatenate([[1.0], *(values[t - lag] for lag in range(lags))]) for t in origins]
    return np.array(x), values[lags - 1 + horizon :]


def ar_variances(x, y):
    n = y.shape[1]
    own = [x[:, [0, *range(1 + i, x.shape[1], n)]] for i in range(n)]
    return np.array([np.linalg.lstsq(own[i], y[:, i])[1][0] for i in range(n)]) / len(y)


def minnesota(s2, lags=2, *, lag_var, lag_decay, intercept_var, cov_df, cov_scale, own_lag_mean, lag_scale=None):
    n = len(s2)
    by_lag = lag_var / np.arange(1.0, lags + 1) ** lag_decay * (1 if lag_scale is None else lag_scale)
    var = np.concatenate([[intercept_var], np.outer(by_lag, 1 / s2).ravel()])
    return Law(own_lag_mean * np.eye(len(var), n, -1), np.diag(var), cov_scale * np.diag(s2), cov_df + n + 1)


def update(prior, x, y):
    precision = np.linalg.inv(prior.var)
    var = np.linalg.inv(precision + x.T @ x)
    mean = var @ (precision @ prior.mean + x.T @ y)
    residual, shift = y - x @ mean, mean - prior.mean
    return Law(mean, var, prior.scale + residual.T @ residual + shift.T @ precision @ shift, prior.df + len(y))


def log_evidence(prior, x, y, factors=1.0):
    """The matrix-t density of y, when each date's error is multiplied by its factor."""
    (count, n), error = y.shape, y - x @ prior.mean
    between_dates = np.eye(count) * factors**2 + x @ prior.var @ x.T
    after = prior.scale + error.T @ np.linalg.solve(between_dates, error)
    logdets = [np.linalg.slogdet(matrix)[1] for matrix in (between_dates, prior.scale, after)]
    gammas = multigammaln((prior.df + count) / 2, n) - multigammaln(prior.df / 2, n)
    return gammas - count * n / 2 * np.log(np.pi) + np.dot([-n, prior.df, -prior.df - count], logdets) / 2


def assert_mean(draws, expected):
    """Independent draws, along the first axis, have this mean. A correct sampler fails with probability 1e-4."""
    z = (draws.mean(axis=0) - expected) / draws.std(axis=0) * np.sqrt(len(draws))
    assert np.abs(z).max() < stats.norm.isf(1e-4 / 2 / z.size)


def pooled(array):
    return np.reshape(array.values, (-1, *array.shape[2:]))
