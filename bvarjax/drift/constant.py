"""Holding chosen coefficients constant, under a prior that was written for all of them.

The prior gives Q ~ IW(S, ν) for every coefficient. Only its block for the drifting ones enters the model, and
that block is inverse Wishart too. The sampler holds Q with zeros elsewhere, and fills these in from their prior
only when the prior has parameters to redraw.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bvarjax.core.shapes import Key, Mask, Scalar, StackedSquare
from bvarjax.drift.covariance import Law, Scaler, draw_step_root
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import linalg
from bvarjax.numerics.roots import filled_root, lower_root


def restricted(law: Law, constant: ArrayLike) -> Law:
    """The marginal law of the coefficients that drift. `constant` is None, or True for each of the others."""
    if constant is None:
        return law
    drifts = law.drifts & ~np.array(constant)
    df = law.df if law.diagonal else law.df - jnp.sum(law.drifts & ~drifts)
    return law._replace(scale_root=lower_root(drifts[:, None] * law.scale_root), df=df)


def update_drifting_block(
    key: Key, law: Law, scaler: Scaler, scale: HyperState, shocks: Float[Array, "dates coefs"], mask: Mask
) -> tuple[HyperState, StackedSquare]:
    """`update_cov` for a law whose constant elements need not come last."""
    cov_key, scale_key = jax.random.split(key)
    root = draw_step_root(cov_key, law, scaler.spread(scale.value), shocks * mask[:, None] * law.drifts, mask.sum())
    root = lower_root(root)
    return scaler.given_cov(scale_key, scale, law, root), root


def completed(
    key: Key, law: Law, constant: tuple[bool, ...] | None, scale: Scalar, step_root: StackedSquare
) -> StackedSquare:
    """The root of a whole Q, drawn from the unrestricted `law` given its block for the drifting coefficients.

    With those first, the regression of the rest on them and what it leaves are independent of that block.
    """
    if constant is None:
        return step_root
    order, count = np.argsort(constant, kind="stable"), constant.count(False)
    root = filled_root(draw_step_root(key, law, scale, jnp.zeros((1, len(order))), jnp.zeros(()))[order])
    kept = law.filled(step_root)[np.ix_(order[:count], order[:count])]
    root = root.at[:, :count].set(root[:, :count] @ linalg.solve_lower(root[:count, :count], kept))
    return lower_root(law.drifts[:, None] * root[np.argsort(order)])
