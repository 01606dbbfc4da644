"""The record of how each series was transformed, and of the levels that it came from.

The record travels in `DataFrame.attrs`, which pandas drops in some operations and keeps through others that make it
false. So only this module reads it, and it checks an entry against the column's dates and values at every use.
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, warn
from bvarjax.data.frequencies import closing, spoken
from bvarjax.data.recipes import Step, stages, steps, total_scale

_ENTRIES = "transforms"
BY_FIT = "transformed_by_fit"
"""The key in a fit's own copy of the `attrs` that lists the series which it took as levels and transformed itself."""

_ROUNDING = 0.02  # How far, in standard deviations, a value may lie from what its recorded level gives.
_CHANGE = Step("difference", 1)
_LONGEST_SUM = 12  # changes in one known sum; a longer sum would widen the band of every date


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

    @classmethod
    def to(cls, name: str, levels: pd.Series) -> Self:
        """The entry for a transformation of these levels, whose rows may be in any order."""
        ordinals = _ordinals(levels.index)
        values = np.full(np.ptp(ordinals) + 1, np.nan)
        values[ordinals - ordinals.min()] = levels.to_numpy(dtype=float, na_value=np.nan)
        return cls(name, getattr(levels.index, "freqstr", None), int(ordinals.min()), values.tolist())

    def series(self) -> pd.Series:
        """The levels, on their own periods or row numbers."""
        numbers = pd.RangeIndex(self.first, self.first + len(self.levels))
        dated = self.frequency is not None
        return pd.Series(self.levels, pd.PeriodIndex.from_ordinals(numbers, freq=self.frequency) if dated else numbers)

    def arguments(self) -> dict[str, Any]:
        """What rebuilds it, as plain data."""
        levels = [None if np.isnan(level) else level for level in self.levels.tolist()]
        return {"name": str(self), "frequency": self.frequency, "first": self.first, "levels": levels}


def _ordinals(periods: pd.Index) -> np.ndarray:
    return periods.asi8 if isinstance(periods, pd.PeriodIndex) else periods.to_numpy()


def entries(frame: pd.DataFrame) -> dict[str, str]:
    """The record as it stands, unchecked, by the text of each column's label."""
    return {str(name): entry for name, entry in frame.attrs.get(_ENTRIES, {}).items()}


def with_entries(frame: pd.DataFrame, record: Mapping[Any, str]) -> pd.DataFrame:
    """The frame, with this record in place of its own."""
    frame.attrs = {key: value for key, value in frame.attrs.items() if key != _ENTRIES}
    frame.attrs |= {_ENTRIES: dict(record)} if record else {}
    return frame


class Checked(NamedTuple):
    """An entry of the record, set against its column.

    Attributes:
        name: The transformation; None if the record does not say, or no longer does.
        factor: What the column was multiplied by afterwards.
        levels: Those on record, at the column's own frequency; None if there are none.
        holds: At the same periods, whether the column has the value that those levels give.
        fault: Why the entry is false, if it is. A level that was changed is only unknown.
    """

    name: str | None
    factor: float = 1.0
    levels: pd.Series | None = None
    holds: pd.Series | None = None
    fault: str | None = None

    def sound(self) -> Self:
        """The entry, or a DataError if it is false."""
        if self.fault is not None:
            raise DataError(self.fault)
        return self

    def chain(self, periods: pd.Index) -> list[Step]:
        """The steps from the level to the column, at the frequency of its own periods."""
        return [*steps(self.name or "level", periods), Step("scale", factor=self.factor)]

    def known(self, periods: pd.Index) -> list[np.ndarray]:
        """The values before each step of `chain`, at those of these periods where the record holds; else NaN."""
        chain = self.chain(periods)
        if self.levels is None or self.holds is None or self.levels.index.dtype != periods.dtype:
            return [np.full(len(periods), np.nan)] * len(chain)
        whole = (pd.Series(stage, self.levels.index) for stage in stages(chain, self.levels.to_numpy())[:-1])
        return [stage.where(self.holds).reindex(periods).to_numpy() for stage in whole]

    def is_like(self, other: "Checked", periods: pd.Index) -> bool:
        """Whether two entries are the same transformation, however each is spelt."""
        chains = self.chain(periods), other.chain(periods)
        forms = [[step for step in chain if step.kind != "scale"] for chain in chains]
        return forms[0] == forms[1] and math.isclose(total_scale(chains[0]), total_scale(chains[1]), rel_tol=0.01)

    def __str__(self) -> str:
        return repr(str(self.name)) + f" times {self.factor:g}" * (self.factor != 1)


def check(column: pd.Series, entry: str | None) -> Checked:
    """What can be trusted of a column's entry. A bare name, which the user has set, is taken at its word."""
    if not isinstance(entry, Applied) or (entry.frequency is None) == isinstance(column.index, pd.PeriodIndex):
        return Checked(None if entry is None else str(entry))
    name, levels, own = str(entry), entry.series(), at_frequency(column, entry.frequency)
    remedy = f'Transform it last, or set data.attrs["transforms"][{column.name!r}] to what it is now.'
    if own is None:
        fault = (
            f"Column {column.name!r} was changed after its transformation {name!r}: that was of "
            f"{spoken(str(entry.frequency))} values, and these are not. {remedy}"
        )
        return Checked(None, fault=None if name == "level" else fault)
    observed = own.reindex(levels.index).to_numpy(float, na_value=np.nan)
    with np.errstate(all="ignore"):
        expected = stages(steps(name, levels.index), levels.to_numpy())[-1]
    if not (both := ~np.isnan(observed) & ~np.isnan(expected) & (expected != 0)).any():
        return Checked(name, 1.0, levels, pd.Series(False, levels.index))
    room = _ROUNDING * (np.nanstd(observed) or np.nanstd(expected)) + 1e-12 * np.abs(observed)
    for factor in (1.0, float(np.median(observed[both] / expected[both])))[: 1 + (both.sum() > 1)]:
        if factor and (holds := np.abs(observed - factor * expected) <= room)[both].mean() > 0.5:
            return Checked(name, factor, levels, pd.Series(holds, levels.index))
    fault = f"Column {column.name!r} was changed after its transformation {name!r}, which therefore cannot be undone."
    return Checked(None, fault=None if name == "level" else f"{fault} {remedy}")


