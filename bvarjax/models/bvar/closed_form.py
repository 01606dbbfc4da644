"""Constant VARs whose posterior is known in closed form, given the hyperparameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from bvarjax.core import runtime
from bvarjax.core.design import Design, Labels
from bvarjax.core.errors import DataError, ModelError, warn
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.hyper import Sample
from bvarjax.core.marks import marked
from bvarjax.core.model import Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Context, CurrentVAR, Precision, Sampler
from bvarjax.core.spec import at_start, hyperparameters, with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import PyTree
from bvarjax.data.regression import regression
from bvarjax.inference import nuts
from bvarjax.inference.nuts import NUTS
from bvarjax.models.bvar.closed_reduced import ClosedForm
from bvarjax.models.bvar.rows import Rows
from bvarjax.numerics import linalg, random
from bvarjax.numerics.densities import LOG_ROOT_TWO_PI
from bvarjax.priors.base import ClosedFormPrior, NIWPrior, Statistics, statistics, uncompressed
from bvarjax.tails.base import KnownScale

_DIMS = {
    "coefs": ("regressor", "equation"),
    "cov": ("variable", "variable2"),
    "mean_coefs": ("regressor", "equation"),
    "mean_cov": ("variable", "variable2"),
    "coef_var_root": ("regressor", "regressor2"),
}
_NUTS_WARMUP = 200
_SCALED_NAMES = {"cov": "base_cov", "mean_cov": "mean_base_cov"}


class State(NamedTuple):
    """The hyperparameters, and a key that stands for an exact draw given them: sweeps that are not kept need none."""

    point: nuts.State | None  # None unless some are sampled
    posterior: PyTree  # None if it is cheaper to find again for each kept draw
    words: Array


class _ClosedFormVAR(Model):
    """`BVAR` under a closed-form prior. With a `scale`, each date divided by it is an ordinary observation."""

    lags: int
    prior: ClosedFormPrior
    intercept: bool
    scale: KnownScale | None = None

    @property
    def starts_at_mode(self) -> bool:
        return True

    @property
    def exact_objective(self) -> bool:
        return not marked(self, Sample)

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        return self.problem(*regression(observations, self.lags, self.intercept), padding)

    def problem(self, design: Design, labels: Labels, padding: int) -> Problem:
        """The model bound to a design."""
        self.prior.check_sample(design, labels)
        bound, data = self._bind(
            labels, design.padded(padding), functools.partial(runtime.call, statistics, brief=True)
        )
        dims, coords = bound.prior.layout(labels, design.columns)
        if self.scale is not None:
            own_dims, own_coords = self.scale.layout(labels)
            dims = (
                dims | own_dims | dict.fromkeys(_SCALED_NAMES.values(), _DIMS["cov"]) | {"cov": ("time", *_DIMS["cov"])}
            )
            coords = coords | own_coords
        exact = not marked(self, Sample)
        defaults = Settings(num_warmup=0 if exact else _NUTS_WARMUP)
        brief = isinstance(self.prior, NIWPrior)
        return Problem(bound, data, _DIMS | dims, labels.coords() | coords, defaults, independent=exact, brief=brief)

    def _bind(self, labels: Labels, design: Design, summarise: Callable[[Design], Statistics]) -> tuple[Self, Rows]:
        start, scale = (
            (None, None) if self.scale is None else (self.scale.position(labels.dates), self.scale.bind(labels))
        )
        if start is not None and start < (needed := self.lags + 3):
            raise DataError(
                f"{self.scale!r} needs {needed} dates before its start to scale the prior, and "
                f"estimation begins at {labels.dates[0]}. Add earlier data, or move start."
            )
        bound = dataclasses.replace(self, prior=self.prior.bind(labels, design.columns), scale=scale)
        return bound, Rows.of(design, start, summarise)

    def with_design(self, data: Rows, design: Design) -> Rows:
        return data.with_design(design)

    def check_changing_data(self) -> None:
        if not self.prior.proper:
            raise ModelError(
                f"With latent data, {self.prior!r} leaves the posterior improper. Use bv.priors.Conjugate()."
            )

    def divided(self, data: Rows) -> tuple[Statistics, Array | float]:
        """The statistics of observations with a constant error covariance, and the log Jacobian of making them so."""
        return data.divided(None if self.scale is None else self.scale.scale)

    def known_scale(self, data: Rows, dates: int) -> Array:
        """The scale at each date, (dates, 1), or (1, 1) if there is none."""
        return jnp.ones((1, 1)) if self.scale is None else self.scale.scale(jnp.arange(dates) - data.start)

    def current(self, coefs: Array, cov: Array, data: Rows, dates: int) -> CurrentVAR:
        """A draw as the VAR at each date."""
        precision = Precision(linalg.invert_lower(linalg.cholesky(cov))[None])
        return CurrentVAR(coefs[None], precision.scaled(self.known_scale(data, dates)))

    def objective(self, data: Rows) -> Array:
        """The log marginal likelihood."""
        summary, log_jacobian = self.divided(data)
        return self.prior.log_marginal_likelihood(summary) + log_jacobian

    def integrand(self, data: Rows, trace: Trace) -> None:
        self.check_proper()
        trace.add(trace.resolved(self).objective(data))

    def check_proper(self) -> None:
        """Raise a ModelError if there is no marginal likelihood."""
        if not self.prior.proper:
            raise ModelError(f"{self.prior!r} is improper and has no marginal likelihood. Use bv.priors.Conjugate().")

    def named(self, arrays: dict[str, Array]) -> dict[str, Array]:
        """The arrays as the fit names them. Under a scale, "cov" is made by date on demand."""
        return arrays if self.scale is None else {_SCALED_NAMES.get(name, name): a for name, a in arrays.items()}

    def constants(self, data: Rows) -> dict[str, Array]:
        evidence = {"log_marginal_likelihood": self.objective(data)} if self.prior.proper else {}
        return self.named(self.prior.closed_forms(self.divided(data)[0])) | evidence

    def sampler(self, context: Context) -> Sampler:
        own = Blocks(self, context)
        blocks = [*[own.hyperparameters] * bool(context.hyperpriors), own.parameters]
        return Sampler(own.init, blocks, own.record, own.current, own.log_prior, own.log_likelihood)

    def finish(self, estimate: Estimate) -> Estimate:
        if "divergences" not in estimate.draws:
            return estimate
        draws = dict(estimate.draws)
        divergences = int(draws.pop("divergences")[:, -1].sum())
        if divergences:
            warn(
                f"{divergences} NUTS trajectories diverged in {', '.join(marked(self, Sample))}, so the draws may "
                "miss part of the posterior. Raise num_warmup, or choose a hyperprior that rules out extreme values."
            )
        status = estimate.status | {"divergent transitions": divergences}
        return without_closed_forms(dataclasses.replace(estimate, draws=draws, status=status))

    def reduce(self, estimate: Estimate) -> ReducedForm:
        return ClosedForm(estimate, self.lags, self.intercept, self.scale.fitted(estimate) if self.scale else None)

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Array:
        self.check_proper()
        bound, data = at_start(self)._bind(labels, design, uncompressed)
        return bound.objective(data)


class Blocks:
    """NUTS on any sampled hyperparameters with the VAR integrated out, then an exact draw of the VAR."""

    def __init__(self, model: _ClosedFormVAR, context: Context) -> None:
        self.model, self.context = model, context
        start = {name: value for name, (value, _) in hyperparameters(model).items()}
        self.nuts = NUTS(lambda values, data: with_values(model, values).objective(data), context.hyperpriors, start)

    def at(self, point: nuts.State | None) -> _ClosedFormVAR:
        """The model with its sampled hyperparameters at a point."""
        return self.model if point is None else with_values(self.model, self.nuts.values(point.free))

    def _posterior(self, point: nuts.State | None, data: Rows) -> PyTree:
        return self.at(point).prior.posterior(self.at(point).divided(data)[0])

    def _draw(self, state: State, data: Rows) -> tuple[Array, Array]:
        posterior = self._posterior(state.point, data) if state.posterior is None else state.posterior
        return self.model.prior.draw(random.from_key_data(state.words), jax.lax.stop_gradient(posterior))

    def init(self, key: Array, data: Rows) -> State:
        point = self.nuts.init(data) if self.context.hyperpriors else None
        kept = point is None or self.context.changing_data
        return State(point, self._posterior(point, data) if kept else None, jax.random.key_data(key))

    def hyperparameters(self, key: Array, state: State, data: Rows) -> State:
        assert state.point is not None
        point = self.nuts.refreshed(state.point, data) if self.context.changing_data else state.point
        return state._replace(point=self.nuts.step(key, point, data, self.context.gain))

    def parameters(self, key: Array, state: State, data: Rows) -> State:
        posterior = self._posterior(state.point, data) if self.context.changing_data else state.posterior
        return State(state.point, posterior, jax.random.key_data(key))

    def record(self, state: State, data: Rows) -> dict[str, Array]:
        return self.labelled(state.point, *self._draw(state, data))

    def labelled(self, point: nuts.State | None, coefs: Array, cov: Array) -> dict[str, Array]:
        """A draw as the fit keeps it."""
        draws = self.model.named({"coefs": coefs, "cov": cov})
        if point is None:
            return draws
        return (
            draws | self.nuts.values(point.free) | {"accept_nuts": point.acceptance, "divergences": point.divergences}
        )

    def current(self, state: State, data: Rows, dates: int) -> CurrentVAR:
        return self.at(state.point).current(*self._draw(state, data), data, dates)

    def log_prior(self, state: State, data: Rows) -> Array:
        return self.at(state.point).prior.log_prior(*self._draw(state, data), data.early)

    def log_likelihood(self, state: State, data: Rows) -> Array:
        (coefs, cov), (summary, log_jacobian) = self._draw(state, data), self.at(state.point).divided(data)
        x, y = jnp.split(summary.rows, [len(coefs)], axis=1)
        root = linalg.cholesky(cov)
        per_date = jnp.log(jnp.diag(root)).sum() + len(cov) * LOG_ROOT_TWO_PI
        return log_jacobian - summary.count * per_date - jnp.sum(linalg.solve_lower(root, (y - x @ coefs).T) ** 2) / 2


def without_closed_forms(estimate: Estimate) -> Estimate:
    """The estimate without the closed forms, for draws that come from another posterior than they describe."""
    exact = ("coef_var_root", "posterior_df", "log_marginal_likelihood")
    kept = {name: v for name, v in estimate.constants.items() if name not in exact and not name.startswith("mean_")}
    return dataclasses.replace(estimate, constants=kept)
