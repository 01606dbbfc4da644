"""Gibbs samplers for a kernel VAR in which only the coefficients, or only the covariance, vary.

The coefficients' prior is independent of Σ: vec B ~ N(vec M, diag(s²) ⊗ K⁻¹), the conjugate prior at Σ = diag(s²).
Given Σ their precision is diag(s²)⁻¹ ⊗ K + Σ⁻¹ ⊗ X'DX. A sum of two Kronecker products is diagonal in a `Basis` of the
regressors, found once, times a `Rotation` of the equations, so no matrix of order k·n is ever formed.

A chain keeps only the constant part. The varying part is drawn from its conditional for the dates that are asked for.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Float

from bvarjax.core.design import Design
from bvarjax.core.sampler import Block, Sampler
from bvarjax.core.types import AnyArray, ModelData, SamplerState, Values
from bvarjax.models.kernel.dated_priors import in_force, pick
from bvarjax.models.kernel.local import Localised, posterior
from bvarjax.models.kernel.sums import LocalSums
from bvarjax.numerics import linalg, random
from bvarjax.numerics.niw import NIW

_SOLVER_TOLERANCE = 1e-8  # relative, on a system whose unknowns are in posterior standard deviations

Reader = Callable[[ModelData], tuple[Localised, Array]]
"""From a model's data to the localised sample and s, the residual standard deviations that scale the prior."""


def cov_prior(prior: NIW) -> tuple[AnyArray, AnyArray]:
    """The scale and degrees of freedom of Σ's own prior. A flat prior on the coefficients takes none away."""
    flat = (prior.precision_root == 0).all()
    return prior.scale_root.T @ prior.scale_root, prior.df + flat * len(prior.precision_root)


class Rotation(NamedTuple):
    """Σ = diag(s) O diag(d) O' diag(s), or a stack of them."""

    sd: Float[AnyArray, " series"]  # s
    variances: Float[AnyArray, "*stack 1 series"]  # d
    axes: Float[AnyArray, "*stack series series"]  # O

    @classmethod
    def of(cls, cov: Values, sd: Values) -> "Rotation":
        """From NumPy or JAX arrays."""
        variances, axes = cov.__array_namespace__().linalg.eigh(cov / sd / sd[:, None])
        return cls(sd, variances[..., None, :], axes)

    def undo(self, rotated: Values) -> AnyArray:
        """Rows in the rotated equations, back in the variables' units."""
        return rotated @ self.axes.mT * self.sd


class Basis(NamedTuple):
    """Coordinates Γ, with B = centre + axes @ rotation.undo(Γ), whose elements are independent given Σ."""

    centre: Float[AnyArray, "regressors series"]  # the conjugate posterior mean
    axes: Float[AnyArray, "regressors regressors"]  # W, with W'(K + X'DX)W = I
    turn: Float[AnyArray, "regressors regressors"]  # the orthogonal factor of W
    prior_share: Float[AnyArray, "regressors 1"]  # the diagonal of W'KW
    pull: Float[AnyArray, "regressors series"]  # W'K(M - centre)

    @classmethod
    def of(cls, prior: NIW, design: Design, weights: Array) -> "Basis":
        """The basis for one set of weights. Traceable."""
        local = posterior(prior, design, weights)
        whitened = prior.precision_root @ local.var_root
        share, turn = jnp.linalg.eigh(whitened.T @ whitened)
        pull = (whitened @ turn).T @ (prior.weighted_mean - prior.precision_root @ local.mean)
        return cls(local.mean, local.var_root @ turn, turn, jnp.clip(share, 0, 1)[:, None], pull)

    def conditional(self, rotation: Rotation) -> tuple[AnyArray, AnyArray]:
        """The mean and variance of each element of Γ."""
        variance = 1 / (self.prior_share + (1 - self.prior_share) / rotation.variances)
        return (self.pull / rotation.sd) @ rotation.axes * (1 - 1 / rotation.variances) * variance, variance

    def coefs(self, rotation: Rotation, noise: Values) -> AnyArray:
        """The draw of B given Σ that standard normal `noise` makes, whatever signs the eigenvectors came with."""
        mean, variance = self.conditional(rotation)
        return self.centre + self.axes @ rotation.undo(mean + variance**0.5 * (self.turn.T @ noise @ rotation.axes))


