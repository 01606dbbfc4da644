"""The drifting regression against dense Gaussian algebra."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bvarjax.numerics import random
from bvarjax.numerics.drifting_regression import Candidates, Equation

pytestmark = pytest.mark.usefixtures("x64")

T, K, DRAWS = 6, 3, 20_000
RNG = np.random.default_rng(0)
MASK = np.array([1, 1, 0, 1, 1, 1.0])
X, OBS = MASK[:, None] * (RNG.standard_normal((T, K)) + 1), MASK * 2 * RNG.standard_normal(T)
START_VAR, STEP_VAR = np.array([2.0, 1e-200, 0.5]), np.array([0.0, 0.3, 0.1])
LOADINGS = np.hstack([X * START_VAR**0.5, *(X * STEP_VAR**0.5 * (np.arange(T) >= t)[:, None] for t in range(T))])


def keys():
    return jax.random.split(random.key(0), DRAWS)


def test_likelihood():
    dense = stats.multivariate_normal(cov=np.eye(T) + LOADINGS @ LOADINGS.T).logpdf(OBS) + T * np.log(2 * np.pi) / 2
    assert Equation(OBS, X).log_likelihood(START_VAR, STEP_VAR) == pytest.approx(dense)


def test_draws_have_the_dense_posterior():
    shocks = jax.lax.map(lambda key: Equation(OBS, X).draw(key, START_VAR, STEP_VAR), keys())
    cov = np.linalg.inv(np.eye(K * (T + 1)) + LOADINGS.T @ LOADINGS)
    errors = np.hstack([shocks.start, shocks.steps.reshape(DRAWS, -1)]) - cov @ LOADINGS.T @ OBS
    white = np.linalg.solve(np.linalg.cholesky(cov), errors.T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / DRAWS**0.5
    assert np.abs(np.cov(white) - np.eye(len(cov))).max() < 4.5 * (2 / DRAWS) ** 0.5


def test_each_choice_has_its_conditional_probability():
    course = np.cumsum(RNG.standard_normal((T, K)), axis=0)
    var, sd = np.array([[1e-200, 3.0], [1.0, 0.01], [0.2, 1.0]]), np.array([[0.3, -0.1], [0.0, 0.2], [-0.2, 0.1]])
    weight = RNG.standard_normal((K, 2)) / 2

    def density(choice):
        own = np.arange(K), list(choice)
        law = stats.multivariate_normal(X * course @ sd[own], np.eye(T) + X * var[own] @ X.T)
        return law.pdf(OBS) * np.exp(weight[own].sum())

    candidates = Candidates(*map(jnp.asarray, (var, sd, weight)))
    chosen = np.asarray(jax.lax.map(lambda key: Equation(OBS, X).choose(key, course, candidates)[0], keys()))
    for choice in itertools.product((0, 1), repeat=K):
        chance = 1.0
        for i in range(K):
            options = [density((*choice[:i], option, *[0] * (K - 1 - i))) for option in (0, 1)]
            chance *= options[choice[i]] / sum(options)
        assert stats.binomtest(int((chosen == choice).all(axis=1).sum()), DRAWS, chance).pvalue > 1e-5
