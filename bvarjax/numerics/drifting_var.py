"""The likelihood of a VAR whose coefficients are a random walk, with the path integrated out, and draws of the path.

They are the numbers that `smoother` gives, but every equation has the same regressors, which spares most of the
products. The filter takes in several dates at a step. The likelihood's reverse pass is written out, because that too
is then a few products and one pass over a matrix of the state's size. Inside, the state is ordered by regressor.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bvarjax.core.shapes import Dated, DatedSquare, Key, Mask, Scalar, Stacked, StackedPath, StackedSquare
from bvarjax.numerics import linalg, random, recursions
from bvarjax.numerics.smoother import Filtered, Walk, start_and_steps

_BLOCK_ROWS = 32  # About how many scalar observations one step takes in on a CPU.
_Arrays = tuple[Array, ...]


class Observed(NamedTuple):
    """y[t] = B_t x[t] + N(0, error_cov[t]), where the rows of B_t, end to end, are the state."""

    y: Dated  # and zero where `mask` is
    x: Float[Array, "dates regressors"]  # likewise
    mask: Mask
    error_cov: DatedSquare  # or (1, n, n) if it is constant


class _Blocks(NamedTuple):
    """The observations before any is seen. Each step has `dates` of them in n series, so `rows` in all."""

    x: Float[Array, "steps dates regressors"]
    surprise: Float[Array, "steps rows"]  # the observation less its mean
    cross: Float[Array, "steps rows coefs"]  # its covariance with the coefficients of its date, or of any later one
    noise: Float[Array, "steps rows rows"]


def _later(blocks: _Blocks) -> np.ndarray:
    """The sign of the difference between the dates of two rows."""
    dates, rows = blocks.x.shape[1], blocks.noise.shape[1]
    date = np.arange(rows) // (rows // dates)
    return np.sign(date[:, None] - date)


def _nothing(size: int) -> _Arrays:
    return jnp.zeros(size), jnp.zeros((size, size))


def _seen(x: Array, of_state: Array) -> Array:
    """From (m, ...) over the coefficients to (rows, ...) over the observations."""
    return (x @ of_state.reshape(x.shape[1], -1)).reshape(-1, *of_state.shape[1:])


@jax.custom_vjp
def _filter(blocks: _Blocks) -> Array:
    return _forward(blocks)[0]


def _forward(blocks: _Blocks) -> tuple[Array, tuple[_Blocks, _Arrays]]:
    later, size = _later(blocks) > 0, blocks.cross.shape[-1]

    def step(learnt: _Arrays, block: _Blocks) -> tuple[_Arrays, _Arrays]:
        """`learnt` is what the data so far add to the state's mean, and take from its covariance."""
        cross = block.cross - _seen(block.x, learnt[1])
        products = _seen(block.x, cross.T)
        inverse = linalg.invert_lower(linalg.cholesky(jnp.where(later, products, products.T) + block.noise))
        gains, errors = linalg.transposed(inverse.T) @ cross, inverse @ (block.surprise - _seen(block.x, learnt[0]))
        turned = linalg.transposed(gains)
        return (learnt[0] + turned @ errors, learnt[1] + turned @ gains), (inverse, gains, errors)

    inverses, _, errors = saved = lax.scan(step, _nothing(size), blocks)[1]
    return jnp.sum(jnp.log(jnp.diagonal(inverses, axis1=1, axis2=2)) - errors**2 / 2), (blocks, saved)


def _backward(kept: tuple[_Blocks, _Arrays], factor: Array) -> tuple[_Blocks]:
    blocks, saved = kept
    weights, size = 1.0 + _later(blocks), blocks.cross.shape[-1]

    def step(of_learnt: _Arrays, inputs: _Arrays) -> tuple[_Arrays, _Arrays]:
        """Each name is the derivative in what it names. That in the covariance is held plus its transpose."""
        (of_mean, of_cov), (x, inverse, gains, errors) = of_learnt, inputs
        back, x = linalg.transposed(inverse), linalg.transposed(x)
        of_gains, of_errors = gains @ of_cov + jnp.outer(errors, of_mean), gains @ of_mean - errors
        inner = np.eye(len(errors)) + of_gains @ linalg.transposed(gains) + jnp.outer(of_errors, errors)
        of_noise = back @ inner @ inverse / -2
        of_cross, of_surprise = back @ of_gains + _seen(x, weights * of_noise).T, back @ of_errors
        half = _seen(x, of_cross)
        return (of_mean - _seen(x, of_surprise), of_cov - half - half.T), (of_surprise, of_cross, of_noise)

    found = lax.scan(step, _nothing(size), (blocks.x, *saved), reverse=True)[1]
    return (_Blocks(jnp.zeros_like(blocks.x), *(factor * part for part in found)),)


_filter.defvjp(_forward, _backward)


@jax.custom_vjp
def _known_times(known: Array, unknown: Array) -> Array:
    """A product, whose reverse pass takes a `transposed` copy."""
    return known @ unknown


