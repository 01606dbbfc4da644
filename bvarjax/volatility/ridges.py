"""Coordinates for the marginal likelihood of volatilities whose posterior a normal density would fit badly.

The data identify only the product of a volatility's level with the size of Σ, of a row of relations or of a column of
loadings, so the posterior lies along a curved ridge. The level is therefore made an auxiliary unknown, and the path is
measured from it.

Shocks with no order or sign give the same likelihood in each of 2ⁿ n! modes, and an importance density covers only one.
So the prior is summed over all the relabellings, and the weight `log_share` keeps each point from being counted more
than once.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bvarjax.core.coordinates import Coordinates, Read, refuse
from bvarjax.core.on_demand import dist
from bvarjax.core.shapes import Params, Scalar
from bvarjax.numerics import random

MOST_LABELS = 12
_SHARPNESS = 8.0  # How strongly a labelling that resembles the draws' own is preferred.


def levels(trace: Coordinates, read: Read, series: int = 1) -> Float[Array, " paths"]:
    """Declare an auxiliary unknown near the average of each path that `read` finds.

    `series` is the number of series whose errors each path scales. Call `tie` afterwards.
    """

    def noisy(record: Params) -> Array:
        paths = read(record)
        return paths.mean(axis=0) + _slack(paths, series) * random.normal(trace.key_of("levels"), paths.shape[1:])

    return trace.free("levels", noisy)


def tie(trace: Coordinates, gaps: Float[Array, "dates paths"], series: int = 1) -> None:
    """Add the normal density of the auxiliary `levels` given the paths, so that they integrate out exactly.

    `gaps` are the paths less their levels.
    """
    trace.add(dist.Normal(0.0, _slack(gaps, series)).log_prob(gaps.mean(axis=0)))


def _slack(paths: Array, series: int) -> float:
    """About the posterior standard deviation of the average of a log volatility that scales this many series."""
    return (2.0 * series * len(paths)) ** -0.5


def check_labels(part: object, count: int) -> None:
    """Refuse more shocks than their labels can be summed over."""
    if count > MOST_LABELS:
        reason = f"the sum over the labels of {count} shocks is too long. It is limited to {MOST_LABELS}."
        refuse(f"bv.volatility.{type(part).__name__}()", reason)


def unit_rows(rows: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Each row divided by its length."""
    return rows / jnp.sqrt(jnp.sum(rows**2, axis=1, keepdims=True) + 1e-300)


def best_matches(shares: Float[Array, "shocks shocks"]) -> Int[Array, " shocks"]:
    """The row that belongs to each column, matched greedily by the size of `shares`."""
    index = jnp.arange(len(shares))

    def match(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shares, order = carry
        row, column = jnp.divmod(jnp.argmax(shares), len(index))
        used = (index == row)[:, None] | (index == column)
        return jnp.where(used, -1.0, shares), jnp.where(index == column, row, order)

    return jax.lax.fori_loop(0, len(index), match, (jnp.abs(shares), index))[1]


def relabelled(record: Params, cosines: Float[Array, "n n"], by_path: Sequence[str], before: int = 0) -> Params:
    """The draw with its "rows" in the order and signs of those that `cosines` compares them with.

    The arrays in `by_path` are reordered along their last axis, where the rows' paths follow `before` others.
    """
    order = best_matches(cosines)
    signs = jnp.where(jnp.diag(cosines[order]) < 0, -1.0, 1.0)
    every = jnp.concatenate([jnp.arange(before), before + order])
    reordered = {name: record[name][..., every] for name in by_path if name in record}
    return reordered | {"rows": signs[:, None] * record["rows"][order]}


def permanent(matrix: Float[Array, "n n"]) -> Scalar:
    """The sum over permutations of products of a positive matrix's elements, built up over sets of columns."""
    size = len(matrix)
    sums = jnp.ones(1)
    places: dict[tuple[int, ...], int] = {(): 0}
    for row in range(size):
        sets = list(itertools.combinations(range(size), row + 1))
        without = np.array([[places[own[:i] + own[i + 1 :]] for i in range(row + 1)] for own in sets])
        sums = jnp.sum(sums[without] * matrix[row][np.array(sets)], axis=1)
        places = {own: place for place, own in enumerate(sets)}
    return sums[0]


def log_signed_sum(gains: Float[Array, "n n"]) -> Scalar:
    """The log of the sum of exp(trace), over every order and sign of the rows of `gains`."""
    terms = jnp.logaddexp(gains, -gains)
    largest = jax.lax.stop_gradient(terms.max(axis=1, keepdims=True))
    return jnp.log(permanent(jnp.exp(terms - largest))) + largest.sum()


def log_share(cosines: Float[Array, "n n"]) -> Scalar:
    """The log of a weight that sums to one over every order and sign of the rows, and is largest for the given one.

    The symmetric posterior times this weight has one mode, and its integral is the whole divided by 2ⁿ n!, however much
    the modes overlap.
    """
    return _SHARPNESS * jnp.trace(cosines) - log_signed_sum(_SHARPNESS * cosines)
