"""Drawing a TVP-VAR one equation at a time, which a diagonal Q allows: k states in place of k n.

Given the other equations' errors, an equation's error is normal with a known mean and variance, under any error
precision. Conditioning on all the others, and not only on earlier ones, is the correction of Carriero, Chan, Clark
and Marcellino (2022, Journal of Econometrics 227, 506-512).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.design import Design
from bvarjax.core.sampler import Precision
from bvarjax.core.shapes import Key, Scalar, StackedPath
from bvarjax.inference.metropolis import accepted
from bvarjax.numerics import random
from bvarjax.numerics.drifting_regression import Equation

_SWAP_SHARE = 0.7
_STEP = 1.5  # of one log variance
_LEAST_LIKENESS = 0.05

Own = TypeVar("Own")
Result = TypeVar("Result")


def each_equation(
    key: Key,
    design: Design,
    precision: Precision,
    path: StackedPath,
    own: Own,
    update: Callable[[Array, Equation, Own], tuple[Array, Result]],
) -> tuple[StackedPath, Result]:
    """Run `update` on each equation in turn, given the latest paths of the others.

    Args:
        path: The coefficients at dates 0..T, stacked equation by equation.
        own: Arrays with a row for each equation.
        update: From an equation's data and its row of `own`, its new path (T + 1, k) and any other result.

    Returns:
        The new path, and the other results stacked.
    """
    (dates, size), design = design.y.shape, precision.centred(design)
    inverse_cov = jnp.broadcast_to(precision.whitener.mT @ precision.whitener, (dates, size, size))
    fitted = jnp.sum(path[1:].reshape(dates, size, -1) * design.x[:, None], axis=-1)

    def equation(errors: Array, inputs: tuple[Array, Array, Array, Own]) -> tuple[Array, tuple[Array, Result]]:
        key, i, row, own = inputs
        weight = jnp.sqrt(row[:, i])
        others = errors.at[:, i].set(design.y[:, i])
        data = Equation(jnp.sum(row * others, axis=1) / weight, weight[:, None] * design.x)
        coefs, result = update(key, data, own)
        return errors.at[:, i].set(design.y[:, i] - jnp.sum(coefs[1:] * design.x, axis=1)), (coefs, result)

    inputs = jax.random.split(key, size), jnp.arange(size), inverse_cov.swapaxes(0, 1), own
    coefs, results = jax.lax.scan(equation, design.y - fitted, inputs)[1]
    return coefs.swapaxes(0, 1).reshape(path.shape), results


class Variances(NamedTuple):
    """An equation's variances, and their log prior density in the coordinates that move."""

    start: Float[Array, " regressors"]
    step: Float[Array, " regressors"]
    log_prior: Scalar


def exchange_drift(
    key: Key, equation: Equation, at: Callable[[Array], Variances], moves: int
) -> Float[Array, " regressors"]:
    """Metropolis moves of the steps' log variances with the path integrated out. The path must be drawn next.

    Regressors that resemble each other can carry the same drift, and the posterior then has a mode for each. So
    most moves swap the drift of two coefficients, measured in its effect on the fit, and the rest change that of
    one. The first is picked in proportion to its drift, and the second by how much its regressor is like the first's.

    Args:
        at: The variances after adding a shift (k,) to the steps' log variances.

    Returns:
        The shift that was reached.
    """
    gram, index = equation.x.T @ equation.x, jnp.arange(equation.x.shape[1])
    squares = jnp.diag(gram)
    likeness = (jnp.nan_to_num(gram**2 / jnp.outer(squares, squares)) + _LEAST_LIKENESS) * (index != index[:, None])
    likeness = likeness / jnp.maximum(likeness.sum(axis=1, keepdims=True), _LEAST_LIKENESS)
    first_drift = jnp.log(squares * at(0 * squares).step)

    def move(point: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (shift, density), (key, number) = point, inputs
        pick_key, step_key, accept_key = jax.random.split(key, 3)
        uniform = random.uniform(pick_key, (3, len(index)))
        gumbel, drift = -jnp.log(-jnp.log(uniform[:2])), first_drift + shift
        i = jnp.argmax(drift + gumbel[0])
        j = jnp.argmax(jnp.log(likeness[i]) + gumbel[1])
        swaps = (uniform[2, 0] < _SWAP_SHARE) & (len(index) > 1)
        swap = (drift[j] - drift[i]) * (1.0 * (index == i) - (index == j))
        change = jnp.where(swaps, swap, _STEP * random.normal(step_key) * (index == i))
        change = jnp.where(number > 0, change, 0.0)

        def log_pick(drift: Array) -> Array:
            share = jax.nn.softmax(drift)
            return jnp.log(jnp.where(swaps, share[i] * likeness[i, j] + share[j] * likeness[j, i], share[i]))

        variances = at(shift + change)
        proposed = equation.log_likelihood(variances.start, variances.step) + variances.log_prior
        log_ratio = jnp.where(number > 0, proposed - density + log_pick(drift + change) - log_pick(drift), jnp.inf)
        return accepted(accept_key, log_ratio, (shift + change, proposed), point)[0], None

    # A first move that changes nothing evaluates the present point, so that the filter is compiled only once.
    start = 0 * squares, jnp.zeros(())
    return jax.lax.scan(move, start, (jax.random.split(key, moves + 1), jnp.arange(moves + 1)))[0][0]


def window(key: Key, rows: int, count: int, spacings: tuple[float, float]) -> Float[Array, "regressors candidates"]:
    """Offsets (rows, count) on a grid of random spacing, whose first is zero.

    Zero is equally likely to be any of the grid's points, so drawing a point in proportion to the posterior density
    is a Gibbs step.
    """
    place, fineness = random.uniform(key, (2, rows, 1))
    place, (least, most) = jnp.floor(count * place), map(math.log, spacings)
    return ((jnp.arange(count) + place) % count - place) * jnp.exp(least + fineness * (most - least))
