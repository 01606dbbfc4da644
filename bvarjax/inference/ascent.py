"""`Optimize(exact=True)`: stochastic gradient ascent on a sampled model's own marginal likelihood.

By Fisher's identity the gradient is the posterior mean of the integrand's score. So the chains of `annealing.py` take
a step, optax takes one along their mean score, and so on. Each round begins with a short run of the model's own
sampler, to which the importance density is fitted again.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from bvarjax.core import runtime
from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Hyperprior, Sample
from bvarjax.core.marks import marked
from bvarjax.core.model import Model, Problem
from bvarjax.core.spec import with_values
from bvarjax.inference.annealing import Walkers, warmed
from bvarjax.inference.optimize import Optimum, judge
from bvarjax.inference.reference import Target, fitted, positions

_RATES = 0.15, 0.04, 0.04, 0.04  # Of each round, on the real line that a hyperparameter is mapped to.
_STEPS, _AVERAGED, _BATCHES = 160, 100, 5
_SETTLED_SLOPE, _SETTLED_DRIFT = 0.05, 0.5
_ADAM = optax.scale_by_adam(b1=0.7, b2=0.97, eps=0.01)

Values = dict[str, np.ndarray]


def climb(
    problem: Problem, model: Model, hyperpriors: dict[str, Hyperprior], seed: int
) -> tuple[Model, dict[str, Any]]:
    """`model` with the named hyperparameters at their optimum, and the status. The problem has no padding."""
    for number, rate in enumerate(_RATES):
        integrand = fitted(problem, Target(model, problem.data, marked(problem.model, Sample)), {}, seed)
        optimum = _round(warmed(integrand, np.random.default_rng([seed, number])), hyperpriors, rate)
        model = with_values(model, optimum.values)
        if number and not any(np.any(each) for each in (*optimum.slope.values(), *optimum.loose.values())):
            break
    status = judge(optimum._replace(steps=(number + 1) * optimum.steps))
    return model, {name.replace("optimiser", "exact optimiser"): value for name, value in status.items()}


def _round(walkers: Walkers, hyperpriors: dict[str, Hyperprior], rate: float) -> Optimum:
    """The average of the later steps, with any slope that is more than noise, and whatever is still drifting."""
    integrand = walkers.integrand
    places = positions(integrand.values)
    free, state = runtime.call(_begin, hyperpriors, integrand.values)
    path, slopes = [], []
    for _ in range(_STEPS):
        walkers.move(1.0, gain=0.1)
        if not np.isfinite(score := walkers.here.score.mean(axis=0)[_ravelled(places, hyperpriors)]).all():
            raise ModelError(f"The gradient in {', '.join(hyperpriors)} is not finite. Start elsewhere.")
        free, state, values, slope = runtime.call(_step, hyperpriors, free, state, score, np.float64(rate))
        integrand.values = integrand.values | values
        walkers.refresh()
        path.append(_ravelled(free, hyperpriors))
        slopes.append(slope)
    later, means = np.array(path[-_AVERAGED:]), np.reshape(slopes[-_AVERAGED:], (_BATCHES, -1, len(slope))).mean(axis=1)
    noise = 4 * means.std(axis=0, ddof=1) / np.sqrt(_BATCHES)
    steep = np.abs(means.mean(axis=0)) > _SETTLED_SLOPE + noise
    first, second = (half.mean(axis=0) for half in np.split(later, 2))

    def named(flat: np.ndarray) -> dict[str, Any]:
        return {name: flat[place] for name, place in positions(free).items()}

    values = runtime.call(_constrained, hyperpriors, named(later.mean(axis=0)))
    drifting = np.abs(second - first) > _SETTLED_DRIFT
    return Optimum(values, named(steep * means.mean(axis=0)), named(drifting), jnp.zeros(()), jnp.asarray(_STEPS))


def _ravelled(arrays: Values, names: dict[str, Hyperprior]) -> np.ndarray:
    """The named arrays end to end, in the order of their names."""
    return np.concatenate([np.ravel(arrays[name]) for name in sorted(names)])


def _constrained(hyperpriors: dict[str, Hyperprior], free: dict[str, Array]) -> dict[str, Array]:
    return {name: prior.constrain(free[name]) for name, prior in hyperpriors.items()}


def _begin(hyperpriors: dict[str, Hyperprior], values: dict[str, Array]) -> tuple[dict[str, Array], optax.OptState]:
    free = {name: prior.unconstrain(values[name]) for name, prior in hyperpriors.items()}
    return free, _ADAM.init(free)


def _step(
    hyperpriors: dict[str, Hyperprior], free: dict[str, Array], state: optax.OptState, score: Array, rate: Array
) -> tuple[Any, ...]:
    def tangent(free: dict[str, Array]) -> Array:
        """It has the slope of the log marginal likelihood plus the log hyperpriors."""
        values = _constrained(hyperpriors, free)
        return score @ ravel_pytree(values)[0] + sum(
            p.log_density(values[name]).sum() for name, p in hyperpriors.items()
        )

    slope = jax.grad(tangent)(free)
    direction, state = _ADAM.update(slope, state)
    free = optax.tree.add_scale(free, rate, direction)
    return free, state, _constrained(hyperpriors, free), ravel_pytree(slope)[0]
