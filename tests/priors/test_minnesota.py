import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import bvarjax as bv

LAGS, N = 2, 3
VALUES = {"own_var": 0.3, "cross_var": 0.05, "intercept_var": 7.0, "lag_decay": 1.5, "exog_var": 0.4}
MODEL = bv.BVAR(LAGS, bv.priors.Minnesota(**VALUES, own_lag_mean=0.8))
_rng = np.random.default_rng(0)
Y, EXOG = _rng.standard_normal((40, N)).cumsum(axis=0) * [1, 30, 0.02], 5 * _rng.standard_normal((40, 1))


def dense(y):
    """The regressors, and each equation's prior mean, prior variances and error variance."""
    x = np.column_stack([np.ones(len(y) - LAGS), y[1:-1], y[:-2], EXOG[LAGS:]])
    s2 = [np.linalg.lstsq(x[:, [0, 1 + i, 1 + N + i, -1]], y[LAGS:, i])[1][0] / (len(x) - 1) for i in range(N)]
    equations = []
    for i in range(N):
        lags = [(0.3 if i == j else 0.05 * s2[i] / s2[j]) / lag**1.5 for lag in (1, 2) for j in range(N)]
        var = np.array([7 * s2[i], *lags, 0.4 * s2[i] / x[:, -1].var()])
        equations.append((0.8 * np.eye(len(var))[1 + i], var, s2[i]))
    return x, equations


@pytest.mark.parametrize("error_var", [None, [2.0, 500.0, 1e-3]])
def test_closed_form_is_the_dense_posterior(error_var):
    model = bv.BVAR(LAGS, dataclasses.replace(MODEL.prior, error_var=error_var))
    fit, (x, equations) = bv.fit(model, Y, exog=EXOG, num_samples=5000), dense(Y)
    if error_var:
        equations = [(mean, var, given) for (mean, var, _), given in zip(equations, error_var, strict=True)]
    draws, evidence = fit.posterior.coefs.values.reshape(10_000, -1, N), 0.0
    for i, (mean, var, s2) in enumerate(equations):
        evidence += stats.multivariate_normal(x @ mean, s2 * np.eye(len(x)) + (x * var) @ x.T).logpdf(Y[LAGS:, i])
        precision = np.diag(1 / var) + x.T @ x / s2
        centre = np.linalg.solve(precision, mean / var + x.T @ Y[LAGS:, i] / s2)
        np.testing.assert_allclose(fit.mean("coefs")[:, i], centre, rtol=1e-7)
        standard = (draws[..., i] - centre) @ np.linalg.cholesky(precision)
        np.testing.assert_allclose(standard.T @ standard / 10_000, np.eye(len(var)), atol=4.5 * np.sqrt(2 / 10_000))
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=1e-7)
    np.testing.assert_allclose(fit.mean("cov"), np.diag([s2 for *_, s2 in equations]))
    assert fit.hyperparameters.to_dict() == VALUES


def test_evidence_stays_accurate_on_log_levels(x64):
    y = 10 + 0.005 * (0.8 + np.random.default_rng(1).standard_normal(Y.shape)).cumsum(axis=0)
    x, equations = dense(y)
    expected = 0.0
    for i, (mean, var, s2) in enumerate(equations):
        rows = np.column_stack([x * np.sqrt(var), y[LAGS:, i] - x @ mean]) / np.sqrt(s2)
        pivots = np.abs(np.diag(np.linalg.qr(np.vstack([rows, np.eye(len(var), len(var) + 1)]), mode="r")))
        expected -= np.log(pivots[:-1]).sum() + pivots[-1] ** 2 / 2 + len(x) * np.log(2 * np.pi * s2) / 2
    assert jax.jit(bv.log_marginal_likelihood)(MODEL, y, EXOG) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.study
def test_default_is_the_posterior_mode_with_or_without_stochastic_volatility(x64):
    data, model = bv.datasets.us_macro().iloc[:, :2], bv.BVAR(1, bv.priors.Minnesota())
    values = bv.fit(model, data).hyperparameters
    assert list(values.index) == ["own_var", "cross_var", "intercept_var"]
    at_mode = bv.BVAR(1, bv.priors.Minnesota(**values))
    gradient = jax.jit(jax.grad(bv.log_marginal_likelihood))(at_mode, data.to_numpy()).prior
    for name, value in values.items():
        slope = getattr(gradient, name) + jax.grad(getattr(model.prior, name).prior.log_prob)(value)
        assert abs(value * slope) < 1e-2
    stochastic = bv.fit(bv.BVAR(1, model.prior, bv.volatility.CogleySargent()), data)
    np.testing.assert_allclose(stochastic.hyperparameters[values.index], values, rtol=1e-4)
    assert "k_q" not in stochastic.hyperparameters
    assert stochastic.log_marginal_likelihood is None


@pytest.mark.slow
def test_defaults_work_in_a_tvp_var():
    data = bv.datasets.us_macro().iloc[:, :2]
    fit = bv.fit(bv.TVPVAR(1, prior=bv.priors.Minnesota()), data)
    constant = bv.fit(bv.BVAR(1, bv.priors.Minnesota()), data).hyperparameters
    np.testing.assert_allclose(fit.hyperparameters[constant.index], constant, rtol=1e-4)
    assert fit.posterior.k_q.std() > 0
    assert fit.posterior.sizes["time"] == len(data) - 1
