"""Forecasts as forecasters report them: in other units and at lower frequencies, joined to the observed past."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from bvarjax.analysis.conditional import Conditions
from bvarjax.analysis.selection import Selection
from bvarjax.analysis.update import spaced_series
from bvarjax.core.errors import DataError, DrawsError
from bvarjax.core.reduced import ReducedForm
from bvarjax.data import record
from bvarjax.data.dates import period_frequency
from bvarjax.data.frequencies import closing, rows_in
from bvarjax.data.observations import future_dates
from bvarjax.data.recipes import names_by_column
from bvarjax.data.units import Conversion
from bvarjax.results.conditions import Target
from bvarjax.results.scenarios import Reach

Units = str | Mapping[str, str] | None
"""A name of `bv.transform` for every series, or some series' names."""

_YEARS_BACK = 5  # enough for second differences of annual averages of a growth rate
_ROWS_IN_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": 53}
_STEP = 1e-30  # imaginary, which gives derivatives without rounding error


class Reporting:
    """The frequency and units in which a fit's series are asked for, over the sample and `horizon` more rows.

    Attributes:
        horizon: As given, raised to the end of the period that it stops in.
    """

    def __init__(self, reduced: ReducedForm, horizon: int, frequency: str | None, units: Units) -> None:
        self._reduced, self._series = reduced, reduced.estimate.observations.series
        self._spaced, index = spaced_series(reduced.estimate), self._series.index
        self._frequency = None if frequency is None else period_frequency(frequency)
        if self._frequency is not None:
            ratio = rows_in(self._frequency, index, "frequency")
            horizon += int(closing(future_dates(index, horizon + ratio), self._frequency)[horizon - 1 :].argmax())
        self.horizon, self._rows = horizon, index.append(future_dates(index, horizon))
        valid = reduced.series.append(reduced.variables.difference(reduced.series, sort=False))
        given = {str(name): code for name, code in units.items()} if isinstance(units, Mapping) else units
        names = {} if given is None else names_by_column(given, valid)
        self._units = {name: names[name] for name in (given if isinstance(given, Mapping) else names)}
        self._entries: dict[str, record.Checked] = {}

    def units(self, names: pd.Index) -> dict[str, str]:
        """The units that were asked of these series."""
        return {name: self._units[name] for name in names if name in self._units}

    def dates(self, names: pd.Index) -> pd.Index:
        """The dates ahead; with a frequency, the periods from the first that one of these series has not completed."""
        if self._frequency is None:
            return self._rows[len(self._series) :]
        first = min(self._next(name) for name in names)
        return self._rows[first:].asfreq(self._frequency).unique()

    def _next(self, name: str) -> int:
        """The row after a series' last value."""
        present = self._series[name].notna().to_numpy() if name in self._series else [True]
        return max(len(self._series) - int(np.argmax(present[::-1])), len(self._series) - self._reduced.row_count)

    def conversion(self, name: str, back: int | None = None) -> Conversion:
        """That of one series over the sample's last `back` rows, by default all, and the rows ahead."""
        rows = self._rows[0 if back is None else len(self._series) - back :]
        observed = self._series[name].reindex(rows) if name in self._series else pd.Series(np.nan, rows, name=name)
        self.check([name])
        entry = self._entries.get(name, record.Checked(None))
        return Conversion(observed, entry, self._spaced.get(name), self._frequency, self._units.get(name))

    def check(self, names: Iterable[str]) -> None:
        """Read the record for those of these series that change their terms, with one warning for any that it lacks."""
        new = [name for name in names if name in self._series and name not in self._entries]
        self._entries |= record.trusted(self._series, [name for name in new if self._changes(name)])

    def _changes(self, name: str) -> bool:
        """Whether the series is asked for in other units, or at a lower frequency than its own."""
        ratio = 1 if self._frequency is None else rows_in(self._frequency, self._series.index, "frequency")
        return name in self._units or ratio > (self._spaced[name].ratio if name in self._spaced else 1)

    def _past(self, name: str, dates: pd.Index) -> np.ndarray:
        """Enough of a series' draws, (draw or 1, rows), to convert it at these dates."""
        reduced, index = self._reduced, self._series.index
        first = len(index) if self._frequency is None else np.sum(index.asfreq(self._frequency) < dates[0])
        year = _ROWS_IN_YEAR.get(getattr(index, "freqstr", "Y")[0], 1)
        back = int(min(len(index) - min(first, self._next(name)) + _YEARS_BACK * year, reduced.row_count))
        if name in self._series:
            return reduced.imputed(back, reduced.series.get_indexer([name]))[..., 0]
        return reduced.recent(back)[..., reduced.variables.get_loc(name)]

    def converted(self, paths: np.ndarray, names: pd.Index, dates: pd.Index, source: np.ndarray | None) -> np.ndarray:
        """Paths (draw, horizon, N) in these terms, (draw, dates, N). `source` is the fit's draw behind each."""
        out = np.empty((len(paths), len(dates), len(names)))
        self.check(names)
        for place, name in enumerate(names):
            out[..., place] = _Joined(self, name, dates).values(paths[..., place], source)
            if not np.isfinite(out[..., place]).all():
                raise DrawsError(
                    f"{name!r} cannot be given as {self._units.get(name, 'asked')!r} at every date: some draws of its "
                    "level are not positive, or the sample is too short. Name only the series that need it, as in "
                    'units={"gdp": "yoy_growth"}.'
                )
        return out

    def history(self, names: pd.Index, dates: pd.Index) -> pd.DataFrame:
        """The observed series in these terms, before the first of `dates`."""
        conversions = {name: self.conversion(name) for name in names}
        table = pd.DataFrame({name: pd.Series(each.of_observed(), each.periods) for name, each in conversions.items()})
        return table[table.index < dates[0]]

    def conditions(
        self, wanted: list[Target], dates: pd.Index, selection: Selection, centre: np.ndarray
    ) -> tuple[Conditions, Reach]:
        """Targets on the selected series, made linear around the path `centre` (horizon, N), and what that omits."""
        joined = [_Joined(self, name, dates) for name in selection.names]
        places, columns = [target.place for target in wanted], selection.names.get_indexer([t.name for t in wanted])
        labels = [f"{target.name!r} at {dates[target.place]}" for target in wanted]
        weights = np.zeros((len(wanted), *centre.shape))
        for row, (place, column) in enumerate(zip(places, columns, strict=True)):
            slopes = joined[column].slopes(centre[:, column])[:, place]
            if not np.isfinite(slopes).all():
                raise DataError(f"The condition on {labels[row]} needs a positive level, which the series lacks.")
            if not slopes.any():
                raise DataError(
                    f"The condition on {labels[row]} lies within the sample's rows. "
                    "Enter the value in the data, and forecast from fit.update(data)."
                )
            weights[row, :, column] = np.where(np.abs(slopes) > 1e-12 * np.abs(slopes).max(), slopes, 0.0)

        def rest(paths: np.ndarray, source: np.ndarray | None) -> np.ndarray:
            values = np.stack([each.values(paths[..., i], source) for i, each in enumerate(joined)], axis=-1)
            return values[:, places, columns] - np.tensordot(paths, weights, ((1, 2), (1, 2)))

        offsets = rest(np.repeat(centre[None], max(len(each.past) for each in joined), axis=0), None)
        low, high = np.array([(target.low, target.high) for target in wanted], float).T
        into_past = offsets.std(axis=0) > 1e-9 * (
            np.abs(offsets).mean(axis=0) + np.tensordot(abs(weights), abs(centre))
        )
        reach = Reach(into_past, lambda paths, source: rest(paths, source) - offsets[source % len(offsets)])
        return Conditions(weights, low - offsets, high - offsets, labels), reach


class _Joined:
    """One series' conversion at some dates, with the draws of the past that its future paths continue."""

    def __init__(self, terms: Reporting, name: str, dates: pd.Index) -> None:
        self.past = terms._past(name, dates)
        self._conversion = terms.conversion(name, self.past.shape[1])
        self._places = self._conversion.periods.get_indexer(dates)

    def values(self, paths: np.ndarray, source: np.ndarray | None) -> np.ndarray:
        """From (draw, horizon) to (draw, dates)."""
        return self._at_dates(self.past if source is None or len(self.past) == 1 else self.past[source], paths)

    def slopes(self, centre: np.ndarray) -> np.ndarray:
        """The derivatives of the values by the path, (horizon, dates)."""
        nudged = centre + 1j * _STEP * np.eye(len(centre))
        values = self._at_dates(np.median(self.past, axis=0, keepdims=True), nudged)
        return np.where(np.abs(values.imag) < 1e-10, values.imag / _STEP, np.nan)  # The log of a negative is complex.

    def _at_dates(self, past: np.ndarray, paths: np.ndarray) -> np.ndarray:
        whole = np.hstack([np.broadcast_to(past, (len(paths), past.shape[1])), paths])
        return self._conversion.of_paths(whole)[:, self._places]
