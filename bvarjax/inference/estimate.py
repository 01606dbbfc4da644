"""From a problem to an estimate: optimise what is marked so, then sample."""

from typing import Any

import numpy as np
import optax

from bvarjax import runtime
from bvarjax.data.observations import Observations
from bvarjax.errors import ModelError
from bvarjax.hyper import Optimize, Sample, as_float64
from bvarjax.inference.chains import run_chains, unpadded
from bvarjax.inference.optimize import judge, maximiser
from bvarjax.models.base import Context, Estimate, Model, Problem, Settings, marked
from bvarjax.spec import check_integer, hyperparameters, with_values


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
    tuned, status = as_float64(problem.model), {}
    if optimised := marked(problem.model, Optimize):
        if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
            raise ModelError(f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {optimizer!r}.")
        optimum = runtime.call(maximiser(optimizer), tuned, problem.data, optimised)
        tuned, status = with_values(tuned, optimum.values), judge(optimum)
    sampled = marked(problem.model, Sample)
    constants = runtime.call(closed_forms, tuned, problem.data)
    draws = {} if tuned.sampler(Context(sampled)) is None else run_chains(problem, tuned, sampled, settings, progress)
    return assemble(model, observations, problem, settings, tuned, draws, constants, status)


def closed_forms(model: Model, data: Any) -> dict[str, Any]:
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
