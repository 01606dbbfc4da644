"""Medians with credible bands: fan charts, response grids and paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bvarjax.results.labelled import Labelled
from bvarjax.results.plots import canvas, marks
from bvarjax.results.plots.canvas import COLOURS, GREY, INK, Figure
from bvarjax.results.plots.options import Options, levels, panels

_SHADE = 0.2
_DASHES = ("-", "--", "-.", ":")


def fan(result: Labelled, options: Options) -> Figure:
    """Forecasts after the last observations, with any scenarios laid over them."""
    assert result.history is not None
    scenarios, dates = options.scenarios or {}, result.draws.get_index("time")
    coverage = options.coverage((0.68,) if scenarios else (0.68, 0.9))
    shown = max(3 * len(dates), 24) if options.history is None else options.history
    past = result.history.iloc[max(len(result.history) - shown, 0) :]
    parts = panels(result.quantile(levels(coverage)), "quantile", "time")
    others = [panels(each.quantile(levels(coverage)), "quantile", "time") for each in scenarios.values()]
    figure, axes = canvas.grid(len(parts), options.ncols, options.figsize)
    for ax, (name, part), *over in zip(axes, parts, *others, strict=True):
        x = canvas.date_axis(ax, past.index.append(dates) if len(past) else dates)
        observed = past[name].to_numpy()
        seen = np.isfinite(np.pad(observed, 1, constant_values=np.nan))
        alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]  # such as a quarterly series' values, which no line joins
        ax.plot(x[: len(past)], observed, color=INK, linewidth=1.1, marker=".", markevery=alone.tolist())
        for layer, summary in enumerate([part, *(summary for _, summary in over)]):
            values = summary.transpose("quantile", "time").to_numpy()
            if len(past) and np.isfinite(observed[-1]) and dates[0] == past.index[-1] + 1:
                values = np.column_stack([np.full(len(values), observed[-1]), values])
            _bands(ax, x[-values.shape[1] :], values, layer)
        marks.fit_fan(ax, observed, np.array([part, *(summary for _, summary in over)]))
        marks.mark(ax, name, options)
        marks.note_off_scale(ax, x, observed)
        canvas.title(ax, _marked(result, name))
    handles, labels = _key(coverage, ["baseline", *scenarios] if scenarios else ())
    lines, texts = marks.key(options, [name for name, _ in parts])
    canvas.legend(figure, [Line2D([], [], color=INK, linewidth=1.1), *handles, *lines], ["observed", *labels, *texts])
    return figure


def response_grid(result: Labelled, options: Options) -> Figure:
    """A row for each variable and a column for each shock, with the dates overlaid."""
    across = "shock" if "shock" in result.draws.dims else "exog"
    rows = [_marked(result, name) for name in result.draws.get_index("variable")]
    columns = result.draws.get_index(across)
    dates = result.draws.get_index("time") if "time" in result.draws.dims else []
    coverage = options.coverage((0.68,) if len(dates) > 1 else (0.68, 0.9))
    summary = result.quantile(levels(coverage))
    wrapped = min(len(rows), len(columns)) == 1 or options.ncols is not None
    figure, axes = canvas.grid(len(rows) * len(columns), options.ncols if wrapped else len(columns), options.figsize)
    per_row = axes[0].get_gridspec().ncols  # type: ignore[union-attr]
    for place, ax in enumerate(axes):
        row, column = divmod(place, len(columns))
        cause = f"{columns[column]} shock" if across == "shock" else columns[column]
        ax.axhline(0, color=GREY, linewidth=0.7)
        _overlay(ax, summary.isel({"variable": row, across: column}), "horizon", "time")
        marks.mark(ax, result.draws.get_index("variable")[row], options)
        if wrapped:
            canvas.title(ax, f"{rows[row]} to {cause}" if len(columns) > 1 or len(rows) == 1 else rows[row])
        elif not row:
            canvas.title(ax, cause)
        canvas.label(ax, "horizon" if place + per_row >= len(axes) else None, None if wrapped or column else rows[row])
    if len(columns) == 1 < len(rows):
        figure.supylabel(f"{result.draws.name} to {cause}", fontsize=9, parse_math=False)
    canvas.legend(figure, *_key(coverage, dates))
    return figure


def paths(result: Labelled, options: Options) -> Figure:
    """A panel for each element over time, with any horizons overlaid."""
    horizons = result.draws.get_index("horizon") if "horizon" in result.draws.dims else []
    # The tails of a long-run mean would flatten everything else.
    coverage = options.coverage((0.68,) if len(horizons) > 1 or result.draws.name == "long-run mean" else (0.68, 0.9))
    # The median of an indicator is zero or one; its mean is the probability.
    binary = all(np.isin(draws, (0, 1)).all() for draws in (result.draws[0, 0], result.draws))
    summary = result.mean().expand_dims(quantile=[0.5]) if binary else result.quantile(levels(coverage))
    certain = bool((summary.max("quantile") == summary.min("quantile")).all())  # as principal components are
    parts = panels(summary, "quantile", "time", "horizon")
    figure, axes = canvas.grid(len(parts), options.ncols, options.figsize, wide=result.draws.name != "difference")
    for ax, (name, part) in zip(axes, parts, strict=True):
        _overlay(ax, part.sortby("time"), "time", "horizon")
        canvas.title(ax, _marked(result, name))
        if binary:
            ax.set_ylim(-0.02, 1.02)
        if result.draws.name == "difference":
            ax.axhline(0, color=GREY, linewidth=0.7, zorder=0)
        marks.mark(ax, str(part["variable"].item()) if "variable" in part.coords else name, options)
    figure.supylabel("probability" if binary else str(result.draws.name), fontsize=9, parse_math=False)
    if not binary:
        canvas.legend(figure, *_key(() if certain else coverage, [f"horizon {horizon}" for horizon in horizons]))
    return figure


def profiles(result: Labelled, options: Options) -> Figure:
    """A panel for each element over horizons."""
    coverage = options.coverage()
    parts = panels(result.quantile(levels(coverage)), "quantile", "horizon")
    figure, axes = canvas.grid(len(parts), options.ncols, options.figsize)
    for ax, (name, part) in zip(axes, parts, strict=True):
        _overlay(ax, part, "horizon", "time")
        canvas.title(ax, name)
        canvas.label(ax, "horizon")
    figure.supylabel(str(result.draws.name), fontsize=9, parse_math=False)
    canvas.legend(figure, *_key(coverage))
    return figure


def _marked(result: Labelled, name: str) -> str:
    if units := result.draws.attrs.get("units", {}).get(name):
        return f"{name}, {units}"
    return f"{name}, cumulated" if name in result.draws.attrs.get("cumulated", ()) else name


def _overlay(ax: Axes, summary: xr.DataArray, along: str, overlaid: str) -> None:
    summary = (
        summary if overlaid in summary.dims else summary.drop_vars(overlaid, errors="ignore").expand_dims(overlaid)
    )
    x = canvas.date_axis(ax, summary.get_index(along))
    for layer, values in enumerate(summary.transpose(overlaid, "quantile", along).to_numpy()):
        _bands(ax, x, values, layer)


def _bands(ax: Axes, x: np.ndarray, quantiles: np.ndarray, layer: int) -> None:
    """Shade between each pair of rising quantiles, and draw the middle one."""
    style, middle = _style(layer), len(quantiles) // 2
    for low, high in zip(quantiles[:middle], quantiles[:middle:-1], strict=True):
        if len(x) == 1:
            ax.vlines(x, low, high, color=style["color"], alpha=_SHADE, linewidth=10)
        else:
            ax.fill_between(x, low, high, color=style["color"], alpha=_SHADE, linewidth=0)
    ax.margins(x=0.04 * (len(x) == 1))
    ax.plot(x, quantiles[middle], marker="o" if len(x) == 1 else "", **style)


def _style(layer: int) -> dict[str, Any]:
    return {"color": COLOURS[layer % len(COLOURS)], "linestyle": _DASHES[layer % len(_DASHES)], "linewidth": 1.4}


def _key(coverage: Sequence[float], layers: Sequence[Any] | pd.Index = ()) -> tuple[list[Any], list[str]]:
    """The legend's entries: the medians, then the bands from the narrowest."""
    names = [str(layer) for layer in layers] if len(layers) > 1 else [", ".join(["median", *map(str, layers)])]
    colour = COLOURS[0] if len(names) == 1 else "#555555"
    medians = [Line2D([], [], **_style(layer)) for layer in range(len(names))]
    shades = [Patch(color=colour, alpha=1 - (1 - _SHADE) ** (depth + 1), linewidth=0) for depth in range(len(coverage))]
    return medians + shades[::-1], names + [f"{100 * inside:g}% band" for inside in coverage[::-1]]
