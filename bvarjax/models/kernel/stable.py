"""A kernel VAR's draws at one date, restricted to the stable region by rejection."""

from collections.abc import Callable

import numpy as np

from bvarjax.core.errors import DrawsError, warn
from bvarjax.core.var import VAR
from bvarjax.numerics import stability

_MOST_PROPOSALS = 100_000
_MOST_WORK = 2e10  # Proposals times the cubed order of the companion matrix.
_FEWEST_ROUNDS = 5
_FEWEST_DISTINCT = 100
_REMEDY = "Raise bandwidth, tighten the prior, difference trending series, or set stable=False."


def stable_only(propose: Callable[[np.ndarray], VAR], count: int, date: object) -> VAR:
    """`count` stable draws. If the proposals run out first, those that were found are repeated.

    Args:
        propose: Gives a fresh draw for each of `count` draw numbers, which matter where a draw goes with a stored Σ.
    """
    pending, tried, first = np.arange(count), 0, propose(np.arange(count))
    coefs, cov = np.empty(first.coefs.shape), np.empty(first.cov.shape)
    most = max(min(_MOST_PROPOSALS, _MOST_WORK / (first.lags * first.size) ** 3), _FEWEST_ROUNDS * count)
    while len(pending) and tried < most:
        numbers = np.resize(pending, count)
        proposed = propose(numbers) if tried else first
        stable = np.flatnonzero(stability.stable_draws(proposed))
        filled, earliest = np.unique(numbers[stable], return_index=True)
        coefs[filled], cov[filled] = proposed.coefs[stable[earliest]], proposed.cov[stable[earliest]]
        pending, tried = np.setdiff1d(pending, filled), tried + count
    found = np.setdiff1d(np.arange(count), pending)
    if not len(found):
        raise DrawsError(f"stable=True: none of {tried:,} draws at {date} is stable. {_REMEDY}")
    if len(pending) and len(found) < _FEWEST_DISTINCT:
        warn(f"stable=True: only {len(found)} of {tried:,} draws at {date} are stable, and are repeated. {_REMEDY}")
    repeated = np.resize(found, len(pending))
    coefs[pending], cov[pending] = coefs[repeated], cov[repeated]
    return first._replace(coefs=coefs, cov=cov)
