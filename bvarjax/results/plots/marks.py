"""The vertical axis of a series' panel: its limits, a target line, and the observations that would flatten it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bvarjax.results.plots.canvas import INK
from bvarjax.results.plots.options import Options

_FAR = 1.0  # how far beyond the usual range, in lengths of it, an observation is left off the scale
_MOST_LABELS = 6
TARGET_STYLE: dict[str, Any] = {"color": "#b2182b", "linewidth": 0.9, "linestyle": (0, (4, 2))}


def _own(option: Any, name: str) -> Any:
    return option.get(name) if isinstance(option, Mapping) else option


def mark(ax: Axes, name: str, options: Options) -> None:
    """Draw a series' target, and set the limits that the user chose."""
    if (target := _own(options.target, name)) is not None:
        ax.axhline(target, **TARGET_STYLE)
        low, high = ax.get_ylim()
        if not low < target < high:
            ax.set_ylim(min(low, target - 0.05 * (high - low)), max(high, target + 0.05 * (high - low)))
    if (limits := _own(options.limits, name)) is not None:
        ax.set_ylim(*limits)


def key(options: Options, names: list[str]) -> tuple[list[Line2D], list[str]]:
    """The legend's entry for any target."""
    drawn = any(_own(options.target, name) is not None for name in names)
    return [Line2D([], [], **TARGET_STYLE)] * drawn, ["target"] * drawn


def fit_fan(ax: Axes, observed: np.ndarray, bands: np.ndarray) -> None:
    """Scale a panel to its bands and its usual observations, where a few extreme ones would flatten them."""
    if len(seen := observed[np.isfinite(observed)]) < 5:
        return
    usual = np.r_[bands.ravel(), np.quantile(seen, [0.15, 0.85], method="nearest")]
    beyond = np.maximum(usual.min() - seen, seen - usual.max())
    if np.ptp(usual) > 0 and beyond.max() > _FAR * np.ptp(usual):
        kept = np.r_[usual, seen[beyond <= _FAR / 2 * np.ptp(usual)]]
        ax.set_ylim(kept.min() - 0.15 * np.ptp(kept), kept.max() + 0.15 * np.ptp(kept))


def note_off_scale(ax: Axes, x: np.ndarray, observed: np.ndarray) -> None:
    """Point at each observation beyond the axis, and give the value of the furthest in each run."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high)
    for edge, side, marker in (low, -1, "v"), (high, 1, "^"):
        if not len(beyond := np.flatnonzero(side * (observed - edge) > 0)):
            continue
        runs = np.split(beyond, np.flatnonzero(np.diff(beyond) > max(len(x) // 8, 1)) + 1)
        for place in [run[np.argmax(side * observed[run])] for run in runs][-_MOST_LABELS:]:
            ax.plot(x[place], edge, marker, color=INK, markersize=4, clip_on=False)
            text = f"{observed[place]:.3g}" if abs(observed[place]) < 1000 else f"{observed[place]:,.0f}"
            where: dict[str, Any] = {"ha": "right", "va": "top" if side > 0 else "bottom", "fontsize": 7.5}
            ax.annotate(text, (x[place], edge), (-4, -side), textcoords="offset points", annotation_clip=False, **where)
