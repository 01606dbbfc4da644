"""Several scalar hyperparameters held as one vector, so that one compiled Metropolis step moves them all."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from bvarjax.hyper import Hyperprior
from bvarjax.models.metropolis import Move, metropolis
from bvarjax.numerics import random

FIRST_LOG_STEP = -1.0


class HyperVector(NamedTuple):
    """The hyperpriors of a vector's elements, which stand along its last axis in the order of their names."""

    hyperpriors: dict[str, Hyperprior]

    def named(self, vector: Array) -> dict[str, Array]:
        """The elements by name."""
        return {name: vector[..., i] for i, name in enumerate(sorted(self.hyperpriors))}

    def _each(self, method: Callable[[Hyperprior, Array], Array], vector: Array) -> Array:
        return jnp.stack([method(self.hyperpriors[name], part) for name, part in self.named(vector).items()], axis=-1)

    def constrain(self, free: Array) -> Array:
        """`Hyperprior.constrain`, element by element."""
        return self._each(Hyperprior.constrain, free)

    def unconstrain(self, vector: Array) -> Array:
        """`Hyperprior.unconstrain`, element by element."""
        return self._each(Hyperprior.unconstrain, vector)

    def log_free(self, free: Array) -> Array:
        """`Hyperprior.log_free`, element by element."""
        return self._each(Hyperprior.log_free, free)

    def scattered(self, key: Array, values: dict[str, Any], shape: tuple[int, ...] = ()) -> Array:
        """First vectors (*shape, elements) near `values`, so that R-hat compares different starts."""
        if not self.hyperpriors:
            return jnp.zeros((*shape, 0))
        vector = jnp.stack([jnp.broadcast_to(values[name], shape) for name in sorted(self.hyperpriors)], axis=-1)
        return self.constrain(self.unconstrain(vector) + random.uniform(key, vector.shape) - 0.5)

    def move(
        self,
        key: Array,
        vector: Array,
        log_step: Array,
        log_likelihood: Callable[[Array], tuple[Array, Any]],
        gain: Any,
        repeats: int = 1,
    ) -> Move:
        """`metropolis` on one vector."""
        if not self.hyperpriors:
            return Move(vector, log_step, log_likelihood(vector)[1])
        return metropolis(key, vector, log_step, log_likelihood, cast(Hyperprior, self), gain, repeats)
