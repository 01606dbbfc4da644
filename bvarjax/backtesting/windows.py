"""What one model is given at one origin, and what it is asked."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bvarjax.backtesting.calendar import Calendar
from bvarjax.backtesting.ragged import RaggedTarget
from bvarjax.core.errors import DataError
from bvarjax.core.observations import Observations
from bvarjax.data.collinearity import independent
from bvarjax.data.frequencies import closing
from bvarjax.data.observations import observe


def split(
    model: object, sample: Observations, origin: Hashable, window: int | None, end: Hashable, horizon: int
) -> tuple[Observations, Observations]:
    """The checked window that ends at the origin, and what follows it."""
    stop, last = sample.series.index.get_loc(origin) + 1, sample.series.index.get_loc(end) + 1
    past, future = slice(0 if window is None else stop - window, stop), slice(stop, min(stop + horizon, last))
    # A dummy that does not switch within the window, or repeats others there, has no coefficient to estimate.
    rows = sample.exog.iloc[past].iloc[getattr(model, "lags", 0) :].to_numpy()
    used = independent(rows, getattr(model, "intercept", True))
    exog = sample.exog.loc[:, used]
    checked = observe(
        sample.series.iloc[past],
        exog.iloc[past] if used.any() else None,
        allow_missing=getattr(model, "allows_missing", False),
    )
    if checked.series.index[-1] != origin:
        raise DataError(f"Every series is missing at the origin {origin}. Fill in one of them.")
    return checked, Observations(sample.series.iloc[future], exog.iloc[future])


def in_real_time(
    model: object,
    calendar: Calendar,
    sample: Observations,
    dates: pd.Index,
    window: int | None,
    scored: list[str],
    horizons: list[int],
    drift: bool,
) -> tuple[Observations, RaggedTarget]:
    """The same from the data as they stood at the origin `dates[0]`, which is followed by the dates forecast.

    A model that takes no missing values ends at the last date of all its series, and forecasts that much further. If
    these all have one lower frequency and it has no `aggregation`, it runs at that frequency.
    """
    origin, columns = dates[0], sample.series.columns
    known, outcomes = calendar.known(origin), calendar.outcomes.reindex(dates)[scored]
    horizons = [horizon for horizon in horizons if horizon < len(dates)]
    unknown = unpublished(calendar, known, dates, scored)

    rows = known.index[-(window or len(known)) :].append(dates[1:])
    series, final = known[columns].reindex(rows), calendar.outcomes[columns].reindex(rows)
    exog, labels, attrs = sample.exog.reindex(rows), dates, known.attrs
    frequencies = {calendar.spaced[name].frequency if name in calendar.spaced else None for name in columns}
    if len(frequencies) == 1 and (own := frequencies.pop()) and not getattr(model, "aggregation", None):
        if exog.shape[1]:
            raise DataError("A model that runs at a lower frequency than the rows takes no exog. Backtest it alone.")
        ends = closing(rows, own)
        series, final = (table[ends].set_axis(rows[ends].asfreq(own)) for table in (series, final))
        exog, labels = series.iloc[:, :0], dates.asfreq(own)
    first, last = _usable(model, series)
    series = pd.concat([series.loc[first:last], final.loc[last:].iloc[1:]])
    series.attrs = attrs
    sample = Observations(series, exog.loc[first:])
    checked, future = split(model, sample, last, None, series.index[-1], len(series))
    steps = [int(np.sum(series.index <= labels[horizon])) - len(checked.series) for horizon in horizons]
    ahead = sorted({step for step, horizon in zip(steps, horizons, strict=True) if step > 0 and unknown[horizon].any()})
    asked = outcomes.iloc[horizons], unknown[horizons], steps
    return checked, RaggedTarget(future.series[scored], future.exog, ahead, drift, *asked)


def unpublished(calendar: Calendar, known: pd.DataFrame, dates: pd.Index, scored: list[str]) -> np.ndarray:
    """True for each of these dates and series that has a value which is not among those `known`."""
    unknown = known[scored].reindex(dates).isna().to_numpy(copy=True)
    for place, name in enumerate(scored):
        if name in calendar.spaced:
            unknown[:, place] &= _ends(calendar, name)[calendar.data.index.get_indexer(dates)]
    return unknown


def _ends(calendar: Calendar, name: str) -> np.ndarray:
    """True at each row where a series of lower frequency can have a value."""
    column = calendar.data[name]
    return (np.arange(len(column)) - column.notna().argmax()) % calendar.spaced[name].ratio == 0


def _usable(model: object, known: pd.DataFrame) -> tuple[Hashable, Hashable]:
    """The first and last rows that the model can use."""
    present = known.notna()
    needed = list(getattr(model, "observed", ()) if getattr(model, "allows_missing", False) else known.columns)
    rows = known.index[present.any(axis=1) & present[needed].all(axis=1)]
    if rows.empty:
        raise DataError("No row has the series that the model needs. Move start later.")
    return rows[0], rows[-1]
