"""Starting a fit's chains where those of a fit to an earlier sample ended.

Each chain goes on from its own predecessor, so chains that disagreed still do, and R-hat shows it. Only what the
sampler moves is carried over. The rest of a state comes from the new sample's own start:

- Arrays that the earlier chains never changed. They hold what `init` worked out from the data, such as units.
- The fields that a state names in a method `tied_to_sample`, such as the values of a sample's own gaps. A state
  whose slow parameters are among those says so with `needs_whole_warmup`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from bvarjax.core.model import Problem
from bvarjax.core.types import SamplerState
from bvarjax.inference.chains import Position
from bvarjax.inference.convergence import R_HAT_LIMIT
from bvarjax.inference.states import States

_LEAST_WARMUP = 50
_FORGETTING = 4  # The warm-up, in autocorrelation times of the earlier chains.


class Span(NamedTuple):
    """The dates of a sample."""

    first: int  # as an ordinal
    length: int
    padded: int
    lags: int  # the rows before the first date

    @classmethod
    def of(cls, problem: Problem, padding: int) -> "Span":
        """Those that a problem is estimated on."""
        dates = problem.coords["time"]
        lags = getattr(problem.model, "lags", len(problem.coords.get("initial_time", ())))
        return cls(int(getattr(dates[0], "ordinal", dates[0])), len(dates), len(dates) + padding, lags)


class Handover(NamedTuple):
    """What a fit leaves to the next."""

    names: list[str]  # of all the arrays of a state
    states: States  # those that are carried over
    span: Span
    warmup: int | None  # the sweeps in which these chains forget a start; None if they had not converged


class WarmStart:
    """One fit's link in a sequence: it starts from `earlier`, if there is one, and leaves a `Handover` of its own."""

    def __init__(self, earlier: Handover | None) -> None:
        self._earlier = earlier
        self._own: Handover | None = None

    def applied(self, problem: Problem, padding: int, template: SamplerState, cold: Position) -> Position:
        """The position before the first sweep. It stays `cold` if the earlier states are of another shape."""
        if problem.independent:
            return cold
        tied, earlier, span = tuple(_tied(template)), self._earlier, Span.of(problem, padding)
        free = {name: leaf for name, leaf in cold.states.items() if not f"{name}.".startswith(tied)}
        self._own = Handover(list(cold.states), free, span, None)
        if earlier is None or earlier.names != self._own.names:
            return cold
        sizes = [len(labels) for dim, labels in problem.coords.items() if dim != "time"]
        lookalikes = {*sizes, *(one * other for one in sizes for other in sizes)}
        states, enough = dict(cold.states), math.inf if earlier.warmup is None else earlier.warmup
        if getattr(template, "needs_whole_warmup", False):
            enough = math.inf
        for name, leaf in earlier.states.items():
            if (moved := _on_new_dates(leaf, free[name], earlier.span, span, lookalikes)) is None:
                return cold
            states[name], enough = moved, math.inf if moved is free[name] else enough  # A cold path needs it all.
        warmup = min(cold.settings.num_warmup, enough)
        return cold._replace(settings=cold.settings._replace(num_warmup=int(warmup)), states=states)

    def handover(self, ends: States, r_hat: float, autocorrelation_time: float) -> Handover | None:
        """What the next fit starts from, given the last states and the worst diagnostics. Exact draws leave nothing."""
        if self._own is None:
            return None
        first = self._own.states
        moved = {name: ends[name] for name in first if not np.allclose(ends[name], first[name], 1e-9, 0, True)}
        warmup = max(math.ceil(_FORGETTING * autocorrelation_time), _LEAST_WARMUP)
        return self._own._replace(states=moved, warmup=warmup if r_hat <= R_HAT_LIMIT else None)


def _tied(state: SamplerState, prefix: str = "") -> Iterator[str]:
    """The beginnings of the names of the arrays that belong to one sample alone."""
    yield from (f"{prefix}{field}." for field in getattr(state, "tied_to_sample", tuple)())
    for path, child in jax.tree.leaves_with_path(state, is_leaf=lambda node: node is not state):
        if path:
            yield from _tied(child, f"{prefix}{jax.tree_util.keystr(path, simple=True)}.")


def _on_new_dates(
    old: np.ndarray, cold: np.ndarray, before: Span, now: Span, lookalikes: set[int]
) -> np.ndarray | None:
    """An array of the earlier states with its dates in their new places, or None if its shape does not fit.

    An axis counts dates if it is as long as the padded sample, with or without the initial lags and a date zero. New
    dates repeat the last old one, so a path that was stable stays so, and padded dates are as in a cold start. The
    result is `cold` if the length of such an axis is among the `lookalikes`, which could be counts of something else.
    """
    lengths, extras = zip(old.shape, cold.shape, strict=False), (0, 1, now.lags, now.lags + 1)
    dated = [axis for axis, (a, b) in enumerate(lengths) if axis and a - before.padded == b - now.padded in extras]
    if old.dtype != cold.dtype or np.delete(old.shape, dated).tolist() != np.delete(cold.shape, dated).tolist():
        return None
    if not dated:
        return old
    if len(dated) > 1 or cold.shape[dated[0]] in lookalikes:
        return cold
    moved, extra = cold.copy(), cold.shape[dated[0]] - now.padded
    places = np.clip(np.arange(now.length + extra) + now.first - before.first, 0, before.length + extra - 1)
    np.moveaxis(moved, dated[0], 0)[: len(places)] = np.moveaxis(old, dated[0], 0)[places]
    return moved
