"""Forecasts conditioned on future values (Waggoner and Zha 1999), through all shocks or chosen ones.

Given its parameters, a draw's future is linear in the standard normal shocks e of all dates, and the conditions
are R e = r. If e is an unconditional draw, e + R'(R R')⁻¹ (r - R e) is a draw from the conditional distribution.
With R restricted to the columns of chosen shocks, the others keep their unconditional distribution (Antolín-Díaz,
Petrella and Rubio-Ramírez 2021). A condition that is an interval first gets a value, drawn from its distribution
inside the interval, and is then met like the others.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bvarjax.analysis.forecast import pushed
from bvarjax.analysis.long_run import loaded_variance
from bvarjax.analysis.selection import Selection
from bvarjax.core.errors import DrawsError, ModelError
from bvarjax.core.var import VAR, chunks, take
from bvarjax.numerics.either_library import covariance_root
from bvarjax.numerics.truncated_normal import draw_in_box


class _System(NamedTuple):
    """One date's state = lagged states @ coefs + impact @ shocks, and series = loadings @ state."""

    coefs: np.ndarray  # (draw, lags * m, m)
    impact: np.ndarray  # (draw, m, shock)
    loadings: np.ndarray  # (draw or 1, N, m)


class Conditions(NamedTuple):
    """Linear conditions on the future of the selected series: low ≤ Σ weights · path ≤ high, or equality."""

    weights: np.ndarray  # (condition, horizon, N)
    low: np.ndarray  # (draw or 1, condition)
    high: np.ndarray  # equal to `low` where the condition is a single value
    labels: list[str]  # such as "'gdp' at 2026Q1"

    @property
    def exact(self) -> np.ndarray:
        """True for each condition that is a single value."""
        return np.all(self.low == self.high, axis=0)

    def take(self, draws: np.ndarray | slice | None) -> "Conditions":
        """The conditions of some draws."""
        return self._replace(low=take(self.low, draws), high=take(self.high, draws))

    def values(self, paths: np.ndarray) -> np.ndarray:
        """What paths (draw, horizon, N) make of each condition, (draw, condition)."""
        used = self.weights.any(axis=0)
        return paths[:, used] @ self.weights[:, used].T

    def exact_first(self) -> "Conditions":
        """The same conditions, with the intervals last."""
        order = np.argsort(~self.exact, kind="stable")
        return Conditions(self.weights[order], self.low[:, order], self.high[:, order], [self.labels[i] for i in order])


class _Problem(NamedTuple):
    """Some draws' conditions as root @ basis' @ shocks, where the columns of `basis` are orthonormal."""

    draws: slice
    systems: list[_System]
    basis: np.ndarray  # (draw, shocks, condition)
    root: np.ndarray  # lower triangular, (draw, condition, condition)
    unit: np.ndarray  # the size of a one-step error in each condition, (draw, condition)


def _chunked(
    weights: np.ndarray, future: Sequence[VAR], impacts: Sequence[np.ndarray] | None, selection: Selection
) -> Iterator[tuple[slice, list[_System]]]:
    """The draws in chunks that bound memory, each with its system at every date."""
    first = future[0]
    noisy = np.flatnonzero(weights.any(axis=(0, 1)) & (impacts is None and first.measurement is not None))
    width = first.size + len(noisy)
    each = len(weights) * (width * (3 * len(future) + first.lags) + 8 * len(weights))
    for part in chunks(len(first.coefs), each + len(future) * width * (width * first.lags + len(selection))):
        systems = [
            _system(var.take(part), None if impacts is None else take(impacts[step], part), selection, noisy)
            for step, var in enumerate(future)
        ]
        yield part, systems


def covariance(weights: np.ndarray, future: Sequence[VAR], selection: Selection) -> np.ndarray:
    """Each draw's covariance of sums of the future with these weights (sum, horizon, N)."""
    effects = (_effects(systems, weights) for _, systems in _chunked(weights, future, None, selection))
    return np.concatenate([each @ each.mT for each in effects])


