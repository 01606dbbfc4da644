"""From a problem to an estimate: optimise what is marked so, then sample."""

from __future__ import annotations

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from bvarjax.core import runtime
from bvarjax.core.errors import ModelError, check_integer, muted, warn
from bvarjax.core.estimate import Ends, Estimate, Settings
from bvarjax.core.hyper import Hyperprior, Optimize, Sample, as_float64
from bvarjax.core.marks import exactly_optimised, marked
from bvarjax.core.model import Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.on_demand import optax
from bvarjax.core.shapes import Params
from bvarjax.core.spec import hyperparameters, with_values
from bvarjax.core.types import ModelData
from bvarjax.inference.chains import Chain, Chains, Position, check_room, programs, unpadded
from bvarjax.inference.evidence.ascent import climb
from bvarjax.inference.lengths import Goal, Run, Shortfall, Store
from bvarjax.inference.optimize import Optimum, judge, maximiser
from bvarjax.inference.warm_start import WarmStart

STOPPED = "stopped early"
"""The key in the status of an estimate whose run fell short. Its value is the cause."""

_IN_WARM_UP = ", during warm-up"
_NO_GOAL = Goal()


def settle(defaults: Settings, **given: int | None) -> Settings:
    """The model's default settings, overridden by those that the user gave.

    A model thins by default only to make up for keeping few draws, so a given `num_samples` undoes that.
    """
    chosen = {name: value for name, value in given.items() if value is not None}
    for name, value in chosen.items():
        check_integer(name, value, 0 if name in ("seed", "num_warmup") else 1, 2**63 - 1)
    defaults = defaults._replace(thin=1) if "num_samples" in chosen else defaults
    return defaults._replace(**{name: int(value) for name, value in chosen.items()})


def settle_all(defaults: Settings, given: Mapping[str, Any], exact: bool = False) -> tuple[Settings, Goal]:
    """`settle`, and the goal, from those of a verb's arguments that concern them. `exact` draws keep their default."""
    goal = Goal.checked(given.get("min_ess"), given.get("max_seconds"), given.get("monitor"))
    defaults = defaults if exact else goal.first_stage(defaults)
    return settle(defaults, **{name: given.get(name) for name in Settings._fields}), goal


def estimate(
    model: Model,
    observations: Observations,
    problem: Problem,
    settings: Settings,
    goal: Goal = _NO_GOAL,
    *,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
    store: Store | None = None,
    padding: int = 0,
    warm: WarmStart | None = None,
) -> Estimate:
    """Solve `problem`, which `model` prepared from `observations` and `padding`. Call inside `runtime.computing()`."""
    deadline, settings = goal.deadline(), goal.enough_draws(settings)
    untuned = Chain.of(problem, as_float64(problem.model), settings)
    if untuned.samples:
        check_room(problem, untuned, settings)
    resumed = None if store is None else store.load()
    # Asking for the programs starts the compiler on them, side by side.
    search = _search(problem, optimizer)
    if untuned.samples:
        programs(untuned)
    runtime.compiled(closed_forms, untuned.model, problem.data, brief=problem.brief)
    tuned, status = _tuned(problem, search)
    if exact := climbed(problem.model):
        with muted():
            unpadded_problem = model.prepare(observations) if padding else problem
        tuned, outcome = climb(unpadded_problem, tuned, exact, settings.seed)
        status |= outcome
    status |= goal.status()
    solved = Solved(model, observations, padding, problem, tuned, constants_at(problem, tuned), status)
    if not untuned.samples:
        return solved.assembled(settings)
    chains = Chains(problem, tuned, settings)
    if warm is not None:  # A resumed run needs it too, to hand its own chains over.
        position = warm.applied(problem, padding, chains.shapes.state, chains.begin(settings))
    if resumed is not None:
        position = chains.shapes.aimed(resumed, resumed.settings)
    elif warm is None:
        position = chains.begin(settings)
    run = Run(chains, goal, deadline, store, progress, type(model).__name__)
    return solved.ended(*run.complete(position, settings.num_samples, solved.at))


def extended(earlier: Estimate, num_samples: int, progress: bool) -> Estimate:
    """The estimate of a run with `num_samples` more draws in each chain. Call inside `runtime.computing()`."""
    check_integer("num_samples", num_samples, 1, 2**62)
    num_samples = int(num_samples)
    model, ends = cast(Model, earlier.model), earlier.ends
    if not earlier.draws:
        total = earlier.settings.num_samples + num_samples
        return dataclasses.replace(earlier, settings=earlier.settings._replace(num_samples=total))
    if ends is None or ends.sample != _checksum(earlier.observations):
        raise ModelError(
            "This fit does not hold the ends of its chains: an earlier release saved it, or its draws are of "
            "other data. Fit the model again, with a larger num_samples or with min_ess. If it is one unit or regime "
            "of a larger fit, extend that one."
        )
    with muted():
        problem = model.prepare(earlier.observations, ends.padding)
    tuned = as_fitted(problem, earlier)
    settings = ends.settings._replace(num_samples=ends.settings.num_samples + num_samples)
    check_room(problem, Chain.of(problem, tuned, settings), settings)
    status = dict(earlier.status)
    if status.get(STOPPED, "").endswith(_IN_WARM_UP):
        warn(
            "This fit was stopped early, during warm-up, which more draws do not make up for: its proposals have not "
            "adapted, and its first draws still show their start. Fit again with a larger max_seconds."
        )
    else:
        status.pop(STOPPED, None)
    constants = constants_at(problem, tuned)
    solved = Solved(model, earlier.observations, ends.padding, problem, tuned, constants, status)
    draws = {name: ends.withheld.get(name, earlier.draws.get(name)) for name in ends.recorded}
    position = Position(settings, ends.sweeps, ends.states, cast(dict[str, np.ndarray], draws))
    chains = Chains(problem, tuned, settings)
    run = Run(chains, _NO_GOAL, math.inf, None, progress, type(model).__name__)
    return solved.at(run.complete(chains.shapes.aimed(position, settings), settings.num_samples, solved.at)[0])


