"""The integrands of VARs with constant coefficients, which are always integrated out (Chan 2023)."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.design import Design
from bvarjax.core.sampler import whiten
from bvarjax.core.trace import Record, Trace
from bvarjax.core.types import PyTree
from bvarjax.evidence import unknowns
from bvarjax.evidence.errors import Whitening, whitening
from bvarjax.numerics import densities, linalg, niw, random
from bvarjax.priors.base import Calibration, ClosedFormPrior, Statistics
from bvarjax.priors.conditionally_normal import ConditionallyNormalPrior, Normal
from bvarjax.priors.horseshoe import Horseshoe
from bvarjax.priors.selection import _Selection
from bvarjax.priors.steady_state import SteadyState, _about
from bvarjax.volatility.base import Volatility

MOST_COEFS = 600
"""Each evaluation factors a matrix of this order, unless the prior has a closed form and the series one scale."""

_LOG_LOCAL_SCALES = np.linspace(-15, 15, 121)


def log_integral(x: Array, y: Array, errors: Whitening, sd: Array, precision: float) -> Array:
    """The log of ∫ p(y | x (sd · z)) exp(-precision |z|² / 2) dz (2π)^(-kn/2), for z shaped like `sd`, (k, n)."""
    if sd.size > MOST_COEFS:
        reason = (
            f"it is limited to {MOST_COEFS}. Lower lags, or use bv.priors.Conjugate() with one scale for all series."
        )
        unknowns.refuse(f"{sd.size:,} coefficients", reason)
    whitener, scale = errors.whitener, sd.T.ravel()
    products = jnp.sum(whitener[:, :, :, None] * whitener[:, :, None], axis=1)
    if len(whitener) == 1:
        gram = jnp.kron(products[0], x.T @ x)
    else:
        rows, columns = np.triu_indices(len(sd.T))
        place = np.zeros(products.shape[1:], int)
        place[rows, columns] = place[columns, rows] = np.arange(len(rows))
        blocks = (products[:, rows, columns].T[:, None] * x.T).reshape(-1, len(x)) @ x
        gram = blocks.reshape(len(rows), len(sd), -1)[place].transpose(0, 2, 1, 3).reshape(sd.size, -1)
    gram = scale[:, None] * gram * scale + precision * jnp.eye(sd.size)
    score = scale * (jnp.sum(products * y[:, None], axis=-1).T @ x).ravel()

    # The misfit is least at the posterior mean, so its derivative may hold that still.
    root = linalg.cholesky(jax.lax.stop_gradient(gram))
    inverse = linalg.invert_lower(root)
    cov = inverse.T @ inverse
    mean = cov @ jax.lax.stop_gradient(score)
    misfit = jnp.sum(whiten(whitener, y - x @ (sd * mean.reshape(sd.T.shape).T)) ** 2) + precision * mean @ mean
    log_det = 2 * jnp.log(jnp.diag(root)).sum() + jnp.sum(cov * (gram - jax.lax.stop_gradient(gram)))
    return errors.log_det - y.size * densities.LOG_ROOT_TWO_PI - (log_det + misfit) / 2


def conditionally_normal(
    prior: ConditionallyNormalPrior, volatility: Volatility, design: Design, calibration: Calibration, trace: Trace
) -> None:
    """The integrand under a prior for a Gibbs sampler."""
    normal, design = _latent(trace.resolved(prior), trace, calibration.coefs, design)
    errors = whitening(volatility, trace, calibration.anchor, len(design.y))
    trace.add(log_integral(design.x, design.y - design.x @ normal.mean, errors, normal.sd, 1.0))


@functools.singledispatch
def _latent(prior: ConditionallyNormalPrior, trace: Trace, calibrated: PyTree, design: Design) -> tuple[Normal, Design]:
    """Declare the prior's own unknowns. Return the coefficients' law, and the regression that they belong to."""
    if jax.tree.leaves(latent := prior.init_latent(calibrated)):
        unknowns.refuse(repr(type(prior).__name__), "its latent variables are not declared. Use a member of bv.priors.")
    return prior.normal(latent, calibrated), design


@_latent.register
def _steady_state(prior: SteadyState, trace: Trace, calibrated: PyTree, design: Design) -> tuple[Normal, Design]:
    mean = unknowns.normals(
        trace, "steady_state", calibrated.own.mean, calibrated.own.sd, lambda record: record["steady_state"]
    )
    return prior.normal(mean, calibrated), _about(design, mean)


@_latent.register
def _selection(prior: _Selection, trace: Trace, calibrated: PyTree, design: Design) -> tuple[Normal, Design]:
    latent = prior.init_latent(calibrated)
    included = trace.choice("inclusion", 2, lambda record: record["inclusion"]) > 0
    latent = latent._replace(included=included | latent.kept)
    trace.add(prior.log_latent(latent) + jnp.sum(latent.kept * jnp.log(jnp.where(included, 0.999, 0.001))))
    return prior.normal(latent, calibrated), design


@_latent.register
def _horseshoe(prior: Horseshoe, trace: Trace, calibrated: PyTree, design: Design) -> tuple[Normal, Design]:
    def read(record: Record) -> Array:
        """A fit does not keep λ, so it is drawn given its coefficient."""
        unscaled = prior.normal(prior.init_latent(calibrated), calibrated)
        relative = unscaled.standardised(record["coefs"])[design.columns.lagged, :, None]
        log_density = -((relative / np.exp(_LOG_LOCAL_SCALES)) ** 2) / 2 - np.logaddexp(0, 2 * _LOG_LOCAL_SCALES)
        gumbel = -jnp.log(-jnp.log(random.uniform(trace.key_of("local_scale"), log_density.shape)))
        return jnp.asarray(_LOG_LOCAL_SCALES)[jnp.argmax(log_density + gumbel, axis=-1)]

    log_local = trace.free("local_scale", read)
    trace.add(prior.log_latent(jnp.exp(log_local)) + log_local.sum())
    return prior.normal(jnp.exp(log_local), calibrated), design


def shared_scale(prior: ClosedFormPrior, summary: Statistics, design: Design, scale: Array, trace: Trace) -> None:
    """The integrand when all series have one scale, (T, 1): the closed form of the dates divided by it."""
    divided = dataclasses.replace(summary, rows=jnp.hstack([design.x, design.y]) / scale, count=design.mask.sum())
    trace.add(prior.log_marginal_likelihood(divided) - design.columns.variables * jnp.log(scale).sum())


def separate_scales(prior: niw.NIW, design: Design, scale: Array, level: Array, trace: Trace) -> None:
    """The integrand when each series has its own scale. Σ is an unknown, and the prior enters as k more dates.

    The regressors are made orthonormal first, since cross-products would square the condition number of log levels.
    """
    size = design.columns.variables
    root = unknowns.base_cov_root(trace, size, level)
    trace.add(densities.inverse_wishart(root, prior.scale_root.T, prior.df))
    x, y = jnp.concatenate([design.x, prior.precision_root]), jnp.concatenate([design.y, prior.weighted_mean])
    basis = niw.compress(jax.lax.stop_gradient(x))
    scale = jnp.concatenate([scale, jnp.ones_like(prior.weighted_mean)])
    errors = Whitening.triangular(linalg.invert_lower(root)[None], len(y)).scaled(scale)
    volume = size * jnp.log(jnp.diag(prior.precision_root) / jnp.diag(basis)).sum()
    flat = log_integral(linalg.solve_lower(basis.T, x.T).T, y, errors, jnp.ones_like(prior.weighted_mean), 0.0)
    trace.add(flat + volume + prior.weighted_mean.size * densities.LOG_ROOT_TWO_PI)
