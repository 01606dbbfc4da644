"""Linear pools of predictive distributions: their best weights, and what their scores need of each member."""

import numpy as np
from jaxtyping import Float

from bvarjax.core.on_demand import optimize, special

NORMAL_SCORES = np.linspace(-2.5, 2.5, 11)
"""A record keeps a predictive distribution's quantiles at Φ of these."""

_FEWEST_DRAWS = 100
_DENSE = np.linspace(-4.5, 4.5, 91)


def best_weights(log_scores: Float[np.ndarray, "outcome model"]) -> Float[np.ndarray, " model"]:
    """The weights that maximise the pool's log score (Geweke and Amisano 2011); equal ones without any outcome."""
    log_scores = log_scores[np.isfinite(log_scores.max(axis=1))]
    equal = np.full(log_scores.shape[1], 1 / log_scores.shape[1])
    if not len(log_scores):
        return equal
    densities = np.exp(log_scores - log_scores.max(axis=1, keepdims=True))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        """With the sum of the weights added, the minimum over positive weights lies on the simplex."""
        pooled = densities @ weights + 1e-12
        return weights.sum() - np.log(pooled).mean(), 1 - (densities / pooled[:, None]).mean(axis=0)

    bounds, options = [(0.0, 1.0)] * len(equal), {"ftol": 1e-14, "maxiter": 500}
    weights = np.maximum(optimize.minimize(loss, equal, jac=True, method="SLSQP", bounds=bounds, options=options).x, 0)
    return weights / weights.sum()


def stratified(mean: Float[np.ndarray, "draw series"], var: Float[np.ndarray, "draw series"]) -> np.ndarray:
    """One value from each normal of a mixture, with the standard normals spread evenly."""
    normals = special.ndtri((np.random.default_rng(0).permutation(len(mean)) + 0.5) / len(mean))
    return mean + np.sqrt(var) * normals[:, None]


def quantiles(sample: Float[np.ndarray, "draw series"]) -> Float[np.ndarray, "series quantile"]:
    """The quantiles that a record keeps; NaN if the draws are too few to give them."""
    found = np.quantile(sample, special.ndtr(NORMAL_SCORES), axis=0).T
    return found if len(sample) >= _FEWEST_DRAWS else np.full(found.shape, np.nan)


def spread_between(table: Float[np.ndarray, "model quantile"], weights: Float[np.ndarray, " model"]) -> float:
    """Σ w ∫ (F - pool's F)², by which a pool's CRPS is below the weighted mean of its members'.

    Each quantile function is linear in the normal score between the quantiles kept, and goes on so beyond them.
    """
    slopes = np.diff(table, axis=1) / np.diff(NORMAL_SCORES)
    beyond = np.minimum(_DENSE - NORMAL_SCORES[0], 0), np.maximum(_DENSE - NORMAL_SCORES[-1], 0)
    dense = np.array([np.interp(_DENSE, NORMAL_SCORES, row) for row in table])
    dense += slopes[:, :1] * beyond[0] + slopes[:, -1:] * beyond[1]
    edges = np.unique(dense)
    shares = special.ndtr([np.interp((edges[1:] + edges[:-1]) / 2, row, _DENSE) for row in dense])
    return float(weights @ (shares - weights @ shares) ** 2 @ np.diff(edges))
