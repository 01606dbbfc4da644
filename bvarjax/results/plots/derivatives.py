"""The effect of each hyperparameter on a result."""

import numpy as np
import xarray as xr

from bvarjax.analysis.selection import positions
from bvarjax.core.types import Names
from bvarjax.results.plots import canvas
from bvarjax.results.plots.canvas import COLOURS, GREY, Figure
from bvarjax.results.plots.options import Options, panels

_PANELS, _GRID_SIDE = 20, 5


def plot(changes: xr.DataArray, variables: Names, shocks: Names, options: Options) -> Figure:
    """A line for each hyperparameter in a panel for each series, or bars for a single number."""
    names, notes = list(changes.get_index("hyperparameter")), []
    for dim, wanted in (("shock", shocks), ("variable", variables)):
        if dim in changes.dims:
            limit = _GRID_SIDE if changes.sizes.get("shock", 1) > 1 else _PANELS
            if wanted is None and changes.sizes[dim] > limit:
                notes.append(f"{limit} of {changes.sizes[dim]} by {dim} (choose with {dim}s=)")
            places = positions(changes.get_index(dim), wanted, f"{dim}s")
            changes = changes.isel({dim: places[:limit] if wanted is None else places})
    meaning = "change for a 1% rise in the hyperparameter"
    if changes.ndim == 1:
        figure, [ax] = canvas.grid(1, 1, options.figsize)
        ax.barh(np.arange(len(names)), changes, color=COLOURS[0])
        canvas.name_ticks(ax.yaxis, names)
        ax.invert_yaxis()
        canvas.title(ax, "log marginal likelihood")
        canvas.label(ax, meaning)
    else:
        along, across = changes.dims[1], changes.sizes.get("shock", 1)
        parts = panels(changes, "hyperparameter", along)
        figure, axes = canvas.grid(len(parts), options.ncols or (across if across > 1 else None), options.figsize)
        for ax, (name, part) in zip(axes, parts, strict=True):
            x = canvas.date_axis(ax, part.get_index(along))
            ax.axhline(0, color=GREY, linewidth=0.7)
            ax.set_prop_cycle(color=COLOURS)
            lines = ax.plot(x, part.to_numpy().T, linewidth=1.3, marker="o" if len(x) == 1 else "")
            canvas.title(ax, name)
        figure.supylabel(meaning, fontsize=9)
        canvas.legend(figure, lines, names)
    if text := options.heading(notes):
        canvas.heading(figure, text)
    return figure
