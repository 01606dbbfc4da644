"""Turning what the user passes as data into checked, labelled float tables."""

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, ModelError, warn
from bvarjax.core.observations import Observations
from bvarjax.core.types import Dates, Table
from bvarjax.data.collinearity import dependence
from bvarjax.data.dates import parse_date, parse_dates, quiet_business_days

_DATE_NAMES = {"date", "dates", "time", "period", "quarter", "month", "year", "observation_date", "sasdate"}


def observe(data: Table, exog: Table | None = None, *, allow_missing: bool = False) -> Observations:
    """Check the data, trim missing values at the ends, and line the exogenous regressors up with them."""
    series = as_frame(data, "y")
    _check_consecutive(series.index)
    regressors = series.iloc[:, :0] if exog is None else _align(as_frame(exog, "x"), series.index)
    both = pd.concat([series, regressors], axis=1)
    _check_unique(both.columns)
    both = _trim(both, allow_missing)
    complete = both.iloc[:, series.shape[1] :] if allow_missing else both
    check_complete(complete)
    _check_variation(both)
    if found := dependence(complete.to_numpy(), complete.columns, centred=True):
        others = ", ".join(map(repr, found[1]))
        raise DataError(f"Column {found[0]!r} is perfectly collinear with {others}. Drop one of them.")
    series = both.iloc[:, : series.shape[1]]
    series.attrs = dict(getattr(data, "attrs", {}))
    return Observations(series, both.iloc[:, series.shape[1] :])


def as_frame(data: Table, prefix: str) -> pd.DataFrame:
    """A float table with text column names, oldest row first. Unnamed columns are prefix1, prefix2, ..."""
    if isinstance(data, pd.Series):
        data = data.to_frame(f"{prefix}1" if data.name is None else data.name)
    elif isinstance(data, dict):
        data = pd.DataFrame(data)
    elif not isinstance(data, pd.DataFrame):
        data = _from_array(data, prefix)
    if data.empty:
        raise DataError(f"The data are empty: {data.shape[0]} rows and {data.shape[1]} columns.")
    frame = data.set_axis([str(name) for name in data.columns], axis=1)
    _check_unique(frame.columns)
    frame = _dated(frame)
    if not frame.index.is_unique:
        raise DataError(f"The date {frame.index[frame.index.duplicated()][0]} is repeated. Keep one row per date.")
    if all(dtype == np.float64 for dtype in frame.dtypes):
        values = frame.to_numpy(copy=True)
    else:
        values = np.column_stack([_floats(frame[name]) for name in frame.columns])
    frame = pd.DataFrame(values, frame.index.rename(None), frame.columns).sort_index()
    _refuse(frame, np.isinf(frame.to_numpy()), "is infinite", "Correct it; the log of zero is a common cause.")
    return frame


def check_complete(frame: pd.DataFrame) -> None:
    """Refuse missing values."""
    _refuse(frame, np.isnan(frame.to_numpy()), "is missing", "Fill the gap, or shorten the sample.")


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
    labelled = isinstance(exog, pd.DataFrame | dict)
    if isinstance(exog, pd.DataFrame) and isinstance(exog.index, pd.DatetimeIndex) and hasattr(dates, "freq"):
        exog = exog.set_axis(exog.index.to_period(dates.freq))
    frame = as_frame(exog, "x")
    if not labelled and frame.shape[1] == len(names):
        frame.columns = names
    if isinstance(frame.index, pd.PeriodIndex) or dates[0] in frame.index and len(frame) > len(observations.exog):
        frame = frame.reindex(dates)
    if len(frame) < horizon or not names.isin(frame.columns).all():
        raise DataError(f"exog must hold {wanted}; it has {len(frame)} rows of {', '.join(frame.columns)}.")
    frame = frame[names].iloc[:horizon].set_axis(dates)
    _refuse(frame, np.isnan(frame.to_numpy()), "is missing", f"exog must hold {wanted}.")
    return frame.to_numpy()


