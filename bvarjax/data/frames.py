"""From whatever table the user passes to floats on dates or row numbers, in the order given."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, warn
from bvarjax.core.types import Table
from bvarjax.data.date_labels import FIRST_YEAR, recognise
from bvarjax.data.dates import parse_dates

_DATE_NAMES = {"date", "dates", "time", "period", "quarter", "month", "year", "observation_date", "sasdate"}


def is_bare(data: Table) -> bool:
    """Whether a table came without row labels of any kind."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    return not any(isinstance(part, pd.DataFrame | pd.Series | Mapping) for part in parts)


def named(data: Table, prefix: str) -> pd.DataFrame:
    """A frame with text column names. Unnamed columns are prefix1, prefix2, ..."""
    if isinstance(data, pd.Series):
        data = data.to_frame(f"{prefix}1" if data.name is None else data.name)
    elif isinstance(data, Mapping):
        try:
            data = pd.DataFrame(dict(data))
        except ValueError:
            raise DataError(
                "A table given as a dict needs columns of one length, each with a value per date."
            ) from None
    elif not isinstance(data, pd.DataFrame):
        data = _from_array(data, prefix)
    if data.empty:
        raise DataError(f"The data are empty: {data.shape[0]} rows and {data.shape[1]} columns.")
    frame = data.set_axis([str(name) for name in data.columns], axis=1)
    check_unique(frame.columns)
    return frame


def date_column(frame: pd.DataFrame, numbers_are_dates: Callable[[pd.Series], bool]) -> str | None:
    """The column that dates a frame with numbered rows. A name alone never makes dates of a column of numbers."""
    if not pd.api.types.is_integer_dtype(frame.index.dtype):
        return None
    like_dates = [name for name in frame.columns if name.lower() in _DATE_NAMES]
    typed = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)]
    numeric = [name for name in like_dates if pd.api.types.is_numeric_dtype(frame[name])]
    texts = [name for name in like_dates if name not in numeric]
    return next(iter(typed + texts + [name for name in numeric if numbers_are_dates(frame[name])]), None)


def dates_the_data(column: pd.Series) -> bool:
    """Whether a column of numbers that is named like dates is meant as dates. If they are bad ones, parsing says so."""
    return bool((column % 1 == 0).all()) or could_be_dates(column)


def dating(frame: pd.DataFrame) -> tuple[Hashable | None, pd.Index]:
    """The column of dates if there is one, and each row's period or number, as a fit reads them.

    Rows whose labels a fit would refuse, because they are neither dates nor consecutive numbers, count by position.
    """
    index = frame.index
    texts = {str(name): name for name in frame.columns}
    if len(index) and (column := date_column(frame.set_axis(list(texts), axis=1), dates_the_data)) is not None:
        return texts[column], _distinct(parse_dates(frame[texts[column]]))
    if len(index) and pd.api.types.is_integer_dtype(index.dtype):
        if index.is_unique and (index.min() >= FIRST_YEAR >= np.ptp(index) or np.ptp(index) == len(index) - 1):
            warn_if_reordered(index)
            return None, pd.Index(index, dtype=np.int64)
    elif len(index) and (isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) or all(map(recognise, index))):
        return None, _distinct(parse_dates(index))
    return None, pd.RangeIndex(len(index))


def warn_if_reordered(index: pd.Index) -> None:
    """Row numbers that are not years say little about time, so putting rows in their order deserves a warning."""
    if not index.is_monotonic_increasing and not isinstance(index, pd.PeriodIndex) and index.min() < FIRST_YEAR:
        warn(
            "The data's rows are sorted by their numbers. If they were oldest first as they stood, "
            "pass data.reset_index(drop=True).",
            DataWarning,
        )


def _distinct(index: pd.Index) -> pd.Index:
    if not index.is_unique:
        raise DataError(f"The date {index[index.duplicated()][0]} is repeated. Keep one row per date.")
    return index


def could_be_dates(column: pd.Series) -> bool:
    """Whether a column of numbers is named like dates, and has a different date in each row."""
    return str(column.name).lower() in _DATE_NAMES and column.is_unique and all(map(recognise, column))


def floats(frame: pd.DataFrame, dates: str | None) -> pd.DataFrame:
    """Checked floats, on the periods in the column `dates` or in the index, or else on whole numbers."""
    if dates is not None:
        if frame.shape[1] == 1:
            raise DataError(f"The data hold the dates, {dates!r}, and no series.")
        frame = frame.drop(columns=dates).set_axis(parse_dates(frame[dates]))
    elif not pd.api.types.is_integer_dtype(frame.index.dtype):
        frame = frame.set_axis(parse_dates(frame.index))
    _distinct(frame.index)
    return numeric(frame)


def numeric(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy in finite or missing floats."""
    if all(dtype == np.float64 for dtype in frame.dtypes):
        values = frame.to_numpy(copy=True)
    else:
        values = np.column_stack([_floats(frame[name]) for name in frame.columns])
    frame = pd.DataFrame(values, frame.index.set_names([None] * frame.index.nlevels), frame.columns)
    refuse(frame, np.isinf(values), "is infinite", "Correct it; the log of zero is a common cause.")
    return frame


def refuse(frame: pd.DataFrame, bad: np.ndarray, fault: str, remedy: str) -> None:
    """Raise a DataError that names the first bad cell."""
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise DataError(f"Column {frame.columns[column]!r} {fault} at {frame.index[row]}. {remedy}")


def check_unique(names: pd.Index) -> None:
    """Refuse two columns of one name."""
    if not names.is_unique:
        raise DataError(f"Two columns are called {names[names.duplicated()][0]!r}. Rename or drop one.")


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


def _floats(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "cmM":
        raise DataError(f"Column {column.name!r} holds {column.dtype} values, not real numbers. Drop it.")
    values = pd.to_numeric(column, errors="coerce")
    text = (values.isna() & column.notna()).to_numpy()
    if text.any():
        date, cell = column.index[text][0], column[text].iloc[0]
        raise DataError(f"Column {column.name!r} holds the text {cell!r} at {date}. Correct it, or drop the column.")
    return values.to_numpy(dtype=np.float64, na_value=np.nan)
