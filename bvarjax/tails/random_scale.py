"""What a random scale on the errors supplies: u_t = o_t * e_t, element by element, where e_t has the volatility's law.

The scale multiplies the series' own errors, not orthogonalised shocks, so it does not depend on their order.
"""

from collections.abc import Callable, Collection
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates, Read
from bvarjax.core.design import Design, Labels
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.estimate import Dims, Estimate
from bvarjax.core.hyper import Hyperprior, Optimize, Sample
from bvarjax.core.marks import expanded, refuse_marks, require_scalars, start_of
from bvarjax.core.sampler import Context, Errors, whiten
from bvarjax.core.shapes import DatedScale, DatedSquare, Key, Params, Scalar
from bvarjax.core.spec import Spec, with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import Values
from bvarjax.inference.metropolis import HyperState, accepted
from bvarjax.tails.typical import without_outliers

SCALES = "outlier_scale"

Scales: TypeAlias = Float[Array, " dates *series"]
"""A scale for each date, of one series or of several."""

Quantiles = Callable[[np.ndarray], np.ndarray]
"""From chances of a larger scale, (draw, n or 1), to the scales that have them under each draw's law."""


class Pull(NamedTuple):
    """The likelihood of a scale o at each date, given all others: o^-series exp(-square / (2 o²) - cross / o)."""

    square: Scales
    cross: Float[Array, " dates"] | float
    series: int  # how many share the scale
    mask: Float[Array, "..."]

    def log_likelihood(self, scale: Values) -> Float[Array, "*shape"]:
        """Its logarithm, which is zero at padded dates."""
        return -self.mask * (self.series * jnp.log(scale) + self.square / (2 * scale**2) + self.cross / scale)


class TailsState(NamedTuple):
    """The scales, in one column for each series or one for all."""

    scale: DatedScale  # one at padded dates
    parameter: HyperState  # of each column's law, (columns,)


