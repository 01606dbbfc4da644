"""Panels: a table for each unit. Checked, they are one wide `Observations`, which is saved like any other."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, ModelError, warn
from bvarjax.core.observations import Observations
from bvarjax.core.types import Table
from bvarjax.data.date_labels import recognise
from bvarjax.data.frames import named
from bvarjax.data.observations import future_dates, observe
from bvarjax.data.transforms import Codes

UNIT_ATTRS = "units"
"""The key in a long table's `attrs` that holds each unit's own."""

_LAYOUT = "panel"
_MOST_WARNINGS = 3
_FORMS = (
    "a dict from each unit to its table, or a table indexed by unit and date, such as "
    'data.set_index(["country", "date"]) or bv.read(path, unit_column="country")'
)


def observe_for(model: Any, data: Table, exog: Table | None = None, transform: Codes | None = None) -> Observations:
    """The checked data in the form that the model takes."""
    if getattr(model, "takes_panel", False):
        return joined(observe_units(data, exog, transform))
    if isinstance(data, pd.DataFrame) and data.index.nlevels == 2 and is_panel(data):
        raise DataError("The data are a panel. Fit bv.PanelVAR, or give this model one unit, as in data.loc[unit].")
    return observe(data, exog, allow_missing=model.allows_missing, transform=transform)


def is_panel(data: Table) -> bool:
    """Whether the data are plainly tables by unit."""
    if isinstance(data, pd.DataFrame) and data.index.nlevels == 2:
        return any(data.index.get_level_values(level).dtype.kind not in "iuf" for level in (0, 1)) and (
            _holds_dates(data.index, 0) != _holds_dates(data.index, 1)
        )
    return isinstance(data, Mapping) and any(isinstance(table, pd.DataFrame) for table in data.values())


def _holds_dates(index: pd.Index, level: int) -> bool:
    labels = index.unique(level)
    if labels.dtype.kind in "iuf":
        return bool(labels.min() >= 1000 and labels.max() <= 2500)
    return isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex) or all(map(recognise, labels))


def by_unit(data: Table, argument: str = "The data") -> dict[str, Table]:
    """Each unit's table, by the text of its name."""
    if isinstance(data, pd.api.typing.DataFrameGroupBy):
        keys = data.keys if isinstance(data.keys, str) else []
        pairs = [(unit, table.drop(columns=keys, errors="ignore")) for unit, table in data]
    elif isinstance(data, Mapping):
        pairs = list(data.items())
    elif isinstance(data, pd.DataFrame | pd.Series) and data.index.nlevels == 2:
        level = int(_holds_dates(data.index, 0) and not _holds_dates(data.index, 1))
        if data.index.get_level_values(level).hasnans:
            raise DataError(f'{argument} have rows without a unit. pandas may have read "NA" as missing.')
        own, data = data.attrs.get(UNIT_ATTRS, {}), data.copy(deep=False)
        data.attrs = {}
        pairs = [(unit, rows.droplevel(level)) for unit, rows in data.groupby(level=level, sort=False, observed=True)]
        for unit, table in pairs:
            table.attrs = own.get(unit, {})
    elif isinstance(data, pd.DataFrame) and data.columns.nlevels == 2:
        pairs = [(unit, data[unit]) for unit in data.columns.unique(0)]
    else:
        raise DataError(f"{argument} of a panel must be {_FORMS}.")
    if len(tables := {str(unit): table for unit, table in pairs}) < len(pairs):
        raise DataError("Two units have names that read the same as text. Rename one.")
    return tables


def exog_by_unit(exog: Table | None, units: Any) -> dict[str, Table | None]:
    """Each unit's regressors, from a panel of them or from one table that all units share."""
    stacked = isinstance(exog, pd.DataFrame | pd.Series) and exog.index.nlevels == 2
    if not (stacked or is_panel(exog) or (isinstance(exog, Mapping) and set(map(str, exog)) & set(units))):
        return dict.fromkeys(units, exog)
    tables = by_unit(exog, "The regressors")
    if absent := [unit for unit in units if unit not in tables]:
        raise DataError(f"exog has no table for the unit {absent[0]!r}. Give one for each unit, or one for all.")
    return {unit: tables[unit] for unit in units}


@contextmanager
def naming(unit: str) -> Iterator[None]:
    """Say in which unit an error arose."""
    try:
        yield
    except (DataError, ModelError) as error:
        raise type(error)(f"In the unit {unit!r}: {error}") from None


