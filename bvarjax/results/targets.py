"""Conditions in any of their forms, read against a forecast's dates: one target for each series or sum and period."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError
from bvarjax.data.alignment import places_ahead
from bvarjax.data.dates import boundary, own_period
from bvarjax.data.frequencies import rows_in
from bvarjax.results.conditions import Around, Between, Condition, Value, checked_value


class Target(NamedTuple):
    """What one condition says of one period."""

    condition: Condition
    period: Hashable
    value: Value

    @property
    def label(self) -> str:
        """What messages call it."""
        units = ", ".join(dict.fromkeys(self.condition.units_by_series().values()))
        return f"{self.condition.subject} at {self.period}" + f" ({units})" * bool(units)

    @property
    def ends(self) -> tuple[float, float]:
        """The interval's ends; twice the value, or its mean, for any other target."""
        if isinstance(self.value, Between):
            return self.value.ends
        middle = self.value.mean if isinstance(self.value, Around) else self.value
        return middle, middle

    @property
    def soft(self) -> bool:
        """Whether it sets a distribution."""
        return isinstance(self.value, Around) and self.value.sd != 0


def period_of(label: Any, rows: pd.Index, argument: str) -> Hashable:
    """The period that a label names, at its own frequency, which may be that of the rows or a lower one."""
    if not isinstance(rows, pd.PeriodIndex):
        if not str(label).removeprefix("-").isdecimal():
            raise DataError(f"The data have no dates, so {argument} needs the number of a row; got {label!r}.")
        return int(label)
    if isinstance(label, pd.Period) and label.freq == rows.freq:
        return label
    first, last = (boundary(label, rows.freq, end, argument) for end in ("start", "end"))
    if first == last:
        return first
    period = own_period(label, rows.freq)
    rows_in(period.freqstr, rows, f"The date {str(label)!r} of {argument}")
    return period


def last_row(period: Any, rows: pd.Index) -> Any:
    """The row with which a period ends."""
    return period.asfreq(rows.freq, how="end") if isinstance(rows, pd.PeriodIndex) else period


def dated(conditions: Any, rows: pd.Index, shown: pd.Index, units: Mapping[str, str]) -> tuple[Condition, ...]:
    """The user's `conditions` as a list in which every value has a period.

    Args:
        conditions: A `Condition` or several, or else a table or mapping by series.
        rows: The dates that are simulated.
        shown: The dates that are reported, which are those of a table.
        units: The units that are reported, which are those of a table.
    """
    conditions = [conditions] if isinstance(conditions, Condition) else conditions
    if isinstance(conditions, list | tuple) and all(isinstance(each, Condition) for each in conditions):
        found = [dataclasses.replace(each, values=_by_period(each, rows)) for each in conditions]
    else:
        found = _from_table(conditions, shown, rows, units)
    return tuple(each for each in found if each.values)


def _binds(value: Value | None) -> bool:
    if isinstance(value, Between) and value.probability is None:
        return bool(np.isfinite(value.ends).any())
    return value is not None


def _by_period(condition: Condition, rows: pd.Index) -> dict[Hashable, Value]:
    values, span = condition.values, f"the forecast, which runs from {rows[0]} to {rows[-1]}"
    if isinstance(values, tuple) and any(map(_binds, values[len(rows) :])):
        raise DataError(f"The Condition on {condition.subject} has {len(values)} values, more than {span}.")
    if not isinstance(values, Mapping):
        pairs = zip(rows, values if isinstance(values, tuple) else [values] * len(rows), strict=False)
        return {date: value for date, value in pairs if _binds(value)}
    found: dict[Hashable, Value] = {}
    for label, value in values.items():
        if not _binds(value):
            continue
        period = period_of(label, rows, f"The Condition on {condition.subject}")
        if last_row(period, rows) > rows[-1]:
            raise DataError(
                f"conditions fixes {condition.subject} at {period}, which ends outside {span}. Raise horizon, or drop "
                "that date."
            )
        if period in found:
            raise DataError(f"conditions fixes {condition.subject} twice in {period}. Keep one value for each date.")
        found[period] = value
    return found


def _from_table(table: Any, dates: pd.Index, rows: pd.Index, units: Mapping[str, str]) -> list[Condition]:
    if isinstance(table, pd.Series) and table.name is not None:
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame | Mapping):
        raise DataError(
            "conditions must be a DataFrame of future dates by series, with NaN where a value is free, or a list of "
            "bv.Condition."
        )
    if len(twice := (names := pd.Index([str(name) for name in table]))[names.duplicated()]):
        raise DataError(f"conditions has two columns called {twice[0]!r}. Keep one.")
    found = []
    for name, given in table.items():
        single = np.isscalar(given) or isinstance(given, Between | Around)
        column, values = pd.Series([given] * len(dates), dates) if single else pd.Series(given), {}
        places = places_ahead(column.index, dates, "conditions", rows)
        for place, (date, value) in zip(places, column.items(), strict=True):
            if (value := checked_value(value, repr(name), date)) is None:
                continue
            if not 0 <= place < len(dates):
                raise DataError(
                    f"conditions fixes {name!r} at {date}, outside the forecast, which runs from {dates[0]} to "
                    f"{dates[-1]}. Raise horizon, or drop that row."
                )
            if dates[place] in values:
                raise DataError(f"conditions fixes {name!r} twice in {dates[place]}. Keep one row for each date.")
            values[dates[place]] = value
        binding = {date: value for date, value in values.items() if _binds(value)}
        found.append(Condition(str(name), binding, units=units.get(str(name))))
    return found


def targets(conditions: Sequence[Condition], rows: pd.Index) -> list[Target]:
    """The targets of `dated` conditions, in the order in which their periods end."""
    found = [Target(each, period, value) for each in conditions for period, value in each.values.items()]
    return sorted(found, key=lambda target: last_row(target.period, rows))
