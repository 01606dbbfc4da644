"""Constant VARs whose posterior is known in closed form."""

import dataclasses
from typing import Any

from jax import Array

from bvarjax import runtime
from bvarjax.data.observations import Observations
from bvarjax.errors import ModelError
from bvarjax.hyper import Sample
from bvarjax.models.base import Context, Estimate, Model, Problem, Sampler, Settings, refuse_marks
from bvarjax.models.design import Design, Labels, regression
from bvarjax.models.priors.base import ClosedFormPrior, Statistics, statistics
from bvarjax.models.reduced import ReducedForm
from bvarjax.spec import at_start

_DIMS = {
    "coefs": ("regressor", "equation"),
    "cov": ("variable", "variable2"),
    "mean_coefs": ("regressor", "equation"),
    "mean_cov": ("variable", "variable2"),
    "coef_var_root": ("regressor", "regressor2"),
}


class _ClosedFormVAR(Model):
    """`BVAR` under a closed-form prior. Its data are the sufficient `Statistics`."""

    lags: int
    prior: ClosedFormPrior
    intercept: bool

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        refuse_marks(self, Sample, "Use bv.Optimize.")
        design, labels = regression(observations, self.lags, self.intercept)
        self.prior.check_sample(design, labels)
        bound = dataclasses.replace(self, prior=self.prior.bind(labels, design.columns))
        dims, coords = bound.prior.layout(labels, design.columns)
        data = runtime.call(statistics, design.padded(padding))
        return Problem(bound, data, _DIMS | dims, labels.coords() | coords, Settings(), independent=True)

    def objective(self, data: Statistics) -> Array:
        return self.prior.log_marginal_likelihood(data)

    def constants(self, data: Statistics) -> dict[str, Array]:
        evidence = {"log_marginal_likelihood": self.objective(data)} if self.prior.proper else {}
        return self.prior.closed_forms(data) | evidence

    def sampler(self, context: Context) -> Sampler:
        def init(key: Array, data: Statistics) -> tuple[Any, ...]:
            posterior = self.prior.posterior(data)
            return posterior, *self.prior.draw(key, posterior)

        def draw(key: Array, state: tuple[Any, ...], data: Statistics) -> tuple[Any, ...]:
            return state[0], *self.prior.draw(key, state[0])

        return Sampler(init, [draw], lambda state, data: {"coefs": state[1], "cov": state[2]})

    def reduce(self, estimate: Estimate) -> ReducedForm:
        return ReducedForm(estimate, self.lags, self.intercept)

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Array:
        if not self.prior.proper:
            raise ModelError(f"{self.prior!r} is improper and has no marginal likelihood. Use bv.priors.Conjugate().")
        return at_start(self.prior).bind(labels, design.columns).log_marginal_likelihood(statistics(design))
