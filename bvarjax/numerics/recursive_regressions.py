"""A recursive system of conjugate regressions that share one QR factorisation.

Equation i regresses column i of Y on X and on the columns of Y before it. Its coefficients are N(0, σ²ᵢ K⁻¹) and
σ²ᵢ ~ IG((df - n + 1 + i) / 2, scaleᵢ / 2), counting i from 0. K is diagonal: `precision` for X and `scale` for Y,
except that p regressors, which differ by equation, have their precision multiplied by `ratio`.

With ratio 1 this is a normal-inverse-Wishart prior, and every equation's posterior precision is R'R for a leading
block R of one triangular factor. Otherwise it is R'(I + c Z Z')R, where c = ratio - 1 and Z has p columns. So n
systems of order p take the place of n factorisations of order k + n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from bvarjax.core.on_demand import dist
from bvarjax.core.shapes import BySeries, Coefs, Key, Scalar, Square
from bvarjax.numerics import linalg, niw, random


class Prior(NamedTuple):
    """The prior of the system."""

    precision: Float[Array, " regressors"]
    scale: BySeries
    df: Scalar
    special: np.ndarray  # the p regressors that each equation treats apart, (n, p)
    ratio: Scalar


class Posterior(NamedTuple):
    """The posterior. Equation i has the coefficients `inverse` @ w, where w is zero from element k + i on."""

    inverse: Float[Array, "regressors+series regressors+series"]  # R⁻¹
    mean: Float[Array, "series regressors+series"]  # of each equation's w
    directions: Float[Array, "series lags regressors+series"]  # Z'
    core_root: Float[Array, "series lags lags"]  # L with L L' = I + c Z'Z
    change: Scalar  # c
    squares: BySeries  # twice the scale of each σ²
    df: BySeries  # twice its shape


def _used(size: int, n: int) -> np.ndarray:
    """Ones at each equation's regressors, (n, k + n)."""
    return np.tri(n, size, size - n - 1)


def update(prior: Prior, rows: Float[Array, "rows regressors+series"], count: Scalar) -> Posterior:
    """The posterior after `count` observations whose cross-products are those of `rows`, [X Y]."""
    k, n = len(prior.precision), len(prior.scale)
    root = jnp.sqrt(jnp.concatenate([prior.precision, prior.scale]))
    factor = niw.compress(jnp.concatenate([rows, jnp.diag(root)]))
    inverse = linalg.solve_upper(factor, jnp.eye(k + n))
    used, change = _used(k + n, n), prior.ratio - 1
    directions = (root[:, None] * inverse)[prior.special] * used[:, None]
    core_root = linalg.cholesky(jnp.eye(prior.special.shape[1]) + change * directions @ directions.mT)
    common_mean = factor[:, k:].T * used
    half = linalg.solve_lower(core_root, jnp.einsum("npm,nm->np", directions, common_mean))
    mean = common_mean - change * jnp.einsum("npm,np->nm", directions, linalg.solve_upper(core_root.mT, half))
    squares = jnp.diag(factor)[k:] ** 2 + change * jnp.sum(half**2, axis=1)
    return Posterior(inverse, mean, directions, core_root, change, squares, prior.df + count - n + 1 + jnp.arange(n))


def log_marginal_likelihood(prior: Prior, rows: Float[Array, "rows regressors+series"], count: Scalar) -> Scalar:
    """The log density of those observations, with every parameter integrated out."""
    posterior = update(prior, rows, count)
    n, prior_df = len(prior.scale), posterior.df - count
    precision = jnp.concatenate([prior.precision, prior.scale])
    # Half the log determinant of the prior precisions, less that of the posterior ones.
    volume = jnp.sum(_used(len(precision), n) @ jnp.log(jnp.sqrt(precision) * jnp.diag(posterior.inverse)))
    volume += prior.special.size / 2 * jnp.log(prior.ratio)
    volume -= jnp.log(jnp.diagonal(posterior.core_root, axis1=1, axis2=2)).sum()
    fit = prior_df * jnp.log(prior.scale) - posterior.df * jnp.log(posterior.squares) - count * jnp.log(jnp.pi)
    return volume + jnp.sum(fit / 2 + gammaln(posterior.df / 2) - gammaln(prior_df / 2))


