"""Cholesky factors and triangular solves that are safe on stacks and under ``vmap``.

A batched LAPACK call can deadlock XLA's CPU thread pool, and a single one costs more than it saves on a tiny
matrix. So small problems are plain array arithmetic, vectorised over the stack, and on the CPU large ones
reach LAPACK one matrix at a time. All but `perturbed_solve` and `eigh` have derivatives of any order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

_UNROLLED_SIZE = 4  # Up to here the arithmetic is written out.
_STACKED_SIZE = 8  # Up to here a stack is swept column by column, all matrices at once.


def _is_small(a: Array) -> bool:
    return a.shape[-1] <= (_STACKED_SIZE if a.ndim > 2 else _UNROLLED_SIZE)


def _one_at_a_time(routine: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a LAPACK routine to equally long stacks: in a loop on the CPU, batched elsewhere."""
    looped = sequential_vmap(routine)
    for _ in matrices[0].shape[:-2]:
        looped = jax.vmap(looped)
    return lax.platform_dependent(*matrices, cpu=looped, default=routine)


@jax.jit
def cholesky(a: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    """The lower Cholesky factor of each ``(..., n, n)`` matrix; it holds NaN unless positive definite."""
    return _cholesky((a + a.mT) / 2)


@jax.custom_jvp
def _cholesky(a: Array) -> Array:
    size = a.shape[-1]
    if size == 0:
        return a
    if not _is_small(a):
        return _one_at_a_time(partial(lax.linalg.cholesky, symmetrize_input=False), a)
    index = jnp.arange(size)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = jnp.where(index >= j, rest[..., j] / jnp.sqrt(rest[..., j, j, None]), 0)
        return rest - column[..., :, None] * column[..., None, :], column

    _, columns = lax.scan(eliminate, a, index, unroll=size <= _UNROLLED_SIZE)
    return jnp.moveaxis(columns, 0, -1)


@_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = _cholesky(*primals)
    whitened = solve_lower(root, solve_lower(root, *tangents).mT)
    size = root.shape[-1]
    return root, root @ (whitened * (jnp.tri(size, dtype=root.dtype) - jnp.eye(size, dtype=root.dtype) / 2))


def _substitute(triangle: Array, b: Array, lower: bool) -> Array:
    size = triangle.shape[-1]
    if not _is_small(triangle):
        # LAPACK stores by column, so the transposed problem reaches it without a copy.
        routine = partial(lax.linalg.triangular_solve, left_side=False, lower=not lower)
        return _one_at_a_time(routine, triangle.mT, b.mT).mT

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        row = rest[..., j, :] / triangle[..., j, j, None]
        return rest - triangle[..., j, None] * row[..., None, :], row

    _, rows = lax.scan(eliminate, b, jnp.arange(size), reverse=not lower, unroll=size <= _UNROLLED_SIZE)
    return jnp.moveaxis(rows, 0, -2)


@partial(jax.jit, static_argnames="lower")
def _solve(triangle: Array, b: Array, lower: bool) -> Array:
    if b.ndim == triangle.ndim - 1:
        return _solve(triangle, b[..., None], lower)[..., 0]
    dtype = jnp.result_type(triangle, b, float)
    stack = jnp.broadcast_shapes(triangle.shape[:-2], b.shape[:-2])
    triangle, b = (jnp.broadcast_to(x, stack + x.shape[-2:]).astype(dtype) for x in (triangle, b))
    if b.size == 0:
        return b
    return lax.custom_linear_solve(
        lambda x: (jnp.tril if lower else jnp.triu)(triangle) @ x,
        b,
        solve=lambda _, x: _substitute(triangle, x, lower),
        transpose_solve=lambda _, x: _substitute(triangle.mT, x, not lower),
    )


def solve_lower(lower: Float[Array, "*stack n n"], b: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Solve ``lower @ x = b``. ``b`` is a matrix or, with one dimension fewer than ``lower``, a vector."""
    return _solve(lower, b, lower=True)


def solve_upper(upper: Float[Array, "*stack n n"], b: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Solve ``upper @ x = b``. ``b`` is a matrix or, with one dimension fewer than ``upper``, a vector."""
    return _solve(upper, b, lower=False)


@jax.custom_jvp
def triangle_of(rows: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    """R of the QR factorisation of one matrix with no fewer rows than columns. Its derivative needs full rank."""
    return _one_at_a_time(lambda rows: jnp.linalg.qr(rows, mode="r"), rows)


@triangle_of.defjvp
def _triangle_of_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    triangle = triangle_of(*primals)
    basis, change = (solve_lower(triangle.T, each.T) for each in (*primals, *tangents))
    turned = basis @ change.T
    return triangle, (jnp.triu(turned + turned.T) - jnp.diag(jnp.diag(turned))) @ triangle


def perturbed_solve(a: Float[Array, "n n"], b: Float[Array, " n"], noise: Float[Array, " n"]) -> Float[Array, " n"]:
    """A draw from N(a⁻¹ b, a⁻¹), for one symmetric matrix, when `noise` is standard normal."""
    if _is_small(a):
        root = cholesky(a)
        return solve_upper(root.T, solve_lower(root, b) + noise)

    def routine(a: Array, b: Array, noise: Array) -> Array:
        """The transpose is the same matrix stored by column, and its factor is never copied."""
        root = lax.linalg.cholesky(a.mT, symmetrize_input=False)
        solve = partial(lax.linalg.triangular_solve, root, left_side=True, lower=True)
        return solve(solve(b) + noise, transpose_a=True)

    return _one_at_a_time(routine, a, b[:, None], noise[:, None])[:, 0]


def invert_lower(lower: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    """The inverse of each lower-triangular ``(..., n, n)`` matrix."""
    return solve_lower(lower, jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape))


@jax.custom_jvp
def inverse(a: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    """The inverse of each ``(..., n, n)`` matrix."""
    return _one_at_a_time(jnp.linalg.inv, a)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = inverse(*primals)
    return found, -found @ tangents[0] @ found


@jax.custom_jvp
def log_abs_det(a: Float[Array, "*stack n n"]) -> Float[Array, "*stack"]:
    """The logarithm of the absolute determinant of each ``(..., n, n)`` matrix."""
    return _one_at_a_time(lambda a: jnp.linalg.slogdet(a)[1], a)


@log_abs_det.defjvp
def _log_abs_det_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_abs_det(*primals), jnp.sum(inverse(*primals).mT * tangents[0], axis=(-2, -1))


def eigh(a: Float[Array, "*stack n n"]) -> tuple[Float[Array, "*stack n"], Float[Array, "*stack n n"]]:
    """The eigenvalues and eigenvectors of each symmetric ``(..., n, n)`` matrix. It has no derivative."""
    return _one_at_a_time(lambda a: tuple(jnp.linalg.eigh(a)), lax.stop_gradient(a))


def transposed(a: Float[Array, "*stack n m"]) -> Float[Array, "*stack m n"]:
    """``a.mT``, as a copy. On the CPU a product with a transposed view takes two to four times as long."""
    return lax.optimization_barrier(a.mT)


def gram(a: Float[Array, "*stack n m"]) -> Float[Array, "*stack n n"]:
    """``a @ a.mT``."""
    return a @ transposed(a)
