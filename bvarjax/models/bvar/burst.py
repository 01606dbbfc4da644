"""`Pandemic` as the volatility of a Gibbs sampler, for the priors without a closed form."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from bvarjax.core.design import Anchor, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import Optimize, Sample
from bvarjax.core.marks import start_of
from bvarjax.core.sampler import Context, Errors
from bvarjax.core.shapes import DatedScale, DatedSquare, Key, Mask, Now, Params, Scalar, Square
from bvarjax.core.spec import check_kind, hyperparameters, with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords
from bvarjax.inference.hyper_vector import HyperVector
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import linalg
from bvarjax.numerics.either_library import Noise, namespace
from bvarjax.volatility.base import SQUARE, GibbsVolatility
from bvarjax.volatility.constant import _Constant
from bvarjax.volatility.pandemic import Pandemic, factors

_STEPS = "pandemic_steps"


class BurstState(NamedTuple):
    """The root of Σ, the sampled hyperparameters, and how far each date lies after the start."""

    root: Square
    sampled: HyperState
    named: Params
    steps: Mask


class _Burst(GibbsVolatility[BurstState]):
    """Σ_t = s_t² Σ, with Σ under the prior of a constant covariance.

    Attributes:
        estimated: Whether the free factors are sampled.
        start: How many dates the burst starts after the first.
    """

    dims: ClassVar[Mapping[str, tuple[str, ...]]] = {"base_cov": SQUARE, _STEPS: ("time",)}

    pandemic: Pandemic
    estimated: bool
    start: int = 0

    @classmethod
    def of(cls, pandemic: Any) -> "_Burst":
        """There is no marginal likelihood to maximise, so what is marked `Optimize` is sampled under its hyperprior."""
        check_kind("With this prior, a known scale", pandemic, Pandemic)
        sampled = {}
        for name, (mark, _) in hyperparameters(pandemic).items():
            if isinstance(mark, Optimize):
                if mark.prior is None:
                    raise ModelError(f"With this prior, Pandemic's {name} is sampled. Give it a hyperprior, or fix it.")
                sampled[name] = Sample(mark.prior, mark.start)
        return cls(with_values(pandemic, sampled), isinstance(pandemic.scales, Optimize | Sample))

    def bind(self, labels: Labels) -> Self:
        pandemic = with_values(self.pandemic, {"scales": self.pandemic.bind(labels).scales})
        return dataclasses.replace(self, pandemic=pandemic, start=self.pandemic.position(labels.dates))

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        dims, coords = self.pandemic.layout(labels)
        return super().layout(labels)[0] | dims, coords

    def _scale(self, named: Params, steps: Mask) -> DatedScale:
        return with_values(self.pandemic, named).scale(steps.astype(int))

    # The statement.

    def declare(self, trace: Trace, anchor: Anchor, dates: int) -> None:
        trace.sample("base_cov", _Constant().prior(anchor))
        trace.params[_STEPS] = jnp.arange(float(dates)) - self.start

    def dated_covariances(self, params: Params) -> DatedSquare:
        named = {name: params[name] for name in hyperparameters(self) if name in params}
        return params["base_cov"] * self._scale(named, params[_STEPS])[..., None] ** 2

    def origin(self, last: Now) -> Now:
        """A sampled factor whose date lies after the sample has seen no data, and follows the decay instead."""
        if not self.estimated:
            return {}
        xp, scales = namespace(*last.values()), last["scales"]
        step, places = last[_STEPS][0].astype(int), xp.arange(scales.shape[1])
        decayed = 1 + (factors(scales, last["decay"], step) - 1) * last["decay"] ** (places - step).clip(0)
        return {"scales": xp.where(places > step, decayed, scales)}

    def transition(self, now: Now, noise: Noise) -> Now:
        return {_STEPS: now[_STEPS] + 1}

    def covariance(self, now: Now) -> Any:
        return now["base_cov"] * factors(now["scales"], now["decay"], now[_STEPS][0].astype(int))[..., None] ** 2

    # The Gibbs block.

    def _vector(self, context: Context) -> HyperVector:
        shapes = {name: jnp.shape(start_of(value)) for name, (value, _) in hyperparameters(self).items()}
        return HyperVector({name: prior for name, prior in context.hyperpriors.items() if name in shapes}, shapes)

    def init(self, key: Key, anchor: Anchor, length: int, context: Context) -> BurstState:
        vector = self._vector(context)
        sampled = vector.start(key, {name: value for name, (value, _) in hyperparameters(self).items()})
        steps = jnp.arange(float(length)) - self.start
        return BurstState(linalg.cholesky(anchor.cov), sampled, vector.named(sampled.value), steps)

    def update(self, key: Key, state: BurstState, errors: Errors, context: Context) -> BurstState:
        (scale_key, cov_key), vector = jax.random.split(key), self._vector(context)
        squares = jnp.sum(linalg.solve_lower(state.root, errors.residuals.T) ** 2, axis=0)

        def log_likelihood(value: jax.Array) -> tuple[Scalar, None]:
            scale = self._scale(vector.named(value), state.steps)[:, 0]
            return -errors.mask @ (len(state.root) * jnp.log(scale) + squares / scale**2 / 2), None

        sampled, _ = state.sampled.moved(scale_key, log_likelihood, vector, context.gain, repeats=2)
        named = vector.named(sampled.value)
        usual = errors._replace(residuals=errors.residuals / self._scale(named, state.steps))
        return BurstState(_Constant().update(cov_key, state.root, usual, context), sampled, named, state.steps)

    def params(self, state: BurstState, context: Context) -> Params:
        return {"base_cov": state.root @ state.root.T, _STEPS: state.steps} | state.named

    def whitener(self, state: BurstState) -> DatedSquare:
        return linalg.invert_lower(state.root) / self._scale(state.named, state.steps)[..., None]
