"""Coefficients that return to a mean."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from bvarjax.core.design import Anchor, Design, Labels
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import Hyper, Hyperprior, Sample
from bvarjax.core.marks import expanded, start_of
from bvarjax.core.on_demand import dist
from bvarjax.core.sampler import Context
from bvarjax.core.shapes import DatedCoefs, Key, Mask, Now, Params, Stacked, StackedPath, StackedSquare
from bvarjax.core.spec import hyper
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords
from bvarjax.drift.base import Drift, Given, System
from bvarjax.drift.covariance import Law
from bvarjax.drift.paths import CoefficientPath, declare_start, next_shocks, stacked, unstacked
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import linalg, random, recursions
from bvarjax.numerics.either_library import Noise
from bvarjax.numerics.smoother import Walk, filter_walk

_SPIKE_SD = 0.1
_COLLAPSED, _GIVEN_PATH, _GIVEN_SHOCKS = range(3)


class Persistence(NamedTuple):
    """The diagonal of A: one number, or one for each coefficient."""

    diagonal: HyperState
    inclusion: Any = ()  # under SSVS, whether each element comes from the slab


class _SpikeAndSlab(NamedTuple):
    """Equal parts of a half-normal near zero and of a hyperprior, as a density on (0, 1)."""

    slab: Hyperprior
    shape: tuple[int, ...] = ()

    def expand(self, shape: tuple[int, ...]) -> "_SpikeAndSlab":
        return self._replace(shape=shape)

    def sample(self, key: Key) -> Stacked:
        keys, slab = jax.random.split(key, 3), cast(Any, self.slab.distribution).expand(self.shape)
        spike = _SPIKE_SD * jnp.abs(random.normal(keys[0], self.shape))
        return jnp.where(random.uniform(keys[1], self.shape) < 0.5, spike, slab.sample(keys[2]))

    def parts(self, value: Stacked) -> tuple[Stacked, Stacked]:
        spike = math.log(math.sqrt(2 / math.pi) / _SPIKE_SD) - (value / _SPIKE_SD) ** 2 / 2
        inside = (value > self.slab.lower) & (value < self.slab.upper)
        slab = self.slab.log_density(jnp.where(inside, value, (self.slab.lower + self.slab.upper) / 2))
        return spike, jnp.where(inside, slab, -jnp.inf)

    def log_prob(self, value: Stacked) -> Stacked:
        return jnp.logaddexp(*self.parts(value)) - math.log(2)

    def draw_inclusion(self, key: Key, value: Stacked) -> Bool[Array, " coefs"]:
        spike, slab = self.parts(value)
        return random.uniform(key, value.shape) < jax.nn.sigmoid(slab - spike)


class MeanReverting(Drift[Persistence]):
    """β_t - β̄ = A (β_{t-1} - β̄) + N(0, Q), with A diagonal (Koop and Korobilis 2010, (47)).

    Args:
        persistence: The diagonal of A, from 0 to 1: one value, or one for each stacked coefficient. 1 is the
            random walk.
        mean: With "estimated", β̄ has the prior's law for the start of the coefficients, and β_0 = β̄. With
            "prior", β̄ is that law's mean, and β_0 is drawn from it.
        ssvs: Gives each coefficient a persistence of its own, which with equal prior probability is near zero
            (half-normal with scale 0.1) or comes from the hyperprior of `persistence`.
        constant: Coefficients that do not drift, as in `RandomWalk`.

    Examples:
        >>> model = bv.TVPVAR(2, drift=bv.drift.MeanReverting(persistence=0.9))
    """

    persistence: Hyper = hyper(default=lambda: Sample(dist.Beta(5.0, 1.5), start=0.8), upper=1.0, closed=True)
    mean: str = "estimated"
    ssvs: bool = False

    def check(self) -> None:
        super().check()
        check_choice("mean", self.mean, ("estimated", "prior"))
        check_choice("ssvs", self.ssvs, (False, True))
        if self.ssvs:
            slab = Hyperprior.of(self.persistence, (-np.inf, np.inf)) if isinstance(self.persistence, Sample) else None
            if slab is None or np.any(slab.lower < 0) or np.any(slab.upper > 1):
                raise ModelError(
                    "ssvs=True takes its slab from persistence, which must be bv.Sample(...) of a distribution "
                    "between 0 and 1, such as Beta(5, 1.5)."
                )

    @property
    def _each(self) -> bool:
        """Whether each coefficient has its own persistence."""
        return self.ssvs or np.ndim(start_of(self.persistence)) > 0

    @property
    def stretches(self) -> bool:
        return self.mean == "estimated"

    def bind(self, labels: Labels, design: Design, anchor: Anchor) -> Self:
        bound, size = super().bind(labels, design, anchor), len(labels.variables) * len(labels.regressors)
        return bound._with(persistence=expanded("persistence", self.persistence, size)) if self._each else bound

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        names = ["persistence"] * self._each + ["persistence_inclusion"] * self.ssvs
        return {"coefs_centre": ("regressor", "equation")} | dict.fromkeys(names, ("coef",)), {}

    def workspace(self, size: int, design: Design) -> int:
        return super().workspace(2 * size, design)

    def resolved(self, trace: Trace) -> Self:
        if self.ssvs:
            mixture: Any = _SpikeAndSlab(trace.hyperpriors["persistence"])
            trace.hyperpriors = {**trace.hyperpriors, "persistence": Hyperprior(mixture, 0.0, 1.0)}
        return trace.resolved(self)

    def declare(self, trace: Trace, law: Law, step_root: StackedSquare, dates: int, series: int) -> DatedCoefs:
        start = declare_start(trace, law, series)
        centre = self._kept_centre(law, start[None])
        trace.derived["coefs_centre"] = unstacked(centre, series)
        return trace.sample("coefs", CoefficientPath(start, step_root, dates, series, self.persistence, centre))

    def transition(self, now: Now, noise: Noise) -> Now:
        centre = now["coefs_centre"]
        gaps = unstacked(now["persistence"] * stacked(now["coefs"] - centre), centre.shape[-1])
        return {"coefs": centre + gaps + next_shocks(now, noise)}

    def init(self, key: Key, law: Law, mask: Mask, context: Context) -> Persistence:
        diagonal = HyperState.start(key, self.persistence, context.hyperpriors.get("persistence"), 3, log_step=0.0)
        return Persistence(diagonal, jnp.ones(diagonal.value.shape, bool) if self.ssvs else ())

    def _centre(self, law: Law, path: Array) -> Array:
        return path[0] if self.mean == "estimated" else law.start_mean

    def _kept_centre(self, law: Law, path: Array) -> Array:
        """A coefficient that is held constant is its own centre."""
        return jnp.where(law.drifts, self._centre(law, path), path[0])

    def system(self, own: Persistence, given: Given) -> System:
        """The states are β_t - β̄, after β̄ itself where that is estimated."""
        law, transition = given.law, _transition(own.diagonal.value, given.law)
        if self.mean == "prior":
            walk = Walk(jnp.zeros_like(law.start_mean), law.start_root, given.step_root, transition=transition)
            return System(walk, given.obs - given.loadings @ law.start_mean, given.loadings)
        zeros = jnp.zeros_like(law.start_root)
        walk = Walk(
            jnp.concatenate([law.start_mean, zeros[0]]),
            block_diag(law.start_root, zeros),
            block_diag(zeros, given.step_root),
            transition=jnp.concatenate([jnp.ones_like(transition), transition]),
        )
        return System(walk, given.obs, jnp.tile(given.loadings, 2))

    def to_path(
        self, own: Persistence, law: Law, states: Float[Array, "dates+1 states"]
    ) -> tuple[StackedPath, Persistence]:
        size = len(law.start_mean)
        return states[:, -size:] + (law.start_mean if self.mean == "prior" else states[:, :size]), own

    def to_states(self, own: Persistence, law: Law, path: StackedPath) -> Float[Array, "dates+1 states"]:
        gaps = path - self._centre(law, path)
        return gaps if self.mean == "prior" else jnp.hstack([jnp.broadcast_to(path[0], path.shape), gaps])

    def collapsed(self, key: Key, own: Persistence, given: Given) -> Persistence:
        """A common persistence moves on the Kalman likelihood."""
        hyperprior = given.context.hyperpriors.get("persistence")
        if hyperprior is None or self._each:
            return own

        def log_likelihood(value: Array) -> tuple[Array, None]:
            moved = Persistence(own.diagonal._replace(value=value))
            return filter_walk(*self.system(moved, given)).log_likelihood, None

        return Persistence(own.diagonal.moved(key, log_likelihood, hyperprior, given.context.gain, move=_COLLAPSED)[0])

    def update(
        self, key: Key, own: Persistence, path: StackedPath, given: Given, log_likelihood: Callable[[Array], Array]
    ) -> tuple[Persistence, StackedPath]:
        """Move the persistences twice: given the path, and then given its shocks.

        Integrating the path out would take a Kalman filter for each persistence.
        """
        hyperprior, law, gain = given.context.hyperpriors.get("persistence"), given.law, given.context.gain
        if hyperprior is None or not self._each:
            return own, path
        keys, mixture = jax.random.split(key, 3), _SpikeAndSlab(hyperprior)
        if self.ssvs:
            hyperprior = Hyperprior(mixture, 0.0, 1.0)
        centre = self._centre(law, path)
        gaps = path - centre
        before = gaps[:-1] * given.mask[:, None] * law.drifts
        inverse = linalg.invert_lower(law.filled(given.step_root))
        precision = inverse.T @ inverse
        square, cross = precision * (before.T @ before), jnp.sum(precision * (before.T @ gaps[1:]), axis=1)

        def given_path(value: Array) -> tuple[Array, None]:
            return value @ (cross - square @ value / 2), None

        first, _ = own.diagonal.moved(keys[0], given_path, hyperprior, gain, move=_GIVEN_PATH)
        shocks = gaps[1:] - _transition(first.value, law) * gaps[:-1]

        def given_shocks(value: Array) -> tuple[Array, Array]:
            later = recursions.linear(gaps[0], shocks, _transition(value, law))
            moved = jnp.vstack([path[:1], centre + later])
            return log_likelihood(moved), moved

        second, path = first.moved(keys[1], given_shocks, hyperprior, gain, move=_GIVEN_SHOCKS)
        inclusion = mixture.draw_inclusion(keys[2], second.value) if self.ssvs else ()
        return Persistence(second, inclusion), path

    def shocks(
        self, key: Key, own: Persistence, path: StackedPath, given: Given
    ) -> tuple[Float[Array, "dates coefs"], Float[Array, " dates"]]:
        gaps = path - self._centre(given.law, path)
        return gaps[1:] - _transition(own.diagonal.value, given.law) * gaps[:-1], given.mask

    def params(self, own: Persistence, context: Context) -> Params:
        return {"persistence": own.diagonal.value} if "persistence" in context.hyperpriors else {}

    def record(self, own: Persistence, law: Law, path: StackedPath, design: Design, context: Context) -> Params:
        found = self.params(own, context) | {"coefs_centre": unstacked(self._kept_centre(law, path), design.y.shape[1])}
        return found | ({"persistence_inclusion": own.inclusion.astype(float)} if self.ssvs else {})


def _transition(persistence: Array, law: Law) -> Array:
    """The diagonal of A, which is one for a coefficient that stays constant."""
    return jnp.where(law.drifts, persistence, 1.0)
