"""Conjugate's dummy observations, and its factors by variable and by lag."""

import decimal
import math

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Gamma, LogNormal
from scipy.special import multigammaln

import bvarjax as bv
from bvarjax.core.design import Labels, lagged
from bvarjax.priors.base import NIWPrior, statistics
from tests.priors import dense_conjugate as dense
from tests.priors.dense_conjugate import DATA, FIXED

EXTRA = {
    "sum_of_coefs": 0.7,
    "initial_obs": 1.3,
    "variable_scale": np.array([0.5, 1.0, 3.0]),
    "lag_scale": np.array([2.0, 0.3]),
}


def dummies(data, sum_of_coefs, initial_obs):
    level = data.to_numpy()[:2].mean(axis=0)
    y = np.vstack([np.diag(level) / sum_of_coefs, level / initial_obs])
    return np.column_stack([np.append(0 * level, 1 / initial_obs), y, y]), y


def reference(sum_of_coefs, initial_obs, variable_scale, lag_scale):
    x, y = dense.regression(DATA)
    prior = dense.minnesota(dense.ar_variances(x, y) * variable_scale, **FIXED, lag_scale=lag_scale)
    return dense.update(prior, *dummies(DATA, sum_of_coefs, initial_obs)), x, y


def test_posterior_and_evidence_match_the_dense_formulas():
    fit = bv.fit(bv.BVAR(2, bv.priors.Conjugate(**FIXED, **EXTRA)), DATA)
    posterior = dense.update(*reference(**EXTRA))
    assert fit.log_marginal_likelihood == pytest.approx(dense.log_evidence(*reference(**EXTRA)), abs=1e-8)
    np.testing.assert_allclose(fit.mean("coefs"), posterior.mean, atol=1e-9)
    np.testing.assert_allclose(fit.mean("cov"), posterior.mean_cov, rtol=1e-9)


def test_gradient_matches_differences_of_the_dense_evidence(x64):
    model = bv.BVAR(2, bv.priors.Conjugate(**FIXED, **EXTRA))
    gradient = jax.jit(jax.grad(bv.log_marginal_likelihood))(model, DATA.to_numpy()).prior
    for name, value in EXTRA.items():
        for index in np.ndindex(np.shape(value)):
            step = np.zeros_like(value)
            step[index] = 1e-4
            up, down = (dense.log_evidence(*reference(**EXTRA | {name: value + s})) for s in (step, -step))
            assert getattr(gradient, name)[index] == pytest.approx((up - down) / 2e-4, rel=1e-5)


def test_distribution_holds_the_dummies_with_exogenous_regressors(x64):
    design = lagged(DATA.to_numpy(), 2, False, np.linspace(5, 9, 60)[:, None])
    labels = Labels.of(DATA.columns, ["trend"], DATA.index, 2, False)
    prior = bv.priors.Conjugate(**FIXED, initial_obs=1e-5).bind(labels, design.columns)

    @jax.jit
    def both_ways(prior, design):
        data = statistics(design)
        return [
            (way.log_marginal_likelihood(prior, data), way.posterior(prior, data)) for way in (NIWPrior, type(prior))
        ]

    (evidence, posterior), (own_evidence, own_posterior) = both_ways(prior, design)
    np.testing.assert_allclose(evidence, own_evidence, rtol=0, atol=1e-6)
    np.testing.assert_allclose(posterior.mean, own_posterior.mean, atol=1e-7)
    level = DATA.to_numpy()[:2].mean(axis=0)
    np.testing.assert_allclose(np.r_[level, level, design.x[0, -1]] @ np.asarray(posterior.mean), level, rtol=1e-7)