def as_fitted(problem: Problem, estimate: Estimate) -> Model:
    """The problem's model at the estimate's fixed and optimised hyperparameters."""
    names = hyperparameters(problem.model).keys() & estimate.constants.keys() - marked(problem.model, Sample).keys()
    return as_float64(with_values(as_float64(problem.model), {name: estimate.constants[name] for name in names}))


def tune(problem: Problem, optimizer: optax.GradientTransformation | None = None) -> tuple[Model, dict[str, Any]]:
    """The problem's model with numbers for hyperparameters, after any search, and the optimiser's status."""
    return _tuned(problem, _search(problem, optimizer))


def _tuned(problem: Problem, search: Callable[[], Optimum] | None) -> tuple[Model, dict[str, Any]]:
    model = as_float64(problem.model)
    if search is None:
        return model, {}
    optimum = jax.tree.map(np.asarray, search())
    return with_values(model, optimum.values), verdict(problem.model, optimum)


def _search(problem: Problem, optimizer: optax.GradientTransformation | None) -> Callable[[], Optimum] | None:
    """The search, ready to run, if there is anything to optimise."""
    if not (hyperpriors := searched(problem.model)):
        return None
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ModelError(f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {optimizer!r}.")
    args = as_float64(problem.model), problem.data, hyperpriors
    return functools.partial(runtime.compiled(maximiser(optimizer), *args, brief=problem.brief), *args)


class _OnRealLine(Hyperprior):
    """A hyperprior whose density is that of the coordinate that NUTS moves, so that its mode is never at a bound."""

    def log_density(self, value: object) -> Any:
        return Hyperprior(*self).log_free(self.unconstrain(value))


def climbed(model: Model) -> dict[str, Hyperprior]:
    """The hyperpriors of what only stochastic gradients can optimise. It stays at its start until the rest is found."""
    return {} if model.exact_objective else exactly_optimised(model)


def _on_objective(model: Model) -> dict[str, Hyperprior]:
    later = climbed(model)
    return {name: prior for name, prior in marked(model, Optimize).items() if name not in later}


def searched(model: Model) -> dict[str, Hyperprior]:
    """The hyperpriors of what the optimiser moves: all marked `Optimize`, and what is sampled from the joint mode."""
    sampled = marked(model, Sample) if model.starts_at_mode else {}
    return _on_objective(model) | {name: _OnRealLine(*hyperprior) for name, hyperprior in sampled.items()}


def verdict(model: Model, optimum: Optimum) -> dict[str, Any]:
    """The optimiser's status. A sampled hyperparameter only starts at the optimum, so it raises no doubt."""
    optimised = _on_objective(model)
    slope = {name: value * (name in optimised) for name, value in optimum.slope.items()}
    status = judge(optimum._replace(slope=slope, loose={name: optimum.loose[name] for name in optimised}))
    return status if optimised else {}


def closed_forms(model: Model, data: ModelData) -> Params:
    """The model's constants, as a function to compile."""
    return model.constants(data)


def constants_at(problem: Problem, tuned: Model) -> dict[str, np.ndarray]:
    """The closed forms at these hyperparameters."""
    return runtime.call(closed_forms, tuned, problem.data, brief=problem.brief)


class Solved(NamedTuple):
    """All of an estimate but its draws."""

    model: Model
    observations: Observations
    padding: int
    problem: Problem
    tuned: Model
    constants: dict[str, np.ndarray]
    status: dict[str, Any]

    def assembled(self, settings: Settings, draws: dict[str, np.ndarray] | None = None) -> Estimate:
        """Put the results of the compiled programs together, and let the model finish them."""
        problem, draws = self.problem, dict(draws or {})
        given = hyperparameters(self.tuned).items()
        fixed = {name: np.asarray(value) for name, (value, _) in given if name not in draws}
        constants = {name: unpadded(problem, name, value) for name, value in self.constants.items()}
        for name, value in constants.items():
            if not np.isfinite(value).all():
                raise ModelError(f"The posterior's {name} is not finite. Check the hyperparameters for extreme values.")
        constants = problem.constants | fixed | constants
        status = self.status | {"independent draws": problem.independent}
        return self.model.finish(
            Estimate(self.model, self.observations, settings, draws, constants, problem.dims, problem.coords, status)
        )

    def ended(self, position: Position, shortfall: Shortfall | None) -> Estimate:
        """The estimate at the end of a run, with a warning and a note in its status if the run fell short."""
        if shortfall is None:
            return self.at(position)
        warn(shortfall.message)
        cause = shortfall.cause + _IN_WARM_UP * shortfall.in_warm_up
        return self._replace(status=self.status | {STOPPED: cause}).at(position)

    def at(self, position: Position) -> Estimate:
        """The estimate from the draws so far, with what its chains need to go on."""
        settings, sweeps, states, draws = position.so_far()
        draws = {name: np.ascontiguousarray(array) for name, array in draws.items()}
        finished = self.assembled(settings, draws)
        withheld = {name: array for name, array in draws.items() if finished.draws.get(name) is not array}
        sample = _checksum(finished.observations)
        ends = Ends(settings, sweeps, self.padding, sample, list(draws), states, withheld)
        return dataclasses.replace(finished, ends=ends)


def _checksum(observations: Observations) -> int:
    values = np.hstack([observations.series.to_numpy(float), observations.exog.to_numpy(float)])
    return zlib.crc32(np.nan_to_num(values).astype("<f8").tobytes())
