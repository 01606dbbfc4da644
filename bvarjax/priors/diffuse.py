"""The noninformative prior."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from bvarjax.core.design import Columns, Design, Labels
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.shapes import Coefs, Scalar, Square
from bvarjax.data.collinearity import dependence
from bvarjax.numerics import niw
from bvarjax.priors.base import NIWPrior, Statistics
from bvarjax.priors.scales import Scales


class Diffuse(NIWPrior):
    """Jeffreys' prior, p(A, Σ) ∝ |Σ|^-(n+1)/2.

    The posterior is centred on least squares, with Σ ~ IW(residual cross-products, T - k). The prior is
    improper, so there is no marginal likelihood.

    References:
        Koop and Korobilis (2010), Bayesian multivariate time series methods for empirical macroeconomics,
        doi:10.1561/0800000013.

    Examples:
        >>> model = bv.BVAR(2, bv.priors.Diffuse())
    """

    proper: ClassVar[bool] = False

    def check_sample(self, design: Design, labels: Labels) -> None:
        remedy = "or use a prior that shrinks, such as bv.priors.Conjugate()."
        rows = np.column_stack([design.x, design.y])
        if len(rows) < (needed := rows.shape[1] + 2):
            lags = design.columns.lags
            raise DataError(
                f"Diffuse needs {needed + lags} rows here; there are {len(rows) + lags}. Lower lags, {remedy}"
            )
        if found := dependence(rows, [*labels.regressors, *labels.variables]):
            raise DataError(f"{found[0]!r} is perfectly collinear with other regressors. Drop a series, {remedy}")

    def distribution(self, measured: Scales, columns: Columns) -> niw.NIW:
        size = columns.count + columns.variables
        return niw.from_factor(jnp.zeros((size, size)), columns.count, jnp.asarray(-float(columns.count)))

    def log_prior(self, coefs: Coefs, cov: Square, data: Statistics) -> Scalar:
        raise ModelError("Diffuse is improper, so it has no normalised density. Use bv.priors.Conjugate().")

    def log_marginal_likelihood(self, data: Statistics) -> Scalar:
        """Known up to a constant, which is enough to choose a volatility's hyperparameters."""
        return niw.log_integral(self.distribution(data.scales, data.columns), data.rows, data.count)
