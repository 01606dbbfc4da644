"""Litterman's Minnesota prior, for constant and for drifting coefficients."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Columns, Design, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims
from bvarjax.core.groups import check_groups
from bvarjax.core.hyper import Hyper, Optimize, Sample, numbers, optimized
from bvarjax.core.marks import require_scalars, start_of
from bvarjax.core.sampler import Context
from bvarjax.core.shapes import BySeries, Coefs, Key, Params, Scalar, Square, Stacked, StackedSquare
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.types import Chosen, Coords, Latent, Numbers
from bvarjax.drift.covariance import Law, sampled_scale
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import linalg, random
from bvarjax.numerics.regression import precision_root
from bvarjax.priors.base import ClosedFormPrior, DriftPrior, Statistics
from bvarjax.priors.conditionally_normal import ConditionallyNormalPrior, Normal, coefficient_coordinates
from bvarjax.priors.scales import bind_own_lag_mean, check_own_lag_mean, own_lag_mean


class Posterior(NamedTuple):
    """Independent normal equations."""

    mean: Coefs
    var_roots: Float[Array, "series regressors regressors"]  # a root of each equation's covariance
    cov: Square  # the fixed Σ


class Sampled(NamedTuple):
    """The sampled hyperparameters in a TVP-VAR, as a vector and by name."""

    vector: HyperState
    named: Params


class Minnesota(ConditionallyNormalPrior, ClosedFormPrior, DriftPrior):
    """The prior of Litterman (1986), as in Koop and Korobilis (2010, doi:10.1561/0800000013, equation 8).

    The coefficients are independent normals. In equation i, the variance is own_var / l^lag_decay for lag l of
    variable i, cross_var · s²ᵢ / (l^lag_decay · s²ⱼ) for lag l of variable j, and intercept_var · s²ᵢ for the
    constant, where s² is the residual variance of an autoregression of the variable.

    In a `BVAR` without `volatility`, Σ is fixed at diag(s²), so the errors are uncorrelated; to estimate Σ, use
    `IndependentNormalWishart`. With stochastic volatility, `Optimize` maximises the marginal likelihood of that
    fixed-Σ VAR. In a `TVPVAR` the prior, N(b, V), is that of the coefficients at date 0, and the covariance of their
    m steps is Q ~ IW(k_q² V, m + 2) (Korobilis 2014, appendix A.3).

    Args:
        own_var: The prior variance of a variable's own first lag (a1).
        cross_var: That of another variable's first lag, in units of s (a2).
        intercept_var: That of the intercept, in error variances (a3). A fixed one may differ by equation.
        lag_decay: How much faster longer lags shrink. Litterman fixed it at 2.
        exog_var: That of an exogenous regressor's effect, per standard deviation, in error variances.
        own_lag_mean: The prior mean of each variable's own first lag: a number, a mapping by variable, or
            "auto", which is 1 for persistent series and 0 for the rest.
        error_var: The diagonal of the fixed Σ in place of s²: a number, a sequence or a mapping by variable.
        k_q: In a `TVPVAR` only, the scale of drift.
        groups: In a `TVPVAR` only, gives k_q one value per group of coefficients; see `TrainingSample`.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.Minnesota(own_var=0.2, cross_var=0.01))
    """

    scales_start_and_drift: ClassVar[bool] = True

    own_var: Hyper = hyper(default=lambda: optimized(0.05, 2.0))
    cross_var: Hyper = hyper(default=lambda: optimized(0.01, 2.0), closed=True)
    intercept_var: Hyper = hyper(default=lambda: optimized(100.0, 3.0))
    lag_decay: Hyper = hyper(default=lambda: optimized(2.0, 1.0), closed=True)
    exog_var: Hyper = hyper(default=lambda: optimized(1.0, 3.0))
    own_lag_mean: Numbers = hyper(default="auto", lower=-jnp.inf, tunable=False)
    error_var: Numbers = hyper(default=None, tunable=False)
    k_q: Hyper = hyper(default=sampled_scale)
    groups: Chosen = None

    def check(self) -> None:
        check_own_lag_mean(self.own_lag_mean)
        check_groups(self.groups)
        if isinstance(self.error_var, str | Mapping):
            given = list(self.error_var.values()) if isinstance(self.error_var, Mapping) else self.error_var
            if not np.all(np.isfinite(given := numbers(given, "error_var")) & (given > 0)):
                raise ModelError(f"error_var must be finite and above 0; got {self.error_var}.")
        require_scalars(self, "own_var", "cross_var", "lag_decay", "exog_var")
        if isinstance(self.intercept_var, Optimize | Sample):
            require_scalars(self, "intercept_var")

    def bind(self, labels: Labels, columns: Columns) -> Self:
        used = {
            "cross_var": columns.variables > 1,
            "intercept_var": columns.intercept,
            "lag_decay": columns.lags > 1,
            "exog_var": columns.exog,
        }
        if isinstance(self.intercept_var, np.ndarray):
            labels.by_variable("intercept_var", self.intercept_var)
        unused = {name: None for name in used if not used[name]}
        error_var = None if self.error_var is None else labels.by_variable("error_var", self.error_var)
        means = bind_own_lag_mean(self.own_lag_mean, labels)
        return with_values(self, unused | {"own_lag_mean": means, "error_var": error_var})

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        by_equation = ["intercept_var"] * np.ndim(start_of(self.intercept_var))
        return dict.fromkeys(["own_lag_mean", *by_equation], ("variable",)), {}

    def normal(self, latent: Latent, calibrated: Statistics) -> Normal:
        variances = self.own_var, self.cross_var, self.intercept_var, self.exog_var
        own, cross, intercept, exog = (0.0 if var is None else jnp.sqrt(var) for var in variances)
        sd = minnesota_sd(calibrated, own, cross, intercept, exog, 0.0 if self.lag_decay is None else self.lag_decay)
        return Normal(calibrated.columns.own_lag() * own_lag_mean(self.own_lag_mean, calibrated.scales), sd)

    def objective(self, calibrated: Statistics) -> Scalar:
        return self.log_marginal_likelihood(calibrated)

    def constants(self, calibrated: Statistics) -> Params:
        return {"own_lag_mean": own_lag_mean(self.own_lag_mean, calibrated.scales)}

    # The closed form with a fixed, diagonal Σ.

    def fixed_var(self, data: Statistics) -> BySeries:
        """The diagonal of Σ."""
        return data.scales.residual_var if self.error_var is None else self.error_var

    def log_marginal_likelihood(self, data: Statistics) -> Scalar:
        return fixed_cov_evidence(self.normal((), data), self.fixed_var(data), data)

    def log_prior(self, coefs: Coefs, cov: Square, data: Statistics) -> Scalar:
        return self.normal((), data).log_density(coefs)

    def posterior(self, data: Statistics) -> Posterior:
        normal = self.normal((), data)

        def moments(sd: Array, root: Array, mean: Array, residuals: Array) -> tuple[Array, Array]:
            return sd * mean, sd[:, None] * linalg.invert_lower(root).T

        deviations, var_roots = _each_equation(moments, normal, self.fixed_var(data), data)
        return Posterior(normal.mean + deviations.T, var_roots, jnp.diag(self.fixed_var(data)))

    def draw(self, key: Key, posterior: Posterior) -> tuple[Coefs, Square]:
        noise = random.normal(key, posterior.mean.T.shape)
        return posterior.mean + jnp.sum(posterior.var_roots * noise[:, None], axis=-1).T, posterior.cov

    def closed_forms(self, data: Statistics) -> Params:
        posterior = self.posterior(data)
        return {"mean_coefs": posterior.mean, "mean_cov": posterior.cov} | self.constants(data)

    def joint_coordinates(
        self, trace: Coordinates, cov_name: str, data: Statistics, design: Design
    ) -> tuple[Coefs, Square]:
        error_var = self.fixed_var(data)
        return coefficient_coordinates(trace, self.normal((), data), design, error_var), jnp.diag(error_var)

    # Drifting coefficients.

    def init_drifting(self, key: Key, calibrated: Statistics, context: Context) -> Sampled:
        vector = HyperState.start(key, self.first_sampled(key, context), None)
        return Sampled(vector, self.sampled(context).named(vector.value))

    def law(self, state: Sampled, calibrated: Statistics) -> Law:
        normal = with_values(self, state.named).normal((), calibrated)
        root = jnp.diag(normal.sd.T.ravel())
        return Law(normal.mean.T.ravel(), root, root, jnp.count_nonzero(normal.sd) + 2.0)

    def update_drifting(
        self,
        key: Key,
        state: Sampled,
        calibrated: Statistics,
        start: Stacked,
        step_root: StackedSquare,
        scale: Scalar,
        context: Context,
    ) -> Sampled:
        sampled = self.sampled(context)

        def log_likelihood(vector: Array) -> tuple[Array, None]:
            law = self.law(state._replace(named=sampled.named(vector)), calibrated)
            of_start = Normal(law.start_mean, jnp.diag(law.start_root)).log_density(start)
            return of_start + law.log_density(scale, step_root), None

        vector, _ = state.vector.moved(key, log_likelihood, sampled, context.gain, repeats=2)
        return Sampled(vector, sampled.named(vector.value))

    def record_drifting(self, state: Sampled, context: Context) -> Params:
        return state.named

    def drifting_params(self, state: Sampled, context: Context) -> Params:
        return state.named


def minnesota_sd(
    summary: Statistics, own: ArrayLike, cross: ArrayLike, intercept: Numbers, exog: Numbers, lag_decay: Numbers
) -> Coefs:
    """Prior standard deviations (k, n), from those in units of s. `intercept` and `exog` may vary by equation."""
    columns, s = summary.columns, jnp.sqrt(summary.scales.residual_var)
    first_lag = jnp.where(np.eye(columns.variables, dtype=bool), own, cross * s / s[:, None])
    lags = jnp.arange(1.0, columns.lags + 1)[:, None, None] ** (-lag_decay / 2) * first_lag
    return jnp.concatenate(
        [
            jnp.broadcast_to(intercept * s, (int(columns.intercept), columns.variables)),
            lags.reshape(-1, columns.variables),
            exog * s / jnp.sqrt(summary.scales.exog_var)[:, None],
        ]
    )


def _each_equation(function: Any, normal: Normal, error_var: Array, data: Statistics) -> Any:
    """Stack `function(sd, root, mean, residuals)` over the equations, with Σ = diag(error_var).

    `root` and `mean` are the posterior's precision root and mean in units of the prior, and `residuals` are the
    standardised residuals of the compressed rows at that mean.
    """
    x, y = jnp.split(data.rows, [data.columns.count], axis=1)
    gram = x.T @ x

    @jax.checkpoint  # A gradient would otherwise keep every equation's factors.
    def equation(inputs: tuple[Array, Array, Array]) -> Any:
        sd, surprise, s = inputs
        root = precision_root(gram, sd / s)
        mean = linalg.solve_upper(root.T, linalg.solve_lower(root, sd * (surprise @ x) / s**2))
        return function(sd, root, mean, (surprise - x @ (sd * mean)) / s)

    return jax.lax.map(equation, (normal.sd.T, (y - x @ normal.mean).T, jnp.sqrt(error_var)))


def fixed_cov_evidence(normal: Normal, error_var: BySeries, data: Statistics) -> Scalar:
    """The log marginal likelihood of independent normal coefficients when Σ is diag(error_var)."""

    def penalty(sd: Array, root: Array, mean: Array, residuals: Array) -> Array:
        return jnp.sum(jnp.log(jnp.diag(root))) + (mean @ mean + residuals @ residuals) / 2

    log_scale = data.count * jnp.sum(jnp.log(2 * np.pi * error_var)) / 2
    return -log_scale - _each_equation(penalty, normal, error_var, data).sum()