def at_frequency(column: pd.Series, frequency: str | None) -> pd.Series | None:
    """The column with a row to each period of this frequency, or None if its values do not stand in their last rows."""
    index = column.index
    if frequency is None or pd.PeriodDtype(frequency) == index.dtype:
        return column
    ends, periods = closing(index, frequency), index.asfreq(frequency)
    lower = len(index) and periods[0].asfreq(index.freq, "start") != periods[0].asfreq(index.freq, "end")
    return column[ends].set_axis(periods[ends]) if lower and not column[~ends].notna().any() else None


def of(frame: pd.DataFrame, name: str) -> Checked:
    """The checked entry of one column of a frame whose index is periods or row numbers."""
    return check(frame[name], entries(frame).get(str(name)))


def trusted(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, Checked]:
    """The entries of columns whose transformation is about to be undone. One that is unknown counts as a level."""
    found = {name: of(frame, name).sound() for name in names}
    warn_of_unknown([name for name, entry in found.items() if entry.name is None])
    return found


def warn_of_unknown(names: list[Any]) -> None:
    """Say that these columns count as levels."""
    if names:
        warn(
            f"The record of transformations has no entry for {', '.join(map(repr, names))}, so that is taken for a "
            "level and not undone. pandas drops the record when tables are joined, and it does not follow a new name. "
            "Give bv.fit the levels with transform= ('level' if nothing is to be transformed), or set "
            f'data.attrs["transforms"] = {{{names[0]!r}: "annualized_growth", ...}} to say what each series is.',
            DataWarning,
        )


def known_sums(frame: pd.DataFrame, name: str) -> Iterator[tuple[int, int, float]]:
    """A missing level leaves the changes around it missing, and their sum known: its last row, count and value.

    Changes that were blanked on purpose have their levels on record, and stay blank.
    """
    values, entry = frame[name].to_numpy(), entries(frame).get(name)
    if not isinstance(entry, Applied) or not np.isnan(values).any() or not np.isnan(entry.levels).any():
        return
    found = check(frame[name], entry)
    if found.levels is None or found.holds is None or found.levels.index.dtype != frame.index.dtype:
        return
    chain = found.chain(frame.index)
    if [step for step in chain if step.kind != "scale"] not in ([_CHANGE], [Step("log"), _CHANGE]):
        return
    level = found.levels.reindex(frame.index).to_numpy()
    level = total_scale(chain) * (np.log(level) if chain[0].kind == "log" else level)
    false = ~np.isnan(values) & ~found.holds.reindex(frame.index, fill_value=False).to_numpy()
    seen = np.flatnonzero(~np.isnan(level))
    for before, after in zip(seen[:-1], seen[1:], strict=True):
        blank = np.isnan(values[before + 1 : after + 1]).all()
        if 1 < after - before <= _LONGEST_SUM and blank and found.holds.any() and not false[before : after + 2].any():
            yield after, after - before, level[after] - level[before]


def informative(frame: pd.DataFrame) -> np.ndarray:
    """True at each cell that has a value, or ends a known sum."""
    present = frame.notna().to_numpy(copy=True)
    for place, name in enumerate(frame):
        present[[row for row, _, _ in known_sums(frame, name)], place] = True
    return present


def until(entry: str, last: Hashable) -> str:
    """The entry without the levels of periods that end after the row `last`."""
    if not isinstance(entry, Applied) or (entry.frequency is None) == isinstance(last, pd.Period):
        return entry
    index = entry.series().index
    ends = index.asfreq(last.freq, "end") if isinstance(last, pd.Period) else index
    return Applied(entry, entry.frequency, entry.first, entry.levels[: np.sum(ends <= last)].tolist())


def linked(name: str, old: pd.Series, new: pd.Series, first: Hashable | None) -> Applied:
    """The entry for a series whose transformed values come from `new` levels from the period `first` on, else `old`.

    The two may be of different vintages or base years. So the old levels are chain-linked to the new ones: they are
    moved until they meet them, in a way that leaves their transformed values as they were.
    """
    index = Applied.to(name, old.combine_first(new)).series().index
    chain, (before, after) = steps(name, index), (each.reindex(index).to_numpy(copy=True) for each in (old, new))
    shared = np.flatnonzero(~np.isnan(before + after))
    last = shared[-1] if len(shared) else np.flatnonzero(~np.isnan(before))[-1]
    join = index.get_loc(first) if first in index else last + 1
    polynomial = np.ones(1)
    for step in chain:
        polynomial = np.convolve(polynomial, [1, *[0] * (step.lag - 1), -1] if step.lag else [1])
    in_logs, order = any(step.kind in ("log", "ratio") for step in chain), len(polynomial) - 1
    with np.errstate(all="ignore"):
        gap = np.nan_to_num(np.log(after / before) if in_logs else after - before) * bool(order)
    for date in range(join - order - 1, -1, -1):
        gap[date] = -(polynomial[:-1] @ gap[date + order : date : -1]) / polynomial[-1]
    moved = before * np.exp(gap) if in_logs else before + gap
    early = np.arange(len(index)) < join
    return Applied.to(name, pd.Series(np.where(early & ~np.isnan(moved), moved, after), index))
