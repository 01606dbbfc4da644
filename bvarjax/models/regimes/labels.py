"""Giving the regimes the same labels in every draw.

Each draw is first put in rising order of the first series' mean, or of its variance. Where the regimes differ in
something else, that order is a toss-up, and a draw may call the same dates by another label than most draws do. Such a
draw takes the labels of the others. Relabelling changes no forecast and no density.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from bvarjax.core.design import Design
from bvarjax.core.estimate import Estimate
from bvarjax.core.shapes import Params
from bvarjax.numerics.either_library import namespace

_CANDIDATES = 64  # The draws among which a first reference path is chosen.
_ROUNDS = 2
_BY_REGIME = "regime_coefs", "regime_cov", "transition", "regime"


def relabelled(draws: dict, order: np.ndarray | jax.Array) -> dict:
    """Draws in which the old regime `order[draw, k]` is called k. The arrays may be NumPy's or JAX's."""
    xp = namespace(order)
    each, path = xp.arange(len(order))[:, None], draws["regime"]
    return {
        "regime_coefs": draws["regime_coefs"][each, order],
        "regime_cov": draws["regime_cov"][each, order],
        "transition": draws["transition"][each[..., None], order[:, :, None], order[:, None]],
        "regime": xp.argsort(order, axis=1).astype("int32")[each, path],
    }


def ordered(params: Params, design: Design, by_variance: bool) -> Params:
    """One draw in rising order. A regime's mean is that over its dates and one more, on which it predicts."""
    if by_variance:
        key = params["regime_cov"][:, 0, 0]
    else:
        visits = jax.nn.one_hot(params["regime"], len(params["transition"])) * design.mask[:, None]
        predicted = params["regime_coefs"][:, :, 0] @ design.x.sum(axis=0) / design.mask.sum()
        key = (design.y[:, 0] @ visits + predicted) / (visits.sum(axis=0) + 1)
    found = relabelled({name: params[name][None] for name in _BY_REGIME}, jnp.argsort(key)[None])
    return params | {name: value[0] for name, value in found.items()}


def agreed(estimate: Estimate) -> Estimate:
    """The estimate with every draw that divides the dates as most do under the same labels."""
    paths, count = estimate.pooled("regime"), len(estimate.coords["state"])
    if count == 1 or not len(paths):
        return estimate
    reference, each = _most_typical(paths, count), np.arange(len(paths))[:, None]
    for _ in range(_ROUNDS):
        # The reference's labels go by the place that its regimes most often have in the draws' own order.
        order, matched = _matching(paths, reference, count)
        if matched.any():
            reference = np.argsort(np.argsort(order[matched].sum(axis=0), kind="stable"))[reference]
        order = _matching(paths, reference, count)[0]
        renamed = np.argsort(order, axis=1).astype("int8")[each, paths]
        reference = np.argmax([np.sum(renamed == regime, axis=0) for regime in range(count)], axis=0)
    if (order == np.arange(count)).all():
        return estimate
    found = relabelled({name: estimate.pooled(name) for name in _BY_REGIME}, order)
    draws = {name: values.reshape(estimate.draws[name].shape) for name, values in found.items()}
    return dataclasses.replace(estimate, draws=estimate.draws | draws)


def _overlaps(paths: np.ndarray, reference: np.ndarray, count: int) -> np.ndarray:
    """How many dates each regime of the reference shares with each regime of each path, (draw, theirs, ours)."""
    theirs = np.eye(count, dtype="float32")[reference]
    return np.stack([(paths == regime).astype("float32") @ theirs for regime in range(count)], axis=-1)


def _most_typical(paths: np.ndarray, count: int) -> np.ndarray:
    """The path that divides the dates most like some others do, whatever their labels."""
    some = paths[np.linspace(0, len(paths) - 1, _CANDIDATES).astype(int)]
    tables = np.stack([_overlaps(some, path, count) for path in some])
    return some[np.argmax(np.sum(tables.max(axis=2) + tables.max(axis=3), axis=(1, 2)))]


def _matching(paths: np.ndarray, reference: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each draw, which of its regimes is each of the reference's, and whether that was clear.

    From the largest down, each regime of the reference takes the draw's regime that holds most of its dates, if that
    is still free. Those left over pair up in order. A draw with fewer than two matches is unclear, and keeps its order.
    """
    tables, sizes = _overlaps(paths, reference, count), np.bincount(reference, minlength=count)
    order, taken, each = np.full((len(paths), count), -1), np.zeros((len(paths), count), bool), np.arange(len(paths))
    for regime in np.argsort(-sizes, kind="stable"):
        best = tables[:, regime].argmax(axis=1)
        found = (2 * tables[each, regime, best] > sizes[regime]) & ~taken[each, best]
        order[found, regime], taken[found, best[found]] = best[found], True
    order[order < 0] = np.nonzero(~taken)[1]
    clear = taken.sum(axis=1) > 1
    return np.where(clear[:, None], order, np.arange(count)), clear
