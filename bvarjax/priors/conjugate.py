"""The natural conjugate Minnesota prior of Chan, Jacobi and Zhu (2020), section 2.

In the paper                               Here
The prior (A_0, V_A, ν_0, S_0) given κ     `Conjugate._minnesota`
The posterior (Â, K_A, ν_0 + T, Ŝ)         `Conjugate.posterior`, by `niw.update`
The marginal likelihood p(Y | κ)           `Conjugate.log_marginal_likelihood`, by `niw.log_marginal_likelihood`
Its gradient in κ, and the optimum         `jax.grad`, in `inference/optimize.py`
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array

from bvarjax.core.design import Columns, Labels
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import Hyper, optimized
from bvarjax.core.marks import expanded, require_scalars
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.types import Coords
from bvarjax.numerics import niw
from bvarjax.priors.base import NIWPrior, Statistics
from bvarjax.priors.scales import Scales, bind_own_lag_mean, check_own_lag_mean, own_lag_mean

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
        sum_of_coefs: μ of Giannone, Lenza and Primiceri (2015, doi:10.1162/REST_a_00483). One dummy observation
            per variable pulls the sum of the lag matrices towards the identity. Smaller is tighter; None is off.
        initial_obs: Their δ. One dummy observation says that the variables stay at their initial level if they
            all start there, which allows cointegration. Smaller is tighter; None is off.
        variable_scale: A factor on each variable's s², which makes the product their ψ. None is 1.
        lag_scale: A factor on each lag's prior variance. None is 1. In these two, a single `Optimize` or
            `Sample` stands for one per variable or lag.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.Conjugate(sum_of_coefs=1.0, initial_obs=1.0))
    """

    lag_var: Hyper = hyper(default=lambda: optimized(0.05, 2.0))
    lag_decay: Hyper = hyper(default=lambda: optimized(2.0, 1.0), closed=True)
    intercept_var: Hyper = hyper(default=lambda: optimized(100.0, 3.0))
    cov_df: Hyper = hyper(default=lambda: optimized(3.0, 1.0))
    cov_scale: Hyper = hyper(default=lambda: optimized(3.0, 1.0))
    own_lag_mean: Any = hyper(default="auto", lower=-jnp.inf, tunable=False)
    sum_of_coefs: Hyper = hyper(default=None)
    initial_obs: Hyper = hyper(default=None)
    variable_scale: Hyper = hyper(default=None)
    lag_scale: Hyper = hyper(default=None)

    def check(self) -> None:
        check_own_lag_mean(self.own_lag_mean)
        require_scalars(
            self, "lag_var", "lag_decay", "intercept_var", "cov_df", "cov_scale", "sum_of_coefs", "initial_obs"
        )

    def bind(self, labels: Labels, columns: Columns) -> Self:
        values = {"own_lag_mean": bind_own_lag_mean(self.own_lag_mean, labels)}
        for name, count in ("variable_scale", columns.variables), ("lag_scale", columns.lags):
            if getattr(self, name) is not None:
                values[name] = expanded(name, getattr(self, name), count)
        return with_values(self, values)

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        dims: Dims = {"own_lag_mean": ("variable",), "variable_scale": ("variable",)}
        if self.lag_scale is None:
            return dims, {}
        return dims | {"lag_scale": ("lag",)}, {"lag": pd.RangeIndex(1, columns.lags + 1)}

    def distribution(self, measured: Scales, columns: Columns) -> niw.NIW:
        prior = self._minnesota(measured, columns)
        dummies = self._dummies(measured, columns)
        return niw.update(prior, dummies, len(dummies)) if len(dummies) else prior

    def log_marginal_likelihood(self, data: Statistics) -> Array:
        prior = self._minnesota(data.scales, data.columns)
        dummies = self._dummies(data.scales, data.columns)
        if not len(dummies):
            return niw.log_marginal_likelihood(prior, data.rows, data.count)
        # p(data | dummies) as a ratio. Householder QR is most accurate with the heaviest rows first.
        both = niw.log_integral(prior, jnp.concatenate([dummies, data.rows]), len(dummies) + data.count)
        return both - niw.log_integral(prior, dummies, len(dummies))

    def posterior(self, data: Statistics) -> niw.Moments:
        prior = self._minnesota(data.scales, data.columns)
        dummies = self._dummies(data.scales, data.columns)
        return niw.moments(niw.update(prior, jnp.concatenate([dummies, data.rows]), len(dummies) + data.count))

    def closed_forms(self, data: Statistics) -> dict[str, Array]:
        return super().closed_forms(data) | {"own_lag_mean": own_lag_mean(self.own_lag_mean, data.scales)}

    def _minnesota(self, measured: Scales, columns: Columns) -> niw.NIW:
        """The prior before the dummy observations."""
        series_var = measured.residual_var * (1.0 if self.variable_scale is None else self.variable_scale)
        by_lag = self.lag_var / jnp.arange(1.0, columns.lags + 1) ** self.lag_decay
        by_lag *= 1.0 if self.lag_scale is None else self.lag_scale
        return niw.diagonal(
            mean=columns.own_lag() * own_lag_mean(self.own_lag_mean, measured),
            var=columns.fill(self.intercept_var, by_lag[:, None] / series_var, EXOG_VAR / measured.exog_var),
            scale=self.cov_scale * series_var,
            df=self.cov_df + columns.variables + 1,
        )

    def _dummies(self, measured: Scales, columns: Columns) -> Array:
        """The dummy observations as rows of [X Y]; there may be none."""

        def resting(level: Array, constant: float, exog: Any) -> Array:
            return jnp.concatenate([columns.fill(constant, level, exog), level])

        rows = [jnp.zeros((0, columns.count + columns.variables))]
        if self.initial_obs is not None:
            rows.append(resting(measured.initial_mean, 1.0, measured.initial_exog)[None] / self.initial_obs)
        if self.sum_of_coefs is not None:
            alone = jax.vmap(lambda level: resting(level, 0.0, 0.0))(jnp.diag(measured.initial_mean))
            rows.append(alone / self.sum_of_coefs)
        return jnp.concatenate(rows)
