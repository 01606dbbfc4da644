"""From one forecast to the next, a bar at a time."""

import numpy as np
import pandas as pd

from bvarjax.results.plots import canvas
from bvarjax.results.plots.canvas import COLOURS, GREY, INK, Figure

_BARS = 12


def largest(impacts: pd.Series) -> pd.Series:
    """The impacts from the largest down, with the smallest added together if there are many."""
    bars = impacts.sort_values(key=abs, ascending=False)
    if len(bars) <= _BARS:
        return bars
    rest = bars.iloc[_BARS - 1 :]
    return pd.concat([bars.iloc[: _BARS - 1], pd.Series({f"{len(rest)} others": rest.sum()})])


def waterfall(bars: pd.Series, before: float, after: float, title: str, figsize: tuple[float, float] | None) -> Figure:
    """A bar for each impact, in the order given."""
    impacts, places = bars.to_numpy(), np.arange(len(bars) + 2)
    levels = before + np.concatenate([[0.0], np.cumsum(impacts)])
    figure, [ax] = canvas.grid(1, figsize=figsize or (6.5, 1.2 + 0.3 * len(places)))
    drawn = ax.barh(places[1:-1], impacts, 0.6, levels[:-1], color=[COLOURS[int(each < 0)] for each in impacts])
    ax.bar_label(drawn, [f"{each:+.2g}" for each in impacts], padding=3, fontsize=8)
    ax.vlines(levels, places[:-1], places[1:], color=GREY, linewidth=0.7, zorder=0)
    ax.plot([before, after], places[[0, -1]], "o", color=INK)
    for value, place in (before, 0), (after, places[-1]):
        ax.annotate(f"{value:.3g}", (value, place), (6, 0), textcoords="offset points", va="center", fontsize=8)
    canvas.name_ticks(ax.yaxis, ["old forecast", *bars.index, "new forecast"])
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.invert_yaxis()
    canvas.heading(figure, title)
    return figure
