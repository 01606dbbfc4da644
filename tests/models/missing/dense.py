"""Plain Gaussian conditioning on a whole table, which shares nothing with the banded draw."""

import numpy as np

WEIGHTS = {"last": [1.0], "mean": np.ones(3) / 3, "sum": np.ones(3), "growth": np.array([1, 2, 3, 2, 1]) / 3}


def joint(coefs, cov, first_mean, first_sd, lags, shift=0.0):
    """The mean and covariance of a flattened table. `coefs` (T, 1 + lags * n, n) and `cov` (T, n, n) are by date."""
    dates, size = len(coefs), cov.shape[-1]
    count = (lags + dates) * size
    links, constant, errors = np.eye(count), np.zeros(count), np.zeros((count, count))
    constant[: lags * size] = np.broadcast_to(first_mean, (lags, size)).ravel()
    errors[: lags * size, : lags * size] = np.diag(np.broadcast_to(first_sd, (lags, size)).ravel() ** 2)
    for date in range(dates):
        now = slice((lags + date) * size, (lags + date + 1) * size)
        constant[now], errors[now, now] = (coefs[:, 0] + shift)[date], cov[date]
        for lag in range(1, lags + 1):
            links[now, now.start - lag * size : now.stop - lag * size] = -coefs[date, 1 + (lag - 1) * size :][:size].T
    inverse = np.linalg.inv(links)
    return inverse @ constant, inverse @ errors @ inverse.T


def sums(frame, rules):
    """The matrix that takes a flattened table to the frame's values, and those values."""
    rows, values = [], []
    for row, column in np.argwhere(frame.notna().to_numpy()):
        weights = WEIGHTS[rules.get(frame.columns[column], "last")]
        if row + 1 >= len(weights):
            picks = np.zeros(frame.shape)
            picks[row + 1 - len(weights) : row + 1, column] = weights
            rows.append(picks.ravel())
            values.append(frame.iloc[row, column])
    return np.array(rows), np.array(values)


def conditioned(mean, cov, rows, values):
    gain = np.linalg.solve(rows @ cov @ rows.T, rows @ cov).T
    return mean + gain @ (values - rows @ mean), cov - gain @ rows @ cov


def aggregated(paths, rule):
    """Paths (..., dates) as their rule sees them at each date; NaN where they do not reach."""
    weights = WEIGHTS[rule]
    values = np.lib.stride_tricks.sliding_window_view(paths, len(weights), axis=-1) @ weights
    return np.concatenate([np.full((*paths.shape[:-1], len(weights) - 1), np.nan), values], axis=-1)
