"""Summaries and selections of labelled draws."""

import dataclasses
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.analysis.heavy_tails import dominated
from bvarjax.analysis.selection import listed, positions
from bvarjax.core.errors import ModelError, suggest, warn
from bvarjax.core.spec import FrozenMapping
from bvarjax.core.var import chunks
from bvarjax.data.dates import boundary
from bvarjax.data.observations import locate

SHOWN_AS = "shown_as"
"""The key in a forecast's `attrs` that gives each series' units in words."""

_SAMPLE = ("chain", "draw")
_REMEDIES = {
    "forecast": " In a scenario, let more shocks meet the conditions, or bound the chosen shock's effect away "
    "from zero. A level under fat tails has no useful mean, and its growth rate has.",
    "response": ' With scale="unit", a shock that hardly moves its own variable is scaled up without limit.',
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Labelled:
    """All of `Draws` but its figure. The plots read this."""

    draws: xr.DataArray
    history: pd.DataFrame | None = None
    diagnostics: dict[str, Any] = FrozenMapping()

    def mean(self) -> xr.DataArray:
        """The posterior mean.

        Returns:
            A DataArray without `chain` and `draw`.

        Examples:
            >>> fit.forecast(4).mean().shape
            (4, 3)
        """
        self._check_mean()
        return self.draws.mean(_SAMPLE, skipna=False)

    def _check_mean(self) -> None:
        """Warn if a few extreme draws decide the mean of some element."""
        values = self.draws.to_numpy()
        pooled = values.reshape(values.shape[0] * values.shape[1], -1)
        if values.dtype.kind != "f" or not (shifts := dominated(pooled)).any():
            return
        worst = np.unravel_index(shifts.argmax(), values.shape[2:])
        dims = self.draws.dims[2:]
        place = ", ".join(f"{dim} {self.draws.get_index(dim)[i]}" for dim, i in zip(dims, worst, strict=True))
        own = pooled[:, shifts.argmax()]
        low, middle, high = np.quantile(own, [0.16, 0.5, 0.84])
        warn(
            f"A few extreme draws dominate the mean of the {self.draws.name}{f' at {place}' if place else ''}: it is "
            f"{own.mean():.3g}, while the median is {middle:.3g} and the 68% band {low:.3g} to {high:.3g}. Report the "
            "median and the bands, and neither the mean nor the standard deviation."
            + _REMEDIES.get(str(self.draws.name), "")
        )

    def median(self) -> xr.DataArray:
        """The posterior median.

        Returns:
            A DataArray without `chain` and `draw`.

        Examples:
            >>> fit.forecast(4).median().shape
            (4, 3)
        """
        return self.quantile(0.5).drop_vars("quantile")

    def std(self) -> xr.DataArray:
        """The posterior standard deviation.

        Returns:
            A DataArray without `chain` and `draw`.

        Examples:
            >>> fit.forecast(4).std().shape
            (4, 3)
        """
        return self._in_pieces(lambda piece: piece.std(_SAMPLE, skipna=False))

    def quantile(self, q: float | Sequence[float]) -> xr.DataArray:
        """Posterior quantiles, for q between 0 and 1.

        Args:
            q: One level, or several.

        Returns:
            A DataArray without `chain` and `draw`, and with `quantile`.

        Examples:
            >>> fit.forecast(4).quantile([0.05, 0.95]).shape
            (2, 4, 3)
        """
        levels = np.asarray(q)
        if levels.dtype.kind not in "iuf" or levels.ndim > 1 or not np.all((levels >= 0) & (levels <= 1)):
            raise ModelError(f"Quantiles must lie between 0 and 1, as in [0.05, 0.95]; got {q!r}.")
        selected = {name: coord for name, coord in self.draws.coords.items() if not coord.ndim and name != "quantile"}
        return self._in_pieces(lambda piece: piece.quantile(q, _SAMPLE, skipna=False)).assign_coords(selected)

    def probability(self, below: float | None = None, above: float | None = None) -> xr.DataArray:
        """The share of draws below one number, above another, or between the two.

        Args:
            below: The upper end of the range, which is not part of it; None for no limit.
            above: The lower end, likewise.

        Returns:
            A DataArray without `chain` and `draw`.

        Examples:
            >>> fit.forecast(4).probability(below=0).shape
            (4, 3)
        """
        ends = [end for end in (above, below) if end is not None]
        if not ends or not all(isinstance(end, Real) and not isinstance(end, bool) and end == end for end in ends):
            raise ModelError(f"probability needs a number for below=, above= or both; got {below!r} and {above!r}.")
        low, high = -np.inf if above is None else above, np.inf if below is None else below
        if low >= high:
            raise ModelError(f"Nothing is both above {low} and below {high}. For the two tails, add two calls.")
        shares = self._in_pieces(lambda x: ((x > low) & (x < high)).where(x.notnull()).mean(_SAMPLE, skipna=False))
        return shares.rename("probability")

    def _in_pieces(self, summarise: Callable[[xr.DataArray], xr.DataArray]) -> xr.DataArray:
        """A summary that copies its input, taken piece by piece so that it needs little memory."""
        if self.draws.ndim == len(_SAMPLE):
            return summarise(self.draws)
        dim = max(self.draws.dims[2:], key=self.draws.sizes.__getitem__)
        parts = chunks(self.draws.sizes[dim], self.draws.size / self.draws.sizes[dim])
        pieces = [summarise(self.draws.isel({dim: part})) for part in parts]
        return xr.concat(pieces, dim, coords="minimal", compat="override", join="exact")

    def sel(self, **labels: Any) -> Self:
        """A part, by label: `sel(variable="gdp", shock=["supply", "demand"], time=slice("1980", "1989"))`.

        One label drops its dimension; a list or a slice keeps it.

        Args:
            **labels: What to keep, by dimension.

        Returns:
            The `Draws` of that part.

        Examples:
            >>> part = fit.irf(8).sel(variable="inflation", shock=["tbill"])
        """
        places: dict[str, Any] = {}
        for dim, wanted in labels.items():
            if dim not in self.draws.dims[2:]:
                raise ModelError(f"These draws cannot be selected by {dim!r}. {suggest(dim, self.draws.dims[2:])}")
            index = self.draws.get_index(dim)
            if dim == "time":
                found = date_positions(index, wanted, dim)
            elif isinstance(wanted, slice):
                ends = [
                    str(end) if end is not None and str(end) in index else end for end in (wanted.start, wanted.stop)
                ]
                found = np.arange(len(index))[index.slice_indexer(*ends, wanted.step)]
            else:
                found = positions(index, wanted, dim)
            places[dim] = (
                found[0] if len(found) == 1 and not isinstance(wanted, slice) and not np.ndim(wanted) else found
            )
        return dataclasses.replace(self, draws=self.draws.isel(places))

    def to_frame(self, quantiles: Sequence[float] = (0.05, 0.16, 0.5, 0.84, 0.95)) -> pd.DataFrame:
        """A table with one row per element: its mean, standard deviation and quantiles.

        Args:
            quantiles: The levels of the quantile columns.

        Returns:
            A DataFrame.

        Examples:
            >>> list(fit.forecast(4).to_frame([0.1, 0.9]))
            ['mean', 'std', '10%', '90%']
        """
        quantiles = listed(quantiles)
        columns = {"mean": self.mean(), "std": self.std()}
        columns |= {f"{100 * q:g}%": values for q, values in zip(quantiles, self.quantile(quantiles), strict=True)}
        if self.draws.ndim == len(_SAMPLE):
            return pd.DataFrame({name: float(value) for name, value in columns.items()}, [self.draws.name])
        return pd.DataFrame({name: values.to_series() for name, values in columns.items()})

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self.draws.sizes.items())
        lines = [f"Draws of {self.draws.name} ({sizes})"]
        for name, value in self.diagnostics.items():
            low, high = (f"{end:,.0f}" if end >= 100 else f"{end:.3g}" for end in (np.min(value), np.max(value)))
            lines.append(f"  {name}: {low}" + (f" to {high}, by date" if high != low else ""))
        return "\n".join(lines)


