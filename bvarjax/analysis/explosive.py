"""Noticing when a forecast's mean and variance come from draws that explode within it.

A root just above one is usual for series in levels, and harmless. So a draw counts as explosive here only if its
largest root doubles a shock within the forecast.
"""

import itertools

import numpy as np

from bvarjax.analysis.forecast import parameter_path
from bvarjax.core.errors import warn
from bvarjax.core.reduced import ReducedForm
from bvarjax.numerics import stability

_EXAMINED = 32  # Draws are picked in proportion to their part in the variance, so few are needed.
_DOMINANT = 0.5


def warn_if_explosive(
    reduced: ReducedForm, horizon: int, drift: bool, last: np.ndarray, own_var: np.ndarray | float = 0.0
) -> None:
    """Warn if explosive draws make up most of the variance, over all series or in the one with the heaviest tails.

    Args:
        reduced: The fit, whose parameters are taken halfway through the forecast.
        horizon: The length of the forecast.
        drift: Whether the parameters went on drifting.
        last: Each draw's forecast for the last date, (draw, series).
        own_var: Its variance given the draw, where `last` is only its mean.
    """
    with np.errstate(all="ignore"):
        parts = (last - np.median(last, axis=0)) ** 2 + own_var
        parts = parts / parts.sum(axis=0)
    parts = parts[:, np.isfinite(parts).all(axis=0)]
    if len(parts) < 2 or not parts.size:
        return
    weights = np.cumsum([parts.mean(axis=1), parts[:, np.argmax(np.sum(parts**2, axis=0))]], axis=1)
    picked = [np.searchsorted(row, (np.arange(_EXAMINED) + 0.5) / _EXAMINED) for row in weights]
    limit = 2 ** (1 / horizon)
    var = next(itertools.islice(parameter_path(reduced, horizon, drift), (horizon - 1) // 2, None))
    some = var.take(np.concatenate(picked))
    damping = np.repeat(limit ** -np.arange(1.0, var.lags + 1), var.size)[:, None]
    explosive = ~stability.stable_draws(some._replace(coefs=damping * some.lag_coefs, intercept=False))
    if (share := np.broadcast_to(explosive, 2 * _EXAMINED).reshape(2, -1).mean(axis=1).max()) > _DOMINANT:
        warn(
            f"Explosive draws dominate this forecast: those with a root above {limit:.2f} make up about {share:.0%} of "
            f"its variance at horizon {horizon}, so its mean is unreliable. Fit the model with stable=True or a "
            "tighter prior, or shorten the horizon."
        )