def _problems(
    conditions: Conditions, future: Sequence[VAR], impacts: Sequence[np.ndarray] | None, selection: Selection
) -> Iterator[_Problem]:
    """The problem of each chunk of draws."""
    weights, first = conditions.weights, future[0]
    for part, systems in _chunked(weights, future, impacts, selection):
        seen = selection.measurement(first.take(part))
        variance = loaded_variance(seen.loadings, first.take(part).cov) + seen.noise_var
        unit = np.sqrt(variance @ np.sum(weights**2, axis=1).T)
        basis, triangle = np.linalg.qr((_effects(systems, weights) / unit[..., None]).mT)
        pivots = np.diagonal(triangle, axis1=1, axis2=2)
        free = np.abs(pivots).min(axis=0) > 1e-9
        if free.sum() < len(weights):
            raise ModelError(
                f"The condition on {conditions.labels[np.append(free, False).argmin()]} cannot be met: the shocks "
                "allowed do not move it, or other conditions fix it. Drop it, or allow more shocks."
            )
        signs = np.sign(pivots)[:, None]
        yield _Problem(part, systems, basis * signs, unit[..., None] * triangle.mT * signs, unit)


def _standardised(
    problem: _Problem, conditions: Conditions, centre: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Standard normals x for which centre + root @ x meets the conditions, and the intervals' log probability."""
    exact, root = conditions.exact.sum(), problem.root
    low, high = (bound - centre for bound in conditions.take(problem.draws)[1:3])
    fixed = np.linalg.solve(root[:, :exact, :exact], low[:, :exact, None])
    if exact == low.shape[1]:
        return fixed[..., 0], np.zeros(len(low))
    shift = (root[:, exact:, :exact] @ fixed)[..., 0]
    box = root[:, exact:, exact:], low[:, exact:] - shift, high[:, exact:] - shift
    drawn, log_probability = draw_in_box(generator, *box)
    return np.hstack([fixed[..., 0], drawn]), log_probability


def log_likelihood(
    conditions: Conditions,
    means: np.ndarray,
    future: Sequence[VAR],
    selection: Selection,
    generator: np.random.Generator,
) -> np.ndarray:
    """Each draw's log density of the values and log probability of the intervals, up to a constant."""
    conditions, out = conditions.exact_first(), np.empty(len(means))
    for problem in _problems(conditions, future, None, selection):
        x, log_probability = _standardised(problem, conditions, conditions.values(means[problem.draws]), generator)
        terms = x**2 / 2 + np.log(np.einsum("dii->di", problem.root))
        out[problem.draws] = log_probability - terms[:, conditions.exact].sum(axis=1)
    return out


class Driving(NamedTuple):
    """The only shocks that may move."""

    impacts: Sequence[np.ndarray]  # at each date ahead, (draw, n, shock)
    values: np.ndarray  # in the unconditional paths, (draw, horizon, shock)


def condition(
    paths: np.ndarray,
    means: np.ndarray,
    conditions: Conditions,
    future: Sequence[VAR],
    driving: Driving | None,
    selection: Selection,
    generator: np.random.Generator,
) -> np.ndarray:
    """Move unconditional draws, in place, to draws that meet the conditions.

    Args:
        paths: The selected series, (draw, horizon, N).
        means: Each draw's path without shocks.
        conditions: What the paths must meet.
        future: The VAR at each date ahead.
        driving: The shocks that may move; None for all of them, and the noise.
        selection: The series.
        generator: The source of the values inside intervals.

    Returns:
        Each draw's Kullback-Leibler divergence from N(0, I): half the squared length of the mean shocks that meet
        the values, less the log probability of the intervals.
    """
    conditions = conditions.exact_first()
    exact, divergence = conditions.exact, np.empty(len(paths))
    targets, units = np.empty((2, len(paths), len(exact)))
    for problem in _problems(conditions, future, driving and driving.impacts, selection):
        part, basis, root = problem.draws, problem.basis, problem.root
        now, centre = conditions.values(paths[part]), conditions.values(means[part])
        gaps = (conditions.take(part).low - centre)[:, exact, None]
        divergence[part] = np.sum(np.linalg.solve(root[:, exact][..., exact], gaps) ** 2, axis=(1, 2)) / 2
        if driving is not None:  # The other shocks stay as they were drawn, so they belong to the centre.
            drawn = driving.values[part].reshape(len(now), -1, 1)[:, : basis.shape[1]]
            centre = now - (root @ (basis.mT @ drawn))[..., 0]
        x, log_probability = _standardised(problem, conditions, centre, generator)
        divergence[part] -= np.minimum(log_probability, 0.0)
        targets[part] = np.where(exact, conditions.take(part).low, centre + (root @ x[..., None])[..., 0])
        shifts = basis @ np.linalg.solve(root, (targets[part] - now)[..., None])
        _add_shocks(paths[part], problem.systems, shifts.reshape(len(now), -1, problem.systems[0].impact.shape[-1]))
        units[part] = problem.unit
    size = np.abs(targets) + units + np.abs(conditions.weights).sum(axis=1) @ np.median(np.abs(paths), axis=(0, 1))
    if not (np.abs(conditions.values(paths) - targets) <= 1e-6 * size).all():
        raise DrawsError(
            "The conditions need shocks too large to compute with. Drop the later ones, allow more shocks, or "
            "tighten the prior if some draws are explosive."
        )
    for weights, target in zip(conditions.weights, targets.T, strict=True):
        if np.count_nonzero(weights) == 1:  # Remove the rounding error.
            paths[:, weights != 0] = target[:, None] / weights.sum()
    return divergence


def _system(var: VAR, impact: np.ndarray | None, selection: Selection, noisy: np.ndarray) -> _System:
    """The VAR, with the noise of the `noisy` series as further states."""
    seen, impact = selection.measurement(var), covariance_root(var.cov) if impact is None else impact
    if not len(noisy):
        return _System(var.lag_coefs, impact, seen.loadings)
    count, size, width = len(var.coefs), var.size, var.size + len(noisy)
    extra, noise_lags = np.arange(size, width), 0 if seen.noise_coefs is None else seen.noise_coefs.shape[1]
    coefs = np.zeros((count, max(var.lags, noise_lags), width, width))
    coefs[:, : var.lags, :size, :size] = var.lag_coefs.reshape(count, var.lags, size, size)
    if seen.noise_coefs is not None:
        coefs[:, :noise_lags, extra, extra] = seen.noise_coefs[..., noisy]
    both, loadings = np.zeros((count, width, width)), np.zeros((len(seen.loadings), len(selection), width))
    both[:, :size, :size], both[:, extra, extra] = impact, np.sqrt(seen.noise_var[:, noisy])
    loadings[..., :size], loadings[:, noisy, extra] = seen.loadings, 1.0
    return _System(coefs.reshape(count, -1, width), both, loadings)


def effects(path: Sequence[VAR], selection: Selection, weights: np.ndarray) -> np.ndarray:
    """The effect of each date's Cholesky shocks on Σ weights · series, (draw, date, n), for weights (date, N)."""
    systems = [_system(var, None, selection, np.empty(0, int)) for var in path]
    return _effects(systems, weights[None]).reshape(len(path[0].coefs), len(path), -1)


def _effects(systems: Sequence[_System], weights: np.ndarray) -> np.ndarray:
    """R, the effect of each date's shocks on each conditioned value, by a backward pass: (draw, condition, shocks)."""
    count, order, size = systems[0].coefs.shape
    by_state, blocks = np.zeros((count, len(weights), order)), []
    for step in range(np.nonzero(weights)[1].max(), -1, -1):
        system = systems[step]
        by_state[..., :size] += weights[:, step] @ system.loadings
        blocks.append(by_state[..., :size] @ system.impact)
        earlier = by_state[..., :size] @ system.coefs.mT
        earlier[..., : order - size] += by_state[..., size:]
        by_state = earlier
    return np.concatenate(blocks[::-1], axis=-1)


def _add_shocks(paths: np.ndarray, systems: Sequence[_System], shocks: np.ndarray) -> None:
    """Add to the paths the effect of shocks (draw, date, shock) at the first dates."""
    recent = np.zeros(systems[0].coefs.shape[:2])
    for step, system in enumerate(systems):
        state = system.coefs.mT @ recent[..., None]
        if step < shocks.shape[1]:
            state += system.impact @ shocks[:, step, :, None]
        paths[:, step] += (system.loadings @ state)[..., 0]
        recent = pushed(recent, state[..., 0])
