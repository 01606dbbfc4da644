"""What the priors with an indicator for each coefficient share."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Bool

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Columns, Labels
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import Hyper, Optimize
from bvarjax.core.marks import refuse_marks, require_scalars
from bvarjax.core.shapes import Coefs, Key, Params, Scalar
from bvarjax.core.spec import hyper
from bvarjax.core.trace import Trace
from bvarjax.core.types import Chosen, Coords
from bvarjax.numerics import random
from bvarjax.numerics.distributions import Custom
from bvarjax.numerics.regression import coefs_from_noise, integrate_out, redraw_inclusion
from bvarjax.priors.around_minnesota import Measured, _AroundMinnesota, chosen, positions
from bvarjax.priors.conditionally_normal import Normal
from bvarjax.priors.likelihood import Likelihood


class Mixture(NamedTuple):
    """Each coefficient is N(mean, slab²) if it is included, and otherwise N(mean, spike²). All are (k, n)."""

    mean: Coefs
    spike: Coefs | None  # None is zero
    slab: Coefs


class Indicators(NamedTuple):
    """Which coefficients are included, and which are never anything else, (k, n)."""

    included: Bool[Array, "regressors series"]
    kept: Bool[Array, "regressors series"]


class _Selection(_AroundMinnesota):
    """Independent Bernoulli indicators, drawn with the coefficients integrated out. It needs only `mixture`."""

    _: dataclasses.KW_ONLY
    inclusion_prob: Hyper = hyper(default=0.5, upper=1.0)
    keep: Chosen = ()

    def check(self) -> None:
        super().check()
        require_scalars(self, "inclusion_prob")
        refuse_marks(self.bound(minnesota=None), Optimize, "Use bv.Sample, or fix it.")

    def bind(self, labels: Labels, columns: Columns) -> Self:
        return super().bind(labels, columns).bound(keep=positions("keep", self.keep, labels))

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        dims, coords = super().layout(labels, columns)
        return dims | {"inclusion": ("regressor", "equation")}, coords

    def mixture(self, calibrated: Measured) -> Mixture:
        """The two components."""
        raise NotImplementedError

    def init_latent(self, calibrated: Measured) -> Indicators:
        kept = chosen(self.keep, calibrated.summary.columns)
        return Indicators(jnp.ones_like(kept), kept)

    def normal(self, latent: Indicators, calibrated: Measured) -> Normal:
        mixture = self.mixture(calibrated)
        return Normal(mixture.mean, _sd(latent.included, mixture.spike, mixture.slab))

    def log_latent(self, latent: Indicators) -> Scalar:
        log_probs = jnp.where(latent.included, jnp.log(self.inclusion_prob), jnp.log1p(-self.inclusion_prob))
        return jnp.sum(log_probs * ~latent.kept)

    def record_latent(self, latent: Indicators) -> Params:
        return {"inclusion": latent.included.astype(float)}

    def latent_params(self, latent: Indicators) -> Params:
        return self.record_latent(latent)

    def declare_latent(self, trace: Trace, calibrated: Measured) -> Indicators:
        kept = self.init_latent(calibrated).kept

        def log_prob(inclusion: Array) -> Array:
            return self.log_latent(Indicators(inclusion > 0, kept))

        def draw(key: Key) -> Array:
            return 1.0 * (kept | (random.uniform(key, kept.shape) < self.inclusion_prob))

        def unknown(trace: Coordinates, name: str) -> Array:
            """The indicators as discrete unknowns. That of a coefficient which is always kept has no effect."""
            chosen = trace.choice(name, 2, lambda record: record[name])
            trace.add(log_prob(chosen) + jnp.sum(kept * jnp.log(jnp.where(chosen > 0, 0.999, 0.001))))
            return 1.0 * chosen

        return Indicators(kept | (trace.sample("inclusion", Custom(log_prob, draw, unknown)) > 0), kept)

    def draw_coefs(
        self, key: Key, coefs: Coefs, latent: Indicators, calibrated: Measured, likelihood: Likelihood
    ) -> tuple[Coefs, Indicators]:
        def block(gram: Array, score: Array, inputs: tuple[Any, ...]) -> tuple[Array, Array]:
            noise, thresholds, included, spike, slab = inputs
            if spike is None:
                included = redraw_inclusion(included, thresholds, gram, score, slab)
            else:  # A slab is a spike plus an independent normal, which is either there or not.
                wider = jnp.sqrt(slab**2 - spike**2)
                included = redraw_inclusion(included, thresholds, *integrate_out(gram, score, spike), wider)
            return coefs_from_noise(noise, gram, score, _sd(included, spike, slab)), included

        mixture, (normal_key, uniform_key) = self.mixture(calibrated), jax.random.split(key)
        thresholds = logit(random.uniform(uniform_key, coefs.shape)) - logit(self.inclusion_prob)
        thresholds = jnp.where(latent.kept, -jnp.inf, thresholds)
        inputs = random.normal(normal_key, coefs.shape), thresholds, latent.included, mixture.spike, mixture.slab
        coefs, included = likelihood.redraw(block, coefs, mixture.mean, inputs)
        return coefs, latent._replace(included=included)


def _sd(included: Array, spike: Array | None, slab: Array) -> Array:
    return jnp.where(included, slab, 0.0 if spike is None else spike)
