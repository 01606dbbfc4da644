"""Forecasts conditioned on future values (Waggoner and Zha 1999), through all shocks or chosen ones.

Given its parameters, a draw's future is linear in the standard normal shocks e of all dates, and the conditions
are R e = r. If e is an unconditional draw, e + R'(R R')⁻¹ (r - R e) is a draw from the conditional distribution.

Let G be R without the effects of the shocks that may not move to meet each row. Then e moves only along the rows of G,
by G'(R G')⁻¹ (r - R e), and the other shocks keep their unconditional distribution (Antolín-Díaz, Petrella and
Rubio-Ramírez 2021). A condition that is an interval first gets a value, drawn from its distribution inside the
interval, and is then met like the others.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bvarjax.analysis import shock_effects
from bvarjax.analysis.forecast import Drawn
from bvarjax.analysis.long_run import loaded_variance
from bvarjax.analysis.selection import Selection
from bvarjax.analysis.shock_effects import Effects, System, Weights, flat, times_each_date
from bvarjax.core.errors import ModelError
from bvarjax.core.var import VAR, take
from bvarjax.numerics.truncated_normal import draw_in_box

ByCondition = Float[np.ndarray, "#draw condition"]
Roots = Float[np.ndarray, "draw condition condition"]

_SMALLEST_PIVOT = 1e-9  # in one-step errors; below it, the shocks do not move a condition
_WELL_APART = 1e-2  # With pivots above this share of their rows, R R' can be factored without losing accuracy.
_HELD_NUMBERS = 2**26


class Conditions(NamedTuple):
    """Linear conditions on the future of the selected series: low ≤ Σ weights · path ≤ high. Equalities come first."""

    weights: Weights
    low: ByCondition
    high: ByCondition  # equal to `low` where the condition is a single value
    labels: list[str]  # such as "'gdp' at 2026Q1"

    @property
    def exact(self) -> np.ndarray:
        """True for each condition that is a single value."""
        return np.all(self.low == self.high, axis=0)

    def take(self, draws: np.ndarray | slice | None) -> "Conditions":
        """The conditions of some draws."""
        return self._replace(low=take(self.low, draws), high=take(self.high, draws))

    def some(self, kept: np.ndarray) -> "Conditions":
        """The conditions where `kept` is true."""
        labels = [self.labels[place] for place in np.flatnonzero(kept)]
        return Conditions(self.weights[kept], self.low[:, kept], self.high[:, kept], labels)

    def values(self, paths: Float[np.ndarray, "draw horizon series"]) -> ByCondition:
        """What the paths make of each condition."""
        used = self.weights.any(axis=0)
        return paths[:, used] @ self.weights[:, used].T


class Driving(NamedTuple):
    """The shocks that may move to meet each condition."""

    rotations: Sequence[np.ndarray]  # at each date, identified shocks in terms of Cholesky ones, (draw, n, shock)
    allowed: np.ndarray  # (condition, shock); a row without any stands for all shocks, unidentified ones included

    @property
    def uniform(self) -> bool:
        """Whether the same shocks meet every condition."""
        return bool(self.allowed.all())


class Problem(NamedTuple):
    """Some draws' conditions as root @ x, where x are the coordinates of the shocks that may move."""

    draws: slice
    systems: list[System]
    directions: np.ndarray  # a row for each coordinate, (draw, condition, date * shock)
    orthonormal: bool  # If not, the rows are R itself, which is root times the orthonormal ones.
    root: Roots  # lower triangular
    unit: ByCondition  # the size of a one-step error in each condition
    by_all: ByCondition  # what the shocks that were drawn add to each condition
    by_movable: ByCondition  # the part of that which is root @ x

    def response(self, change: ByCondition) -> Float[np.ndarray, "draw horizon series"]:
        """What the series gain from the least shocks that change the conditions' values by so much."""
        x = substituted(self.root, change)
        for row in () if self.orthonormal else range(x.shape[1] - 1, -1, -1):  # Solve with the root's transpose too.
            x[:, row] -= np.vecdot(self.root[:, row + 1 :, row], x[:, row + 1 :])
            x[:, row] /= self.root[:, row, row]
        shocks = x[:, None] @ self.directions
        return shock_effects.responses_to(self.systems, shocks.reshape(len(x), -1, self.systems[0].impact.shape[-1]))


