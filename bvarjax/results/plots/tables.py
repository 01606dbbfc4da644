"""Draws without a time or horizon axis: a histogram, intervals, or a heat map."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bvarjax.results.labelled import Labelled
from bvarjax.results.plots import canvas
from bvarjax.results.plots.canvas import COLOURS, INK, Figure
from bvarjax.results.plots.options import Options, levels, panels

_ANNOTATED_CELLS = 200


def histogram(result: Labelled, options: Options) -> Figure:
    """The posterior of one number."""
    [(name, part)] = panels(result.draws, "chain", "draw")
    values = part.to_numpy().ravel().astype(float)
    figure, [ax] = canvas.grid(1, 1, options.figsize)
    ax.hist(values, 40, range=tuple(np.quantile(values, [0.002, 0.998])), density=True, color=COLOURS[0], alpha=0.5)
    median = ax.axvline(np.median(values), color=INK, linewidth=1.1)
    canvas.title(ax, name)
    canvas.label(ax, result.draws.name if name != result.draws.name else None, "posterior density")
    canvas.legend(figure, [median], ["median"])
    return figure


def intervals(result: Labelled, options: Options) -> Figure:
    """The median and bands of each element of a vector."""
    coverage = options.coverage()
    parts = panels(result.quantile(levels(coverage)), "quantile")
    quantiles, places = np.array([part for _, part in parts]).T, np.arange(len(parts))
    figure, [ax] = canvas.grid(1, 1, options.figsize or (6.0, min(1.4 + 0.25 * len(parts), 12.0)))
    bars = [
        ax.hlines(places, quantiles[band], quantiles[-band - 1], color=COLOURS[0], linewidth=1.2 + 2.3 * band)
        for band in range(len(coverage))
    ]
    points = ax.plot(quantiles[len(coverage)], places, "o", color=INK, markersize=4.5)
    canvas.name_ticks(ax.yaxis, [name for name, _ in parts])
    ax.set_ylim(len(parts) - 0.5, -0.5)
    ax.margins(x=0.04)
    canvas.label(ax, result.draws.name)
    canvas.legend(figure, [*points, *bars[::-1]], ["median", *(f"{100 * inside:g}% band" for inside in coverage[::-1])])
    return figure


def heat_map(result: Labelled, options: Options) -> Figure:
    """The posterior mean of a matrix: for indicators, their probability."""
    mean = result.mean().squeeze(drop=True)
    rows = pd.Index([name for name, _ in panels(mean, mean.dims[-1])], name=", ".join(map(str, mean.dims[:-1])))
    columns = mean.get_index(mean.dims[-1]).rename(mean.dims[-1])
    table = pd.DataFrame(mean.to_numpy().reshape(len(rows), -1), rows, columns)
    size = np.clip([2.8 + 0.6 * len(columns), 1.6 + 0.28 * len(rows)], 3.0, 12.0)
    figure, [ax] = canvas.grid(1, 1, options.figsize or (size[0], size[1]))
    if result.draws.name == "inclusion":
        cells(ax, table, "inclusion probability", top=1.0)
    else:
        cells(ax, table, f"{result.draws.name}, posterior mean")
    return figure


def cells(ax: Axes, table: pd.DataFrame, meaning: str, top: float | None = None) -> None:
    """Draw a table as coloured cells, with their values written in if they are few."""
    values = table.to_numpy(float)
    sizes, signed = np.abs(values), bool((values < 0).any())
    # Where no numbers are written in, a few large cells must not wash out the rest.
    top = top or float(np.quantile(sizes, 1.0 if values.size <= _ANNOTATED_CELLS else 0.95) or sizes.max() or 1.0)
    image = ax.imshow(values, "RdBu_r" if signed else "Blues", vmin=-top * signed, vmax=top, aspect="auto")
    canvas.name_ticks(ax.xaxis, list(table.columns), rotation=45, ha="right", rotation_mode="anchor")
    canvas.name_ticks(ax.yaxis, list(table.index))
    canvas.label(ax, table.columns.name, table.index.name)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    if values.size <= _ANNOTATED_CELLS and values.shape[1] <= 14:
        form = ".1f" if 10 <= top < 1000 else ".2f" if 0.1 <= top < 10 else ".2g"
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if abs(value) > 0.6 * top else INK
            ax.text(column, row, format(value, form), ha="center", va="center", fontsize=8, color=colour)
    bar = ax.figure.colorbar(
        image, ax=ax, aspect=30, extend=("both" if signed else "max") if sizes.max() > top else "neither"
    )
    bar.set_label(meaning, fontsize=9, parse_math=False)
    bar.ax.tick_params(labelsize=8)
    bar.outline.set_visible(False)  # type: ignore[operator]
