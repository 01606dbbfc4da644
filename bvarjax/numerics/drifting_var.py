"""The likelihood of a VAR whose coefficients are a random walk, with the path integrated out, made for its gradient.

It is the number that `smoother.filter_walk` gives, but every equation has the same regressors, which spares most of
the products. The filter takes in several dates at a step. Its reverse pass is written out, because that too is then
a few products and one pass over a matrix of the state's size. Inside, the state is ordered by regressor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bvarjax.numerics import linalg

_BLOCK_ROWS = 32  # About how many scalar observations one step takes in.
_Arrays = tuple[Array, ...]


class _Blocks(NamedTuple):
    """The observations before any is seen. Each step has `dates` of them in n series, so `rows` in all."""

    x: Array  # (step, dates, k)
    surprise: Array  # (step, rows), the observation less its mean
    cross: Array  # (step, rows, m), its covariance with the coefficients of its date, or of any later one
    noise: Array  # (step, rows, rows)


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


def log_likelihood(
    y: Array, x: Array, mask: Array, error_cov: Array, start_mean: Array, start_cov: Array, step_cov: Array
) -> Array:
    """Of y[t] = B_t x[t] + N(0, error_cov[t]), without the constant -log(2π)/2 for each observation.

    The rows of B_t, end to end, are N(start_mean, start_cov) at date 0 and take steps N(0, step_cov). `error_cov` is
    (T, n, n), or (1, n, n) if it is constant. The data are zero where `mask` is. There is no derivative in `x`.
    """
    (dates, n), k, x = y.shape, x.shape[1], lax.stop_gradient(x)
    count = -(-dates // max(_BLOCK_ROWS // n, 1))
    length = -(-dates // count)

    def padded(rows: Array) -> Array:
        return jnp.pad(rows, [(0, count * length - dates)] + [(0, 0)] * (rows.ndim - 1))

    covs = jnp.stack([start_cov, step_cov]).reshape(2, n, k, n, k).transpose(0, 2, 1, 4, 3).reshape(2 * k, -1)
    cross = _known_times(padded(jnp.hstack([x, np.arange(1, dates + 1)[:, None] * x])), covs)
    error_cov = jnp.where(
        padded(mask)[:, None, None] > 0, padded(jnp.broadcast_to(error_cov, (dates, n, n))), np.eye(n)
    )
    noise = jnp.eye(length)[:, None, :, None] * error_cov.reshape(count, length, n, 1, n)
    return _filter(
        _Blocks(
            x=padded(x).reshape(count, length, k),
            surprise=padded(y - x @ start_mean.reshape(n, k).T).reshape(count, -1),
            cross=cross.reshape(count, length * n, -1),
            noise=noise.reshape(count, length * n, -1),
        )
    )
