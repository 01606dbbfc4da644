"""Likelihood and posterior draws of a drifting state: the engine of every time-varying model.

For t = 1..T, with observations already whitened::

    obs[t] = design[t] @ state[t] + N(0, I)
    state[t] = transition * state[t - 1] + step_scale[t] * (step_root @ N(0, I))
    state[0] ~ N(start_mean, start_root @ start_root')

A missing observation is a zero row of ``design`` with a zero ``obs``. Roots may be singular.

The draw is that of Durbin and Koopman (2002, Biometrika 89, 603-615), which never inverts a state covariance.
A small state is filtered one scalar observation at a time; a large one several dates at a time, so that the
work is in matrix products. An accelerator takes every state so, in longer blocks. All give the same numbers up to
rounding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bvarjax.core.shapes import Dated, Key, Scalar
from bvarjax.numerics import recursions
from bvarjax.numerics.linalg import cholesky, gram, solve_lower, solve_upper, transposed
from bvarjax.numerics.random import normal
from bvarjax.numerics.recursions import in_blocks

_LARGEST_SCALAR_STATE = 56
_UNROLLED_ROWS = 4
_LANES = 8  # The numbers in two vector registers of most CPUs.
_BLOCK_ROWS = 48  # About how many scalar observations one step of the block filter takes in on a CPU.


class Walk(NamedTuple):
    """The law of a state of size m before any observation."""

    start_mean: Float[Array, " states"]
    start_root: Float[Array, "states states"]
    step_root: Float[Array, "states states"]
    step_scale: Float[Array, "dates states"] | None = None  # None is one
    transition: Float[Array, " states"] | None = None  # the diagonal; None is a random walk


class Filtered(NamedTuple):
    """The result of ``filter_walk``. Only ``log_likelihood`` has a meaning outside this module."""

    log_likelihood: Scalar
    gains: Float[
        Array, "steps rows states"
    ]  # The slope of the state on each forecast error, which a block filter standardises.
    spreads: Float[
        Array, " steps *rows"
    ]  # The variance of each forecast error, or the Cholesky factor for each block of them.


@jax.jit
def filter_walk(walk: Walk, obs: Dated, design: Float[Array, "dates series states"]) -> Filtered:
    """Run the Kalman filter on ``obs`` (T, n) and ``design`` (T, n, m).

    The log likelihood has the path integrated out and omits the constant -log(2π)/2 per observation, so that
    missing ones add nothing. It is differentiable.
    """
    if recursions.in_parallel(design):
        return _filter_blocks(walk, obs, design, recursions.BLOCK_ROWS)
    if design.shape[-1] > _LARGEST_SCALAR_STATE:
        return _filter_blocks(walk, obs, design, _BLOCK_ROWS)
    return _filter_scalars(walk, obs, design)


@jax.jit
def draw_path(
    key: Key, walk: Walk, obs: Dated, design: Float[Array, "dates series states"], filtered: Filtered | None = None
) -> Float[Array, "dates+1 states"]:
    """Draw the states of dates 0..T, shape (T + 1, m), from their posterior.

    Pass ``filtered``, from ``filter_walk`` on the same arguments, to save the costly pass over covariances.
    """
    dates, rows, size = design.shape
    noise = normal(key, (dates + 1, size + rows))
    return _path_from_noise(noise, walk, obs, design, filtered or filter_walk(walk, obs, design))


def _path_from_noise(noise: Array, walk: Walk, obs: Array, design: Array, filtered: Filtered) -> Array:
    return _accumulate(walk, shocks_from_noise(noise, walk, obs, design, filtered))


def shocks_from_noise(
    noise: Float[Array, "dates+1 states+series"],
    walk: Walk,
    obs: Dated,
    design: Float[Array, "dates series states"],
    filtered: Filtered,
) -> Float[Array, "dates+1 states"]:
    """Turn standard normals into a posterior draw of the standardised start and steps.

    Simulate from the prior, then correct the shocks by their expectation given what the data add.
    """
    size = design.shape[-1]
    shocks, obs = noise[:, :size], obs - noise[1:, size:]
    if filtered.spreads.ndim == 2:
        wide, design = _widened(walk, design)
        scores = _scalar_scores(wide, shocks, obs, design, filtered)[:, :size]
    else:
        scores = _block_scores(walk, shocks, obs, design, filtered)
    start = _decay(walk, scores[0]) @ walk.start_root
    steps = _scale(walk.step_scale, scores) @ walk.step_root
    return shocks + jnp.concatenate([start[None], steps])


def _scale(factor: Array | None, x: Array) -> Array:
    return x if factor is None else factor * x


def _decay(walk: Walk, x: Array) -> Array:
    return _scale(walk.transition, x)


def start_and_steps(
    walk: Walk, shocks: Float[Array, "dates+1 states"]
) -> tuple[Float[Array, " states"], Float[Array, "dates states"]]:
    """The start and the steps that standardised shocks (T + 1, m) produce."""
    steps = _scale(walk.step_scale, shocks[1:] @ transposed(walk.step_root))
    return walk.start_mean + walk.start_root @ shocks[0], steps


def _accumulate(walk: Walk, shocks: Array) -> Array:
    """The path that standardised shocks (T + 1, m) produce."""
    start, steps = start_and_steps(walk, shocks)
    return jnp.concatenate([start[None], recursions.linear(start, steps, walk.transition)])


def _predict_cov(walk: Walk, cov: Array, step_cov: Array, scale: Array | None) -> Array:
    if walk.transition is not None:
        cov = cov * jnp.outer(walk.transition, walk.transition)
    return cov + (step_cov if scale is None else step_cov * jnp.outer(scale, scale))


def _widened(walk: Walk, design: Array) -> tuple[Walk, Array]:
    """With idle elements up to a multiple of `_LANES`, and the same shocks. 24 take half the time of 21."""
    size = design.shape[-1]
    extra = -size % _LANES if size > _LANES // 2 else 0

    def pad(x: Array, axis: int) -> Array:
        return jnp.pad(x, [(0, extra * (i == axis)) for i in range(x.ndim)])

    scale = None if walk.step_scale is None else pad(walk.step_scale, 1)
    return jax.tree.map(lambda x: pad(x, 0), walk._replace(step_scale=None))._replace(step_scale=scale), pad(design, 2)


def _filter_scalars(walk: Walk, obs: Array, design: Array) -> Filtered:
    walk, design = _widened(walk, design)
    step_cov = gram(walk.step_root)

    def observe(cov: Array, rows: Array) -> tuple[Array, Any]:
        """Take in a few rows one after another, with a single update of the covariance."""
        earlier: list[tuple[Array, Array]] = []
        variances = []
        for row in rows:
            cross = cov @ row - sum(gain * (other @ row) for other, gain in earlier)
            variances.append(1 + row @ cross)
            earlier.append((cross, cross * (1 / variances[-1])))
        cov -= sum(jnp.outer(cross, gain) for cross, gain in earlier)
        return cov, (jnp.stack([gain for _, gain in earlier]), jnp.stack(variances))

    def date(cov: Array, inputs: tuple[Array, Array | None]) -> tuple[Array, Any]:
        """Update, then predict the next date: in this order the two are one pass over the covariance."""
        rows, next_scale = inputs
        groups = rows[None] if len(rows) <= _UNROLLED_ROWS else rows[:, None]
        cov, (gains, variances) = lax.scan(observe, cov, groups)
        return _predict_cov(walk, cov, step_cov, next_scale), (gains.reshape(rows.shape), variances.ravel())

    scales = walk.step_scale
    first_scale, next_scales = (None, None) if scales is None else (scales[0], jnp.roll(scales, -1, axis=0))
    first = _predict_cov(walk, gram(walk.start_root), step_cov, first_scale)
    _, (gains, variances) = lax.scan(date, first, (design, next_scales))
    errors = _scalar_errors(walk, walk.start_mean, None, obs, design, gains)
    return Filtered(-jnp.sum(jnp.log(variances) + errors**2 / variances) / 2, gains, variances)


def _scalar_errors(walk: Walk, start: Array, steps: Array | None, obs: Array, design: Array, gains: Array) -> Array:
    """One-step forecast errors, (T, n), of a state with this prior mean of its start and steps."""

    def observe(mean: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        value, row, gain = inputs
        error = value - row @ mean
        return mean + gain * error, error

    def date(mean: Array, inputs: tuple[Array | None, tuple[Array, ...]]) -> tuple[Array, Array]:
        step, rows = inputs
        mean = _decay(walk, mean) if step is None else _decay(walk, mean) + step
        return lax.scan(observe, mean, rows, unroll=obs.shape[1] <= _UNROLLED_ROWS)

    return lax.scan(date, start, (steps, (obs, design, gains)))[1]


def _scalar_scores(walk: Walk, shocks: Array, obs: Array, design: Array, filtered: Filtered) -> Array:
    """The gradient of the log likelihood in an addition to each date's state, (T, m), about the path of `shocks`."""
    _, gains, variances = filtered
    errors = _scalar_errors(walk, *start_and_steps(walk, shocks), obs, design, gains)

    def observe(score: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        weighted_error, row, gain = inputs
        return score + row * (weighted_error - gain @ score), None

    def date(score: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        unroll = obs.shape[1] <= _UNROLLED_ROWS
        score, _ = lax.scan(observe, _decay(walk, score), inputs, reverse=True, unroll=unroll)
        return score, score

    return lax.scan(date, jnp.zeros(design.shape[-1]), (errors / variances, design, gains), reverse=True)[1]


def _filter_blocks(walk: Walk, obs: Array, design: Array, most: int) -> Filtered:
    _, rows, size = design.shape
    step_cov = gram(walk.step_root)
    blocks = in_blocks(design, rows, most)
    length = blocks.shape[1]
    scales = None if walk.step_scale is None else in_blocks(walk.step_scale, rows, most)
    date_of_row = jnp.repeat(jnp.arange(length), rows)

    def date(cov: Array, inputs: tuple[Array, Array | None]) -> tuple[Array, Array]:
        cov = _predict_cov(walk, cov, step_cov, inputs[1])
        return cov, inputs[0] @ cov

    def block(cov: Array, inputs: tuple[Array, Array | None]) -> tuple[Array, Any]:
        stacked = inputs[0].reshape(-1, size)
        # `cross` is the covariance of each observation with the state of its own date.
        if walk.transition is None and scales is None:
            cross = stacked @ cov + (date_of_row[:, None] + 1) * (stacked @ step_cov)
            cov = cov + length * step_cov
        elif recursions.in_parallel(design):
            scale = jnp.ones((length, size)) if inputs[1] is None else inputs[1]
            kept = None if walk.transition is None else jnp.outer(walk.transition, walk.transition)
            covs = recursions.linear(cov, step_cov * scale[:, :, None] * scale[:, None], kept)
            cov, cross = covs[-1], (inputs[0] @ covs).reshape(-1, size)
        else:
            cov, cross = lax.scan(date, cov, inputs)
            cross = cross.reshape(-1, size)
        if walk.transition is None:
            products = stacked @ transposed(cross)
        else:
            powers = _powers(walk.transition, length)
            lags = jnp.maximum(jnp.arange(length)[:, None] - date_of_row, 0)
            products = jnp.einsum("dim,djm->dij", inputs[0], powers[lags] * cross).reshape(len(cross), -1)
            cross = cross * powers[lags[-1]]
        root = cholesky(jnp.tril(products) + jnp.tril(products, -1).T + jnp.eye(len(cross)))
        turned = transposed(solve_lower(root, cross))
        return cov - gram(turned), (transposed(turned), root)

    _, (gains, roots) = lax.scan(block, gram(walk.start_root), (blocks, scales))
    errors = _block_errors(walk, walk.start_mean, obs, design, gains, roots)
    log_sds = jnp.log(jnp.diagonal(roots, axis1=1, axis2=2))
    return Filtered(-jnp.sum(log_sds + errors**2 / 2), gains, roots)


def _powers(transition: Array, highest: int) -> Array:
    """Powers 0..highest of each element, by products so that the derivative exists at zero."""
    return jnp.cumprod(jnp.ones((highest + 1, len(transition))).at[1:].set(transition), axis=0)


def _seen_from_block_start(walk: Walk, design: Array, roots: Array) -> tuple[Array, Array | None]:
    """Each block's loadings on the state just before it, and the transition across a whole block."""
    blocks = in_blocks(design, design.shape[1], roots.shape[-1])
    across = None
    if walk.transition is not None:
        powers = _powers(walk.transition, blocks.shape[1])
        blocks, across = blocks * powers[1:, None], powers[-1]
    return blocks.reshape(len(blocks), -1, design.shape[-1]), across


def _block_errors(walk: Walk, start: Array, obs: Array, design: Array, gains: Array, roots: Array) -> Array:
    """Standardised forecast errors, (blocks, observations in a block)."""
    loadings, across = _seen_from_block_start(walk, design, roots)
    values = in_blocks(obs, obs.shape[1], roots.shape[-1]).reshape(len(gains), -1)

    def block(mean: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        value, loading, gain, root = inputs
        error = solve_lower(root, value - loading @ mean)
        return _scale(across, mean) + error @ gain, error

    return lax.scan(block, start, (values, loadings, gains, roots))[1]


def _block_scores(walk: Walk, shocks: Array, obs: Array, design: Array, filtered: Filtered) -> Array:
    """As ``_scalar_scores``."""
    _, gains, roots = filtered
    zero = jnp.zeros(design.shape[-1])
    surprise = obs - jnp.sum(design * _accumulate(walk, shocks)[1:, None], axis=-1)
    errors = _block_errors(walk, zero, surprise, design, gains, roots)
    loadings, across = _seen_from_block_start(walk, design, roots)

    def block(score: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        error, loading, gain, root = inputs
        residual = solve_upper(root.T, error - gain @ score)
        return _scale(across, score) + residual @ loading, residual

    _, residuals = lax.scan(block, zero, (errors, loadings, gains, roots), reverse=True)
    own = jnp.sum(residuals.reshape(-1, obs.shape[1], 1)[: len(obs)] * design, axis=1)
    return recursions.linear(zero, own, walk.transition, reverse=True)
