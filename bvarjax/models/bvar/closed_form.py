"""Constant coefficients and Σ under a closed-form prior, which draws them exactly given the hyperparameters.

A scale that all series share keeps the closed form, because each date divided by it is an ordinary observation. It may
be known given its hyperparameters, as the pandemic's is, or random, as a common volatility and common tails are.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from bvarjax.core import runtime
from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Anchor, Design, Labels
from bvarjax.core.errors import DataError, ModelError, warn
from bvarjax.core.estimate import Estimate, Settings, without_closed_forms
from bvarjax.core.hyper import Sample
from bvarjax.core.marks import marked
from bvarjax.core.model import Problem
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Block, Context, CurrentVAR, Precision, Sampler
from bvarjax.core.shapes import Coefs, DatedCoefs, DatedScale, Key, Now, Params, Scalar, Square
from bvarjax.core.spec import at_start, hyperparameters, with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import ModelData, PyTree, SamplerState
from bvarjax.inference import nuts
from bvarjax.models.bvar.closed_reduced import ClosedForm
from bvarjax.models.bvar.marginal import check_size
from bvarjax.models.bvar.rows import Rows
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.models.var.slots import Binding, Data, State, Steps, _Coefficients, default_settings
from bvarjax.numerics import linalg, random
from bvarjax.numerics.either_library import Noise, namespace
from bvarjax.priors.base import Calibration, ClosedFormPrior, Statistics, statistics, uncompressed
from bvarjax.tails.base import KnownScale
from bvarjax.volatility.base import SQUARE

_COEFS = "regressor", "equation"
_DIMS = {"coefs": _COEFS, "cov": SQUARE, "mean_coefs": _COEFS, "mean_cov": SQUARE}
_NUTS_WARMUP = 200


class _ClosedForm(_Coefficients):
    """The calibration is the sample's `Rows`.

    Attributes:
        scale: Any known scale.
        scaled: Whether the errors' slot has a random scale.
        cov_name: What Σ is called. It is "base_cov" where "cov" is made by date on demand.
    """

    prior: ClosedFormPrior
    scale: KnownScale | None = None
    scaled: bool = False
    cov_name: str = "cov"

    @property
    def starts_at_mode(self) -> bool:
        return True

    @property
    def closed_form(self) -> bool:
        return not self.scaled

    def bind(self, design: Design, labels: Labels, padding: int, errors: _ErrorModel) -> Binding:
        count, size = design.columns.count, design.columns.variables
        if self.scaled:
            runtime.require_memory(10 * (count + size) ** 2, f"A sweep over {count:,} regressors", "Lower lags.")
        typical = errors.typical(design)
        if self.scale is not None and self.scaled:  # The burst that a known scale is fitted to is no outlier.
            burst = self.scale.free_dates(labels.dates)[:, None]
            typical = dataclasses.replace(typical, y=np.where(burst, design.y, typical.y))
        self.prior.check_sample(typical, labels)
        bound, data = self._bound(
            typical.padded(padding), labels, functools.partial(runtime.call, statistics, brief=True)
        )
        dims, coords = bound.prior.layout(labels, design.columns)
        dims = _DIMS | {"coef_var_root": ("regressor", "regressor2")} | dims
        if self.scale is not None:
            own_dims, own_coords = self.scale.layout(labels)
            dims |= own_dims | {"base_cov": SQUARE, "mean_base_cov": SQUARE, "cov": ("time", *SQUARE)}
            coords = coords | own_coords
        return Binding(
            bound, errors, data._replace(design=design.padded(padding)) if self.scaled else data, labels, dims, coords
        )

    def _bound(self, design: Design, labels: Labels, summarise: Callable[[Design], Statistics]) -> tuple[Self, Data]:
        start = None if self.scale is None else self.scale.position(labels.dates)
        scale = None if self.scale is None else self.scale.bind(labels)
        if start is not None and start < (needed := design.columns.lags + 3):
            raise DataError(
                f"{self.scale!r} needs {needed} dates before its start to scale the prior, and "
                f"estimation begins at {labels.dates[0]}. Add earlier data, or move start."
            )
        rows = Rows.of(design, start, summarise)
        xp = namespace(variances := rows.early.scales.residual_var)
        data = Data(None, Calibration(rows, Anchor(xp.diag(variances), np.ones(()))))  # type: ignore[arg-type]
        return dataclasses.replace(self, prior=self.prior.bind(labels, design.columns), scale=scale), data

    def finished(self, problem: Problem, errors: _ErrorModel) -> Problem:
        if self.scaled:
            kept = [_COEFS, SQUARE, *({} if errors.tails is None else errors.tails.layout()).values()]
            return dataclasses.replace(problem, defaults=default_settings(kept, problem.coords, dated=True))
        exact = not marked(self, Sample)
        defaults = Settings(num_warmup=0 if exact else _NUTS_WARMUP)
        return dataclasses.replace(problem, defaults=defaults, independent=exact, brief=self.prior.kronecker)

    def with_design(self, data: Data, design: Design) -> Data:
        data = data._replace(design=design)
        return data if self.scaled else _with_rows(data, data.calibration.coefs.with_design(design))

    def with_rows(self, data: Data) -> Data:
        if data.design is not None:
            return data
        design, rows = data.calibration.coefs.as_design()
        return _with_rows(data._replace(design=design), rows)

    def check_changing_data(self) -> None:
        if not self.prior.proper:
            raise ModelError(
                f"With latent data, {self.prior!r} leaves the posterior improper. Use bv.priors.Conjugate()."
            )

    def check_proper(self) -> None:
        """Raise a ModelError if there is no marginal likelihood."""
        if not self.prior.proper:
            raise ModelError(f"{self.prior!r} is improper and has no marginal likelihood. Use bv.priors.Conjugate().")

    def divided(self, rows: Rows) -> tuple[Statistics, Scalar | float]:
        """The statistics once the known scale is divided out, and the log Jacobian of that."""
        return rows.divided(None if self.scale is None else self.scale.scale)

    def known_scale(self, rows: Rows, dates: int) -> DatedScale:
        """The known scale at each date, or a single one."""
        return jnp.ones((1, 1)) if self.scale is None else self.scale.scale(jnp.arange(dates) - rows.start)

    def precision(self, cov: Square, rows: Rows, dates: int) -> Precision:
        """The law of the errors before any random scale."""
        base = Precision.triangular(linalg.invert_lower(linalg.cholesky(cov))[None])
        return base.scaled(self.known_scale(rows, dates))

    def log_evidence(self, rows: Rows) -> Scalar:
        """The log marginal likelihood of these rows."""
        summary, log_jacobian = self.divided(rows)
        return self.prior.log_marginal_likelihood(summary) + log_jacobian

    def objective(self, data: Data) -> Scalar:
        """Under a random scale it leaves that out, and sees the sample from which the prior took its own scales."""
        return self.log_evidence(data.calibration.coefs)

    def constants(self, data: Data) -> Params:
        found = self.prior.closed_forms(self.divided(data.calibration.coefs)[0])
        if self.scaled:
            return {name: value for name, value in found.items() if name == "own_lag_mean"}
        found = {f"mean_{self.cov_name}" if name == "mean_cov" else name: value for name, value in found.items()}
        return found | ({"log_marginal_likelihood": self.objective(data)} if self.prior.proper else {})

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Scalar:
        if self.scaled:
            raise ModelError(
                "With tails or a stochastic volatility, the marginal likelihood has no closed form. Leave them out."
            )
        self.check_proper()
        bound, data = at_start(self)._bound(design, labels, uncompressed)
        return bound.objective(data)

    def declare(self, trace: Trace, data: Data) -> tuple[DatedCoefs, Precision]:
        model, rows, dates = trace.resolved(self), data.calibration.coefs, len(data.design.y)
        coefs, cov = model.prior.declare_jointly(trace, self.cov_name, rows.early, data.design)
        if self.scale is not None:
            trace.derived["scale_steps"] = dates - 1 - rows.start
        return coefs[None], model.precision(cov, rows, dates)

    def whole_scale(self, trace: Trace, data: Data, errors: _ErrorModel) -> DatedScale:
        """Declare the random scales, and return their product with the known one."""
        dates = len(data.design.y)
        scale = errors.declare(trace, data.calibration.anchor, dates).scale
        return self.known_scale(data.calibration.coefs, dates) * (1.0 if scale is None else scale)

    def integrate(self, trace: Coordinates, data: Data, errors: _ErrorModel) -> None:
        self.check_proper()
        model, design = trace.resolved(self), data.design
        if not self.scaled:
            trace.add(model.objective(data))
            return
        divided, log_jacobian = data.calibration.coefs.rescaled(design, model.whole_scale(trace, data, errors))
        trace.add(model.prior.log_marginal_likelihood(divided) + log_jacobian)

    def as_unknowns(self, trace: Coordinates, data: Data, errors: _ErrorModel, subject: str) -> CurrentVAR:
        check_size(data.design, subject)
        self.check_proper()
        law = errors.declare(trace, data.calibration.anchor, len(data.design.y))  # It may guide Σ's coordinates.
        coefs, base = self.declare(trace, data)
        return CurrentVAR(coefs, law.precision(base))

    def steps(self, errors: _ErrorModel, context: Context) -> Steps:
        return ExactSteps(self, errors, context)

    def transition(self, now: Now, noise: Noise) -> Now:
        if self.scale is None:
            return {}
        steps = now["scale_steps"] + 1
        return {"scale_steps": steps, "cov": now["base_cov"] * self.scale.scale(steps[0]) ** 2}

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

    def reduced(self, fitted: ReducedForm) -> ReducedForm:
        return ClosedForm(fitted, None if self.scale is None else self.scale.fitted(fitted.estimate))


def _with_rows(data: Data, rows: Rows) -> Data:
    return data._replace(calibration=data.calibration._replace(coefs=rows))


class ExactState(NamedTuple):
    """The hyperparameters, and a key that stands for an exact draw given them: sweeps that are not kept need none."""

    point: nuts.NUTSState | None  # None unless some are sampled
    posterior: PyTree  # None if it is cheaper to find again for each kept draw
    words: UInt32[Array, "2"]


class ExactSteps(Steps):
    """NUTS on any sampled hyperparameters with the VAR integrated out, and then an exact draw of the VAR.

    Under a random scale the VAR comes last in a sweep, because the move of the volatility's level integrates it out.
    """

    def __init__(self, model: _ClosedForm, errors: _ErrorModel, context: Context) -> None:
        self.model, self.errors, self.context = model, errors, context
        self.changing = context.changing_data or model.scaled
        start = {name: value for name, (value, _) in hyperparameters(model).items()}
        self.sampled = {name: prior for name, prior in context.hyperpriors.items() if name in start}
        self.nuts = nuts.NUTS(self.log_density, self.sampled, start)

    def log_density(self, values: Params, rows: ModelData) -> Scalar:
        """What NUTS moves on."""
        return with_values(self.model, values).log_evidence(rows)

    def at(self, point: nuts.NUTSState | None) -> _ClosedForm:
        """The slot with its sampled hyperparameters at a point."""
        return self.model if point is None else with_values(self.model, self.nuts.values(point.free))

    def _posterior(self, point: nuts.NUTSState | None, rows: Rows) -> PyTree:
        return self.at(point).prior.posterior(self.at(point).divided(rows)[0])

    def draw(self, own: SamplerState, rows: Rows) -> tuple[Coefs, Square]:
        """The coefficients and Σ in a state."""
        posterior = self._posterior(own.point, rows) if own.posterior is None else own.posterior
        return self.model.prior.draw(random.from_key_data(own.words), jax.lax.stop_gradient(posterior))

    def first(self, key: Key, data: Data) -> SamplerState:
        """The first state of the VAR, on the sample without its outliers."""
        point = self.nuts.init(data.calibration.coefs) if self.sampled else None
        posterior = self._posterior(point, data.calibration.coefs) if point is None or self.changing else None
        return ExactState(point, posterior, jax.random.key_data(key))

    def init(self, key: Key, data: Data) -> State:
        if not self.model.scaled:
            return State(self.first(key, data))
        keys = jax.random.split(key, 3)
        errors = self.errors.init(keys[1:], data.calibration.anchor, len(data.design.y), self.context)
        return State(self.first(keys[0], data), errors)

    def blocks(self, errors: Block) -> list[Block]:
        if not self.model.scaled:
            return [_on_own_rows(block) for block in self._given_rows().blocks]
        return [errors, *[self.level] * (self.errors.volatility is not None), self.given_scale]

    def _given_rows(self) -> Sampler:
        def hyperparameters(key: Key, own: ExactState, rows: Rows) -> ExactState:
            assert own.point is not None
            point = self.nuts.refreshed(own.point, rows) if self.changing else own.point
            return own._replace(point=self.nuts.step(key, point, rows, self.context.gain))

        def parameters(key: Key, own: ExactState, rows: Rows) -> ExactState:
            posterior = self._posterior(own.point, rows) if self.changing else own.posterior
            return ExactState(own.point, posterior, jax.random.key_data(key))

        return Sampler(self.first, [*[hyperparameters] * bool(self.sampled), parameters], self.record)

    def _divided(self, data: Data, scale: DatedScale) -> Rows:
        design = data.design
        return data.calibration.coefs.with_design(dataclasses.replace(design, y=design.y / scale, x=design.x / scale))

    def scale(self, state: State) -> DatedScale:
        """The product of the random scales."""
        return jnp.asarray(self.errors.law(state.errors).scale)

    def given_scale(self, key: Key, state: State, data: Data) -> State:
        """Draw the VAR and its sampled hyperparameters, whatever they were."""
        return state._replace(coefs=self._given_rows().sweep(key, state.coefs, self._divided(data, self.scale(state))))

    def level_density(self, state: State, data: Data) -> Callable[[Scalar], Scalar]:
        """The log density of the data were every log scale larger by a constant, with the VAR integrated out."""
        model, values = self.at(state.coefs.point), data.design.columns.variables * data.design.mask.sum()
        return lambda shift: (
            model.log_evidence(self._divided(data, self.scale(state) * jnp.exp(shift))) - values * shift
        )

    def shifted(self, own: SamplerState, shift: Scalar) -> SamplerState:
        """The VAR's state after that change."""
        return own

    def level(self, key: Key, state: State, data: Data) -> State:
        """Trade the level of the volatility for the size of Σ."""
        volatility: Any = self.errors.volatility
        density = self.level_density(state, data)
        path, shift = volatility.shifted(key, state.errors.volatility, data.design.mask, density, self.context)
        return state._replace(coefs=self.shifted(state.coefs, shift), errors=state.errors._replace(volatility=path))

    def current(self, own: SamplerState, data: Data, dates: int) -> tuple[DatedCoefs, Precision]:
        coefs, cov = self.draw(own, rows := data.calibration.coefs)
        return coefs[None], self.at(own.point).precision(cov, rows, dates)

    def params(self, own: SamplerState, data: Data) -> Params:
        found = dict(zip(("coefs", self.model.cov_name), self.draw(own, data.calibration.coefs), strict=True))
        return found if own.point is None else found | self.nuts.values(own.point.free)

    def record(self, own: SamplerState, data: Data) -> Params:
        health = (
            {} if own.point is None else {"accept_nuts": own.point.acceptance, "divergences": own.point.divergences}
        )
        return self.params(own, data) | health


def _on_own_rows(block: Block) -> Block:
    return lambda key, state, data: state._replace(coefs=block(key, state.coefs, data.calibration.coefs))
