"""The Gibbs sampler of Jarociński's (2010) hierarchical VAR, partly collapsed.

In standard units, the coefficients of unit i are mean_i + b + d_i. The common part b has a Minnesota prior, and the
elements of a unit's own part d_i are independent normals, whose standard deviations are the tightness.

1. The tightness given b, by Metropolis steps. Every d_i is integrated out, so nothing sticks near full pooling.
2. b given the tightness, likewise.
3. Each d_i given both.
4. Each unit's volatility and tails given its residuals, by the errors' own block.

Each step costs the same for every unit, so a sweep is linear in their number.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bvarjax.core.design import Anchor, Columns, Design
from bvarjax.core.sampler import Context, Errors, Sampler
from bvarjax.core.shapes import Coefs, Key, Params, Scalar
from bvarjax.inference.hyper_vector import HyperVector
from bvarjax.inference.metropolis import HyperState
from bvarjax.models.var.errors import ErrorState, _ErrorModel
from bvarjax.numerics import linalg, random
from bvarjax.numerics.regression import coefs_from_noise, integrate_out, precision_root
from bvarjax.priors.likelihood import Likelihood

UnitCoefs = Float[Array, "units regressors series"]
_MOVES = 2  # Metropolis steps in a sweep, for each part of the tightness.


class Scaling(NamedTuple):
    """What takes a unit's coefficients from standard units to those of its data. The arrays may have units first."""

    factor: Coefs
    origin: Float[Array, " regressors"]  # where each regressor is measured from; zero for the constant

    def restored(self, standard: Array, columns: Columns) -> Array:
        """The coefficients of the VAR in the data as they are."""
        coefs = self.factor * standard
        level = self.origin[..., columns.lagged][..., : columns.variables]
        return coefs.at[..., 0, :].add(level - jnp.sum(self.origin[..., None] * coefs, axis=-2))


class PanelData(NamedTuple):
    """The samples and what the prior took from them. Each unit's dates come first in its rows, and padding follows."""

    design: Design  # with units first, and measured from each one's origin
    anchor: Anchor  # with units first
    scaling: Scaling  # with units first
    typical: Scaling
    mean: UnitCoefs
    sd: Coefs  # of the Minnesota prior
    lag_shape: Coefs  # the standard deviations of d_i where unit_sd is one and unit_intercept_sd is zero
    start: Int[Array, " units"]  # the position of each unit's first date among all dates


class PanelState(NamedTuple):
    """Everything that the sampler draws."""

    common: Coefs  # b
    coefs: UnitCoefs  # mean_i + b + d_i
    tightness: HyperState
    errors: ErrorState  # with units first