def _from_array(data: Table, prefix: str) -> pd.DataFrame:
    try:
        values = np.asarray(data)
    except ValueError:
        raise DataError("The rows of the data differ in length. Pass a table with one column per series.") from None
    if values.ndim not in (1, 2):
        hint = " Read a file with bv.read(path)." if values.ndim == 0 else ""
        raise DataError(f"The data must be a DataFrame, a Series or an array of dates by series.{hint}")
    values = values[:, None] if values.ndim == 1 else values
    return pd.DataFrame(values, columns=[f"{prefix}{i + 1}" for i in range(values.shape[1])])


def _dated(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame on a PeriodIndex, taken from its index or a date column, or else on integers."""
    if isinstance(frame.index, pd.PeriodIndex) and frame.index.freqstr[0] not in "DB":
        return frame
    if not pd.api.types.is_integer_dtype(frame.index.dtype):
        return frame.set_axis(parse_dates(frame.index))
    for name, dtype in frame.dtypes.items():
        if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype) or name.lower() in _DATE_NAMES:
            if frame.shape[1] == 1:
                raise DataError(f"The data hold the dates, {name!r}, and no series.")
            return frame.drop(columns=name).set_axis(parse_dates(frame[name]))
    return frame


def _floats(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "cmM":
        raise DataError(f"Column {column.name!r} holds {column.dtype} values, not real numbers. Drop it.")
    values = pd.to_numeric(column, errors="coerce")
    text = (values.isna() & column.notna()).to_numpy()
    if text.any():
        date, cell = column.index[text][0], column[text].iloc[0]
        raise DataError(f"Column {column.name!r} holds the text {cell!r} at {date}. Correct it, or drop the column.")
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def _refuse(frame: pd.DataFrame, bad: np.ndarray, fault: str, remedy: str) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise DataError(f"Column {frame.columns[column]!r} {fault} at {frame.index[row]}. {remedy}")


def _check_unique(names: pd.Index) -> None:
    if not names.is_unique:
        raise DataError(f"Two columns are called {names[names.duplicated()][0]!r}. Rename or drop one.")


def _check_consecutive(index: pd.Index) -> None:
    expected = future_dates(index[:1], len(index) - 1)
    if (skipped := expected != index[1:]).any():
        raise DataError(
            f"The data skip {expected[skipped][0]}. Add the row, or shorten the sample; "
            "if the rows are consecutive as they stand, pass data.reset_index(drop=True)."
        )


def _align(exog: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Match exogenous rows to the series' by date, or by position when either has no dates."""
    dated = isinstance(exog.index, pd.PeriodIndex), isinstance(index, pd.PeriodIndex)
    if all(dated) and exog.index.dtype != index.dtype:
        raise DataError(f"exog has frequency {exog.index.freqstr} and the data {index.freqstr}. Convert one.")
    if all(dated) or (not any(dated) and index.isin(exog.index).all()):
        return exog.reindex(index)
    if len(exog) != len(index):
        raise DataError(f"exog has {len(exog)} rows and the data {len(index)}. Give one row of exog per date.")
    return exog.set_axis(index)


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
        causes = [f"{late!r} starts late"] * int(start > 0) + [f"{early!r} ends early"] * int(end < len(frame))
        message = f"The sample is trimmed to {frame.index[start]} to {frame.index[end - 1]}: {' and '.join(causes)}."
        warn(message, DataWarning)
    return frame.iloc[start:end]


def _check_variation(frame: pd.DataFrame) -> None:
    if len(frame) < 3:
        raise DataError(f"The data have only {len(frame)} usable rows. Give a longer sample.")
    high, low = np.nanmax(frame.to_numpy(), axis=0), np.nanmin(frame.to_numpy(), axis=0)
    if (constant := high - low <= 1e-14 * np.abs(high)).any():
        raise DataError(f"Column {frame.columns[constant][0]!r} is constant. Drop it.")
    if (extreme := (high - low > 1e100) | (high - low < 1e-100)).any():
        raise DataError(f"Column {frame.columns[extreme][0]!r} is too large or too small to square. Rescale it.")
