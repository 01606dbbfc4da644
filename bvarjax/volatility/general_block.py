"""The sampler of a volatility that has no Gibbs block: Hamiltonian Monte Carlo on all its parameters at once.

It moves the coordinates that the part's statement gives, in which a path is its own standardised shocks, and the part's
sampled hyperparameters with them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from bvarjax.core.design import Anchor
from bvarjax.core.errors import ModelError
from bvarjax.core.sampler import Context, Errors, whiten
from bvarjax.core.shapes import DatedSquare, Key, Params, Scalar
from bvarjax.core.trace import Drawing, Trace
from bvarjax.inference.hamiltonian import Tuning, trajectory
from bvarjax.inference.metropolis import either
from bvarjax.numerics.standardised import Decoding, Encoding
from bvarjax.volatility.base import GibbsVolatility, Volatility

_STEPS = 32
_START_DRAWS = 16  # The chain starts at the mean of the coordinates of so many prior draws, near the prior's centre.


class HamiltonianState(NamedTuple):
    """The parameters with the whitener that they make, and the move's tuning."""

    params: Params
    whitener: DatedSquare
    tuning: Tuning


def declared(volatility: Volatility, trace: Trace, anchor: Anchor, dates: int) -> Volatility:
    """Run a volatility's statement, and return the part at its hyperparameters.

    A subclass may change the prior by overriding `log_prior`, and then the difference that it makes is added.
    """
    if trace.reads_posterior:
        volatility.coordinates(trace, anchor, dates)  # type: ignore[arg-type]
    else:
        volatility.resolved(trace, len(anchor.cov)).declare(trace, anchor, dates)
    resolved = trace.resolved(volatility)
    if volatility.overrides("log_prior", below=Volatility):
        if isinstance(trace, Drawing):
            raise ModelError(f"{type(volatility).__name__} overrides log_prior and not declare, so it cannot be drawn.")
        given = trace.params, anchor, dates
        trace.add(resolved.log_prior(*given) - Volatility.log_prior(resolved, *given))
    return resolved


class _GeneralBlock(GibbsVolatility[HamiltonianState]):
    """The block of `part`."""

    part: Volatility

    def _encoded(self, key: Key, params: Params, anchor: Anchor, dates: int, context: Context) -> Params:
        declared(self.part, trace := Encoding(context.hyperpriors, key, params), anchor, dates)
        return trace.coordinates

    def _decoded(self, key: Key, point: Params, errors: Errors, context: Context) -> tuple[Params, DatedSquare, Scalar]:
        """The parameters at a point, their whitener, and the log posterior density there."""
        trace = Decoding(context.hyperpriors, key, point)
        precision = declared(self.part, trace, errors.anchor, len(errors.mask)).whitening(trace.params)
        squares = jnp.sum(whiten(precision.whitener, errors.residuals) ** 2)
        return trace.params, precision.whitener, trace.total + precision.log_constant(errors.mask) - squares / 2

    def init(self, key: Key, anchor: Anchor, length: int, context: Context) -> HamiltonianState:
        def prior_draw(key: Key) -> Params:
            self.part.resolved(trace := Drawing(context.hyperpriors, key), len(anchor.cov)).declare(
                trace, anchor, length
            )
            self._check_dims(trace.params, length, context)
            return self._encoded(key, trace.params, anchor, length, context)

        point = jax.tree.map(
            lambda each: each.mean(axis=0), jax.lax.map(prior_draw, jax.random.split(key, _START_DRAWS))
        )
        errors = Errors(jnp.zeros((length, len(anchor.cov))), jnp.ones(length), anchor)
        return HamiltonianState(*self._decoded(key, point, errors, context)[:2], Tuning.start(point))

    def _check_dims(self, params: Params, length: int, context: Context) -> None:
        if self.part.overrides("report", below=Volatility):
            return
        for name, value in params.items():
            dims = self.part.dims.get(name, ())
            wrong = len(dims) != value.ndim or (dims[:1] == ("time",) and len(value) != length)
            if wrong and name not in context.hyperpriors:
                raise ModelError(
                    f"{type(self.part).__name__} declares {name!r} with the shape {value.shape}, and its dims give it "
                    f"the axes {dims}. Name each axis there, as in dims = {{{name!r}: ('time', 'variable')}}."
                )

    def update(self, key: Key, state: HamiltonianState, errors: Errors, context: Context) -> HamiltonianState:
        idle_key, move_key = jax.random.split(key)
        here = self._encoded(idle_key, state.params, errors.anchor, len(errors.mask), context)

        def at(shift: Params) -> tuple[Params, DatedSquare, Scalar]:
            return self._decoded(key, jax.tree.map(jnp.add, here, shift), errors, context)

        origin = jax.tree.map(jnp.zeros_like, here)
        end, taken, tuning = trajectory(move_key, lambda s: at(s)[2], origin, state.tuning, _STEPS, context.gain > 0)
        return HamiltonianState(*either(taken, at(end)[:2], state[:2]), tuning)

    def params(self, state: HamiltonianState, context: Context) -> Params:
        return state.params

    def whitener(self, state: HamiltonianState) -> DatedSquare:
        return state.whitener

    def report(self, params: Params, anchor: Anchor) -> Params:
        return self.part.report(params, anchor)


def block_of(volatility: Volatility) -> GibbsVolatility:
    """The volatility's own Gibbs block, or else the general one."""
    return volatility.gibbs_block() or _GeneralBlock(volatility)
