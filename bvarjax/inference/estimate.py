"""From a problem to an estimate: optimise what is marked so, then sample."""

from typing import Any

import numpy as np
import optax

from bvarjax.core import runtime
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.hyper import Hyperprior, Optimize, Sample, as_float64
from bvarjax.core.marks import marked
from bvarjax.core.model import Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.sampler import Context
from bvarjax.core.spec import check_integer, hyperparameters, with_values
from bvarjax.core.types import PyTree
from bvarjax.inference.chains import run_chains, unpadded
from bvarjax.inference.optimize import Optimum, judge, maximiser


def settle(defaults: Settings, **given: int | None) -> Settings:
    """The model's default settings, overridden by those that the user gave."""
    chosen = {name: value for name, value in given.items() if value is not None}
    for name, value in chosen.items():
        check_integer(name, value, 0 if name in ("seed", "num_warmup") else 1, 2**63 - 1)
    return defaults._replace(**{name: int(value) for name, value in chosen.items()})


def estimate(
    model: Model,
    observations: Observations,
    problem: Problem,
    settings: Settings,
    *,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
) -> Estimate:
    """Solve `problem`, which `model` prepared from `observations`. Call inside `runtime.computing()`."""
    tuned, status = tune(problem, optimizer)
    sampled = marked(problem.model, Sample)
    constants = runtime.call(closed_forms, tuned, problem.data)
    draws = {} if tuned.sampler(Context(sampled)) is None else run_chains(problem, tuned, sampled, settings, progress)
    return assemble(model, observations, problem, settings, tuned, draws, constants, status)


def tune(problem: Problem, optimizer: optax.GradientTransformation | None = None) -> tuple[Model, dict[str, Any]]:
    """The problem's model with numbers for hyperparameters, after any search, and the optimiser's status."""
    model, hyperpriors = as_float64(problem.model), searched(problem.model)
    if not hyperpriors:
        return model, {}
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ModelError(f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {optimizer!r}.")
    optimum = runtime.call(maximiser(optimizer), model, problem.data, hyperpriors)
    return with_values(model, optimum.values), verdict(problem.model, optimum)


class _OnRealLine(Hyperprior):
    """A hyperprior whose density is that of the coordinate that NUTS moves, so that its mode is never at a bound."""

    def log_density(self, value: object) -> Any:
        return Hyperprior(*self).log_free(self.unconstrain(value))


def searched(model: Model) -> dict[str, Hyperprior]:
    """The hyperpriors of what the optimiser moves: all marked `Optimize`, and what is sampled from the joint mode."""
    sampled = marked(model, Sample) if model.starts_at_mode else {}
    return marked(model, Optimize) | {name: _OnRealLine(*hyperprior) for name, hyperprior in sampled.items()}


def verdict(model: Model, optimum: Optimum) -> dict[str, Any]:
    """The optimiser's status. A sampled hyperparameter only starts at the optimum, so it raises no doubt."""
    optimised = marked(model, Optimize)
    slope = {name: value * (name in optimised) for name, value in optimum.slope.items()}
    status = judge(optimum._replace(slope=slope, loose={name: optimum.loose[name] for name in optimised}))
    return status if optimised else {}


def closed_forms(model: Model, data: PyTree) -> dict[str, Any]:
    """The model's constants, as a function to compile."""
    return model.constants(data)


def assemble(
    model: Model,
    observations: Observations,
    problem: Problem,
    settings: Settings,
    tuned: Model,
    draws: dict[str, np.ndarray],
    constants: dict[str, np.ndarray],
    status: dict[str, Any],
) -> Estimate:
    """Put the results of the compiled programs together, and let the model finish them."""
    fixed = {name: np.asarray(value) for name, (value, _) in hyperparameters(tuned).items() if name not in draws}
    constants = {name: unpadded(problem, name, value) for name, value in constants.items()}
    for name, value in constants.items():
        if not np.isfinite(value).all():
            raise ModelError(f"The posterior's {name} is not finite. Check the hyperparameters for extreme values.")
    constants = problem.constants | fixed | constants
    status = status | {"independent draws": problem.independent}
    return model.finish(Estimate(model, observations, settings, draws, constants, problem.dims, problem.coords, status))
