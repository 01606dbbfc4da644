"""Each estimated hyperparameter's prior against its posterior."""

from typing import Any

import jax
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Hyperprior, Optimize, Sample
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.spec import hyperparameters
from bvarjax.results.plots import canvas
from bvarjax.results.summary import hyperparameter_elements

_MOST_PANELS = 36


def prior_and_posterior(reduced: ReducedForm) -> canvas.Figure:
    """One panel per hyperparameter: its prior's density, and a histogram of its draws or a line at its optimum."""
    estimate = reduced.estimate
    given = hyperparameters(estimate.model, unset=True)
    bound = reduced.tails and reduced.tails.with_default(estimate.coords["time"])
    given |= hyperparameters(bound) if bound else {}
    elements = [row for row in hyperparameter_elements(estimate) if isinstance(given[row[0]][0], Optimize | Sample)]
    if not elements:
        raise ModelError("Every hyperparameter of this model is fixed. Mark one with bv.Optimize or bv.Sample.")
    figure, axes = canvas.grid(min(len(elements), _MOST_PANELS))
    for ax, (name, index, label, values) in zip(axes, elements, strict=False):
        with jax.enable_x64(True):
            _panel(ax, Hyperprior.of(*given[name]), index, values)
        canvas.title(ax, label)
    if len(elements) > _MOST_PANELS:
        canvas.heading(figure, f"The first {_MOST_PANELS} of {len(elements)} hyperparameters")
    entries = {text: handle for ax in axes for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)}
    canvas.legend(figure, list(entries.values()), list(entries))
    return figure


def _panel(ax: Axes, hyperprior: Hyperprior, index: tuple[int, ...], values: np.ndarray) -> None:
    """A positive, unbounded value has a logarithmic axis, and a sampled one the density of its logarithm."""
    logarithmic = bool(np.all(hyperprior.lower >= 0) and np.all(np.isinf(hyperprior.upper)))
    to_axis, from_axis = (np.log, np.exp) if logarithmic else (np.asarray, np.asarray)
    points = to_axis(values)
    low, high = np.quantile(points, [0.001, 0.999])
    if hyperprior.distribution is not None:
        shape = hyperprior.distribution.shape()
        free = np.linspace(-25, 25, 5001).reshape(-1, *[1] * len(shape)) + np.zeros(shape)
        own: tuple[Any, ...] = (slice(None), *index) if shape else (slice(None),)
        grid: Any = hyperprior.constrain(free)
        # An optimum is a mode of the value itself, so its curve has no Jacobian: it is what the optimiser saw.
        weights: Any = hyperprior.log_density(grid) if logarithmic and len(values) == 1 else hyperprior.log_free(free)
        grid, weights = to_axis(np.asarray(grid)[own]), np.asarray(weights)[own]
        weights = np.exp(weights - np.nanmax(weights))
        mass = np.nancumsum(weights) / np.nansum(weights)
        low, high = min(low, grid[np.argmax(mass > 0.005)]), max(high, grid[np.argmax(mass > 0.995)])
        shown = (grid >= low) & (grid <= high)
        density = np.gradient(mass[shown], grid[shown])
        ax.plot(from_axis(grid[shown]), density, color=canvas.COLOURS[1], linewidth=1.4, label="prior")
    if np.ptp(points) > 0:
        heights, edges = np.histogram(points, bins=30, range=tuple(np.quantile(points, [0.001, 0.999])), density=True)
        ax.stairs(heights, from_axis(edges), fill=True, color=canvas.COLOURS[0], alpha=0.55, label="posterior")
    else:
        ax.axvline(values[0], color=canvas.COLOURS[0], linewidth=1.6, label="estimate")
    if logarithmic:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        if high - low > np.log(10):
            ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.margins(x=0.03)
    ax.set(yticks=[], ylim=(0, None))
    ax.spines["left"].set_visible(False)
