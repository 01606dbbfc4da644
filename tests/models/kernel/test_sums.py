"""The sums by blocks against the matrix of every date's weights."""

import jax
import numpy as np
import pytest

from bvarjax.models.kernel.sums import LocalSums

LENGTH = 521  # Five blocks, the last one short.
DISTANCES = np.arange(LENGTH)
KERNELS = {
    "narrow": np.exp(-0.5 * (DISTANCES / 14) ** 2),
    "wide": 7 * np.exp(-0.5 * (DISTANCES / 400) ** 2),
    "flat to a block's edge": 1.0 * (DISTANCES <= 106),
    "own date only": 1.0 * (DISTANCES == 0),
    "faint at first": np.where(DISTANCES > 300, 1, 1e-40),
    "hollow": 1.0 * (DISTANCES > 300),
}


@jax.jit(static_argnums=2)
def summed(kernel, mask, one_sided, series):
    sums = LocalSums.of(kernel, mask, one_sided)
    return sums(series), sums.counts


@pytest.mark.parametrize("observed", [LENGTH, 350])
@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
def test_each_sum_is_exact_to_rounding_beside_a_residual_a_million_times_the_others(x64, kernel, one_sided, observed):
    mask, apart = 1.0 * (np.arange(LENGTH) < observed), DISTANCES[:observed, None] - DISTANCES
    squares = mask * np.random.default_rng(0).chisquare(3, (2, LENGTH))
    squares[0, 104] *= 1e12
    raw = KERNELS[kernel][abs(apart)] * mask * (apart >= 0 if one_sided else 1)
    weights = raw * raw.sum(axis=1, keepdims=True) / np.maximum((raw**2).sum(axis=1, keepdims=True), 1e-300)
    sums, counts = summed(KERNELS[kernel], mask, one_sided, squares)
    np.testing.assert_allclose(sums[:, :observed], squares @ weights.T, rtol=1e-13)
    np.testing.assert_allclose(counts[:observed], weights.sum(axis=1), rtol=1e-13)
    assert np.isfinite(sums).all() and np.isfinite(counts).all()