@dataclasses.dataclass(frozen=True)
class Steps:
    """The blocks.

    Attributes:
        tightness: The value of each part of the tightness that is in use. Without any, the units are separate.
        dated: The names of the errors' arrays that run over time.
        alike: Whether the errors' block is the same short calculation in every unit, and so runs on all at once.
    """

    tightness: dict[str, Any]
    separate: bool
    errors: _ErrorModel
    dated: tuple[str, ...]
    alike: bool
    context: Context

    @property
    def sampled(self) -> HyperVector:
        """The hyperpriors of the tightness."""
        return HyperVector({name: prior for name, prior in self.context.hyperpriors.items() if name in self.tightness})

    def _each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's results for every unit."""
        return jax.vmap(function)(*arguments) if self.alike else jax.lax.map(lambda own: function(*own), arguments)

    def own_sd(self, sampled: Array, data: PanelData) -> Coefs:
        """The standard deviations of d_i."""
        if self.separate:
            return data.sd
        values = self.tightness | self.sampled.named(sampled)
        intercepts = data.design.columns.fill(values.get("unit_intercept_sd", 0.0), 0.0, 0.0)
        return values.get("unit_sd", 0.0) * data.lag_shape + intercepts[:, None]

    def init(self, key: Key, data: PanelData) -> PanelState:
        """The coefficients start at their prior mean."""
        (tightness_key, errors_key), (units, dates) = jax.random.split(key), data.design.mask.shape
        errors = self._each(
            lambda key, anchor: self.errors.init(key, anchor, dates, self.context),
            jax.random.split(errors_key, units),
            data.anchor,
        )
        return PanelState(0 * data.sd, data.mean, self.sampled.start(tightness_key, self.tightness), errors)

    def products(self, state: PanelState, data: PanelData) -> tuple[Array, Array]:
        """Each unit's likelihood of b + d_i, as the `gram` and `score` of `numerics/regression.py`."""

        def of_unit(errors: ErrorState, design: Design, factor: Coefs, mean: Coefs) -> tuple[Array, Array]:
            precision, flat = self.errors.law(errors).precision(), factor.T.ravel()
            gram, score = Likelihood(precision.centred(design), precision.whitener).joint_products(factor * mean)
            return flat[:, None] * gram * flat, flat * score

        return self._each(of_unit, state.errors, data.design, data.scaling.factor, data.mean)

    def coefs(self, key: Key, state: PanelState, data: PanelData) -> PanelState:
        """Steps 1 to 3. Vectors are stacked equation by equation."""
        (tightness_key, common_key, own_key), (grams, scores) = jax.random.split(key, 3), self.products(state, data)
        common, tightness = state.common.T.ravel(), state.tightness

        def log_likelihood(sampled: Array) -> tuple[Scalar, None]:
            sd = self.own_sd(sampled, data).T.ravel()
            roots = jax.vmap(precision_root, (0, None))(grams, sd)
            explained = linalg.solve_lower(roots, sd * (scores - grams @ common))
            return jnp.sum(explained**2 / 2 - jnp.log(jnp.diagonal(roots, axis1=1, axis2=2))), None

        tightness, _ = tightness.moved(tightness_key, log_likelihood, self.sampled, self.context.gain, repeats=_MOVES)
        sd = self.own_sd(tightness.value, data).T.ravel()
        if not self.separate:
            gram, score = (each.sum(axis=0) for each in jax.vmap(integrate_out, (0, 0, None))(grams, scores, sd))
            common = coefs_from_noise(random.normal(common_key, sd.shape), gram, score, data.sd.T.ravel())
        noise = random.normal(own_key, scores.shape)
        own = jax.vmap(coefs_from_noise, (0, 0, 0, None))(noise, grams, scores - grams @ common, sd)
        coefs = data.mean + (common + own).reshape(len(own), *data.sd.T.shape).mT
        return state._replace(common=common.reshape(data.sd.T.shape).T, coefs=coefs, tightness=tightness)

    def unit_errors(self, key: Key, state: PanelState, data: PanelData) -> PanelState:
        """Step 4."""
        design = data.design
        given = Errors(design.y - design.x @ (data.scaling.factor * state.coefs), design.mask, data.anchor)
        errors = self._each(
            lambda key, own, given: self.errors.update(key, own, given, None, self.context),
            jax.random.split(key, len(design.y)),
            state.errors,
            given,
        )
        return state._replace(errors=errors)

    def record(self, state: PanelState, data: PanelData) -> Params:
        """Arrays over time are moved to their dates, and are zero outside each unit's sample."""

        def of_unit(errors: ErrorState, anchor: Anchor, mask: Array, start: Array) -> Params:
            found = self.errors.record(errors, anchor, self.context)
            dated = (name for name in self.dated if name in found)
            return found | {name: jnp.roll(jnp.where(mask > 0, found[name].T, 0).T, start, axis=0) for name in dated}

        found = self._each(of_unit, state.errors, data.anchor, data.design.mask, data.start)
        found |= {name: each.mean(axis=0) for name, each in found.items() if name.startswith("accept_")}
        typical = state.coefs.mean(axis=0) if self.separate else data.mean[0] + state.common
        found["coefs"] = data.scaling.restored(state.coefs, data.design.columns)
        found["typical_coefs"] = data.typical.restored(typical, data.design.columns)
        return found | self.sampled.named(state.tightness.value)

    def sampler(self) -> Sampler:
        """The chain."""

        def params(state: PanelState, data: PanelData) -> Params:
            return {name: each for name, each in self.record(state, data).items() if not name.startswith("accept_")}

        return Sampler(self.init, [self.coefs, self.unit_errors], self.record, params=params)
