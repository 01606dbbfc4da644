"""The coefficients' slot of a TVP-VAR: a prior for the start and for Q, and a law of motion."""

import dataclasses
from typing import Any, Self, cast

import jax.numpy as jnp
import numpy as np

from bvarjax.core import runtime
from bvarjax.core.coordinates import Coordinates, refuse
from bvarjax.core.design import Design, Labels
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.estimate import Dims, Estimate, Settings
from bvarjax.core.groups import coef_names, grouping
from bvarjax.core.hyper import Optimize, as_float64
from bvarjax.core.marks import expanded, marked, require_scalars
from bvarjax.core.model import Problem
from bvarjax.core.sampler import FIXED, Context, CurrentVAR, Precision
from bvarjax.core.shapes import DatedCoefs, Now, Params, Scalar, StackedSquare
from bvarjax.core.spec import at_start, with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords
from bvarjax.drift.base import Drift, Given, System
from bvarjax.drift.constant import restricted
from bvarjax.drift.covariance import Law, Scaler, StepCovariance
from bvarjax.drift.paths import unstacked
from bvarjax.models.tvp.diagonal import DiagonalSteps
from bvarjax.models.tvp.hamiltonian import HamiltonianSteps
from bvarjax.models.tvp.sampler import DriftingSteps, whitened
from bvarjax.models.tvp.shrunk import ShrunkSteps
from bvarjax.models.tvp.stable import StableSteps, stable_transition, warn_if_stuck
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.models.var.slots import Binding, Data, Steps, _Coefficients
from bvarjax.numerics import linalg, random
from bvarjax.numerics.either_library import Noise, covariance_root
from bvarjax.numerics.smoother import Filtered, Walk, draw_path, filter_walk
from bvarjax.priors.base import ClosedFormPrior, DriftPrior, Statistics, calibrated, statistics

KALMAN_MODELS = "volatility=None, tails=None, stable=False, a drift without breaks and a prior other than TripleGamma"
MOST_COEFS = 48
"""The marginal likelihood is refused beyond this, since a full Q has half its square in unknowns."""

_DEFAULT_DRAWS = 4000
_DEFAULT_NUMBERS = 4e7  # The most that a chain keeps by default: larger models thin their draws.


