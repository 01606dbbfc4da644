"""The coefficients' slot of a Markov-switching VAR. It holds the covariances too, since they share the path.

A sweep is that of Chib (1996): the coefficients and the covariances given the path, the transition matrix given the
path, and the whole path given all of them. The prior treats the labels alike, and so does the chain. `labels.py` puts
the draws in order afterwards.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from bvarjax.core import runtime
from bvarjax.core.coordinates import Coordinates, refuse
from bvarjax.core.design import Design, Labels
from bvarjax.core.errors import DataError
from bvarjax.core.estimate import Estimate
from bvarjax.core.hyper import as_float64
from bvarjax.core.model import Problem
from bvarjax.core.on_demand import dist
from bvarjax.core.reduced import ReducedForm, WrappedForm
from bvarjax.core.sampler import Block, Context, CurrentVAR, Errors, Precision, fitted
from bvarjax.core.shapes import DatedCoefs, DatedScale, Key, Now, Params, Scalar
from bvarjax.core.spec import hyper
from bvarjax.core.trace import Trace
from bvarjax.core.types import Values
from bvarjax.core.var import VAR
from bvarjax.models.bvar.marginal import MOST_COEFS
from bvarjax.models.regimes import labels as labelling
from bvarjax.models.regimes.prior import RegimeCoefs, _Shifts
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.models.var.slots import Binding, Data, State, Steps, _Coefficients, default_settings
from bvarjax.numerics import linalg, random
from bvarjax.numerics.densities import LOG_ROOT_TWO_PI
from bvarjax.numerics.distributions import Custom
from bvarjax.numerics.either_library import Noise, namespace
from bvarjax.numerics.markov_chain import ByRegime, MarkovChain, RegimePath, Transition, chosen, draw_transition
from bvarjax.priors.base import calibrated
from bvarjax.priors.conditionally_normal import CoefState
from bvarjax.priors.likelihood import Likelihood
from bvarjax.volatility.constant import _Constant

RegimeSquare = Float[Array, "#regimes series series"]

_SPARE_DATES = 4  # A regime needs so many dates more than it has parameters of its own in an equation.
_SWEEPS_PER_DRAW = 4  # The path and the parameters pin each other down, so the chain moves slowly.
_MOST_FOR_EVIDENCE = 6  # Its integrand sums over all orders of the labels.


class Regimes(NamedTuple):
    """The parameters of all regimes."""

    coefs: RegimeCoefs
    roots: RegimeSquare  # the Cholesky factors of the covariances
    transition: Transition

    def chain(self, dates: int) -> MarkovChain:
        """The law of the path. Every regime is equally likely at the first date."""
        return MarkovChain(jnp.full(len(self.coefs), 1 / len(self.coefs)), self.transition, dates)

    def log_densities(self, design: Design, scale: DatedScale | None) -> ByRegime:
        """The log density of each date's data in each regime, given any scales of tails."""
        scale = jnp.ones((1, 1)) if scale is None else scale
        shocks = (design.y - design.x @ self.coefs) / scale @ linalg.invert_lower(self.roots).mT
        log_sds = jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2))[:, None] + jnp.log(scale)
        return -jnp.sum(shocks**2 / 2 + log_sds + LOG_ROOT_TWO_PI, axis=-1).T * design.mask[:, None]

    def along(self, path: RegimePath) -> tuple[DatedCoefs, Precision]:
        """The VAR at each date."""
        whitener = linalg.invert_lower(self.roots)
        return self.coefs[path], Precision.triangular(whitener if len(whitener) == 1 else whitener[path])

    def params(self) -> Params:
        """The arrays under their public names."""
        cov = jnp.broadcast_to(self.roots @ self.roots.mT, (len(self.coefs), *self.roots.shape[1:]))
        return {"regime_coefs": self.coefs, "regime_cov": cov, "transition": self.transition}


class RegimeState(NamedTuple):
    """The slot's share of the chain's state."""

    stacked: CoefState  # in the layout of the prior
    roots: RegimeSquare
    transition: Transition
    path: RegimePath


