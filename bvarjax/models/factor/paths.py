"""The draw of the factors at every date, given everything else.

The measurement equations of a date enter only through their cross-products, so the work is linear in the number
of series. What remains is a normal distribution with a banded precision matrix, which is factorised one date at
a time. With K factors and p lags that takes K³p² operations a date, where a Kalman filter takes K³p³.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bvarjax.core.design import Design
from bvarjax.core.sampler import CurrentVAR
from bvarjax.numerics import linalg, recursions
from bvarjax.numerics.panel_information import Information, windows

INITIAL_VAR = 10.0
"""The prior variance of the factors at the dates that the VAR conditions on. Their sample variance is about one."""


class Dynamics(NamedTuple):
    """The VAR as a density of the factors: target_t = rows_t @ (f_t, ..., f_{t-p}) + N(0, I), at each of L dates."""

    rows: Array  # (L, n, K (p + 1)), zero where the VAR has no equation
    target: Array  # (L, n)
    precision: Array  # (L,), of the prior that holds at those dates instead

    def log_density(self, factors: Array) -> Array:
        """The terms that depend on the factors (L, K)."""
        recent = windows(factors, self.rows.shape[-1] // factors.shape[1] - 1).reshape(len(factors), 1, -1)
        shocks = self.target - jnp.sum(self.rows * recent, axis=-1)
        return -(jnp.sum(shocks**2) + jnp.sum(self.precision[:, None] * factors**2)) / 2


def dynamics(var: CurrentVAR, known: Design, count: int) -> Dynamics:
    """The equations of a VAR whose first `count` variables are the factors. `known` has zeros for them."""
    size, lags = known.columns.variables, known.columns.lags
    coefs, whitener = var.coefs, var.precision.whitener
    on_lags = coefs[:, known.columns.lagged].reshape(len(coefs), lags, size, size)[:, :, :count]
    on_lags = on_lags.reshape(len(coefs), lags * count, size).mT
    rows = jnp.concatenate([jnp.broadcast_to(jnp.eye(size, count), (len(coefs), size, count)), -on_lags], axis=-1)
    rows, target = known.mask[:, None, None] * (whitener @ rows), -var.shocks(known)
    rows, target, mask = (jnp.pad(a, [(lags, 0)] + [(0, 0)] * (a.ndim - 1)) for a in (rows, target, known.mask))
    return Dynamics(rows, target, (1 - mask) / INITIAL_VAR)


def factors_from_noise(noise: Array, prior: Dynamics, seen: Information) -> Array:
    """Turn standard normals (L, K) into a posterior draw of the factors.

    From the last date back, f_t is integrated out, which leaves its distribution given the dates before it.
    An accelerator treats a block of dates as one date with more factors, newest first, which gives the same draw.
    """
    if not recursions.in_parallel(prior.rows):
        return _date_by_date(noise, prior, seen)
    dates, count = noise.shape

    def in_blocks(dated: Array) -> Array:
        return recursions.in_blocks(dated, count, recursions.BLOCK_ROWS)[:, ::-1]

    blocks, length, _ = (noise := in_blocks(noise)).shape
    width = (length - 1) * count + max(prior.rows.shape[-1], seen.score.shape[-1])

    def placed(size: int) -> np.ndarray:
        """From each date's window of recent factors to its block's."""
        return np.stack([np.eye(size, width, date * count) for date in range(length)])

    rows = (in_blocks(prior.rows) @ placed(prior.rows.shape[-1])).reshape(blocks, -1, width)
    place = placed(seen.score.shape[-1])
    own = in_blocks(prior.precision) + 1 - in_blocks(jnp.ones(dates))  # The dates that fill the last block need one.
    diagonal = jnp.pad(jnp.repeat(own, count, axis=1), ((0, 0), (0, width - length * count)))
    precision = jnp.einsum("dia,bdij,djc->bac", place, in_blocks(seen.precision), place)
    factors = _date_by_date(
        noise.reshape(blocks, -1),
        Dynamics(rows, in_blocks(prior.target).reshape(blocks, -1), jnp.zeros(blocks)),
        Information(precision + diagonal[:, None] * np.eye(width), jnp.tensordot(in_blocks(seen.score), place)),
    )
    return factors.reshape(blocks, length, count)[:, ::-1].reshape(-1, count)[:dates]


def _date_by_date(noise: Array, prior: Dynamics, seen: Information) -> Array:
    count = noise.shape[1]
    size = max(prior.rows.shape[-1], seen.score.shape[-1])

    def grown(array: Array) -> Array:
        return jnp.pad(array, [(0, size - length) for length in array.shape])

    def eliminate(later: tuple[Array, Array], now: tuple[Dynamics, Information, Array]) -> tuple[tuple, tuple]:
        (rows, target, initial), (precision, score), shock = now
        precision = grown(later[0]) + grown(precision) + grown(rows.T @ rows)
        score = grown(later[1]) + grown(score) + grown(target @ rows)
        inverse = linalg.invert_lower(linalg.cholesky(precision[:count, :count] + initial * jnp.eye(count)))
        cross, own = inverse @ precision[:count, count:], inverse @ score[:count]
        earlier = precision[count:, count:] - cross.T @ cross, score[count:] - own @ cross
        return earlier, ((own + shock) @ inverse, inverse.T @ cross)

    def simulate(recent: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        value = now[0] - now[1] @ recent
        return jnp.concatenate([value, recent])[: size - count], value

    nothing = jnp.zeros(size - count)
    _, steps = lax.scan(eliminate, (jnp.outer(nothing, nothing), nothing), (prior, seen, noise), reverse=True)
    return lax.scan(simulate, nothing, steps)[1]
