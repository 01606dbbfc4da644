"""Several hyperparameters held as one vector, so that one compiled Metropolis step moves them all."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bvarjax.core.hyper import Hyperprior
from bvarjax.inference.metropolis import HyperState, Move


class HyperVector(NamedTuple):
    """The hyperpriors of a vector's elements, which stand along its last axis in the order of their names."""

    hyperpriors: dict[str, Hyperprior]
    shapes: Mapping[str, tuple[int, ...]] = {}  # of those that are not scalars

    def _shape(self, name: str) -> tuple[int, ...]:
        return self.shapes.get(name, ())

    def named(self, vector: Array) -> dict[str, Array]:
        """The hyperparameters by name."""
        found, first = {}, 0
        for name in sorted(self.hyperpriors):
            size = math.prod(shape := self._shape(name))
            found[name], first = vector[..., first : first + size].reshape((*vector.shape[:-1], *shape)), first + size
        return found

    def _joined(self, values: Mapping[str, Any], lead: tuple[int, ...] = ()) -> Array:
        """The inverse of `named`, for values that broadcast."""
        whole = [(jnp.broadcast_to(values[name], lead + self._shape(name)), name) for name in sorted(self.hyperpriors)]
        vector = _stacked([value[..., *index] for value, name in whole for index in np.ndindex(self._shape(name))])
        return jnp.broadcast_to(vector, (*lead, vector.shape[-1]))

    def _ranges(self) -> Hyperprior:
        """A flat prior over each element's range."""
        lower, upper = ({name: prior[end] for name, prior in self.hyperpriors.items()} for end in (1, 2))
        return Hyperprior(None, self._joined(lower), self._joined(upper))

    def constrain(self, free: Array) -> Array:
        """The vector at a point of the real space."""
        return self._ranges().constrain(free)

    def unconstrain(self, vector: Array) -> Array:
        """The inverse of `constrain`."""
        return self._ranges().unconstrain(vector)

    def log_free(self, free: Array) -> Array:
        """The log prior density in that space, up to a constant."""
        total = self._ranges().log_free(free).sum(-1)
        for name, value in self.named(self.constrain(free)).items():
            total += self.hyperpriors[name].log_density(value).reshape(*total.shape, -1).sum(-1)
        return total

    def __bool__(self) -> bool:
        return bool(self.hyperpriors)

    def start(self, key: Array, values: Mapping[str, ArrayLike], shape: tuple[int, ...] = ()) -> HyperState:
        """The first state of vectors (*shape, elements), near `values`."""
        return HyperState.start(key, self._joined(values, shape), self)

    def move(
        self,
        key: Array,
        vector: Array,
        log_step: Array,
        log_likelihood: Callable[[Array], tuple[Array, Any]],
        gain: ArrayLike,
        repeats: int = 1,
    ) -> Move:
        """`HyperState.moved` on bare arrays, which is how a `CoefState` holds them."""
        state, extra = HyperState(vector, (log_step,)).moved(key, log_likelihood, self, gain, repeats=repeats)
        return Move(state.value, state.log_steps[0], extra)


def _stacked(parts: list[Any]) -> Array:
    """The parts along a new last axis. XLA can take minutes to compile concatenations nested in one kernel."""
    index, stack = jnp.arange(len(parts)), jnp.zeros(len(parts))
    for i, part in enumerate(parts):
        stack = jnp.where(index == i, jnp.asarray(part)[..., None], stack)
    return stack
