"""Which new values moved a forecast (Bańbura and Modugno 2014, doi:10.1002/jae.2306).

Given a draw's parameters, the forecast's mean is linear in the data, and its gradient holds each value's weight.
Revisions come first, weighted as in the old data. Then each release moves the forecast by its weight in the new data
times its surprise: its distance from what the revised data expected.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.analysis.smoothing import Parameters, Smoother, Window
from bvarjax.analysis.update import Change
from bvarjax.core import runtime
from bvarjax.core.types import PyTree, Values
from bvarjax.numerics.panel_information import windows

_WORK = 1e10  # Draws times cells times the squared width of the band: some ten seconds.
_FEWEST_DRAWS = 250


class Impacts(NamedTuple):
    """Posterior means. The tables cover the smoother's window, and mean something only where the data changed."""

    forecast: Values  # given the new data
    expected: Values  # a revised value's old figure, or what was expected of a release
    weight: Values
    impact: Values


def impacts(change: Change, exog: np.ndarray, target: np.ndarray) -> tuple[Impacts, int]:
    """The impacts on the sum of the table times `target`, and the number of draws that they average."""
    _, old, new, smoother = change
    revised = old._replace(values=np.where(np.isnan(old.values), np.nan, new.values))
    before, after = smoother.window(revised, exog), smoother.window(new, exog)
    earlier, sums = old.since(smoother.first).values, new.since(smoother.first).weights
    draws = _affordable(smoother, before)
    return _averaged(smoother, draws, _mean, before, after, earlier, sums, target[smoother.first :]), len(draws)


def expected_tables(change: Change, exog: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of every series over the smoother's window, given the old data and given the new."""
    before, after = (change.smoother.window(each, exog) for each in (change.old, change.new))
    return _averaged(change.smoother, _affordable(change.smoother, before), _tables, before, after)


def _affordable(smoother: Smoother, window: Window) -> np.ndarray:
    most = max(int(_WORK / window.cells.ties.size / window.cells.ties.shape[1]), _FEWEST_DRAWS)
    return np.arange(smoother.draws)[:: -(-smoother.draws // most)]


def _averaged(smoother: Smoother, draws: np.ndarray, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    totals = []
    with runtime.computing():
        for chunk, count in smoother.parameters(draws):
            shares = (np.arange(len(chunk.coefs)) < count) / len(draws)
            totals.append(runtime.call(function, *arguments, chunk, shares))
    return jax.tree.map(lambda *parts: np.sum(parts, axis=0), *totals)


def _tables(before: Window, after: Window, draws: Parameters, shares: Array) -> tuple[Array, Array]:
    old, new = jax.lax.map(lambda draw: (before.expected(draw), after.expected(draw)), draws)
    return jnp.tensordot(shares, old, 1), jnp.tensordot(shares, new, 1)


def _mean(
    before: Window, after: Window, earlier: Array, sums: Array, target: Array, draws: Parameters, shares: Array
) -> Impacts:
    released = jnp.isnan(earlier)

    def forecast(table: Array, window: Window, draw: Parameters) -> tuple[Array, Array]:
        expected = window._replace(table=table).expected(draw)
        return jnp.sum(target * expected), expected

    def add(total: Impacts, each: tuple[Parameters, Array]) -> tuple[Impacts, None]:
        (_, table), old_weight = jax.value_and_grad(forecast, has_aux=True)(before.table, before, each[0])
        (value, _), new_weight = jax.value_and_grad(forecast, has_aux=True)(after.table, after, each[0])
        expected = jnp.where(released, jnp.sum(windows(table, sums.shape[2] - 1).mT * sums, axis=2), earlier)
        weight = jnp.where(released, new_weight, old_weight) * (sums[..., 0] != 0)
        own = Impacts(value, expected, weight, weight * (after.table - expected))
        return jax.tree.map(lambda so_far, new: so_far + each[1] * new, total, own), None

    return jax.lax.scan(add, Impacts(jnp.zeros(()), *jnp.zeros((3, *target.shape))), (draws, shares))[0]
