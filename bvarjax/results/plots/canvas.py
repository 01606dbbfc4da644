"""Figures, panels, date axes and labels in one style, set without touching matplotlib's global state."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates as mdates
from matplotlib import figure as mfigure
from matplotlib import ticker
from matplotlib.axes import Axes

COLOURS = ("#1f5a96", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b", "#b5b500")
"""Mostly Okabe and Ito's, which colour-blind readers can tell apart."""
INK, GREY = "#222222", "#9a9a9a"
_PER_YEAR = {"Y": 1, "Q": 4, "M": 12}


class Figure(mfigure.Figure):
    """A figure that pyplot does not hold, so that a notebook shows it once and a batch frees it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot and show it."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=lambda *args, **options: self)  # type: ignore[arg-type]
        pyplot.show()


def grid(
    count: int, columns: int | None = None, figsize: tuple[float, float] | None = None, *, wide: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, filled row by row. `wide` panels suit long samples."""
    if columns is None:
        columns = 1 if wide and count <= 3 else count if count <= 3 else 2 if count <= 4 + 4 * wide else 3 + (count > 9)
    rows = math.ceil(count / columns)
    width = max(min(3.5 * columns, 12.0), 7.0 if wide else 5.0, 1.9 * columns)
    height = rows * (3.0 if count == 1 else float(np.clip(0.68 * width / columns, 1.5, 2.2))) + 0.5
    figure = Figure(figsize=figsize or (width, height), layout="constrained")
    cells = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(cells[place]) for place in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8, length=2.5)
        ax.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
        ax.yaxis.get_offset_text().set_fontsize(8)
        ax.margins(x=0)
    return figure, axes


def title(ax: Axes, text: Any) -> None:
    """Name a panel. Like all the text here, it is literal: dollar signs are not mathematics."""
    ax.set_title(str(text), fontsize=9.5, parse_math=False)


def label(ax: Axes, x: Any = None, y: Any = None) -> None:
    """Name a panel's axes."""
    if x is not None:
        ax.set_xlabel(str(x), fontsize=9, parse_math=False)
    if y is not None:
        ax.set_ylabel(str(y), fontsize=9, parse_math=False)


def heading(figure: mfigure.Figure, text: str) -> None:
    """Name a figure."""
    figure.suptitle(text, fontsize=10.5, parse_math=False)


def legend(figure: mfigure.Figure, handles: Sequence[Any], labels: Sequence[Any]) -> None:
    """One legend under all the panels."""
    texts = [str(text) for text in labels]
    fitting = int(figure.get_figwidth() / (0.55 + 0.07 * max(map(len, texts))))
    columns = math.ceil(len(texts) / math.ceil(len(texts) / max(fitting, 1)))
    box = figure.legend(
        handles, ["-"] * len(texts), loc="outside lower center", ncols=columns, frameon=False, fontsize=8.5
    )
    for slot, text in zip(box.get_texts(), texts, strict=True):
        slot.set(text=text, parse_math=False)


def name_ticks(axis: Any, names: Sequence[Any], most: int = 60, **style: Any) -> None:
    """Put names at 0, 1, 2, ... on an axis, thinned to at most `most`."""
    places = range(0, len(names), math.ceil(len(names) / most))
    axis.set_ticks(places, [str(names[place]) for place in places], parse_math=False, **style)


def date_axis(ax: Axes, dates: pd.Index) -> np.ndarray:
    """Mark the horizontal axis with dates (or with whole numbers), and return where these dates stand on it."""
    if not isinstance(dates, pd.PeriodIndex):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 4, 5, 10], min_n_ticks=1))
        return np.asarray(dates, float)
    if (per_year := _PER_YEAR.get(dates.freqstr[0])) is None:
        locator = mdates.AutoDateLocator(minticks=3, maxticks=6)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
        return mdates.date2num(dates.to_timestamp(how="end").normalize().to_numpy())
    years = 1970 + dates.asi8 / per_year
    if np.ptp(years) >= 3:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.0f}"))
    else:
        step = math.ceil(len(dates) / 4)
        ax.set_xticks(years[::step], [str(date) for date in dates[::step]])
    return years
