"""The density proportional to |z|^power exp(-(z - centre)² / 2), which a normal takes on from a Jacobian."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bvarjax.core.shapes import Key
from bvarjax.numerics import random


def redraw(
    key: Key,
    current: Float[Array, "*shape"],
    power: ArrayLike,
    centre: Float[Array, "*shape"],
    tries: int,
    positive: bool = False,
) -> Float[Array, "*shape"]:
    """An exact draw for each element, by rejection; on z > 0 alone if `positive`.

    On each side of zero, log |z| lies under its tangent at that side's mode, so a unit normal about the mode covers
    the density. About 0.7 of the tries succeed when the centre is small. An element that fails them all keeps its
    `current` value. The chance of that does not depend on the value, so the step is still reversible.
    """
    side_key, normal_key, accept_key = jax.random.split(key, 3)
    shape = (tries, *jnp.shape(current))
    far = (jnp.abs(centre) + jnp.sqrt(centre**2 + 4 * power)) / 2
    above = jnp.where(centre > 0, far, power / far)
    mode = above
    if not positive:
        below = -(power / above)
        log_odds = power * jnp.log(-above / below) - ((above - centre) ** 2 - (below - centre) ** 2) / 2
        mode = jnp.where(random.uniform(side_key, shape) < jax.nn.sigmoid(log_odds), above, below)
    candidates = mode + random.normal(normal_key, shape)
    ratio = candidates / mode
    good = (ratio > 0) & (jnp.log(random.uniform(accept_key, shape)) < power * (jnp.log(ratio) - ratio + 1))
    first = jnp.take_along_axis(candidates, jnp.argmax(good, axis=0)[None], axis=0)[0]
    return jnp.where(good.any(axis=0), first, current)
