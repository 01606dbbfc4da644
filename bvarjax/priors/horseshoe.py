"""The horseshoe prior."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Columns, Labels
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import Hyper, Optimize, Sample
from bvarjax.core.marks import refuse_marks, require_numbers, require_scalars
from bvarjax.core.on_demand import dist
from bvarjax.core.sampler import Context
from bvarjax.core.shapes import Coefs, Key, Params, Scalar
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords, Numbers
from bvarjax.numerics import random
from bvarjax.numerics.distributions import Custom
from bvarjax.priors.base import Statistics
from bvarjax.priors.conditionally_normal import CoefState, ConditionallyNormalPrior, Normal
from bvarjax.priors.likelihood import Likelihood
from bvarjax.priors.minnesota import minnesota_sd
from bvarjax.priors.scales import bind_own_lag_mean, check_own_lag_mean, own_lag_mean

_UNSHRUNK_SD = 10.0  # Of an intercept, or an exogenous regressor's effect, in root mean squares of the variable.
_LOG_GRID = np.linspace(-15, 15, 121)
_LOCAL_STEPS = 3  # λ is cheap to redraw, and one step does not forget the last value.


class Horseshoe(ConditionallyNormalPrior):
    """The prior of Carvalho, Polson and Scott (2010, doi:10.1093/biomet/asq017) on the lags' coefficients.

    In equation i, lag l of variable j has the standard deviation τ λ sᵢ / sⱼ, where λ is the coefficient's own
    half-Cauchy variable, and the global scale τ is one number for own lags and another for the rest. Intercepts and
    exogenous regressors have wide normal priors. Without a volatility, Σ ~ IW(diag(s²), n + 2).

    Args:
        own_scale: τ for a variable's own lags.
        cross_scale: τ for the lags of other variables.
        own_lag_mean: The prior mean of each variable's own first lag: a number, a mapping by variable, or
            "auto", which is 1 for persistent series and 0 for the rest.
        lag_decay: The variance at lag l is divided by l^lag_decay. With 2 this is the Minnesota-type horseshoe of
            Chan, Koop and Yu (2024).
        intercept_var: An intercept's prior variance, in error variances, in place of the wide one.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.Horseshoe(), bv.volatility.CogleySargent())
    """

    own_scale: Hyper = hyper(default=lambda: Sample(dist.HalfCauchy(1.0), start=0.1))
    cross_scale: Hyper = hyper(default=lambda: Sample(dist.HalfCauchy(1.0), start=0.02))
    own_lag_mean: Numbers = hyper(default="auto", lower=-jnp.inf, tunable=False)
    lag_decay: Numbers = hyper(default=0.0, closed=True, tunable=False)
    intercept_var: Numbers = hyper(default=None, tunable=False)

    def check(self) -> None:
        check_own_lag_mean(self.own_lag_mean)
        require_numbers(self, "lag_decay", "intercept_var")
        require_scalars(self, "own_scale", "cross_scale", "lag_decay", "intercept_var")
        refuse_marks(self, Optimize, "Use bv.Sample, or fix it.")

    def bind(self, labels: Labels, columns: Columns) -> Self:
        cross_scale = self.cross_scale if columns.variables > 1 else None
        means = bind_own_lag_mean(self.own_lag_mean, labels)
        return with_values(self, {"cross_scale": cross_scale, "own_lag_mean": means})

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        return {"own_lag_mean": ("variable",)}, {}

    def constants(self, calibrated: Statistics) -> Params:
        return {"own_lag_mean": own_lag_mean(self.own_lag_mean, calibrated.scales)}

    def init_latent(self, calibrated: Statistics) -> Float[Array, "lags*series series"]:
        """λ for each lag's coefficient, (lags · n, n)."""
        columns = calibrated.columns
        return jnp.ones((columns.lags * columns.variables, columns.variables))

    def normal(self, latent: Float[Array, "lags*series series"], calibrated: Statistics) -> Normal:
        columns, scales = calibrated.columns, calibrated.scales
        mean_squares = jnp.sum(calibrated.rows[:, columns.count :] ** 2, axis=0) / calibrated.count
        wide = _UNSHRUNK_SD * jnp.sqrt(mean_squares / scales.residual_var)
        cross_scale = 0.0 if self.cross_scale is None else self.cross_scale
        intercept = wide if self.intercept_var is None else jnp.sqrt(self.intercept_var)
        sd = minnesota_sd(calibrated, self.own_scale, cross_scale, intercept, wide, self.lag_decay)
        return Normal(columns.own_lag() * own_lag_mean(self.own_lag_mean, scales), sd.at[columns.lagged].mul(latent))

    def log_latent(self, latent: Float[Array, "lags*series series"]) -> Scalar:
        return dist.HalfCauchy(1.0).log_prob(latent).sum()

    def latent_params(self, latent: Float[Array, "lags*series series"]) -> Params:
        return {"local_scale": latent}

    def declare_latent(self, trace: Trace, calibrated: Statistics) -> Float[Array, "lags*series series"]:
        ones = self.init_latent(calibrated)

        def draw(key: Key) -> Array:
            return jnp.tan(jnp.pi / 2 * random.uniform(key, ones.shape))

        def unknown(trace: Coordinates, name: str) -> Array:
            def read(record: Params) -> Array:
                """A fit does not keep λ, so it is drawn given its coefficient."""
                relative = self.normal(ones, calibrated).standardised(record["coefs"])[
                    calibrated.columns.lagged, :, None
                ]
                log_density = -((relative / np.exp(_LOG_GRID)) ** 2) / 2 - np.logaddexp(0, 2 * _LOG_GRID)
                gumbel = -jnp.log(-jnp.log(random.uniform(trace.key_of(name), log_density.shape)))
                return jnp.asarray(_LOG_GRID)[jnp.argmax(log_density + gumbel, axis=-1)]

            log_local = trace.free(name, read)
            trace.add(self.log_latent(jnp.exp(log_local)) + log_local.sum())
            return jnp.exp(log_local)

        return trace.sample("local_scale", Custom(self.log_latent, draw, unknown))

    def draw_coefs(
        self,
        key: Key,
        coefs: Coefs,
        latent: Float[Array, "lags*series series"],
        calibrated: Statistics,
        likelihood: Likelihood,
    ) -> tuple[Coefs, Float[Array, "lags*series series"]]:
        """The coefficients, then λ by the auxiliary variables of Makalic and Schmidt (2016)."""
        coef_key, local_key = jax.random.split(key)
        coefs, _ = super().draw_coefs(coef_key, coefs, latent, calibrated, likelihood)
        relative = latent * self.normal(latent, calibrated).standardised(coefs)[calibrated.columns.lagged]
        precision = latent**-2
        for first, second in -jnp.log(random.uniform(local_key, (_LOCAL_STEPS, 2, *latent.shape))):
            precision = second / (first / (1 + precision) + relative**2 / 2)
        return coefs, jax.lax.rsqrt(precision)

    def move_sampled(
        self, key: Key, state: CoefState, calibrated: Statistics, likelihood: Likelihood, context: Context
    ) -> CoefState:
        """Move τ, with the coefficients that the prior dominates stretched to match and the others held still.

        Given every coefficient, or every standardised one, τ is nearly known. So each is marked weak with
        probability 1 / (1 + r), where r is the ratio of its prior variance to its sampling variance. A weak one keeps
        λ and its standardised value; any other keeps its value and τ λ. The marks' probabilities join the target.
        """
        (mark_key, move_key), vector, lagged = jax.random.split(key), self.sampled(context), calibrated.columns.lagged

        def normal_at(sampled: Array) -> Normal:
            return with_values(self, vector.named(sampled)).normal(state.latent, calibrated)

        mean, sd = (part[lagged] for part in normal_at(state.sampled))
        strength = sd**2 * likelihood.information()[lagged]
        weak = random.uniform(mark_key, sd.shape) < 1 / (1 + strength)

        def log_density(sampled: Array) -> tuple[Array, tuple[Array, Array]]:
            ratio = normal_at(sampled).sd[lagged] / sd
            coefs = state.coefs.at[lagged].add(weak * (ratio - 1) * (state.coefs[lagged] - mean))
            local = jnp.where(weak, state.latent, state.latent / ratio)
            factors = jnp.where(weak, 1 / (1 + strength * ratio**2), local / (1 + local**2))
            return likelihood.log_density(coefs) + jnp.log(factors).sum(), (coefs, local)

        move = vector.move(move_key, state.sampled, state.log_steps[0], log_density, context.gain, repeats=2)
        coefs, local = move.extra
        return CoefState(coefs, local, move.value, state.log_steps.at[0].set(move.log_step))
