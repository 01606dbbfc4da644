"""Constant coefficients under a conditionally normal prior, which any law of the errors can go with."""

import dataclasses

import jax
import jax.numpy as jnp

from bvarjax.core import runtime
from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Design, Labels
from bvarjax.core.hyper import as_float64
from bvarjax.core.model import Problem
from bvarjax.core.sampler import Block, Context, CurrentVAR, Precision
from bvarjax.core.shapes import DatedCoefs, Key, Params, Scalar
from bvarjax.core.trace import Trace
from bvarjax.models.bvar.burst import _Burst
from bvarjax.models.bvar.marginal import check_size, log_integral
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.models.var.slots import Binding, Data, State, Steps, _Coefficients, default_settings
from bvarjax.priors.base import calibrated
from bvarjax.priors.conditionally_normal import CoefState, ConditionallyNormalPrior, coefficient_coordinates
from bvarjax.priors.likelihood import Likelihood
from bvarjax.tails.typical import without_outliers

_LARGEST_STORED_COV = 8  # With more variables, Σ_t is rebuilt on demand if its volatility can do that.


class _ConditionallyNormal(_Coefficients):
    """A sweep draws the coefficients given the errors' precision, and then the errors' law given the residuals."""

    prior: ConditionallyNormalPrior

    def bind(self, design: Design, labels: Labels, padding: int, errors: _ErrorModel) -> Binding:
        count, size = design.columns.count, design.columns.variables
        runtime.require_memory(
            10 * count**2 + 4 * size**2 * (len(design.y) + size), f"A sweep over {count:,} regressors", "Lower lags."
        )
        prior = self.prior.bind(labels, design.columns)
        prior.check_sample(design, labels)
        volatility = prior.errors(errors.volatility, labels)
        stores_cov = size <= _LARGEST_STORED_COV or not volatility.rebuilds_cov
        typical = without_outliers(design) if isinstance(volatility, _Burst) else errors.typical(design)
        calibration = runtime.call(calibrated, as_float64(prior), typical.padded(padding), brief=True)
        dims, coords = prior.layout(labels, design.columns)
        errors, data = (
            _ErrorModel(volatility, errors.tails, False, stores_cov),
            Data(design.padded(padding), calibration),
        )
        dims = {"coefs": ("regressor", "equation")} | dims
        return Binding(dataclasses.replace(self, prior=prior), errors, data, labels, dims, coords)

    def finished(self, problem: Problem, errors: _ErrorModel) -> Problem:
        assert errors.volatility is not None
        kept = [dims for name, dims in problem.dims.items() if name != "cov" or errors.stores_cov]
        usual = default_settings(kept, problem.coords, errors.stores_cov and "time" in problem.dims["cov"])
        return dataclasses.replace(
            problem, defaults=usual._replace(thin=usual.thin * errors.volatility.sweeps_per_draw)
        )

    def objective(self, data: Data) -> Scalar:
        return self.prior.objective(data.calibration.coefs)

    def constants(self, data: Data) -> Params:
        return self.prior.constants(data.calibration.coefs)

    def declare(self, trace: Trace, data: Data) -> tuple[DatedCoefs, None]:
        return trace.resolved(self.prior).declare(trace, data.calibration.coefs, data.design.columns)[None], None

    def integrate(self, trace: Coordinates, data: Data, errors: _ErrorModel) -> None:
        prior, calibrated = trace.resolved(self.prior), data.calibration.coefs
        latent = prior.declare_latent(trace, calibrated)
        normal, design = prior.normal(latent, calibrated), prior.regression(latent, data.design)
        precision = errors.declare(trace, data.calibration.anchor, len(design.y)).precision()
        trace.add(log_integral(design.x, design.y - design.x @ normal.mean, precision, normal.sd, 1.0))

    def as_unknowns(self, trace: Coordinates, data: Data, errors: _ErrorModel, subject: str) -> CurrentVAR:
        check_size(data.design, subject)
        prior, (calibrated, anchor) = trace.resolved(self.prior), data.calibration
        latent = prior.declare_latent(trace, calibrated)
        normal, design = prior.normal(latent, calibrated), prior.regression(latent, data.design)
        coefs = prior.implied(
            coefficient_coordinates(trace, normal, design, jnp.diag(anchor.cov)), latent, design.columns
        )
        return CurrentVAR(coefs[None], errors.declare(trace, anchor, len(design.y)).precision())

    def steps(self, errors: _ErrorModel, context: Context) -> Steps:
        return _Steps(self.prior, errors, context)


@dataclasses.dataclass(frozen=True)
class _Steps(Steps):
    prior: ConditionallyNormalPrior
    errors: _ErrorModel
    context: Context

    def init(self, key: Key, data: Data) -> State:
        (prior_key, errors_key), (calibrated, anchor) = jax.random.split(key), data.calibration
        own = self.prior.init_coefs(prior_key, calibrated, self.context)
        return State(own, self.errors.init(errors_key, anchor, len(data.design.y), self.context))

    def blocks(self, errors: Block) -> list[Block]:
        return [self.coefs, errors]

    def coefs(self, key: Key, state: State, data: Data) -> State:
        """Draw the coefficients, the prior's latent variables and its sampled hyperparameters."""
        precision = self.errors.law(state.errors).precision()
        diagonal = precision.whitener.diagonal(axis1=1, axis2=2) if self.errors.block.diagonal else None
        likelihood = Likelihood(precision.centred(data.design), precision.whitener, diagonal)
        own = self.prior.update_coefs(key, state.coefs, data.calibration.coefs, likelihood, self.context)
        return state._replace(coefs=own)

    def current(self, own: CoefState, data: Data, dates: int) -> tuple[DatedCoefs, Precision | None]:
        return own.coefs[None], None

    def params(self, own: CoefState, data: Data) -> Params:
        sampled = self.prior.sampled(self.context).named(own.sampled)
        return {"coefs": own.coefs} | self.prior.latent_params(own.latent) | sampled

    def record(self, own: CoefState, data: Data) -> Params:
        return self.prior.record_coefs(own, self.context)
