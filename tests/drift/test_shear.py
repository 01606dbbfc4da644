import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bvarjax.drift.covariance import Law, draw_step_root
from bvarjax.drift.shear import Regression, sheared
from tests.joint import check_joint, inverse_wishart, random_walk, replicated

COUNT, DATES, LENGTH, DF, SCALE = 6000, 5, 6, 6, 0.8
PSI = np.array([[1.0, 0.5, 0.2, 0.0], [0.5, 2.0, -0.6, 0.3], [0.2, -0.6, 1.5, 0.4], [0.0, 0.3, 0.4, 0.7]])
START_COV = np.array([[0.5, -0.2, 0.0, 0.1], [-0.2, 1.0, 0.3, 0.0], [0.0, 0.3, 0.4, 0.0], [0.1, 0.0, 0.0, 0.8]])
LAW = Law(np.array([1.0, -2.0, 0.5, 0.0]), np.linalg.cholesky(START_COV), np.linalg.cholesky(PSI), np.asarray(1.0 * DF))


def fitted(path, x):
    return np.einsum("ctnk,ctk->ctn", np.reshape(path[:, 1:], (len(path), LENGTH, 2, 2)), x)


@pytest.mark.slow
def test_the_shear_alone_keeps_the_joint_distribution():
    """No smoother follows it here, so nothing can repair a wrong move. Each fault spoils one of its three parts."""
    rng = np.random.default_rng(0)
    step_cov = inverse_wishart(rng, replicated(SCALE**2 * PSI, COUNT), DF)
    path = random_walk(rng, LAW.start_mean, START_COV, step_cov, LENGTH)
    mask = replicated(1.0 * (np.arange(LENGTH) < DATES), COUNT)
    x = 0.5 * rng.standard_normal((COUNT, LENGTH, 2)) * mask[..., None]
    whitener = np.eye(2) + np.tri(2) * rng.uniform(size=(COUNT, LENGTH, 2, 2))
    errors = np.linalg.solve(whitener, rng.standard_normal((COUNT, LENGTH, 2, 1)))[..., 0]
    y = fitted(path, x) + errors * mask[..., None]

    def sweep(key, state, evidence, fault):
        shear_key, cov_key = jax.random.split(key)
        law = LAW._replace(start_root=LAW.start_root * jnp.where(fault == 1, 2.0, 1.0))
        seen = evidence._replace(y=evidence.y * jnp.where(fault == 2, 0.5, 1.0))
        path = sheared(shear_key, law, SCALE, state[1] * jnp.where(fault == 3, 2.0, 1.0), state[0], seen)
        return path, draw_step_root(cov_key, LAW, SCALE, jnp.diff(path, axis=0) * evidence.mask[:, None], DATES)

    def statistics(state, evidence):
        path, step_root = state
        residuals = (evidence.whitener @ (evidence.y - fitted(path, evidence.x))[..., None])[..., 0]
        return {
            "path": path[:, [0, DATES]],
            "Q": (step_root @ step_root.mT)[:, *np.tril_indices(4)],
            "residuals": (residuals**2).sum(axis=(1, 2)),
        }

    check_joint(sweep, (path, np.linalg.cholesky(step_cov)), Regression(y, x, whitener, mask), statistics, faults=3)


def test_a_coefficient_that_does_not_drift_stays_as_it_is(x64):
    rng, drifts = np.random.default_rng(0), np.arange(4) < 3
    law = LAW._replace(scale_root=LAW.scale_root * drifts[:, None])
    path = np.cumsum(rng.standard_normal((LENGTH + 1, 4)) * drifts, axis=0)
    data = Regression(*rng.standard_normal((2, LENGTH, 2)), np.eye(2)[None], np.ones(LENGTH))
    moved = sheared(jax.random.key(0), law, SCALE, law.scale_root, path, data)
    np.testing.assert_array_equal((moved != path).all(axis=0), drifts)
