"""The VAR with drifting coefficients and stochastic volatility."""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core import runtime
from bvarjax.core.design import Design, Labels, check_lags
from bvarjax.core.errors import DataError, ModelError, check_choice
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.groups import coef_names, grouping
from bvarjax.core.hyper import Optimize, as_float64
from bvarjax.core.marks import expanded, marked, refuse_marks, require_scalars
from bvarjax.core.model import Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Context, Precision, Sampler
from bvarjax.core.spec import at_start, check_kind, hyperparameters, members, with_values
from bvarjax.core.trace import Trace
from bvarjax.data.frequencies import Aggregation
from bvarjax.data.regression import regression
from bvarjax.drift.base import Drift, Given
from bvarjax.drift.constant import restricted
from bvarjax.drift.covariance import Scaler
from bvarjax.drift.random_walk import RandomWalk
from bvarjax.models.missing.model import _Incomplete, check_missing
from bvarjax.models.tvp.choice import Choice
from bvarjax.models.tvp.collapsed import without_path
from bvarjax.models.tvp.future import Drifting
from bvarjax.models.tvp.integrand import random_walk
from bvarjax.models.tvp.sampler import Data, whitened
from bvarjax.models.tvp.stable import StableBlocks, warn_if_stuck
from bvarjax.numerics import linalg, random
from bvarjax.numerics.smoother import filter_walk
from bvarjax.priors.base import Calibration, ClosedFormPrior, DriftPrior, Statistics, statistics
from bvarjax.priors.training_sample import TrainingSample
from bvarjax.tails.random_scale import Tails
from bvarjax.volatility.base import Volatility
from bvarjax.volatility.constant import _Constant
from bvarjax.volatility.primiceri import Primiceri
from bvarjax.volatility.with_tails import with_tails

_KALMAN_MODELS = "volatility=None, tails=None, stable=False, a drift without breaks and a prior other than TripleGamma"
_DEFAULT_DRAWS = 4000
_DEFAULT_NUMBERS = 4e7  # The most that a chain keeps by default: larger models thin their draws.


