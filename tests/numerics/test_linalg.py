import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bvarjax.numerics.linalg import cholesky, invert_lower, solve_lower, solve_upper

pytestmark = pytest.mark.usefixtures("x64")


def positive_definite(*shape):
    root = np.random.default_rng(0).normal(size=(*shape, shape[-1] + 2))
    return root @ root.mT


def everything(a, vector):
    root = cholesky(a)
    return root, solve_lower(root, vector), solve_upper(root.mT, a), invert_lower(root)


@pytest.mark.parametrize("shape", [(0,), (1,), (3,), (12,), (5, 6), (2, 3, 12)])
def test_equals_numpy(shape):
    a, vector = positive_definite(*shape), np.random.default_rng(1).normal(size=shape)
    root = np.linalg.cholesky(a)
    inverse = np.linalg.inv(root)
    expected = root, (inverse @ vector[..., None])[..., 0], inverse.mT @ a, inverse
    for ours, theirs in zip(jax.jit(everything)(a, vector), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("size", [pytest.param(2, marks=pytest.mark.slow), 9])
def test_first_and_second_derivatives_equal_those_of_jax(size):
    def derivatives(factor, solve):
        def objective(x):
            root = factor(positive_definite(size) + x[0] ** 2 * jnp.tri(size) * x[1])
            return jnp.sum(solve(root, x[1] * jnp.ones(size)) ** 3)

        return jax.jit(lambda x: (jax.grad(objective)(x), jax.hessian(objective)(x)))(jnp.array([0.3, 0.7]))

    expected = derivatives(jnp.linalg.cholesky, jnp.linalg.solve)
    for ours, theirs in zip(derivatives(cholesky, solve_lower), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_no_lapack_call_is_batched_under_vmap_and_grad():
    def objective(a, vector):
        return sum(part.sum() for part in everything(a, vector))

    lowered = jax.jit(jax.vmap(jax.grad(objective))).lower(positive_definite(5, 2, 12), np.ones((5, 2, 12)))
    calls = [line for line in lowered.as_text().splitlines() if "custom_call @lapack" in line]
    assert calls
    assert not any(re.search(r"tensor<\d+x\d+x\d+", call) for call in calls)


@pytest.mark.parametrize("size", [2, 9])
def test_an_indefinite_matrix_gives_nan(size):
    assert np.isnan(cholesky(-np.eye(size))).any()
