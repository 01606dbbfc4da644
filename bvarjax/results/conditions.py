"""The conditions that users put on a forecast, as values and intervals by date and series."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.analysis.conditional import Conditions
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.spec import Spec
from bvarjax.data.alignment import places_ahead


class Between(Spec):
    """An interval, in place of a value among a forecast's `conditions`.

    The paths come from their distribution inside the interval; none is clipped to it.

    Args:
        low: The lower end, or None for no limit.
        high: The upper end, or None for no limit.

    References:
        Botev (2017), The normal law under linear restrictions, doi:10.1111/rssb.12162.

    Examples:
        >>> floor = fit.forecast(8, conditions={"tbill": bv.Between(0, None)})
        >>> bool(floor.sel(variable="tbill").draws.min() > 0)
        True
    """

    low: float | None = None
    high: float | None = None

    def check(self) -> None:
        if not all(
            end is None or (isinstance(end, Real) and not isinstance(end, bool)) for end in (self.low, self.high)
        ):
            raise ModelError(f"The ends of Between must be numbers, or None for no limit; got {self!r}.")
        low, high = self.ends
        if not (low <= high and low < math.inf and high > -math.inf):
            raise ModelError(f"{self!r} holds no number. Give the lower end first.")

    @property
    def ends(self) -> tuple[float, float]:
        """Both ends as numbers."""
        return -math.inf if self.low is None else self.low, math.inf if self.high is None else self.high


class Target(NamedTuple):
    """One condition: a series lies between two ends, which may be equal, at a position among the dates."""

    place: int
    name: str
    low: float
    high: float


def targets(conditions: Any, dates: pd.Index, rows: pd.Index) -> list[Target]:
    """The conditions that bind at a forecast's `dates`, in their order. `rows` are the data's."""
    if isinstance(conditions, pd.Series) and conditions.name is not None:
        conditions = conditions.to_frame()
    if not isinstance(conditions, pd.DataFrame | Mapping):
        raise DataError("conditions must be a DataFrame of future dates by series, with NaN where a value is free.")
    found: dict[tuple[int, str], tuple[float, float]] = {}
    if len(twice := (names := pd.Index([str(name) for name in conditions]))[names.duplicated()]):
        raise DataError(f"conditions has two columns called {twice[0]!r}. Keep one.")
    for name, given in conditions.items():
        column = (
            pd.Series([given] * len(dates), dates)
            if np.isscalar(given) or isinstance(given, Between)
            else pd.Series(given)
        )
        for place, (date, value) in zip(
            places_ahead(column.index, dates, "conditions", rows), column.items(), strict=True
        ):
            if pd.isna(value):
                continue
            if not isinstance(value, Between) and not np.isfinite(number := pd.to_numeric(value, errors="coerce")):
                raise DataError(
                    f"conditions holds {value!r} for {name!r} at {date}. Give a number, a bv.Between, or NaN if free."
                )
            if not 0 <= place < len(dates):
                raise DataError(
                    f"conditions fixes {name!r} at {date}, outside the forecast, which runs from {dates[0]} to "
                    f"{dates[-1]}. Raise horizon, or drop that row."
                )
            if (place, str(name)) in found:
                raise DataError(f"conditions fixes {name!r} twice in {dates[place]}. Keep one row for each date.")
            found[place, str(name)] = value.ends if isinstance(value, Between) else (number, number)
    binding = [Target(*key, *ends) for key, ends in found.items() if np.isfinite(ends).any()]
    return sorted(binding, key=lambda target: target.place)


def on_values(wanted: list[Target], dates: pd.Index) -> tuple[list[str], Conditions]:
    """The series that the targets name, and the targets as linear conditions on those series' paths."""
    names = list(dict.fromkeys(target.name for target in wanted))
    weights = np.zeros((len(wanted), len(dates), len(names)))
    for row, target in zip(weights, wanted, strict=True):
        row[target.place, names.index(target.name)] = 1.0
    low, high = np.array([[(target.low, target.high) for target in wanted]], float).transpose(2, 0, 1)
    return names, Conditions(weights, low, high, [f"{target.name!r} at {dates[target.place]}" for target in wanted])
