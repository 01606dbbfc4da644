"""An exact draw of the unknown cells of a table whose rows follow a Gaussian autoregression.

Taken date by date, the cells have a banded precision matrix (Chan, Poon and Zhu 2023). The band is as wide as the
most unknown cells within one window of lags, however many series are known, and the work is linear in the cells.

A weighted sum that is known ties its newest cell to the earlier ones. From the last cell back, a free cell is
integrated out and a tied one is substituted, which leaves the law of each given those before it. So sums hold to
rounding, and need neither a dense correction nor a small measurement error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bvarjax.core.types import Values
from bvarjax.numerics import banded_blocks, recursions
from bvarjax.numerics.densities import LOG_ROOT_TWO_PI

_CELL_BLOCK, _WIDTH_BLOCK = 32, 4  # Sizes are rounded up to these, so that similar tables share compiled code.
_NOWHERE = 2**30  # The date of a cell that only pads.


class Cells(NamedTuple):
    """C cells of a table of dates by series, in the order of its rows. Those that pad are tied to zero."""

    date: Values  # (C,)
    series: Values  # (C,)
    tied: Values  # (C,)
    sums: Values  # (C, W), a tied cell's weights on itself and its series' earlier values; zero for the others
    ties: Values  # (C, B), a tied cell's slopes on the B cells before it

    @classmethod
    def of(cls, unknown: np.ndarray, weights: np.ndarray, lags: int, spare: int = 0) -> "Cells":
        """Number the cells.

        Args:
            unknown: (L, n), true at each cell.
            weights: (L, n, W), newest first: those of the sum that is known at a cell, or zeros.
            lags: How many dates apart two cells of one equation can be.
            spare: Room for this many more cells.
        """
        date, series = np.nonzero(unknown)
        sums, order = weights[date, series], np.arange(len(date))
        reach = np.maximum(lags, np.max((sums != 0) * np.arange(sums.shape[1]), axis=1))
        width = _rounded(np.max(order - np.searchsorted(date, date - reach), initial=1), _WIDTH_BLOCK)
        number = np.where(unknown, np.cumsum(unknown).reshape(unknown.shape) - 1, -1)
        ties = np.zeros((len(date), width))
        for lag in range(1, sums.shape[1]):
            earlier = number[np.maximum(date - lag, 0), series]
            used = (sums[:, lag] != 0) & (earlier >= 0)
            ties[used, (order - earlier - 1)[used]] = -sums[used, lag] / sums[used, 0]
        extra = _rounded(max(len(date) + spare, 1), _CELL_BLOCK) - len(date)

        def padded(array: np.ndarray, value: float = 0) -> np.ndarray:
            return np.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1), constant_values=value)

        return cls(padded(date, _NOWHERE), padded(series), padded(sums[:, 0] != 0, True), padded(sums), padded(ties))

    def read(self, table: Values) -> Array:
        """The table's values at the cells."""
        return jnp.asarray(table).at[self.date, self.series].get(mode="fill", fill_value=0.0)

    def write(self, table: Values, values: Values | float) -> Array:
        """The table with these values at the cells."""
        return jnp.asarray(table).at[self.date, self.series].set(values, mode="drop")

    def neighbours(self) -> tuple[Array, Array]:
        """Each cell and the B before it, and how many dates earlier they are: both (C, B + 1)."""
        others = jnp.arange(len(self.date))[:, None] - jnp.arange(self.ties.shape[1] + 1)
        date = jnp.asarray(self.date)
        return others, jnp.where(others >= 0, date[:, None] - date[others], _NOWHERE)

    def in_use(self, active: Values, lags: int) -> Array:
        """Whether the equations of a cell's date and of the `lags` after it count, (C, lags + 1)."""
        return jnp.asarray(active).at[self.date[:, None] + jnp.arange(lags + 1)].get(mode="fill", fill_value=0.0)


