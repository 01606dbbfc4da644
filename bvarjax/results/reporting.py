"""Forecasts as forecasters report them: in other units and at lower frequencies, joined to the observed past."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.analysis.update import spaced_series
from bvarjax.core.reduced import ReducedForm
from bvarjax.data import record
from bvarjax.data.frequencies import closing, rows_in
from bvarjax.data.observations import future_dates
from bvarjax.data.units import Conversion

_YEARS_BACK = 5  # enough for second differences of annual averages of a growth rate
_ROWS_IN_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": 53}
_STEP = 1e-30  # imaginary, which gives derivatives without rounding error


def rows_in_year(periods: pd.Index) -> int:
    """How many of these periods span a year; one if they are not dates."""
    return _ROWS_IN_YEAR.get(getattr(periods, "freqstr", "Y")[0], 1)


def frequency_of(periods: pd.Index) -> str | None:
    """The frequency of some periods; None for row numbers."""
    return getattr(periods, "freqstr", None)


def whole_periods(index: pd.Index, horizon: int, frequency: str | None) -> int:
    """A horizon after the rows `index`, raised to the end of the period that it stops in."""
    if frequency is None:
        return horizon
    ratio = rows_in(frequency, index, "frequency")
    return horizon + int(closing(future_dates(index, horizon + ratio), frequency)[horizon - 1 :].argmax())


def slopes(conversion: Conversion, path: Float[np.ndarray, " rows"], first: int) -> Float[np.ndarray, "row period"]:
    """The derivatives of a converted path by its values from row `first` on; NaN where a level is not positive."""
    values = conversion.of_paths(path + 1j * _STEP * np.eye(len(path))[first:])
    return np.where(np.abs(values.imag) < 1e-10, values.imag / _STEP, np.nan)  # The log of a negative is complex.


class Reporting:
    """A fit's series at any frequency and in any units, over the sample and `horizon` more rows.

    Attributes:
        ahead: The rows after the sample.
        steps: The position of each of those.
        floors: The lowest value that each series with a floor can show.
    """

    def __init__(self, reduced: ReducedForm, horizon: int) -> None:
        self._reduced, self._recorded = reduced, reduced.estimate.series
        # pandas copies a table's record in every operation, so the work is done on one without it.
        self._series = pd.DataFrame(self._recorded.to_numpy(), self._recorded.index, self._recorded.columns)
        self._spaced, self.ahead = spaced_series(reduced.estimate), future_dates(self._series.index, horizon)
        self._rows = self._series.index.append(self.ahead)
        self.steps = {date: step for step, date in enumerate(self.ahead)}
        self._entries: dict[str, record.Checked] = {}
        floors = () if reduced.floor is None else zip(reduced.variables, reduced.floor, strict=True)
        self.floors: dict[str, float] = {name: float(floor) for name, floor in floors if np.isfinite(floor)}

    def dates(self, names: Iterable[str], frequency: str | None) -> pd.Index:
        """The rows ahead; or the whole periods of a frequency, from the first that a series has not completed."""
        if frequency is None:
            return self.ahead
        rows_in(frequency, self._rows, "frequency")
        rows = self._rows[min(self._next(name) for name in names) :]
        return rows[closing(rows, frequency)].asfreq(frequency)

    def _next(self, name: str) -> int:
        """The row after a series' last value."""
        present = ~np.isnan(self._series[name].to_numpy()) if name in self._series else [True]
        return max(len(self._series) - int(np.argmax(present[::-1])), len(self._series) - self._reduced.row_count)

    def own_units(self, name: str) -> str:
        """The transformation on record for a series."""
        return str(record.entries(self._recorded).get(name, "level"))

    def conversion(self, name: str, frequency: str | None, units: str | None, back: int | None = None) -> Conversion:
        """That of one series over the sample's last `back` rows, by default all, and the rows ahead."""
        rows = self._rows[0 if back is None else len(self._series) - back :]
        observed = self._series[name].reindex(rows) if name in self._series else pd.Series(np.nan, rows, name=name)
        self.read_record([name], frequency, {} if units is None else {name: units})
        entry = self._entries.get(name) if self._changes(name, frequency, units) else None
        return Conversion(observed, entry or record.Checked(None), self._spaced.get(name), frequency, units)

    def read_record(self, names: Iterable[str], frequency: str | None, units: Mapping[str, str]) -> None:
        """Check the record of those of these series that are converted, with one warning for any that it lacks."""
        new = [name for name in names if name in self._series and name not in self._entries]
        if new := [name for name in new if self._changes(name, frequency, units.get(name))]:
            self._entries |= record.trusted(self._recorded, new)

    def _changes(self, name: str, frequency: str | None, units: str | None) -> bool:
        """Whether the series is asked for in other units, or at a lower frequency than its own."""
        ratio = 1 if frequency is None else rows_in(frequency, self._series.index, "frequency")
        return units is not None or ratio > (self._spaced[name].ratio if name in self._spaced else 1)

    def observed(self, name: str, frequency: str | None, units: str | None) -> pd.Series:
        """A series' observed values, converted."""
        if frequency is None and units is None and name in self._series and name not in self._spaced:
            return self._series[name]
        conversion = self.conversion(name, frequency, units)
        return pd.Series(conversion.of_observed(), conversion.periods)

    def past(self, name: str, periods: pd.Index) -> Float[np.ndarray, "#draw rows"]:
        """Enough of a series' draws over the sample to convert it at these periods."""
        reduced, index, frequency = self._reduced, self._series.index, frequency_of(periods)
        first = np.sum((index if frequency is None else index.asfreq(frequency)) < periods.min())
        years = _YEARS_BACK * rows_in_year(index)
        back = int(min(len(index) - min(first, self._next(name)) + years, reduced.row_count))
        if name not in self._series:
            return reduced.recent(back)[..., reduced.variables.get_loc(name)]
        values = reduced.imputed(back, reduced.series.get_indexer([name]))[..., 0]
        if name in self.floors:
            seen = self._series[name].to_numpy()[-back:]
            return np.where(np.isnan(seen), self.floored(name, values), seen)
        return values

    def floored(self, name: str, values: np.ndarray) -> np.ndarray:
        """What a series shows when its shadow has these values."""
        return np.maximum(values, self.floors[name]) if name in self.floors else values

    def is_plain(self, periods: pd.Index, units: str | None) -> bool:
        """Whether the values at these periods are just some of the simulated ones."""
        return units is None and periods.dtype == self.ahead.dtype and bool(periods.isin(self.ahead).all())


