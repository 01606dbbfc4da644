"""The one VAR behind `BVAR` and `TVPVAR`. It builds the sampler, the density and the future from its slots.

A sweep draws the coefficients and the errors given complete data less their mean, and then that mean and whatever
the data leave unknown.
"""

import dataclasses
import functools
from typing import cast

import jax

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Design, Labels, lagged
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.hyper import Sample
from bvarjax.core.marks import marked
from bvarjax.core.model import Allowance, Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Block, Context, CurrentVAR, Errors, Sampler, fitted
from bvarjax.core.shapes import Dated, Key, Params, Scalar
from bvarjax.core.trace import Trace
from bvarjax.core.types import PyTree, Values
from bvarjax.data.regression import regression
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.models.var.future import Fitted, Future
from bvarjax.models.var.slots import Data, State, _Coefficients, _Mean, _Observation
from bvarjax.numerics.standardised import Holding


class _AssembledVAR(Model):
    """`slots.py` says what each slot supplies."""

    lags: int
    intercept: bool
    coefs: _Coefficients
    errors: _ErrorModel
    observation: _Observation | None = None
    mean: _Mean | None = None

    @property
    def complete(self) -> "_AssembledVAR":
        """The model of the series themselves."""
        return dataclasses.replace(self, observation=None)

    @property
    def closed_form(self) -> bool:
        """Whether the marginal likelihood and exact draws are known, given the hyperparameters."""
        return self.coefs.closed_form and self.observation is None and self.mean is None

    @property
    def starts_at_mode(self) -> bool:
        return self.coefs.starts_at_mode

    @property
    def exact_objective(self) -> bool:
        return self.closed_form and not marked(self, Sample)

    # Binding to the data.

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        return self.prepare_within(observations, padding, Allowance())

    def prepare_within(self, observations: Observations, padding: int, allowance: Allowance) -> Problem:
        def of_complete(complete: Observations) -> Problem:
            if self.mean is None:
                return self._of_deviations(complete, padding)
            inner = functools.partial(self._of_deviations, padding=padding)
            problem, mean = self.mean.bind(inner, complete, observations.series, padding)
            return _with_slot(problem, mean=mean)

        def whole(problem: Problem, observation: _Observation | None) -> Problem:
            data, mean = problem.data, cast(_AssembledVAR, problem.model).mean
            if mean is not None:
                data = mean.beside(data, observation and observation.normal_gaps(observation.init(data), data))
            return _with_slot(dataclasses.replace(problem, data=data), observation=observation)

        own = observations if self.mean is None else self.mean.variables(observations)
        if self.observation is None:
            return whole(of_complete(own), None)
        needed = self.observation.needed(own.series)
        check = allowance.check and (lambda problem: allowance.check(whole(problem, needed)))  # type: ignore[misc]
        return whole(*needed.bind(of_complete, own, padding, allowance._replace(check=check)))  # type: ignore[arg-type]

    def _of_deviations(self, observations: Observations, padding: int) -> Problem:
        """Bind the coefficients and the errors."""
        bound = self.coefs.bind(*regression(observations, self.lags, self.intercept), padding, self.errors)
        errors = bound.errors.bind(bound.labels)
        dims, coords = errors.layout(bound.labels)
        model = dataclasses.replace(self, coefs=bound.coefs, errors=errors)
        problem = Problem(
            model, bound.data, bound.dims | dims, bound.labels.coords() | bound.coords | coords, Settings()
        )
        return bound.coefs.finished(problem, errors)

    def with_design(self, data: Data, design: Design) -> Data:
        return self.coefs.with_design(data, design) if self.mean is None else data._replace(design=design)

    def with_series(self, data: Data, series: Dated, exog: Values) -> Data:
        if self.mean is not None:
            self.mean.check_only_series(data)
        if self.observation is not None:
            return self.observation.with_series(data, series)
        design = lagged(series, self.lags, self.intercept, exog)
        return self.with_design(data, design if data.design is None else design.rows(-len(data.design.y)))

    def check_changing_data(self) -> None:
        self.coefs.check_changing_data()

    def objective(self, data: Data) -> Scalar:
        if self.observation is None:
            return self.coefs.objective(data)
        return self.observation.average(self.coefs.objective, data)

    def constants(self, data: Data) -> Params:
        return self.coefs.constants(data)

    def log_marginal_likelihood(self, design: Design, labels: Labels) -> Scalar:
        return self.coefs.log_marginal_likelihood(design, labels)

    # The densities.

    def declare(self, data: Data, trace: Trace) -> CurrentVAR:
        coefs, base = self.coefs.declare(trace, data)
        law = self.errors.declare(trace, data.calibration.anchor, len(data.design.y))
        var = CurrentVAR(coefs, law.precision(base))
        return var if self.mean is None else self.mean.declare(trace, data, var)

    def integrand(self, data: Data, trace: Coordinates) -> None:
        if self.observation is not None:
            self.observation.integrand(self.complete, data, trace)
        elif self.mean is not None:
            self.integrand_with_mean(data, None, trace)
        else:
            self.coefs.integrate(trace, data, self.errors)

    def integrand_with_mean(self, data: Data, gaps: PyTree, trace: Coordinates) -> None:
        """The coefficients are unknowns, so that the mean and any gaps can be integrated out."""
        assert self.mean is not None
        var = self.as_unknowns(data._replace(design=self.mean.about(None, data, data.design)), trace, "trends")
        trace.add(self.mean.log_integral(trace, var, data, gaps))

    def as_unknowns(self, data: Data, trace: Coordinates, subject: str) -> CurrentVAR:
        """Declare every parameter, the coefficients too, for an integrand in which latent data are integrated out."""
        return self.coefs.as_unknowns(trace, data, self.errors, subject)

    def log_joint(self, context: Context, key: Key, state: State, data: Data) -> tuple[Scalar, Params]:
        if self.mean is not None:
            raise ModelError("Sensitivities are not available with trends. fit.evidence() has a gradient.")
        trace = Holding(context.hyperpriors, key, self.sampler(context).params(state, data))
        moved = self.coefs.log_joint(trace, self.coefs.with_rows(self.completed(state, data)), self.errors)
        reported = self.errors.report(trace, data.calibration.anchor)
        return trace.total, moved | ({} if self.errors.scales_only else {"cov": reported["cov"]})

    # The sampler.

    def _of_series(self, state: State, data: Data) -> Data:
        """The data with the design of the complete series in this state."""
        if self.observation is None:
            return data
        return data._replace(design=self.observation.design(state.observation, data))

    def completed(self, state: State, data: Data) -> Data:
        """The data as the coefficients and the errors see them in this state."""
        if self.observation is None and self.mean is None:
            return data
        design = self._of_series(state, data).design
        return self.coefs.with_design(data, design if self.mean is None else self.mean.about(state.mean, data, design))

    def _with_first_mean(self, key: Key, state: State, data: Data, context: Context) -> State:
        assert self.mean is not None
        observation, keys = self.observation, jax.random.split(key)
        own = self.mean.init(keys[0], data, context)
        gaps = observation and observation.normal_gaps(state.observation, data)
        if (better := self.mean.settled(keys[1], own, self._of_series(state, data), gaps)) is None:
            return state._replace(mean=own)
        return state._replace(mean=better[0], observation=observation and observation.read(better[1], data))

    def _latent(self, key: Key, state: State, var: CurrentVAR, data: Data, context: Context) -> State:
        """Draw the mean and the unknown values, given the VAR of the deviations from that mean."""
        observation, mean, own, keys = self.observation, self.mean, state.observation, jax.random.split(key, 3)
        if mean is not None:
            gaps, data = observation and observation.normal_gaps(own, data), self._of_series(state, data)
            drawn, table = mean.update(keys[0], state.mean, var, data, gaps)
            state = state._replace(observation=observation and observation.read(table, data))
            state = state._replace(mean=mean.move(keys[1], drawn, var, self._of_series(state, data), context))
            own, var = state.observation, mean.shifted(state.mean, data, var)
        elif observation is not None:
            own = observation.update(key, own, var, data)
        return state._replace(observation=observation and observation.update_bounded(keys[2], own, var, data))

    def sampler(self, context: Context) -> Sampler:
        observation, mean, latent = self.observation, self.mean, self.observation is not None or self.mean is not None
        context = context._replace(changing_data=context.changing_data or latent)
        steps = self.coefs.steps(self.errors, context)

        def init(key: Key, data: Data) -> State:
            state = steps.init(key, data)._replace(observation=observation and observation.init(data))
            return state if mean is None else self._with_first_mean(jax.random.fold_in(key, 1), state, data, context)

        def of_deviations(state: State, data: Data, dates: int) -> CurrentVAR:
            coefs, base = steps.current(state.coefs, self.completed(state, data), dates)
            return CurrentVAR(coefs, self.errors.law(state.errors).precision(base))

        def current(state: State, data: Data, dates: int) -> CurrentVAR:
            var = of_deviations(state, data, dates)
            return var if mean is None else mean.shifted(state.mean, data, var)

        def errors(key: Key, state: State, data: Data) -> State:
            coefs, base = steps.current(state.coefs, data, len(data.design.y))
            given = Errors(data.design.y - fitted(coefs, data.design), data.design.mask, data.calibration.anchor)
            return state._replace(errors=self.errors.update(key, state.errors, given, base, context))

        def params(state: State, data: Data) -> Params:
            found = steps.params(state.coefs, self.completed(state, data)) | self.errors.params(state.errors, context)
            return found if mean is None else found | mean.params(state.mean, context)

        def record(state: State, data: Data) -> Params:
            found = steps.record(state.coefs, self.completed(state, data))
            found |= self.errors.record(state.errors, data.calibration.anchor, context)
            found |= {} if mean is None else mean.params(state.mean, context)
            return found if observation is None else found | observation.record(state.observation)

        sampler = Sampler(init, steps.blocks(errors), record, current, params)
        if not latent:
            return sampler

        def parameters(key: Key, state: State, data: Data) -> State:
            return sampler.sweep(key, state, self.completed(state, data))

        def unobserved(key: Key, state: State, data: Data) -> State:
            var = of_deviations(state, data, len(self._of_series(state, data).design.y))
            state = self._latent(key, state, var, data, context)
            if observation is None or self.errors.volatility is None:
                return state
            mask = self._of_series(state, data).design.mask
            if (raised := self.errors.block.raising(state.errors.volatility, mask, context)) is None:
                return state
            var, key = current(state, data, len(mask)), jax.random.fold_in(key, 1)
            if (
                moved := observation.with_volatility(key, state.observation, var, data, lambda by: raised(by)[1])
            ) is None:
                return state
            return state._replace(observation=moved[0], errors=state.errors._replace(volatility=raised(moved[1])[0]))

        blocks: list[Block] = [parameters, unobserved]
        return sampler._replace(blocks=blocks)

    # After the fit.

    def future(self) -> Future:
        """How the parameters go on after the sample."""
        return Future(self.coefs, self.errors.volatility, self.mean)

    def finish(self, estimate: Estimate) -> Estimate:
        estimate = estimate if self.mean is None else self.mean.finish(estimate)
        return self.coefs.finish(estimate if self.observation is None else self.observation.finish(estimate))

    def reduce(self, estimate: Estimate) -> ReducedForm:
        future = self.future()._replace(mean=None)
        form = self.coefs.reduced(Fitted(estimate, self.lags, self.intercept, future, self.errors.tails))
        form = form if self.mean is None else self.mean.reduced(form)
        return form if self.observation is None else self.observation.reduced(form)


def _with_slot(problem: Problem, **slot: object) -> Problem:
    return dataclasses.replace(problem, model=dataclasses.replace(problem.model, **slot))
