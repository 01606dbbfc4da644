"""Fits with draws made up in NumPy, so that analysis is tested without a sampler, and dense references."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd

import bvarjax as bv
from bvarjax.core.design import Labels
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR, Measurement

LAG_COEFS = np.array(
    [[[0.5, 0.1, -0.2], [0.2, 0.4, 0.1], [0.1, 0.3, 0.6]], [[0.2, -0.1, 0.0], [0.0, 0.2, -0.15], [-0.1, 0.0, 0.1]]]
)  # lag, equation, variable
CONSTANT = np.array([1.0, -0.5, 0.3])
COV = np.array([[1.0, 0.4, -0.3], [0.4, 2.0, 0.5], [-0.3, 0.5, 0.7]])
COEFS = np.vstack([CONSTANT, *LAG_COEFS.mT])
NAMES = ["a", "b", "c"]
KINDS = ["constant", "drifting", "panel", "drifting panel"]


def simulated(length, seed=0):
    """Data from the VAR(2) above, and its Cholesky shocks."""
    shocks, y = np.random.default_rng(seed).standard_normal((length, 3)), np.zeros((length + 2, 3))
    for t, error in enumerate(shocks @ np.linalg.cholesky(COV).T):
        y[t + 2] = CONSTANT + LAG_COEFS[0] @ y[t + 1] + LAG_COEFS[1] @ y[t] + error
    return pd.DataFrame(y[2:], columns=NAMES), shocks


class Made(ReducedForm):
    """Drifting parameters move on by a known rule, and a panel loads on latent variables."""

    panel, latent, noise = None, None, None

    def at(self, date):
        return super().at(date)._replace(measurement=self.panel)

    def future(self, generator):
        var = self.at(-1)
        for step in itertools.count(1):
            moved = var._replace(coefs=var.coefs * 0.95**step, cov=var.cov + 0.3 * step * np.eye(var.size))
            yield moved if self.time_varying else var

    def history(self):
        return super().history() if self.latent is None else self.latent

    def last_noise(self):
        return self.noise


def made(coefs, cov, series, lags=2, exog=None, variables=None, extra=None, intercept=True):
    """A fit with these pooled draws, in two chains."""
    exog = series.iloc[:, :0] if exog is None else exog
    labels = Labels.of(series.columns if variables is None else variables, exog.columns, series.index, lags, intercept)
    time = ("time",) * (coefs.ndim - 3)
    arrays = {"coefs": ((*time, "regressor", "equation"), coefs), "cov": ((*time, "variable", "variable2"), cov)}
    arrays |= extra or {}
    draws = {name: np.array(array).reshape(2, -1, *array.shape[1:]) for name, (_, array) in arrays.items()}
    dims = {name: each for name, (each, _) in arrays.items()}
    model, settings = SimpleNamespace(), Settings(num_samples=len(coefs) // 2)
    estimate = Estimate(model, Observations(series, exog), settings, draws, {}, dims, labels.coords(), {})
    reduced = Made(estimate, lags, intercept)
    model.reduce = lambda estimate: reduced
    return bv.Fit(estimate)


def example(kind="constant", count=40, spread=0.02, length=30, exog=False, width=5):
    """A fit scattered about the VAR above; with no spread, all its draws are the same."""
    rng, dates = np.random.default_rng(1), pd.period_range("1990Q1", periods=length, freq="Q")
    series = simulated(length)[0].set_axis(dates)
    regressors = pd.DataFrame({"z": rng.standard_normal(length)}, dates) if exog else None
    coefs, root = np.vstack([COEFS, *[[3.0, -2.0, 1.0]] * exog]), np.linalg.cholesky(COV)
    if "drifting" in kind:
        coefs = coefs + 0.005 * rng.standard_normal((length - 2, *coefs.shape)).cumsum(axis=0)
        root = root * np.exp(0.05 * rng.standard_normal((length - 2, 1, 3)).cumsum(axis=0))
    if "panel" in kind:
        loadings = np.vstack([rng.standard_normal((width - 1, 3)), [0, 0, 1]])
        offset, noise_var = (np.append(rng.uniform(0.5, 2, width - 1), 0.0) for _ in range(2))
        noise_coefs, noise = rng.uniform(-0.2, 0.3, (1, 3, width)), rng.standard_normal((length, width)) * noise_var
        panel = offset + series.to_numpy() @ loadings.T + noise
        panel = pd.DataFrame(panel, dates, [*(f"s{i}" for i in range(width - 1)), "c"])

    def scattered(array):
        return array + spread * rng.standard_normal((count, *array.shape))

    coefs, root = scattered(coefs), scattered(root)
    if "panel" not in kind:
        return made(coefs, root @ root.mT, series, exog=regressors)
    fit = made(coefs, root @ root.mT, panel, exog=regressors, variables=NAMES)
    reduced = fit._reduced
    reduced.latent, loadings = scattered(series.to_numpy()), scattered(loadings)
    reduced.latent[..., 2], loadings[:, -1] = series["c"], [0, 0, 1]
    reduced.panel = Measurement(loadings, offset[None], noise_var[None], noise_coefs)
    reduced.noise = (panel.to_numpy() - offset - reduced.latent @ loadings.mT)[:, :-4:-1]
    return fit


def pooled(result):
    """A result's draws with the chains pooled."""
    values = result.draws.to_numpy()
    return values.reshape(-1, *values.shape[2:])


