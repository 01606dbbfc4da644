"""Each Gaussian block against the dense posterior. Draws are linear in their noise, so the comparison is exact."""

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy import stats

from bvarjax.core.design import lagged
from bvarjax.core.sampler import CurrentVAR, Precision
from bvarjax.models.factor import loading_drift, loadings, paths
from bvarjax.models.factor.components import Components, principal_components, purged
from bvarjax.numerics import stability
from bvarjax.numerics.panel_information import information
from tests.models.factor.simulated import factor_panel, ragged, trace_r2

pytestmark = pytest.mark.usefixtures("x64")


def moments(draw, shape):
    """The mean and covariance of an affine function of standard normals."""
    basis = np.concatenate([np.zeros((1, np.prod(shape))), np.eye(np.prod(shape))]).reshape(-1, *shape)
    draws = np.asarray(jax.jit(lambda basis: jax.lax.map(draw, basis))(basis)).reshape(len(basis), -1)
    return draws[0], (draws[1:] - draws[0]).T @ (draws[1:] - draws[0])


def least_squares(residuals, shape):
    """The mean and covariance of the density exp(-|residuals(x)|² / 2), for affine `residuals`."""
    origin = residuals(np.zeros(shape))
    slopes = np.stack([residuals(unit.reshape(shape)) - origin for unit in np.eye(np.prod(shape))], axis=1)
    cov = np.linalg.inv(slopes.T @ slopes)
    return -cov @ slopes.T @ origin, cov


def conditioned(mean, cov, rows, values):
    gain = cov @ rows.T @ np.linalg.inv(rows @ cov @ rows.T)
    return mean + gain @ (values - rows @ mean), cov - gain @ rows @ cov


def assert_same(ours, dense):
    for mine, theirs in zip(ours, dense, strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-9)


@pytest.mark.parametrize("lags, error_lags, varying", [(2, 0, True), (1, 2, False), (0, 0, False)])
def test_factors(lags, error_lags, varying):
    rng, length, count, size, series = np.random.default_rng(0), 7, 2, 3, 4
    observed, exog = rng.normal(size=(length, 1)), rng.normal(size=(length, 1))
    coefs = rng.normal(0, 0.5, (length - lags if varying else 1, lags * size + 2, size))
    roots = np.tril(rng.normal(0, 0.3, (len(coefs), size, size))) + np.eye(size)
    on_recent = rng.normal(size=(length if varying else 1, series, count * (error_lags + 1)))
    values = rng.normal(size=(length, series))
    weights = rng.uniform(0.5, 2, values.shape) * (rng.uniform(size=values.shape) < 0.7)
    weights[:error_lags] = 0

    def residuals(factors):
        design = lagged(np.hstack([factors, observed]), lags, True, exog)
        shocks = np.linalg.solve(roots, (design.y - (design.x[:, None] @ coefs)[:, 0])[..., None])
        recent = np.hstack([np.roll(factors, lag, axis=0) for lag in range(error_lags + 1)])
        errors = np.sqrt(weights) * (values - (on_recent @ recent[..., None])[..., 0])
        return np.concatenate([factors[:lags].ravel() / np.sqrt(paths.INITIAL_VAR), shocks.ravel(), errors.ravel()])

    def draw(shocks):
        known = lagged(np.hstack([np.zeros((length, count)), observed]), lags, True, exog)
        var = CurrentVAR(
            coefs.reshape(-1, *coefs.shape[-2:]), Precision(np.linalg.inv(roots).reshape(-1, *roots.shape[-2:]))
        )
        prior = paths.dynamics(var, known, count)
        return paths.factors_from_noise(shocks, prior, information(values, weights, on_recent))

    assert_same(moments(draw, (length, count)), least_squares(residuals, (length, count)))


