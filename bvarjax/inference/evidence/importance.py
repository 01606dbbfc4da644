"""An importance density fitted to posterior draws, as a map from standard normals to a model's unknowns.

The unknowns that do not vary over time are jointly normal in their unconstrained coordinates. Given those, each path
has its own prior times a Gaussian approximation to its likelihood, so that the path is smoother when its step variance
is smaller. Discrete unknowns are independent of each other.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy import linalg

from bvarjax.core import runtime
from bvarjax.core.coordinates import Coordinates, Markov, Read
from bvarjax.core.errors import DrawsError
from bvarjax.core.estimate import Settings
from bvarjax.core.hyper import Hyperprior, as_float64
from bvarjax.core.model import Model, Problem
from bvarjax.core.shapes import Params
from bvarjax.core.spec import hyperparameters, with_values
from bvarjax.core.types import ModelData, PyTree, Values
from bvarjax.inference.chains import Chain, plain_run, start
from bvarjax.numerics import random
from bvarjax.numerics.densities import LOG_ROOT_TWO_PI
from bvarjax.numerics.guided_paths import Guess, guided_path

GROUP = 16
"""The number of points that one call of the compiled integrand takes."""

_MOST_DRAWS, _FEWEST_DRAWS = 1024, 256
_PILOT = Settings(num_samples=_FEWEST_DRAWS, num_warmup=400, thin=2)
_CENTRING_PASSES = 3
_UNSEEN = 0.5  # The draws that a discrete unknown is credited with, spread over its values.


class Target(NamedTuple):
    """A bound model with numbers for hyperparameters, its data, and the hyperpriors of those that are sampled."""

    model: Model
    data: ModelData
    hyperpriors: dict[str, Hyperprior]

    def values(self) -> dict[str, np.ndarray]:
        """The hyperparameters that are not sampled."""
        found = hyperparameters(self.model).items()
        return {name: np.asarray(value, float) for name, (value, _) in found if name not in self.hyperpriors}


class ImportanceDensity(NamedTuple):
    """The parameters of the map."""

    mean: dict[str, Values]
    root: Values  # of the covariance of the free unknowns, in the order of their names
    guesses: dict[str, Guess]
    chances: dict[str, Values]  # (..., values)
    centres: dict[str, Values]
    direct: Values  # if true, a path's noise is the path itself, and its prior is left out

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of normals and the number of uniforms behind a point."""
        normals = len(self.root) + sum(guess.score.size for guess in self.guesses.values())
        return normals, sum(chances[..., 0].size for chances in self.chances.values())


class _Reading(Coordinates):
    """Collects the unknowns of one posterior draw."""

    reads_posterior = True

    def __init__(self, target: Target, key: Array, record: Params, centres: dict[str, Values]) -> None:
        super().__init__(target.hyperpriors, key)
        self.record, self.centres = record, centres
        self.found: dict[str, dict[str, Array]] = {"free": {}, "paths": {}, "choices": {}, "centres": {}}

    def free(self, name: str, read: Read) -> Array:
        return self.found["free"].setdefault(name, read(self.record))

    def path(self, name: str, law: Markov, read: Read) -> Array:
        return self.found["paths"].setdefault(name, read(self.record).reshape(-1, *law.mean.shape))

    def choice(self, name: str, count: int, read: Read) -> Array:
        value = read(self.record).astype(int)
        self.found["choices"][name] = value[..., None] == jnp.arange(count)
        return value

    def centre(self, name: str, shape: tuple[int, ...]) -> Array:
        self.found["centres"][name] = self.record[name]
        return jnp.asarray(self.centres.get(name, jnp.zeros(shape)))

    def revise(self, change: Callable[[Params], Params]) -> None:
        self.record = self.record | change(self.record)


class _Proposing(Coordinates):
    """Makes the unknowns from noise. `total` starts as minus the log importance density, and ends as the log weight."""

    reads_posterior = True

    def __init__(self, target: Target, density: ImportanceDensity, normals: Array, uniforms: Array) -> None:
        super().__init__(target.hyperpriors, random.key(0))
        self.density, (mean, unravel) = density, ravel_pytree(density.mean)
        noise, of_paths = jnp.split(normals, [len(mean)])
        self.point = unravel(mean + density.root @ noise)
        self.noise = ravel_pytree({name: guess.score for name, guess in density.guesses.items()})[1](of_paths)
        self.uniforms = ravel_pytree({name: each[..., 0] for name, each in density.chances.items()})[1](uniforms)
        self.add(noise**2 / 2 + LOG_ROOT_TWO_PI + jnp.log(jnp.diag(density.root)))

    def free(self, name: str, read: Read) -> Array:
        return self.point[name]

    def path(self, name: str, law: Markov, read: Read) -> Array:
        direct, noise = self.density.direct, self.noise[name]
        path, log_ratio = guided_path(noise, law, self.density.guesses[name])
        self.add(jnp.where(direct, 0.0, log_ratio))
        return jnp.where(direct, noise, path)

    def choice(self, name: str, count: int, read: Read) -> Array:
        chances = jnp.asarray(self.density.chances[name])
        value = jnp.sum(chances.cumsum(axis=-1)[..., :-1] < self.uniforms[name][..., None], axis=-1)
        self.add(-jnp.log(jnp.take_along_axis(chances, value[..., None], axis=-1)))
        return value

    def centre(self, name: str, shape: tuple[int, ...]) -> Array:
        return jnp.asarray(self.density.centres[name])


