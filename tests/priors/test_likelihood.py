"""The Gaussian blocks of the Gibbs VARs against dense NumPy posteriors."""

import jax
import numpy as np
import pytest
from scipy import stats

from bvarjax.core.design import Anchor, Columns, Design
from bvarjax.numerics import random, regression
from bvarjax.priors import likelihood
from bvarjax.volatility.base import Errors
from bvarjax.volatility.cogley_sargent import draw_relations

T, N, K = 12, 3, 4


@pytest.mark.parametrize(
    ("dates", "diagonal"), [(1, False), (T, False), (T, True)], ids=["constant", "dated", "diagonal"]
)
@pytest.mark.parametrize("block", [K, N * K], ids=["by equation", "at once"])
def test_coefficient_blocks_are_the_dense_conditionals(dates, diagonal, block, monkeypatch, x64):
    monkeypatch.setattr(likelihood, "LARGEST_JOINT_BLOCK", block)
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((T, K)), rng.standard_normal((T, N))
    whitener = rng.standard_normal((dates, N, N)) * (np.eye(N) if diagonal else np.tri(N)) + 2 * np.eye(N)
    (mean, old, noise), sd = rng.standard_normal((3, K, N)), rng.uniform(0.3, 2, (K, N))

    @jax.jit
    def redraw(old):
        def one(gram, score, inputs):
            return regression.coefs_from_noise(inputs[0], gram, score, inputs[1]), None

        given = likelihood.Likelihood(Design(y, x, np.ones(T), Columns(N, 1, True, 0)), whitener)
        given = given._replace(diagonal=whitener.diagonal(axis1=1, axis2=2) if diagonal else None)
        return given.redraw(one, old, mean, (noise, sd))[0], given.information(), given.log_density(old)

    whitened = np.broadcast_to(whitener, (T, N, N))
    loadings = np.concatenate([np.kron(whitened[t], x[t]) for t in range(T)])
    precision = loadings.T @ loadings + np.diag(sd.T.ravel() ** -2)
    score = loadings.T @ (whitened @ y[..., None]).ravel() + (mean / sd**2).T.ravel()
    expected = old.T.ravel()
    for part in np.arange(N * K).reshape(-1, block):
        expected[part], own = 0, precision[np.ix_(part, part)]
        centre = np.linalg.solve(own, score[part] - precision[part] @ expected)
        expected[part] = centre + np.linalg.solve(np.linalg.cholesky(own).T, noise.T.ravel()[part])
    coefs, information, log_density = redraw(old)
    np.testing.assert_allclose(coefs.T.ravel(), expected, rtol=1e-9)
    np.testing.assert_allclose(information.T.ravel(), (loadings**2).sum(axis=0))
    np.testing.assert_allclose(log_density, -np.sum((whitened @ (y - x @ old)[..., None]) ** 2) / 2)


@pytest.mark.parametrize("size", [47, 48, 73, 193])
def test_a_large_weighted_regression_is_the_dense_one(size, x64):
    rng = np.random.default_rng(0)
    x, weights, sd = rng.standard_normal((60, size)), rng.random((2, 60)), rng.uniform(0.3, 2, size)
    noise, score = rng.standard_normal((2, size))

    def draw(weights):
        gram = regression.weighted_gram(x)(weights)
        return gram, regression.coefs_from_noise(noise, gram, score, sd)

    for own, gram, coefs in zip(weights, *jax.jit(jax.vmap(draw))(weights), strict=True):
        np.testing.assert_allclose(gram, x.T @ np.diag(own) @ x, atol=1e-11)
        precision = gram + np.diag(sd**-2)
        expected = np.linalg.solve(precision, score + np.linalg.cholesky(precision) @ noise)
        np.testing.assert_allclose(coefs, expected, atol=1e-10)


@pytest.mark.parametrize("spike", [0.0, 0.2])
def test_indicators_follow_the_dense_bayes_factors(spike, x64):
    rng, size = np.random.default_rng(0), 7
    x = rng.standard_normal((T, size)) + 2 * rng.standard_normal((T, 1))
    y, slab = x[:, 0] - x[:, 3] + rng.standard_normal(T), rng.uniform(0.5, 3, size)

    @jax.jit
    def redraw(included, thresholds):
        products = regression.integrate_out(x.T @ x, x.T @ y, np.full(size, spike))
        return regression.redraw_inclusion(included, thresholds, *products, np.sqrt(slab**2 - spike**2))

    def evidence(included, j, value):
        sd = np.where(np.where(np.arange(size) == j, value, included), slab, spike)
        return stats.multivariate_normal(cov=np.eye(T) + (x * sd**2) @ x.T).logpdf(y)

    for _ in range(20):
        start, wanted, thresholds = rng.random(size) < 0.5, rng.random(size) < 0.5, np.empty(size)
        included = start.copy()
        for j in range(size):  # Each threshold lies just on the side of the exact factor that gives `wanted`.
            thresholds[j] = evidence(included, j, True) - evidence(included, j, False) + (-1) ** wanted[j] * 1e-7
            included[j] = wanted[j]
        np.testing.assert_array_equal(redraw(start, thresholds), wanted)


def test_relations_are_the_dense_regression(x64):
    rng, count = np.random.default_rng(0), 20_000
    cov = np.array([[1.0, 0.4, -0.3], [0.4, 2.0, 0.5], [-0.3, 0.5, 0.7]])
    residuals, log_vol = rng.standard_normal((T, N)), 0.5 * rng.standard_normal((T, N))
    level = np.log(np.diag(np.linalg.cholesky(cov)))
    errors, keys = Errors(residuals, np.ones(T), Anchor(cov, 20.0)), jax.random.split(random.key(0), count)
    draws = np.asarray(jax.lax.map(lambda key: draw_relations(key, log_vol, level, errors), keys))[:, 2, :2]

    prior_precision = 20 * cov[:2, :2] / (4 * np.exp(2 * level[2]))
    x, y = np.split(residuals * np.exp(-log_vol[:, 2:]), [2], axis=1)
    precision = prior_precision + x.T @ x
    mean = -np.linalg.solve(precision, prior_precision @ np.linalg.solve(cov[:2, :2], cov[:2, 2]) + x.T @ y[:, 0])
    standard = (draws - mean) @ np.linalg.cholesky(precision)
    np.testing.assert_allclose(standard.mean(axis=0), 0, atol=4 / np.sqrt(count))
    np.testing.assert_allclose(np.cov(standard.T), np.eye(2), atol=4 * np.sqrt(2 / count))
