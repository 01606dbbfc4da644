import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import bvarjax as bv
from bvarjax.analysis.resampling import resample
from bvarjax.core.var import VAR
from bvarjax.numerics import stability
from tests.analysis.fits import COEFS, COV, KINDS, companion, dense_future, example, made, pooled, simulated, single


@pytest.mark.parametrize("kind", KINDS)
def test_volatility_is_the_one_step_standard_deviation(kind):
    fit = example(kind, 2)
    _, cov, loadings, _, noise_var, _ = single(fit._reduced.at(6), 1)
    assert fit.volatility().draws.shape[2] == 28
    expected = np.sqrt(np.diag(loadings @ cov @ loadings.T) + noise_var)
    np.testing.assert_allclose(pooled(fit.volatility().sel(time="1992Q1"))[1], expected)
    np.testing.assert_allclose(pooled(fit.volatility(at="1992Q1", variables="var"))[1, 0], np.sqrt(np.diag(cov)))


@pytest.mark.parametrize("kind", ["constant", "panel"])
def test_the_long_run_is_the_limit_of_forecasts(kind):
    fit = example(kind, 2, spread=0.005, exog=True)
    mean, shocks, noise = dense_future(fit, 150, exog=np.full(150, 0.7))
    variance = ((shocks**2).sum(axis=(1, 2)) + (noise**2).sum(axis=1)).reshape(150, -1)
    np.testing.assert_allclose(pooled(fit.long_run_mean(exog={"z": 0.7}))[0], mean.reshape(150, -1)[-1], rtol=1e-6)
    np.testing.assert_allclose(pooled(fit.persistence([1, 5]))[0], 1 - variance[[0, 4]] / variance[-1], rtol=1e-6)
    at_mean = fit.long_run_mean(exog={"z": fit._reduced.exog().mean()})
    np.testing.assert_allclose(pooled(fit.long_run_mean()), pooled(at_mean))


def test_persistence_near_a_unit_root_and_in_any_units():
    lags, units = np.array([[[1.4, 0.0], [0.1, 0.5]], [[-0.400001, 0.0], [0.0, 0.2]]]), np.array([1e-6, 1e6])
    total = solve_discrete_lyapunov(companion(lags), np.diag([1.0, 1, 0, 0]))
    coefs = np.vstack([np.zeros(2), *(lags * units[:, None] / units).mT])
    fit = made(np.tile(coefs, (2, 1, 1)), np.tile(np.diag(units**2), (2, 1, 1)), simulated(9)[0][["a", "b"]])
    np.testing.assert_allclose(1 - pooled(fit.persistence(1))[0, 0], 1 / np.diag(total)[:2], rtol=1e-6)


def test_the_fast_stability_test_agrees_with_eigenvalues():
    rng = np.random.default_rng(0)
    var = VAR(rng.standard_normal((3000, 6, 3)) * 0.35, None, 2, False)
    roots = np.where(rng.random(3000) < 0.5, var.largest_root(), 1 + 1e-5 * rng.standard_normal(3000))
    near = var.coefs * (roots / var.largest_root())[:, None, None] ** np.repeat([1, 2], 3)[:, None]
    units = np.array([1e-4, 1, 1e4])
    np.testing.assert_array_equal(
        stability.stable_draws(var._replace(coefs=near * units / np.tile(units, 2)[:, None])), roots < 1
    )


def with_unstable(explosive):
    """A drifting fit whose (draw, date) entries are explosive where told."""
    coefs = np.tile(COEFS, (*explosive.shape, 1, 1))
    coefs[..., 0, :] *= 1 + np.arange(len(explosive))[:, None, None]
    coefs[explosive] *= 2
    return made(coefs, np.tile(COV, (*explosive.shape, 1, 1)), simulated(2 + explosive.shape[1])[0])


@pytest.mark.filterwarnings("error")
def test_unstable_draws_are_counted_and_replaced_by_stable_ones():
    explosive = np.zeros((8, 3), bool)
    explosive[[1, 2, 3, 7], 1] = True
    result = with_unstable(explosive).long_run_mean()
    values = pooled(result)[..., 0]
    assert list(result.diagnostics["unstable draws"]) == [0, 4, 0] and "unstable draws: 0 to 4" in repr(result)
    np.testing.assert_array_equal(values[[0, 4, 5, 6], 1], values[[0, 4, 5, 6], 0])
    np.testing.assert_array_equal(np.sort(values[:, 1]), np.sort(np.tile(values[[0, 4, 5, 6], 0], 2)))


@pytest.mark.parametrize("method", ["long_run_mean", "persistence"])
def test_a_date_without_stable_draws_is_never_silent(method):
    fit = with_unstable(np.tile([False, True, False], (4, 1)))
    with pytest.warns(bv.ConvergenceWarning) as caught:
        values = pooled(getattr(fit, method)())
    assert "the first being 3" in str(caught[0].message) and caught[0].filename == __file__
    assert np.isnan(values[:, 1]).all() and np.isfinite(values[:, [0, 2]]).all()
    with pytest.raises(bv.ModelError, match="No draw is stable"):
        getattr(fit, method)(at=3)


def test_resampling_is_unbiased_and_leaves_survivors_in_place():
    rng, weights = np.random.default_rng(0), np.array([0.0, 3.3, 0.4, 1.0, 0.0, 0.3])
    sources = np.array([resample(weights, rng) for _ in range(2000)])
    copies, expected = (sources[..., None] == np.arange(6)).sum(axis=1), 6 * weights / weights.sum()
    assert np.all(np.abs(copies - expected) < 1)
    assert np.all(np.abs(copies.mean(axis=0) - expected) <= 5 * 0.5 / np.sqrt(2000))
    np.testing.assert_array_equal(sources == np.arange(6), copies > 0)
