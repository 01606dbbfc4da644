"""The checked data, as every layer sees them."""

import dataclasses

import numpy as np
import pandas as pd


@dataclasses.dataclass(frozen=True)
class Observations:
    """The series and the exogenous regressors (possibly no columns), on one index without gaps.

    The index is a PeriodIndex, or consecutive integers when the data have no dates.
    """

    series: pd.DataFrame
    exog: pd.DataFrame
    horizon: int = 1  # how far the left side lies after its first lag; above 1 only inside direct forecasts
    own_lags: np.ndarray | None = None  # `Design.own_lags` at every row, if the series stand in for incomplete ones