def _rounded(size: int, block: int) -> int:
    return int(-(-size // block) * block)


def band_of_products(cells: Cells, products: Array, active: Values) -> Array:
    """The precision between each cell and its neighbours, (C, B + 1).

    Args:
        cells: The cells.
        products: (L or 1, p + 1, n, p + 1, n), the precision that a date's equations give its values and their lags.
        active: (L,), one over the run of dates that have equations.
    """
    lags, (others, gaps) = products.shape[1] - 1, cells.neighbours()
    lag, series = jnp.arange(lags + 1), jnp.asarray(cells.series)
    in_use, pair = cells.in_use(active, lags), (series[:, None], series[others])
    if len(products) > 1:
        date, later = jnp.minimum(cells.date[:, None, None] + lag, len(products) - 1), lag + gaps[:, :, None]
        terms = products[date, lag, pair[0][..., None], jnp.minimum(later, lags), pair[1][..., None]]
        return jnp.sum(terms * (later <= lags) * in_use[:, None], axis=-1)
    # All dates share their terms, so a sum over a run of them is a difference of two running sums.
    later = lag[:, None] + jnp.arange(lags + 2)
    terms = products[0, lag[:, None], :, jnp.minimum(later, lags)] * (later <= lags)[..., None, None]
    running = jnp.tensordot(jnp.tri(lags + 2, lags + 1, -1), terms, 1)
    first, gaps = jnp.argmax(in_use, axis=1)[:, None], jnp.clip(gaps, 0, lags + 1)
    return running[first + in_use.sum(axis=1, keepdims=True).astype(int), gaps, *pair] - running[first, gaps, *pair]


def band_of_effects(cells: Cells, effects: Array) -> Array:
    """The same, from each cell's effects (C, p + 1, shocks) on the whitened errors of its date and the p after it."""
    lags, (others, gaps) = effects.shape[1] - 1, cells.neighbours()

    def diagonal(neighbour: tuple[Array, Array]) -> Array:
        other, gap = neighbour
        later = jnp.arange(lags + 1) + gap[:, None]
        theirs = effects[other[:, None], jnp.minimum(later, lags)]
        return jnp.sum(effects * theirs * (later <= lags)[:, :, None], axis=(1, 2))

    return lax.map(diagonal, (others.T, gaps.T)).T


class Conditionals(NamedTuple):
    """The law of each cell given the B before it: mean + slopes · those + sd N(0, 1). A tied cell has no sd."""

    mean: Array  # (C,)
    slopes: Array  # (C, B)
    sd: Array  # (C,)

    def from_noise(self, noise: Array) -> Array:
        """Turn standard normals (C,) into a draw of the cells."""
        if recursions.in_parallel(self.slopes):
            return banded_blocks.simulated(self.mean + self.sd * noise, self.slopes)

        def simulate(recent: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            value = now[0] + jnp.sum(now[1] * recent)
            return jnp.concatenate([value[None], recent[:-1]]), value

        return lax.scan(simulate, jnp.zeros(self.slopes.shape[1]), (self.mean + self.sd * noise, self.slopes))[1]

    def peak(self) -> tuple[Array, Array]:
        """The cells' mean, and the log of the integral of their density over its value there, where it has no slope."""
        mean = lax.stop_gradient(self).from_noise(jnp.zeros_like(self.sd))
        return mean, jnp.sum((self.sd > 0) * (jnp.log(jnp.where(self.sd > 0, self.sd, 1.0)) + LOG_ROOT_TWO_PI))


def cells_from_noise(
    noise: Array, cells: Cells, table: Values, band: Array, log_density: Callable[[Array], Array]
) -> Array:
    """Turn standard normals (C,) into a draw of the cells. Zeros give their mean, which is linear in `table`."""
    return conditionals(cells, table, band, log_density).from_noise(noise)


def conditionals(cells: Cells, table: Values, band: Array, log_density: Callable[[Array], Array]) -> Conditionals:
    """Eliminate the cells, from the last one back.

    Args:
        cells: The cells.
        table: (L, n), finite: the known values, and at each tied cell its sum.
        band: The precision of the cells.
        log_density: The quadratic, of a whole table, that has this precision.
    """
    known = cells.write(table, 0.0)
    scores = cells.read(jax.grad(log_density)(known))
    window = cells.date[:, None] - jnp.arange(cells.sums.shape[1])
    settled = known.at[window, cells.series[:, None]].get(mode="fill", fill_value=0.0)
    own = cells.sums[:, 0]
    offsets = (cells.read(table) - jnp.sum(cells.sums * settled, axis=1)) / jnp.where(own != 0, own, 1.0)

    def eliminate(later: tuple[Array, Array], now: tuple) -> tuple[tuple, Conditionals]:
        (precision, linear), (row, score, tied, ties, offset) = later, now
        row, score = row + jnp.pad(precision[0], (0, 1)), score + linear[0]
        pivot, cross = jnp.where(tied, 1.0, row[0]), row[1:]
        slopes = jnp.where(tied, ties, -cross / pivot)
        mean = jnp.where(tied, offset, score / pivot)
        precision = jnp.pad(precision[1:, 1:], (0, 1)) + jnp.outer(cross, slopes)
        linear = jnp.pad(linear[1:], (0, 1)) + slopes * score
        if cells.sums.shape[1] > 1:  # Otherwise no cell is tied to another.
            left = cross + row[0] * slopes  # zero for a free cell
            precision, linear = precision + jnp.outer(slopes, left), linear - mean * left
        return (precision, linear), Conditionals(mean, slopes, jnp.where(tied, 0.0, 1 / jnp.sqrt(pivot)))

    inputs = band, scores, cells.tied, cells.ties, offsets
    if recursions.in_parallel(band):
        return banded_blocks.eliminated(eliminate, *inputs)
    nothing = jnp.zeros(cells.ties.shape[1])
    return lax.scan(eliminate, (jnp.outer(nothing, nothing), nothing), inputs, reverse=True)[1]
