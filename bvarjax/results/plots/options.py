"""What the user may choose about a figure, and the panels that it is split into."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bvarjax.analysis.selection import listed
from bvarjax.core.errors import ModelError
from bvarjax.results.labelled import Labelled


class Options(NamedTuple):
    """The arguments of `Draws.plot` that do not select."""

    bands: Any = None
    history: int | None = None
    ncols: int | None = None
    figsize: tuple[float, float] | None = None
    title: str | None = None
    scenarios: Mapping[str, Labelled] | None = None
    names: Mapping[Any, str] | None = None
    limits: Any = None
    target: Any = None

    def heading(self, omissions: Sequence[str]) -> str:
        """The user's title, or else a note of what the figure leaves out."""
        return "Showing " * bool(omissions) + "; ".join(omissions) if self.title is None else self.title

    def coverage(self, default: Sequence[float] = (0.68, 0.9)) -> list[float]:
        """The probability inside each band, widest first."""
        bands = np.asarray(default if self.bands is None else listed(self.bands))
        if bands.dtype.kind != "f" or bands.ndim != 1 or not np.all((bands > 0) & (bands < 1)):
            raise ModelError(f"bands must lie between 0 and 1, as in [0.68, 0.9]; got {self.bands!r}.")
        return sorted(set(bands.tolist()), reverse=True)


def levels(coverage: Sequence[float]) -> list[float]:
    """The quantiles of these bands and of the median, in rising order."""
    return [(1 - inside) / 2 for inside in coverage] + [0.5] + [(1 + inside) / 2 for inside in coverage[::-1]]


def panels(summary: xr.DataArray, *within: Hashable) -> list[tuple[str, xr.DataArray]]:
    """The array split by every dimension that is not drawn `within` a panel, each part with its title."""
    dims = [dim for dim in summary.dims if dim not in within]
    parts = []
    for places in itertools.product(*(range(summary.sizes[dim]) for dim in dims)):
        names = {dim: str(summary.get_index(dim)[place]) for dim, place in zip(dims, places, strict=True)}
        if {"equation", "regressor"} <= names.keys():
            names["regressor"] = f"{names.pop('equation')} on {names['regressor']}"
        if {"variable", "shock"} <= names.keys():
            names["variable"] += f" to {names.pop('shock')} shock"
        if "horizon" in names:
            names["horizon"] = f"horizon {names['horizon']}"
        part = summary.isel(dict(zip(dims, places, strict=True)))
        parts.append((", ".join(names.values()) or str(summary.name), part))
    return parts