class Tails(Spec):
    """A law for scales that are independent over dates, with one hyperparameter, as a Gibbs block.

    A subclass has the fields `common` and `robust_scales`, and the hyperparameter that `parameter` names.
    """

    namespace: ClassVar[str] = "bv.tails"
    parameter: ClassVar[str]

    def redraw(self, key: Key, value: Float[Array, "..."], scale: Scales, pull: Pull) -> Scales:
        """Redraw the scales given the hyperparameter's `value`, by a reversible step."""
        raise NotImplementedError

    def move(
        self,
        key: Key,
        state: HyperState,
        scale: Scales,
        pull: Pull,
        hyperprior: Hyperprior,
        gain: Scalar | float,
    ) -> tuple[HyperState, Scales]:
        """Move one column's hyperparameter, and perhaps its scales. `redraw` always follows."""
        raise NotImplementedError

    def log_density(self, value: Float[Array, "..."], scale: Scales) -> Scales:
        """The normalised log density of each scale."""
        raise NotImplementedError

    def draw_prior(self, key: Key, shape: tuple[int, int]) -> DatedScale:
        """Scales from their prior."""
        raise NotImplementedError

    def coordinates(self, trace: Coordinates, read: Read, shape: tuple[int, int]) -> tuple[DatedScale, Scalar]:
        """The scales that `read` finds in a draw, from coordinates, and the log Jacobian of those."""
        raise NotImplementedError

    def quantiles(self, value: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """The scale that is exceeded with each `chance`."""
        raise NotImplementedError

    @property
    def shared(self) -> bool:
        """Whether all series have one scale."""
        return bool(vars(self)["common"])

    def check(self) -> None:
        for name in ("common", "robust_scales"):
            check_choice(name, getattr(self, name), (True, False))
        refuse_marks(self, Optimize, "Use bv.Sample, or fix it.")
        if self.shared:
            require_scalars(self, self.parameter)
        if isinstance(mark := getattr(self, self.parameter), Sample) and mark.prior.shape():
            raise ModelError(f"{self.parameter} takes one hyperprior for all series. Give it scalar parameters.")

    def _why_slow(self, slow: Collection[str]) -> list[str]:
        if self.shared or SCALES not in slow or not {"cov", "log_vol"} & set(slow):
            return []
        return [
            "A likely cause is that a burst, such as 2020, can be read as outliers in a few series or as a leap in "
            "volatility, and chains pass slowly between the two. Give the tails common=True, which mixes much faster."
        ]

    def typical(self, design: Design) -> Design:
        """The unpadded design from which the prior takes its scales."""
        return without_outliers(design) if vars(self)["robust_scales"] else design

    def with_default(self, dates: pd.Index) -> Self:
        """The tails with any default that depends on the frequency filled in."""
        return self

    def bind(self, labels: Labels) -> Self:
        """A copy whose hyperparameter has a value for each series, if they may differ."""
        value = getattr(self.with_default(labels.dates), self.parameter)
        if not self.shared and (isinstance(value, Sample) or np.ndim(value)):
            value = expanded(self.parameter, value, len(labels.variables))
        return with_values(self, {self.parameter: value})

    def layout(self) -> Dims:
        """The dimensions of what the bound tails record."""
        by_series = np.ndim(start_of(getattr(self, self.parameter)))
        return {SCALES: ("time", "variable")} | ({self.parameter: ("variable",)} if by_series else {})

    def declare(self, trace: Trace, dates: int, series: int) -> DatedScale:
        """State the prior of the scales, and return them."""
        return trace.sample(SCALES, _Scales(trace.resolved(self), (dates, 1 if self.shared else series)))

    def init(self, key: Key, length: int, size: int, context: Context) -> TailsState:
        """Scales of one, for `length` dates and `size` series."""
        ones = jnp.ones((length, 1 if self.shared else size))
        value = getattr(self, self.parameter) * ones[0]
        return TailsState(ones, HyperState.start(key, value, context.hyperpriors.get(self.parameter)))

    def update(
        self, key: Key, state: TailsState, errors: Errors, whitener: DatedSquare, context: Context
    ) -> TailsState:
        """Redraw the state, given that the residuals divided by the scales have this whitener."""
        (together_key, key), mask = jax.random.split(key), errors.mask
        hyperprior = context.hyperpriors.get(self.parameter)

        def column_step(key: Key, parameter: HyperState, scale: Array, pull: Pull) -> tuple[Array, HyperState]:
            move_key, draw_key = jax.random.split(key)
            if hyperprior is not None:
                parameter, scale = self.move(move_key, parameter, scale, pull, hyperprior, context.gain)
            return jnp.where(mask > 0, self.redraw(draw_key, parameter.value, scale, pull), 1.0), parameter

        if self.shared:
            square = jnp.sum(whiten(whitener, errors.residuals) ** 2, axis=1)
            pull = Pull(square, 0.0, errors.residuals.shape[1], mask)
            scale, parameter = column_step(key, jax.tree.map(jnp.squeeze, state.parameter), state.scale[:, 0], pull)
            return TailsState(scale[:, None], jax.tree.map(jnp.atleast_1d, parameter))

        def series(shocks: Array, own: tuple[Array, HyperState, Array, Array, Array]) -> tuple[Array, TailsState]:
            key, parameter, scale, column, residual = own
            effect = column * residual
            others = shocks - effect / scale
            pull = Pull(jnp.sum(effect**2, axis=0), jnp.sum(effect * others, axis=0), 1, mask)
            scale, parameter = column_step(key, parameter, scale, pull)
            return others + effect / scale, TailsState(scale, parameter)

        scale, shocks = self._jump(together_key, state, errors, whitener)
        each = jax.random.split(key, scale.shape[1]), state.parameter, scale.T, whitener.T, errors.residuals.T
        drawn = jax.lax.scan(series, shocks.T, each)[1]
        return drawn._replace(scale=drawn.scale.T)

    def _jump(self, key: Key, state: TailsState, errors: Errors, whitener: Array) -> tuple[Array, Array]:
        """Move all the scales of a date at once, and return them with the shocks that they leave.

        The scales of closely correlated series can hardly change one at a time. The proposal is their posterior were
        the errors independent with the anchor's variances, so only the two likelihoods enter the ratio. Those
        variances are widened where the correlations explain a date better: a proposal that all but ruled out
        scales of one would never be accepted from there.
        """
        draw_key, accept_key = jax.random.split(key)
        square = errors.residuals**2 / jnp.diag(errors.anchor.cov)
        unscaled = jnp.sum(whiten(whitener, errors.residuals) ** 2, axis=1, keepdims=True)
        square *= jnp.minimum((1 + unscaled) / (1 + square.sum(axis=1, keepdims=True)), 1.0)
        proposal = self.redraw(draw_key, state.parameter.value, state.scale, Pull(square, 0.0, 1, errors.mask[:, None]))
        new, old = ((scale, whiten(whitener, errors.residuals / scale)) for scale in (proposal, state.scale))
        gained, lost = (jnp.sum(square / scale**2 - shocks**2, axis=1, keepdims=True) for scale, shocks in (new, old))
        return accepted(accept_key, (gained - lost) / 2, new, old)[0]

    def params(self, state: TailsState, context: Context) -> Params:
        """The scales, and the hyperparameter if it is sampled."""
        value = state.parameter.value[0] if self.shared else state.parameter.value
        sampled = {self.parameter: value} if self.parameter in context.hyperpriors else {}
        return sampled | {SCALES: state.scale}

    def report(self, params: Params, size: int) -> Params:
        """What the posterior keeps."""
        return params | {SCALES: jnp.broadcast_to(params[SCALES], (len(params[SCALES]), size))}

    def future(self, estimate: Estimate) -> Quantiles:
        """The law of the scales at any date after the sample."""
        value = estimate.pooled(self.parameter)
        return lambda chance: self.quantiles(value.reshape(len(value), -1), chance)


class _Scales(NamedTuple):
    """The distribution of all the scales."""

    tails: Tails
    shape: tuple[int, int]

    def log_prob(self, scale: DatedScale) -> Scalar:
        return self.tails.log_density(getattr(self.tails, self.tails.parameter), scale).sum()

    def draw(self, key: Key) -> DatedScale:
        return self.tails.draw_prior(key, self.shape)

    def unknown(self, trace: Coordinates, name: str) -> DatedScale:
        scale, log_jacobian = self.tails.coordinates(trace, lambda record: record[name][:, : self.shape[1]], self.shape)
        trace.add(self.log_prob(scale) + log_jacobian)
        return scale
