import jax
import numpy as np
import pytest

from bvarjax.numerics import drifting_var
from bvarjax.numerics.smoother import Walk
from tests.numerics.test_smoother import dense_posterior

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("dates", "n", "k", "covs"), [(23, 3, 2, 23), (11, 4, 3, 1), (5, 1, 3, 5)])
def test_likelihood_and_law_of_the_draw_equal_the_dense_posterior(dates, n, k, covs):
    """With unseen dates, whose covariance is of no use, and a constant coefficient. A draw is affine in its noise."""
    rng, size = np.random.default_rng(0), n * k
    step_root = 0.2 * rng.normal(size=(size, size)) * (np.arange(size) != 1)[:, None]
    walk = Walk(rng.normal(size=size), np.tril(rng.normal(size=(size, size))), step_root)
    mask = 1.0 * ~np.isin(np.arange(dates), [2, dates - 1])
    y, x = (rng.normal(size=(dates, width)) * mask[:, None] for width in (n, k))
    whitener = np.broadcast_to(rng.normal(size=(covs, n, n)) / 2 + 2 * np.eye(n), (dates, n, n))
    error_cov = np.linalg.inv(whitener.mT @ whitener)[:covs]
    error_cov[mask[:covs] == 0] = np.nan
    data = drifting_var.Observed(y, x, mask, error_cov)

    filtered, path = drifting_var.filter_walk(walk, data), jax.jit(drifting_var._path_from_noise)
    count = (dates + 1) * (size + n)
    noises = np.eye(count + 1, count, k=-1).reshape(-1, dates + 1, size + n)
    paths = np.array([path(noise, walk, data, filtered) for noise in noises]).reshape(count + 1, -1)

    design = np.array([np.kron(matrix, row) for matrix, row in zip(whitener, x, strict=True)])
    log_likelihood, mean, cov = dense_posterior(walk, np.einsum("tij,tj->ti", whitener, y), design)
    jacobian = mask @ np.linalg.slogdet(whitener)[1]
    np.testing.assert_allclose(filtered.log_likelihood, log_likelihood + jacobian, rtol=1e-10)
    np.testing.assert_allclose(paths[0], mean, atol=1e-8)
    np.testing.assert_allclose((paths[1:] - mean).T @ (paths[1:] - mean), cov, atol=1e-8)
