"""The errors' slot: a volatility, tails, both or neither."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from bvarjax.core.design import Anchor, Design, Labels
from bvarjax.core.estimate import Dims
from bvarjax.core.sampler import Context, Errors, Precision, whiten
from bvarjax.core.shapes import DatedScale, DatedSquare, Key, Mask, Params
from bvarjax.core.spec import Spec
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords
from bvarjax.inference.hamiltonian import Chart
from bvarjax.tails.random_scale import Tails, TailsState
from bvarjax.volatility.base import GibbsVolatility, Volatility
from bvarjax.volatility.general_block import block_of, declared


class ErrorState(NamedTuple):
    """The two parts' states. A part that the model lacks has None."""

    volatility: Any = None
    tails: TailsState | None = None


class ErrorLaw(NamedTuple):
    """The errors are `scale` times errors with the `usual` precision, or with that of the coefficients' slot."""

    usual: Precision | None
    scale: DatedScale | None

    def precision(self, base: Precision | None = None) -> Precision:
        """The whole law, given any precision that the coefficients' slot has."""
        usual = self.usual or base
        assert usual is not None
        return usual if self.scale is None else usual.scaled(self.scale)


class _ErrorModel(Spec):
    """The volatility sees the residuals divided by the tails' scales. Its covariances leave those out.

    Attributes:
        scales_only: Whether Σ belongs to the coefficients' slot, so that any volatility is a scalar.
        stores_cov: False if the draws hold only what Σ_t is rebuilt from.
    """

    volatility: Volatility | None
    tails: Tails | None
    scales_only: bool = False
    stores_cov: bool = True

    @property
    def empty(self) -> bool:
        """Whether there is nothing to draw."""
        return self.volatility is None and self.tails is None

    @property
    def block(self) -> GibbsVolatility:
        """The volatility's sampler."""
        assert self.volatility is not None
        return block_of(self.volatility)

    def typical(self, design: Design) -> Design:
        """The sample from which a prior should take its scales."""
        return design if self.tails is None else self.tails.typical(design)

    def bind(self, labels: Labels) -> Self:
        """A copy with names resolved to arrays."""
        volatility, tails = (part and part.bind(labels) for part in (self.volatility, self.tails))
        return dataclasses.replace(self, volatility=volatility, tails=tails)  # type: ignore[arg-type]

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        """The dimensions of what the bound parts record, and any coordinates that only they use."""
        dims, coords = ({}, {}) if self.volatility is None else self.volatility.layout(labels)
        return dims | ({} if self.tails is None else self.tails.layout()), coords

    def _law(self, usual: Precision | None, scale: DatedScale | None) -> ErrorLaw:
        if usual is None or not self.scales_only:
            return ErrorLaw(usual, scale)
        return ErrorLaw(None, (1.0 if scale is None else scale) / usual.whitener[:, 0])

    def declare(self, trace: Trace, anchor: Anchor, dates: int) -> ErrorLaw:
        """State both parts' priors."""
        usual = self.volatility and declared(self.volatility, trace, anchor, dates).whitening(trace.params)
        return self._law(
            usual or None, None if self.tails is None else self.tails.declare(trace, dates, len(anchor.cov))
        )

    def report(self, trace: Trace, anchor: Anchor) -> Params:
        """What the posterior would keep of the volatility that a trace has declared."""
        return {} if self.volatility is None else trace.resolved(self.volatility).report(trace.params, anchor)

    # The Gibbs block.

    def init(self, key: Key, anchor: Anchor, dates: int, context: Context) -> ErrorState:
        """The first state. It takes one key, or one for each part."""
        keys = key if key.ndim else (key, key) if self.tails is None else jax.random.split(key)
        volatility = None if self.volatility is None else self.block.init(keys[0], anchor, dates, context)
        tails = None if self.tails is None else self.tails.init(keys[1], dates, len(anchor.cov), context)
        return ErrorState(volatility, tails)

    def update(
        self, key: Key, state: ErrorState, errors: Errors, base: Precision | None, context: Context
    ) -> ErrorState:
        """The tails come first, so that a chain starts by calling a large error an outlier."""
        tails_key, key = (key, key) if self.tails is None and base is None else jax.random.split(key)
        if self.tails is not None and state.tails is not None:
            if base is None:
                seen, whitener = errors, self.block.whitener(state.volatility)
            else:
                common = self.law(state._replace(tails=None)).scale
                seen = errors if common is None else errors._replace(residuals=errors.residuals / common)
                whitener = base.whitener
            state = state._replace(tails=(tails := self.tails.update(tails_key, state.tails, seen, whitener, context)))
            errors = errors._replace(residuals=errors.residuals / tails.scale)
        if self.volatility is None:
            return state
        errors = errors if base is None else errors._replace(residuals=whiten(base.whitener, errors.residuals))
        return state._replace(volatility=self.block.update(key, state.volatility, errors, context))

    def law(self, state: ErrorState) -> ErrorLaw:
        """The law of the errors given a state."""
        usual = None if self.volatility is None else self.block.precision(state.volatility)
        return self._law(usual, None if state.tails is None else state.tails.scale)

    def error_cov(self, state: ErrorState) -> DatedSquare:
        """The inverse of that law's precision."""
        cov = self.block.error_cov(state.volatility)
        return cov if state.tails is None else cov * state.tails.scale[:, :, None] * state.tails.scale[:, None]

    def slow_directions(self, state: ErrorState, anchor: Anchor, mask: Mask) -> Chart:
        """The volatility's, for the whole state."""
        chart = self.block.slow_directions(state.volatility, anchor, mask)
        return chart.then(lambda moved: state._replace(volatility=moved))

    def params(self, state: ErrorState, context: Context) -> Params:
        """The parameters in a state."""
        found = {} if self.volatility is None else self.block.params(state.volatility, context)
        return found if self.tails is None or state.tails is None else found | self.tails.params(state.tails, context)

    def record(self, state: ErrorState, anchor: Anchor, context: Context) -> Params:
        """What the fit keeps of a state."""
        found = {} if self.volatility is None else self.block.record(state.volatility, anchor, context)
        if self.tails is not None and state.tails is not None:
            found |= self.tails.report(self.tails.params(state.tails, context), len(anchor.cov))
        return {name: jnp.asarray(value) for name, value in found.items() if self.stores_cov or name != "cov"}
