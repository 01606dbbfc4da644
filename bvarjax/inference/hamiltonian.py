"""Hamiltonian Monte Carlo as a Gibbs block (Neal 2011, Handbook of Markov Chain Monte Carlo, chapter 5).

The other blocks change the target between trajectories, so nothing is learnt from the spread of the draws. Each
coordinate's mass is instead the mean square of its gradient, which is its mean curvature given all the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from bvarjax.core.types import PyTree
from bvarjax.inference.metropolis import accepted
from bvarjax.numerics import random

TARGET_ACCEPTANCE = 0.7
_JITTER = 1.0  # The range of the log step, for regions that are stiffer than the average.
_LEAST_MASS = 0.2
_FIRST_MASS, _FIRST_STEP = 10.0, 0.1


class Chart(NamedTuple):
    """Coordinates on the real line for a part of the state, in which the present state is at zero.

    A chart made at any point of another must be that one shifted, or else a move would depend on where it starts.

    Attributes:
        origin: Zeros in the shape of the coordinates.
        at: From coordinates to the part, and its log prior density in them up to a constant.
    """

    origin: PyTree
    at: Callable[[PyTree], tuple[PyTree, Array]]

    @classmethod
    def fixed(cls, part: PyTree) -> "Chart":
        """For a part that does not move."""
        return cls((), lambda _: (part, jnp.zeros(())))

    @classmethod
    def together(cls, *charts: "Chart") -> "Chart":
        """For a tuple of parts that are independent a priori."""

        def at(shifts: tuple[PyTree, ...]) -> tuple[tuple[PyTree, ...], Array]:
            found = [chart.at(shift) for chart, shift in zip(charts, shifts, strict=True)]
            return tuple(part for part, _ in found), sum((density for _, density in found), jnp.zeros(()))

        return cls(tuple(chart.origin for chart in charts), at)

    def then(self, wrap: Callable[[PyTree], PyTree]) -> "Chart":
        """The same coordinates, for `wrap` of the part."""

        def at(shift: PyTree) -> tuple[PyTree, Array]:
            part, density = self.at(shift)
            return wrap(part), density

        return Chart(self.origin, at)


class Tuning(NamedTuple):
    """What warm-up has learnt."""

    mass: Array
    log_step: Array
    trajectories: Array  # that it rests on

    @classmethod
    def start(cls, origin: PyTree) -> "Tuning":
        """Short steps, equal in every coordinate."""
        size = sum(leaf.size for leaf in jax.tree.leaves(origin))
        return cls(jnp.full(size, _FIRST_MASS), jnp.log(_FIRST_STEP), jnp.zeros(()))


def trajectory(
    key: Array, log_density: Callable[[PyTree], Array], origin: PyTree, tuning: Tuning, steps: int, adapting: ArrayLike
) -> tuple[PyTree, Array, Tuning]:
    """Follow `steps` leapfrog steps from the origin. Unless it is `adapting`, the move keeps the posterior.

    Returns:
        The coordinates at the end, whether to accept them, and the tuning.
    """
    (zero, unravel), keys = ravel_pytree(origin), jax.random.split(key, 3)
    step = jnp.exp(tuning.log_step + _JITTER * (random.uniform(keys[0]) - 0.5)) / jnp.sqrt(tuning.mass + _LEAST_MASS)
    first_momentum = random.normal(keys[1], zero.shape)

    def leap(carry: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        place, momentum = carry
        density, gradient = jax.value_and_grad(lambda place: log_density(unravel(place)))(place)
        momentum += weights[0] * step * gradient
        return (place + weights[1] * step * momentum, momentum), (density, gradient)

    # The half steps at both ends are inside the loop, so that the gradient is compiled only once.
    weights = jnp.ones((steps + 1, 2)).at[0, 0].set(0.5).at[-1].set(jnp.array([0.5, 0.0]))
    (place, momentum), (densities, gradients) = jax.lax.scan(leap, (zero, first_momentum), weights)
    log_ratio = densities[-1] - densities[0] + jnp.sum(first_momentum**2 - momentum**2) / 2
    taken, chance = accepted(keys[2], log_ratio, jnp.array(True), jnp.array(False))

    squares = jnp.where(taken, jnp.mean(gradients**2, axis=0), gradients[0] ** 2)
    share, count = 2 / (tuning.trajectories + 4), tuning.trajectories + 1
    learnt = Tuning(
        tuning.mass + share * jnp.where(jnp.isfinite(squares), squares - tuning.mass, 0.0),
        tuning.log_step + (chance - TARGET_ACCEPTANCE) / jnp.sqrt(count + 1),
        count,
    )
    return unravel(place), taken, jax.tree.map(lambda new, old: jnp.where(adapting, new, old), learnt, tuning)
