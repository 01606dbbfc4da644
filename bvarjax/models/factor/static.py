"""The law of static factors, dressed as a VAR so that it can stand wherever one does."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from bvarjax.core.design import Design, Labels, lagged
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.model import Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Context, CurrentVAR, Precision, Sampler
from bvarjax.core.types import PyTree
from bvarjax.numerics import linalg, niw

MEAN_VAR = 100.0
"""The prior variance of the factors' mean, in variances of the factors."""


class _Static(Model):
    """f_t ~ N(μ, Σ), independently over time, with Σ ~ IW(I, K + 2). Results show a VAR(1) with zeros on its lags."""

    lags: int = 0
    intercept: bool = True

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        if not observations.exog.empty:
            raise ModelError("exog enters the factors' VAR, and lags=0 has none. Raise lags, or drop exog.")
        series = observations.series
        labels = dataclasses.replace(Labels.of(series.columns, [], series.index, 1, True), dates=series.index)
        dims = {"coefs": ("regressor", "equation"), "cov": ("variable", "variable2")}
        design = lagged(series.to_numpy(), 0, True).padded(padding)
        return Problem(self, design, dict(dims), labels.coords(), Settings(), independent=True)

    def sampler(self, context: Context) -> Sampler:
        def draw(key: Array, data: Design) -> tuple[Array, Array]:
            size = data.columns.variables
            prior = niw.diagonal(jnp.zeros((1, size)), jnp.full(1, MEAN_VAR), jnp.ones(size), jnp.asarray(size + 2.0))
            posterior = niw.update(prior, jnp.concatenate([data.x, data.y], axis=1), data.mask.sum())
            return niw.draw(key, niw.moments(posterior))

        def record(state: PyTree, data: Design) -> dict[str, Array]:
            return {"coefs": jnp.pad(state[0], ((0, data.columns.variables), (0, 0))), "cov": state[1]}

        def current(state: tuple[Array, Array], data: Design, dates: int = 1) -> CurrentVAR:
            return CurrentVAR(state[0][None], Precision(linalg.invert_lower(linalg.cholesky(state[1]))[None]))

        return Sampler(draw, [lambda key, state, data: draw(key, data)], record, current, record)

    def with_design(self, data: Design, design: Design) -> Design:
        return design

    def reduce(self, estimate: Estimate) -> ReducedForm:
        return ReducedForm(estimate, 1, True)
