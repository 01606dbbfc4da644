"""Normal regression with independent normal priors, given the cross-products of whitened data.

`gram` is X'X and `score` is X'y, with y measured from the fit of the prior mean. Everything is computed in units of
the prior standard deviations, so a standard deviation of zero is an exact restriction and no scale is too small.
"""

from collections.abc import Callable
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from bvarjax.core.shapes import Stacked, StackedSquare
from bvarjax.numerics import linalg

_STRIP = 16  # Matrix products are fastest when their width is a multiple of this.
_FEWEST_STRIPS, _MOST_STRIPS, _NARROWEST = 3, 8, 4


def weighted_gram(x: Float[Array, "dates regressors"]) -> Callable[[Array], Array]:
    """X' diag(w) X as a function of w. A large one is computed in strips from the diagonal on, and then mirrored."""
    size = x.shape[1]
    if size < _FEWEST_STRIPS * _STRIP:
        return lambda weights: (x.T * weights) @ x
    width = _STRIP * -(-size // (_MOST_STRIPS * _STRIP))
    first_width = (size - _NARROWEST) % width + _NARROWEST
    strips = list(pairwise([0, *range(first_width, size + 1, width)]))
    factors = [(x.T[first:end], x[:, first:]) for first, end in strips]
    computed = np.concatenate([np.tile(np.arange(size) >= first, end - first) for first, end in strips])
    places = np.cumsum(computed, dtype=np.int32).reshape(size, size) - 1
    places = np.triu(places) + np.triu(places, 1).T

    def gram(weights: Array) -> Array:
        packed = jnp.concatenate([((left * weights) @ right).ravel() for left, right in factors])
        return packed.at[places].get(mode="promise_in_bounds")

    return gram


def _precision(gram: Array, sd: Array) -> Array:
    return sd[:, None] * gram * sd + jnp.eye(len(sd))


def precision_root(gram: StackedSquare, sd: Stacked) -> StackedSquare:
    """The lower Cholesky factor of the posterior precision of coefs / sd."""
    return linalg.cholesky(_precision(gram, sd))


def coefs_from_noise(noise: Stacked, gram: StackedSquare, score: Stacked, sd: Stacked) -> Stacked:
    """A posterior draw, less the prior mean, when `noise` is standard normal."""
    return sd * linalg.perturbed_solve(_precision(gram, sd), sd * score, noise)


def integrate_out(gram: StackedSquare, score: Stacked, sd: Stacked) -> tuple[StackedSquare, Stacked]:
    """The cross-products that remain when a N(0, sd²) part of each coefficient is counted as noise."""
    explained = linalg.solve_lower(precision_root(gram, sd), sd[:, None] * jnp.column_stack([gram, score]))
    removed = explained[:, :-1].T @ explained
    return gram - removed[:, :-1], score - removed[:, -1]


def redraw_inclusion(
    included: Bool[Array, " coefs"], thresholds: Stacked, gram: StackedSquare, score: Stacked, sd: Stacked
) -> Bool[Array, " coefs"]:
    """One Gibbs pass over which coefficients are N(0, sd²) and which are zero, with all of them integrated out.

    Regressor j is included when its log Bayes factor, given the others, exceeds `thresholds[j]`: a standard
    logistic draw less the prior log odds. The sweep operator (Goodnight 1979) keeps every Bayes factor at hand,
    at the cost of one rank-one update for each regressor that enters or leaves. A first lap over the regressors
    enters those already included, and the second is the Gibbs pass.
    """
    size = len(sd)
    index, laps = jnp.arange(size), jnp.arange(2 * size)

    def next_change(table: Array, start: Array | int) -> Array:
        pivots = jnp.diagonal(table)  # Negative for the regressors that are in.
        log_factor = (table[:, -1] ** 2 / jnp.abs(pivots) - jnp.sign(pivots) * jnp.log(jnp.abs(pivots))) / 2
        changes = jnp.concatenate([included, (log_factor > thresholds) != (pivots < 0)])
        return jnp.min(jnp.where(changes & (laps >= start), laps, 2 * size))

    def toggle(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, position = carry
        j = position % size
        row, in_row, in_column = table[j], (index == j)[:, None], jnp.arange(size + 1) == j
        edge = jnp.where(in_column, -1 / row[j], row / jnp.abs(row[j]))
        rest = table - row[:-1, None] * (row / row[j])
        table = jnp.where(in_row, edge, jnp.where(in_column, edge[:-1, None], rest))
        return table, next_change(table, position + 1)

    table = jnp.column_stack([_precision(gram, sd), sd * score])
    table, _ = lax.while_loop(lambda carry: carry[1] < 2 * size, toggle, (table, next_change(table, 0)))
    return jnp.diagonal(table) < 0
