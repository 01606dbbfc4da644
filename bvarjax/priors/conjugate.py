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
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import Hyper, optimized
from bvarjax.core.marks import expanded, require_scalars
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.types import Coords
from bvarjax.numerics import niw
from bvarjax.priors.base import NIWPrior, Statistics
from bvarjax.priors.long_run import by_name, combinations, default_tightness, resting_levels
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
        long_run: The matrix H of the prior for the long run (Giannone, Lenza and Primiceri 2019,
            doi:10.1080/01621459.2018.1483826). It has as many independent rows as there are series, and each is a
            combination of them, such as a common trend or a ratio. Give an array, a DataFrame with the series as
            columns, or a mapping from each combination's name to its weights by series. None is off.
        long_run_sd: Their φ, one for each row of H. Smaller says more firmly that the combination's level does not
            predict changes in the series. By default it is optimised, under a gamma with mode 1 and sd 1.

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
    long_run: Any = hyper(default=None, lower=-jnp.inf, tunable=False)
    long_run_sd: Hyper = hyper(default=None)

    def __post_init__(self) -> None:
        object.__setattr__(self, "long_run", by_name(self.long_run))
        if self.long_run is not None and self.long_run_sd is None:
            object.__setattr__(self, "long_run_sd", default_tightness())
        super().__post_init__()

    def check(self) -> None:
        if self.long_run is None and self.long_run_sd is not None:
            raise ModelError("long_run_sd is the tightness of the rows of long_run. Give long_run too.")
        check_own_lag_mean(self.own_lag_mean)
        require_scalars(
            self, "lag_var", "lag_decay", "intercept_var", "cov_df", "cov_scale", "sum_of_coefs", "initial_obs"
        )

    def bind(self, labels: Labels, columns: Columns) -> Self:
        values = {"own_lag_mean": bind_own_lag_mean(self.own_lag_mean, labels)}
        if self.long_run is not None:
            values["long_run"] = combinations(self.long_run, labels)
        sizes = {"variable_scale": columns.variables, "lag_scale": columns.lags, "long_run_sd": columns.variables}
        for name, count in sizes.items():
            if getattr(self, name) is not None:
                values[name] = expanded(name, getattr(self, name), count)
        return with_values(self, values)

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        dims: Dims = {"own_lag_mean": ("variable",), "variable_scale": ("variable",)}
        coords: Coords = {}
        if self.lag_scale is not None:
            dims["lag_scale"], coords["lag"] = ("lag",), pd.RangeIndex(1, columns.lags + 1)
        if self.long_run is not None:
            dims["long_run_sd"], coords["combination"] = ("combination",), pd.RangeIndex(columns.variables)
        return dims, coords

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
        if self.long_run is not None:
            along = jax.vmap(lambda level: resting(level, 0.0, 0.0))(resting_levels(self.long_run, measured))
            rows.append(along / self.long_run_sd[:, None])
        return jnp.concatenate(rows)
