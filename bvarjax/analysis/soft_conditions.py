"""Conditions that set a value's distribution. Each draw gets a value of its own from it, and then meets that exactly.

The stated means and standard deviations leave the correlations open. They are those of the normal distribution that is
closest to the forecast's own, which is also the one that tilting finds.
"""

import numpy as np
from jaxtyping import Float

from bvarjax.analysis.conditional import ByCondition, Roots
from bvarjax.analysis.resampling import effective_size
from bvarjax.core.on_demand import special
from bvarjax.core.var import chunks

_SWEEPS = 2000
_CANDIDATES = 2000


def _normal_scores(values: ByCondition) -> ByCondition:
    """Each column replaced by standard normal quantiles, in the order of its values."""
    quantiles = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    return (quantiles / (quantiles.std() or 1.0))[values.argsort(axis=0).argsort(axis=0)]


def _with_variances(cov: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The covariance of least divergence from `cov` that has these first variances, by proportional fitting."""
    for _ in range(_SWEEPS):
        if np.allclose(np.diag(cov)[: len(variances)], variances, rtol=1e-8, atol=0):
            break
        for place, wanted in enumerate(variances):
            slopes = cov[place] / cov[place, place]
            cov = cov + (wanted - cov[place, place]) * np.outer(slopes, slopes)
    return cov


def goals(own: ByCondition, means: np.ndarray, sds: np.ndarray) -> tuple[ByCondition, float]:
    """Each draw's values, which keep its rank as far as they can, and the divergence that the new spreads cost.

    Args:
        own: The values that the draws have without these conditions.
        means: The stated means.
        sds: The stated standard deviations; NaN where a value keeps its spread.
    """
    stated, spread = ~np.isnan(sds), own.std(axis=0)
    if not stated.any() or len(own) <= 2 * len(sds):  # A handful of draws has no correlations to speak of.
        return means + np.where(stated, sds * _normal_scores(own), own - own.mean(axis=0)), 0.0
    order, count = np.argsort(~stated, kind="stable"), stated.sum()
    scores = np.where(stated, _normal_scores(own), (own - own.mean(axis=0)) / spread)[:, order]
    before = scores.T @ scores / len(scores) + 1e-10 * np.eye(len(sds))
    after = _with_variances(before, np.maximum((sds / spread)[stated], 1e-4) ** 2)
    roots = np.linalg.cholesky(before), np.linalg.cholesky(after)
    moved = (np.linalg.solve(roots[0], scores.T).T @ roots[1].T)[:, order.argsort()] * spread
    moved[:, order[:count]] = sds[stated] * _normal_scores(moved[:, stated])
    relative = np.linalg.solve(*roots)
    return means + moved, float((np.sum(relative**2) - len(sds)) / 2 - np.log(np.diag(relative)).sum())


def likely_draws(
    values: ByCondition, means: ByCondition, roots: Roots, generator: np.random.Generator
) -> tuple[Float[np.ndarray, " draw"], float]:
    """For each row of `values`, a draw chosen in proportion to its normal density of them; and the effective draws."""
    (count, size), whiteners = values.shape, np.linalg.inv(roots)
    centred = means - values.mean(axis=0)
    values, offsets = values - values.mean(axis=0), (whiteners @ centred[..., None])[..., 0]
    log_heights = np.log(np.einsum("dii->di", whiteners)).sum(axis=1)
    chosen, shares = np.empty(count, int), np.zeros(count)
    for part in chunks(count, 4 * size * min(count, _CANDIDATES)):
        among = generator.permutation(count)[:_CANDIDATES]
        distances = np.tensordot(values[part], whiteners[among], (1, 2)) - offsets[among]
        log_density = log_heights[among] - np.sum(distances**2, axis=2) / 2
        chances = special.softmax(log_density, axis=1)
        passed = chances.cumsum(axis=1) < generator.random((len(chances), 1))
        chosen[part] = among[np.minimum(passed.sum(axis=1), len(among) - 1)]
        shares[among] += chances.sum(axis=0)
    return chosen, effective_size(shares)
