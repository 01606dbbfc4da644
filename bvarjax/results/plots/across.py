"""Figures that compare units or regimes."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bvarjax.core.errors import ModelError
from bvarjax.results.labelled import Labelled
from bvarjax.results.plots import canvas, lines
from bvarjax.results.plots.canvas import COLOURS, GREY, INK, Figure
from bvarjax.results.plots.options import Options, levels, panels

_MOST_WITH_BANDS, _MOST_NAMED, _MOST_PANELS, _MOST_TICKS = 4, len(COLOURS), 36, 30


def plot(result: Labelled, across: str, options: Options) -> Figure:
    """Lines over the horizons or the dates if there are any, and otherwise intervals."""
    if options.scenarios is not None or options.history is not None:
        raise ModelError(f"scenarios and history need the forecast of one {across}, as from fit.{across}(...).")
    draws = result.draws
    for name in [name for name, coord in draws.coords.items() if not coord.ndim]:
        draws = draws.expand_dims(name, axis=draws.ndim)
    along = next((dim for dim in ("horizon", "time") if draws.sizes.get(dim, 0) > 1), None)
    names = draws.get_index(across)
    coverage = options.coverage((0.68, 0.9) if len(names) == 1 or along is None else (0.68,))
    coverage = coverage if along is None or len(names) <= _MOST_WITH_BANDS or options.bands is not None else []
    every = panels(Labelled(draws).quantile(levels(coverage)), "quantile", across, along)
    parts, shocks = every[:_MOST_PANELS], draws.sizes.get("shock", 1)
    columns = options.ncols or (shocks if 1 < shocks < len(parts) and shocks <= 6 else None)
    figure, axes = canvas.grid(len(parts), columns, options.figsize, wide=along == "time")
    if along is None and options.figsize is None:
        rows = axes[0].get_gridspec().nrows  # type: ignore[union-attr]
        figure.set_figheight(max(figure.get_figheight(), rows * (0.7 + 0.13 * min(len(names), _MOST_TICKS)) + 0.5))
    for ax, (title, part) in zip(axes, parts, strict=True):
        if along is None:
            _intervals(ax, part.transpose("quantile", across))
        elif len(names) <= _MOST_NAMED:
            lines._overlay(ax, part, along, across)
        else:
            _cloud(ax, part.sel(quantile=0.5).transpose(along, across))
        if along == "horizon":
            ax.axhline(0, color=GREY, linewidth=0.7)
            canvas.label(ax, "horizon")
        canvas.title(ax, title)
    if along is not None:
        figure.supylabel(str(draws.name), fontsize=9, parse_math=False)
    if along is None:
        canvas.legend(figure, *lines._key(coverage))
    elif len(names) <= _MOST_NAMED:
        canvas.legend(figure, *lines._key(coverage, [f"regime {n}" for n in names] if across == "regime" else names))
    else:
        handles = [Line2D([], [], color=COLOURS[0], alpha=0.4, linewidth=0.7), Line2D([], [], color=INK)]
        canvas.legend(figure, handles, [f"each {across}'s median", f"the median of the {len(names)} {across}s"])
    if text := options.heading([f"{len(parts)} of {len(every)} panels"] * (len(parts) < len(every))):
        canvas.heading(figure, text)
    return figure


def _cloud(ax: Axes, medians: xr.DataArray) -> None:
    """Too many lines to name."""
    x, values = canvas.date_axis(ax, medians.get_index(medians.dims[0])), medians.to_numpy()
    ax.plot(x, values, color=COLOURS[0], alpha=max(0.12, min(0.4, 10 / values.shape[1])), linewidth=0.7)
    ax.plot(x, pd.DataFrame(values).median(axis=1), color=INK, linewidth=1.6)


def _intervals(ax: Axes, summary: xr.DataArray) -> None:
    """A row for each unit, in the order of their medians."""
    middle = len(summary) // 2
    if summary.dims[1] == "unit":
        summary = summary[:, np.argsort(-summary[middle].to_numpy())]
    values, places = summary.to_numpy(), np.arange(summary.shape[1])
    thin = min(1.0, _MOST_TICKS / len(places))
    for low, high in zip(values[:middle], values[:middle:-1], strict=True):
        ax.hlines(places, low, high, color=COLOURS[0], alpha=0.25, linewidth=5 * thin)
    ax.plot(values[middle], places, ".", color=COLOURS[0], markersize=2 + 4 * thin)
    canvas.name_ticks(ax.yaxis, summary.get_index(summary.dims[1]), _MOST_TICKS, fontsize=7)
    ax.set_ylim(len(places) - 0.5, -0.5)
    ax.margins(x=0.03)


def regimes(probabilities: pd.DataFrame, series: pd.Series, options: Options) -> Figure:
    """A series over the shaded probability of each regime."""
    figure, axes = canvas.grid(probabilities.shape[1], options.ncols or 1, options.figsize, wide=True)
    for place, (ax, (regime, chances)) in enumerate(zip(axes, probabilities.items(), strict=True)):
        x, colour = canvas.date_axis(ax, probabilities.index), COLOURS[place % len(COLOURS)]
        ax.fill_between(x, chances, step="mid", color=colour, alpha=0.4, linewidth=0)
        ax.set_ylim(0, 1.02)
        canvas.title(ax, f"regime {regime}")
        canvas.label(ax, y="probability")
        right = ax.twinx()
        seen = series.reindex(probabilities.index).notna().to_numpy()
        right.plot(x[seen], series.reindex(probabilities.index)[seen], color=INK, linewidth=0.8)
        right.spines["top"].set_visible(False)
        right.tick_params(labelsize=8, length=2.5)
        right.margins(x=0)
        canvas.label(right, y=f"{series.name} (line)")
    if options.title:
        canvas.heading(figure, options.title)
    return figure
