"""Recursions over dates: one date after another on a CPU, and many dates at once on an accelerator.

A GPU launches several kernels for each turn of a loop, however little they compute. So it does better with more
arithmetic in fewer steps, and a CPU with the plain loop. `in_parallel` is the one place that chooses. The two forms of
an algorithm give the same numbers up to rounding, and the same draw from the same random numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bvarjax.core.cache import device

BLOCK_ROWS = 128
"""About how many scalar observations, or unknowns, an accelerator takes in with one factorisation."""

_RADIX = 4  # A round of `running` joins this many runs of dates, so four rounds cover 256.
T = TypeVar("T")

parallel = jax.make_user_context(None)
"""`with parallel(True):` or `parallel(False)` overrides the choice in this thread, for tests and comparisons."""


def in_parallel(dated: ArrayLike) -> bool:
    """Whether the program that is being traced on this array is for an accelerator.

    That is read from the mesh over which the program or the array is sharded, or else from JAX's default device. JAX
    traces again when any of these changes. `lax.platform_dependent` would trace both forms for every platform, and
    would need their results to have the same shapes.
    """
    if parallel.value is not None:
        return parallel.value
    for mesh in jax.sharding.get_abstract_mesh(), jax.typeof(dated).sharding.mesh:
        if mesh.abstract_device is not None:
            return mesh.abstract_device.device_kind != "cpu"
    return device().platform != "cpu"


def in_blocks(x: Float[Array, " dates *shape"], rows: int, most: int) -> Float[Array, "blocks length *shape"]:
    """Fold dates of `rows` observations into (blocks, dates) of up to `most`, padding the last block with zeros.

    With the size of the resulting blocks as `most`, the result is the same.
    """
    blocks = -(-len(x) // max(1, most // rows))
    length = -(-len(x) // blocks)
    padding = [(0, blocks * length - len(x))] + [(0, 0)] * (x.ndim - 1)
    return jnp.pad(x, padding).reshape(blocks, length, *x.shape[1:])


def running(join: Callable[[T, T], T], dated: T, reverse: bool = False) -> T:
    """At each date, the `join` of all the elements up to it, or from the last back to it, in a few rounds.

    `join(first, second)` must be associative, and act on every date of its arguments at once. This is the scan of
    Hillis and Steele. It does more arithmetic than `lax.associative_scan`, in a quarter of the rounds.
    """
    dates = len(jax.tree.leaves(dated)[0])

    def shifted(lag: int, x: Array) -> Array:
        ends = (-lag, lag, 0) if reverse else (lag, -lag, 0)
        return lax.pad(x, jnp.ones((), x.dtype), [ends] + [(0, 0, 0)] * (x.ndim - 1))

    def where_present(lag: int, joined: Array, alone: Array) -> Array:
        date = lax.broadcasted_iota(int, alone.shape, 0)
        return jnp.where(date < dates - lag if reverse else date >= lag, joined, alone)

    covered = 1
    while covered < dates:
        runs = dated
        for lag in range(covered, min(_RADIX * covered, dates), covered):
            joined = join(jax.tree.map(partial(shifted, lag), runs), dated)
            dated = jax.tree.map(partial(where_present, lag), joined, dated)
        # Without the barrier XLA would compute each round again inside the next.
        dated, covered = lax.optimization_barrier(dated), _RADIX * covered
    return dated


def linear(
    start: Float[Array, "*shape"],
    steps: Float[Array, " dates *shape"],
    slopes: ArrayLike | None = None,
    reverse: bool = False,
) -> Float[Array, " dates *shape"]:
    """x[t] = slopes[t] * x[t - 1] + steps[t], element by element, where `start` comes before the first date.

    `slopes` has as many axes as `steps` if it differs by date, and fewer if it does not. None is one.
    """
    if in_parallel(steps):
        if slopes is None:
            return start + running(jnp.add, steps, reverse)
        maps = jnp.broadcast_to(slopes, steps.shape), steps
        carried, added = running(lambda first, then: (then[0] * first[0], then[0] * first[1] + then[1]), maps, reverse)
        return carried * start + added
    if slopes is None:
        return lax.scan(lambda x, step: (x + step,) * 2, start, steps, reverse=reverse)[1]
    if jnp.ndim(slopes) < steps.ndim:
        return lax.scan(lambda x, step: (slopes * x + step,) * 2, start, steps, reverse=reverse)[1]
    return lax.scan(lambda x, now: (now[0] + now[1] * x,) * 2, start, (steps, jnp.asarray(slopes)), reverse=reverse)[1]


def fractional(start: ArrayLike, a: ArrayLike, b: ArrayLike, c: ArrayLike) -> Float[Array, " dates *shape"]:
    """x[t] = (a[t] * x[t - 1] + b[t]) / (c[t] * x[t - 1] + 1), for all dates at once: a scalar filter's variances.

    Two such maps make a third. Where nothing is negative, nothing is subtracted, so no precision is lost.
    """

    def join(first: tuple[Array, ...], then: tuple[Array, ...]) -> tuple[Array, ...]:
        (a1, b1, c1), (a2, b2, c2) = first, then
        scale = 1 / (c2 * b1 + 1)
        return scale * (a2 * a1 + b2 * c1), scale * (a2 * b1 + b2), scale * (c2 * a1 + c1)

    a, b, c = running(join, tuple(jnp.broadcast_arrays(a, b, c)))
    return (a * start + b) / (c * start + 1)