def test_normalised_loadings():
    rng, length, series, size = np.random.default_rng(1), 9, 4, 4
    values, design = rng.normal(size=(length, series)), rng.normal(size=(length, size))
    weights, portfolio = rng.uniform(0.5, 2, values.shape), rng.normal(size=(series, 2))
    weights[0], coefs = 0, rng.uniform(-0.9, 0.9, series)

    def residuals(slopes):
        fitted = design @ slopes.T
        errors = np.sqrt(weights) * (values - fitted + coefs * np.roll(fitted, 1, axis=0))
        return np.concatenate([slopes.ravel() / np.sqrt(loadings.LOADING_VAR), errors.ravel()])

    def draw(shocks):
        products = loadings.regressions(values, weights, design, np.stack([np.ones(series), -coefs]))
        posterior = loadings.Posterior.of(products)
        return loadings.normalised(posterior.draw(shocks), posterior, portfolio)

    free = least_squares(residuals, (series, size))
    dense = conditioned(*free, np.kron(portfolio.T, np.eye(size)), np.eye(2, size).ravel())
    assert_same(moments(draw, (series, size)), dense)


@pytest.mark.parametrize("scale", [0.001, 0.7])
def test_loading_deviations_and_their_likelihood(scale):
    rng, mask = np.random.default_rng(2), np.array([1.0] * 6 + [0.0] * 2)
    values, regressor = rng.normal(size=(2, len(mask))) * mask * (np.arange(len(mask)) != 2)
    centre = np.eye(len(mask)) - mask / mask.sum()
    walk = centre @ np.tri(len(mask))[:, 1:]

    def dense(scale):
        prior = scale**2 * walk @ walk.T
        total = np.outer(regressor, regressor) * prior + np.eye(len(mask))
        gain = prior * regressor @ np.linalg.inv(total)
        return stats.multivariate_normal(cov=total).logpdf(values), gain @ values, prior - gain * regressor @ prior

    def ours(scale):
        return loading_drift.factorise(scale, regressor[:, None] ** 2, (regressor * values)[:, None], mask)

    drawn = moments(lambda shocks: loading_drift.deviations_from_noise(shocks, ours(scale)[1]), (len(mask), 1))
    assert_same(drawn, dense(scale)[1:])
    assert_same([jax.jit(lambda k: ours(k)[0] - ours(0.3)[0])(scale)], [dense(scale)[0] - dense(0.3)[0]])


def test_stationarity_agrees_with_the_roots():
    coefs = np.random.default_rng(3).normal(0, 0.6, (3, 200))
    expected = [np.abs(np.roots([1, *-column])).max() < 1 for column in coefs.T]
    assert 20 < sum(expected) < 180
    np.testing.assert_array_equal(stability.is_stable(coefs.T[:, None]), expected)


def standardised(panel):
    return ((panel - panel.mean()) / panel.std(ddof=0)).to_numpy()


@pytest.mark.parametrize("shape", [(50, 10), (10, 50)])
def test_components_of_a_complete_panel_are_its_singular_vectors(shape):
    panel = standardised(factor_panel(*shape)[0])
    scores, weights = principal_components(panel, 2)
    np.testing.assert_allclose(np.abs(scores), np.abs(scipy.linalg.svd(panel)[0][:, :2]) * len(panel) ** 0.5, atol=1e-9)
    np.testing.assert_allclose(panel @ weights, scores, atol=1e-9)


def test_filling_missing_values_beats_zeros():
    panel, factors = factor_panel()
    panel.iloc[:60, :22] = np.nan
    panel = standardised(ragged(panel))
    filled, zeros = (trace_r2(factors, principal_components(p, 2).scores) for p in (panel, np.nan_to_num(panel)))
    assert filled > zeros


def test_purging_removes_the_fast_series_and_keeps_what_they_share_with_slow_ones():
    rng = np.random.default_rng(4)
    slow = rng.normal(size=(50, 2))
    fast = slow[:, :1] + rng.normal(size=(50, 1))
    factors = purged(Components(slow @ [[1.0, 0.5], [0.2, -1.0]] + fast * [2.0, -1.0], np.eye(2)), slow, fast)[0].scores
    assert trace_r2(factors, slow) == pytest.approx(1)