def log_density(prior: Prior, coefs: Coefs, cov: Square) -> Scalar:
    """The prior's log density of the reduced form, coefficients (k, n) and covariance (n, n)."""
    k, n = coefs.shape
    root = linalg.cholesky(cov)
    variances = jnp.diag(root) ** 2
    relations = jnp.diag(root)[:, None] * linalg.invert_lower(root)
    precision = jnp.tile(jnp.concatenate([prior.precision, prior.scale]), (n, 1))
    precision = precision.at[np.arange(n)[:, None], prior.special].set(prior.ratio * prior.precision[prior.special])
    slopes = dist.Normal(0.0, jnp.sqrt(variances[:, None] / precision)).log_prob(
        jnp.hstack([relations @ coefs.T, relations])
    )
    of_variances = dist.InverseGamma((prior.df - n + 1 + np.arange(n)) / 2, prior.scale / 2).log_prob(variances)
    log_jacobian = -np.arange(n)[::-1] @ jnp.log(variances)
    return jnp.sum(slopes * _used(k + n, n)) + of_variances.sum() + log_jacobian


def _reduced(posterior: Posterior, weights: Array) -> tuple[Array, Array]:
    """The coefficients of Y on X alone, and the upper triangular matrix that mixes the equations' errors."""
    n = len(weights)
    structural = posterior.inverse @ weights.T
    mixing = linalg.solve_upper(jnp.eye(n) - structural[-n:], jnp.eye(n))
    return structural[:-n] @ mixing, mixing


def draw(key: Key, posterior: Posterior) -> tuple[Coefs, Square]:
    """One exact draw of the reduced form's coefficients (k, n) and covariance (n, n)."""
    variance_key, noise_key = jax.random.split(key)
    (n, p, size), root = posterior.directions.shape, posterior.core_root
    sd = jnp.sqrt(posterior.squares / (2 * random.gamma(variance_key, posterior.df / 2)))
    noise = random.normal(noise_key, (n, size)) * _used(size, n)
    # I - c Z L⁻ᵀ (L + I)⁻¹ Z' is a square root of (I + c Z Z')⁻¹.
    half = linalg.solve_lower(root + jnp.eye(p), jnp.einsum("npm,nm->np", posterior.directions, noise))
    noise -= posterior.change * jnp.einsum("npm,np->nm", posterior.directions, linalg.solve_upper(root.mT, half))
    coefs, mixing = _reduced(posterior, posterior.mean + sd[:, None] * noise)
    impact = sd[:, None] * mixing
    return coefs, impact.T @ impact


def means(posterior: Posterior) -> tuple[Coefs, Square]:
    """The exact means of the reduced form's coefficients and covariance, for the equations are independent."""
    n = len(posterior.df)
    inverse, variances = posterior.inverse[-n:, -n:], posterior.squares / (posterior.df - 2)
    slopes = posterior.mean[:, -n:] @ inverse.T
    corrections = linalg.solve_lower(posterior.core_root, posterior.directions[..., -n:] @ inverse.T)

    def extend(i: Array, cov: Array) -> Array:
        """Add variable i to the mean covariance of those before it."""
        common = inverse * (jnp.arange(n) < i)
        slope_cov = common @ common.T - posterior.change * corrections[i].T @ corrections[i]
        row = cov @ slopes[i]
        row = row.at[i].set(variances[i] * (1 + jnp.sum(cov * slope_cov)) + slopes[i] @ row)
        return cov.at[i].set(row).at[:, i].set(row)

    return _reduced(posterior, posterior.mean)[0], jax.lax.fori_loop(0, n, extend, jnp.zeros((n, n)))
