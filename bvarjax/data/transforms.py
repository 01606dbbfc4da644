"""Logs, differences and growth rates, by name or by FRED-QD/MD code."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, warn
from bvarjax.data import record
from bvarjax.data.dates import quiet_business_days
from bvarjax.data.frames import dating
from bvarjax.data.frequencies import at_own_frequency, on_rows, own_frequencies
from bvarjax.data.recipes import THEN, names_by_column, periods_lost, stages, steps
from bvarjax.data.record import Applied

Codes: TypeAlias = str | int | Mapping[Any, str | int] | pd.Series
"""One code or name of a transformation for all columns, or one for each of some columns."""


def transform(frame: pd.DataFrame, codes: Codes) -> pd.DataFrame:
    """Transform the columns of a frame.

    | Code | Name | Result |
    |---|---|---|
    | 1 | `level` | x |
    | 2, 3 | `diff`, `diff2` | Δx, Δ²x |
    | 4 | `log` | log x |
    | 5, 6 | `log_diff`, `log_diff2` | Δ log x, Δ² log x |
    | 7 | `pct_change_diff` | Δ(x_t / x_{t-1} - 1) |
    | | `pct_change` | x_t / x_{t-1} - 1 |
    | | `growth` | 100 Δ log x |
    | | `annualized_growth` | 100 f Δ log x, with f periods in a year |
    | | `yoy_growth` | 100 (log x_t - log x_{t-f}) |
    | | `annualized_pct` | 100 ((x_t / x_{t-1})^f - 1), as agencies publish it |
    | | `yoy_pct` | 100 (x_t / x_{t-f} - 1) |

    A name may carry a multiplier, as in ``"100*log"``.

    Args:
        frame: Series in columns. Dates are found as `bv.fit` finds them, and rows without any are differenced in the
            order given. A quarterly or annual series among rows of a higher frequency is differenced at its own.
        codes: One code or name for all columns, or a mapping by column. Columns that the mapping
            omits stay as they are.

    Returns:
        A frame on the same index, missing where a difference lacks its earlier period.
        ``attrs["transforms"]`` holds the name applied to each column, which remembers the levels for `Fit.forecast`.

    Examples:
        >>> changes = bv.transform(data, {"tbill": "diff"})
    """
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"transform needs a DataFrame, not {type(frame).__name__}.")
    if frame.columns.has_duplicates:
        raise DataError(f"Two columns are called {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    result, earlier = frame.copy(), record.entries(frame)
    entries: dict[Any, str] = {}
    with quiet_business_days():
        date_column, rows = dating(frame)
        dated = frame.drop(columns=[] if date_column is None else [date_column]).set_axis(rows)
        names, lower, renamed = names_by_column(codes, dated.columns), own_frequencies(dated), _renamed(dated)
        for column, name in names.items():
            series, entry = dated[column], earlier.get(str(column))
            if name == "level" and (entry is not None or column in renamed or not _is_numeric(series)):
                entries |= {} if column in renamed else {column: entry or name}
                continue
            if not _is_numeric(series):
                raise DataError(f"Column {column!r} is not numeric, so {name!r} cannot be applied to it.")
            if column in lower and (periods_lost(name, rows) or record.at_frequency(series, lower[column]) is not None):
                series = at_own_frequency(series, lower[column])
            if len(series) and name != "level":
                values = _applied(series, name)
                result[column] = on_rows(values, rows).to_numpy()
            entries[column] = _entry(series, name, entry)
    result.attrs.pop("fred_codes", None)
    return record.with_entries(result, entries)


def from_levels(series: pd.DataFrame, codes: Codes) -> pd.DataFrame:
    """`transform` for the `transform=` of a fit, which notes the series that it will take as levels from now on."""
    asked = [column for column, name in names_by_column(codes, series.columns).items() if name != "level"]
    for column in asked:
        if (found := record.of(series, column)).name not in (None, "level"):
            raise DataError(
                f"transform= takes levels, and {column!r} is already {found}. Give its levels, or leave it out of "
                "transform."
            )
    result = transform(series, codes)
    result.attrs[record.BY_FIT] = asked
    return result


def _is_numeric(series: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(series) and not pd.api.types.is_complex_dtype(series)


def _renamed(frame: pd.DataFrame) -> list[Any]:
    """The columns that may be transformed ones under a new name, after a warning about them."""
    entries, present = record.entries(frame), set(map(str, frame.columns))
    if all(entry == "level" for column, entry in entries.items() if column not in present):
        return []
    record.warn_of_unknown(untraced := [column for column in frame.columns if str(column) not in entries])
    return untraced


def _entry(series: pd.Series, name: str, earlier: str | None) -> str:
    """The record of `name` applied to a series, after any earlier transformation that still describes it."""
    if not len(series):
        return name
    before = record.check(series, earlier)
    if before.fault is not None:
        warn(
            f"Column {series.name!r} is no longer the {str(earlier)!r} on record, so it counts as a level.", DataWarning
        )
    if before.name in (None, "level"):
        return Applied.to(name, series)
    both = f"{before.name}{THEN}{name}"
    return both if before.levels is None else Applied.to(both, before.levels)


def _applied(series: pd.Series, name: str) -> pd.Series:
    """The transformed series, over every period from its first to its last."""
    levels = Applied.to(name, series).series()
    chain, values = steps(name, levels.index), levels.to_numpy()

    def refuse(bad: np.ndarray, need: str) -> None:
        if bad.any():
            raise DataError(
                f"Column {series.name!r} is {values[bad.argmax()]:g} at {levels.index[bad.argmax()]}, and "
                f'{name!r} needs {need} values. Use "diff" or "level" for it, or shorten the sample.'
            )

    if chain[0].kind == "log":
        refuse(values <= 0, "positive")
    if chain[0].kind == "ratio":
        refuse((values[:-1] == 0) & ~np.isnan(values[1:]), "non-zero")
    return pd.Series(stages(chain, values)[-1], levels.index)