class TVPVAR(Model):
    """y_t = c_t + A_{1,t} y_{t-1} + ... + A_{p,t} y_{t-p} + B_t z_t + e_t, with e_t ~ N(0, Σ_t).

    Args:
        lags: The number of lags, p.
        prior: A member of `bv.priors` for drifting coefficients.
        volatility: A member of `bv.volatility`, or None for a constant Σ.
        drift: A member of `bv.drift`: how the coefficients move.
        stable: Whether the VAR must be stable at every date. "multi-move" proposes whole paths and "single-move"
            one date at a time; True adds partial steps to the first, and mixes best.
        intercept: Whether to include c_t.
        tails: A member of `bv.tails`, or None for normal errors.
        missing: As in `BVAR`.
        aggregation: As in `BVAR`.

    References:
        Primiceri (2005), doi:10.1111/j.1467-937X.2005.00353.x. Del Negro and Primiceri (2015) for the order of the
        steps.

    Examples:
        >>> model = bv.TVPVAR(2, bv.priors.DataBased(), stable=True)
    """

    lags: int
    prior: DriftPrior = dataclasses.field(default_factory=TrainingSample)
    volatility: Volatility | None = dataclasses.field(default_factory=Primiceri)
    drift: Drift = dataclasses.field(default_factory=RandomWalk)
    stable: bool | str = False
    intercept: bool = True
    tails: Tails | None = dataclasses.field(default=None, kw_only=True)
    missing: str = dataclasses.field(default="trim", kw_only=True)
    aggregation: Aggregation = dataclasses.field(default=None, kw_only=True)

    def check(self) -> None:
        check_missing(self.missing, self.aggregation)
        check_lags(self.lags, self.intercept)
        check_kind("prior", self.prior, DriftPrior)
        check_kind("volatility", self.volatility, Volatility, type(None))
        check_kind("tails", self.tails, Tails, type(None))
        check_kind("drift", self.drift, Drift)
        check_choice("stable", self.stable, (False, True, "multi-move", "single-move"))
        self._choice.check(self.stable)
        if self.stable and self.stable not in self.drift.stable_samplers:
            laws = [cls for cls in members(Drift) if self.stable in cast(type[Drift], cls).stable_samplers]
            raise ModelError(
                f"stable={self.stable!r} has no sampler with {self.drift!r}. It has one with: "
                f"{', '.join(f'{cls.namespace}.{cls.__name__}()' for cls in laws)}."
            )
        if not self._has_kalman_likelihood:
            own = hyperparameters(self.prior).keys() - {"k_q"} if isinstance(self.prior, ClosedFormPrior) else ()
            others = with_values(self, dict.fromkeys(own))
            refuse_marks(others, Optimize, f"It needs {_KALMAN_MODELS}. Use bv.Sample.")

    @property
    def allows_missing(self) -> bool:  # type: ignore[override]
        return self.missing == "estimate" or bool(self.aggregation)

    def _on_incomplete_data(self) -> _Incomplete:
        complete = dataclasses.replace(self, missing="trim", aggregation=None)
        return _Incomplete(complete, self.lags, self.intercept, self.aggregation)

    @property
    def _choice(self) -> Choice:
        return Choice(self.prior, self.drift)

    @property
    def _has_kalman_likelihood(self) -> bool:
        return (
            self.volatility is None
            and self.tails is None
            and not self.stable
            and self.drift.gaussian
            and self._choice.has_drift_cov
        )

    @property
    def errors(self) -> Volatility:
        """The law of the errors."""
        return with_tails(_Constant() if self.volatility is None else self.volatility, self.tails)

    def _bind(self, design: Design, labels: Labels) -> tuple["TVPVAR", Any, dict[str, Any]]:
        """The model with names resolved, each coefficient's position in k_q, and that dimension's labels."""
        prior, groups, coords = self.prior.bind(labels, design.columns), None, {}
        if prior.groups is None:
            require_scalars(prior, "k_q")
        else:
            groups, coords["group"] = grouping(prior.groups, labels)
            prior = with_values(prior, {"k_q": expanded("k_q", prior.k_q, len(coords["group"]))})
        volatility = None if self.volatility is None else self.volatility.bind(labels)
        tails = None if self.tails is None else self.tails.bind(labels)
        return dataclasses.replace(self, prior=prior, volatility=volatility, tails=tails), groups, coords

    def _bind_drift(self, labels: Labels, data: Data) -> "TVPVAR":
        """The last step of binding, which may take its units from the calibrated prior."""
        return dataclasses.replace(self, drift=self.drift.bind(labels, data.design, data.calibration.anchor))

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        if self.allows_missing:
            return self._on_incomplete_data().prepare(observations, padding)
        design, labels = regression(observations, self.lags, self.intercept)
        skip = self.prior.training_rows(design, labels)
        self.prior.check_training(design, labels)
        if self._has_kalman_likelihood and marked(self, Optimize):
            _check_least_squares(design.rows(skip))
        size = design.columns.count * design.columns.variables
        runtime.require_memory(
            self._choice.workspace(size, design),
            f"Filtering {size:,} coefficients",
            "Lower lags, or use bv.priors.TripleGamma() or bv.KernelVAR.",
        )
        bound, groups, coords = self._bind(design, labels)
        typical = (design if self.tails is None else self.tails.typical(design)).padded(padding)
        design = design.padded(padding)
        data = Data(design.rows(skip), runtime.call(_calibrate, as_float64(bound.prior), typical, brief=True), groups)
        bound = bound._bind_drift(labels, data)

        labels = dataclasses.replace(labels, dates=labels.dates[skip:])
        coords |= labels.coords() | dict.fromkeys(("coef", "coef2"), coef_names(labels))
        dims = self._choice.dims()
        dims |= {} if groups is None else {"k_q": ("group",)}
        layouts = bound.prior.layout(labels, design.columns), bound.errors.layout(labels), self.drift.layout(labels)
        for own_dims, own_coords in layouts:
            dims, coords = dims | own_dims, coords | own_coords
        per_draw = self._choice.has_drift_cov * size**2 + len(labels.dates) * (size + design.columns.variables**2)
        draws = Settings.draws_within(_DEFAULT_NUMBERS, per_draw, _DEFAULT_DRAWS)
        defaults = Settings.keeping(draws, _DEFAULT_DRAWS, num_warmup=1000)
        return Problem(bound, data, dims, coords, defaults, constants=bound.drift.constants())

    def objective(self, data: Data) -> Array:
        """The Kalman-filter likelihood: the path of the coefficients, its start included, is integrated out.

        Held fixed: Q at the centre of its prior, k_q² V; Σ at the least-squares estimate of the constant VAR
        on the estimation sample; any parameters of the prior at their starting values; and a hierarchy's R at k_r² I.
        A model without that likelihood may still tune a prior like Minnesota on its closed form for the constant VAR.
        """
        if not self._has_kalman_likelihood:
            measured = data.calibration.coefs  # Under tails, these statistics leave out the outliers.
            summary = measured if isinstance(measured, Statistics) else statistics(data.design)
            return cast(ClosedFormPrior, self.prior).log_marginal_likelihood(summary)
        design, k = data.design, data.design.columns.count
        calibrated = data.calibration.coefs
        law = self.prior.law(self.prior.init_drifting(random.key(0), calibrated, Context({})), calibrated)
        summary = statistics(design)
        whitener = linalg.invert_lower(summary.rows[k:, k:].T / jnp.sqrt(summary.count - k))
        scale = Scaler(None, 0.0, data.groups, self.prior.scale_power).spread(self.prior.k_q)
        step_root = law.typical_step_root(scale) * ~np.reshape(self.drift.constant or False, (-1, 1))
        law = restricted(law, self.drift.constant)
        given = Given(law, step_root, *whitened(design, Precision(whitener[None])), design.mask, Context({}))
        system = self.drift.system(self.drift.init(random.key(0), law, design.mask, given.context), given)
        jacobian = summary.count * jnp.sum(jnp.log(jnp.diag(whitener) / np.sqrt(2 * np.pi)))
        return filter_walk(*system).log_likelihood + jacobian

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Array:
        if not self._has_kalman_likelihood:
            raise ModelError(f"A TVPVAR has a Kalman-filter likelihood only with {_KALMAN_MODELS}.")
        sample = design.rows(self.prior.training_rows(design, labels))
        _check_least_squares(sample)
        bound, groups, _ = at_start(self)._bind(design, labels)
        data = Data(sample, bound.prior.calibrate(design), groups)
        return bound._bind_drift(labels, data).objective(data)

    def integrand(self, data: Data, trace: Trace) -> None:
        random_walk(self.prior, self.errors, self.drift, bool(self.stable), data, trace)

    def sampler(self, context: Context) -> Sampler:
        parts = self.prior, self.prior.k_q, self.errors, self.drift, context
        return (StableBlocks(*parts, self.stable) if self.stable else self._choice.blocks()(*parts)).sampler()

    def collapsed(self, context: Context) -> Sampler:
        blocks = self._choice.blocks()
        if self.stable or not isinstance(self.drift, RandomWalk) or blocks.by_equation:
            return super().collapsed(context)
        return without_path(blocks(self.prior, self.prior.k_q, self.errors, self.drift, context))

    def finish(self, estimate: Estimate) -> Estimate:
        if self.stable:
            warn_if_stuck(estimate, self.stable)
        return estimate

    def reduce(self, estimate: Estimate) -> ReducedForm:
        if self.allows_missing:
            return self._on_incomplete_data().reduce(estimate)
        return Drifting(estimate, self.lags, self.intercept, self.drift, self.errors, bool(self.stable))


def _calibrate(prior: DriftPrior, design: Design) -> Calibration:
    return prior.calibrate(design)


def _check_least_squares(design: Design) -> None:
    if len(design.y) <= (needed := design.columns.count + design.columns.variables):
        raise DataError(
            f"The Kalman-filter likelihood fixes the error covariance by least squares, which needs more than "
            f"{needed} dates; there are {len(design.y)}. Use bv.Sample, or lower lags."
        )
