"""From checked observations to a VAR's checked design."""

import dataclasses

import numpy as np
import pandas as pd

from bvarjax.core.design import Design, Labels, lagged
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.observations import Observations
from bvarjax.data.collinearity import dependence, is_flat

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
    check_exog(design, labels)
    if observations.own_lags is not None:
        design = dataclasses.replace(design, own_lags=observations.own_lags[lags:])
    return design, labels


def _check_random(design: Design, labels: Labels) -> None:
    """Refuse a series that its own lags fit exactly."""
    own_lags = design.x[:, design.columns.lagged].reshape(len(design.y), design.columns.lags, -1)
    for i, name in enumerate(labels.variables):
        rows = np.column_stack([own_lags[:, :, i], design.y[:, i]])
        rows = rows - rows.mean(axis=0)
        residual = rows[:, -1] - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
        if np.linalg.norm(residual) <= 1e-9 * np.linalg.norm(rows[:, -1]):
            raise DataError(f"Column {name!r} is fitted exactly by its own lags. Pass it as exog=, or drop it.")


def check_exog(design: Design, labels: Labels) -> None:
    """Refuse regressors that repeat each other or the model's intercept, or determine a series, in the rows used."""
    if not design.columns.exog:
        return
    start, intercept = design.columns.lagged.stop, design.columns.intercept
    exog = pd.DataFrame(design.x[:, start:], labels.dates, labels.regressors[start:])
    check_exog_over(exog, intercept)
    if found := dependence(np.column_stack([exog, design.y]), [*exog, *labels.variables], centred=intercept):
        others = ", ".join(map(repr, found[1]))
        raise DataError(f"Column {found[0]!r} is perfectly collinear with {others}. Drop one of them.")


def check_exog_over(exog: pd.DataFrame, intercept: bool) -> None:
    """Refuse regressors that repeat each other in these rows, or the intercept if there is one."""
    values = exog.to_numpy()
    if (flat := is_flat(values, intercept)).any():
        remedy = "Drop it, or pass intercept=False." if values[:, flat][:, 0].any() else "Drop it."
        raise DataError(f"Column {exog.columns[flat][0]!r} is constant from {exog.index[0]}. {remedy}")
    if exog.shape[1] and (found := dependence(values, exog.columns, centred=intercept)):
        others, remedy = ", ".join(map(repr, found[1])), "Drop one of them"
        if intercept and dependence(values, exog.columns) is None:
            others, remedy = f"{others} and the intercept", f"{remedy}, or pass intercept=False"
        raise DataError(f"Column {found[0]!r} is perfectly collinear with {others}. {remedy}.")
