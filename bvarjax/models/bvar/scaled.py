"""Constant VARs under a closed-form prior whose errors carry random scales: a common volatility, tails, or both.

A sweep draws the scales given the VAR, and then the VAR given the scales, as `given_scale.py` does it.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core import runtime
from bvarjax.core.design import Anchor, Design, Labels
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Estimate
from bvarjax.core.model import Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Block, Context, CurrentVAR, Sampler, whiten
from bvarjax.core.spec import hyperparameters
from bvarjax.core.trace import Trace
from bvarjax.core.types import PyTree
from bvarjax.data.regression import regression
from bvarjax.evidence.constant_coefs import separate_scales, shared_scale
from bvarjax.evidence.scales import common_scale, tail_scales
from bvarjax.models.bvar.closed_form import _ClosedFormVAR
from bvarjax.models.bvar.gibbs import Heteroskedastic, default_settings
from bvarjax.models.bvar.given_scale import Data, SeparateScales, SharedScale
from bvarjax.priors.base import NIWPrior
from bvarjax.tails.random_scale import Tails
from bvarjax.volatility.base import Errors
from bvarjax.volatility.common import Common


class State(NamedTuple):
    """Everything that the sampler draws. A part that the model lacks has None."""

    var: PyTree
    path: PyTree
    tails: PyTree


class _ScaledVAR(Model):
    """`BVAR` under a closed-form prior, with `Common`, tails or both."""

    var: _ClosedFormVAR
    volatility: Common | None
    tails: Tails | None

    @property
    def lags(self) -> int:
        """The VAR's."""
        return self.var.lags

    @property
    def intercept(self) -> bool:
        """The VAR's."""
        return self.var.intercept

    @property
    def starts_at_mode(self) -> bool:
        return self.var.starts_at_mode

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        design, labels = regression(observations, self.lags, self.intercept)
        count, size = design.columns.count, design.columns.variables
        runtime.require_memory(10 * (count + size) ** 2, f"A sweep over {count:,} regressors", "Lower lags.")
        plain = self.var.problem(self._typical(design, labels), labels, padding)
        assert isinstance(plain.model, _ClosedFormVAR)
        tails = None if self.tails is None else self.tails.bind(labels)
        own = {} if tails is None else tails.layout()
        dims = plain.dims | own | ({} if self.volatility is None else self.volatility.layout(labels)[0])
        shapes = [dims["coefs"], ("variable", "variable2"), *own.values()]
        data = Data(design.padded(padding), plain.data)
        bound = _ScaledVAR(plain.model, self.volatility, tails)
        return Problem(bound, data, dims, plain.coords, default_settings(shapes, plain.coords, dated=True))

    def _typical(self, design: Design, labels: Labels) -> Design:
        """The sample without its outliers, but with any burst whose size a known scale is to be fitted to."""
        typical = design if self.tails is None else self.tails.typical(design)
        if self.var.scale is None:
            return typical
        burst = self.var.scale.free_dates(labels.dates)
        return dataclasses.replace(typical, y=np.where(burst[:, None], design.y, typical.y))

    def objective(self, data: Data) -> Array:
        """The marginal likelihood without the random scales, of the sample from which the prior took its own."""
        return self.var.objective(data.rows)

    def constants(self, data: Data) -> dict[str, Array]:
        return {name: value for name, value in self.var.constants(data.rows).items() if name == "own_lag_mean"}

    def check_changing_data(self) -> None:
        self.var.check_changing_data()

    def declared(self, data: Data, trace: Trace) -> tuple[_ClosedFormVAR, Array, Array]:
        """The VAR at its unknown hyperparameters, the product of all scales, and about its average logarithm."""
        self.var.check_proper()
        var, (dates, size), level = trace.resolved(self.var), data.design.y.shape, jnp.zeros(())
        scale = var.known_scale(data.rows, dates) * jnp.ones((dates, 1))
        if self.volatility is not None:
            scale, level = common_scale(self.volatility, trace, dates, size)
        if self.tails is not None:
            scale *= tail_scales(self.tails, trace, size)
        return var, scale, level

    def integrand(self, data: Data, trace: Trace) -> None:
        var, scale, level = self.declared(data, trace)
        if self.tails is None or self.tails.shared:
            shared_scale(var.prior, data.rows.early, data.design, scale, trace)
        else:
            prior = cast(NIWPrior, var.prior).distribution(data.rows.early.scales, data.design.columns)
            separate_scales(prior, data.design, scale, level, trace)

    def sampler(self, context: Context) -> Sampler:
        return _Blocks(self, context).sampler()

    def finish(self, estimate: Estimate) -> Estimate:
        return self.var.finish(estimate)

    def reduce(self, estimate: Estimate) -> ReducedForm:
        if self.volatility is None:
            return self.var.reduce(estimate)
        return Heteroskedastic(estimate, self.lags, self.intercept, self.volatility)

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Array:
        raise ModelError(
            "With tails or a stochastic volatility, the marginal likelihood has no closed form. Leave them out."
        )


