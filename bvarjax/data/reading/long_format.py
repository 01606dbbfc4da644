"""Spread series that are stacked in one column, with their names beside them."""

import re

import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, suggest, warn
from bvarjax.data.date_labels import fold
from bvarjax.data.reading.grid import Options
from bvarjax.data.reading.names import describes_series, role


def series_names(keys: pd.DataFrame) -> list[str]:
    """A name for each row, from just enough columns to tell the rows apart, preferring the left."""
    distinct = len(keys.drop_duplicates())
    kept = [column for column in keys if (keys[column] != "").any()] or list(keys)
    for column in kept[::-1]:
        rest = [other for other in kept if other != column]
        if rest and len(keys[rest].drop_duplicates()) == distinct:
            kept = rest
    return ["_".join(filter(None, parts)) for parts in keys[kept].itertuples(index=False, name=None)]


def key_columns(texts: pd.DataFrame, values: list[str], given: list[str] | None) -> list[str]:
    """The text columns that say which series a row belongs to. There are none in a wide table."""
    if given:
        for name in given:
            if name not in texts:
                raise DataError(f"name_column={name!r} is not a column. {suggest(name, [*texts, *values])}")
        return given
    repeated = texts.index.has_duplicates
    if not repeated and not any(role(name) == "value" for name in values):
        return []

    def names_series(column: pd.Series) -> bool:
        follows_date = column.groupby(level=0).nunique().max() == 1 if repeated else column.is_unique
        return column.nunique() > 1 and not follows_date and (column != "").mean() > (0 if repeated else 0.99)

    return [name for name in texts if role(name) != "flag" and names_series(texts[name])]


def spread(values: pd.DataFrame, keys: pd.DataFrame) -> pd.DataFrame:
    """One column for each series, in order of first appearance."""
    series = pd.Index(series_names(keys))
    pairs = pd.MultiIndex.from_arrays([values.index, series])
    if pairs.has_duplicates:
        date, name = pairs[pairs.duplicated()][0]
        raise DataError(
            f"The series {name!r} has several rows for {date}. Remove the repeats, or pass the columns "
            "that tell the series apart as name_column=."
        )
    _warn_of_respelling(values.index, series)
    values = without_attributes(values, series)
    columns = {
        name if values.shape[1] == 1 else f"{name}_{variable}": part[variable]
        for name, part in values.groupby(series.to_numpy(), sort=False)
        for variable in values
    }
    return pd.concat(columns, axis=1)


def unit_keys(texts: pd.DataFrame, values: list[str], options: Options, dated: bool) -> list[str]:
    """The column that names a panel's units, then any that name the series within a unit."""
    unit = str(options.unit_column)
    if unit not in texts:
        raise DataError(f"unit_column={unit!r} is not a column. {suggest(unit, [*texts, *values])}")
    if not dated:
        raise DataError("A panel needs dates, and none were found. Name their column as date_column=.")
    if (unnamed := texts[unit] == "").any():
        raise DataError(f"A row for {texts.index[unnamed][0]} has nothing in {unit!r}. Name its unit, or remove it.")
    first = texts[texts[unit] == texts[unit].iloc[0]].drop(columns=unit)
    return [unit, *key_columns(first, values, options.name_column)]


def spread_by_unit(values: pd.DataFrame, keys: pd.DataFrame) -> pd.DataFrame:
    """Columns by unit and series. The first of the `keys` names the units."""
    tables = {}
    for unit, rows in keys.groupby(keys.iloc[:, 0].to_numpy(), sort=False).indices.items():
        table = values.iloc[rows]
        if keys.shape[1] > 1:
            table = spread(table, keys.iloc[rows, 1:])
        elif table.index.has_duplicates:
            raise DataError(
                f"The unit {unit!r} has several rows for {table.index[table.index.duplicated()][0]}. Remove the "
                "repeats, or pass the column that names the series as name_column=."
            )
        tables[unit] = table
    wide = pd.concat({unit: tables[unit] for unit in keys.iloc[:, 0].unique()}, axis=1)
    return wide.reindex(columns=pd.MultiIndex.from_product([wide.columns.unique(0), wide.columns.unique(1)]))


def _warn_of_respelling(dates: pd.Index, series: pd.Index) -> None:
    """Warn of two names that differ only in case or a final stop, and whose rows would make one series."""
    spellings: dict[str, str] = {}
    for name in series.unique():
        other = spellings.setdefault(re.sub(r"\W+$", "", fold(name)), name)
        if other != name and not dates[series == name].isin(dates[series == other]).any():
            warn(f"{other!r} and {name!r} are read as two series. If they are one, spell them alike.", DataWarning)


def without_attributes(values: pd.DataFrame, series: pd.Index) -> pd.DataFrame:
    """Beside a column called "value", leave out what is constant in each series, such as its decimals."""
    if not any(role(name) == "value" for name in values):
        return values
    varies = values.groupby(series.to_numpy()).nunique().max() > 1
    kept = [name for name in values if role(name) == "value" or varies[name]]
    if lost := [name for name in values if name not in kept and not describes_series(name) and values[name].count()]:
        warn(f"Left out column {', '.join(map(repr, lost))}, which is constant in each series.", DataWarning)
    return values[kept]
