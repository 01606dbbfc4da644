"""The conjugate prior that shrinks own lags and other variables' lags separately."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bvarjax.core.design import Columns, Labels
from bvarjax.core.estimate import Dims
from bvarjax.core.hyper import Hyper, optimized
from bvarjax.core.marks import require_scalars
from bvarjax.core.shapes import Coefs, Key, Params, Scalar, Square
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.types import Coords, Numbers
from bvarjax.numerics import recursive_regressions as recursive
from bvarjax.priors.base import ClosedFormPrior, Statistics
from bvarjax.priors.conjugate import EXOG_VAR
from bvarjax.priors.scales import bind_own_lag_mean, check_own_lag_mean, own_lag_mean


class AsymmetricConjugate(ClosedFormPrior):
    """The asymmetric conjugate prior of Chan (2022, doi:10.3982/QE1381).

    Each variable is regressed on the lags and on the variables before it, under its own normal-inverse-gamma
    prior. Lag l of variable r has prior variance σ²ᵢ κ / (l^lag_decay · s²ᵣ) in equation i, where κ is `own_var`
    if r = i and `cross_var` otherwise. The variables enter as deviations from what the prior mean predicts, so
    that mean holds for the reduced form, and equal values of κ give `Conjugate`. Unequal ones make the results
    depend on the order of the variables.

    Args:
        own_var: Shrinkage of a variable's own lags. Smaller is tighter.
        cross_var: Shrinkage of the other variables' lags.
        lag_decay: As in `Conjugate`.
        intercept_var: As in `Conjugate`.
        cov_df: As in `Conjugate`.
        cov_scale: As in `Conjugate`.
        own_lag_mean: As in `Conjugate`.

    Examples:
        >>> model = bv.BVAR(4, bv.priors.AsymmetricConjugate(own_var=0.2))
    """

    own_var: Hyper = hyper(default=lambda: optimized(0.05, 2.0))
    cross_var: Hyper = hyper(default=lambda: optimized(0.01, 2.0))
    lag_decay: Hyper = hyper(default=lambda: optimized(2.0, 1.0), closed=True)
    intercept_var: Hyper = hyper(default=lambda: optimized(100.0, 3.0))
    cov_df: Hyper = hyper(default=lambda: optimized(3.0, 1.0))
    cov_scale: Hyper = hyper(default=lambda: optimized(3.0, 1.0))
    own_lag_mean: Numbers = hyper(default="auto", lower=-jnp.inf, tunable=False)

    def check(self) -> None:
        check_own_lag_mean(self.own_lag_mean)
        require_scalars(self, "own_var", "cross_var", "lag_decay", "intercept_var", "cov_df", "cov_scale")

    def bind(self, labels: Labels, columns: Columns) -> Self:
        return with_values(self, {"own_lag_mean": bind_own_lag_mean(self.own_lag_mean, labels)})

    def layout(self, labels: Labels, columns: Columns) -> tuple[Dims, Coords]:
        return {"own_lag_mean": ("variable",)}, {}

    def _centre(self, data: Statistics) -> Array:
        return data.columns.own_lag() * own_lag_mean(self.own_lag_mean, data.scales)

    def _system(self, data: Statistics) -> tuple[recursive.Prior, Array, Array]:
        """The prior of the deviations from the prior mean, their rows, and their number."""
        columns, measured = data.columns, data.scales
        lag = jnp.arange(1.0, columns.lags + 1)[:, None]
        lag_var = self.cross_var / (lag**self.lag_decay * measured.residual_var)
        prior = recursive.Prior(
            precision=1 / columns.fill(self.intercept_var, lag_var, EXOG_VAR / measured.exog_var),
            scale=self.cov_scale * measured.residual_var,
            df=self.cov_df + columns.variables + 1,
            special=np.arange(columns.count)[columns.lagged].reshape(columns.lags, -1).T,
            ratio=self.cross_var / self.own_var,
        )
        x, y = jnp.split(data.rows, [columns.count], axis=1)
        return prior, jnp.concatenate([x, y - x @ self._centre(data)], axis=1), data.count

    def log_marginal_likelihood(self, data: Statistics) -> Scalar:
        return recursive.log_marginal_likelihood(*self._system(data))

    def log_prior(self, coefs: Coefs, cov: Square, data: Statistics) -> Scalar:
        return recursive.log_density(self._system(data)[0], coefs - self._centre(data), cov)

    def posterior(self, data: Statistics) -> tuple[Coefs, recursive.Posterior]:
        return self._centre(data), recursive.update(*self._system(data))

    def draw(self, key: Key, posterior: tuple[Coefs, recursive.Posterior]) -> tuple[Coefs, Square]:
        centre, system = posterior
        deviation, cov = recursive.draw(key, system)
        return centre + deviation, cov

    def closed_forms(self, data: Statistics) -> Params:
        centre, system = self.posterior(data)
        deviation, cov = recursive.means(system)
        own = own_lag_mean(self.own_lag_mean, data.scales)
        return {"mean_coefs": centre + deviation, "mean_cov": cov, "own_lag_mean": own}
