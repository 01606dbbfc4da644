"""Series of a lower frequency than their table: where their values stand, and what they say of its rows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, ModelError, check_choice, suggest
from bvarjax.data.dates import FREQUENCY_NAMES

RULES = ("last", "mean", "sum", "growth")
_MONTHS = {"M": 1, "Q": 3, "Y": 12}

Aggregation = Mapping[str, str] | None
"""The rule of each series of lower frequency."""


class Spacing(NamedTuple):
    """How a series of lower frequency is seen."""

    rule: str
    ratio: int  # the rows in one of its periods
    frequency: str | None  # None if the rows have no dates

    @property
    def weights(self) -> np.ndarray:
        """One of its values as a sum over the latest rows, newest first."""
        ones = np.ones(self.ratio)
        by_rule = {"last": ones[:1], "sum": ones, "mean": ones / self.ratio}
        return by_rule.get(self.rule, np.convolve(ones, ones) / self.ratio)


def check_aggregation(aggregation: object) -> None:
    """Check a model's `aggregation` argument."""
    if aggregation is not None and not isinstance(aggregation, Mapping):
        raise ModelError(f"aggregation must map series to rules, as in {{'gdp': 'growth'}}; got {aggregation!r}.")
    for name, rule in (aggregation or {}).items():
        check_choice(f"aggregation[{name!r}]", rule, RULES)


def spoken(frequency: str) -> str:
    """A frequency as an adjective."""
    return FREQUENCY_NAMES.get(frequency[0], "business-daily")


def rows_in(frequency: str, index: pd.Index, what: str) -> int:
    """How many of the index's periods make one of `frequency`, which is that of `what`."""
    if not isinstance(index, pd.PeriodIndex):
        raise DataError(f"{what} is {spoken(frequency)}, and the rows have no dates. Give the data a PeriodIndex.")
    if pd.PeriodDtype(frequency) == index.dtype:
        return 1
    low, high = _MONTHS.get(frequency[0], 0), _MONTHS.get(index.freqstr[0], 0)
    if low > high > 0:
        period = index[0].asfreq(frequency)
        if period.asfreq(index.freq, how="end").end_time == period.end_time:
            return low // high
    raise DataError(
        f"{what} is {spoken(frequency)} ({frequency}), which {spoken(index.freqstr)} rows ({index.freqstr}) do not "
        "divide. Months divide quarters and years, and quarters divide years: resample the data to one of these."
    )


def closing(index: pd.PeriodIndex, frequency: str) -> np.ndarray:
    """True at each row that ends a period of `frequency`."""
    return np.asarray(index.asfreq(frequency).asfreq(index.freq, how="end") == index)


def lower_frequencies(frame: pd.DataFrame) -> dict[str, str]:
    """The columns that `combine` recorded at a lower frequency than the rows have, with that frequency."""
    if not isinstance(frame.index, pd.PeriodIndex):
        return {}
    recorded, rows = frame.attrs.get("frequencies", {}), _MONTHS.get(frame.index.freqstr[0], 0)
    return {name: recorded[name] for name in frame if name in recorded and _MONTHS.get(recorded[name][0], 0) > rows}


def own_frequencies(frame: pd.DataFrame) -> dict[str, str]:
    """`lower_frequencies`, and the columns whose values stand only whole quarters or years apart."""
    found, months = lower_frequencies(frame), _MONTHS.get(getattr(frame.index, "freqstr", "-")[0], 0)
    for name in frame.columns.difference(list(found), sort=False) if months else ():
        rows = frame.index.asi8[frame[name].notna()]
        apart = months * np.gcd.reduce(np.diff(rows)) if len(rows) > 1 else 0
        if apart > months and apart in (3, 12):
            found[name] = "Q-DEC" if apart == 3 else "Y-DEC"
    return found


def on_rows(values: pd.Series, rows: pd.Index) -> pd.Series:
    """A series at these rows, with the value of a longer period in its last."""
    same = values.index.dtype == rows.dtype or not isinstance(rows, pd.PeriodIndex)
    return (values if same else values.set_axis(values.index.asfreq(rows.freq, how="end"))).reindex(rows)


def at_own_frequency(column: pd.Series, frequency: str) -> pd.Series:
    """A column of lower frequency with one row to each period that ends within the table."""
    index, name = pd.PeriodIndex(column.index), f"Column {column.name!r}"
    rows_in(frequency, index, name)
    ends = closing(index, frequency)
    if (wrong := column.notna().to_numpy() & ~ends).any():
        period = index[wrong][0].asfreq(frequency)
        raise DataError(
            f"{name} is {spoken(frequency)} and has a value at {index[wrong][0]}. The value of {period} belongs in its "
            f"last row, {period.asfreq(index.freq, how='end')}: move it, or build the table with bv.combine."
        )
    return column[ends].set_axis(index[ends].asfreq(frequency))


def spacings(series: pd.DataFrame, aggregation: Aggregation) -> dict[str, Spacing]:
    """How each series in `aggregation` is seen, after checking that its values stand where they should."""
    rules, recorded = {str(name): rule for name, rule in (aggregation or {}).items()}, lower_frequencies(series)
    for name in rules:
        if name not in series.columns:
            raise ModelError(f"aggregation names {name!r}, which is not in the data. {suggest(name, series.columns)}")
    for name in recorded:
        if name not in rules:
            raise ModelError(
                f"Column {name!r} is {spoken(recorded[name])}, and the rows are {spoken(series.index.freqstr)}. Give "
                f"the model its rule, as in aggregation={{{name!r}: 'mean'}}. Choose from: {', '.join(RULES)}."
            )
    return {name: _spacing(series[name], rules[name], recorded.get(name)) for name in series if name in rules}


def _spacing(column: pd.Series, rule: str, frequency: str | None) -> Spacing:
    """Without a record, the frequency follows from the usual distance between the values."""
    index, rows = column.index, np.flatnonzero(column.notna())
    usual = int(np.quantile(np.diff(rows), 0.5, method="lower")) if len(rows) > 1 else 1
    if not isinstance(index, pd.PeriodIndex):
        phases = rows % usual
        if usual == 1 or (wrong := phases != np.bincount(phases).argmax()).any():
            place = "in consecutive rows" if usual == 1 else f"every {usual} rows, and at {index[rows[wrong][0]]}"
            raise DataError(f"Column {column.name!r} has values {place}. aggregation needs them evenly spaced apart.")
        return Spacing(rule, usual, None)
    if frequency is None:
        months = usual * _MONTHS.get(index.freqstr[0], 0)
        if index.freqstr[0] == "Y" or (usual > 1 and months not in (0, 3, 12)):
            raise DataError(
                f"Column {column.name!r} has a value every {usual} {spoken(index.freqstr)} rows, which is no lower "
                "frequency that they divide. aggregation takes quarterly and annual series."
            )
        frequency = "Q" if index.freqstr[0] != "Q" and months < 12 else "Y"
    at_own_frequency(column, frequency)
    return Spacing(rule, rows_in(frequency, index, f"Column {column.name!r}"), frequency)
