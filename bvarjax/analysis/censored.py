"""Moments and probabilities of normal variables that are shown as the larger of themselves and a floor."""

import numpy as np

from bvarjax.core.on_demand import special
from bvarjax.numerics.truncated_normal import draw_in_box

_NODES = 96


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def lift(mean: np.ndarray, sd: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """E max(X, floor) - E X, for X ~ N(mean, sd²) and a finite floor."""
    z = (floor - mean) / sd
    return sd * (z * special.ndtr(z) + _density(z))


def mixture_moments(mean: np.ndarray, sd: np.ndarray, floor: float) -> tuple[float, float]:
    """The mean and standard deviation of max(X, floor), for an equal mixture of normals, (draw,)."""
    shown, z = mean + lift(mean, sd, floor), (floor - mean) / sd
    centre = shown.mean()
    above = ((mean - centre) ** 2 + sd**2) * special.ndtr(-z) + sd * (mean + floor - 2 * centre) * _density(z)
    return centre, np.sqrt(np.mean(above + (floor - centre) ** 2 * special.ndtr(z)))


def mixture_crps(mean: np.ndarray, sd: np.ndarray, floor: float, actual: float) -> float:
    """The CRPS of the same, ∫ (F(x) - 1[x ≥ actual])² dx, by Gauss-Legendre quadrature on each side of the outcome."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    outcome = max(actual, floor)
    unit, total = np.median(sd) + abs(outcome - np.median(mean)), outcome - actual
    for side, end in (-1, (outcome - floor) / (unit + outcome - floor)), (1, 1.0):
        share = end * (nodes + 1) / 2  # The distance from the outcome is unit · share / (1 - share).
        points = outcome + side * unit * share / (1 - share)
        beyond = special.ndtr(side * (mean - points[:, None]) / sd).mean(axis=1)
        total += end / 2 * weights @ (beyond**2 * unit / (1 - share) ** 2)
    return float(total)


def log_chance_below(generator: np.random.Generator, root: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """The log probability that root @ N(0, I) ≤ limit, (draw,): exact for one variable, and unbiased for several."""
    if limit.shape[1] == 1:
        return special.log_ndtr(limit[:, 0] / root[:, 0, 0])
    return draw_in_box(generator, root, np.full(limit.shape, -np.inf), limit)[1]