def substituted(root: Roots, values: ByCondition) -> ByCondition:
    """root⁻¹ values for lower triangular roots, with all draws in each step."""
    out = np.array(np.broadcast_to(values, root.shape[:2]))
    diagonal = np.einsum("dii->id", root)
    for row, (column, pivot) in enumerate(zip(out.T, diagonal, strict=True)):
        column -= np.vecdot(root[:, row, :row], out[:, :row])
        column /= pivot
    return out


class Problems:
    """The problem of each chunk of draws. With `keep` they are worked out once, if they fit in memory.

    Args:
        conditions: Their weights and labels are read.
        future: The VAR at each date ahead.
        selection: The series that the weights are on.
        drawn: The random numbers of the paths that are to be moved, if there are any.
        driving: The shocks that may move; None for all of them, and the noise.
    """

    def __init__(
        self,
        conditions: Conditions,
        future: Sequence[VAR],
        selection: Selection,
        drawn: Sequence[Drawn] | None = None,
        driving: Driving | None = None,
        keep: bool = False,
    ) -> None:
        self._weights, self._labels = conditions.weights, conditions.labels
        self._future, self._selection, self._drawn, self._driving = future, selection, drawn, driving
        self._noisy = shock_effects.noisy_series(self._weights, future[0])
        self._dates, seen = int(np.nonzero(self._weights)[1].max(initial=0)) + 1, selection.measurement(future[0])
        used = self._weights.any(axis=(0, 1))
        variance = loaded_variance(seen.loadings[:, used], future[0].cov) + seen.noise_var[:, used]
        self._unit = np.sqrt(variance @ np.sum(self._weights[..., used] ** 2, axis=1).T)
        numbers = len(future[0].coefs) * len(future) * (future[0].size + len(self._noisy)) * len(self._weights)
        self._kept = list(self._each()) if keep and numbers < _HELD_NUMBERS else None

    def __iter__(self) -> Iterator[Problem]:
        return self._each() if self._kept is None else iter(self._kept)

    def _each(self) -> Iterator[Problem]:
        first, driving = self._future[0], self._driving
        width = first.size + len(self._noisy) * (driving is None or not driving.uniform)
        for part in shock_effects.parts_of(self._weights, self._future, width):
            yield self._problem(part)

    def _problem(self, part: slice) -> Problem:
        driving, weights = self._driving, self._weights
        systems, unit, dates = self._systems(part, self._noisy), take(self._unit, part), self._dates
        shocks, width = self._shocks(part, self._noisy, dates), systems[0].impact.shape[-1]
        if driving is not None and driving.uniform:  # Only the chosen shocks need enter the systems.
            by_date, forth = shocks.reshape(len(shocks), 1, dates, width), self._rotations(part, width)[0]
            free = shock_effects.responses_to(systems[:dates], by_date[:, 0])
            by_all = np.tensordot(free, weights[:, :dates], ((1, 2), (1, 2)))
            systems = _turned(systems, forth)
            basis, root = self._triangular(flat(shock_effects.effects_on(systems, weights)), unit)
            x = basis @ flat(times_each_date(by_date, forth)).mT
            return Problem(part, systems, basis, True, root, unit, by_all, (root @ x)[..., 0])
        effects = shock_effects.effects_on(systems, weights)
        rows = flat(effects)
        by_all = (rows @ shocks)[..., 0]
        if driving is not None:
            basis, _ = self._triangular(self._movable(effects, part), unit)
            turn, root = self._triangular(rows @ basis.mT, unit)
            basis = turn @ basis
            return Problem(part, systems, basis, True, root, unit, by_all, (root @ (basis @ shocks))[..., 0])
        if (quick := _root_if_well_apart(rows, unit)) is not None:
            return Problem(part, systems, rows, False, quick, unit, by_all, by_all)
        basis, root = self._triangular(rows, unit)
        return Problem(part, systems, basis, True, root, unit, by_all, by_all)

    def _systems(self, part: slice, noisy: np.ndarray) -> list[System]:
        roots = None if self._drawn is None else [date.root for date in self._drawn]
        return shock_effects.systems_of(self._future, roots, self._selection, noisy, part)

    def _shocks(self, part: slice, noisy: np.ndarray, dates: int) -> np.ndarray:
        """The standard normals that were drawn, as a column for each draw."""
        if self._drawn is None:
            return np.zeros((1, dates * (self._future[0].size + len(noisy)), 1))
        by_date = [
            date.shocks[part] if date.noise is None else np.hstack([date.shocks[part], date.noise[part][:, noisy]])
            for date in self._drawn[:dates]
        ]
        return np.hstack(by_date)[..., None]

    def _rotations(self, part: slice, width: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each date's rotation, with zeros for the noise, and its transpose."""
        assert self._driving is not None
        distinct = {id(each): each for each in self._driving.rotations}
        padding = (0, 0), (0, width - self._future[0].size), (0, 0)
        forth = {key: np.pad(take(each, part), padding) for key, each in distinct.items()}
        back = {key: each.mT for key, each in forth.items()}
        return [forth[id(each)] for each in self._driving.rotations], [back[id(e)] for e in self._driving.rotations]

    def _movable(self, effects: Effects, part: slice) -> np.ndarray:
        """G: each condition's row of R, projected on its own shocks."""
        assert self._driving is not None
        allowed, (forth, back) = self._driving.allowed, self._rotations(part, effects.shape[-1])
        projected = times_each_date(times_each_date(effects, forth) * allowed[:, None], back)
        return np.where(allowed.any(axis=1, keepdims=True), flat(projected), flat(effects))

    def _triangular(self, rows: np.ndarray, unit: ByCondition) -> tuple[np.ndarray, Roots]:
        """Rows as root @ basis, with an orthonormal basis. Rows that depend on earlier ones are refused."""
        scaled = rows / unit[..., None]
        basis, triangle = np.linalg.qr(scaled.mT)
        pivots = np.diagonal(triangle, axis1=1, axis2=2)
        free = np.abs(pivots).min(axis=0) > _SMALLEST_PIVOT
        if free.sum() < rows.shape[1]:
            place = int(np.append(free, False).argmin())
            own = scaled[np.abs(pivots[:, place]).argmin() if place < len(free) else 0]
            others = [self._labels[each] for each in explaining(own[:place], own[place])]
            cause = f"the shocks allowed are taken up by {listing(others)}" if others else "its shocks do not move it"
            raise ModelError(
                f"The condition on {self._labels[place]} cannot be met: {cause}. Drop it, or allow more shocks."
            )
        signs = np.sign(pivots)[:, None]
        return (basis * signs).mT, unit[..., None] * triangle.mT * signs

    def untouched(self, weights: Weights) -> tuple[Float[np.ndarray, "draw sum"], Float[np.ndarray, "draw sum sum"]]:
        """What other sums owe to the shocks that the conditions neither see nor move, and its covariance.

        Given a draw's parameters that part is normal, and independent of all the rest of its path.
        """
        both, own = np.concatenate([weights, self._weights]), len(weights)
        noisy, parts, covariances = shock_effects.noisy_series(both, self._future[0]), [], []
        for part in shock_effects.parts_of(both, self._future, self._future[0].size + len(noisy)):
            effects = shock_effects.effects_on(self._systems(part, noisy), both)
            rows, taken = flat(effects[:, :own]), flat(effects[:, own:])
            if self._driving is not None:
                movable = self._movable(effects[:, own:], part)
                taken = np.hstack([taken, movable[:, self._driving.allowed.any(axis=1)]])
            if taken.shape[1]:
                _, sizes, basis = np.linalg.svd(taken / np.linalg.norm(taken, axis=2, keepdims=True), False)
                basis = basis * (sizes > _SMALLEST_PIVOT)[..., None]
                rows = rows - rows @ basis.mT @ basis
            parts.append((rows @ self._shocks(part, noisy, effects.shape[2]))[..., 0])
            covariances.append(rows @ rows.mT)
        return np.concatenate(parts), np.concatenate(covariances)


def _turned(systems: Sequence[System], rotations: Sequence[np.ndarray]) -> list[System]:
    """The systems with only these shocks. No shock moves after the last rotation's date."""
    impacts: dict[tuple[int, int], np.ndarray] = {}
    turned = []
    for system, rotation in zip(systems, rotations, strict=False):
        if (key := (id(system.impact), id(rotation))) not in impacts:
            impacts[key] = system.impact @ rotation
        turned.append(system._replace(impact=impacts[key]))
    return turned + [system._replace(impact=turned[-1].impact) for system in systems[len(turned) :]]


def _root_if_well_apart(rows: np.ndarray, unit: ByCondition) -> Roots | None:
    """The Cholesky factor of R R', which costs far less than a QR decomposition of R."""
    products = rows @ rows.mT
    try:
        root = np.linalg.cholesky(products)
    except np.linalg.LinAlgError:
        return None
    lengths = np.maximum(np.sqrt(np.einsum("dii->di", products)), unit)
    return root if np.all(np.einsum("dii->di", root) > _WELL_APART * lengths) else None


def explaining(earlier: np.ndarray, row: np.ndarray) -> np.ndarray:
    """The positions of the earlier rows that a row is a combination of."""
    if not len(earlier) or np.linalg.norm(row) <= _SMALLEST_PIVOT:
        return np.empty(0, int)
    shares = np.abs(np.linalg.lstsq(earlier.T, row)[0]) * np.linalg.norm(earlier, axis=1)
    return np.flatnonzero(shares > 1e-6 * shares.max())


def listing(labels: Sequence[str]) -> str:
    """Labels as a phrase."""
    return labels[0] if len(labels) == 1 else f"{', '.join(labels[:-1])} and {labels[-1]}"


def _standardised(
    problem: Problem, conditions: Conditions, centre: ByCondition, generator: np.random.Generator
) -> tuple[ByCondition, np.ndarray]:
    """Standard normals x for which centre + root @ x meets the conditions, and the intervals' log probability."""
    exact, root = conditions.exact.sum(), problem.root
    low, high = (bound - centre for bound in conditions.take(problem.draws)[1:3])
    fixed = substituted(root[:, :exact, :exact], low[:, :exact])
    if exact == low.shape[1]:
        return fixed, np.zeros(len(low))
    shift = (root[:, exact:, :exact] @ fixed[..., None])[..., 0]
    box = root[:, exact:, exact:], low[:, exact:] - shift, high[:, exact:] - shift
    drawn, log_probability = draw_in_box(generator, *box)
    return np.hstack([fixed, drawn]), log_probability


def log_likelihood(
    conditions: Conditions, means: ByCondition, problems: Problems, generator: np.random.Generator
) -> Float[np.ndarray, " draw"]:
    """Each draw's log density of the values and log probability of the intervals, up to a constant."""
    out = np.empty(len(means))
    for problem in problems:
        x, log_probability = _standardised(problem, conditions, means[problem.draws], generator)
        costs = x**2 / 2 + np.log(np.einsum("dii->di", problem.root))
        out[problem.draws] = log_probability - costs[:, conditions.exact].sum(axis=1)
    return out


class Met(NamedTuple):
    """What `condition` did to each draw."""

    values: ByCondition  # that it was moved to
    unit: ByCondition  # the size of a one-step error in each
    divergence: Float[np.ndarray, " draw"]


def condition(
    paths: Float[np.ndarray, "draw horizon series"],
    conditions: Conditions,
    problems: Problems,
    generator: np.random.Generator,
    stated: ByCondition,
) -> Met:
    """Move unconditional draws, in place, to draws that meet the conditions.

    The divergence is Kullback and Leibler's, from N(0, I): half the squared length of the mean shocks that reach the
    `stated` values, less the log probability of the intervals. `generator` draws the values inside those.
    """
    exact, now = int(conditions.exact.sum()), conditions.values(paths)
    met = Met(np.empty(now.shape), np.empty(now.shape), np.empty(len(now)))
    for problem in problems:
        part, root = problem.draws, problem.root
        gaps = (take(stated, part) - now[part] + problem.by_all)[:, :exact]
        met.divergence[part] = np.sum(substituted(root[:, :exact, :exact], gaps) ** 2, axis=1) / 2
        met.values[part], met.unit[part] = take(conditions.low, part), problem.unit
        if exact < now.shape[1]:
            centre = now[part] - problem.by_movable  # The other shocks stay as they were drawn.
            x, log_probability = _standardised(problem, conditions, centre, generator)
            met.values[part, exact:] = (centre + (root @ x[..., None])[..., 0])[:, exact:]
            met.divergence[part] -= np.minimum(log_probability, 0.0)
        paths[part] += problem.response(met.values[part] - now[part])
    return met