def observe_units(data: Table, exog: Table | None, transform: Codes | None) -> dict[str, Observations]:
    """Each unit's checked data, with the columns in one order."""
    tables = by_unit(data)
    if len(tables) < 2:
        raise DataError(f"A panel needs at least two units; got {len(tables)}. For one, use bv.BVAR.")
    regressors, units = exog_by_unit(exog, tables), {}
    notes: dict[str, str] = {}
    for unit, table in tables.items():
        with naming(unit), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            units[unit] = observe(_without_empty_ends(table), regressors[unit], transform=transform)
        notes |= {str(each.message): unit for each in caught if str(each.message) not in notes}
    for message, unit in list(notes.items())[:_MOST_WARNINGS]:
        warn(f"In the unit {unit!r}: {message}", DataWarning)
    if len(notes) > _MOST_WARNINGS:
        warn(f"There are {len(notes) - _MOST_WARNINGS} more such warnings about other units.", DataWarning)
    series, exogs = (_alike({unit: getattr(own, name) for unit, own in units.items()}) for name in ("series", "exog"))
    return {unit: Observations(series[unit], exogs[unit]) for unit in units}


def _without_empty_ends(table: Table) -> Table:
    """Rows that only pad a unit to the dates of the others go without a warning."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return table
    filled = np.flatnonzero(named(table, "y").notna().any(axis=1))
    return table.iloc[filled[0] : filled[-1] + 1] if len(filled) else table


def _alike(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The tables with their columns in the order of the first, if all have the same ones and one kind of dates."""
    first, model = next(iter(tables.items()))
    having: dict[str, str] = {}
    for unit, table in tables.items():
        having |= {name: unit for name in table.columns if name not in having}
    for unit, table in tables.items():
        if absent := [name for name in having if name not in table.columns]:
            raise DataError(
                f"The unit {unit!r} lacks the series {absent[0]!r}, which {having[absent[0]]!r} has. Give every unit "
                "the same series, or leave that unit or that series out."
            )
        if table.index.dtype != model.index.dtype:
            raise DataError(
                f"The unit {unit!r} has dates like {table.index[0]}, and {first!r} like {model.index[0]}. Give every "
                "unit the same frequency."
            )
    return {unit: table if list(table) == list(model) else table[model.columns] for unit, table in tables.items()}


def wide_names(units: Any, columns: Any) -> pd.Index:
    """A name for each series of each unit."""
    names = pd.Index([f"{unit}:{column}" for unit in units for column in columns], dtype=str)
    if not names.is_unique:
        raise DataError(f"Two series are both known as {names[names.duplicated()][0]!r}. Rename one without the colon.")
    return names


def joined(units: Mapping[str, Observations]) -> Observations:
    """The units side by side on all their dates, with NaN outside each one's sample."""
    indexes = [own.series.index for own in units.values()]
    earliest, last = min(indexes, key=lambda index: index[0])[:1], max(index[-1] for index in indexes)
    span = last - earliest[0]
    dates = future_dates(earliest - 1, getattr(span, "n", span) + 1)
    tables, layout = {}, {"units": list(units), "attrs": [own.series.attrs for own in units.values()]}
    for name in ("series", "exog"):
        parts = [getattr(own, name) for own in units.values()]
        values = np.full((len(dates), len(parts), parts[0].shape[1]), np.nan)
        for place, part in enumerate(parts):
            values[dates.get_loc(part.index[0]) :][: len(part), place] = part.to_numpy()
        layout[name] = list(parts[0].columns)
        tables[name] = pd.DataFrame(values.reshape(len(dates), -1), dates, wide_names(units, layout[name]))
    tables["series"].attrs = {_LAYOUT: layout}
    return Observations(tables["series"], tables["exog"])


def separated(observations: Observations) -> dict[str, Observations]:
    """The inverse of `joined`."""
    if (layout := observations.series.attrs.get(_LAYOUT)) is None:
        raise DataError(f"A PanelVAR is fitted by bv.fit, bv.fit_many or bv.backtest, to {_FORMS}.")
    dates, count, units = observations.series.index, len(layout["units"]), {}
    series, exog = (
        getattr(observations, name).to_numpy().reshape(len(dates), count, len(layout[name]))
        for name in ("series", "exog")
    )
    for place, (unit, attrs) in enumerate(zip(layout["units"], layout["attrs"], strict=True)):
        present = np.flatnonzero(~np.isnan(series[:, place, 0]))
        rows = slice(present[0], present[-1] + 1)
        own = pd.DataFrame(series[rows, place], dates[rows], layout["series"])
        own.attrs = attrs
        units[unit] = Observations(own, pd.DataFrame(exog[rows, place], dates[rows], layout["exog"]))
    return units
