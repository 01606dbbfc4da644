"""The data beside a few of their replicas."""

import numpy as np
from matplotlib.lines import Line2D

from bvarjax.core.errors import ModelError
from bvarjax.results.labelled import Labelled
from bvarjax.results.plots import canvas
from bvarjax.results.plots.canvas import COLOURS, INK, Figure
from bvarjax.results.plots.options import Options

_SHOWN = 3
_MOST_RANGES = 2  # An explosive replica may leave the panel, this many times the data's range away from them.


def beside_data(result: Labelled, options: Options) -> Figure:
    """A row for each series: the data over the replicas' band, and then single replicas on the same scale.

    Single paths show what a band hides, such as spells of calm, one-sided spikes or a floor.
    """
    if options.scenarios is not None or options.ncols is not None:
        raise ModelError("Replicas are drawn in a row for each series, so they take neither scenarios nor ncols.")
    assert result.history is not None
    draws = result.draws.transpose("chain", "draw", "variable", "time")
    names, dates = draws.get_index("variable"), draws.get_index("time")
    pooled, coverage = draws.to_numpy().reshape(-1, len(names), len(dates)), options.coverage((0.9,))
    chosen = np.unique(np.linspace(0, len(pooled) - 1, _SHOWN).astype(int))
    figure, axes = canvas.grid(len(names) * (1 + len(chosen)), 1 + len(chosen), options.figsize)
    for row, name in enumerate(names):
        own = axes[row * (1 + len(chosen)) : (row + 1) * (1 + len(chosen))]
        x, observed = canvas.date_axis(own[0], dates), result.history[name].reindex(dates).to_numpy()
        seen = np.isfinite(observed)
        for inside in coverage:
            band = np.quantile(pooled[:, row], [(1 - inside) / 2, (1 + inside) / 2], axis=0)
            own[0].fill_between(x, *band, color=COLOURS[0], alpha=0.2, linewidth=0)
        own[0].plot(x[seen], observed[seen], color=INK, linewidth=1.0)
        canvas.title(own[0], name)
        for number, (ax, path) in enumerate(zip(own[1:], pooled[chosen, row], strict=True), 1):
            ax.plot(canvas.date_axis(ax, dates), path, color=COLOURS[0], linewidth=1.0)
            canvas.title(ax, f"replica {number}")
        low, high = min(ax.get_ylim()[0] for ax in own), max(ax.get_ylim()[1] for ax in own)
        if seen.any() and (room := _MOST_RANGES * np.ptp(observed[seen])):
            low, high = max(low, observed[seen].min() - room), min(high, observed[seen].max() + room)
        for ax in own:
            ax.set_ylim(low, high)
    handles = [Line2D([], [], color=INK), Line2D([], [], color=COLOURS[0]), *own[0].collections[::-1]]
    bands = [f"{100 * inside:g}% of all replicas" for inside in coverage[::-1]]
    canvas.legend(figure, handles, ["observed", "replica", *bands])
    return figure
