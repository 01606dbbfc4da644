"""From checked observations to a VAR's checked design."""

import numpy as np

from bvarjax.core.design import Design, Labels, lagged
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.observations import Observations

MAX_REGRESSORS = 20_000


def check_rows(rows: int, lags: int) -> None:
    """Refuse a sample too short for the autoregression of each series, which scales the priors."""
    if rows < (needed := 2 * lags + 3):
        raise DataError(f"The data have {rows} rows and lags={lags} needs {needed}. Add data, or lower lags.")


def regression(observations: Observations, lags: int, intercept: bool) -> tuple[Design, Labels]:
    """The checked design of the observations, and its labels."""
    series, exog, horizon = observations.series, observations.exog, observations.horizon
    check_rows(len(series) - horizon + 1, lags)
    if (count := lags * series.shape[1]) > MAX_REGRESSORS:
        raise ModelError(f"lags={lags} gives {count:,} regressors; the limit is {MAX_REGRESSORS:,}. Lower lags.")
    labels = Labels.of(series.columns, exog.columns, series.index[horizon - 1 :], lags, bool(intercept))
    design = lagged(series.to_numpy(), lags, bool(intercept), exog.to_numpy(), horizon)
    _check_random(design, labels)
    return design, labels


def _check_random(design: Design, labels: Labels) -> None:
    """Refuse a series that its own lags fit exactly, and a regressor that the first rows alone make vary."""
    own_lags = design.x[:, design.columns.lagged].reshape(len(design.y), design.columns.lags, -1)
    for i, name in enumerate(labels.variables):
        rows = np.column_stack([own_lags[:, :, i], design.y[:, i]])
        rows = rows - rows.mean(axis=0)
        residual = rows[:, -1] - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
        if np.linalg.norm(residual) <= 1e-9 * np.linalg.norm(rows[:, -1]):
            raise DataError(f"Column {name!r} is fitted exactly by its own lags. Pass it as exog=, or drop it.")
    start = design.columns.lagged.stop
    if (flat := np.ptp(design.x[:, start:], axis=0) == 0).any():
        raise DataError(f"Column {labels.regressors[start:][flat][0]!r} is constant from {labels.dates[0]}. Drop it.")
