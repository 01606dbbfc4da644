"""Turning what the user passes as data into checked, labelled float tables."""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, ModelError, warn
from bvarjax.core.observations import Observations
from bvarjax.core.types import Dates, Table
from bvarjax.data import record
from bvarjax.data.alignment import ROW_ORDER, check_same_order, on_data, on_future, row_order
from bvarjax.data.collinearity import dependence
from bvarjax.data.dates import boundary, quiet_business_days
from bvarjax.data.frames import (
    check_unique,
    could_be_dates,
    date_column,
    dates_the_data,
    floats,
    is_bare,
    named,
    numeric,
    refuse,
    warn_if_reordered,
)
from bvarjax.data.transforms import Codes, from_levels

_GAP = (
    'Fill the gap or shorten the sample, or give a BVAR or TVPVAR missing="estimate". '
    "A series of lower frequency than the rows needs aggregation=."
)


def observe(
    data: Table, exog: Table | None = None, *, allow_missing: bool = False, transform: Codes | None = None
) -> Observations:
    """Check the data, transform them, trim missing values at the ends, and line the exogenous regressors up with them.

    Whether the regressors are collinear depends on the model, and is left to `regression`.
    """
    series, regressors = paired(data, exog)
    _check_consecutive(series.index)
    given = pd.concat([series, regressors], axis=1)
    check_unique(given.columns)
    if transform is not None:
        series = from_levels(series, transform)
    attrs, count = series.attrs, series.shape[1]
    both = pd.concat([series, regressors], axis=1)
    present = np.hstack([record.informative(series) if allow_missing else series.notna(), regressors.notna()])
    both = _trim(both, present.astype(bool), allow_missing, None if transform is None else given.notna().to_numpy())
    series, regressors = both.iloc[:, :count], both.iloc[:, count:]
    check_complete(regressors)
    if not allow_missing:
        refuse(series, np.isnan(series.to_numpy()), "is missing", _GAP)
    _check_variation(both, count)
    if not allow_missing and (found := dependence(series.to_numpy(), series.columns, centred=True)):
        others = ", ".join(map(repr, found[1]))
        raise DataError(f"Column {found[0]!r} is perfectly collinear with {others}. Drop one of them.")
    series.attrs, regressors.attrs = attrs, {}
    return Observations(series, regressors)


