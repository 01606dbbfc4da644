"""Rossi and Sekhposyan's (2019) test that probability integral transforms are uniform.

With P forecasts, Ψ(r) = √P (F(r) - r), where F is the PITs' distribution function. The statistics are the largest |Ψ|
and the mean of Ψ². Without overlap they have the laws of Kolmogorov and of Cramér and von Mises. With overlap, Ψ is
simulated by a block-weighted bootstrap.
"""

import numpy as np
from jaxtyping import Float

from bvarjax.core.on_demand import stats

Pits = Float[np.ndarray, " forecast"]
STATISTICS = ("supremum", "cramer_von_mises")

_GRID, _REPLICAS = 200, 2000


def _block(count: int, overlap: int) -> int:
    return max(int(np.cbrt(count) + 1e-9), 2 * overlap)


def _bootstrapped(pits: Pits, overlap: int) -> Float[np.ndarray, "replica grid"]:
    """Draws of Ψ under the null.

    The paper's blocks of P^(1/3) dates reject too often when they are short beside the overlap. So a block is at least
    twice the overlap, and each draw is divided by a chi variable for the error of estimating from few blocks.
    """
    count, generator = len(pits), np.random.default_rng(0)
    block = _block(count, overlap)
    below = pits[:, None] <= (np.arange(_GRID) + 0.5) / _GRID
    running = np.vstack([np.zeros(_GRID), np.cumsum(below - below.mean(axis=0), axis=0)])
    sums, degrees = running[block:] - running[:-block], 1.5 * count / block
    draws = generator.standard_normal((_REPLICAS, len(sums))) @ sums / np.sqrt(block * len(sums) * (1 - block / count))
    return draws / np.sqrt(generator.chisquare(degrees, (_REPLICAS, 1)) / degrees)


def rossi_sekhposyan(pits: Pits, overlap: int, statistic: str = "supremum") -> tuple[float, float]:
    """The statistic and its p-value, for forecasts that overlap in runs of this length."""
    if statistic == "supremum":
        test = stats.kstest(pits, "uniform")
        value = np.sqrt(len(pits)) * test.statistic
    else:
        test = stats.cramervonmises(pits, "uniform")
        value = test.statistic
    if overlap == 1:
        return float(value), float(test.pvalue)
    draws = _bootstrapped(pits, overlap)
    # Blocks miss this share of the variance when autocorrelations fall linearly. In simulations the supremum keeps
    # its size without that correction.
    missed = (overlap - 1 / overlap) / (3 * _block(len(pits), overlap))
    null = np.abs(draws).max(axis=1) if statistic == "supremum" else np.mean(draws**2, axis=1) / (1 - missed)
    return float(value), float((1 + np.sum(null >= value)) / (1 + len(null)))


def band(pits: Pits, overlap: int, level: float = 0.95) -> float:
    """How far the PITs' distribution function may lie from the diagonal before the supremum test rejects."""
    if overlap == 1:
        return float(stats.kstwo.ppf(level, len(pits)))
    return float(np.quantile(np.abs(_bootstrapped(pits, overlap)).max(axis=1), level) / np.sqrt(len(pits)))
