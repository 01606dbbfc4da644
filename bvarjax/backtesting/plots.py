"""The figures of a backtest. A model has one colour in all of them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bvarjax.results.plots import canvas


def cumulative(values: xr.DataArray, title: str, models: pd.Index) -> canvas.Figure:
    """Running sums of values over (variable, time, model)."""
    figure, axes = canvas.grid(len(values), wide=True)
    for ax, panel in zip(axes, values, strict=True):
        table = panel.to_pandas()
        _lines(ax, table.cumsum(), models)
        ax.axhline(0, color=canvas.GREY, linewidth=0.7, zorder=0)
        canvas.title(ax, panel["variable"].item())
    return _finished(figure, title, values.indexes["model"], models)


def pits(values: xr.DataArray, title: str, models: pd.Index, band: Callable[[np.ndarray, str], float]) -> canvas.Figure:
    """Empirical distribution functions of PITs over (variable, time, model).

    `band` gives the half-width of a variable's band from a model's PITs, or NaN if they are too few.
    """
    figure, axes = canvas.grid(len(values))
    ends, banded = np.array([0.0, 1.0]), False
    for ax, panel in zip(axes, values, strict=True):
        name, table = panel["variable"].item(), panel.to_pandas().dropna(axis=1, how="all").dropna()
        reach = pd.Series({model: band(column.to_numpy(), name) for model, column in table.items()}, dtype=float)
        ax.plot(ends, ends, color=canvas.GREY, linewidth=0.7)
        if reach.notna().any():
            ax.fill_between(ends, ends - reach.max(), ends + reach.max(), color=canvas.GREY, alpha=0.2, linewidth=0)
            banded = True
        for model, column in table.items():
            shares, style = np.r_[np.linspace(0, 1, len(table) + 1), 1], _style(model, models)
            ax.step(np.r_[0, np.sort(column), 1], shares, where="post", **style)
            for side in (-1, 1) if reach.nunique() > 1 else ():
                ax.plot(ends, ends + side * reach[model], color=style["color"], linestyle=":", linewidth=0.7)
        ax.set(xlim=ends, ylim=ends)
        canvas.title(ax, name)
    return _finished(figure, title + ", with a 95% band" * banded, values.indexes["model"], models)


def hyperparameters(table: pd.DataFrame, models: pd.Index) -> canvas.Figure:
    """A panel for each column of a table by model and origin."""
    figure, axes = canvas.grid(table.shape[1], wide=True)
    for ax, (name, column) in zip(axes, table.items(), strict=True):
        _lines(ax, column.dropna().unstack("model"), models)
        canvas.title(ax, name)
    shown = table.dropna(how="all").index.unique("model")
    return _finished(figure, "Hyperparameters by forecast origin", shown, models)


def _style(model: Any, models: pd.Index) -> dict[str, Any]:
    turn, colour = divmod(models.get_loc(model), len(canvas.COLOURS))
    return {"color": canvas.COLOURS[colour], "linestyle": ("-", "--", ":", "-.")[turn % 4], "linewidth": 1.3}


def _lines(ax: Axes, table: pd.DataFrame, models: pd.Index) -> None:
    x = canvas.date_axis(ax, table.index)
    for model, column in table.items():
        seen = column.notna().to_numpy()
        ax.plot(x[seen], column.to_numpy()[seen], marker="o" if seen.sum() == 1 else "", **_style(model, models))


def _finished(figure: canvas.Figure, title: str, shown: Sequence[Any], models: pd.Index) -> canvas.Figure:
    canvas.heading(figure, title)
    canvas.legend(figure, [Line2D([], [], **_style(model, models)) for model in shown], list(shown))
    return figure