def paired(data: Table, exog: Table | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The series and the regressors (possibly no columns) as floats on one index, oldest row first."""
    given = named(data, "y")
    dates = date_column(given, dates_the_data)
    series = floats(given, dates)
    regressors = series.iloc[:, :0]
    if exog is not None:
        regressors = _regressors(exog, lambda column: column.name == dates)
        if dates is not None and not is_bare(exog):
            check_same_order(regressors.index, given.index, "exog")
        if unsure := date_column(regressors, could_be_dates):
            message = f"exog's column {unsure!r} is used as a regressor. If it holds the dates, make it the index."
            warn(message, DataWarning)
        regressors = on_data(regressors, series.index, "exog", bare=is_bare(data) or is_bare(exog))
    order = row_order(series.index)
    warn_if_reordered(series.index)
    series = series.sort_index()
    attrs = {key: value for key, value in getattr(data, "attrs", {}).items() if key not in (ROW_ORDER, record.BY_FIT)}
    series.attrs = attrs | ({ROW_ORDER: order} if order else {})
    return series, regressors.sort_index()


def check_complete(frame: pd.DataFrame) -> None:
    """Refuse missing values."""
    refuse(frame, np.isnan(frame.to_numpy()), "is missing", "Fill the gap, or shorten the sample.")


def future_dates(index: pd.Index, horizon: int) -> pd.Index:
    """The `horizon` dates after the end of `index`."""
    if isinstance(index, pd.PeriodIndex):
        with quiet_business_days():
            return pd.period_range(index[-1] + 1, periods=horizon, freq=index.freq)
    return pd.RangeIndex(index[-1] + 1, index[-1] + 1 + horizon)


def locate(index: pd.Index, date: Dates, argument: str, how: Literal["start", "end"] = "start") -> int:
    """The position in `index` at which a date that the user gave as `argument` starts, or ends."""
    label = boundary(date, index.freq, how, argument) if isinstance(index, pd.PeriodIndex) else date
    if label not in index:
        raise ModelError(f"{argument}={date!r} is outside the sample, which runs from {index[0]} to {index[-1]}.")
    return int(index.get_loc(label))


def future_exog(observations: Observations, exog: Table, horizon: int) -> np.ndarray:
    """The exogenous regressors over the forecast horizon, (horizon, regressors)."""
    names, dates = observations.exog.columns, future_dates(observations.exog.index, horizon)
    if names.empty:
        if exog is not None:
            raise ModelError("exog was given, but the model was fitted without exogenous regressors.")
        return np.empty((horizon, 0))
    wanted = f"the values of {', '.join(names)} from {dates[0]} to {dates[-1]}"
    if exog is None:
        raise ModelError(f"The model has exogenous regressors, so a forecast needs exog=, with {wanted}.")
    frame = _regressors(exog, lambda column: column.name not in names and could_be_dates(column))
    if not isinstance(exog, pd.DataFrame | Mapping) and frame.shape[1] == len(names):
        frame.columns = names
    if not names.isin(frame.columns).all():
        raise DataError(f"exog must hold {wanted}; it has {len(frame)} rows of {', '.join(frame.columns)}.")
    past = observations.exog.copy()
    past.attrs = observations.series.attrs
    ahead = on_future(frame[names], past, dates, "exog")
    refuse(ahead, np.isnan(ahead.to_numpy()), "is missing", f"exog must hold {wanted}; it has {len(frame)} rows.")
    return ahead.to_numpy()


def _regressors(exog: Table, is_date: Callable[[pd.Series], bool]) -> pd.DataFrame:
    """Floats whose rows keep their labels as given, for the alignment to read at the data's frequency."""
    frame = named(exog, "x")
    if (dates := date_column(frame, is_date)) is not None:
        if frame.shape[1] == 1:
            raise DataError(f"exog holds the dates, {dates!r}, and no regressor.")
        frame = frame.set_index(dates)
    if not frame.index.is_unique:
        raise DataError(f"exog repeats {frame.index[frame.index.duplicated()][0]}. Keep one row per date.")
    return numeric(frame)


def _check_consecutive(index: pd.Index) -> None:
    expected = future_dates(index[:1], len(index) - 1)
    if (skipped := expected != index[1:]).any():
        raise DataError(
            f"The data skip {expected[skipped][0]}. Add the row, or shorten the sample; "
            "if the rows are consecutive as they stand, pass data.reset_index(drop=True)."
        )


def _trim(frame: pd.DataFrame, present: np.ndarray, allow_missing: bool, levels: np.ndarray | None) -> pd.DataFrame:
    """Rows that only differencing has cost go without a warning. `levels` is true where those were present."""
    if (empty := ~present.any(axis=0)).any():
        raise DataError(f"Column {frame.columns[empty][0]!r} has no values in the sample. Drop it.")
    starts, ends = present.argmax(axis=0), len(frame) - present[::-1].argmax(axis=0)
    start, end = (starts.min(), ends.max()) if allow_missing else (starts.max(), ends.min())
    late, early = frame.columns[starts.argmax()], frame.columns[ends.argmin()]
    if start >= end:
        raise DataError(f"Column {early!r} ends before column {late!r} starts. Drop one of them.")
    differenced = levels is not None and (levels[0].any() if allow_missing else levels[0].all())
    if end < len(frame) or (start and not differenced):
        message = trim_notice(frame.index, start, end, repr(late), repr(early))
        lost = present[:start].any() or present[end:].any()
        warn(message + ' To keep those rows, give a BVAR or TVPVAR missing="estimate".' * bool(lost), DataWarning)
    return frame.iloc[start:end]


def trim_notice(dates: pd.Index, start: int, end: int, late: str, early: str) -> str:
    """Why only the rows from `start` to before `end` remain."""
    causes = [f"{late} starts late"] * int(start > 0) + [f"{early} ends early"] * int(end < len(dates))
    return f"The sample is trimmed to {dates[start]} to {dates[end - 1]}: {' and '.join(causes)}."


def _check_variation(frame: pd.DataFrame, series: int) -> None:
    """Only the first `series` columns must vary: a constant regressor may stand in for the intercept."""
    if len(frame) < 3:
        raise DataError(f"The data have only {len(frame)} usable rows. Give a longer sample.")
    high, low = np.nanmax(frame.to_numpy(), axis=0), np.nanmin(frame.to_numpy(), axis=0)
    constant = high - low <= 1e-14 * np.abs(high)
    if constant[:series].any():
        raise DataError(f"Column {frame.columns[constant][0]!r} is constant. Drop it.")
    if (extreme := ~constant & ((high - low > 1e100) | (high - low < 1e-100))).any():
        raise DataError(f"Column {frame.columns[extreme][0]!r} is too large or too small to square. Rescale it.")
