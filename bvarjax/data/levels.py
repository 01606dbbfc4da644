"""The levels that a transformation takes out of a series, kept so that forecasts can return to them."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd


class Applied(str):
    """The name of a transformation, as `attrs["transforms"]` holds it, with the series that it was applied to."""

    frequency: str | None  # None if the rows had no dates
    first: int  # the ordinal of the first period
    levels: np.ndarray

    def __new__(cls, name: str, frequency: str | None = None, first: int = 0, levels: Sequence[Any] = ()) -> Self:
        applied = super().__new__(cls, name)
        applied.frequency, applied.first, applied.levels = frequency, first, np.array(levels, float)
        return applied

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """pandas copies `attrs` in every operation."""
        return self

    def arguments(self) -> dict[str, Any]:
        """What rebuilds it, as plain data."""
        levels = [None if np.isnan(level) else level for level in self.levels.tolist()]
        return {"name": str(self), "frequency": self.frequency, "first": self.first, "levels": levels}


def remembering(name: str, earlier: str, column: pd.Series, periods: pd.Index) -> str:
    """`name` with the levels behind it: the column's own, or those on record for its `earlier` transformation."""
    if isinstance(earlier, Applied):
        return Applied(name, earlier.frequency, earlier.first, earlier.levels.tolist())
    if name == "level" or earlier != "level" or not len(column):
        return name
    ordinals = _ordinals(periods)
    levels = np.full(ordinals.max() - ordinals.min() + 1, np.nan)
    levels[ordinals - ordinals.min()] = column.to_numpy(dtype=float, na_value=np.nan)
    return Applied(name, getattr(periods, "freqstr", None), int(ordinals.min()), levels.tolist())


def levels_at(name: str, periods: pd.Index) -> np.ndarray:
    """The levels on record at these periods, or NaN. The series may have been changed since."""
    if not isinstance(name, Applied) or name.frequency != getattr(periods, "freqstr", None):
        return np.full(len(periods), np.nan)
    places = _ordinals(periods) - name.first
    return np.append(name.levels, np.nan)[np.where((places >= 0) & (places < len(name.levels)), places, -1)]


def _ordinals(periods: pd.Index) -> np.ndarray:
    return periods.asi8 if isinstance(periods, pd.PeriodIndex) else periods.to_numpy()