def eliminate(prior, x, y):
    """The log normalising constant and mean after these rows, from normal equations in 80 digits."""
    k, n = prior.mean.shape
    root = np.diag(np.diag(prior.var) ** -0.5)
    rows = np.block([[x, y], [root, root @ prior.mean], [np.zeros((n, k)), np.sqrt(prior.scale)]])
    with decimal.localcontext(prec=80):
        rows = np.vectorize(decimal.Decimal, otypes=[object])(rows)
        gram, pivots = rows.T @ rows, []
        for j in range(k + n):
            pivots.append(math.log(gram[j, j]))
            gram[j] = gram[j] / gram[j, j]
            for i in set(range(k + n)) - {j}:
                gram[i] = gram[i] - gram[i, j] * gram[j]
            if j == k - 1:
                mean = gram[:k, k:].astype(float)
    df = prior.df + len(y)
    constant = multigammaln(df / 2, n) - len(y) * n / 2 * math.log(math.pi)
    return constant - n / 2 * sum(pivots[:k]) - df / 2 * sum(pivots[k:]), mean


@pytest.mark.parametrize("tightness", [1e-2, 1e-4, 1e-6])
def test_log_levels_with_tight_dummies_match_80_digit_arithmetic(tightness):
    growth = 0.005 + 0.003 * np.random.default_rng(0).standard_normal((60, 4)) @ np.vstack([np.eye(3), np.ones(3)])
    levels = pd.DataFrame(np.array([9.0, 12.0, 4.5]) + growth.cumsum(axis=0), DATA.index)
    settings = FIXED | {"own_lag_mean": 1.0, "intercept_var": 1e7}
    extra = {"sum_of_coefs": tightness, "initial_obs": tightness, "variable_scale": 1.0, "lag_scale": 1.0}
    fit = bv.fit(bv.BVAR(2, bv.priors.Conjugate(**settings, **extra)), levels)

    x, y = dense.regression(levels)
    prior = dense.minnesota(dense.ar_variances(x, y), **settings)
    dummy_x, dummy_y = dummies(levels, tightness, tightness)
    after, mean = eliminate(prior, np.vstack([x, dummy_x]), np.vstack([y, dummy_y]))
    # Rounding the dummies alone moves them by this share of an error's standard deviation.
    rounding = np.finfo(float).eps * 12 / tightness / 0.003
    assert fit.log_marginal_likelihood == pytest.approx(
        after - eliminate(prior, dummy_x, dummy_y)[0], abs=100 * rounding
    )
    np.testing.assert_allclose(fit.mean("coefs"), mean, atol=100 * rounding)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_one_mark_becomes_a_hyperparameter_per_variable_and_lag_in_any_units():
    factor, dummy = bv.Optimize(1.0, LogNormal(0.0, 1.0)), bv.Optimize(1.0, Gamma(2.6, 1.6))
    prior = bv.priors.Conjugate(**FIXED, sum_of_coefs=dummy, initial_obs=dummy, variable_scale=factor, lag_scale=factor)
    found = bv.fit(bv.BVAR(2, prior), DATA).hyperparameters
    names = ["sum_of_coefs", "initial_obs", *(f"variable_scale[{c}]" for c in DATA), "lag_scale[1]", "lag_scale[2]"]
    assert list(found.index[5:]) == names

    def log_posterior(v):
        log_prior = np.sum(1.6 * np.log(v[:2]) - 1.6 * v[:2]) - np.sum(np.log(v[2:]) + np.log(v[2:]) ** 2 / 2)
        return dense.log_evidence(*reference(v[0], v[1], v[2:5], v[5:])) + log_prior

    mode = found[names].to_numpy()
    assert all(log_posterior(mode * np.exp(step)) < log_posterior(mode) for step in 0.01 * np.r_[np.eye(7), -np.eye(7)])
    rescaled = bv.fit(bv.BVAR(2, prior), DATA * [1e4, 1.0, 1e-3]).hyperparameters
    np.testing.assert_allclose(rescaled, found, rtol=1e-4)


def test_bad_arguments_are_named():
    with pytest.raises(bv.ModelError, match="sum_of_coefs must be finite and above 0"):
        bv.priors.Conjugate(sum_of_coefs=0)
    with pytest.raises(bv.ModelError, match="initial_obs must be a single number"):
        bv.priors.Conjugate(initial_obs=[1, 2])
    with pytest.raises(bv.ModelError, match="lag_scale needs one value or 2"):
        bv.fit(bv.BVAR(2, bv.priors.Conjugate(lag_scale=[1, 1, 1])), DATA)
