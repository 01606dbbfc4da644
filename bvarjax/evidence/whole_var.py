"""VARs whose constant coefficients are unknowns too, so that missing values can be integrated out in their place."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.design import Design
from bvarjax.core.late import dist
from bvarjax.core.sampler import CurrentVAR, Precision
from bvarjax.core.trace import Record, Trace
from bvarjax.evidence import unknowns
from bvarjax.evidence.constant_coefs import MOST_COEFS, _latent
from bvarjax.evidence.errors import Whitening, whitening
from bvarjax.numerics import densities, linalg, random
from bvarjax.numerics.regression import precision_root
from bvarjax.priors.base import Calibration, ClosedFormPrior, Statistics
from bvarjax.priors.conditionally_normal import ConditionallyNormalPrior, Normal
from bvarjax.priors.minnesota import Minnesota
from bvarjax.volatility.base import Volatility


class WholeVAR(NamedTuple):
    """All the parameters."""

    coefs: Array  # (k, n)
    errors: Whitening
    shift: Array | None = None  # the errors' mean, (T, n)

    @property
    def current(self) -> CurrentVAR:
        """As a block that draws the data sees it."""
        return CurrentVAR(self.coefs[None], Precision(self.errors.whitener, self.shift))

    def log_likelihood(self, design: Design) -> Array:
        """The log density of a complete sample."""
        squares = jnp.sum(self.current.shocks(design) ** 2)
        return self.errors.log_det - design.y.size * densities.LOG_ROOT_TWO_PI - squares / 2


def check_size(design: Design, subject: str) -> None:
    """Refuse more coefficients than an importance density can be fitted to."""
    if (count := design.columns.count * design.columns.variables) > MOST_COEFS:
        unknowns.refuse(f"{subject} and {count:,} coefficients", f"it is limited to {MOST_COEFS}. Lower lags.")


def conditionally_normal_var(
    prior: ConditionallyNormalPrior, volatility: Volatility, design: Design, calibration: Calibration, trace: Trace
) -> WholeVAR:
    """Under a prior for a Gibbs sampler. `design` is a stand-in, which only guides the coordinates."""
    normal, own = _latent(trace.resolved(prior), trace, calibration.coefs, design)
    errors = whitening(volatility, trace, calibration.anchor, len(design.y))
    coefs = _normal_coefs(normal, own, jnp.diag(calibration.anchor.cov), trace)
    return WholeVAR(coefs, errors, design.y - own.y - (design.x - own.x) @ coefs)  # A steady state shifts the design.


def _normal_coefs(normal: Normal, design: Design, error_var: Array, trace: Trace) -> Array:
    """The coordinates would be standard normal if each equation of the design had this constant error variance.

    So they hardly depend on the prior's variances, which may be unknowns themselves.
    """
    gram, scores = design.x.T @ design.x, (design.y - design.x @ normal.mean).T @ design.x
    roots = jax.lax.map(lambda sd: precision_root(gram, sd), (normal.sd / jnp.sqrt(error_var)).T)
    centre = linalg.solve_lower(roots, (normal.sd / error_var).T * scores)

    def read(record: Record) -> Array:
        idle = random.normal(trace.key_of("coefs"), normal.sd.shape)
        standard = jnp.where(normal.sd > 0, normal.standardised(record["coefs"]), idle)
        return jnp.sum(roots * standard.T[:, :, None], axis=1) - centre

    standard = linalg.solve_upper(roots.mT, centre + trace.free("coefs", read))
    trace.add(dist.Normal().log_prob(standard) - jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)))
    return normal.mean + normal.sd * standard.T


@functools.singledispatch
def closed_form_var(
    prior: ClosedFormPrior, summary: Statistics, design: Design, level: Array, trace: Trace
) -> WholeVAR:
    """Under a closed-form prior, before any scale. `level` is about the average log scale."""
    root = unknowns.base_cov_root(trace, design.columns.variables, level)
    coefs = trace.free("coefs", lambda record: record["coefs"])
    trace.add(prior.log_prior(coefs, root @ root.T, summary))
    return WholeVAR(coefs, Whitening.triangular(linalg.invert_lower(root)[None], len(design.y)))


@closed_form_var.register
def _minnesota(prior: Minnesota, summary: Statistics, design: Design, level: Array, trace: Trace) -> WholeVAR:
    """Σ is fixed."""
    error_var = prior.fixed_var(summary)
    coefs = _normal_coefs(prior.normal((), summary), design, error_var, trace)
    return WholeVAR(coefs, Whitening.triangular(jnp.diag(error_var**-0.5)[None], len(design.y)))
