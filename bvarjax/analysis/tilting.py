"""Entropic tilting (Robertson, Tallman and Whiteman 2005): the weights closest to equal that meet moment conditions.

The weights are proportional to exp(γ'g), where γ minimises the convex function log mean exp(γ'g), and each column of g
is a quantity whose weighted mean must be zero.
"""

import numpy as np
from jaxtyping import Float

from bvarjax.analysis.resampling import resample
from bvarjax.core.on_demand import special

Gaps = Float[np.ndarray, "draw moment"]
ByDraw = Float[np.ndarray, " draw"]

_STEPS, _HALVINGS = 200, 40
_TOLERANCE = 1e-9
_RESAMPLINGS = 32


def _standardised(gaps: Gaps) -> Gaps:
    sizes = np.sqrt(np.mean(gaps**2, axis=0))
    return gaps / np.where(sizes > 0, sizes, 1.0)


def tilted(gaps: Gaps) -> ByDraw | None:
    """The weights, which sum to one; None if zero lies outside the hull of the draws."""
    if not len(gaps):
        return None
    gaps, exponents = _standardised(gaps), np.zeros(len(gaps))
    for _ in range(_STEPS):
        weights, level = special.softmax(exponents), special.logsumexp(exponents)
        if np.all(np.abs(gradient := weights @ gaps) < _TOLERANCE):
            return weights
        if level < 0:  # A solution's divergence, log(draws) - level, cannot exceed log(draws).
            return None
        hessian = (gaps - gradient).T @ (weights[:, None] * (gaps - gradient))
        step = -gaps @ np.linalg.solve(hessian + 1e-12 * np.eye(len(hessian)), gradient)
        for _ in range(_HALVINGS):
            if special.logsumexp(exponents + step) <= level + 1e-13:
                break
            step /= 2
        exponents = exponents + step
    return None


def divergence(weights: ByDraw) -> float:
    """The Kullback-Leibler divergence of the weights from equal ones."""
    return float(special.xlogy(weights, weights * len(weights)).sum())


def balanced_resample(weights: ByDraw, gaps: Gaps, generator: np.random.Generator) -> np.ndarray:
    """As `resample`, but the one among several that meets the moments best, so that rounding adds little error."""
    gaps, found = _standardised(gaps), []
    for attempt in range(_RESAMPLINGS):
        # Systematic resampling along a quantity's order all but keeps that quantity's distribution.
        order = np.argsort(gaps[:, attempt % gaps.shape[1]], kind="stable") if gaps.size else np.arange(len(weights))
        source = np.empty(len(weights), int)
        source[order] = order[resample(weights[order], generator)]
        found.append((np.sum(gaps[source].mean(axis=0) ** 2), source))
    return min(found, key=lambda each: each[0])[1]
