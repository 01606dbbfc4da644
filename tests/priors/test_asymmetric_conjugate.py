import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvarjax as bv
from tests.priors import dense_conjugate as dense
from tests.priors.dense_conjugate import DATA, FIXED

X, Y = dense.regression(DATA)
SHARED = {name: value for name, value in FIXED.items() if name != "lag_var"}


def fitted(own_var, cross_var, data=DATA, **options):
    return bv.fit(bv.BVAR(2, bv.priors.AsymmetricConjugate(own_var, cross_var, **SHARED)), data, **options)


def equations(own_var, cross_var):
    """Each equation's prior, regressors and left side, built one at a time."""
    own, cross = (dense.minnesota(dense.ar_variances(X, Y), **SHARED, lag_var=v) for v in (own_var, cross_var))
    deviations, scale = Y - X @ own.mean, np.diag(own.scale)
    for i in range(3):
        var = np.diag(cross.var).copy()
        var[1 + i :: 3] = np.diag(own.var)[1 + i :: 3]
        law = dense.Law(np.zeros((7 + i, 1)), np.diag(np.r_[var, 1 / scale[:i]]), scale[[[i]]], own.df - 2 + i)
        yield law, np.column_stack([X, deviations[:, :i]]), deviations[:, [i]]


@pytest.mark.parametrize("shrinkage", [(0.3, 0.002), (0.001, 0.5), (1.0, 1e-7)])
def test_evidence_is_a_product_of_student_densities(shrinkage):
    expected = sum(
        stats.multivariate_t(None, (np.eye(len(x)) + x @ law.var @ x.T) * law.scale / law.df, law.df).logpdf(y[:, 0])
        for law, x, y in equations(*shrinkage)
    )
    assert fitted(*shrinkage).log_marginal_likelihood == pytest.approx(expected, abs=1e-7)


def test_equal_shrinkage_is_the_natural_conjugate_prior():
    prior = dense.minnesota(dense.ar_variances(X, Y), **FIXED)
    fit, posterior = fitted(0.1, 0.1), dense.update(prior, X, Y)
    assert fit.log_marginal_likelihood == pytest.approx(dense.log_evidence(prior, X, Y), abs=1e-8)
    np.testing.assert_allclose(fit.mean("coefs"), posterior.mean, atol=1e-9)
    np.testing.assert_allclose(fit.mean("cov"), posterior.mean_cov, rtol=1e-9)


@pytest.mark.parametrize("shrinkage", [(0.3, 0.002), (0.001, 0.5)])
def test_draws_follow_each_equations_dense_posterior(shrinkage):
    fit = fitted(*shrinkage, num_samples=20_000)
    coefs, cov = dense.pooled(fit.posterior.coefs), dense.pooled(fit.posterior.cov)
    dense.assert_mean(coefs, fit.mean("coefs").values)
    dense.assert_mean(cov, fit.mean("cov").values)

    root = np.linalg.cholesky(cov)
    sd = np.diagonal(root, axis1=1, axis2=2)
    relations = sd[..., None] * np.linalg.inv(root)
    structural = (coefs - 0.9 * np.eye(7, 3, -1)) @ relations.mT
    normals = []
    for i, equation in enumerate(equations(*shrinkage)):
        law = dense.update(*equation)
        error = np.column_stack([structural[..., i], -relations[:, i, :i]]) - law.mean[:, 0]
        normals.append(error @ np.linalg.inv(np.linalg.cholesky(law.var)).T / sd[:, [i]])
        normals.append(stats.norm.ppf(stats.chi2.cdf(law.scale / sd[:, [i]] ** 2, law.df)))
    normals = np.column_stack(normals)
    dense.assert_mean(normals, 0)
    first, second = np.triu_indices(normals.shape[1])
    dense.assert_mean(normals[:, first] * normals[:, second], first == second)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_defaults_find_that_only_own_lags_matter_in_any_units():
    values = np.random.default_rng(0).standard_normal((60, 3))
    for date in range(1, 60):
        values[date] += [0.7, -0.7, 0.6] * values[date - 1]
    data, model = pd.DataFrame(values, DATA.index), bv.BVAR(2, bv.priors.AsymmetricConjugate())
    found = bv.fit(model, data).hyperparameters
    assert found["own_var"] > 10 * found["cross_var"]
    np.testing.assert_allclose(bv.fit(model, data * [1e4, 1.0, 1e-3]).hyperparameters, found, rtol=1e-4)


def test_one_variable_and_lag_with_exog_and_no_intercept(x64):
    y, exog = DATA.to_numpy()[:, :1], DATA.to_numpy()[:, 1]
    priors = bv.priors.AsymmetricConjugate(0.1, 7.0, **SHARED), bv.priors.Conjugate(**FIXED)
    evidence = jax.jit(lambda y: [bv.log_marginal_likelihood(bv.BVAR(1, p, intercept=False), y, exog) for p in priors])
    np.testing.assert_allclose(*evidence(y), rtol=1e-11)
