"""The likelihood of a VAR with its constant, normal coefficients integrated out, under any precision (Chan 2023)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.coordinates import refuse
from bvarjax.core.design import Design
from bvarjax.core.sampler import Precision, whiten
from bvarjax.core.shapes import Coefs, Dated, Scalar
from bvarjax.numerics import linalg

MOST_COEFS = 600
"""Each evaluation factors a matrix of this order, unless the prior has a closed form and the series one scale."""


def check_size(design: Design, subject: str) -> None:
    """Refuse more coefficients than an importance density can be fitted to."""
    if (count := design.columns.count * design.columns.variables) > MOST_COEFS:
        refuse(f"{subject} and {count:,} coefficients", f"it is limited to {MOST_COEFS}. Lower lags.")


def log_integral(
    x: Float[Array, "dates regressors"], y: Dated, errors: Precision, sd: Coefs, precision: float
) -> Scalar:
    """The log of ∫ p(y | x (sd · z)) exp(-precision |z|² / 2) dz (2π)^(-kn/2), for z shaped like `sd`."""
    if sd.size > MOST_COEFS:
        remedy = "Lower lags, or use bv.priors.Conjugate() with one scale for all series."
        refuse(f"{sd.size:,} coefficients", f"it is limited to {MOST_COEFS}. {remedy}")
    whitener, scale = errors.whitener, sd.T.ravel()
    products = jnp.sum(whitener[:, :, :, None] * whitener[:, :, None], axis=1)
    if len(whitener) == 1:
        gram = jnp.kron(products[0], x.T @ x)
    else:
        rows, columns = np.triu_indices(len(sd.T))
        place = np.zeros(products.shape[1:], int)
        place[rows, columns] = place[columns, rows] = np.arange(len(rows))
        blocks = (products[:, rows, columns].T[:, None] * x.T).reshape(-1, len(x)) @ x
        gram = blocks.reshape(len(rows), len(sd), -1)[place].transpose(0, 2, 1, 3).reshape(sd.size, -1)
    gram = scale[:, None] * gram * scale + precision * jnp.eye(sd.size)
    score = scale * (jnp.sum(products * y[:, None], axis=-1).T @ x).ravel()

    # The misfit is least at the posterior mean, so its derivative may hold that still.
    root = linalg.cholesky(jax.lax.stop_gradient(gram))
    inverse = linalg.invert_lower(root)
    cov = inverse.T @ inverse
    mean = cov @ jax.lax.stop_gradient(score)
    misfit = jnp.sum(whiten(whitener, y - x @ (sd * mean.reshape(sd.T.shape).T)) ** 2) + precision * mean @ mean
    log_det = 2 * jnp.log(jnp.diag(root)).sum() + jnp.sum(cov * (gram - jax.lax.stop_gradient(gram)))
    return errors.log_constant(jnp.ones(len(y))) - (log_det + misfit) / 2
