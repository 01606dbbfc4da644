"""Several scalar hyperparameters held as one vector, so that one compiled Metropolis step moves them all."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bvarjax.core.hyper import Hyperprior
from bvarjax.inference.metropolis import HyperState, Move


class HyperVector(NamedTuple):
    """The hyperpriors of a vector's elements, which stand along its last axis in the order of their names."""

    hyperpriors: dict[str, Hyperprior]

    def named(self, vector: Array) -> dict[str, Array]:
        """The elements by name."""
        return {name: vector[..., i] for i, name in enumerate(sorted(self.hyperpriors))}

    def _ranges(self) -> Hyperprior:
        """A flat prior over each element's range."""
        priors = [self.hyperpriors[name] for name in sorted(self.hyperpriors)]
        return Hyperprior(None, _stacked([p.lower for p in priors]), _stacked([p.upper for p in priors]))

    def constrain(self, free: Array) -> Array:
        """The vector at a point of the real space."""
        return self._ranges().constrain(free)

    def unconstrain(self, vector: Array) -> Array:
        """The inverse of `constrain`."""
        return self._ranges().unconstrain(vector)

    def log_free(self, free: Array) -> Array:
        """The log prior density in that space, up to a constant."""
        values = self.named(self.constrain(free)).items()
        return self._ranges().log_free(free).sum(-1) + sum(self.hyperpriors[name].log_density(v) for name, v in values)

    def __bool__(self) -> bool:
        return bool(self.hyperpriors)

    def start(self, key: Array, values: Mapping[str, ArrayLike], shape: tuple[int, ...] = ()) -> HyperState:
        """The first state of vectors (*shape, elements), near `values`."""
        vector = _stacked([jnp.broadcast_to(values[name], shape) for name in sorted(self.hyperpriors)])
        return HyperState.start(key, jnp.broadcast_to(vector, (*shape, len(self.hyperpriors))), self)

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
