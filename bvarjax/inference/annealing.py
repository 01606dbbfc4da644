"""Annealed importance sampling (Neal 2001, Statistics and Computing 11, 125-139), in the noise of a `Reference`.

With a thousand unknowns, the weights of the best normal density still fall on a handful of draws. So each draw is
carried to the posterior through densities in between, and its weight is gathered on the way. The runs are
independent, and each weight has the marginal likelihood as its mean, however poor the fit's draws were.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import special

from bvarjax.core import runtime
from bvarjax.inference.reference import GROUP, Integrand, Weighed

_ACCEPTANCE = np.array([0.85, 0.4])  # Of the move of the normals, and of that of the uniforms.
_FRICTION = 0.6
_SLICE_DRIFT = 0.07
_IMPOSSIBLE = -1e30
_LARGEST_PULL = 1e3
_PILOT_STEPS, _FEWEST_STEPS, _MOST_STEPS = 64, 24, 600
_FEWEST_RUNS, _FEWEST_EVALUATIONS = 128, 24_000
_SCOUTING_STEPS, _FURTHEST = 48, 5.0  # Weights can look even though they miss a direction: free chains then stray.
_AIMED_VARIANCE = 0.4  # Of the log weights.


class Walkers:
    """A group of Markov chains, whose target is the importance density times the weight to some power.

    Normals move by Hamiltonian steps with lasting momentum (Horowitz 1991), in which the importance density's own
    part is an exact rotation. Rejections are bunched by a drifting slice variable (Neal 2020, arXiv:2001.11950).
    A share of the uniforms is drawn afresh.
    """

    def __init__(self, integrand: Integrand, generator: np.random.Generator, sizes: np.ndarray) -> None:
        self.integrand, self.generator, self.sizes = integrand, generator, sizes.copy()
        normals, uniforms = integrand.reference.sizes
        self.normals, self.momentum = generator.standard_normal((2, GROUP, normals))
        self.uniforms, self.slice = generator.random((GROUP, uniforms)), generator.uniform(-1, 1, GROUP)
        self.here = self._weigh(self.normals, self.uniforms)

    def _weigh(self, normals: np.ndarray, uniforms: np.ndarray) -> Weighed:
        log_weight, pull, score = self.integrand(normals, uniforms)
        log_weight = np.where(np.isfinite(log_weight), np.maximum(log_weight, _IMPOSSIBLE), _IMPOSSIBLE)
        return Weighed(log_weight, np.nan_to_num(pull).clip(-_LARGEST_PULL, _LARGEST_PULL), score)

    def refresh(self) -> None:
        """Weigh the points again, after the hyperparameters have changed."""
        self.here = self._weigh(self.normals, self.uniforms)

    def move(self, power: float, gain: float = 0.0) -> None:
        """One step of each kind. With a `gain` their sizes adapt, and the target is no longer kept exactly."""
        rates = [self._glide(power) if self.normals.size else 1.0, self._jump(power) if self.uniforms.size else 1.0]
        self.sizes = np.minimum(self.sizes * np.exp(gain * (np.array(rates) - _ACCEPTANCE)), 1.0)

    def _take(self, taken: np.ndarray, there: Weighed) -> None:
        self.here = Weighed(*(np.where(taken, new.T, old.T).T for new, old in zip(there, self.here, strict=True)))

    def _glide(self, power: float) -> float:
        angle = self.sizes[0] * self.generator.uniform(0.4, 1.4, (GROUP, 1))
        kept = np.exp(-_FRICTION * angle)
        start = kept * self.momentum + np.sqrt(1 - kept**2) * self.generator.standard_normal(self.normals.shape)
        kicked = start + angle / 2 * power * self.here.pull
        normals = np.cos(angle) * self.normals + np.sin(angle) * kicked
        there = self._weigh(normals, self.uniforms)
        end = np.cos(angle) * kicked - np.sin(angle) * self.normals + angle / 2 * power * there.pull
        spent = np.sum(normals**2 + end**2 - self.normals**2 - start**2, axis=1) / 2
        ratio = np.exp(np.clip(power * (there.log_weight - self.here.log_weight) - spent, -700, 700))
        level = (self.slice + 1 + _SLICE_DRIFT) % 2 - 1
        taken = np.abs(level) < ratio
        self.slice = np.where(taken, level / ratio, level)
        self.normals = np.where(taken[:, None], normals, self.normals)
        self.momentum = np.where(taken[:, None], end, -start)
        self._take(taken, there)
        return float(np.minimum(ratio, 1).mean())

    def _jump(self, power: float) -> float:
        chosen, fresh = self.generator.random((2, *self.uniforms.shape))
        uniforms = np.where(chosen < self.sizes[1], fresh, self.uniforms)
        there = self._weigh(self.normals, uniforms)
        chance = np.exp(np.minimum(power * (there.log_weight - self.here.log_weight), 0))
        taken = self.generator.random(GROUP) < chance
        self.uniforms = np.where(taken[:, None], uniforms, self.uniforms)
        self._take(taken, there)
        return float(chance.mean())

    def anneal(self, steps: int, gain: float = 0.0, stop: threading.Event | None = None) -> np.ndarray:
        """Carry the points from the importance density to the posterior, and return their log weights."""
        powers, log_weights = np.sin(np.linspace(0, np.pi / 2, steps + 1)) ** 2, np.zeros(GROUP)
        for power, rise in zip(powers[1:], np.diff(powers), strict=True):
            if stop is not None and stop.is_set():
                break
            log_weights += rise * self.here.log_weight
            self.move(power, gain)
        return log_weights


def warmed(integrand: Integrand, generator: np.random.Generator) -> Walkers:
    """Chains near the posterior, whose steps have found their sizes."""
    walkers = Walkers(integrand, generator, np.array([0.3, 0.2]))
    walkers.anneal(_PILOT_STEPS, gain=0.5)
    return walkers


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
    """Pilot runs choose the length of the runs that count, and are then thrown away."""
    scouts = warmed(integrand, generator)
    for _ in range(_SCOUTING_STEPS):
        scouts.move(1.0, gain=0.1)
    reach, sizes = np.median(np.abs(scouts.normals), axis=0).max(initial=0), scouts.sizes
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
    stop = threading.Event()

    def run(own: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        with runtime.computing():
            walkers = Walkers(integrand, own, sizes)
            log_weights, scores = walkers.anneal(steps, stop=stop), [walkers.here.score]
            for _ in range(0 if stop.is_set() else steps // 10):
                walkers.move(1.0)
                scores.append(walkers.here.score)
        return log_weights, np.mean(scores, axis=0)

    with ThreadPoolExecutor(runtime.cores()) as pool:
        try:
            log_weights, scores = zip(*pool.map(run, generator.spawn(groups)), strict=True)
        finally:
            stop.set()
    return np.concatenate(log_weights), np.concatenate(scores)


def summarised(log_weights: np.ndarray, scores: np.ndarray) -> Integral:
    """Pool the weights.

    A sample tends to lack its rare large weights, and then the jackknife's error is too small. So the error is at
    least that of log-normal weights whose upper half is as spread as the sample's.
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