def _read(target: Target, records: Params, centres: dict[str, Values], first: Array) -> dict[str, dict[str, Array]]:
    def one(own: tuple[Array, Params]) -> dict[str, dict[str, Array]]:
        trace = _Reading(target, random.key(own[0]), own[1], centres)
        target.model.integrand(target.data, trace)
        return trace.found | {"centres": {name: trace.record[name] for name in trace.found["centres"]}}

    return jax.lax.map(one, (first + jnp.arange(GROUP), records))


class Weighed(NamedTuple):
    """The log weights of a group of points, and their gradients in the normals and in the hyperparameters."""

    log_weight: Values
    pull: Values
    score: Values  # (point, element), with the hyperparameters in the order of their names


def weigh(
    target: Target, values: Mapping[str, Values], density: ImportanceDensity, normals: Values, uniforms: Values
) -> Weighed:
    """The integrand relative to the importance density, at these values of the hyperparameters."""

    def log_weight(normals: Array, values: Params, uniforms: Array) -> Array:
        trace = _Proposing(target, density, normals, uniforms)
        with_values(target.model, values).integrand(target.data, trace)
        return trace.total

    def one(point: tuple[Array, Array]) -> Weighed:
        found, (pull, scores) = jax.value_and_grad(log_weight, (0, 1))(point[0], values, point[1])
        return Weighed(found, pull, ravel_pytree(scores)[0])

    return jax.lax.map(one, (normals, uniforms))


class Integrand:
    """`weigh`, compiled, at the target's own hyperparameters."""

    def __init__(self, target: Target, density: ImportanceDensity) -> None:
        self.target, self.density = target, density
        self._fixed = jax.device_put((target, target.values(), density))
        self._program = runtime.compiled(weigh, *self._fixed, *(np.zeros((GROUP, size)) for size in density.sizes))

    def __call__(self, normals: Values, uniforms: Values) -> Weighed:
        return jax.tree.map(np.asarray, self._program(*self._fixed, normals, uniforms))


def _side_by_side(arrays: dict[str, np.ndarray], count: int) -> np.ndarray:
    return np.hstack([np.zeros((count, 0)), *(arrays[name].reshape(count, -1) for name in sorted(arrays))])


def positions(values: Mapping[str, Values]) -> dict[str, np.ndarray]:
    """Where each element of these arrays stands when they are laid end to end, in the order of their names."""
    ends = np.cumsum([0, *(np.size(values[name]) for name in sorted(values))])
    return {name: np.arange(*ends[i : i + 2]).reshape(np.shape(values[name])) for i, name in enumerate(sorted(values))}


def check_integrand(problem: Problem) -> None:
    """Raise the model's refusal, if it has one, before there are any draws. Nothing is compiled."""
    chain = Chain.of(problem, as_float64(problem.model), Settings())

    def read(chain: Chain) -> None:
        record = chain.sampler().record(start(chain), chain.data) if chain.samples else {}
        target = Target(chain.model, chain.data, chain.hyperpriors)
        chain.model.integrand(chain.data, _Reading(target, random.key(0), record, {}))

    jax.eval_shape(read, chain)


def fitted(problem: Problem, target: Target, draws: dict[str, np.ndarray], seed: int) -> Integrand:
    """The integrand under the importance density that suits these draws, or those of a short run if they are few."""
    if min((each.shape[0] * each.shape[1] for each in draws.values()), default=0) < _FEWEST_DRAWS:
        check_integrand(problem)
        draws = plain_run(problem, target.model, _PILOT._replace(seed=seed))
    found, centres = _unknowns(target, {name: each.reshape(-1, *each.shape[2:]) for name, each in draws.items()})
    count = len(jax.tree.leaves(found)[0])
    free = _side_by_side(found["free"], count)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)) or not free.std(axis=0).all():
        raise DrawsError("Some of the draws never move, or lie on a bound. Fit with more warm-up and more draws.")
    mean, root = {name: each.mean(axis=0) for name, each in found["free"].items()}, _covariance_root(free)
    chances = {
        name: (seen.sum(axis=0) + _UNSEEN / seen.shape[-1]) / (count + _UNSEEN)
        for name, seen in found["choices"].items()
    }
    blank = {name: Guess(np.zeros((*x.shape[1:], x.shape[-1])), 0 * x[0]) for name, x in found["paths"].items()}
    density = ImportanceDensity(mean, root, blank, chances, centres, np.array(True))
    guesses = _guesses(Integrand(target, density), free, found) if blank else {}
    return Integrand(target, density._replace(guesses=guesses, direct=np.array(False)))


