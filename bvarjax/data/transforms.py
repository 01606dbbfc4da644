"""Logs, differences and growth rates, by name or by FRED-QD/MD code."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, suggest, warn
from bvarjax.data.dates import parse_dates, quiet_business_days
from bvarjax.data.frequencies import at_own_frequency, lower_frequencies
from bvarjax.data.levels import remembering


class Recipe(NamedTuple):
    """Take logs or the relative change, difference, then scale."""

    log: bool = False
    relative: bool = False
    differences: int = 0
    scale: float = 1.0
    yearly: str | None = None  # "rate" scales by the periods in a year, "lag" differences over a year

    def factor(self, periods: pd.Index) -> float:
        """What the last step multiplies by."""
        return self.scale * (_per_year(periods, "annualized_growth") if self.yearly == "rate" else 1)

    def lag(self, periods: pd.Index) -> int:
        """How many periods a difference spans."""
        return _per_year(periods, "yoy_growth") if self.yearly == "lag" else 1


_RECIPES = {
    "level": Recipe(),
    "diff": Recipe(differences=1),
    "diff2": Recipe(differences=2),
    "log": Recipe(log=True),
    "log_diff": Recipe(log=True, differences=1),
    "log_diff2": Recipe(log=True, differences=2),
    "pct_change_diff": Recipe(relative=True, differences=1),
    "pct_change": Recipe(relative=True),
    "growth": Recipe(log=True, differences=1, scale=100),
    "annualized_growth": Recipe(log=True, differences=1, scale=100, yearly="rate"),
    "yoy_growth": Recipe(log=True, differences=1, scale=100, yearly="lag"),
}
_ALIASES = {str(code): name for code, name in zip(range(1, 8), _RECIPES, strict=False)} | {
    "none": "level",
    "ln": "log",
    "dln": "log_diff",
    "dlog": "log_diff",
    "annualised_growth": "annualized_growth",
}
_PERIODS_PER_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": 52}
_THEN = " then "


def transform(frame: pd.DataFrame, codes: Any) -> pd.DataFrame:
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

    A name may carry a multiplier, as in ``"100*log"``.

    Args:
        frame: Series in columns. Dated rows are differenced by date, others in the order given. After
            `bv.combine`, each series is differenced at its own frequency.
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
    names = names_by_column(codes, frame.columns)
    result = frame.copy()
    earlier, untraced = frame.attrs.get("transforms", {}), _untraced(frame)
    record = {}
    with quiet_business_days():
        rows, lower = _periods(frame.index), lower_frequencies(frame)
        for column, name in names.items():
            series = at_own_frequency(frame[column], lower[column]) if column in lower else frame[column]
            periods, before = series.index if column in lower else rows, earlier.get(column, "level")
            if name != "level":
                values = _apply(series, name, periods)
                result[column] = pd.Series(values, periods.asfreq(rows.freq, "end")) if column in lower else values
            if name != "level" or column not in untraced:
                steps = _THEN.join(step for step in (before, name) if step != "level") or "level"
                record[column] = remembering(steps, before, series, periods)
    result.attrs.pop("fred_codes", None)
    result.attrs["transforms"] = record
    return result


def recipes(name: str | int) -> list[Recipe]:
    """The steps of a recorded transformation, in the order that they were applied."""
    return [_recipe(step) for step in str(name).split(_THEN)]


def recorded(frame: pd.DataFrame, names: Sequence[object]) -> list[str] | None:
    """The transformation recorded for each of a frame's named columns; None if it has no record at all.

    A column that the record lacks was renamed or added since. It counts as a level, with a warning.
    """
    record = {str(name): code for name, code in frame.attrs.get("transforms", {}).items()}
    if not record:
        return None
    if absent := [name for name in names if str(name) not in record]:
        warn(
            f"The record of transformations has no entry for {', '.join(map(repr, absent))}, so that is taken for a "
            "level and not undone. Rename and add columns before bv.transform, or set "
            f'data.attrs["transforms"][{absent[0]!r}] to the name of its transformation.',
            DataWarning,
        )
    return [record.get(str(name), "level") for name in names]


def _untraced(frame: pd.DataFrame) -> list[Any]:
    """The columns that may be transformed ones under a new name, after a warning about them."""
    record = frame.attrs.get("transforms", {})
    if not any(name != "level" for column, name in record.items() if column not in frame.columns):
        return []
    recorded(frame, untraced := [column for column in frame.columns if column not in record])
    return untraced


def differences(name: str | int) -> int:
    """How often a response must be cumulated to undo the differences in a transformation.

    This is 0 for ``yoy_growth``, which a running sum does not undo.
    """
    return sum(recipe.differences + recipe.relative for recipe in recipes(name) if recipe.yearly != "lag")


def periods_lost(name: str, index: pd.Index) -> int:
    """How many earlier periods the first transformed value needs."""
    return _per_year(index, name) if _recipe(name).yearly == "lag" else differences(name)


def names_by_column(codes: Any, columns: pd.Index) -> dict[Any, str]:
    """The standard name of the transformation for each column."""
    if not isinstance(codes, Mapping | pd.Series):
        return dict.fromkeys(columns, _standard_name(codes))
    names = dict.fromkeys(columns, "level")
    for column, code in codes.items():
        if column not in names:
            raise DataError(f"There is no column {column!r} to transform. {suggest(column, columns)}")
        names[column] = _standard_name(code, f" for column {column!r}")
    return names


def _standard_name(code: Any, context: str = "") -> str:
    text = str(code).strip().lower().removesuffix(".0")
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?\*? ?([a-z].*)", text)
    multiplier, name = (f"{match[1]}*", match[2]) if match else ("", text)
    name = _ALIASES.get(name, name)
    if name not in _RECIPES:
        raise DataError(
            f"The transformation {code!r}{context} is neither a code from 1 to 7 nor a name. " + suggest(name, _RECIPES)
        )
    return multiplier + name


def _recipe(code: Any) -> Recipe:
    multiplier, _, name = _standard_name(code).rpartition("*")
    return _RECIPES[name]._replace(scale=_RECIPES[name].scale * float(multiplier or 1))


def _periods(index: pd.Index) -> pd.Index:
    """The rows' periods, or their positions if they have no dates."""
    if len(index) == 0 or not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        return pd.RangeIndex(len(index))
    periods = parse_dates(index)
    if periods.has_duplicates:
        raise DataError(f"The date {periods[periods.duplicated()][0]} is repeated. Keep one row for it.")
    return periods


