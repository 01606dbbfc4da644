"""Kernel-weighted sums at every date at once, without a matrix of dates by dates.

A weight depends on the distance alone, up to a factor for each date. So with the dates cut into blocks, one small
matrix holds the weights between any two blocks that lie equally far apart, and blocks beyond the kernel's reach are
skipped. Each sum is still taken term by term: a Fourier transform would spread the rounding error of one huge term
over all dates.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bvarjax.models.kernel.weights import NEGLIGIBLE_ON_SQUARES

_BLOCK = 128


class LocalSums(NamedTuple):
    """The weights of `local_weights` for every date, as an operator. Traceable."""

    blocks: Array  # the kernel between two blocks of dates, for each distance between blocks
    span: Array  # the first of them that is not negligible, and one past the last
    factors: Array  # what turns the kernel into ϑ at each date, (T,)
    counts: Array  # the effective number of observations at each date, (T,)

    @classmethod
    def of(cls, by_distance: Array, mask: Array, one_sided: bool) -> "LocalSums":
        """From the kernel at distances 0 to T - 1, and the rows that are observed."""
        length = len(mask)
        count = -(-length // _BLOCK)
        within = jnp.arange(-(-length // count))
        distance = len(within) * jnp.arange(1 - count, count)[:, None, None] + within - within[:, None]
        seen = (abs(distance) < length) & ((distance >= 0) | (not one_sided))
        blocks = seen * by_distance[jnp.minimum(abs(distance), length - 1)] / by_distance.max()
        matters = (blocks > NEGLIGIBLE_ON_SQUARES).any(axis=(1, 2))
        matters = matters.at[count - 1].set(True)  # With one side, the first dates have only the nearest weights.
        span = jnp.array([jnp.argmax(matters), len(blocks) - jnp.argmax(matters[::-1])])
        totals, squares = (_convolved(kernel, span, mask[None])[0] for kernel in (blocks, blocks**2))
        factors = totals / (squares + (squares == 0))
        return cls(blocks, span, factors, factors * totals)

    def __call__(self, series: Array) -> Array:
        """Σ_j ϑ_tj series_j for each of several series over (series, T), which must be zero at padded dates."""
        return self.factors * _convolved(self.blocks, self.span, series)


def _convolved(blocks: Array, span: Array, series: Array) -> Array:
    (number, length), count, size = series.shape, (len(blocks) + 1) // 2, blocks.shape[-1]
    by_block = jnp.pad(series, ((0, 0), (0, count * size - length))).reshape(number, count, size).swapaxes(0, 1)
    rows = jnp.pad(by_block, ((count - 1, count - 1), (0, 0), (0, 0))).reshape(-1, size)

    def add(apart: Array, total: Array) -> Array:
        return total + lax.dynamic_slice_in_dim(rows, (len(blocks) - 1 - apart) * number, len(total)) @ blocks[apart]

    total = lax.fori_loop(span[0], span[1], add, jnp.zeros((count * number, size)))
    return total.reshape(count, number, size).swapaxes(0, 1).reshape(number, -1)[:, :length]
