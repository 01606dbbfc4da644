"""The forecasts that a model has to beat."""

import numpy as np

from bvarjax.core.design import check_lags
from bvarjax.core.errors import DataError
from bvarjax.core.estimate import Dims, Estimate, Settings
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.spec import Spec
from bvarjax.core.var import VAR
from bvarjax.data.regression import regression


class Benchmark(Spec):
    """A VAR with known parameters, for `bv.backtest`. Its predictive density is normal."""

    def estimate(self, observations: Observations) -> VAR:
        """The VAR, as a single draw."""
        raise NotImplementedError

    def reduce(self, observations: Observations) -> ReducedForm:
        """The VAR as analysis sees a fitted model."""
        var, series = self.estimate(observations), observations.series
        draws = {"coefs": var.coefs[None], "cov": var.cov[None]}
        dims: Dims = {"coefs": ("regressor", "equation"), "cov": ("variable", "variable2")}
        coords = {"time": series.index[var.lags :], "equation": series.columns}
        estimate = Estimate(self, observations, Settings(1, num_chains=1), draws, {}, dims, coords, {})
        return ReducedForm(estimate, var.lags, var.intercept)


class NoChange(Benchmark):
    """The random walk without drift, y_t = y_{t-1} + e_t. The covariance is the mean square of past changes.

    Examples:
        >>> models = {"bvar": bv.BVAR(2), "no change": bv.NoChange()}
    """

    def estimate(self, observations: Observations) -> VAR:
        changes = np.diff(observations.series.to_numpy(), axis=0)
        size = changes.shape[1]
        coefs = np.eye(size + observations.exog.shape[1], size)
        return VAR(coefs[None], (changes.T @ changes / len(changes))[None], 1, False)


class OLS(Benchmark):
    """A VAR estimated by least squares and iterated forward. The covariance has the divisor T - k.

    Args:
        lags: The number of lags.
        intercept: Whether to include a constant.

    Examples:
        >>> models = {"bvar": bv.BVAR(2), "ols": bv.OLS(2)}
    """

    lags: int
    intercept: bool = True

    def check(self) -> None:
        check_lags(self.lags, self.intercept)

    def estimate(self, observations: Observations) -> VAR:
        design, _ = regression(observations, self.lags, self.intercept)
        rows, count = design.x.shape
        if rows < (needed := count + design.columns.variables):
            raise DataError(
                f"OLS needs {needed + self.lags} rows here; there are {rows + self.lags}. "
                "Lower lags, or give it fewer series with columns=."
            )
        norms = np.linalg.norm(design.x, axis=0)
        coefs = np.linalg.lstsq(design.x / norms, design.y)[0] / norms[:, None]
        residuals = design.y - design.x @ coefs
        return VAR(coefs[None], (residuals.T @ residuals / (rows - count))[None], self.lags, bool(self.intercept))
