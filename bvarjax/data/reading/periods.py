"""Give the dated rows their periods, and put the periods in order."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, warn
from bvarjax.data.date_labels import recognise
from bvarjax.data.dates import FREQUENCY_NAMES, parse_dates
from bvarjax.data.reading import grid as limits
from bvarjax.data.reading.date_search import Dates
from bvarjax.data.reading.grid import Grid, Options, text_of


class Stacked(DataError):
    """The file has rows of several `frequencies`, and none of them was chosen."""

    frequencies: list[str]


def date_rows(dates: Dates, grid: Grid, names: list[str], options: Options) -> tuple[list[int], pd.PeriodIndex]:
    """The rows at the wanted frequency, and their periods."""
    labels, periods = _parsed(dates, options)
    for column, others in dates.others.items():
        row = _first_disagreement(dict(zip(labels, periods, strict=True)), others, options)
        if row is not None:
            remedy = "Rename one, then pass" if names[dates.columns[0]] == names[column] else "Pass"
            raise DataError(
                f"Columns {names[dates.columns[0]]!r} and {names[column]!r} give different dates in "
                f"{grid.place(row)}. {remedy} date_column=, and the series that it dates as columns=."
            )
    return list(labels), periods


def without_disagreeing(dates: Dates, options: Options) -> Dates:
    """Once the user has chosen the dates, only the other columns that say the same are dates too."""
    if not dates.others:
        return dates
    by_row = dict(zip(*_parsed(dates, options), strict=True))
    varying = {column: labels for column, labels in dates.others.items() if len(set(labels.values())) > 1}
    same = {c: labels for c, labels in varying.items() if _first_disagreement(by_row, labels, options) is None}
    return dataclasses.replace(dates, others=same)


def restates_dates(part: str | None, cells: list[Any], periods: pd.PeriodIndex) -> bool:
    """Whether a column that is named for a part of the date holds that part of each row's date."""
    if part not in ("year", "quarter", "month", "day") or not all(text_of(cell).isdecimal() for cell in cells):
        return False
    values = np.array([int(text_of(cell)) for cell in cells])
    if part == "year":
        return bool(np.all((values == periods.start_time.year) | (values == periods.end_time.year)))
    low, high = getattr(periods.start_time, part), getattr(periods.end_time, part)
    return bool(np.all(((low <= values) & (values <= high)) | (high < low)))


def _parsed(dates: Dates, options: Options) -> tuple[dict[int, Any], pd.PeriodIndex]:
    labels = _one_frequency(dates.labels, options.frequency)
    frequency = "D" if options.frequency == "B" else options.frequency  # `regular` drops the weekends
    return labels, parse_dates(labels.values(), frequency=frequency, dayfirst=options.dayfirst)


def _unit(cell: Any) -> str | None:
    label = recognise(cell)
    if label is None or label.kind == "number":
        return "Y" if label and float(label.text) % 1 == 0 and float(label.text) < 3000 else None
    return "M" if label.kind == "numbered" else label.kind


def _one_frequency(labels: dict[int, Any], frequency: str | None) -> dict[int, Any]:
    """Choose among annual, quarterly and monthly rows stacked in one file."""
    units = {row: _unit(label) for row, label in labels.items()}
    examples = {units[row]: text_of(labels[row]) for row in reversed(labels)}
    if len(examples) < 2 or None in examples:
        return labels
    if "swappable" in examples or {"M", "D"} == set(examples):
        # A spreadsheet converts the labels that it can, and may swap day and month as it does.
        first, second, *_ = examples.values()
        raise DataError(f"The dates are written in two ways, as {first!r} and {second!r}. Write them alike.")
    if "D" in examples:  # Days may be the stamps of months or quarters.
        stamped = parse_dates([label for row, label in labels.items() if units[row] == "D"]).freqstr[0]
        if stamped in "QMW" and stamped not in examples and frequency != "D":
            units = {row: stamped if unit == "D" else unit for row, unit in units.items()}
            examples[stamped] = examples.pop("D")
    present = [unit for unit in FREQUENCY_NAMES if unit in examples]
    mix = ", ".join(f"{FREQUENCY_NAMES[unit]} ({examples[unit]!r})" for unit in present)
    if frequency is None or frequency[0] not in present:
        choices = " or ".join(f'frequency="{unit}"' for unit in present)
        error = Stacked(
            f'The file stacks several frequencies: {mix}. Pass {choices}, or frequency="mixed" for each series at '
            "its highest."
        )
        error.frequencies = present
        raise error
    return {row: label for row, label in labels.items() if units[row] == frequency[0]}


def _first_disagreement(periods: dict[int, pd.Period], others: dict[int, Any], options: Options) -> int | None:
    """The first row where a second column of dates, such as that of a table alongside, says otherwise."""
    rows = [row for row in periods if row in others]
    if len({others[row] for row in rows}) < 2:  # a date of release or of download
        return None
    try:
        second = parse_dates([others[row] for row in rows], dayfirst=options.dayfirst)
    except DataError:
        return rows[0]
    first = pd.PeriodIndex([periods[row] for row in rows])
    if len(rows) == len(periods):
        apart = (first.start_time > second.end_time) | (second.start_time > first.end_time)
    else:
        apart = first.astype(str) != second.astype(str)
    return rows[apart.argmax()] if apart.any() else None


def regular(frame: pd.DataFrame, frequency: str | None) -> pd.DataFrame:
    """Oldest first, with an empty row for each period that the file skips."""
    frame = frame.sort_index()
    if frequency == "B":
        weekend = frame.index.day_of_week > 4
        observed = frame.index[weekend & frame.notna().any(axis=1)]
        if len(observed):
            raise DataError(f'There are values for {observed[0]}, on a weekend. Pass frequency="D".')
        if weekend.all():
            raise DataError('All the dates are on weekends. Pass frequency="D".')
        frame = frame[~weekend]
        frame.index = frame.index.asfreq("B")
    first, last = frame.index[0], frame.index[-1]
    if (last.ordinal - first.ordinal + 1) * frame.shape[1] > limits.MAX_CELLS:
        raise DataError(f"The periods from {first} to {last} need over {limits.MAX_CELLS:,} cells. Pass columns=.")
    periods = pd.period_range(first, last, name="date")
    if len(frame) < len(periods) / 2:
        warn(f"The file has only {len(frame)} of the {len(periods)} periods from {first} to {last}.", DataWarning)
    return frame.reindex(periods)