class Joined:
    """One series' conversion at some periods, with the draws of the past that its future paths continue."""

    def __init__(self, reporting: Reporting, name: str, units: str | None, periods: pd.Index) -> None:
        self._reporting, self._name, self.past = reporting, name, reporting.past(name, periods)
        self._conversion = reporting.conversion(name, frequency_of(periods), units, self.past.shape[1])
        self._places = self._conversion.periods.get_indexer(periods)

    def values(
        self, paths: Float[np.ndarray, "draw horizon"], source: np.ndarray | None
    ) -> Float[np.ndarray, "draw period"]:
        """The converted paths, NaN at a period that they do not reach. `source` is the fit's draw behind each."""
        past = self.past if source is None or len(self.past) == 1 else self.past[source]
        shown = self._reporting.floored(self._name, paths)
        whole = np.hstack([np.broadcast_to(past, (len(paths), past.shape[1])), shown])
        return np.where(self._places >= 0, self._conversion.of_paths(whole)[:, self._places], np.nan)

    def slopes(self, centre: Float[np.ndarray, " horizon"]) -> Float[np.ndarray, "horizon period"]:
        """The derivatives of the values by the path."""
        path = np.append(np.median(self.past, axis=0), self._reporting.floored(self._name, centre))
        return np.where(self._places >= 0, slopes(self._conversion, path, self.past.shape[1])[:, self._places], 0.0)
