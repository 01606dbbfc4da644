"""Annealed importance sampling (Neal 2001, Statistics and Computing 11, 125-139), from an `ImportanceDensity`.

With a thousand unknowns, the weights of the best normal density still fall on a handful of draws. So each draw is
carried to the posterior through densities in between, and its weight is gathered on the way. The runs are
independent, and each weight has the marginal likelihood as its mean, however poor the fit's draws were.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from bvarjax.core import runtime
from bvarjax.core.on_demand import special
from bvarjax.inference.evidence.importance import GROUP, Integrand
from bvarjax.inference.evidence.particles import Particles, moves, tamed

_PILOT_STEPS, _FEWEST_STEPS, _MOST_STEPS = 64, 24, 600
_FEWEST_RUNS, _FEWEST_EVALUATIONS = 128, 24_000
# Importance weights can be nearly equal even when the proposal misses part of the posterior. To detect that, unweighted
# chains run from the proposal, and are checked for leaving the region that it covers.
_SCOUTING_STEPS, _FURTHEST = 48, 5.0
_AIMED_VARIANCE = 0.4  # Of the log weights.


class Annealer:
    """A group of particles, which start as independent draws from the importance density."""

    def __init__(self, integrand: Integrand, generator: np.random.Generator, sizes: np.ndarray) -> None:
        self.integrand, self.generator = integrand, generator
        normals, momentum = generator.standard_normal((2, GROUP, integrand.density.sizes[0]))
        uniforms, level = generator.random((GROUP, integrand.density.sizes[1])), generator.uniform(-1, 1, GROUP)
        self.particles = Particles(normals, uniforms, momentum, level, tamed(integrand(normals, uniforms)), *sizes)

    def move(self, power: float, gain: float = 0.0) -> None:
        """One step of each kind."""
        for move in moves(self.particles):
            normals, uniforms, decided = move(self.particles, self.generator, power, gain)
            self.particles = decided(tamed(self.integrand(normals, uniforms)))

    def anneal(self, steps: int, gain: float = 0.0, stop: threading.Event | None = None) -> np.ndarray:
        """Carry the points from the importance density to the posterior, and return their log weights."""
        powers, log_weights = np.sin(np.linspace(0, np.pi / 2, steps + 1)) ** 2, np.zeros(GROUP)
        for power, rise in zip(powers[1:], np.diff(powers), strict=True):
            if stop is not None and stop.is_set():
                break
            log_weights += rise * self.particles.here.log_weight
            self.move(power, gain)
        return log_weights


def warmed(integrand: Integrand, generator: np.random.Generator) -> Annealer:
    """Chains near the posterior, whose steps have found their sizes."""
    annealer = Annealer(integrand, generator, np.array([0.3, 0.2]))
    annealer.anneal(_PILOT_STEPS, gain=0.5)
    return annealer


class Integral(NamedTuple):
    """A log integral and its gradient in the hyperparameters, each with its standard error."""

    value: float
    error: float
    gradient: np.ndarray
    gradient_error: np.ndarray
    effective_size: float
    runs: int
    too_narrow: bool = False  # whether the posterior reaches far beyond the importance density


def integrate(integrand: Integrand, generator: np.random.Generator, effort: float = 1.0) -> Integral:
    """Estimate the log marginal likelihood.

    Pilot runs choose the number of annealing steps. They are left out of the estimate, which would otherwise be biased.
    """
    scouts = warmed(integrand, generator)
    for _ in range(_SCOUTING_STEPS):
        scouts.move(1.0, gain=0.1)
    reach = np.median(np.abs(scouts.particles.normals), axis=0).max(initial=0)
    sizes = np.array([scouts.particles.angle, scouts.particles.share])
    pilot = _runs(integrand, generator, sizes, 2, _PILOT_STEPS)[0]
    needed = _PILOT_STEPS * np.subtract(*np.quantile(pilot, [0.84, 0.16])) ** 2 / 4 / _AIMED_VARIANCE
    steps = int(np.clip(needed, _FEWEST_STEPS, _MOST_STEPS))
    runs = max(_FEWEST_RUNS, _FEWEST_EVALUATIONS / steps)
    longer = effort if needed > _MOST_STEPS else np.sqrt(effort)
    groups = max(int(np.ceil(runs * effort / longer / GROUP)), 2)
    found = summarised(*_runs(integrand, generator, sizes, groups, max(int(steps * longer), 2)))
    return found._replace(too_narrow=bool(reach > _FURTHEST))


def _runs(
    integrand: Integrand, generator: np.random.Generator, sizes: np.ndarray, groups: int, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The log weights, and each run's score averaged over some further steps in the posterior."""
    stop, caller = threading.Event(), runtime.Caller.current()

    def run(own: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        with runtime.computing(caller):
            annealer = Annealer(integrand, own, sizes)
            log_weights, scores = annealer.anneal(steps, stop=stop), [annealer.particles.here.score]
            for _ in range(0 if stop.is_set() else steps // 10):
                annealer.move(1.0)
                scores.append(annealer.particles.here.score)
        return log_weights, np.mean(scores, axis=0)

    with ThreadPoolExecutor(runtime.cores()) as pool:
        try:
            log_weights, scores = zip(*pool.map(run, generator.spawn(groups)), strict=True)
        finally:
            stop.set()
    return np.concatenate(log_weights), np.concatenate(scores)


def summarised(log_weights: np.ndarray, scores: np.ndarray) -> Integral:
    """Average the importance weights, and give the standard error of the result.

    Rare large weights are often absent from a sample, and the jackknife then understates the error. So the error is
    never reported as less than it would be for log-normal weights with the spread of the sample's upper half.
    """
    count, shares = len(log_weights), special.softmax(log_weights)
    rest = np.maximum(1 - shares, np.finfo(float).eps)
    jackknife = np.sqrt((count - 1) * np.log(rest).var())
    spread = np.subtract(*np.quantile(log_weights, [0.9, 0.5])) / special.ndtri(0.9)
    log_normal = np.sqrt(np.logaddexp(np.log1p(-1 / count), spread**2 - np.log(count)))
    with np.errstate(invalid="ignore"):
        scores = np.where(shares[:, None] > 0, scores, 0.0)
        gradient = shares @ scores
        gradient_error = np.sqrt((shares / rest) ** 2 @ (scores - gradient) ** 2)
    value = special.logsumexp(log_weights) - np.log(count)
    return Integral(value, max(jackknife, log_normal), gradient, gradient_error, 1 / np.sum(shares**2), count)
