"""Labelled posterior draws of a derived quantity."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLE = ("chain", "draw")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Draws:
    """Draws of a forecast, response or path.

    Attributes:
        draws: A DataArray with `chain` and `draw` first.
        history: The observed series, for a forecast's plot.
    """

    draws: xr.DataArray
    history: pd.DataFrame | None = None

    def mean(self) -> xr.DataArray:
        """The posterior mean."""
        return self.draws.mean(_SAMPLE)

    def median(self) -> xr.DataArray:
        """The posterior median."""
        return self.draws.median(_SAMPLE)

    def std(self) -> xr.DataArray:
        """The posterior standard deviation."""
        return self.draws.std(_SAMPLE)

    def quantile(self, q: float | Sequence[float]) -> xr.DataArray:
        """Posterior quantiles, for q between 0 and 1."""
        return self.draws.quantile(q, _SAMPLE)

    def to_frame(self, quantiles: Sequence[float] = (0.05, 0.16, 0.5, 0.84, 0.95)) -> pd.DataFrame:
        """A table with one row per element: its mean, standard deviation and quantiles."""
        columns = {"mean": self.mean(), "std": self.std()}
        columns |= {f"{100 * q:g}%": values for q, values in zip(quantiles, self.quantile(quantiles), strict=True)}
        return pd.DataFrame({name: values.to_series() for name, values in columns.items()})

    def plot(self, **options: Any) -> "Figure":
        """The median with credible bands, one panel per series."""
        from bvarjax.results import plots

        return plots.draws(self, **options)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self.draws.sizes.items())
        return f"Draws of {self.draws.name} ({sizes})"