def _unknowns(target: Target, draws: dict[str, np.ndarray]) -> tuple[dict[str, dict[str, np.ndarray]], PyTree]:
    """The coordinates of evenly spaced posterior draws, and the posterior means that parts used to define them."""
    total = len(next(iter(draws.values())))
    groups = np.linspace(0, total - 1, min(total, _MOST_DRAWS) // GROUP * GROUP).astype(int).reshape(-1, GROUP)

    def records(rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: each[rows] for name, each in draws.items()}

    shapes = jax.eval_shape(_read, target, records(groups[0]), {}, 0)["centres"]
    following = {name: np.zeros(shape.shape[1:]) for name, shape in shapes.items()}
    for _ in range(_CENTRING_PASSES if shapes else 1):
        centres = following
        parts = [runtime.call(_read, target, records(rows), centres, np.int64(rows[0])) for rows in groups]
        found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        following = {name: each.mean(axis=0) for name, each in found["centres"].items()}
    return found, centres


def _covariance_root(free: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the draws' covariance, with its correlations shrunk towards zero.

    The amount of shrinkage is chosen by two-fold cross-validation.
    """
    if not free.size:
        return np.zeros((0, 0))
    sd = free.std(axis=0)
    standard = (free - free.mean(axis=0)) / sd
    halves = [half.T @ half / len(half) for half in np.array_split(standard, 2)]

    def root(cov: np.ndarray, share: float) -> np.ndarray:
        return linalg.cholesky((1 - share) * cov + share * np.eye(len(cov)), lower=True)

    def loss(share: float) -> float:
        pairs = [(root(own, share), other) for own, other in (halves, halves[::-1])]
        return sum(2 * np.log(np.diag(r)).sum() + np.trace(linalg.cho_solve((r, True), other)) for r, other in pairs)

    best = min((0.001, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0), key=loss)
    return sd[:, None] * root((halves[0] + halves[1]) / 2, best)


def _guesses(direct: Integrand, free: np.ndarray, found: dict[str, dict[str, np.ndarray]]) -> dict[str, Guess]:
    """A Gaussian approximation to the likelihood of each path at each date.

    A Gaussian log likelihood has a gradient that is linear in the state, so the gradient is regressed on the state
    across the posterior draws.
    """
    density, count = direct.density, len(free)
    noise = (free - free.mean(axis=0)) @ np.linalg.inv(density.root).T
    normals = np.hstack([noise, _side_by_side(found["paths"], count)])
    middles = {name: np.cumsum(each, axis=-1) - each / 2 for name, each in density.chances.items()}
    uniforms = _side_by_side({name: np.sum(seen * middles[name], -1) for name, seen in found["choices"].items()}, count)
    groups = np.arange(count).reshape(-1, GROUP)
    pulls = np.concatenate([direct(normals[rows], uniforms[rows]).pull for rows in groups])[:, noise.shape[1] :]
    if not np.isfinite(pulls).all():
        raise DrawsError("The likelihood is not finite at some of the draws. Fit with more warm-up.")
    guesses = {}
    for name, paths in sorted(found["paths"].items()):
        own, pulls = np.split(pulls, [paths[0].size], axis=1)
        guesses[name] = _regression(paths, own.reshape(paths.shape))
    return guesses


def _regression(states: np.ndarray, pulls: np.ndarray) -> Guess:
    mean = states.mean(axis=0)
    gaps, sd = states - mean, states.std(axis=0)
    scale = np.where(sd > 0, sd, 1.0)
    cov = np.einsum("d...i,d...j->...ij", gaps / scale, gaps / scale) / len(gaps)
    cross = np.einsum("d...i,d...j->...ij", gaps / scale, pulls * scale) / len(gaps)
    slope = -np.linalg.solve(cov + 1e-6 * np.eye(mean.shape[-1]), cross)
    sizes, axes = np.linalg.eigh((slope + slope.mT) / 2)
    information = (axes * np.maximum(sizes, 0.0)[..., None, :]) @ axes.mT / scale[..., None] / scale[..., None, :]
    return Guess(information, pulls.mean(axis=0) + np.sum(information * mean[..., None, :], axis=-1))
