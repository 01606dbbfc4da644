"""Gaussian paths from standard normals, under their prior times a Gaussian guess at the likelihood.

A backward pass gathers what the later dates say of each state, and a forward pass draws each step given the last.
No step covariance is inverted, so it may be as small as one likes. All is differentiable in the prior.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Markov
from bvarjax.core.shapes import Scalar
from bvarjax.core.types import Values
from bvarjax.numerics import linalg


class Guess(NamedTuple):
    """The log likelihood of a date's state x is about score' x - x' information x / 2."""

    information: Values  # (T, b, m, m)
    score: Values  # (T, b, m)


def _times(left: Array, right: Array) -> Array:
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


def _apply(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def _whitener(information: Array, root: Array) -> Array:
    """The inverse Cholesky factor of the precision of a standardised step."""
    precision = jnp.eye(root.shape[-1]) + _times(root.mT, _times(information, root))
    return lax.rsqrt(precision) if root.shape[-1] == 1 else linalg.invert_lower(linalg.cholesky(precision))


def guided_path(
    noise: Float[Array, "dates paths states"], law: Markov, guess: Guess
) -> tuple[Float[Array, "dates paths states"], Scalar]:
    """The paths (T, b, m) that `noise` of that shape makes, and the log of their prior density over this one."""
    own_information = jnp.asarray(guess.information)
    own_score = jnp.asarray(guess.score) - _apply(own_information, law.mean)

    def gather(later: tuple[Array, Array], own: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        information, score = later[0] + own[0], later[1] + own[1]
        reach = _times(law.step_root, _whitener(information, law.step_root).mT)
        lost = _times(information, reach)
        kept = law.transition[..., None] ** 2 * (information - _times(lost, lost.mT))
        return (kept, law.transition * (score - _apply(lost, _apply(reach.mT, score)))), (information, score)

    nothing = jnp.zeros_like(own_information[0]), jnp.zeros_like(own_score[0])
    information, score = lax.scan(gather, nothing, (own_information, own_score), reverse=True)[1]
    roots = jnp.where((jnp.arange(len(noise)) == 0)[:, None, None, None], law.first_root, law.step_root)
    whiteners = _whitener(information, roots)

    # A standardised step is offset - slope @ (the last state), with states measured from the mean.
    gain = _times(whiteners.mT, _times(whiteners, roots.mT))
    offset = _apply(gain, score) + _apply(whiteners.mT, noise)
    slope = law.transition[..., None] * _times(gain, information)
    carried = law.transition[..., None] * jnp.eye(noise.shape[-1]) - _times(roots, slope)

    def advance(last: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        return (_apply(own[0], last) + own[1],) * 2

    states = lax.scan(advance, nothing[1], (carried, _apply(roots, offset)))[1]
    steps = offset - _apply(slope, jnp.concatenate([nothing[1][None], states[:-1]]))
    log_det = jnp.log(jnp.diagonal(whiteners, axis1=-2, axis2=-1)).sum()
    return law.mean + states, log_det + (jnp.sum(noise**2) - jnp.sum(steps**2)) / 2
