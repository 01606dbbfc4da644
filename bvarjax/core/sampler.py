"""The block seam: a sampler is a short list of pure functions (key, state, data) -> state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from bvarjax.core.hyper import Hyperprior

Block = Callable[[Array, Any, Any], Any]
"""A Gibbs block: (key, state, data) -> state."""


class Context(NamedTuple):
    """What a sampler is told besides its data."""

    hyperpriors: dict[str, Hyperprior]  # of the hyperparameters to sample; the others stay as they are
    gain: Any = 0.0  # how fast proposals adapt: falling through warm-up, and zero after it


class Sampler(NamedTuple):
    """A Markov chain: a start, the blocks of one sweep, and what to keep of a state.

    `record` returns arrays by name, among them each sampled hyperparameter. A name that starts with
    "accept_" is reported as an acceptance rate.
    """

    init: Callable[[Array, Any], Any]  # (key, data) -> state
    blocks: Sequence[Block]
    record: Callable[[Any, Any], dict[str, Array]]  # (state, data) -> draws

    def sweep(self, key: Array, state: Any, data: Any) -> Any:
        """Run every block once."""
        for block, block_key in zip(self.blocks, jax.random.split(key, len(self.blocks)), strict=True):
            state = block(block_key, state, data)
        return state
