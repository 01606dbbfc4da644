"""Constant loadings, and the normalisation that identifies latent factors.

Series i is regressed on the K factors, the standardised observed series and a constant: m coefficients with
independent normal priors. The likelihood cannot tell f from A f + B r + c, so latent factors are pinned down by

    W' Λ = [I 0]

where the weights W (N, K) are those of principal components. Factor j is then the common component of the j-th
weighted sum of series. These are exactly as many restrictions as A, B and c have elements.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.inference.metropolis import accepted
from bvarjax.numerics import linalg, random
from bvarjax.numerics.panel_information import windows

LOADING_VAR = 1.0
"""The prior variance of a loading, with the series and the regressor both standardised."""


class Regressions(NamedTuple):
    """The weighted cross-products of every series' regression."""

    gram: Array  # (N, m, m)
    cross: Array  # (N, m)


class Posterior(NamedTuple):
    """Independent normal loadings, before the normalisation: mean root' @ whitened, covariance root' @ root."""

    root: Array  # (N, m, m)
    whitened: Array  # (N, m)

    @classmethod
    def of(cls, regressions: Regressions) -> "Posterior":
        """Combine the regressions with the prior."""
        prior = jnp.eye(regressions.cross.shape[-1]) / LOADING_VAR
        root = linalg.invert_lower(linalg.cholesky(regressions.gram + prior))
        return cls(root, jnp.sum(root * regressions.cross[:, None], axis=-1))

    def draw(self, noise: Array) -> Array:
        """Turn standard normals (N, m) into loadings."""
        return jnp.sum(self.root * (self.whitened + noise)[:, :, None], axis=1)

    @property
    def log_evidence(self) -> Array:
        """The log likelihood with the loadings integrated out, up to terms that the regressors do not change."""
        return jnp.sum(self.whitened**2 / 2 + jnp.log(jnp.diagonal(self.root, axis1=1, axis2=2)))


def regressions(values: Array, weights: Array, regressors: Array, polynomial: Array) -> Regressions:
    """Cross-products of filtered `values` (L, N) and `regressors` (L, m), which `polynomial` (q + 1, N) filters."""
    recent = windows(regressors, len(polynomial) - 1)
    flat, shape = recent.reshape(len(recent), -1), recent.shape[1:]
    gram = (weights.T @ (flat[:, :, None] * flat[:, None]).reshape(len(flat), -1)).reshape(-1, *shape, *shape)
    cross = ((weights * values).T @ flat).reshape(-1, *shape)
    filters = polynomial.T[:, :, None]
    gram = jnp.sum(gram * filters[..., None, None] * filters[:, None, None], axis=(1, 3))
    return Regressions(gram, jnp.sum(cross * filters, axis=1))


def normalised(loadings: Array, posterior: Posterior, weights: Array) -> Array:
    """Turn a draw from `posterior` into one conditional on the normalisation, by regression on its violation."""
    (series, count), size = weights.shape, loadings.shape[1]
    cov = jnp.sum(posterior.root[:, :, :, None] * posterior.root[:, :, None], axis=1)
    pairs = (weights[:, :, None] * weights[:, None]).reshape(series, -1)
    total = (pairs.T @ cov.reshape(series, -1)).reshape(count, count, size, size)
    root = linalg.cholesky(total.swapaxes(1, 2).reshape(count * size, -1))
    violation = weights.T @ loadings - jnp.eye(count, size)
    multiplier = linalg.solve_upper(root.T, linalg.solve_lower(root, violation.ravel())).reshape(count, size)
    return loadings - jnp.sum(cov * (weights @ multiplier)[:, None], axis=-1)


def rotate(
    key: Array,
    loadings: Array,
    posterior: Posterior,
    regressions: Regressions,
    weights: Array,
    dates: Array,
    log_prior: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """A Metropolis step that changes the factors and their loadings together, along the likelihood's ridge.

    Given the loadings, a few precise series can fix the factors' scale and rotation, and the reverse. So draw
    loadings Λ* that ignore the normalisation, and propose the change of variables that restores it: the factors
    become W' Λ* times the regressors. The step that starts there and draws the present loadings, in the new
    variables, comes back, which gives the acceptance ratio.

    Args:
        dates: The number of dates at which the factors change.
        log_prior: The VAR's log density of the factors `change @ regressors`, for `change` (K, m).

    Returns:
        The change, which is none if the proposal is rejected, and the loadings that go with it.
    """
    (series, count), size = weights.shape, loadings.shape[1]
    normal_key, uniform_key = jax.random.split(key)
    free = posterior.draw(random.normal(normal_key, loadings.shape))
    change = jnp.eye(size).at[:count].set(weights.T @ free)
    inverse = jnp.linalg.inv(change)
    moved = Posterior.of(Regressions(change @ regressions.gram @ change.T, regressions.cross @ change.T))
    both = jnp.concatenate([loadings, free])
    log_ratio = (
        log_prior(change[:count])
        - log_prior(jnp.eye(count, size))
        + jnp.sum(both**2 - (both @ inverse) ** 2) / (2 * LOADING_VAR)
        + posterior.log_evidence
        - moved.log_evidence
        + (dates - 2 * series + count - size) * jnp.linalg.slogdet(change)[1]
    )
    return accepted(uniform_key, log_ratio, (change[:count], free @ inverse), (jnp.eye(count, size), loadings))[0]
