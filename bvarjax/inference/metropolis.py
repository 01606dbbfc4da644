"""The one Metropolis step for sampled hyperparameters (Amir-Ahmadi, Matthes and Wang 2016)."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bvarjax.core.types import AnyArray, PyTree
from bvarjax.numerics import random

TARGET_ACCEPTANCE = 0.44
T = TypeVar("T")


class Range(Protocol):
    """A prior with a map from the real line onto its support: a `Hyperprior`, or a `HyperVector` of several."""

    def constrain(self, free: AnyArray, /) -> Array: ...
    def unconstrain(self, value: AnyArray, /) -> Array: ...
    def log_free(self, free: AnyArray, /) -> Array: ...


class Move(NamedTuple):
    """The outcome of a step."""

    value: Array
    log_step: Array  # the log proposal scale of each element, to pass to the next step
    extra: PyTree  # what `log_likelihood` returned beside its value, at the point reached


class _Point(NamedTuple):
    free: Array
    value: Array
    density: Array
    extra: PyTree


def metropolis(
    key: Array,
    value: Array,
    log_step: Array,
    log_likelihood: Callable[[Array], tuple[Array, Any]],
    hyperprior: Range,
    gain: ArrayLike,
    repeats: int = 1,
) -> Move:
    """Random-walk Metropolis on the real line that `hyperprior` maps to the value, one element at a time.

    Args:
        value: The current hyperparameter, a scalar or a vector.
        log_step: Its log proposal scales, in the same shape.
        log_likelihood: Every factor of the posterior that depends on the value, except its hyperprior,
            and any by-product worth keeping.
        gain: The rate at which the scales adapt. The step leaves the posterior invariant when it is zero.
        repeats: The number of passes over the elements.
    """
    size, free = jnp.size(value), hyperprior.unconstrain(value)

    def step(carry: tuple[Any, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Any, Array], None]:
        (current, log_step), (element, key) = carry, inputs
        normal_key, accept_key = jax.random.split(key)
        chosen = (jnp.arange(size) == element).reshape(jnp.shape(value))
        free = current.free + chosen * jnp.exp(log_step) * random.normal(normal_key)
        proposal = jnp.where(chosen, hyperprior.constrain(free), current.value)
        density, extra = log_likelihood(proposal)
        proposed = _Point(free, proposal, density + hyperprior.log_free(free).sum(), extra)
        log_ratio = jnp.where(element < 0, jnp.inf, proposed.density - current.density)
        point, chance = accepted(accept_key, log_ratio, proposed, current)
        return (point, log_step + chosen * gain * (chance - TARGET_ACCEPTANCE)), None

    # A first step that moves nothing evaluates the current point, so that the likelihood is compiled only once.
    elements = jnp.concatenate([jnp.array([-1]), jnp.tile(jnp.arange(size), repeats)])
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(log_likelihood, value))
    start = _Point(free, value, *blank), log_step
    (point, log_step), _ = jax.lax.scan(step, start, (elements, jax.random.split(key, len(elements))))
    return Move(point.value, log_step, point.extra)


def either(condition: Array, these: T, others: T) -> T:
    """`jnp.where` for two pytrees of one structure."""
    return jax.tree.map(lambda this, other: jnp.where(condition, this, other), these, others)


def accepted(key: Array, log_ratio: Array, proposed: T, current: T) -> tuple[T, Array]:
    """The one accept rule: choose between two pytrees, and return the choice and the chance of acceptance.

    An array of ratios decides element by element. A ratio that is not a number rejects.
    """
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0.0)))
    take = random.uniform(key, jnp.shape(log_ratio)) < chance
    return either(take, proposed, current), chance


class HyperState(NamedTuple):
    """The state of any hyperparameter in a chain: its value, and the log proposal scales of each of its moves.

    One without a hyperprior is fixed, and its moves leave it as it is.
    """

    value: Array
    log_steps: tuple[Array, ...]

    @classmethod
    def start(
        cls, key: Array, value: ArrayLike, hyperprior: Range | None, moves: int = 1, log_step: float = -1.0
    ) -> "HyperState":
        """A first state. A sampled value is scattered about `value`, so that R-hat compares different starts."""
        if hyperprior:
            value = hyperprior.constrain(hyperprior.unconstrain(value) + random.uniform(key, jnp.shape(value)) - 0.5)
        return cls(jnp.asarray(value), (jnp.full(jnp.shape(value), log_step),) * moves)

    def moved(
        self,
        key: Array,
        log_likelihood: Callable[[Array], tuple[Array, T]],
        hyperprior: Range | None,
        gain: ArrayLike,
        *,
        move: int = 0,
        repeats: int = 1,
    ) -> tuple["HyperState", T]:
        """The state after `metropolis` with the scales of one `move`, and the by-product of `log_likelihood` there."""
        if not hyperprior:
            return self, log_likelihood(self.value)[1]
        value, log_step, extra = metropolis(
            key, self.value, self.log_steps[move], log_likelihood, hyperprior, gain, repeats
        )
        return self.updated(value, move, log_step), extra

    def updated(self, value: Array, move: int, log_step: Array) -> "HyperState":
        """The state with a new value, and new scales for one move."""
        return HyperState(value, (*self.log_steps[:move], log_step, *self.log_steps[move + 1 :]))
