"""Analysis of real fits, against statsmodels and hand recursions."""

import numpy as np
import pytest
from statsmodels.tsa.api import VAR

import bvarjax as bv
from tests.analysis.fits import assert_gaussian, moving_average, pooled, simulated

LENGTH, DRAWS = 20_000, 4000


@pytest.fixture(scope="module")
def fit():
    model = bv.BVAR(2, prior=bv.priors.Diffuse())
    return bv.fit(model, simulated(LENGTH)[0], num_samples=DRAWS // 2, progress=False)


@pytest.fixture(scope="module")
def ols(fit):
    return VAR(fit.data).fit(2)


def assert_centred(result, expected, bias=1e-12):
    """Five Monte Carlo standard errors, and room for a bias of order 1 / T, which is 1 / √T posterior deviations."""
    limit = result.std().to_numpy() * (5 / DRAWS**0.5 + 5 / LENGTH**0.5)
    assert np.all(np.abs(result.mean().to_numpy() - expected) <= limit + bias)


def test_responses_agree_with_statsmodels(fit, ols):
    assert_centred(fit.irf(10), ols.irf(10).orth_irfs)
    assert_centred(fit.irf(10, cumulate=True), ols.irf(10).orth_cum_effects)


def test_variance_shares_agree_with_statsmodels(fit, ols):
    """A share is a square, so its mean exceeds its value at the mean by a variance: about 1 / T per regressor."""
    assert_centred(fit.fevd(10), ols.fevd(10).decomp.transpose(1, 0, 2), bias=7 / LENGTH)


def test_residuals_and_long_run_mean_agree_with_statsmodels(fit, ols):
    assert_centred(fit.residuals(at=slice(None, 50)), ols.resid.loc[:50].to_numpy())
    assert_centred(fit.long_run_mean(), np.linalg.solve(np.eye(3) - ols.coefs.sum(axis=0), ols.intercept))


def test_forecasts_of_a_tight_posterior_have_the_textbook_mean_and_variance(fit, ols):
    path = list(fit.data.to_numpy()[-2:])
    for _ in range(24):
        path.append(ols.intercept + ols.coefs[0] @ path[-1] + ols.coefs[1] @ path[-2])
    weights = moving_average(ols.coefs, 23)
    variance = np.cumsum(weights @ ols.sigma_u.to_numpy() @ weights.mT, axis=0)
    draws = pooled(fit.forecast(24))
    for step in range(24):
        assert_gaussian(draws[:, step], path[step + 2], variance[step])


def test_direct_forecasts_are_labelled_like_iterated_ones(fit):
    direct, iterated = (fit.forecast(1, method=method, variables=["c", "a"]) for method in ("direct", "iterated"))
    assert direct.draws.coords.equals(iterated.draws.coords)
    assert np.all(np.abs(direct.mean() - iterated.mean()) < 5 * iterated.std() * np.sqrt(2 / DRAWS))
