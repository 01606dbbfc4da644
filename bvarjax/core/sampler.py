"""The block seam: a sampler is a short list of pure functions (key, state, data) -> state."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.design import Anchor, Design
from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Hyperprior
from bvarjax.core.on_demand import chex
from bvarjax.core.shapes import Dated, DatedCoefs, DatedScale, DatedSquare, Key, Mask, Params, Scalar
from bvarjax.core.types import ModelData, SamplerState

Block = Callable[[Key, SamplerState, ModelData], SamplerState]
"""A Gibbs block: (key, state, data) -> state."""


class Context(NamedTuple):
    """What a sampler is told besides its data."""

    hyperpriors: dict[str, Hyperprior]  # of the hyperparameters to sample; the others stay as they are
    gain: Scalar | float = 0.0  # how fast proposals adapt: falling through warm-up, and zero after it
    changing_data: bool = False  # whether another block replaces the data between sweeps


FIXED = Context({})
"""The context in which no hyperparameter is sampled."""


class Errors(NamedTuple):
    """The data of the block of a volatility or of tails."""

    residuals: Dated  # zero at padded dates
    mask: Mask
    anchor: Anchor


def whiten(whitener: DatedSquare, errors: Dated) -> Dated:
    """Each date's errors times its whitener."""
    return errors @ whitener[0].T if len(whitener) == 1 else jnp.sum(whitener * errors[:, None], axis=-1)


def fitted(coefs: DatedCoefs, design: Design) -> Dated:
    """Each date's regressors times its coefficients."""
    chex.assert_shape(coefs, ({1, len(design.y)}, design.x.shape[1], design.columns.variables))
    return design.x @ coefs[0] if len(coefs) == 1 else jnp.sum(coefs.mT * design.x[:, None], axis=-1)


class Precision(NamedTuple):
    """The law of a VAR's errors u given everything else: whitener_t (u_t - shift_t) ~ N(0, I)."""

    whitener: DatedSquare  # any square root of the precision
    shift: Dated | None = None  # None is zero
    log_det: Float[Array, " #dates"] | None = None  # of the whitener; a Gibbs block needs none, and a density does

    @classmethod
    def triangular(cls, whitener: DatedSquare) -> "Precision":
        """The law under triangular whiteners."""
        return cls(whitener, None, jnp.log(jnp.diagonal(whitener, axis1=1, axis2=2)).sum(axis=1))

    def scaled(self, scale: DatedScale) -> "Precision":
        """The law of the errors times a scale."""
        size = self.whitener.shape[-1]
        chex.assert_shape(scale, (None, {1, size}))
        shift = None if self.shift is None else scale * self.shift
        log_det = None if self.log_det is None else self.log_det - size * jnp.log(scale).mean(axis=1)
        return Precision(self.whitener / scale[:, None], shift, log_det)

    def shifted(self, shift: Dated) -> "Precision":
        """The law of the errors plus a known amount."""
        return self._replace(shift=shift if self.shift is None else self.shift + shift)

    def centred(self, design: Design) -> Design:
        """The design whose errors have mean zero."""
        dates, size = design.y.shape
        chex.assert_shape(self.whitener, ({1, dates}, size, size))
        if self.shift is None:
            return design
        return dataclasses.replace(design, y=design.y - design.mask[:, None] * self.shift)

    def log_constant(self, mask: Mask) -> Scalar:
        """The errors' log density at their mean, over the observed dates."""
        assert self.log_det is not None, "only a model's statement gives the determinant"
        return jnp.sum(mask * (self.log_det - self.whitener.shape[-1] * math.log(2 * math.pi) / 2))


class CurrentVAR(NamedTuple):
    """The VAR at one value of the parameters. A block that draws the data needs nothing else of the model."""

    coefs: DatedCoefs
    precision: Precision

    def shocks(self, design: Design) -> Dated:
        """The whitened errors, which are zero at padded dates."""
        return whiten(self.precision.whitener, self.precision.centred(design).y - fitted(self.coefs, design))

    def log_likelihood(self, design: Design) -> Scalar:
        """The normalised log density of the design's observed dates."""
        return self.precision.log_constant(design.mask) - jnp.sum(self.shocks(design) ** 2) / 2


def _undefined(*_: object) -> NoReturn:
    raise ModelError("This model's chain has no such view of its state.")


class Sampler(NamedTuple):
    """A Markov chain: a start, the blocks of one sweep, and three views of a state.

    A state holds the parameters, in whatever form the blocks want them, with auxiliary variables and tuning.

    Attributes:
        record: What a fit keeps, by name, among it each sampled hyperparameter. A name that starts with "accept_" is
            reported as an acceptance rate.
        current: The VAR, at a given number of dates.
        params: The parameters alone, as the model's statement names them.
    """

    init: Callable[[Key, ModelData], SamplerState]
    blocks: Sequence[Block]
    record: Callable[[SamplerState, ModelData], Params]
    current: Callable[[SamplerState, ModelData, int], CurrentVAR] = _undefined  # (state, data, dates)
    params: Callable[[SamplerState, ModelData], Params] = _undefined

    def sweep(self, key: Key, state: SamplerState, data: ModelData) -> SamplerState:
        """Run every block once."""
        for block, block_key in zip(self.blocks, jax.random.split(key, len(self.blocks)), strict=True):
            before, state = state, block(block_key, state, data)
            chex.assert_trees_all_equal_shapes(*jax.tree.map(jnp.asarray, (before, state)))
        return state

    def nested(self, field: str, data_of: Callable[[SamplerState, ModelData], ModelData]) -> Block:
        """A sweep as one block of a larger sampler, whose state holds ours in `field` and decides our data.

        This is how a block replaces the data that others see: `data_of(state, data)` builds ours, usually by
        `Model.with_design`. Build this sampler with `changing_data` set.
        """
        return lambda key, state, data: state._replace(
            **{field: self.sweep(key, getattr(state, field), data_of(state, data))}
        )
