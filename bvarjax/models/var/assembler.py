"""The one VAR behind `BVAR` and `TVPVAR`. It builds the sampler, the density and the future from its slots.

A sweep draws the coefficients and the errors given complete data, and then whatever the data leave unknown.
"""

import dataclasses

from bvarjax.core.coordinates import Coordinates
from bvarjax.core.design import Design, Labels, lagged
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.hyper import Sample
from bvarjax.core.marks import marked
from bvarjax.core.model import Allowance, Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Block, Context, CurrentVAR, Errors, Sampler, fitted
from bvarjax.core.shapes import Dated, Key, Params, Scalar
from bvarjax.core.trace import Trace
from bvarjax.core.types import Values
from bvarjax.data.regression import regression
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.models.var.future import Fitted, Future
from bvarjax.models.var.slots import Data, State, _Coefficients, _Observation
from bvarjax.numerics.standardised import Holding


class _AssembledVAR(Model):
    """`slots.py` says what each slot supplies."""

    lags: int
    intercept: bool
    coefs: _Coefficients
    errors: _ErrorModel
    observation: _Observation | None = None

    @property
    def complete(self) -> "_AssembledVAR":
        """The model of the series themselves."""
        return dataclasses.replace(self, observation=None)

    @property
    def closed_form(self) -> bool:
        """Whether the marginal likelihood and exact draws are known, given the hyperparameters."""
        return self.coefs.closed_form and self.observation is None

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
        if self.observation is not None:

            def whole(problem: Problem, observation: _Observation | None) -> Problem:
                return dataclasses.replace(problem, model=dataclasses.replace(problem.model, observation=observation))  # type: ignore[call-arg]

            check = allowance.check and (lambda problem: allowance.check(whole(problem, self.observation)))  # type: ignore[misc]
            return whole(*self.observation.bind(self.complete, observations, padding, allowance._replace(check=check)))  # type: ignore[arg-type]
        bound = self.coefs.bind(*regression(observations, self.lags, self.intercept), padding, self.errors)
        errors = bound.errors.bind(bound.labels)
        dims, coords = errors.layout(bound.labels)
        model = dataclasses.replace(self, coefs=bound.coefs, errors=errors)
        problem = Problem(
            model, bound.data, bound.dims | dims, bound.labels.coords() | bound.coords | coords, Settings()
        )
        return bound.coefs.finished(problem, errors)

    def with_design(self, data: Data, design: Design) -> Data:
        return self.coefs.with_design(data, design)

    def with_series(self, data: Data, series: Dated, exog: Values) -> Data:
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
        return CurrentVAR(
            coefs, self.errors.declare(trace, data.calibration.anchor, len(data.design.y)).precision(base)
        )

    def integrand(self, data: Data, trace: Coordinates) -> None:
        if self.observation is None:
            self.coefs.integrate(trace, data, self.errors)
        else:
            self.observation.integrand(self.complete, data, trace)

    def as_unknowns(self, data: Data, trace: Coordinates, subject: str) -> CurrentVAR:
        """Declare every parameter, the coefficients too, for an integrand in which latent data are integrated out."""
        return self.coefs.as_unknowns(trace, data, self.errors, subject)

    def log_joint(self, context: Context, key: Key, state: State, data: Data) -> tuple[Scalar, Params]:
        trace = Holding(context.hyperpriors, key, self.sampler(context).params(state, data))
        moved = self.coefs.log_joint(trace, self.coefs.with_rows(self.completed(state, data)), self.errors)
        reported = self.errors.report(trace, data.calibration.anchor)
        return trace.total, moved | ({} if self.errors.scales_only else {"cov": reported["cov"]})

    # The sampler.

    def completed(self, state: State, data: Data) -> Data:
        """The data as the coefficients and the errors see them in this state."""
        if self.observation is None:
            return data
        return self.coefs.with_design(data, self.observation.design(state.observation, data))

    def sampler(self, context: Context) -> Sampler:
        context = context._replace(changing_data=context.changing_data or self.observation is not None)
        steps, observation = self.coefs.steps(self.errors, context), self.observation

        def init(key: Key, data: Data) -> State:
            return steps.init(key, data)._replace(observation=observation and observation.init(data))

        def current(state: State, data: Data, dates: int) -> CurrentVAR:
            coefs, base = steps.current(state.coefs, self.completed(state, data), dates)
            return CurrentVAR(coefs, self.errors.law(state.errors).precision(base))

        def errors(key: Key, state: State, data: Data) -> State:
            coefs, base = steps.current(state.coefs, data, len(data.design.y))
            given = Errors(data.design.y - fitted(coefs, data.design), data.design.mask, data.calibration.anchor)
            return state._replace(errors=self.errors.update(key, state.errors, given, base, context))

        def params(state: State, data: Data) -> Params:
            return steps.params(state.coefs, self.completed(state, data)) | self.errors.params(state.errors, context)

        def record(state: State, data: Data) -> Params:
            found = steps.record(state.coefs, self.completed(state, data))
            found |= self.errors.record(state.errors, data.calibration.anchor, context)
            return found if observation is None else found | observation.record(state.observation)

        sampler = Sampler(init, steps.blocks(errors), record, current, params)
        if observation is None:
            return sampler

        def parameters(key: Key, state: State, data: Data) -> State:
            return sampler.sweep(key, state, self.completed(state, data))

        def unobserved(key: Key, state: State, data: Data) -> State:
            var = current(state, data, len(observation.design(state.observation, data).y))
            return state._replace(observation=observation.update(key, state.observation, var, data))

        blocks: list[Block] = [parameters, unobserved]
        return sampler._replace(blocks=blocks)

    # After the fit.

    def future(self) -> Future:
        """How the parameters go on after the sample."""
        return Future(self.coefs, self.errors.volatility)

    def finish(self, estimate: Estimate) -> Estimate:
        return self.coefs.finish(estimate if self.observation is None else self.observation.finish(estimate))

    def reduce(self, estimate: Estimate) -> ReducedForm:
        form = self.coefs.reduced(Fitted(estimate, self.lags, self.intercept, self.future(), self.errors.tails))
        return form if self.observation is None else self.observation.reduced(form)
