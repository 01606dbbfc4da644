"""What a TVP-VAR's integrand needs of its prior. The Kalman filter integrates out the path and its start."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core.trace import Record, Trace
from bvarjax.core.types import PyTree
from bvarjax.drift.covariance import Law
from bvarjax.evidence import unknowns
from bvarjax.evidence.errors import FIXED
from bvarjax.priors import data_based
from bvarjax.priors.base import DriftPrior

MOST_COEFS = 48
"""A full Q has half the square of this many unknowns."""

_DELTA_SWEEPS = 10


@functools.singledispatch
def law_of(prior: DriftPrior, trace: Trace, calibrated: PyTree) -> Law:
    """Declare the prior's own unknowns, and return the law of the coefficients given them."""
    state = prior.init_drifting(trace.key, calibrated, FIXED)
    if any(jnp.size(leaf) for leaf in jax.tree.leaves(state)):
        remedy = "Use bv.priors.TrainingSample(), Minnesota() or DataBased()."
        unknowns.refuse(type(prior).__name__, f"its latent variances are not declared as unknowns. {remedy}")
    return prior.law(state, calibrated)


@law_of.register
def _data_based(prior: data_based.DataBased, trace: Trace, calibrated: PyTree) -> Law:
    state = prior.init_drifting(trace.key, calibrated, FIXED)
    learned = jnp.broadcast_to(calibrated.learned, state.log_var.shape)
    log_var = unknowns.some(trace, "prior_var", learned, lambda record: jnp.log(record["prior_var"].T))
    state = state._replace(log_var=jnp.where(learned, log_var, state.log_var))

    def read_delta(record: Record) -> Array:
        """A fit does not keep δ, so it is drawn given τ."""
        keys = jax.random.split(trace.key_of("delta"), _DELTA_SWEEPS)
        return jax.lax.scan(lambda now, key: (data_based._update_delta(key, now, calibrated), None), state, keys)[0][1]

    if prior.hyperprior == "objective":
        state = state._replace(log_delta=trace.free("delta", read_delta))
    trace.add(prior.log_prior_drifting(state, calibrated) + jnp.sum(learned * log_var) + state.log_delta.sum())
    return prior.law(state, calibrated)
