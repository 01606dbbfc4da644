"""Constant VARs that need a Gibbs sampler: a conditionally normal prior, with any law for the errors."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bvarjax.core import runtime
from bvarjax.core.design import Design, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Dims, Estimate, Settings
from bvarjax.core.hyper import as_float64
from bvarjax.core.model import Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Context, CurrentVAR, Sampler
from bvarjax.core.spec import with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords, PyTree
from bvarjax.core.var import VAR
from bvarjax.data.regression import regression
from bvarjax.evidence.constant_coefs import conditionally_normal
from bvarjax.priors.base import Calibration
from bvarjax.priors.conditionally_normal import CoefState, ConditionallyNormalPrior
from bvarjax.priors.likelihood import Likelihood
from bvarjax.tails.random_scale import Tails
from bvarjax.volatility.base import Errors, Volatility
from bvarjax.volatility.with_tails import with_tails

_DEFAULT_DRAWS = 5000  # Half as many when each holds a covariance for every date.
_DEFAULT_NUMBERS = 2.5e7  # The most that a chain keeps by default: larger models keep fewer draws.
_LARGEST_STORED_COV = 8  # With more variables, Σ_t is rebuilt on demand if its volatility can do that.


class Data(NamedTuple):
    """The sample, which may change between sweeps, and what the prior took from the data, which may not."""

    design: Design
    calibration: Calibration


class State(NamedTuple):
    """Everything that the sampler draws."""

    prior: CoefState
    volatility: PyTree


def without_drift(prior: Any) -> Any:
    """The prior as a constant VAR sees it: `Minnesota` has a k_q, which only a TVP-VAR uses."""
    return with_values(prior, {"k_q": None})


def default_settings(kept: list[tuple[str, ...]], coords: Coords, dated: bool) -> Settings:
    """For draws that hold arrays with the dimensions `kept`, among them `dated` scales or covariances or not."""
    per_draw = sum(float(np.prod([len(coords[dim]) for dim in names])) for names in kept)
    most = _DEFAULT_DRAWS // 2 if dated else _DEFAULT_DRAWS
    draws = Settings.draws_within(_DEFAULT_NUMBERS, per_draw, most)
    return Settings.keeping(draws, most, num_warmup=1000)


class _GibbsVAR(Model):
    """`BVAR` under a conditionally normal prior. Once it is bound, `volatility` is the errors' whole law."""

    lags: int
    prior: ConditionallyNormalPrior
    volatility: PyTree
    intercept: bool
    stores_cov: bool = True  # False if the draws hold only the factors of Σ_t
    tails: Tails | None = None

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        design, labels = regression(observations, self.lags, self.intercept)
        count, size = design.columns.count, design.columns.variables
        runtime.require_memory(
            10 * count**2 + 4 * size**2 * (len(design.y) + size), f"A sweep over {count:,} regressors", "Lower lags."
        )
        prior = without_drift(self.prior).bind(labels, design.columns)
        prior.check_sample(design, labels)
        volatility = with_tails(prior.errors(self.volatility, labels), self.tails).bind(labels)
        stores_cov = size <= _LARGEST_STORED_COV or not volatility.rebuilds_cov
        bound = dataclasses.replace(self, prior=prior, volatility=volatility, stores_cov=stores_cov, tails=None)
        typical = design if self.tails is None else self.tails.typical(design)
        data = Data(
            design.padded(padding), runtime.call(_calibrate, as_float64(prior), typical.padded(padding), brief=True)
        )

        dims: Dims = {"coefs": ("regressor", "equation")}
        coords = labels.coords()
        for own_dims, own_coords in (prior.layout(labels, design.columns), volatility.layout(labels)):
            dims, coords = dims | own_dims, coords | own_coords
        kept = [dims[name] for name in dims if name != "cov" or stores_cov]
        usual = default_settings(kept, coords, stores_cov and "time" in dims["cov"])
        return Problem(bound, data, dims, coords, usual._replace(thin=usual.thin * volatility.sweeps_per_draw))

    def objective(self, data: Data) -> Array:
        return self.prior.objective(data.calibration.coefs)

    def constants(self, data: Data) -> dict[str, Array]:
        return self.prior.constants(data.calibration.coefs)

    def integrand(self, data: Data, trace: Trace) -> None:
        conditionally_normal(self.prior, self.volatility, data.design, data.calibration, trace)

    def sampler(self, context: Context) -> Sampler:
        def init(key: Array, data: Data) -> State:
            prior_key, volatility_key = jax.random.split(key)
            return State(
                self.prior.init_coefs(prior_key, data.calibration.coefs, context),
                self.volatility.init(volatility_key, data.calibration.anchor, len(data.design.y), context),
            )

        def coefs(key: Array, state: State, data: Data) -> State:
            precision = self.volatility.precision(state.volatility)
            diagonal = precision.whitener.diagonal(axis1=1, axis2=2) if self.volatility.diagonal else None
            likelihood = Likelihood(precision.centred(data.design), precision.whitener, diagonal)
            prior = self.prior.update_coefs(key, state.prior, data.calibration.coefs, likelihood, context)
            return state._replace(prior=prior)

        def errors(key: Array, state: State, data: Data) -> State:
            design = data.design
            given = Errors(design.y - design.x @ state.prior.coefs, design.mask, data.calibration.anchor)
            return state._replace(volatility=self.volatility.update(key, state.volatility, given, context))

        def record(state: State, data: Data) -> dict[str, Array]:
            draws = self.prior.record_coefs(state.prior, context) | self.volatility.record(state.volatility, context)
            if not self.stores_cov:
                del draws["cov"]
            return draws

        def current(state: State, data: Data, dates: int) -> CurrentVAR:
            return CurrentVAR(state.prior.coefs[None], self.volatility.precision(state.volatility))

        def log_prior(state: State, data: Data) -> Array:
            of_errors = self.volatility.log_prior(state.volatility, data.calibration.anchor, data.design.mask, context)
            return self.prior.log_prior_coefs(state.prior, data.calibration.coefs, context) + of_errors

        def log_likelihood(state: State, data: Data) -> Array:
            return current(state, data, len(data.design.y)).log_likelihood(data.design)

        return Sampler(init, [coefs, errors], record, current, log_prior, log_likelihood)

    def reduce(self, estimate: Estimate) -> ReducedForm:
        if self.volatility is None:
            return ReducedForm(estimate, self.lags, self.intercept)
        return Heteroskedastic(estimate, self.lags, self.intercept, self.volatility)

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Array:
        raise ModelError(
            "This model needs a Gibbs sampler and has no closed-form marginal likelihood. "
            "bv.priors.Conjugate() and bv.priors.Minnesota() have one, without tails or stochastic volatility."
        )


def _calibrate(prior: ConditionallyNormalPrior, design: Design) -> Calibration:
    return prior.calibrate(design)


class Heteroskedastic(ReducedForm):
    """The coefficients are constant, and the volatilities go on moving after the sample."""

    def __init__(self, estimate: Estimate, lags: int, intercept: bool, volatility: Volatility) -> None:
        super().__init__(estimate, lags, intercept)
        self.volatility = volatility
        self.cov_at = None if "cov" in estimate.draws else volatility.rebuilder(estimate)

    def at(self, date: int) -> VAR:
        if self.cov_at is None:
            return super().at(date)
        return VAR(self.estimate.pooled("coefs"), self.cov_at(date), self.lags, self.intercept)

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        var = self.at(-1)
        return (var._replace(cov=cov) for cov in self.volatility.future(self.estimate, generator))

    def mean(self, name: str) -> np.ndarray | None:
        if name == "cov" and self.cov_at is not None:
            return np.stack([self.at(date).cov.mean(axis=0) for date in range(len(self.dates))])
        return super().mean(name)
