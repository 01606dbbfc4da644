"""Whether a VAR is stable, without eigenvalues, which accelerators lack and which are slow on small matrices.

The companion matrix C, of order d, is squared again and again. A power with norm below one proves that every
root is inside the unit circle, and one whose trace exceeds d proves that some root is not. One or the other
comes after about log2(1 / |1 - largest root|) squarings.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from bvarjax.core.var import VAR

_MOST_SQUARINGS = 36  # A root within about 1e-10 of the unit circle counts as on it.
_LARGEST_ELEMENTWISE = 12


A = TypeVar("A", np.ndarray, Array)


def _verdict(square_norm: A, trace: A, order: int) -> tuple[A, A]:
    """Which powers prove stability, and which disprove it. One that has overflowed disproves it."""
    return square_norm < 0.25, ~(abs(trace) < order)


def _square(powers: Array) -> Array:
    """Square each matrix of a stack held as (d, d, count), so that small ones vectorise along the stack."""
    if len(powers) > _LARGEST_ELEMENTWISE:
        return jnp.einsum("ijc,jkc->ikc", powers, powers)
    return sum((powers[:, j, None] * powers[j] for j in range(len(powers))), jnp.zeros_like(powers))


def _decide(lag_coefs: Array, stop_at_first: bool) -> Array:
    count, size, order = lag_coefs.shape
    shift = jnp.broadcast_to(jnp.eye(order - size, order)[..., None], (order - size, order, count))

    def proceed(state: tuple[Array, ...]) -> Array:
        done, _, stable, explosive = state
        return (done < _MOST_SQUARINGS) & ~jnp.all(stable | explosive) & ~(stop_at_first & explosive.any())

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, powers, stable, explosive = state
        powers = _square(powers)
        proved, disproved = _verdict(
            jnp.sum(powers**2, axis=(0, 1)), jnp.asarray(sum(powers[j, j] for j in range(order))), order
        )
        stable |= ~explosive & proved
        explosive |= ~stable & disproved
        return done + 1, powers, stable, explosive

    companion, unknown = jnp.concatenate([jnp.moveaxis(lag_coefs, 0, -1), shift]), jnp.zeros(count, bool)
    start: tuple[Array, ...] = jnp.asarray(0), companion, unknown, unknown
    return lax.while_loop(proceed, step, start)[2]


@jax.jit
def is_stable(lag_coefs: Float[Array, "*stack series lags*series"]) -> Bool[Array, "*stack"]:
    """For each [A_1 ... A_p] in a stack (count, n, n p), whether all roots are inside the unit circle."""
    return _decide(lag_coefs, stop_at_first=False)


@jax.jit
def all_stable(lag_coefs: Float[Array, "*stack series lags*series"]) -> Bool[Array, ""]:
    """Whether `is_stable` holds for the whole stack. It stops at the first that fails."""
    return _decide(lag_coefs, stop_at_first=True).all()


def stable_draws(var: VAR) -> np.ndarray:
    """The same test of each draw of a VAR, in NumPy, so that nothing compiles after a fit."""
    stable = np.zeros(math.prod(var.coefs.shape[:-2]), bool)
    for part, powers in var.companions():
        undecided = np.arange(len(stable))[part]
        for _ in range(_MOST_SQUARINGS):
            with np.errstate(all="ignore"):
                powers = powers @ powers
                norms, traces = np.einsum("dij,dij->d", powers, powers), np.einsum("dii->d", powers)
            proved, disproved = _verdict(norms, traces, powers.shape[-1])
            stable[undecided[proved]] = True
            undecided, powers = undecided[~proved & ~disproved], powers[~proved & ~disproved]
    return stable