class _Switching(_Coefficients):
    """Each row of the transition matrix is Dirichlet, with `leave` and `stay` once for each other regime."""

    prior: _Shifts
    stay: float = hyper(default=1.0, tunable=False)
    leave: float = hyper(default=1.0, tunable=False)

    @property
    def covariances(self) -> int:
        """How many there are."""
        return self.prior.regimes if "cov" in self.prior.switching else 1

    def prior_counts(self) -> Transition:
        """The Dirichlet parameters."""
        count = self.prior.regimes
        return jnp.where(np.eye(count, dtype=bool), self.stay * max(count - 1, 1), self.leave)

    def bind(self, design: Design, labels: Labels, padding: int, errors: _ErrorModel) -> Binding:
        columns, count = design.columns, self.prior.regimes
        each = _SPARE_DATES + len(self.prior.rows(columns)) + columns.variables * (self.covariances > 1)
        if len(design.y) < count * each:
            raise DataError(
                f"There are too few dates for regimes={count}: the sample has {len(design.y)} after its initial lags, "
                f"and needs {count * each}, or {each} for each regime. Add data, lower regimes, or let less switch."
            )
        width = columns.count + (count - 1) * len(self.prior.rows(columns))
        numbers = 10 * width**2 + 4 * len(design.y) * count * columns.count * columns.variables
        runtime.require_memory(numbers, f"A sweep over {width:,} regressors", "Lower lags or regimes.")
        prior = self.prior.bind(labels, columns)
        calibration = runtime.call(calibrated, as_float64(prior), errors.typical(design).padded(padding), brief=True)
        dims, coords = prior.layout(labels, columns)
        of_coefs, of_cov = ("regressor", "equation"), ("variable", "variable2")
        dims |= {"coefs": ("time", *of_coefs), "cov": ("time", *of_cov), "regime": ("time",)}
        dims |= {"regime_coefs": ("state", *of_coefs), "regime_cov": ("state", *of_cov)}
        dims |= {"transition": ("state", "next_state")}
        coords = coords | dict.fromkeys(("state", "next_state"), pd.RangeIndex(count))
        data = Data(design.padded(padding), calibration)
        return Binding(dataclasses.replace(self, prior=prior), errors, data, labels, dims, coords)

    def finished(self, problem: Problem, errors: _ErrorModel) -> Problem:
        kept = [dims for name, dims in problem.dims.items() if name not in ("coefs", "cov")]
        usual = default_settings(kept, problem.coords, dated=True)
        return dataclasses.replace(problem, defaults=usual._replace(thin=usual.thin * _SWEEPS_PER_DRAW))

    def objective(self, data: Data) -> Scalar:
        return self.prior.objective(data.calibration.coefs)

    def constants(self, data: Data) -> Params:
        return self.prior.constants(data.calibration.coefs)

    # The statement.

    def _declare_regimes(self, trace: Trace, data: Data) -> Regimes:
        """State the prior of everything but the path."""
        prior, (measured, anchor) = trace.resolved(self.prior), data.calibration
        layout, count, kinds = (measured.own, data.design.columns), prior.regimes, range(self.covariances)
        normal, wishart = prior.normal((), measured), _Constant().prior(anchor)

        def unknown_coefs(trace: Coordinates, name: str) -> RegimeCoefs:
            trace.revise(lambda record: {"stacked": prior.stacked(record[name], *layout)})
            return prior.by_regime(normal.unknown(trace, "stacked"), *layout)

        def for_all(covs: list[Array]) -> RegimeSquare:
            return jnp.stack(covs * (count // len(covs)))

        def unknown_cov(trace: Coordinates, name: str) -> RegimeSquare:
            trace.revise(lambda record: {f"{name}_{k}": record[name][k] for k in kinds})
            return for_all([wishart.unknown(trace, f"{name}_{k}") for k in kinds])

        of_coefs = Custom(
            lambda coefs: normal.log_density(prior.stacked(coefs, *layout)),
            lambda key: prior.by_regime(normal.draw(key), *layout),
            unknown_coefs,
        )
        of_cov = Custom(
            lambda covs: jnp.stack([wishart.log_prob(covs[k]) for k in kinds]).sum(),
            lambda key: for_all([wishart.draw(jax.random.fold_in(key, k)) for k in kinds]),
            unknown_cov,
        )
        coefs, covs = trace.sample("regime_coefs", of_coefs), trace.sample("regime_cov", of_cov)
        if count > 1:
            trace.sample("transition", dist.Dirichlet(self.prior_counts()))
        transition = trace.params.setdefault("transition", jnp.ones((1, 1)))
        return Regimes(coefs, linalg.cholesky(covs[: self.covariances]), transition)

    def declare(self, trace: Trace, data: Data) -> tuple[DatedCoefs, Precision]:
        regimes = self._declare_regimes(trace, data)
        return regimes.along(trace.sample("regime", regimes.chain(len(data.design.y))).astype(int))

    def integrate(self, trace: Coordinates, data: Data, errors: _ErrorModel) -> None:
        """The filter sums the path out."""
        design, measured = data.design, data.calibration.coefs
        if self.prior.regimes > _MOST_FOR_EVIDENCE:
            refuse(f"{self.prior.regimes} regimes", f"it is limited to {_MOST_FOR_EVIDENCE}.")
        if (count := self.prior.normal((), measured).sd.size) > MOST_COEFS:
            refuse(f"{count:,} coefficients", f"it is limited to {MOST_COEFS}. Lower lags, or let less switch.")
        regimes = self._declare_regimes(trace, data)
        scale = errors.declare(trace, data.calibration.anchor, len(design.y)).scale
        trace.add(regimes.chain(len(design.y)).filtered(regimes.log_densities(design, scale))[1])
        if self.prior.regimes > 1:
            trace.add(self._log_share(trace, data))

    def _log_share(self, trace: Coordinates, data: Data) -> Scalar:
        """The log of a weight that favours the labels of the fit's draws, and averages one over all orders of them.

        The posterior has a copy of each mode for every order. The weight moves their mass to one copy, which the
        importance density can cover, and leaves the integral as it is.
        """

        def features(params: Params) -> Array:
            coefs = self.prior.switched(params["regime_coefs"], data.calibration.coefs.own, data.design.columns)
            log_vars = jnp.log(jnp.diagonal(params["regime_cov"], axis1=1, axis2=2))
            return jnp.hstack([(coefs - coefs.mean(axis=0)).reshape(len(coefs), -1), log_vars - log_vars.mean(axis=0)])

        own = features(trace.params)
        trace.revise(lambda record: {"features": jnp.stack([features(record), features(record) ** 2])})
        mean, square = trace.centre("features", (2, *own.shape))
        var = jnp.mean(square - mean**2, axis=0)
        misfit = jnp.sum((own[:, None] - mean) ** 2 / jnp.where(var > 1e-24, 2 * var, jnp.inf), axis=-1)
        orders = np.array(list(itertools.permutations(range(len(own)))))
        return jax.nn.log_softmax(-misfit[np.arange(len(own)), orders].sum(axis=1))[0] + math.log(len(orders))

    def as_unknowns(self, trace: Coordinates, data: Data, errors: _ErrorModel, subject: str) -> CurrentVAR:
        refuse(f"{subject} and regimes", "the filter needs complete data. Compare the models with bv.backtest.")

    def steps(self, errors: _ErrorModel, context: Context) -> Steps:
        return _Steps(self, errors, context)

    # After the fit.

    def origin(self, last: Now) -> Now:
        return _in_regime(last, last["regime"].astype(int))

    def transition(self, now: Now, noise: Noise) -> Now:
        chances = _picked(now["transition"], now["regime"])
        return _in_regime(now, chosen(chances, noise.random((len(chances), 1)))[:, None])

    def finish(self, estimate: Estimate) -> Estimate:
        return labelling.agreed(estimate)

    def reduced(self, fitted: ReducedForm) -> ReducedForm:
        return _Switched(fitted.estimate, fitted)


def _picked(by_regime: Values, regime: Values) -> Values:
    """Each draw's entry for its regime, which is given as a column."""
    return by_regime[namespace(by_regime, regime).arange(len(regime)), regime[:, 0]]


def _in_regime(now: Now, regime: Values) -> Now:
    return {"regime": regime, "coefs": _picked(now["regime_coefs"], regime), "cov": _picked(now["regime_cov"], regime)}


class _Switched(WrappedForm):
    """At each date, each draw has the parameters of its own regime there."""

    def at(self, date: int) -> VAR:
        pooled = self.estimate.pooled
        now = _in_regime({name: pooled(name) for name in ("regime_coefs", "regime_cov")}, pooled("regime")[:, [date]])
        return VAR(now["coefs"], now["cov"], self.lags, self.intercept)

    def mean(self, name: str) -> np.ndarray | None:
        if name not in ("coefs", "cov"):
            return None
        return np.stack([getattr(self.at(date), name).mean(axis=0) for date in range(len(self.dates))])


@dataclasses.dataclass(frozen=True)
class _Steps(Steps):
    slot: _Switching
    errors: _ErrorModel
    context: Context

    def _regimes(self, own: RegimeState, data: Data) -> Regimes:
        coefs = self.slot.prior.by_regime(own.stacked.coefs, data.calibration.coefs.own, data.design.columns)
        return Regimes(coefs, own.roots, own.transition)

    def init(self, key: Key, data: Data) -> State:
        (prior_key, errors_key, path_key), (measured, anchor) = jax.random.split(key, 3), data.calibration
        prior, counts = self.slot.prior, self.slot.prior_counts()
        own = RegimeState(
            prior.init_coefs(prior_key, measured, self.context),
            jnp.stack([linalg.cholesky(anchor.cov)] * self.slot.covariances),
            counts / counts.sum(axis=1, keepdims=True),
            _first_path(path_key, data.design, prior.regimes, by_level="intercept" in prior.switching),
        )
        return State(own, self.errors.init(errors_key, anchor, len(data.design.y), self.context))

    def blocks(self, errors: Block) -> list[Block]:
        return [self.coefs, self.covariances, self.path, *[errors] * (not self.errors.empty)]

    def coefs(self, key: Key, state: State, data: Data) -> State:
        """Draw the coefficients of all regimes together, and any sampled hyperparameters."""
        own, prior, measured = state.coefs, self.slot.prior, data.calibration.coefs
        precision = self.errors.law(state.errors).precision(self._regimes(own, data).along(own.path)[1])
        likelihood = Likelihood(prior.given_path(data.design, own.path, measured.own), precision.whitener)
        stacked = prior.update_coefs(key, own.stacked, measured, likelihood, self.context)
        return state._replace(coefs=own._replace(stacked=stacked))

    def covariances(self, key: Key, state: State, data: Data) -> State:
        """Draw each covariance from the residuals of its own dates."""
        own, design, scale = state.coefs, data.design, self.errors.law(state.errors).scale
        residuals = design.y - fitted(self._regimes(own, data).coefs[own.path], design)
        residuals = residuals if scale is None else residuals / scale

        def draw(key: Key, root: Array, regime: Array) -> Array:
            mask = design.mask * ((own.path == regime) | (len(own.roots) == 1))
            given = Errors(residuals * mask[:, None], mask, data.calibration.anchor)
            return _Constant().update(key, root, given, self.context)

        roots = jax.vmap(draw)(jax.random.split(key, len(own.roots)), own.roots, jnp.arange(len(own.roots)))
        return state._replace(coefs=own._replace(roots=roots))

    def path(self, key: Key, state: State, data: Data) -> State:
        """Draw the transition matrix, then the path."""
        (transition_key, path_key), own, design = jax.random.split(key), state.coefs, data.design
        own = own._replace(transition=draw_transition(transition_key, self.slot.prior_counts(), own.path, design.mask))
        regimes = self._regimes(own, data)
        log_densities = regimes.log_densities(design, self.errors.law(state.errors).scale)
        return state._replace(coefs=own._replace(path=regimes.chain(len(design.y)).draw_given(path_key, log_densities)))

    def current(self, own: RegimeState, data: Data, dates: int) -> tuple[DatedCoefs, Precision | None]:
        return self._regimes(own, data).along(own.path)

    def params(self, own: RegimeState, data: Data) -> Params:
        sampled = self.slot.prior.sampled(self.context).named(own.stacked.sampled)
        return self._regimes(own, data).params() | {"regime": own.path} | sampled

    def record(self, own: RegimeState, data: Data) -> Params:
        return labelling.ordered(self.params(own, data), data.design, by_variance=self.slot.prior.switching == ("cov",))


def _first_path(key: Key, design: Design, regimes: int, by_level: bool) -> RegimePath:
    """Equal shares of the dates, by the first series' level or by the size of all changes, blurred for each chain."""
    changes = (design.y - design.x @ design.columns.own_lag()) ** 2
    sign = design.y[:, 0] if by_level else jnp.sum(changes / changes.sum(axis=0), axis=1)
    ranks = jnp.argsort(jnp.argsort(jnp.where(design.mask > 0, sign, jnp.inf))) / design.mask.sum()
    return jnp.clip(regimes * ranks + random.uniform(key, ranks.shape) - 0.5, 0, regimes - 1).astype(int)
