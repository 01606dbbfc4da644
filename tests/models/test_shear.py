import jax
import jax.numpy as jnp
import numpy as np

from bvarjax.models.drifting import Law, draw_step_root
from bvarjax.models.priors.base import Evidence
from bvarjax.models.shear import sheared
from tests.joint import check_joint, inverse_wishart, random_walk, replicated

COUNT, DATES, LENGTH, DF, SCALE = 6000, 5, 6, 5, 0.8
PSI = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, -0.6], [0.2, -0.6, 1.5]])
START_COV = np.array([[0.5, -0.2, 0.0], [-0.2, 1.0, 0.3], [0.0, 0.3, 0.4]])
LAW = Law(np.array([1.0, -2.0, 0.5]), np.linalg.cholesky(START_COV), np.linalg.cholesky(PSI), np.asarray(1.0 * DF))


def test_the_shear_alone_keeps_the_joint_distribution():
    """No smoother follows it here, so nothing can repair a wrong move. Each fault spoils one of its three parts."""
    rng = np.random.default_rng(0)
    step_cov = inverse_wishart(rng, replicated(SCALE**2 * PSI, COUNT), DF)
    path = random_walk(rng, LAW.start_mean, START_COV, step_cov, LENGTH)
    mask = replicated(1.0 * (np.arange(LENGTH) < DATES), COUNT)
    loadings = 0.5 * rng.standard_normal((COUNT, LENGTH, 1, 3)) * mask[..., None, None]
    obs = (loadings @ path[:, 1:, :, None])[..., 0] + rng.standard_normal((COUNT, LENGTH, 1)) * mask[..., None]

    def sweep(key, state, evidence, fault):
        shear_key, cov_key = jax.random.split(key)
        law = LAW._replace(start_root=LAW.start_root * jnp.where(fault == 1, 2.0, 1.0))
        seen = evidence._replace(obs=evidence.obs * jnp.where(fault == 2, 0.5, 1.0))
        path = sheared(shear_key, law, SCALE, state[1] * jnp.where(fault == 3, 2.0, 1.0), state[0], seen)
        return path, draw_step_root(cov_key, LAW, SCALE, jnp.diff(path, axis=0) * evidence.mask[:, None], DATES)

    def statistics(state, evidence):
        path, step_root = state
        residuals = evidence.obs - (evidence.loadings @ path[:, 1:, :, None])[..., 0]
        return {
            "path": path[:, [0, DATES]],
            "Q": (step_root @ step_root.mT)[:, *np.tril_indices(3)],
            "residuals": (residuals**2).sum(axis=(1, 2)),
        }

    check_joint(sweep, (path, np.linalg.cholesky(step_cov)), Evidence(obs, loadings, mask), statistics, faults=3)
