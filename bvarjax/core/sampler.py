"""The block seam: a sampler is a short list of pure functions (key, state, data) -> state."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.design import Anchor, Design
from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Hyperprior
from bvarjax.core.late import chex
from bvarjax.core.types import PyTree

Block = Callable[[Array, Any, Any], Any]
"""A Gibbs block: (key, state, data) -> state."""


class Context(NamedTuple):
    """What a sampler is told besides its data."""

    hyperpriors: dict[str, Hyperprior]  # of the hyperparameters to sample; the others stay as they are
    gain: Array | float = 0.0  # how fast proposals adapt: falling through warm-up, and zero after it
    changing_data: bool = False  # whether another block replaces the data between sweeps


class Errors(NamedTuple):
    """The data of the block of a volatility or of tails."""

    residuals: Array  # (T, n), zero at padded dates
    mask: Array  # (T,)
    anchor: Anchor


def whiten(whitener: Array, errors: Array) -> Array:
    """The errors (T, n) times their whiteners, (T, n, n) or (1, n, n)."""
    return errors @ whitener[0].T if len(whitener) == 1 else jnp.sum(whitener * errors[:, None], axis=-1)


class Precision(NamedTuple):
    """The law of a VAR's errors u given everything else: whitener_t (u_t - shift_t) ~ N(0, I)."""

    whitener: Array  # (T, n, n), or (1, n, n) if it is constant; any square root of the precision
    shift: Array | None = None  # (T, n); None is zero

    def scaled(self, scale: Array) -> "Precision":
        """The law of the errors times a scale for each date and series, (T, n) or (T, 1)."""
        chex.assert_shape(scale, (None, {1, self.whitener.shape[-1]}))
        return Precision(self.whitener / scale[:, None], None if self.shift is None else scale * self.shift)

    def centred(self, design: Design) -> Design:
        """The design whose errors have mean zero."""
        dates, size = design.y.shape
        chex.assert_shape(self.whitener, ({1, dates}, size, size))
        return (
            design
            if self.shift is None
            else dataclasses.replace(design, y=design.y - design.mask[:, None] * self.shift)
        )


class CurrentVAR(NamedTuple):
    """The VAR in one state of a chain. A block that draws the data needs nothing else of the model."""

    coefs: Array  # (T, k, n), or (1, k, n) if they are constant
    precision: Precision

    def shocks(self, design: Design) -> Array:
        """The whitened errors, (T, n), zero at padded dates."""
        chex.assert_shape(self.coefs, ({1, len(design.y)}, design.columns.count, design.columns.variables))
        constant = len(self.coefs) == 1
        fitted = design.x @ self.coefs[0] if constant else jnp.sum(design.x[:, :, None] * self.coefs, axis=1)
        return whiten(self.precision.whitener, self.precision.centred(design).y - fitted)

    def log_likelihood(self, design: Design) -> Array:
        """The normalised log density of the design's observed dates."""
        log_det = jax.lax.map(lambda whitener: jnp.linalg.slogdet(whitener)[1], self.precision.whitener)
        per_date = log_det - design.columns.variables * jnp.log(2 * jnp.pi) / 2
        return jnp.sum(design.mask * per_date) - jnp.sum(self.shocks(design) ** 2) / 2


def _undefined(*_: object) -> NoReturn:
    raise ModelError("This model has no likelihood or normalised prior in terms of its chain's state.")


class Sampler(NamedTuple):
    """A Markov chain: a start, the blocks of one sweep, what to keep of a state, and the state's density.

    Attributes:
        record: Arrays by name, among them each sampled hyperparameter. A name that starts with "accept_" is
            reported as an acceptance rate.
        current: The VAR in a state, at a given number of dates.
        log_prior: The sum of the parts' normalised log priors, given the hyperparameters. With `log_likelihood`
            it makes the joint density of the state and the data. Both are differentiable in the hyperparameters.
    """

    init: Callable[[Array, Any], Any]  # (key, data) -> state
    blocks: Sequence[Block]
    record: Callable[[Any, Any], dict[str, Array]]  # (state, data) -> draws
    current: Callable[[Any, Any, int], CurrentVAR] = _undefined  # (state, data, dates)
    log_prior: Callable[[Any, Any], Array] = _undefined  # (state, data)
    log_likelihood: Callable[[Any, Any], Array] = _undefined  # (state, data)

    def sweep(self, key: Array, state: PyTree, data: PyTree) -> PyTree:
        """Run every block once."""
        for block, block_key in zip(self.blocks, jax.random.split(key, len(self.blocks)), strict=True):
            before, state = state, block(block_key, state, data)
            chex.assert_trees_all_equal_shapes(*jax.tree.map(jnp.asarray, (before, state)))
        return state

    def nested(self, field: str, data_of: Callable[[Any, Any], PyTree]) -> Block:
        """A sweep as one block of a larger sampler, whose state holds ours in `field` and decides our data.

        This is how a block replaces the data that others see: `data_of(state, data)` builds ours, usually by
        `Model.with_design`. Build this sampler with `changing_data` set.
        """
        return lambda key, state, data: state._replace(
            **{field: self.sweep(key, getattr(state, field), data_of(state, data))}
        )