_known_times.defvjp(
    lambda known, unknown: (known @ unknown, known), lambda known, back: (None, linalg.transposed(known) @ back)
)


def _blocks(
    data: Observed, start_mean: Array, start_cov: Array, step_cov: Array, times: Callable[..., Array]
) -> _Blocks:
    """`times` is the matrix product: `_known_times` has the faster gradient, but no forward derivative."""
    (dates, n), k, x = data.y.shape, data.x.shape[1], data.x
    most = recursions.BLOCK_ROWS if recursions.in_parallel(x) else _BLOCK_ROWS
    in_blocks = partial(recursions.in_blocks, rows=n, most=most)
    covs = jnp.stack([start_cov, step_cov]).reshape(2, n, k, n, k).transpose(0, 2, 1, 4, 3).reshape(2 * k, -1)
    regressors = in_blocks(jnp.hstack([x, np.arange(1, dates + 1)[:, None] * x]))
    count, length, _ = regressors.shape
    error_cov = in_blocks(jnp.broadcast_to(data.error_cov, (dates, n, n)))
    error_cov = jnp.where(in_blocks(data.mask)[..., None, None] > 0, error_cov, np.eye(n))
    return _Blocks(
        x=in_blocks(x),
        surprise=in_blocks(data.y - x @ start_mean.reshape(n, k).T).reshape(count, -1),
        cross=times(regressors.reshape(-1, 2 * k), covs).reshape(count, length * n, -1),
        noise=(jnp.eye(length)[:, None, :, None] * error_cov[:, :, :, None]).reshape(count, length * n, -1),
    )


def log_likelihood(data: Observed, start_mean: Stacked, start_cov: StackedSquare, step_cov: StackedSquare) -> Scalar:
    """Without the constant -log(2π)/2 for each observation. It has a fast gradient, in all but `x`.

    The state is N(start_mean, start_cov) at date 0 and takes steps N(0, step_cov).
    """
    return _filter(_blocks(data._replace(x=lax.stop_gradient(data.x)), start_mean, start_cov, step_cov, _known_times))


@jax.jit
def filter_walk(walk: Walk, data: Observed) -> Filtered:
    """As `smoother.filter_walk` for a walk with no scales and no transition, but its density is that of `y`."""
    blocks = _blocks(data, walk.start_mean, linalg.gram(walk.start_root), linalg.gram(walk.step_root), jnp.matmul)
    log_density, (_, (inverses, gains, _)) = _forward(blocks)
    return Filtered(log_density, gains, inverses)


@jax.jit
def draw_path(key: Key, walk: Walk, data: Observed, filtered: Filtered) -> StackedPath:
    """As `smoother.draw_path`, given this module's `filtered`."""
    dates, n = data.y.shape
    return _path_from_noise(random.normal(key, (dates + 1, len(walk.start_mean) + n)), walk, data, filtered)


def _path_from_noise(noise: Array, walk: Walk, data: Observed, filtered: Filtered) -> Array:
    """A path from the prior, moved by what the data add to observations simulated from it."""
    (dates, n), size = data.y.shape, len(walk.start_mean)
    start, steps = start_and_steps(walk, noise[:, :size])
    errors = jnp.sum(linalg.cholesky(data.error_cov) * noise[1:, None, size:], axis=-1)
    fitted = jnp.sum(recursions.linear(start, steps).reshape(dates, n, -1) * data.x[:, None], axis=-1)
    # Nothing bounds a volatility at a date that is not seen, so its covariance may have no root.
    weights = _weights(jnp.where(data.mask[:, None] > 0, data.y - fitted - errors, 0.0), data.x, filtered)
    scores = recursions.linear(
        jnp.zeros(size), (weights[:, :, None] * data.x[:, None]).reshape(dates, -1), reverse=True
    )
    start += walk.start_root @ (scores[0] @ walk.start_root)
    return jnp.concatenate([start[None], recursions.linear(start, steps + scores @ linalg.gram(walk.step_root))])


def _weights(surprise: Array, x: Array, filtered: Filtered) -> Array:
    """`surprise`, (T, n), times the inverse of the covariance of all the observations."""
    (dates, n), (_, gains, inverses) = surprise.shape, filtered
    in_blocks = partial(recursions.in_blocks, rows=n, most=inverses.shape[-1])
    x, zero = in_blocks(x), jnp.zeros(gains.shape[-1])

    def forward(mean: Array, inputs: _Arrays) -> tuple[Array, Array]:
        x, inverse, gains, surprise = inputs
        errors = inverse @ (surprise.ravel() - _seen(x, mean))
        return mean + errors @ gains, errors

    def backward(score: Array, inputs: _Arrays) -> tuple[Array, Array]:
        x, inverse, gains, errors = inputs
        weights = (errors - gains @ score) @ inverse
        return score + _seen(x.T, weights), weights

    errors = lax.scan(forward, zero, (x, inverses, gains, in_blocks(surprise)))[1]
    return lax.scan(backward, zero, (x, inverses, gains, errors), reverse=True)[1].reshape(-1, n)[:dates]
