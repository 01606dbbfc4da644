"""How a forecast is shown: which series, at which frequency and in which units."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.analysis.selection import cumulated
from bvarjax.core.errors import DrawsError, ModelError
from bvarjax.data.frequencies import spoken
from bvarjax.results.labelled import SHOWN_AS
from bvarjax.results.labelling import require_finite
from bvarjax.results.simulation import Paths, Simulation


class View(NamedTuple):
    """The arguments of `Fit.forecast` that leave its paths alone."""

    names: tuple[str, ...]
    chains: int
    frequency: str | None
    units: Mapping[str, str]  # of those series that are not in their own
    sums: Mapping[str, int]  # how often each cumulated series is summed

    def labelled(self, name: str, values: np.ndarray, **coords: pd.Index) -> xr.DataArray:
        """An array whose first axis pools the chains."""
        values = values.reshape(self.chains, -1, *values.shape[1:])
        labels = {"chain": np.arange(self.chains), "draw": np.arange(values.shape[1]), **coords}
        return xr.DataArray(values, labels, list(labels), name)

    def shown_as(self, simulation: Simulation, name: str) -> str:
        """A series' units in words, by which two forecasts are known to be comparable."""
        return "cumulated " * (name in self.sums) + (self.units.get(name) or simulation.own_units(name))


def shown(simulation: Simulation, view: View) -> tuple[xr.DataArray, pd.DataFrame]:
    """The draws over `time` and `variable`, and the observed series before them."""
    names, frequency, units = pd.Index(view.names), view.frequency, view.units
    if (dates := simulation.dates(view.names, frequency)).empty:
        raise ModelError(
            f"The forecast ends at {simulation.ahead[-1]}, before it completes any {spoken(str(frequency))} period. "
            "Raise its horizon."
        )
    for leaf in simulation.leaves():
        leaf.reporting.read_record(names, frequency, units)
    if isinstance(simulation, Paths) and frequency is None and not units and not simulation.reporting.floors:
        values = simulation.paths.take([simulation.series.index(name) for name in names], axis=2)
    else:
        values = np.stack([_finite(simulation, name, units.get(name), dates) for name in names], axis=2)
    history = pd.DataFrame({name: simulation.observed(name, frequency, units.get(name)) for name in names})
    history, attrs = history[history.index < dates[0]], {}
    history.attrs = {}
    if view.sums:
        sums = np.array([view.sums.get(name, 0) for name in names])
        with np.errstate(all="ignore"):
            require_finite("forecast", cumulated(values, sums))
        history, attrs["cumulated"] = _cumulated_past(history, sums), list(names[sums > 0])
    draws = view.labelled("forecast", values, time=dates, variable=names).assign_attrs(attrs)
    if frequency is not None or units:
        draws.attrs["units"] = {name: units[name] for name in names if name in units}
    return draws.assign_attrs({SHOWN_AS: {name: view.shown_as(simulation, name) for name in names}}), history


def _finite(simulation: Simulation, name: str, units: str | None, dates: pd.Index) -> np.ndarray:
    if not np.isfinite(values := simulation.values(name, units, dates)).all():
        raise DrawsError(
            f"{name!r} cannot be given as {units or 'asked'!r} at every date: some draws of its level are not "
            "positive or not finite, or the sample is too short. Name only the series that need it, as in "
            'units={"gdp": "yoy_growth"}.'
        )
    return values


def _cumulated_past(observed: pd.DataFrame, sums: np.ndarray) -> pd.DataFrame:
    """The data, cumulated like the forecast: each running sum is zero at the last date."""
    values = observed.to_numpy(copy=True)
    for done in range(sums.max()):
        later = np.cumsum(values[:0:-1, sums > done], axis=0)[::-1]
        values[:-1, sums > done], values[-1, sums > done] = -later, 0.0
    return pd.DataFrame(values, observed.index, observed.columns)
