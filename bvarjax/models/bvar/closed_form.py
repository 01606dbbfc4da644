"""Constant VARs whose posterior is known in closed form, given the hyperparameters."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from bvarjax.core import runtime
from bvarjax.core.design import Design, Labels
from bvarjax.core.errors import ModelError, warn
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.hyper import Sample
from bvarjax.core.marks import marked
from bvarjax.core.model import Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Context, Sampler
from bvarjax.core.spec import at_start, hyperparameters, with_values
from bvarjax.data.regression import regression
from bvarjax.inference.nuts import NUTS
from bvarjax.numerics import niw, random
from bvarjax.priors.base import ClosedFormPrior, Statistics, statistics

_DIMS = {
    "coefs": ("regressor", "equation"),
    "cov": ("variable", "variable2"),
    "mean_coefs": ("regressor", "equation"),
    "mean_cov": ("variable", "variable2"),
    "coef_var_root": ("regressor", "regressor2"),
}
_NUTS_WARMUP = 200


class _ClosedFormVAR(Model):
    """`BVAR` under a closed-form prior. Its data are the sufficient `Statistics`."""

    lags: int
    prior: ClosedFormPrior
    intercept: bool

    starts_at_mode: ClassVar[bool] = True
    """Sampled hyperparameters are first optimised with the rest."""

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        design, labels = regression(observations, self.lags, self.intercept)
        self.prior.check_sample(design, labels)
        bound = self._bind(labels, design)
        dims, coords = bound.prior.layout(labels, design.columns)
        data = self._summarise(design.padded(padding), labels, lambda part: runtime.call(statistics, part))
        exact = not marked(self, Sample)
        defaults = Settings(num_warmup=0 if exact else _NUTS_WARMUP)
        return Problem(bound, data, _DIMS | dims, labels.coords() | coords, defaults, independent=exact)

    def _bind(self, labels: Labels, design: Design) -> Self:
        return dataclasses.replace(self, prior=self.prior.bind(labels, design.columns))

    def _summarise(self, design: Design, labels: Labels, statistics: Any) -> Any:
        """The data of the traced methods, by way of `statistics`, compiled or not."""
        return statistics(design)

    def _homoskedastic(self, data: Any) -> Statistics:
        """The statistics of observations with a constant error covariance."""
        return data

    def objective(self, data: Any) -> Array:
        return self.prior.log_marginal_likelihood(data)

    def constants(self, data: Any) -> dict[str, Array]:
        evidence = {"log_marginal_likelihood": self.objective(data)} if self.prior.proper else {}
        return self.prior.closed_forms(self._homoskedastic(data)) | evidence

    def sampler(self, context: Context) -> Sampler:
        """The state ends in a key, from which `record` makes an exact draw: sweeps that are not kept need none."""
        return self._hierarchical_sampler(context) if context.hyperpriors else self._exact_sampler()

    def _posterior(self, data: Any) -> Any:
        return self.prior.posterior(self._homoskedastic(data))

    def _draw(self, words: Array, posterior: Any) -> dict[str, Array]:
        coefs, cov = self.prior.draw(random.from_key_data(words), posterior)
        return {"coefs": coefs, "cov": cov}

    def _exact_sampler(self) -> Sampler:
        return Sampler(
            init=lambda key, data: (self._posterior(data), jax.random.key_data(key)),
            blocks=[_renew_key],
            record=lambda state, data: self._draw(state[1], state[0]),
        )

    def _hierarchical_sampler(self, context: Context) -> Sampler:
        start = {name: value for name, (value, _) in hyperparameters(self).items()}
        nuts = NUTS(lambda values, data: with_values(self, values).objective(data), context.hyperpriors, start)

        def move(key: Array, state: tuple[Any, Array], data: Any) -> tuple[Any, Array]:
            return nuts.step(key, state[0], data, context.gain), state[1]

        def record(state: tuple[Any, Array], data: Any) -> dict[str, Array]:
            point, words = state
            values = nuts.values(point.free)
            health = {"accept_nuts": point.acceptance, "divergences": point.divergences}
            return self._draw(words, with_values(self, values)._posterior(data)) | values | health

        return Sampler(lambda key, data: (nuts.init(data), jax.random.key_data(key)), [move, _renew_key], record)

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
        return ClosedForm(estimate, self.lags, self.intercept)

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Array:
        if not self.prior.proper:
            raise ModelError(f"{self.prior!r} is improper and has no marginal likelihood. Use bv.priors.Conjugate().")
        return at_start(self)._bind(labels, design).objective(self._summarise(design, labels, statistics))


class ClosedForm(ReducedForm):
    """A reduced form that may know its posterior exactly."""

    def next_law(self) -> niw.Moments | None:
        """The law of the parameters at the first date after the sample, where it is normal-inverse-Wishart."""
        constants: dict[str, Any] = self.estimate.constants
        if "posterior_df" not in constants:
            return None
        cov, variance_factor = self._next_cov()
        df = constants["posterior_df"]
        scale_root: Any = np.linalg.cholesky(cov * variance_factor * (df - len(cov) - 1))
        return niw.Moments(constants["mean_coefs"], constants["coef_var_root"] / variance_factor**0.5, scale_root, df)

    def _next_cov(self) -> tuple[np.ndarray, float]:
        """The posterior mean of Σ, and the factor on it at the first date after the sample."""
        return self.estimate.constants["mean_cov"], 1.0


def _renew_key(key: Array, state: tuple[Any, Array], data: Any) -> tuple[Any, Array]:
    return state[0], jax.random.key_data(key)


def without_closed_forms(estimate: Estimate) -> Estimate:
    """The estimate without the closed forms, for draws that come from another posterior than they describe."""
    exact = ("coef_var_root", "posterior_df", "log_marginal_likelihood")
    kept = {name: v for name, v in estimate.constants.items() if name not in exact and not name.startswith("mean_")}
    return dataclasses.replace(estimate, constants=kept)