class _Fitted(NamedTuple):
    """What a sweep needs of each date's basis to draw that date's residual."""

    basis: Basis  # without its matrices
    loading: Array  # x_t W_t, (T, 1, k)
    residual: Array  # y_t - x_t centre_t, (T, 1, n)


def _observed_rows(design: Design) -> Array:
    """Each row's number; padding repeats the last date's, so that it stays finite."""
    return jnp.minimum(jnp.arange(len(design.y)), design.mask.sum().astype(int) - 1)


def fit_dates(sample: Localised, one_sided: bool) -> _Fitted:
    """The part of the drifting coefficients' conditional that does not depend on Σ."""
    design = sample.design

    def at(row: tuple[Array, Array, Array]) -> _Fitted:
        date, x, y = row
        basis = Basis.of(sample.prior(date), design, sample.weights(date, one_sided))
        return _Fitted(Basis(None, None, None, *basis[3:]), x[None] @ basis.axes, y - x[None] @ basis.centre)

    return lax.map(at, (_observed_rows(design), design.x, design.y))


def draw_residuals(fitted: _Fitted, rotation: Rotation, noise: Array) -> Array:
    """y_t - x_t B_t under a draw of every B_t given Σ, (T, n). Only this much of B_t matters to Σ."""
    mean, variance = fitted.basis.conditional(rotation)
    loading = fitted.loading.mT
    spread = jnp.sqrt(jnp.sum(loading**2 * variance, axis=1))
    return fitted.residual[:, 0] - rotation.undo(jnp.sum(loading * mean, axis=1) + spread * (noise @ rotation.axes))


def drifting_coefs(read: Reader, one_sided: bool) -> Sampler:
    """Each B_t given Σ, then Σ ~ IW(S + Σ_t e_t e_t', ν + T). The state is (Σ, the fitted dates)."""

    def init(key: Array, data: ModelData) -> tuple[Array, _Fitted]:
        sample, sd = read(data)
        return jnp.diag(sd**2 * jnp.exp(random.normal(key, sd.shape))), fit_dates(sample, one_sided)

    def sweep(key: Array, state: tuple[Array, _Fitted], data: ModelData) -> tuple[Array, _Fitted]:
        sample, sd = read(data)
        (cov, fitted), (coef_key, cov_key) = state, jax.random.split(key)
        residuals = draw_residuals(fitted, Rotation.of(cov, sd), random.normal(coef_key, sample.design.y.shape))
        scale, df = cov_prior(pick(sample.priors, 0))
        root = draw_cov_root(cov_key, scale + residuals.T @ residuals, df + sample.design.mask.sum())
        return root @ root.T, fitted

    return _sampler("cov", init, sweep)


def _sampler(name: str, init: Callable[[Array, ModelData], SamplerState], sweep: Block) -> Sampler:
    """A chain that keeps only the constant parameter, which comes first in its state."""

    def constant(state: SamplerState, data: ModelData) -> dict[str, Array]:
        return {name: state[0]}

    return Sampler(init, [sweep], constant, params=constant)


def draw_cov_root(key: Array, scale: Array, df: Array) -> Array:
    """The Cholesky factor of a draw from IW(scale, df), for one scale or a stack."""
    return random.inverse_wishart_root(key, linalg.cholesky(scale), df)


class _Pooled(NamedTuple):
    """The constant coefficients' regression, in coordinates Γ that are near independent standard normals."""

    basis: Basis
    rotation: Rotation
    prior_rows: Array  # R W, with R'R = K
    prior_gap: Array  # R (M - centre)
    regressors: Array  # X W
    residuals: Array  # Y - X centre


