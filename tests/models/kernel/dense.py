"""The kernel VAR's formulas in plain NumPy, and the small cases that its tests share."""

import numpy as np
import pandas as pd

import bvarjax as bv

FIXED = {"lag_var": 0.3, "lag_decay": 1.5, "intercept_var": 5.0, "cov_df": 4.0, "cov_scale": 3.0, "own_lag_mean": 0.5}
PRIOR = bv.priors.Conjugate(**FIXED)


def series(rows=41, size=2, seed=0):
    """Correlated autoregressions in unlike units, whose volatility and correlation change."""
    rng = np.random.default_rng(seed)
    common = rng.standard_normal((rows, 1)) * np.linspace(2, 0.2, rows)[:, None]
    values = rng.standard_normal((rows, size)) + common + 1
    for row in range(1, rows):
        values[row] += 0.6 * values[row - 1]
    index = pd.period_range("1990Q1", periods=rows, freq="Q")
    return pd.DataFrame(values * np.geomspace(1, 20, size), index, list("abcdefgh"[:size]))


def regression(data, lags=1):
    values = np.asarray(data)
    lagged = [values[lags - lag : -lag] for lag in range(1, lags + 1)]
    return np.column_stack([np.ones(len(values) - lags), *lagged]), values[lags:]


def residual_var(x, y):
    own = [x[:, [0, *range(1 + i, x.shape[1], y.shape[1])]] for i in range(y.shape[1])]
    return np.array([np.mean((y[:, i] - z @ np.linalg.lstsq(z, y[:, i])[0]) ** 2) for i, z in enumerate(own)])


def conjugate(x, y, **changes):
    """The prior's mean, precision, scale and degrees of freedom."""
    h, (k, n), s2 = FIXED | changes, (x.shape[1], y.shape[1]), residual_var(x, y)
    lag = np.arange(1, k // n + (n > 1))[:, None]
    precision = np.append(1 / h["intercept_var"], lag ** h["lag_decay"] * s2 / h["lag_var"])
    return h["own_lag_mean"] * np.eye(k, n, -1), np.diag(precision), np.diag(h["cov_scale"] * s2), h["cov_df"] + n + 1


def diffuse(x, y):
    k, n = x.shape[1], y.shape[1]
    return np.zeros((k, n)), np.zeros((k, k)), np.zeros((n, n)), -k


def gaussian(bandwidth):
    return lambda distance: np.exp(-0.5 * (distance / bandwidth) ** 2)


def weights(kernel, date, count, one_sided=False):
    distance = date - np.arange(count)
    w = kernel(np.abs(distance)) * ((distance >= 0) | (not one_sided))
    if not w.any():
        return 0.0 * w
    w = w / w.sum()
    return w / np.sum(w**2)


def update(prior, x, y, w):
    mean, precision, scale, df = prior
    after = precision + (w * x.T) @ x
    coefs = np.linalg.solve(after, precision @ mean + (w * x.T) @ y)
    residuals, gap = y - x @ coefs, coefs - mean
    return coefs, after, scale + (w * residuals.T) @ residuals + gap.T @ precision @ gap, df + w.sum()


def means(prior_at, x, y, kernel, one_sided=False, first=0):
    laws = [update(prior_at(t), x, y, weights(kernel, t, len(y), one_sided)) for t in range(first, len(y))]
    return np.array([law[0] for law in laws]), np.array([law[2] / (law[3] - y.shape[1] - 1) for law in laws])


def coefs_given_cov(prior, s2, x, y, w, covs):
    """The mean and covariance of the coefficients, flattened by row, given each row's weight and covariance."""
    mean, precision, _, _ = prior
    inverses = w[:, None, None] * np.linalg.inv(covs)
    before = np.kron(precision, np.diag(1 / s2))
    var = np.linalg.inv(before + np.einsum("ti,tj,tab->iajb", x, x, inverses).reshape(before.shape))
    return var @ (before @ mean.ravel() + np.einsum("ti,tab,tb->ia", x, inverses, y).ravel()), var
