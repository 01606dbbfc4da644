"""Guided paths against the dense Gaussian that they should come from."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from bvarjax.core.coordinates import Markov
from bvarjax.numerics.guided_paths import Guess, guided_path

T = 4


@pytest.mark.parametrize("size", [1, 2])
def test_paths_have_the_guided_law_and_its_weight(x64, size):
    rng = np.random.default_rng(size)
    first, step = np.tril(rng.uniform(0.3, 1, (2, size, size)))
    mean, roots, score = rng.normal(size=size), rng.normal(size=(T, size, size)), rng.normal(size=(T, size))
    law = Markov(mean[None], first[None], step[None], np.full((1, 1), 0.7))
    guess = Guess((roots @ roots.mT)[:, None], score[:, None])
    draw = jax.jit(lambda noise: guided_path(noise.reshape(T, 1, size), law, guess))

    root = np.kron(linalg.toeplitz(0.7 ** np.arange(T), np.zeros(T)), np.eye(size)) @ linalg.block_diag(
        first, *[step] * 3
    )
    prior = stats.multivariate_normal(np.tile(mean, T), root @ root.T)
    cov = np.linalg.inv(np.linalg.inv(prior.cov) + linalg.block_diag(*roots @ roots.mT))
    guided = stats.multivariate_normal(cov @ (np.linalg.solve(prior.cov, prior.mean) + score.ravel()), cov)
    np.testing.assert_allclose(draw(np.zeros(T * size))[0].ravel(), guided.mean)
    effects = np.array([draw(unit)[0].ravel() - guided.mean for unit in np.eye(T * size)])
    np.testing.assert_allclose(effects.T @ effects, cov, atol=1e-12)
    path, log_ratio = draw(rng.normal(size=T * size))
    assert log_ratio == pytest.approx(prior.logpdf(path.ravel()) - guided.logpdf(path.ravel()))
