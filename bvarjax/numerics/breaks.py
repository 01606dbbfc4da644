"""Break indicators with the states integrated out (Gerlach, Carter and Kohn 2000, JASA 95, 819-828).

The model is the random walk of ``smoother.py``, in which each group of states takes its part of a date's step
only where its indicator is one. A backward pass sums up what the observations from each date on say of the state
there. A forward filter then meets it, and draws each indicator given all the others, in time linear in T.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bvarjax.core.shapes import Dated, DatedScale, Key, Stacked, StackedSquare
from bvarjax.numerics.linalg import cholesky, solve_lower
from bvarjax.numerics.random import uniform
from bvarjax.numerics.roots import lower_root
from bvarjax.numerics.smoother import Walk


class _Likelihood(NamedTuple):
    """A log likelihood in the state x: score'x - x' precision x / 2."""

    precision: StackedSquare
    score: Stacked


def _blurred(likelihood: _Likelihood, root: Array) -> tuple[_Likelihood, Array]:
    """The likelihood of x when the later data bear on x + root @ N(0, I), and the log of its value at zero."""
    weighted = root.T @ likelihood.precision
    factor = cholesky(weighted @ root + jnp.eye(len(root)))
    solved = solve_lower(factor, jnp.column_stack([weighted, likelihood.score @ root]))
    gain, error = solved[:, :-1], solved[:, -1]
    blurred = _Likelihood(likelihood.precision - gain.T @ gain, likelihood.score - error @ gain)
    return blurred, error @ error / 2 - jnp.sum(jnp.log(jnp.diag(factor)))


def _observe(moments: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
    """Potter's update of a mean and a covariance root by one scalar observation."""
    (mean, root), (value, row) = moments, inputs
    projected = row @ root
    cross, variance = root @ projected, 1 + projected @ projected
    mean += cross * (value - row @ mean) / variance
    return (mean, root - jnp.outer(cross, projected) / (variance + jnp.sqrt(variance))), None


@jax.jit
def draw_breaks(
    key: Key,
    breaks: DatedScale,
    log_odds: DatedScale,
    groups: Int[Array, " coefs"],
    walk: Walk,
    obs: Dated,
    design: Float[Array, "dates series coefs"],
) -> DatedScale:
    """One Gibbs pass over the indicators, date by date and group by group.

    Args:
        breaks: The current indicators, 0.0 or 1.0, (T, G).
        log_odds: Their prior log odds, (T, G); minus infinity rules a break out.
        groups: Each state's group, (m,).
        walk: A random walk. Its ``step_scale`` is not read.
    """
    count, size = breaks.shape[1], len(walk.start_mean)
    obs = obs - design @ walk.start_mean
    noise = uniform(key, breaks.shape)
    thresholds = jnp.log(noise) - jnp.log1p(-noise) - log_odds  # A break needs a log likelihood ratio above this.

    def step_root(indicators: Array) -> Array:
        return indicators[groups, None] * walk.step_root

    def backward(later: _Likelihood, inputs: tuple[Array, ...]) -> tuple[_Likelihood, _Likelihood]:
        value, rows, indicators = inputs
        now = _Likelihood(later.precision + rows.T @ rows, later.score + value @ rows)
        return lax.cond(indicators.any(), lambda: _blurred(now, step_root(indicators))[0], lambda: now), now

    nothing = _Likelihood(jnp.zeros((size, size)), jnp.zeros(size))
    _, likelihood = lax.scan(backward, nothing, (obs, design, breaks), reverse=True)

    def forward(moments: tuple[Array, Array], inputs: tuple[Any, ...]) -> tuple[tuple[Array, Array], Array]:
        (mean, root), (value, rows, indicators, threshold, now) = moments, inputs
        of_step, _ = _blurred(now._replace(score=now.score - now.precision @ mean), root)

        def gain(indicators: Array) -> Array:
            """The log likelihood of these indicators, less that of no break at this date."""
            return lax.cond(indicators.any(), lambda: _blurred(of_step, step_root(indicators))[1], lambda: 0.0)

        def redraw(current: tuple[Array, Array], group: Array) -> tuple[tuple[Array, Array], None]:
            indicators, old = current
            flipped, was_on = indicators.at[group].set(1 - indicators[group]), indicators[group] > 0
            new = gain(flipped)
            stays = (jnp.where(was_on, old - new, new - old) > threshold[group]) == was_on
            return (jnp.where(stays, indicators, flipped), jnp.where(stays, old, new)), None

        if count == 1:
            indicators = (_blurred(of_step, walk.step_root)[1] > threshold).astype(indicators.dtype)
        else:
            (indicators, _), _ = lax.scan(redraw, (indicators, gain(indicators)), jnp.arange(count))
        wide = jnp.hstack([root, step_root(indicators)])
        root = lax.cond(indicators.any(), lambda: lower_root(wide), lambda: root)
        return lax.scan(_observe, (mean, root), (value, rows))[0], indicators

    return lax.scan(forward, (nothing.score, walk.start_root), (obs, design, breaks, thresholds, likelihood))[1]
