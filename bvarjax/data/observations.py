"""Turning what the user passes as data into checked, labelled float tables."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, ModelError, warn
from bvarjax.core.observations import Observations
from bvarjax.core.types import Dates, Table
from bvarjax.data.alignment import ROW_ORDER, check_same_order, on_data, on_future, row_order
from bvarjax.data.collinearity import dependence
from bvarjax.data.date_labels import FIRST_YEAR
from bvarjax.data.dates import parse_date, quiet_business_days
from bvarjax.data.frames import check_unique, could_be_dates, date_column, floats, is_bare, named, numeric, refuse

_GAP = (
    'Fill the gap or shorten the sample, or give a BVAR or TVPVAR missing="estimate". '
    "A series of lower frequency than the rows needs aggregation=."
)


def observe(data: Table, exog: Table | None = None, *, allow_missing: bool = False) -> Observations:
    """Check the data, trim missing values at the ends, and line the exogenous regressors up with them.

    Whether the regressors are collinear depends on the model, and is left to `regression`.
    """
    series, regressors = paired(data, exog)
    _check_consecutive(series.index)
    attrs, count = series.attrs, series.shape[1]
    both = pd.concat([series, regressors], axis=1)
    check_unique(both.columns)
    both = _trim(both, allow_missing)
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
    dates = date_column(given, _dates_the_data)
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
    if order and not isinstance(series.index, pd.PeriodIndex) and series.index.min() < FIRST_YEAR:
        warn(
            "The data's rows are sorted by their numbers. If they were oldest first as they stood, "
            "pass data.reset_index(drop=True).",
            DataWarning,
        )
    series = series.sort_index()
    attrs = {key: value for key, value in getattr(data, "attrs", {}).items() if key != ROW_ORDER}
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


def locate(index: pd.Index, date: Dates, argument: str) -> int:
    """The position in `index` of a date that the user gave as `argument`."""
    label = parse_date(date, index.freq) if isinstance(index, pd.PeriodIndex) else date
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


def _dates_the_data(column: pd.Series) -> bool:
    """Whether a column of numbers that is named like dates is meant as dates. If they are bad ones, parsing says so."""
    return bool((column % 1 == 0).all()) or could_be_dates(column)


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


def _trim(frame: pd.DataFrame, allow_missing: bool) -> pd.DataFrame:
    present = ~np.isnan(frame.to_numpy())
    if (empty := ~present.any(axis=0)).any():
        raise DataError(f"Column {frame.columns[empty][0]!r} has no values in the sample. Drop it.")
    starts, ends = present.argmax(axis=0), len(frame) - present[::-1].argmax(axis=0)
    start, end = (starts.min(), ends.max()) if allow_missing else (starts.max(), ends.min())
    late, early = frame.columns[starts.argmax()], frame.columns[ends.argmin()]
    if start >= end:
        raise DataError(f"Column {early!r} ends before column {late!r} starts. Drop one of them.")
    if end - start < len(frame):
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
