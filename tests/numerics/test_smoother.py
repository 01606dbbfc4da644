import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

from bvarjax.numerics import drifting_var, smoother
from bvarjax.numerics.smoother import Walk, draw_path, filter_walk

pytestmark = pytest.mark.usefixtures("x64")

SMALL, WIDENED, LARGE = (9, 2, 3), (6, 3, smoother._LANES + 1), (17, 7, smoother._LARGEST_SCALAR_STATE + 1)


def problem(dates, rows, size, general):
    """A singular step covariance and missing observations; if ``general``, scales and a transition too."""
    rng = np.random.default_rng(0)
    step_root = 0.2 * rng.normal(size=(size, size)) * (np.arange(size) != 1)
    walk = Walk(rng.normal(size=size), np.tril(rng.normal(size=(size, size))), step_root)
    if general:
        scale = rng.exponential(size=(dates, size)) * (rng.random((dates, 1)) < 0.7)
        walk = walk._replace(step_scale=scale, transition=np.r_[0, rng.uniform(-0.5, 1, size - 1)])
    seen = rng.random((dates, rows)) < 0.8
    return walk, rng.normal(size=(dates, rows)) * seen, rng.normal(size=(dates, rows, size)) * seen[..., None]


def dense_posterior(walk, obs, design):
    """Log likelihood, mean and covariance of the stacked path, from one joint normal."""
    dates, _, size = design.shape
    transition = np.ones(size) if walk.transition is None else walk.transition
    scale = np.ones((dates, size)) if walk.step_scale is None else walk.step_scale
    spread = np.linalg.inv(np.eye((dates + 1) * size) - np.kron(np.eye(dates + 1, k=-1), np.diag(transition)))
    mean = spread[:, :size] @ walk.start_mean
    root = spread @ block_diag(walk.start_root, *(scale[:, :, None] * walk.step_root))
    loadings = block_diag(np.zeros((0, size)), *design)
    cross = root @ (loadings @ root).T
    obs_cov, error = loadings @ cross + np.eye(obs.size), obs.ravel() - loadings @ mean
    log_likelihood = -(np.linalg.slogdet(obs_cov)[1] + error @ np.linalg.solve(obs_cov, error)) / 2
    gain = np.linalg.solve(obs_cov, cross.T).T
    return log_likelihood, mean + gain @ error, root @ root.T - gain @ cross.T


@pytest.mark.parametrize(
    ("shape", "general"), [(SMALL, True), ((5, 6, 2), False), (WIDENED, True), (LARGE, False), (LARGE, True)]
)
def test_likelihood_and_law_of_the_draw_equal_the_dense_posterior(shape, general):
    """A draw is affine in its noise, so unit noise vectors reveal its mean and covariance exactly."""
    dates, rows, size = shape
    inputs = problem(*shape, general)
    filtered = filter_walk(*inputs)
    path = jax.jit(smoother._path_from_noise)
    count = (dates + 1) * (size + rows)
    noises = np.eye(count + 1, count, k=-1).reshape(-1, dates + 1, size + rows)
    paths = np.array([path(noise, *inputs, filtered) for noise in noises]).reshape(count + 1, -1)
    log_likelihood, mean, cov = dense_posterior(*inputs)
    np.testing.assert_allclose(filtered.log_likelihood, log_likelihood, rtol=1e-10)
    np.testing.assert_allclose(paths[0], mean, atol=1e-8)
    np.testing.assert_allclose((paths[1:] - mean).T @ (paths[1:] - mean), cov, atol=1e-8)


def test_draws_under_vmap_have_the_posterior_moments():
    inputs, count = problem(*SMALL, True), 20_000
    keys = jax.random.split(jax.random.key(0), count)
    draws = jax.vmap(lambda key: draw_path(key, *inputs))(keys).reshape(count, -1)
    _, mean, cov = dense_posterior(*inputs)
    variance = np.diag(cov)
    assert np.all(np.abs(np.mean(draws, axis=0) - mean) <= 4.5 * np.sqrt(variance / count) + 1e-12)
    cov_error = np.sqrt((cov**2 + np.outer(variance, variance)) / count)
    assert np.all(np.abs(np.cov(draws.T) - cov) <= 5 * cov_error + 1e-12)


@pytest.mark.parametrize("shape", [SMALL, pytest.param(LARGE, marks=pytest.mark.slow)])
def test_gradient_equals_a_finite_difference_of_the_dense_likelihood(shape):
    walk, obs, design = problem(*shape, True)

    def moved(x):
        return walk._replace(step_root=walk.step_root * (1 + x), transition=walk.transition + x)

    gradient = jax.jit(jax.grad(lambda x: filter_walk(moved(x), obs, design).log_likelihood))(0.0)
    up, down = (dense_posterior(moved(x), obs, design)[0] for x in (1e-5, -1e-5))
    np.testing.assert_allclose(gradient, (up - down) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("shape", [SMALL, LARGE])
def test_lowers_for_cuda(shape):
    exported = jax.export.export(draw_path, platforms=["cuda"])(jax.random.key(0), *problem(*shape, False))
    assert "lapack" not in exported.mlir_module()


@pytest.mark.parametrize("factor", [1e-12, 1, 1e8])
@pytest.mark.parametrize(("rows", "lags", "shared_x"), [(3, 2, False), (7, 4, False), (7, 4, True)])
def test_stable_on_a_persistent_var_at_extreme_drift(rows, lags, shared_x, factor):
    """With the truth drawn from the prior, a posterior draw leaves standard normal residuals and shocks."""
    rng, dates, size = np.random.default_rng(1), 200, rows * (1 + rows * lags)
    series = 5 + 0.3 * rng.normal(size=(dates + lags, rows)).cumsum(axis=0)
    regressors = np.hstack([np.ones((dates, 1)), *(series[lag : lag + dates] for lag in range(lags))])
    design = np.array([np.kron(np.eye(rows) / 0.3, x) for x in regressors])
    step_sd = 0.01 * np.sqrt(factor)
    truth = 2 * rng.normal(size=size) + step_sd * rng.normal(size=(dates, size)).cumsum(axis=0)
    obs = np.einsum("tnm,tm->tn", design, truth) + rng.normal(size=(dates, rows))
    walk = Walk(jnp.zeros(size), 2 * jnp.eye(size), step_sd * jnp.eye(size))
    if shared_x:
        data = drifting_var.Observed(0.3 * obs, regressors, np.ones(dates), 0.09 * np.eye(rows)[None])
        path = np.asarray(drifting_var.draw_path(jax.random.key(0), walk, data, drifting_var.filter_walk(walk, data)))
    else:
        path = np.asarray(draw_path(jax.random.key(0), walk, obs, design))
    for standard in obs - np.einsum("tnm,tm->tn", design, path[1:]), np.diff(path, axis=0) / step_sd:
        assert abs(np.mean(standard**2) - 1) < 4 * np.sqrt(2 / standard.size)
