"""What the volatilities that ignore the order of the variables share: AR(1) log volatilities under one prior."""

import dataclasses
from typing import ClassVar, TypeVar

import jax.numpy as jnp

from bvarjax.core.design import Anchor
from bvarjax.core.hyper import Hyper, Optimize, Sample
from bvarjax.core.marks import refuse_marks, require_scalars
from bvarjax.core.on_demand import dist
from bvarjax.core.sampler import Context
from bvarjax.core.shapes import BySeries, Now
from bvarjax.core.spec import hyper
from bvarjax.core.types import Numbers
from bvarjax.numerics.either_library import Noise
from bvarjax.volatility.base import GibbsVolatility
from bvarjax.volatility.independent import IndependentVolatilities, LogVolatilities, next_log_vol

State = TypeVar("State")
HYPERPARAMETERS = ("vol_sd", "vol_persistence")


class _Stationary(GibbsVolatility[State]):
    """The record has "log_vol", and "log_vol_mean" unless that is zero."""

    rebuilds_cov: ClassVar[bool] = True

    _: dataclasses.KW_ONLY
    vol_sd: Hyper = hyper(default=lambda: Sample(dist.HalfNormal(0.2), start=0.1))
    vol_persistence: Hyper = hyper(default=lambda: Sample(dist.Beta(20.0, 1.5), start=0.93), lower=-1.0, upper=1.0)

    def check(self) -> None:
        refuse_marks(self, Optimize, "Use bv.Sample, or fix it.")
        require_scalars(self, *HYPERPARAMETERS)

    def process(self, count: int, context: Context, level_sd: Numbers = None) -> IndependentVolatilities:
        """The law of `count` log volatilities, whose means are zero or N(0, level_sd²)."""
        hyperpriors = context.hyperpriors.get("vol_sd"), context.hyperpriors.get("vol_persistence")
        return IndependentVolatilities(jnp.zeros(count), self.vol_sd, self.vol_persistence, *hyperpriors, level_sd)

    def sampled(self) -> list[str]:
        """The hyperparameters that are drawn for each log volatility."""
        return [name for name in HYPERPARAMETERS if isinstance(getattr(self, name), Sample)]

    def transition(self, now: Now, noise: Noise) -> Now:
        return next_log_vol(now, noise)


def sampled_parameters(
    process: IndependentVolatilities, state: LogVolatilities, context: Context
) -> dict[str, Numbers]:
    """The sampled hyperparameters of each log volatility, by the names that users know."""
    walks = process.walks(state)
    values = zip(HYPERPARAMETERS, (walks.step_sd, walks.transition), strict=True)
    return {name: value for name, value in values if name in context.hyperpriors}


def units_of(units: Numbers, anchor: Anchor) -> BySeries:
    """The unit of each variable's error: the given one, or its standard deviation under the anchor."""
    return jnp.sqrt(jnp.diag(anchor.cov)) if units is None else jnp.asarray(units)
