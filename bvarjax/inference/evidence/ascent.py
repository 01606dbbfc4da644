"""`Optimize(exact=True)`: stochastic gradient ascent on a sampled model's own marginal likelihood.

By Fisher's identity the gradient is the posterior mean of the integrand's score. So the search is a chain of two
blocks: the particles take a step, and optax takes one along their mean score. Each round begins with a short run of the
model's own sampler, to which the importance density is fitted again.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from bvarjax.core import runtime
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Settings
from bvarjax.core.hyper import Hyperprior, Sample
from bvarjax.core.marks import marked
from bvarjax.core.model import Model, Problem
from bvarjax.core.on_demand import optax
from bvarjax.core.sampler import Context, Sampler
from bvarjax.core.spec import with_values
from bvarjax.core.types import PyTree, Values
from bvarjax.inference.chains import plain_run
from bvarjax.inference.evidence.annealing import warmed
from bvarjax.inference.evidence.importance import ImportanceDensity, Target, fitted, positions, weigh
from bvarjax.inference.evidence.particles import Particles, moves, stay, tamed
from bvarjax.inference.optimize import Optimum, judge
from bvarjax.numerics.either_library import KeyNoise

_RATES = 0.15, 0.04, 0.04, 0.04  # Of each round, on the real line that a hyperparameter is mapped to.
_STEPS, _AVERAGED, _BATCHES = 160, 100, 5
_SETTLED_SLOPE, _SETTLED_DRIFT = 0.05, 0.5
_GAIN = 0.1  # Of the particles' step sizes, which must follow a moving target.


class Round(NamedTuple):
    """The data of the search's chain."""

    target: Target
    values: dict[str, np.ndarray]  # of all the hyperparameters that are not sampled, at the start
    climbed: dict[str, Hyperprior]
    density: ImportanceDensity
    particles: Particles
    rate: Values


class AscentState(NamedTuple):
    """The particles and the optimiser."""

    particles: Particles
    free: dict[str, Array]  # the climbed hyperparameters, on the real line
    adam: optax.OptState
    slope: Array  # of the last step, in the order of their names


def climb(
    problem: Problem, model: Model, hyperpriors: dict[str, Hyperprior], seed: int
) -> tuple[Model, dict[str, Any]]:
    """`model` with the named hyperparameters at their optimum, and the status. The problem has no padding."""
    for number, rate in enumerate(_RATES):
        target = Target(model, problem.data, marked(problem.model, Sample))
        integrand, generator = fitted(problem, target, {}, seed), np.random.default_rng([seed, number])
        particles = warmed(integrand, generator).particles
        given = Round(target, target.values(), hyperpriors, integrand.density, particles, np.array(rate))
        settings = Settings(_AVERAGED, _STEPS - _AVERAGED, num_chains=1, seed=int(generator.integers(2**63)))
        optimum = _judged(given, plain_run(Problem(_Ascent(), given, {}, {}, settings), _Ascent(), settings))
        model = with_values(model, optimum.values)
        if number and not any(np.any(each) for each in (*optimum.slope.values(), *optimum.loose.values())):
            break
    status = judge(optimum._replace(steps=(number + 1) * optimum.steps))
    return model, {name.replace("optimiser", "exact optimiser"): value for name, value in status.items()}


class _Ascent(Model):
    """The search, as the chain runner sees it."""

    def sampler(self, context: Context) -> Sampler:
        return Sampler(_init, [_walk, _ascend], _record)


def _init(key: Array, given: Round) -> AscentState:
    free = {name: prior.unconstrain(given.values[name]) for name, prior in given.climbed.items()}
    return AscentState(given.particles, free, _adam().init(free), jnp.zeros_like(ravel_pytree(free)[0]))


def _walk(key: Array, state: AscentState, given: Round) -> AscentState:
    """Evaluate the particles at the new hyperparameters, and then apply each of their moves.

    The moves are taken in a loop, so that the integrand is compiled only once.
    """
    values, kinds = given.values | _constrained(given.climbed, state.free), [stay, *moves(state.particles)]

    def step(kind: Array, particles: Particles) -> Particles:
        def chosen(options: list[PyTree]) -> PyTree:
            return jax.tree.map(lambda *leaves: jnp.stack(leaves)[kind], *options)

        noise = KeyNoise(key)
        proposals = [move(particles, noise, 1.0, _GAIN) for move in kinds]
        points = chosen([(each.normals, each.uniforms) for each in proposals])
        there = tamed(weigh(given.target, values, given.density, *points))
        return chosen([each.decided(there) for each in proposals])

    return state._replace(particles=jax.lax.fori_loop(0, len(kinds), step, state.particles))


def _ascend(key: Array, state: AscentState, given: Round) -> AscentState:
    """One step of Adam along the particles' mean score."""
    score, places = state.particles.here.score.mean(axis=0), positions(given.values)

    def tangent(free: dict[str, Array]) -> Array:
        """It has the slope of the log marginal likelihood plus the log hyperpriors."""
        values = _constrained(given.climbed, free).items()
        terms = (score[places[name]] * value + given.climbed[name].log_density(value) for name, value in values)
        return jnp.asarray(sum(term.sum() for term in terms))

    slope = jax.grad(tangent)(state.free)
    direction, adam = _adam().update(slope, state.adam)
    return AscentState(
        state.particles, optax.tree.add_scale(state.free, given.rate, direction), adam, ravel_pytree(slope)[0]
    )


def _record(state: AscentState, given: Round) -> dict[str, Array]:
    """The hyperparameters and their gradient, with a flag in place of any value that is not finite.

    The chain runner would report such a value with advice that suits a sampler. `_judged` reads the flag instead.
    """
    found = {"free": ravel_pytree(state.free)[0], "slope": state.slope}
    return jax.tree.map(jnp.nan_to_num, found) | {"finite": jnp.isfinite(found["free"]).all()}


def _judged(given: Round, draws: dict[str, np.ndarray]) -> Optimum:
    """The optimum, as the average of the later steps, and whether the search has settled.

    It has not if the mean gradient exceeds its Monte Carlo error, or if the two halves of those steps disagree.
    """
    if not draws["finite"].all():
        raise ModelError(f"The gradient in {', '.join(given.climbed)} is not finite. Start elsewhere.")
    path, means = draws["free"][0], draws["slope"].reshape(_BATCHES, _AVERAGED // _BATCHES, -1).mean(axis=1)
    noise = 4 * means.std(axis=0, ddof=1) / np.sqrt(_BATCHES)
    steep = np.abs(means.mean(axis=0)) > _SETTLED_SLOPE + noise
    first, second = (half.mean(axis=0) for half in np.split(path, 2))
    places = positions({name: given.values[name] for name in given.climbed})

    def named(flat: np.ndarray) -> dict[str, Any]:
        return {name: flat[place] for name, place in places.items()}

    values = runtime.call(_constrained, given.climbed, named(path.mean(axis=0)))
    drifting = np.abs(second - first) > _SETTLED_DRIFT
    return Optimum(values, named(steep * means.mean(axis=0)), named(drifting), jnp.zeros(()), jnp.asarray(_STEPS))


def _constrained(hyperpriors: dict[str, Hyperprior], free: dict[str, Array]) -> dict[str, Array]:
    return {name: prior.constrain(free[name]) for name, prior in hyperpriors.items()}


def _adam() -> optax.GradientTransformation:
    return optax.scale_by_adam(b1=0.7, b2=0.97, eps=0.01)
