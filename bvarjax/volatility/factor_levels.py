"""A move of the level of each log volatility in a factor model of the errors, with the factors integrated out.

Where a factor can explain all of one series' error, the likelihood is flat as that series' idiosyncratic volatility
falls towards zero. Given the factors, though, the idiosyncratic errors are known, and with them their size. So a Gibbs
sampler crosses that flat region very slowly, and the series' coefficients hardly move meanwhile.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.shapes import Dated, Key, Mask, Scalar
from bvarjax.inference.metropolis import metropolis
from bvarjax.numerics import linalg, random
from bvarjax.volatility.independent import IndependentVolatilities, LogVolatilities

_LOG_STEPS = np.log([0.15, 5.0])  # The range of the proposals' scales: from a peak's width to a plateau's.


def log_likelihood(
    residuals: Dated, mask: Mask, loadings: Float[Array, "series factors"], log_vol: Float[Array, "dates components"]
) -> Scalar:
    """Of errors (T, n) given the log volatilities (T, n + r), up to a constant."""
    own, of_factors = jnp.split(jnp.exp(-2 * log_vol), [len(loadings)], axis=1)
    gram = jnp.tensordot(own, loadings[:, :, None] * loadings[:, None], 1)
    root = linalg.cholesky(gram + of_factors[:, None] * jnp.eye(loadings.shape[1]))
    mean = linalg.solve_upper(root.mT, linalg.solve_lower(root, (own * residuals) @ loadings))
    misfit = jnp.sum(own * (residuals - mean @ loadings.T) ** 2, axis=1) + jnp.sum(of_factors * mean**2, axis=1)
    return -mask @ (log_vol.sum(axis=1) + jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1) + misfit / 2)


def move_levels(
    key: Key,
    process: IndependentVolatilities,
    state: LogVolatilities,
    loadings: Float[Array, "series factors"],
    residuals: Dated,
    mask: Mask,
) -> LogVolatilities:
    """Shift each path together with its mean, which leaves the path's prior as it is. Draw the factors next."""
    (scale_key, move_key), priors = jax.random.split(key), process._vector.hyperpriors
    place, mean = sorted(priors).index("shift"), jnp.asarray(process.walks(state).mean)

    def shifted(shifts: Array) -> LogVolatilities:
        moved = state._replace(sampled=state.sampled._replace(value=state.sampled.value.at[:, place].set(shifts)))
        return moved._replace(path=state.path + process.walks(moved).mean - mean)

    def log_density(shifts: Array) -> tuple[Array, None]:
        return log_likelihood(residuals, mask, loadings, shifted(shifts).path[1:]), None

    log_step = _LOG_STEPS[0] + np.ptp(_LOG_STEPS) * random.uniform(scale_key, mean.shape)
    shifts = metropolis(move_key, state.sampled.value[:, place], log_step, log_density, priors["shift"], 0.0).value
    return shifted(shifts)
