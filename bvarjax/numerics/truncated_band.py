"""A move of normal values with a banded precision and upper bounds, by exact Hamiltonian Monte Carlo.

The values follow an ellipse about their mean for a quarter of a turn, and bounce off each bound that they meet (Pakman
and Paninski 2014). Without a bounce, that is an independent draw. There is no step size and no rejection, and a whole
spell of dates moves at once, however persistent the series. `truncated_normal.py` draws such values independently, but
by a rejection whose length has no limit, so it serves after a fit and this serves within a sweep.

A long run of values moves in overlapping windows, which keeps the work linear in its length.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bvarjax.core.shapes import Key
from bvarjax.numerics import linalg, random

Cellwise = Float[Array, " cells"]

WINDOW = 128
_MOST_BOUNCES = 20_000  # A path that needs more is refused. Its reverse would be too, so the move stays exact.


def moved_below(
    key: Key, values: Cellwise, band: Float[Array, "cells width"], score: Cellwise, bound: Cellwise
) -> Cellwise:
    """A move that keeps the density exp(score · x - x' Q x / 2) on x ≤ bound.

    Row i of `band` holds Q between value i and each of i, i - 1, and so on. A bound may be infinite.
    """
    count, reach = len(values), band.shape[1] - 1
    size = min(count, WINDOW)
    starts = np.unique(np.minimum(np.arange(0, count, size // 2), count - size))

    def window(values: Cellwise, inputs: tuple[Key, Array]) -> tuple[Cellwise, None]:
        key, start = inputs
        own, near = start + jnp.arange(size), start - reach + jnp.arange(size + 2 * reach)
        apart, exists = jnp.abs(own[:, None] - near), (near >= 0) & (near < count)
        rows = band[jnp.maximum(own[:, None], near), jnp.minimum(apart, reach)] * ((apart <= reach) & exists)
        inverse_root = linalg.invert_lower(linalg.cholesky(rows[:, reach : reach + size]))
        cov = inverse_root.T @ inverse_root
        mean = values[own] + cov @ (score[own] - rows @ values[near])
        velocity = random.normal(key, (size,)) @ inverse_root
        return values.at[own].set(_quarter_turn(values[own], velocity, mean, cov, bound[own])), None

    return lax.scan(window, values, (jax.random.split(key, len(starts)), jnp.asarray(starts)))[0]


def _quarter_turn(start: Cellwise, velocity: Cellwise, mean: Cellwise, cov: Array, bound: Cellwise) -> Cellwise:
    """Angles are held as the tangents of their halves, which makes the meeting with a bound a quadratic equation."""
    room = bound - mean

    def leg(state: tuple[Array, ...]) -> tuple[Array, ...]:
        bounces, left, position, velocity = state
        slack, beyond = jnp.maximum(room - position, 0.0), room + position
        root = jnp.sqrt(velocity**2 - slack * beyond)
        meets = jnp.where(velocity > 0, slack / (velocity + root), (velocity - root) / beyond)
        meets = jnp.where(jnp.isfinite(root) & ((velocity > 0) | (beyond < 0)), meets, jnp.inf)
        first = jnp.argmin(meets)
        turn = jnp.minimum(meets[first], left)
        cos, sin = (1 - turn**2) / (1 + turn**2), 2 * turn / (1 + turn**2)
        position, velocity = cos * position + sin * velocity, cos * velocity - sin * position
        velocity -= 2 * velocity[first] / cov[first, first] * cov[first]  # After the last leg it is not used.
        return bounces + 1, (left - turn) / (1 + left * turn), position, velocity

    state: tuple[Array, ...] = jnp.asarray(0), jnp.ones(()), start - mean, velocity
    _, left, position, _ = lax.while_loop(lambda state: (state[1] > 0) & (state[0] < _MOST_BOUNCES), leg, state)
    return jnp.where((left == 0) & jnp.all(position <= room), jnp.minimum(mean + position, bound), start)