def date_positions(dates: pd.Index, wanted: Any, argument: str) -> np.ndarray:
    """The positions of a date, a list of dates, a slice that includes both its ends, or "all".

    A label of a lower frequency than the dates stands for all those within it.
    """
    if isinstance(wanted, str) and wanted == "all":
        return np.arange(len(dates))

    def within(first: Any, last: Any) -> np.ndarray:
        inside, dated = np.ones(len(dates), bool), isinstance(dates, pd.PeriodIndex)
        if first is not None:
            inside &= dates >= (boundary(first, dates.freq, "start", argument) if dated else first)
        if last is not None:
            inside &= dates <= (boundary(last, dates.freq, "end", argument) if dated else last)
        return np.flatnonzero(inside)

    def places(date: Any) -> Sequence[int]:
        dated = isinstance(dates, pd.PeriodIndex) and date is not None
        return (within(date, date).tolist() if dated else []) or [locate(dates, date, argument)]

    if isinstance(wanted, slice):
        found = within(wanted.start, wanted.stop)[:: wanted.step]
    else:
        found = pd.unique(np.array([place for date in listed(wanted) for place in places(date)], int))
    if not len(found):
        raise ModelError(f"{argument}={wanted!r} holds no date from {dates[0]} to {dates[-1]}.")
    return found
