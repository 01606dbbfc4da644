"""The normal-inverse-Wishart distribution in square-root form.

The model is Y = X A + U with rows of U distributed N(0, Σ), under Σ ~ IW(S, ν) and vec A | Σ ~ N(vec M, Σ ⊗ K⁻¹).
The distribution is held as the triangular factor of the observations [X Y] that would have produced it,

    [ R  R M ]     with R'R = K
    [ 0   C  ]     and  C'C = S,

so an update is one QR factorisation. Cross-products are never formed: they square the condition number, which
log levels and tight dummy observations cannot afford.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from bvarjax.core.shapes import BySeries, Coefs, Key, Scalar, Square
from bvarjax.core.var import NIWMoments as Moments
from bvarjax.numerics import densities, linalg, random


class NIW(NamedTuple):
    """A normal-inverse-Wishart distribution over k regressors and n equations."""

    precision_root: Float[Array, "regressors regressors"]  # R, upper triangular
    weighted_mean: Coefs  # R M
    scale_root: Square  # C, upper triangular
    df: Scalar  # ν

    @property
    def rows(self) -> Float[Array, "regressors+series regressors+series"]:
        """The whole triangular factor, (k + n, k + n)."""
        zeros = jnp.zeros_like(self.weighted_mean).T
        return jnp.block([[self.precision_root, self.weighted_mean], [zeros, self.scale_root]])


def diagonal(mean: Coefs, var: Float[Array, " regressors"], scale: BySeries, df: Scalar) -> NIW:
    """The distribution under which Σ ~ IW(diag(scale), df) and vec A | Σ ~ N(vec mean, Σ ⊗ diag(var)).

    Args:
        mean: The coefficients' mean, over regressors and equations.
        var: Each regressor's variance, in error variances.
        scale: The diagonal of the inverse Wishart's scale.
        df: Its degrees of freedom.

    Returns:
        What an `NIWPrior`'s `distribution` returns.

    Examples:
        >>> prior = bv.parts.normal_inverse_wishart(np.zeros((3, 2)), np.ones(3), np.ones(2), 4.0)
    """
    root = jax.lax.rsqrt(var)
    return NIW(jnp.diag(root), root[:, None] * mean, jnp.diag(jnp.sqrt(scale)), df)


def from_factor(factor: Float[Array, "regressors+series regressors+series"], regressors: int, df: Scalar) -> NIW:
    """The distribution whose `rows` are the upper triangular `factor`."""
    k = regressors
    return NIW(factor[:k, :k], factor[:k, k:], factor[k:, k:], df)


def compress(rows: Float[Array, "rows columns"]) -> Float[Array, "columns columns"]:
    """A square upper triangular matrix with the same cross-products as `rows`, and no negative diagonal."""
    short = max(rows.shape[1] - rows.shape[0], 0)
    factor = linalg.triangle_of(jnp.pad(rows, ((0, short), (0, 0))))
    return jnp.where(jnp.diag(factor)[:, None] < 0, -factor, factor)


def update(prior: NIW, rows: Float[Array, "rows regressors+series"], count: Scalar | float) -> NIW:
    """The posterior after `count` observations whose cross-products are those of `rows`, [X Y]."""
    factor = compress(jnp.concatenate([rows, prior.rows]))
    return from_factor(factor, len(prior.precision_root), prior.df + count)


def log_marginal_likelihood(prior: NIW, rows: Float[Array, "rows regressors+series"], count: Scalar | float) -> Scalar:
    """The log density of those observations, with A and Σ integrated out (Chan, Jacobi and Zhu 2020):

        p(Y) = π^(-nT/2) · |K̂|^(-n/2) Γ_n(ν̂/2) |Ŝ|^(-ν̂/2) / (|K|^(-n/2) Γ_n(ν/2) |S|^(-ν/2))

    Hats mark the posterior, with ν̂ = ν + T, and their V_A is K⁻¹. `log_integral` is all but the divisor.
    """
    diagonal = jnp.concatenate([jnp.diag(prior.precision_root), jnp.diag(prior.scale_root)])
    return log_integral(prior, rows, count) - _log_normaliser(jnp.log(diagonal), len(prior.scale_root), prior.df)


def log_integral(prior: NIW, rows: Float[Array, "rows regressors+series"], count: Scalar | float) -> Scalar:
    """The log marginal likelihood without the prior's normalising constant, which an improper prior lacks."""
    n = len(prior.scale_root)
    return _log_normaliser(_log_diagonal(rows, prior.rows), n, prior.df + count) - 0.5 * n * count * jnp.log(jnp.pi)


def _log_normaliser(log_diagonal: Array, n: int, df: Array) -> Array:
    """log(|K|^(-n/2) Γ_n(ν/2) |S|^(-ν/2)) from a factor's log diagonal, without a power of π that cancels."""
    log_det_precision = 2 * log_diagonal[:-n].sum()
    log_det_scale = 2 * log_diagonal[-n:].sum()
    return gammaln((df - jnp.arange(n)) / 2).sum() - n / 2 * log_det_precision - df / 2 * log_det_scale


@jax.custom_jvp
def _log_diagonal(*blocks: Array) -> Array:
    """The log diagonal of the stacked blocks' factor, whose derivative is much cheaper than the whole factor's."""
    return jnp.log(jnp.diag(compress(jnp.concatenate(blocks))))


def _log_diagonal_jvp(blocks: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
    factor = compress(jnp.concatenate(blocks))
    inverse = linalg.solve_upper(factor, jnp.eye(len(factor)))
    slope = jnp.zeros(len(factor))
    for block, change in zip(blocks, changes, strict=True):
        if not isinstance(change, SymbolicZero):
            slope += jnp.sum((block @ inverse) * (change @ inverse), axis=0)
    return jnp.log(jnp.diag(factor)), slope


_log_diagonal.defjvp(_log_diagonal_jvp, symbolic_zeros=True)


def moments(niw: NIW) -> Moments:
    """Solve for the mean and the covariance root."""
    root = niw.precision_root
    mean, var_root = linalg.solve_upper(root, niw.weighted_mean), linalg.solve_upper(root, jnp.eye(len(root)))
    return Moments(mean, var_root, niw.scale_root.T, niw.df)


def log_density(niw: NIW, coefs: Coefs, cov: Square) -> Scalar:
    """The log density of A and Σ."""
    root = linalg.cholesky(cov)
    volume = len(cov) * jnp.log(jnp.diag(niw.precision_root)).sum()
    of_coefs = densities.normal(niw.precision_root @ coefs - niw.weighted_mean, root) + volume
    return of_coefs + densities.inverse_wishart(root, niw.scale_root.T, niw.df)


def mean_cov(niw: Moments) -> Square:
    """The mean of Σ."""
    return niw.scale_root @ niw.scale_root.T / (niw.df - len(niw.scale_root) - 1)


def draw(key: Key, niw: Moments) -> tuple[Coefs, Square]:
    """One exact draw of A and Σ. The Kronecker structure makes it two matrix products."""
    cov_key, coef_key = jax.random.split(key)
    cov_root = random.inverse_wishart_root(cov_key, niw.scale_root, niw.df)
    noise = random.normal(coef_key, niw.mean.shape)
    return niw.mean + niw.var_root @ (noise @ cov_root.T), cov_root @ cov_root.T
