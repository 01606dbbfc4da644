"""Keeping only the stable draws of a VAR with constant coefficients."""

import dataclasses

import numpy as np

from bvarjax.core.errors import DrawsError, warn
from bvarjax.core.estimate import Estimate, without_closed_forms
from bvarjax.core.reduced import ReducedForm
from bvarjax.numerics import stability

_DOUBTFUL_SHARE = 0.9


def keep_stable(estimate: Estimate, reduced: ReducedForm) -> Estimate:
    """The draws whose companion matrix has every eigenvalue inside the unit circle.

    They come from the posterior under the joint prior truncated to that region.
    """
    stable = stability.stable_draws(reduced.at(-1)).reshape(estimate.settings.num_chains, -1)
    remedy = "Difference or detrend the trending series, or set stable=False."
    if not stable.any():
        roots = reduced.at(-1).largest_root()
        raise DrawsError(
            f"stable=True leaves none of {roots.size:,} draws: the least explosive has a root of {roots.min():.4f}. "
            + remedy
        )
    if (dropped := float(np.mean(~stable))) > _DOUBTFUL_SHARE:
        message = (
            f"stable=True leaves {stable.sum():,} of {stable.size:,} draws, so the data disagree with it. {remedy}"
        )
        warn(message)
    kept = _as_chains(stable, estimate.status["independent draws"])
    return dataclasses.replace(
        without_closed_forms(estimate),
        draws={name: estimate.pooled(name)[kept] for name in estimate.draws},
        settings=estimate.settings._replace(num_chains=len(kept), num_samples=kept.shape[1]),
        status=estimate.status | {"share of draws dropped as unstable": dropped},
    )


def _as_chains(stable: np.ndarray, independent: bool) -> np.ndarray:
    """Positions of stable draws among the pooled ones, as chains of equal length.

    Independent draws are dealt out evenly, and Markov chains are cut to the shortest. If that would leave a chain
    empty, all become one.
    """
    positions, counts = np.flatnonzero(stable), stable.sum(axis=1)
    if independent:
        counts[:] = len(positions) // len(counts)
    chains = np.split(positions, np.cumsum(counts))[:-1]
    length = min(map(len, chains))
    return np.stack([chain[:length] for chain in chains]) if length else positions[None]