class _Blocks:
    """The blocks of the parts that the model has, around those of its VAR."""

    def __init__(self, model: _ScaledVAR, context: Context) -> None:
        self.volatility, self.tails, self.context = model.volatility, model.tails, context
        own = {name: prior for name, prior in context.hyperpriors.items() if name in hyperparameters(model.var)}
        kind = SharedScale if model.tails is None or model.tails.shared else SeparateScales
        self.var = kind(model.var, context._replace(hyperpriors=own, changing_data=True))

    def sampler(self) -> Sampler:
        """The VAR comes last, because the move of the volatility's level may integrate it out."""
        blocks: list[Block] = [self.scales, *[self.level] * (self.volatility is not None), self.parameters]
        return Sampler(self.init, blocks, self.record, self.current, self.log_prior, self.log_likelihood)

    def _scale(self, state: State) -> Array:
        """The product of the parts' scales, (T, n) or (T, 1)."""
        return jnp.asarray((state.path.scale if state.path else 1.0) * (state.tails.scale if state.tails else 1.0))

    def init(self, key: Array, data: Data) -> State:
        """Scales of one, and the VAR of the sample without its outliers."""
        (var_key, path_key, tails_key), (length, size) = jax.random.split(key, 3), data.design.y.shape
        path = self.volatility and self.volatility.init_path(path_key, length, self.context)
        tails = self.tails and self.tails.init(tails_key, length, size, self.context)
        return State(self.var.init(var_key, data), path, tails)

    def scales(self, key: Array, state: State, data: Data) -> State:
        """Draw the tails' scales and then the volatility, each given the other and the VAR."""
        (tails_key, path_key), design = jax.random.split(key), data.design
        coefs, (whitener, _) = self.var.current(state.var, data)
        residuals = design.y - design.x @ coefs[0]
        if self.tails is not None:
            anchor = Anchor(jnp.diag(data.rows.early.scales.residual_var), jnp.ones(()))
            errors = Errors(residuals / state.path.scale if state.path else residuals, design.mask, anchor)
            state = state._replace(tails=self.tails.update(tails_key, state.tails, errors, whitener, self.context))
            residuals /= state.tails.scale
        if self.volatility is None:
            return state
        shocks = whiten(whitener, residuals)
        return state._replace(path=self.volatility.update_path(path_key, state.path, shocks, design.mask, self.context))

    def level(self, key: Array, state: State, data: Data) -> State:
        """Trade the level of the volatility for the size of Σ."""
        assert self.volatility is not None
        density = self.var.level_density(state.var, data, self._scale(state))
        path, shift = self.volatility.shift_path(key, state.path, data.design.mask, density, self.context)
        return State(self.var.shifted(state.var, shift), path, state.tails)

    def parameters(self, key: Array, state: State, data: Data) -> State:
        """Draw the VAR and its sampled hyperparameters."""
        return state._replace(var=self.var.update(key, state.var, data, self._scale(state)))

    def record(self, state: State, data: Data) -> dict[str, Array]:
        """The draws that the fit keeps."""
        draws = self.var.record(state.var, data)
        if self.volatility is not None:
            draws |= {"base_cov": draws.pop("cov")} | self.volatility.record_path(state.path, self.context)
        if self.tails is not None:
            draws |= self.tails.record(state.tails, data.design.columns.variables, self.context)
        return draws

    def current(self, state: State, data: Data, dates: int) -> CurrentVAR:
        """The VAR with its scales."""
        coefs, precision = self.var.current(state.var, data)
        return CurrentVAR(coefs, precision.scaled(self._scale(state)))

    def log_prior(self, state: State, data: Data) -> Array:
        """The log density of the state given the hyperparameters."""
        total, mask = self.var.log_prior(state.var, data), data.design.mask
        if self.volatility is not None:
            total += self.volatility.log_prior_path(state.path, mask, self.context)
        return total if self.tails is None else total + self.tails.log_prior(state.tails, mask)

    def log_likelihood(self, state: State, data: Data) -> Array:
        """The log density of the data given the state."""
        return self.current(state, data, len(data.design.y)).log_likelihood(data.design)
