"""The integrand of the marginal likelihood of a TVP-VAR whose coefficients follow a random walk."""

import jax.numpy as jnp

from bvarjax.core.sampler import Precision
from bvarjax.core.trace import Trace
from bvarjax.drift.base import Drift
from bvarjax.drift.constant import restricted
from bvarjax.drift.covariance import Scaler
from bvarjax.drift.random_walk import RandomWalk
from bvarjax.evidence import unknowns
from bvarjax.evidence.drifting_coefs import MOST_COEFS, law_of
from bvarjax.evidence.errors import whitening
from bvarjax.models.tvp.sampler import Data, whitened
from bvarjax.numerics.densities import LOG_ROOT_TWO_PI
from bvarjax.numerics.smoother import Walk, filter_walk
from bvarjax.priors.base import DriftPrior
from bvarjax.volatility.base import Volatility


def random_walk(
    prior: DriftPrior, volatility: Volatility, drift: Drift, stable: bool, data: Data, trace: Trace
) -> None:
    """Declare the prior's unknowns, Q and the volatility. The Kalman filter integrates out the rest."""
    design, prior = data.design, trace.resolved(prior)
    if stable:
        unknowns.refuse("stable=True", "the prior's share of stable paths is unknown. Set stable=False.")
    if not isinstance(drift, RandomWalk):
        unknowns.refuse(type(drift).__name__, "only a random walk is integrated. Use bv.drift.RandomWalk().")
    if (size := design.columns.count * design.columns.variables) > MOST_COEFS:
        unknowns.refuse(f"{size} drifting coefficients", f"beyond {MOST_COEFS} the weights collapse. Lower lags.")
    law = restricted(law_of(prior, trace, data.calibration.coefs), drift.constant)
    scale = Scaler(None, 0.0, data.groups, prior.scale_power).spread(jnp.asarray(prior.k_q))
    step_root = unknowns.step_root(trace, "drift_cov", law, scale, lambda record: record["drift_cov"])
    errors = whitening(volatility, trace, data.calibration.anchor, len(design.y))
    walk = Walk(law.start_mean, law.start_root, step_root)
    filtered = filter_walk(walk, *whitened(design, Precision(errors.whitener)))
    trace.add(filtered.log_likelihood + errors.log_det - design.y.size * LOG_ROOT_TWO_PI)