def single(var: VAR, draw):
    """One draw's lag matrices, covariance, and loadings, offset, noise variances and noise coefficients."""
    lags = var.coefs[draw, 1 : 1 + var.lags * var.size].reshape(var.lags, var.size, var.size).mT
    if var.measurement is None:
        return lags, var.cov[draw], np.eye(var.size), np.zeros(var.size), np.zeros(var.size), np.zeros((3, var.size))
    return lags, var.cov[draw], *(array[draw % len(array)] for array in var.measurement)


def companion(lags):
    """The companion matrix of lag matrices (lag, equation, variable)."""
    size = lags.shape[-1]
    return np.vstack([np.hstack(list(lags)), np.eye((len(lags) - 1) * size, len(lags) * size)])


def moving_average(lags, horizon):
    """Ψ_0 to Ψ_horizon, as powers of the companion matrix."""
    size = lags.shape[-1]
    return np.array([np.linalg.matrix_power(companion(lags), h)[:size, :size] for h in range(horizon + 1)])


def dense_future(fit, horizon, draw=0, exog=None):
    """The stacked future series of a draw as mean + weights @ e: the mean, and the weights on the Cholesky shocks
    (horizon * N, horizon, n) and on the noise's innovations (horizon * N, horizon * N)."""
    reduced = fit._reduced
    history = reduced.history()
    width, count = len(reduced.series), horizon * (3 + len(reduced.series))
    unit = np.eye(count + 1)
    states = [np.outer(row, unit[-1]) for row in history[draw % len(history), -2:]]
    last = np.zeros((3, width)) if reduced.noise is None else reduced.noise[draw]
    noises, rows = [np.outer(row, unit[-1]) for row in last[::-1]], []
    for step, var in zip(range(horizon), reduced.future(None), strict=False):
        lags, cov, loadings, offset, noise_var, noise_coefs = single(var, draw)
        level = var.coefs[draw, 0] + (0 if exog is None else exog[step] * var.coefs[draw, -1])
        shocks = np.linalg.cholesky(cov) @ unit[3 * step : 3 * step + 3]
        states.append(np.outer(level, unit[-1]) + lags[0] @ states[-1] + lags[1] @ states[-2] + shocks)
        fresh = np.sqrt(noise_var)[:, None] * unit[3 * horizon + width * step :][:width]
        noises.append(fresh + sum(noise_coefs[lag, :, None] * noises[-1 - lag] for lag in range(3)))
        rows.append(np.outer(offset, unit[-1]) + loadings @ states[-1] + noises[-1])
    stacked = np.vstack(rows)
    return stacked[:, -1], stacked[:, : 3 * horizon].reshape(-1, horizon, 3), stacked[:, 3 * horizon : -1]


def assert_gaussian(draws, mean, cov):
    """The sample mean and covariance are within five Monte Carlo standard errors."""
    draws, variance = draws.reshape(len(draws), -1), np.maximum(np.diag(cov), 0)
    assert np.all(np.abs(draws.mean(axis=0) - mean) <= 5 * np.sqrt(variance / len(draws)) + 1e-8)
    error = np.sqrt((np.outer(variance, variance) + cov**2) / len(draws))
    assert np.all(np.abs(np.cov(draws.T) - cov) <= 5 * error + 1e-8)
