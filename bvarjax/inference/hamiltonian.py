"""Hamiltonian Monte Carlo as a Gibbs block (Neal 2011, Handbook of Markov Chain Monte Carlo, chapter 5).

The other blocks change the target between trajectories, so nothing is learnt from the spread of the draws. Each
coordinate's mass is instead the mean square of its gradient, which is its mean curvature given all the others.

A chain may later reach a region that is much stiffer than any that warm-up saw, where every trajectory would diverge.
So one that diverges is followed again with half the step. It is accepted only if the way back would have been given
the same step, which keeps the move reversible (Biron-Lattes and others 2024, AISTATS, "autoMALA").
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from bvarjax.core.types import PyTree
from bvarjax.inference.metropolis import accepted, either
from bvarjax.numerics import random

TARGET_ACCEPTANCE = 0.7
_JITTER = 1.0  # The range of the log step, for regions that are stiffer than the average.
_DIVERGENCE = 15.0  # The range of the energy along a path.
_MOST_HALVINGS = 3
_LEAST_MASS = 0.2
_MEMORY = 100  # The most trajectories that the tuning rests on, so that it can follow a chain which moves on.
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


class _Run(NamedTuple):
    """A leapfrog path, as far as it has been followed. Energies are relative to the first."""

    place: Array
    momentum: Array
    points: Array
    first_energy: Array
    energies: Array  # the latest, the least and the most
    squares: Array  # of the gradient, summed over the points before any divergence

    @property
    def calm(self) -> Array:
        """Whether it has not diverged, which reads the same from either end. False if an energy is NaN."""
        return self.energies[2] - self.energies[1] < _DIVERGENCE

    @classmethod
    def start(cls, place: Array, momentum: Array) -> "_Run":
        return cls(place, momentum, jnp.zeros((), int), jnp.zeros(()), jnp.zeros(3), jnp.zeros_like(place))

    def followed(self, log_density: Callable[[Array], Array], step: Array, steps: Array) -> "_Run":
        """To its end, or until it diverges. The half steps are in the loop, so the gradient is compiled once."""

        def leap(run: _Run) -> _Run:
            density, gradient = jax.value_and_grad(log_density)(run.place)
            begun, onward = run.points > 0, step * (run.points < steps)
            momentum = run.momentum + begun * step * gradient / 2
            energy = jnp.sum(momentum**2) / 2 - density
            first = jnp.where(begun, run.first_energy, energy)
            rise, momentum = energy - first, momentum + onward * gradient / 2
            energies = jnp.stack([rise, jnp.minimum(rise, run.energies[1]), jnp.maximum(rise, run.energies[2])])
            run = _Run(run.place + onward * momentum, momentum, run.points + 1, first, energies, run.squares)
            return run._replace(squares=run.squares + jnp.where(run.calm, gradient**2, 0.0))

        return jax.lax.while_loop(lambda run: run.calm & (run.points <= steps), leap, self)


class _Search(NamedTuple):
    """Forwards, the step is halved until a path is calm. Backwards from its end, each longer step must diverge too."""

    halvings: Array
    end: _Run  # the latest forward path
    backwards: Array
    taken: Array
    chance: Array  # of accepting the path with the tuned step


def trajectory(
    key: Array, log_density: Callable[[PyTree], Array], origin: PyTree, tuning: Tuning, steps: int, adapting: ArrayLike
) -> tuple[PyTree, Array, Tuning]:
    """Follow `steps` leapfrog steps from the origin. Unless it is `adapting`, the move keeps the posterior.

    Returns:
        The coordinates at the end, whether to accept them, and the tuning.
    """
    (zero, unravel), keys = ravel_pytree(origin), jax.random.split(key, 3)
    step = jnp.exp(tuning.log_step + _JITTER * (random.uniform(keys[0]) - 0.5)) / jnp.sqrt(tuning.mass + _LEAST_MASS)
    start = _Run.start(zero, random.normal(keys[1], zero.shape))

    def attempt(search: _Search) -> _Search:
        halvings, end, backwards, taken, chance = search
        run, parts = either(backwards, _Run.start(end.place, -end.momentum), start), 1 << halvings
        run = run.followed(lambda place: log_density(unravel(place)), step / parts, steps * parts)
        log_ratio = jnp.where(run.calm, -run.energies[0], -jnp.inf)
        passes, own_chance = accepted(keys[2], log_ratio, jnp.array(True), jnp.array(False))
        end, taken = either(backwards, (end, ~run.calm), (run, passes))
        chance, backwards = jnp.where(backwards | (halvings > 0), chance, own_chance), backwards | run.calm
        return _Search(halvings + 1 - 2 * backwards, end, backwards, taken, chance)

    def unsettled(search: _Search) -> Array:
        return jnp.where(search.backwards, search.taken & (search.halvings >= 0), search.halvings <= _MOST_HALVINGS)

    first = _Search(jnp.zeros((), int), start, jnp.array(False), jnp.array(False), jnp.zeros(()))
    _, end, _, taken, chance = jax.lax.while_loop(unsettled, attempt, first)

    squares = end.squares / (end.points - ~end.calm)
    share, count = 2 / (tuning.trajectories + 4), jnp.minimum(tuning.trajectories + 1, _MEMORY)
    learnt = Tuning(
        tuning.mass + share * jnp.where(jnp.isfinite(squares), squares - tuning.mass, 0.0),
        tuning.log_step + (chance - TARGET_ACCEPTANCE) / jnp.sqrt(count + 1),
        count,
    )
    return unravel(end.place), taken, either(jnp.asarray(adapting), learnt, tuning)
