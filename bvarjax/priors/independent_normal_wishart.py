"""Normal coefficients, independent of an inverse-Wishart covariance."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bvarjax.core.design import Columns, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.marks import require_numbers
from bvarjax.core.shapes import Scalar
from bvarjax.core.spec import hyper
from bvarjax.core.types import Chosen, Latent, Numbers
from bvarjax.priors.around_minnesota import Measured, _AroundMinnesota, chosen, positions
from bvarjax.priors.conditionally_normal import Normal
from bvarjax.priors.minnesota import Minnesota, fixed_cov_evidence


class IndependentNormalWishart(_AroundMinnesota):
    """Independent normal coefficients, and Σ ~ IW(scale, df) (Koop and Korobilis 2010, 2.2.3).

    By default this is the Minnesota prior with Σ estimated. `mean` and `var` each take a number, one value per
    regressor, or a (regressor, equation) matrix.

    Args:
        mean: The coefficients' prior mean. By default that of `minnesota`, or zero if `var` is given.
        var: Their prior variance. By default that of `minnesota`.
        zeros: Coefficients that are exactly zero: a list of regressors ("const") or single coefficients
            ("gdp:rate.l1"), or a mapping from an equation to its excluded regressors, where a variable stands for
            all its lags ({"oil": ["gdp", "rate"]}).
        minnesota: A `Minnesota` prior, whose hyperparameters may be fixed, optimised or sampled.
        scale: A number for a multiple of the identity, a diagonal, or a whole matrix. By default diag(s²).
        df: Above n - 1. By default n + 2, which makes `scale` the prior mean of Σ.

    Examples:
        >>> model = bv.BVAR(2, bv.priors.IndependentNormalWishart(zeros={"inflation": "tbill"}))
    """

    mean: Numbers = hyper(default=None, lower=-np.inf, tunable=False)
    var: Numbers = hyper(default=None, tunable=False, closed=True)
    zeros: Chosen = ()

    def check(self) -> None:
        super().check()
        require_numbers(self, "mean", "var")
        if self.var is not None and self.minnesota != Minnesota():
            raise ModelError("minnesota has no effect when var is given. Leave out one of the two.")

    def uses_minnesota(self) -> bool:
        return self.var is None

    def bind(self, labels: Labels, columns: Columns) -> Self:
        shape = columns.count, columns.variables
        for name in ("mean", "var"):
            if (given := np.shape(getattr(self, name))) not in ((), shape[:1], shape):
                raise ModelError(
                    f"{name} must be a number or have shape {shape[:1]} or {shape}, that is, one value for each "
                    f"regressor or for each regressor and equation; got {given}."
                )
        return super().bind(labels, columns).bound(zeros=positions("zeros", self.zeros, labels))

    def normal(self, latent: Latent, calibrated: Measured) -> Normal:
        def by_regressor(value: Numbers) -> Array:
            return jnp.asarray(value)[:, None] if jnp.ndim(value) == 1 else value

        if self.minnesota is None:
            normal = Normal(jnp.zeros(()), jnp.sqrt(by_regressor(self.var)))
        else:
            normal = self.minnesota.normal((), calibrated.summary)
        if self.mean is not None:
            normal = normal._replace(mean=by_regressor(self.mean))
        zeros = chosen(self.zeros, calibrated.summary.columns)
        return Normal(*(jnp.where(zeros, 0.0, part) for part in normal))

    def objective(self, calibrated: Measured) -> Scalar:
        summary = calibrated.summary
        return fixed_cov_evidence(self.normal((), calibrated), self.minnesota.fixed_var(summary), summary)
