"""The two passes of `banded` for an accelerator, which takes the cells a block at a time.

A block's window is its D cells and the B before them, newest first. Cells that fill the last block are tied to zero.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bvarjax.numerics import linalg, recursions

_CELLS = 32  # in a block. The steps are those within a block plus one for each block.


def _in_blocks(by_cell: Array) -> Array:
    return recursions.in_blocks(by_cell, 1, _CELLS)[:, ::-1]


def _by_cell(blocks: Array, count: int) -> Array:
    return blocks[:, ::-1].reshape(-1, *blocks.shape[2:])[:count]


def _in_window(rows: Array) -> Array:
    """From each cell's terms on itself and the B cells before it, (blocks, D, B + 1), to (blocks, D, D + B)."""
    blocks, length, width = rows.shape
    skewed = jnp.pad(rows, ((0, 0), (0, 0), (0, length))).reshape(blocks, -1)[:, :-length]
    return skewed.reshape(blocks, length, length + width - 1)


def _unrolled(slopes: Array) -> Array:
    """If each cell is its `slopes` times those before it plus a shock: the window, from the shocks and its last B."""
    on_window = jnp.pad(_in_window(jnp.pad(slopes, ((0, 0), (0, 0), (1, 0)))), ((0, 0), (0, slopes.shape[2]), (0, 0)))
    return linalg.invert_lower(jnp.eye(on_window.shape[1]) - on_window.mT).mT


def simulated(shocks: Array, slopes: Array) -> Array:
    """The cells (C,), each of which is its shock plus its `slopes`, (C, B), times the cells before it."""
    width = slopes.shape[1]

    def block(recent: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        window = own[1] @ jnp.concatenate([own[0], recent])
        return window[:width], window[:-width]

    inputs = _in_blocks(shocks), _unrolled(_in_blocks(slopes))
    return _by_cell(lax.scan(block, jnp.zeros(width), inputs)[1], len(shocks))


def eliminated(eliminate: Callable[..., Any], band: Array, scores: Array, tied: Any, ties: Any, offsets: Array) -> Any:
    """The results of `eliminate`, scanned from the last cell back.

    Each block is first integrated out whole, which gives the precision and score that it passes to the cells before it.
    With those known, `eliminate` runs through all the blocks at once.
    """
    count, width = ties.shape
    band, scores, free, ties, offsets = map(_in_blocks, (band, scores, ~jnp.asarray(tied), ties, offsets))
    length, before = band.shape[1], ((0, 0), (0, width))
    upper = jnp.pad(_in_window(band), (*before, (0, 0)))
    # The window is `fixed` plus `loadings` times its free cells and the B before them.
    unrolled = _unrolled(ties * ~free[..., None])
    fixed = jnp.sum(unrolled[..., :length] * jnp.where(free, 0.0, offsets)[:, None], axis=-1)
    loadings = unrolled * jnp.pad(free, before, constant_values=True)[:, None]

    def block(later: tuple[Array, Array], own: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        precision, score, fixed, loadings, free = own
        precision, score = precision + jnp.pad(later[0], (0, length)), score + jnp.pad(later[1], (0, length))
        terms = loadings.T @ jnp.column_stack([precision @ loadings, score - precision @ fixed])
        root = linalg.cholesky(terms[:length, :length] + jnp.diag(1.0 - free))
        cross = linalg.solve_lower(root, terms[:length, length:])
        left = terms[length:, length:] - cross[:, :width].T @ cross
        return (left[:, :width], left[:, width]), later

    nothing = jnp.zeros((width, width)), jnp.zeros(width)
    whole = upper + jnp.triu(upper, 1).mT, jnp.pad(scores, before), fixed, loadings, free
    passed = lax.scan(block, nothing, whole, reverse=True)[1]
    found = jax.vmap(lambda later, own: lax.scan(eliminate, later, own)[1])(
        passed, (band, scores, ~free, ties, offsets)
    )
    return jax.tree.map(lambda blocks: _by_cell(blocks, count), found)
