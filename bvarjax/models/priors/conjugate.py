"""The natural conjugate Minnesota prior."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from bvarjax.hyper import Hyper, optimized
from bvarjax.models.base import Dims, require_scalars
from bvarjax.models.design import Columns, Labels
from bvarjax.models.priors.base import NIWPrior, Statistics
from bvarjax.models.scales import Scales, bind_own_lag_mean, check_own_lag_mean, own_lag_mean
from bvarjax.numerics import niw
from bvarjax.spec import hyper, with_values

EXOG_VAR = 1e4
"""The prior variance of an exogenous regressor's effect, per standard deviation, in error variances."""


class Conjugate(NIWPrior):
    """The natural conjugate prior of Chan, Jacobi and Zhu (2020, doi:10.1002/for.2660).

    vec A | Σ ~ N(vec A0, Σ ⊗ V) and Σ ~ IW(cov_scale · diag(s²), cov_df + n + 1), where s²ᵣ is the residual
    variance of an autoregression of variable r. V is diagonal: lag_var / (l^lag_decay · s²ᵣ) for lag l of
    variable r, and intercept_var for the constant. By default all five are set to their posterior mode.

    Args:
        lag_var: Overall shrinkage (κ1). Smaller is tighter.
        lag_decay: How much faster longer lags shrink (κ2).
        intercept_var: The intercepts' prior variance, in error variances (κ3).
        cov_df: Degrees of freedom beyond n + 1 (κ4). Larger pulls Σ towards a diagonal matrix.
        cov_scale: The prior mean of Σ is cov_scale / cov_df · diag(s²) (κ5).
        own_lag_mean: The prior mean of each variable's own first lag: a number, a mapping by variable, or
            "auto", which is 1 for persistent series and 0 for the rest.
    """

    lag_var: Hyper = hyper(default=lambda: optimized(0.05, 2.0))
    lag_decay: Hyper = hyper(default=lambda: optimized(2.0, 1.0), closed=True)
    intercept_var: Hyper = hyper(default=lambda: optimized(100.0, 3.0))
    cov_df: Hyper = hyper(default=lambda: optimized(3.0, 1.0))
    cov_scale: Hyper = hyper(default=lambda: optimized(3.0, 1.0))
    own_lag_mean: Any = hyper(default="auto", lower=-jnp.inf, tunable=False)

    def check(self) -> None:
        check_own_lag_mean(self.own_lag_mean)
        require_scalars(self, "lag_var", "lag_decay", "intercept_var", "cov_df", "cov_scale")

    def bind(self, labels: Labels, columns: Columns) -> Self:
        return with_values(self, {"own_lag_mean": bind_own_lag_mean(self.own_lag_mean, labels)})

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, dict[str, Any]]:
        return {"own_lag_mean": ("variable",)}, {}

    def distribution(self, measured: Scales, columns: Columns) -> niw.NIW:
        lag = jnp.arange(1.0, columns.lags + 1)[:, None]
        lag_var = self.lag_var / (lag**self.lag_decay * measured.residual_var)
        return niw.diagonal(
            mean=columns.own_lag() * own_lag_mean(self.own_lag_mean, measured),
            var=columns.fill(self.intercept_var, lag_var, EXOG_VAR / measured.exog_var),
            scale=self.cov_scale * measured.residual_var,
            df=self.cov_df + columns.variables + 1,
        )

    def closed_forms(self, data: Statistics) -> dict[str, Array]:
        return super().closed_forms(data) | {"own_lag_mean": own_lag_mean(self.own_lag_mean, data.scales)}