class _Drifting(_Coefficients):
    """Coefficients that move at each date.

    Attributes:
        stable: The model's argument.
        kalman: Whether the whole model has a Kalman-filter likelihood.
        lags: With `intercept`, what tells the lags' coefficients from the others.
        groups: Once bound, each coefficient's position in k_q; None if that is one number.
    """

    prior: DriftPrior
    drift: Drift
    stable: bool | str
    kalman: bool
    lags: int
    intercept: bool
    groups: tuple[int, ...] | None = None

    def scaler(self, context: Context) -> Scaler:
        """The moves of k_q."""
        groups = None if self.groups is None else np.array(self.groups)
        return Scaler(context.hyperpriors.get("k_q"), context.gain, groups, self.prior.scale_power)

    def steps_class(self) -> type[DriftingSteps]:
        """The fastest sampler that the prior and the law of motion allow, without a restriction to stability."""
        if not self.prior.has_drift_cov:
            return ShrunkSteps
        if not (self.drift.shears and self.prior.scales_start_and_drift):
            return DriftingSteps
        return DiagonalSteps if self.prior.independent_steps else HamiltonianSteps

    def steps(self, errors: _ErrorModel, context: Context) -> Steps:
        parts = self.prior, self.drift, self.scaler(context), errors, context
        return StableSteps(*parts, self.stable) if self.stable else self.steps_class()(*parts)

    # Binding to the data.

    def _with_prior_bound(self, design: Design, labels: Labels) -> tuple[Self, Coords]:
        prior = self.prior.bind(labels, design.columns)
        if prior.groups is None:
            require_scalars(prior, "k_q")
            return dataclasses.replace(self, prior=prior), {}
        groups, names = grouping(prior.groups, labels)
        prior = with_values(prior, {"k_q": expanded("k_q", prior.k_q, len(names))})
        return dataclasses.replace(self, prior=prior, groups=tuple(groups.tolist())), {"group": names}

    def _with_drift_bound(self, labels: Labels, data: Data) -> Self:
        """The law of motion comes last, since it may take its units from the calibrated prior."""
        return dataclasses.replace(self, drift=self.drift.bind(labels, data.design, data.calibration.anchor))

    def bind(self, design: Design, labels: Labels, padding: int, errors: _ErrorModel) -> Binding:
        skip, size = self.prior.training_rows(design, labels), design.columns.count * design.columns.variables
        self.prior.check_training(design, labels)
        if self.kalman and marked(self, Optimize):
            _check_least_squares(design.rows(skip))
        by_equation = 8 * len(design.y) * size + 20 * design.columns.count**2
        runtime.require_memory(
            self.drift.workspace(size, design) if self.prior.has_drift_cov else by_equation,
            f"Filtering {size:,} coefficients",
            "Lower lags, or use bv.priors.TripleGamma() or bv.KernelVAR.",
        )
        bound, coords = self._with_prior_bound(design, labels)
        typical = errors.typical(design).padded(padding)
        data = Data(
            design.padded(padding).rows(skip), runtime.call(calibrated, as_float64(bound.prior), typical, brief=True)
        )
        bound = bound._with_drift_bound(labels, data)

        labels = dataclasses.replace(labels, dates=labels.dates[skip:])
        dims: Dims = {"coefs": ("time", "regressor", "equation")}
        dims |= {"drift_cov": ("coef", "coef2")} if self.prior.has_drift_cov else {}
        dims |= {"k_q": ("group",)} if coords else {}
        coords |= dict.fromkeys(("coef", "coef2"), coef_names(labels))
        for own_dims, own_coords in bound.prior.layout(labels, design.columns), self.drift.layout(labels):
            dims, coords = dims | own_dims, coords | own_coords
        return Binding(bound, errors, data, labels, dims, coords)

    def finished(self, problem: Problem, errors: _ErrorModel) -> Problem:
        size, dates, series = (len(problem.coords[dim]) for dim in ("coef", "time", "variable"))
        per_draw = self.prior.has_drift_cov * size**2 + dates * (size + series**2)
        draws = Settings.draws_within(_DEFAULT_NUMBERS, per_draw, _DEFAULT_DRAWS)
        defaults = Settings.keeping(draws, _DEFAULT_DRAWS, num_warmup=1000)
        return dataclasses.replace(problem, defaults=defaults, constants=self.drift.constants())

    def objective(self, data: Data) -> Scalar:
        """The Kalman-filter likelihood: the path of the coefficients, its start included, is integrated out.

        Held fixed: Q at the centre of its prior, k_q² V; Σ at the least-squares estimate of the constant VAR
        on the estimation sample; any parameters of the prior at their starting values; and a hierarchy's R at k_r² I.
        A model without that likelihood may still tune a prior like Minnesota on its closed form for the constant VAR.
        """
        design, k, calibrated = data.design, data.design.columns.count, data.calibration.coefs
        if not self.kalman:  # Under tails, the calibrated statistics leave out the outliers.
            summary = calibrated if isinstance(calibrated, Statistics) else statistics(design)
            return cast(ClosedFormPrior, self.prior).log_marginal_likelihood(summary)
        law = self.prior.law(self.prior.init_drifting(random.key(0), calibrated, FIXED), calibrated)
        summary = statistics(design)
        precision = Precision.triangular(
            linalg.invert_lower(summary.rows[k:, k:].T / jnp.sqrt(summary.count - k))[None]
        )
        step_root = law.typical_step_root(self.scaler(FIXED).spread(self.prior.k_q))
        step_root *= ~np.reshape(self.drift.constant or False, (-1, 1))
        law = restricted(law, self.drift.constant)
        given = Given(law, step_root, *whitened(design, precision), design.mask, FIXED)
        system = self.drift.system(self.drift.init(random.key(0), law, design.mask, FIXED), given)
        return filter_walk(*system).log_likelihood + precision.log_constant(design.mask)

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Scalar:
        if not self.kalman:
            raise ModelError(f"A TVPVAR has a Kalman-filter likelihood only with {KALMAN_MODELS}.")
        sample = design.rows(self.prior.training_rows(design, labels))
        _check_least_squares(sample)
        bound = at_start(self)._with_prior_bound(design, labels)[0]
        data = Data(sample, bound.prior.calibrate(design))
        return bound._with_drift_bound(labels, data).objective(data)

    # The statement.

    def _declare_law(self, trace: Trace, data: Data) -> tuple[Law, StackedSquare]:
        """State the prior's own parameters and Q. Return the law of the coefficients, and Q's root."""
        prior, calibrated = trace.resolved(self.prior), data.calibration.coefs
        law = restricted(prior.law(prior.declare_drifting(trace, calibrated), calibrated), self.drift.constant)
        of_steps = StepCovariance(law, self.scaler(FIXED).spread(jnp.asarray(prior.k_q)))
        return law, covariance_root(trace.sample("drift_cov", of_steps, noncentred=self.drift.is_random_walk))

    def declare(self, trace: Trace, data: Data) -> tuple[DatedCoefs, None]:
        if self.stable:
            trace.improper("With stable, the prior is truncated and its normalising constant is unknown.")
        dates, series = data.design.y.shape
        if not self.prior.has_drift_cov:
            prior: Any = trace.resolved(self.prior, (series,))
            return prior.declare_path(trace, data.calibration.coefs, self.drift.constant, dates), None
        law, step_root = self._declare_law(trace, data)
        return self.drift.resolved(trace).declare(trace, law, step_root, dates, series), None

    def _filtered(self, trace: Trace, data: Data, errors: _ErrorModel) -> tuple[System, Filtered]:
        """Declare all but a random walk's path, and add the Kalman filter's likelihood."""
        law, step_root = self._declare_law(trace, data)
        precision = errors.declare(trace, data.calibration.anchor, len(data.design.y)).precision()
        system = System(Walk(law.start_mean, law.start_root, step_root), *whitened(data.design, precision))
        filtered = filter_walk(*system)
        trace.add(filtered.log_likelihood + precision.log_constant(data.design.mask))
        return system, filtered

    def integrate(self, trace: Coordinates, data: Data, errors: _ErrorModel) -> None:
        if self.stable:
            refuse("stable=True", "the prior's share of stable paths is unknown. Set stable=False.")
        if not self.drift.is_random_walk:
            refuse(type(self.drift).__name__, "only a random walk is integrated. Use bv.drift.RandomWalk().")
        if (size := data.design.columns.count * data.design.columns.variables) > MOST_COEFS:
            refuse(f"{size} drifting coefficients", f"beyond {MOST_COEFS} the weights collapse. Lower lags.")
        self._filtered(trace, data, errors)

    def as_unknowns(self, trace: Coordinates, data: Data, errors: _ErrorModel, subject: str) -> CurrentVAR:
        reason = "neither those values nor the coefficients' paths can be sampled reliably. Use bv.BVAR."
        refuse(f"{subject} in an incomplete TVPVAR", reason)

    def log_joint(self, trace: Trace, data: Data, errors: _ErrorModel) -> Params:
        """Where it is cheap, a random walk's path is integrated out, which makes the derivatives far less noisy."""
        if self.stable or not self.drift.is_random_walk or self.steps_class().by_equation:
            return super().log_joint(trace, data, errors)
        system, filtered = self._filtered(trace, data, errors)
        return {"coefs": unstacked(draw_path(trace.key, *system, filtered)[1:], data.design.columns.variables)}

    # After the sample.

    def origin(self, last: Now) -> Now:
        return self.drift.origin(last)

    def transition(self, now: Now, noise: Noise) -> Now:
        if self.stable:
            return stable_transition(self.drift, now, noise, self.lags, self.intercept)
        return self.drift.transition(now, noise)

    def finish(self, estimate: Estimate) -> Estimate:
        if self.stable:
            warn_if_stuck(estimate, self.stable)
        return estimate


def _check_least_squares(design: Design) -> None:
    if len(design.y) <= (needed := design.columns.count + design.columns.variables):
        raise DataError(
            f"The Kalman-filter likelihood fixes the error covariance by least squares, which needs more than "
            f"{needed} dates; there are {len(design.y)}. Use bv.Sample, or lower lags."
        )