def _per_year(periods: pd.Index, name: str) -> int:
    unit = periods.freqstr[0] if isinstance(periods, pd.PeriodIndex) else None
    if unit not in _PERIODS_PER_YEAR:
        raise DataError(
            f"{name!r} needs annual, quarterly, monthly or weekly dates in the index. "
            'Without them, give the multiplier, as in "400*log_diff".'
        )
    return _PERIODS_PER_YEAR[unit]


def _apply(series: pd.Series, name: str, periods: pd.Index) -> np.ndarray:
    recipe = _recipe(name)
    if not pd.api.types.is_numeric_dtype(series):
        raise DataError(f"Column {series.name!r} is not numeric, so {name!r} cannot be applied to it.")
    values = series.to_numpy(dtype=float, na_value=np.nan)

    def earlier(x: np.ndarray, lag: int) -> np.ndarray:
        return np.append(x, np.nan)[periods.get_indexer(periods - lag)]

    def refuse(bad: np.ndarray, need: str) -> None:
        if bad.any():
            raise DataError(
                f"Column {series.name!r} is {values[bad.argmax()]:g} at {series.index[bad.argmax()]}, and "
                f'{name!r} needs {need} values. Use "diff" or "level" for it, or shorten the sample.'
            )

    if recipe.log:
        refuse(values <= 0, "positive")
        values = np.log(values)
    if recipe.relative:
        refuse((values == 0) & ~np.isnan(earlier(values, -1)), "non-zero")
        values = values / earlier(values, 1) - 1
    for _ in range(recipe.differences):
        values = values - earlier(values, recipe.lag(periods))
    return values * recipe.factor(periods)
