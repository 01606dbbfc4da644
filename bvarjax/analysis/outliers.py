"""The dates whose errors a constant variance cannot explain."""

import numpy as np
import pandas as pd

from bvarjax.core.design import lagged
from bvarjax.core.on_demand import special
from bvarjax.core.reduced import ReducedForm

_FALSE_ALARM = 0.001  # The chance that a whole sample of normal errors has one beyond the limit.


def far_residuals(reduced: ReducedForm) -> pd.Series:
    """By date, the largest residual in standard deviations, where that is far out in the tails; largest first.

    The residuals are those at the posterior mean. There are none to report if the errors' scale can change.
    """
    estimate = reduced.estimate
    if not reduced.lags or "time" in estimate.dims["cov"] or reduced.tails:
        return pd.Series(dtype=float)
    exog = np.pad(reduced.exog(), ((reduced.lags, 0), (0, 0)))
    table, trends = reduced.history().mean(axis=0), reduced.moving_mean
    table = table if trends is None else table - trends.levels.mean(axis=0)
    design = lagged(table, reduced.lags, reduced.intercept and trends is None, exog)
    coefs = reduced.mean("coefs")
    coefs = estimate.pooled("coefs").mean(axis=0) if coefs is None else coefs
    residuals = design.y - (design.x[:, None] @ coefs)[:, 0]
    sd = np.sqrt(np.diagonal(reduced.at(-1).cov, axis1=1, axis2=2).mean(axis=0))
    largest = pd.Series(np.abs(residuals / sd).max(axis=1), reduced.dates)
    return largest[largest > -special.ndtri(_FALSE_ALARM / 2 / residuals.size)].sort_values(ascending=False)