def pool(prior: NIW, design: Design, sums: LocalSums, sd: Array) -> _Pooled:
    """Take the coordinates from the nearest model with Kronecker structure, Σ_t = Σ / v_t.

    They only precondition the solver: the draws are the same in any coordinates.
    """
    constant = posterior(prior, design, design.mask)
    residuals = design.y - design.x @ constant.mean
    sizes = jnp.mean(linalg.solve_lower(constant.scale_root, residuals.T) ** 2, axis=0) * constant.df
    precisions = design.mask * (sums.counts + 1) / (sums(sizes[None])[0] + 1)
    scale, df = cov_prior(prior)
    cov = (scale + (precisions * residuals.T) @ residuals) / (df + design.mask.sum())
    basis, root = Basis.of(prior, design, precisions), prior.precision_root
    gap, residuals = prior.weighted_mean - root @ basis.centre, design.y - design.x @ basis.centre
    return _Pooled(basis, Rotation.of(cov, sd), root @ basis.axes, gap, design.x @ basis.axes, residuals)


def draw_constant_coefs(pooled: _Pooled, whiteners: Array, prior_noise: Array, noise: Array) -> Array:
    """B given every Σ_t⁻¹ = whitener' whitener, as least squares on rows perturbed by standard normal noise.

    The precision, diag(s²)⁻¹ ⊗ K + Σ_t Σ_t⁻¹ ⊗ x_t'x_t, is only ever applied, by conjugate gradients.
    """
    rotation = pooled.rotation
    spread = jnp.sqrt(pooled.basis.conditional(rotation)[1])

    def whiten(prior_rows: Array, rows: Array) -> tuple[Array, Array]:
        return prior_rows / rotation.sd, jnp.sum(whiteners * rows[:, None], axis=-1)

    def rows(coordinates: Array) -> tuple[Array, Array]:
        change = rotation.undo(spread * coordinates)
        return whiten(pooled.prior_rows @ change, pooled.regressors @ change)

    transposed = jax.linear_transpose(rows, spread)
    gap, residuals = whiten(pooled.prior_gap, pooled.residuals)
    (right,) = transposed((gap + prior_noise, residuals + noise))
    solved, _ = cg(lambda v: transposed(rows(v))[0], right, tol=_SOLVER_TOLERANCE, maxiter=1000 + 10 * right.size)
    return pooled.basis.centre + pooled.basis.axes @ rotation.undo(spread * solved)


def local_cov_law(sample: Localised, sums: LocalSums, residuals: Array) -> tuple[Array, Array]:
    """The scale and degrees of freedom of every Σ_t given the residuals."""
    dates, (first, second, position) = _observed_rows(sample.design), _pairs(residuals.shape[1])
    numbers = jax.vmap(in_force, (None, 0))(sample.starts, dates)
    scale, df = pick(jax.vmap(cov_prior)(sample.priors), numbers)
    products = sums(residuals.T[first] * residuals.T[second]).T[dates]
    return scale + products[:, position], df + sums.counts[dates]


def _pairs(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of a symmetric matrix's distinct elements, and each element's position among them."""
    (first, second), position = np.tril_indices(size), np.empty((size, size), int)
    position[first, second] = position[second, first] = np.arange(len(first))
    return first, second, position


def drifting_cov(read: Reader, one_sided: bool) -> Sampler:
    """Each Σ_t ~ IW(S + Σ_j ϑ_tj e_j e_j', ν + Σ_j ϑ_tj), then B given them. The state is (B, weights, regression)."""

    def init(key: Array, data: ModelData) -> tuple[Array, LocalSums, _Pooled]:
        sample, sd = read(data)
        design = sample.design
        sums = LocalSums.of(sample.by_distance, design.mask, one_sided)
        pooled = pool(pick(sample.priors, 0), design, sums, sd)
        return pooled.basis.coefs(pooled.rotation, random.normal(key, pooled.prior_gap.shape)), sums, pooled

    def sweep(key: Array, state: tuple[Array, LocalSums, _Pooled], data: ModelData) -> tuple[Array, LocalSums, _Pooled]:
        sample, _ = read(data)
        design = sample.design
        (coefs, sums, pooled), (cov_key, prior_key, row_key) = state, jax.random.split(key, 3)
        roots = draw_cov_root(cov_key, *local_cov_law(sample, sums, design.y - design.x @ coefs))
        noise = random.normal(prior_key, coefs.shape), random.normal(row_key, design.y.shape)
        return draw_constant_coefs(pooled, linalg.invert_lower(roots), *noise), sums, pooled

    return _sampler("coefs", init, sweep)
