"""Decompositions as stacked posterior means, which add up where medians would not."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bvarjax.results.labelled import Labelled
from bvarjax.results.plots import canvas
from bvarjax.results.plots.canvas import COLOURS, GREY, INK, Figure
from bvarjax.results.plots.options import Options, panels

_NEUTRAL = {"other": "#b0b0b0", "noise": "#dcdcdc", "remaining shocks": "#808080"}


def variance(result: Labelled, options: Options) -> Figure:
    """Variance shares over horizons, or over time at one horizon."""
    mean = _largest(result.mean())
    along = "time" if mean.sizes.get("time", 0) > mean.sizes["horizon"] else "horizon"
    parts, shocks = panels(mean.sortby(along), "shock", along), mean.get_index("shock")
    figure, axes = canvas.grid(len(parts), options.ncols, options.figsize)
    for ax, (name, part) in zip(axes, parts, strict=True):
        x = canvas.date_axis(ax, part.get_index(along))
        ax.stackplot(x, part.transpose("shock", along).to_numpy(), colors=_colours(shocks), linewidth=0)
        ax.set_ylim(0, 1)
        canvas.title(ax, name)
        canvas.label(ax, "horizon" if along == "horizon" else None)
    figure.supylabel("share of forecast error variance", fontsize=9)
    canvas.legend(figure, [Patch(color=colour) for colour in _colours(shocks)], list(shocks))
    return figure


def contributions(result: Labelled, options: Options) -> Figure:
    """Each shock's part in the gap between the data and the baseline: gains stacked up, losses down."""
    mean = result.mean().sortby("time")
    baseline = "(baseline)" if "(baseline)" in mean.get_index("shock") else "baseline"
    mean = _largest(mean.drop_sel(shock=baseline, errors="ignore"))
    parts, shocks = panels(mean, "shock", "time"), mean.get_index("shock")
    figure, axes = canvas.grid(len(parts), options.ncols, options.figsize, wide=True)
    for ax, (name, part) in zip(axes, parts, strict=True):
        x, values = canvas.date_axis(ax, part.get_index("time")), part.transpose("shock", "time").to_numpy()
        for side in (np.maximum(values, 0), np.minimum(values, 0)):
            ax.stackplot(x, side, colors=_colours(shocks), linewidth=0, step="mid")
        ax.use_sticky_edges = False
        ax.axhline(0, color=GREY, linewidth=0.7)
        ax.plot(x, values.sum(axis=0), color=INK, linewidth=0.8)
        canvas.title(ax, name)
    figure.supylabel("deviation from the baseline", fontsize=9)
    handles = [*(Patch(color=colour) for colour in _colours(shocks)), Line2D([], [], color=INK, linewidth=0.8)]
    canvas.legend(figure, handles, [*shocks, "total"])
    return figure


def _largest(mean: xr.DataArray) -> xr.DataArray:
    """As many shocks as there are colours, with the smaller ones added together."""
    if mean.sizes["shock"] <= len(COLOURS):
        return mean
    size = abs(mean) / abs(mean).sum("shock")
    ranked = np.argsort(-size.sum([dim for dim in mean.dims if dim != "shock"]).to_numpy())
    rest = mean.isel(shock=ranked[len(COLOURS) - 1 :]).sum("shock").expand_dims(shock=["remaining shocks"])
    return xr.concat([mean.isel(shock=np.sort(ranked[: len(COLOURS) - 1])), rest], "shock")


def _colours(shocks: pd.Index) -> list[str]:
    return [_NEUTRAL.get(shock, COLOURS[place]) for place, shock in enumerate(shocks)]
