"""What was known at each forecast origin, and what counts as the outcome."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, ModelError, check_choice, check_integer, suggest
from bvarjax.core.types import Table
from bvarjax.data import record
from bvarjax.data.combine import combine
from bvarjax.data.frequencies import Spacing, at_own_frequency, lower_frequencies, on_rows, rows_in, spacings, spoken
from bvarjax.data.units import Conversion
from bvarjax.data.vintages import Release, Vintages, releases

Lags = int | Mapping[str, int] | None
"""How many rows after its own a value is published: for all series, or by name."""

_FEWEST_SHARED = 8  # values from which to judge a vintage's units
_OTHER_BASE = 5.0  # The distance from the data, in typical changes from one period to the next, that no revision makes.
_LATE = 3  # How many times its usual gap a vintage may be late, as after a government's shutdown.


def latest(vintages: Vintages | None) -> Table:
    """The last vintage of each series, as one table."""
    if vintages is None:
        raise DataError("backtest needs data, or vintages whose latest can stand in for them.")
    tables = [history[-1].table() for history in releases(vintages, None).values()]
    if isinstance(tables[0].index, pd.PeriodIndex):
        return combine(*tables)
    entries = {name: entry for table in tables for name, entry in record.entries(table).items()}
    return record.with_entries(pd.concat(tables, axis=1), entries)


class Calendar:
    """The data, and when each value came out.

    Attributes:
        data: The final data.
        outcomes: The values that forecasts are scored against, on the same rows.
        spaced: The series of lower frequency. Their rules are those of any one model, and mean nothing here.
        plain: Whether each origin simply knows the rows up to it, and every series has the rows' frequency.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        models: Iterable[object],
        vintages: Vintages | None,
        lags: Lags,
        release: int | str,
        codes: Mapping[str, str] | None,
    ) -> None:
        self.data, self._lags = data, _lags(lags, data.columns)
        rules = {str(name): "last" for model in models for name in getattr(model, "aggregation", None) or ()}
        self.spaced: dict[str, Spacing] = spacings(data, dict.fromkeys(lower_frequencies(data), "last") | rules)
        self._releases = {} if vintages is None else releases(vintages, data.index, codes)
        for name, history in self._releases.items():
            self._check(name, history[-1].values.index)
        self.plain = vintages is None and lags is None and not self.spaced
        self._release = _checked_release(release, bool(self._releases))
        self.outcomes = self.outcomes_in({})[0]

    def _check(self, name: str, own: pd.Index) -> None:
        if name not in self.data.columns:
            raise DataError(f"vintages hold {name!r}, which is not in the data. {suggest(name, self.data.columns)}")
        ratio = self.spaced[name].ratio if name in self.spaced else 1
        if isinstance(own, pd.PeriodIndex) and rows_in(own.freqstr, self.data.index, name) not in (1, ratio):
            raise DataError(
                f"The vintages of {name!r} are {spoken(own.freqstr)}, and its data are not. Use bv.combine."
            )

    def _check_units(self, name: str, release: Release) -> None:
        """Refuse a vintage in other units than the data: by their records, and then by their values."""
        ours, theirs = record.of(self.data, name), record.check(release.values, release.entry)
        which = f"The vintage of {name!r} that was out at {release.published}"
        remedy = "Give the data and the vintages as levels, and transform= to bv.backtest."
        if ours.name and theirs.name and not ours.is_like(theirs, release.values.index):
            raise DataError(f"{which} is {theirs}, and the data are {ours}. {remedy}")
        both = np.array([self.data[name], on_rows(release.values, self.data.index)])
        final, then = both[:, ~np.isnan(both).any(axis=0)]
        if len(final) >= _FEWEST_SHARED:
            sizes, change = np.linalg.norm([final, then], axis=1), np.sqrt(np.mean(np.diff(final) ** 2))
            if sizes.max() > 2 * sizes.min() or np.median(np.abs(final - then)) > _OTHER_BASE * change:
                raise DataError(
                    f"{which} is in other units than the data, or has another base year: its last value is "
                    f"{then[-1]:.4g}, and theirs at that date {final[-1]:.4g}. {remedy}"
                )

    def _latest(self, name: str, origin: Hashable) -> Release:
        """The last vintage that was out by the end of the origin, or a DataError if one is missing there."""
        history = self._releases[name]
        rows = np.array([_ordinal(each.published) for each in history])
        if not (count := np.sum(rows <= (now := _ordinal(origin)))):
            raise DataError(
                f"The first vintage of {name!r} is of {history[0].published}, after the origin {origin}. "
                "Move start later."
            )
        gaps = np.diff(np.unique(rows))
        usual = max(np.median(gaps) if len(gaps) else 1, self.spaced[name].ratio if name in self.spaced else 1)
        if now - rows[count - 1] > usual * (1 if count == len(rows) else _LATE):
            raise DataError(
                f"At the origin {origin}, the last vintage of {name!r} is that of {history[count - 1].published}, so "
                "later ones are missing. Add them, or move end earlier."
            )
        return history[count - 1]

    def check_origins(self, origins: pd.Index) -> None:
        """Refuse origins that lack their vintages, and vintages that they use which are in other units."""
        for name in self._releases:
            used = {id(release): release for release in (self._latest(name, origin) for origin in origins)}
            for release in used.values():
                self._check_units(name, release)

    def outcomes_in(self, units: Mapping[str, str]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The outcomes in these units, each worked out within its own vintage; and the row at which each was out.

        A row is given by its position in the data. A figure that no vintage holds is never out.
        """
        outcomes, rows, release = self.data.copy(), self.data.index, self._release
        out = pd.DataFrame({name: np.arange(len(rows)) + float(self._lags.get(name, 0)) for name in outcomes}, rows)
        for name, entry in record.trusted(self.data, list(units)).items():
            own = self.data[name]
            if name in self.spaced and (frequency := self.spaced[name].frequency):
                own = at_own_frequency(own, frequency)
            outcomes[name] = on_rows(_converted(own, entry, units[name]), rows)
        for name, history in self._releases.items():
            columns = (
                _converted(each.values, record.check(each.values, each.entry), units.get(name)) for each in history
            )
            table = np.column_stack([on_rows(column, rows) for column in columns])
            if release != "data":
                counts = np.cumsum(~np.isnan(table), axis=1)
                wanted = counts[:, -1:] if release == "latest" else 1 if release == "first" else release
                place = (counts == wanted).argmax(axis=1)
                outcomes[name] = np.where((counts == wanted).any(axis=1), table[np.arange(len(table)), place], np.nan)
            holds = np.isclose(table, outcomes[[name]].to_numpy(), rtol=1e-9, atol=1e-12)
            published = np.array([_ordinal(each.published) - _ordinal(rows[0]) for each in history])
            out[name] = np.maximum(out[name], np.where(holds.any(axis=1), published[holds.argmax(axis=1)], np.inf))
        return outcomes, out

    def known(self, origin: Hashable) -> pd.DataFrame:
        """The rows up to the origin, as they stood at its end."""
        table, entries = self.data.loc[:origin].copy(), record.entries(self.data)
        for name in self._releases:
            release = self._latest(name, origin)
            table[name] = on_rows(release.values, table.index)
            entries = {other: entry for other, entry in entries.items() if other != name}
            entries |= record.entries(release.table())
        lags = np.array([self._lags.get(name, 0) for name in table])
        # The record must not show a level that was not yet out.
        entries = {name: record.until(entry, origin - self._lags.get(name, 0)) for name, entry in entries.items()}  # type: ignore[operator]
        return record.with_entries(table.mask(np.arange(len(table))[::-1, None] < lags), entries)

    def timing(self, origins: pd.Index, names: list[str]) -> pd.DataFrame:
        """By series: the least `delay` in rows with which a value was out, and the rows in its `period`."""
        period = [self.spaced[name].ratio if name in self.spaced else 1 for name in names]
        delays = [self.known(origin)[names].notna().to_numpy()[::-1].argmax(axis=0) for origin in origins[-12:]]
        return pd.DataFrame({"delay": np.min(delays, axis=0), "period": period}, names)


def _ordinal(row: Any) -> int:
    return getattr(row, "ordinal", row)


def _converted(values: pd.Series, entry: record.Checked, units: str | None) -> pd.Series:
    if units is None:
        return values
    with np.errstate(all="ignore"):
        converted = Conversion(values, entry.sound(), None, None, units).of_observed()
    return pd.Series(converted, values.index).where(values.notna())


def _checked_release(release: int | str, with_vintages: bool) -> int | str:
    if isinstance(release, str):
        check_choice("release", release, ("data", "first", "latest"))
    else:
        check_integer("release", release)
    if release != "data" and not with_vintages:
        raise ModelError("release chooses among vintages. Give vintages= too.")
    return release


def _lags(lags: Lags, columns: pd.Index) -> dict[str, int]:
    if isinstance(lags, Integral):
        lags = dict.fromkeys(columns, int(lags))
    if lags is not None and not isinstance(lags, Mapping | pd.Series):
        raise ModelError(f"publication_lags must be a number of rows, or map series to one; got {lags!r}.")
    by_name = {} if lags is None else {str(name): lag for name, lag in lags.items()}
    for name, lag in by_name.items():
        check_choice("A key of publication_lags", name, columns)
        check_integer(f"publication_lags[{name!r}]", lag, 0)
    return by_name
