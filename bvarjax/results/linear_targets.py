"""Targets in any units and at any frequency, as linear conditions on the simulated rows and what those leave out."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.analysis.conditional import ByCondition, Conditions, explaining
from bvarjax.analysis.selection import Selection
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.var import take
from bvarjax.results.conditions import Between
from bvarjax.results.reporting import Joined, Reporting
from bvarjax.results.targets import Target

SeriesPaths = Float[np.ndarray, "draw horizon series"]


def on_shadows(targets: Sequence[Target], reporting: Reporting) -> Iterator[Target]:
    """The targets, with those at a series' floor turned into intervals for its shadow value."""
    rows = reporting.ahead
    for target in targets:
        (name, weight), *others = target.condition.weights.items()
        as_it_is = target.condition.units_by_series().get(name) in (None, reporting.own_units(name))
        if others or weight != 1 or name not in reporting.floors or not as_it_is:
            yield target
            continue
        (low, high), floor = target.ends, reporting.floors[name]
        if high < floor:
            raise ModelError(f"The condition on {target.label} lies below that series' floor, {floor:g}. Raise it.")
        target = target._replace(condition=dataclasses.replace(target.condition, units=None))
        in_rows = getattr(target.period, "freq", None) == getattr(rows, "freq", None)
        if target.soft or low > floor:
            yield target
        elif high == floor and not in_rows:  # An average is at the floor only if each of its rows is.
            within = rows[rows.asfreq(getattr(target.period, "freq", None)) == target.period]
            yield from (Target(target.condition, row, Between(None, floor)) for row in within)
        elif np.isfinite(high):
            yield target._replace(value=Between(None if in_rows else floor, high))


class Linear:
    """The targets' values as offsets + Σ weights · path, around a central path, and their exact values.

    Args:
        targets: What is valued.
        reporting: The fit's conversions.
        selection: The series of the paths.
        centre: Gives a central path, (horizon, N). It is called only if some target needs a conversion.

    Attributes:
        offsets: For each of the fit's draws, or for all, the part of each value that the weights do not give.
        into_past: True for each target that involves unobserved values of the sample.
        converted: Whether any target needs a conversion, so that its exact value may differ from the linear one.
    """

    def __init__(
        self, targets: Sequence[Target], reporting: Reporting, selection: Selection, centre: Callable[[], np.ndarray]
    ) -> None:
        self._direct = np.zeros((len(targets), len(reporting.ahead), len(selection)))
        groups: dict[tuple[str, str | None, object], list[tuple[int, float]]] = {}
        for row, target in enumerate(targets):
            units, weights = target.condition.units_by_series(), target.condition.weights
            frequency, step = getattr(target.period, "freq", None), reporting.steps.get(target.period)
            for name, weight in weights.items():
                if step is not None and name not in units and (name not in reporting.floors or weights == {name: 1}):
                    self._direct[row, step, _column(selection, name)] = weight
                else:
                    groups.setdefault((name, units.get(name), frequency), []).append((row, weight))
        self._joined: list[tuple[Joined, int, np.ndarray, np.ndarray]] = []
        self.weights, self.converted, centre = self._direct.copy(), bool(groups), functools.cache(centre)
        self.offsets, self.into_past = np.zeros((1, len(targets))), np.zeros(len(targets), bool)
        for (name, own_units, _), members in groups.items():
            rows, factors = map(np.array, zip(*members, strict=True))
            joined = Joined(reporting, name, own_units, pd.Index([targets[row].period for row in rows]))
            column = _column(selection, name)
            slopes = joined.slopes(centre()[:, column]).T
            for row in rows[~np.isfinite(slopes).all(axis=1)]:
                raise DataError(f"The condition on {targets[row].label} needs a positive level, which {name!r} lacks.")
            slopes[np.abs(slopes) <= 1e-12 * np.abs(slopes).max(axis=1, keepdims=True)] = 0.0
            self.weights[rows, :, column] += factors[:, None] * slopes
            self._joined.append((joined, column, rows, factors))
        if groups:
            path = centre().copy()
            for name in reporting.floors.keys() & set(selection.names):
                path[:, _column(selection, name)] = reporting.floored(name, path[:, _column(selection, name)])
            paths = np.broadcast_to(path, (max(len(each[0].past) for each in self._joined), *path.shape))
            self.offsets = self.values(paths, None) - np.tensordot(self.weights, path)
            sizes = np.abs(self.offsets).mean(axis=0) + np.tensordot(abs(self.weights), abs(path))
            self.into_past = self.offsets.std(axis=0) > 1e-9 * sizes
        self._targets = targets

    def values(self, paths: SeriesPaths, source: np.ndarray | None) -> ByCondition:
        """The exact values. `source` is the fit's draw behind each path."""
        used = self._direct.any(axis=0)
        out = paths[:, used] @ self._direct[:, used].T
        for joined, column, rows, factors in self._joined:
            out[:, rows] += factors * joined.values(paths[..., column], source)
        return out

    def conditions(self, source: np.ndarray) -> Conditions:
        """The targets as linear conditions on the paths of these draws of the fit."""
        low, high = np.array([target.ends for target in self._targets], float).reshape(-1, 2).T
        offsets = take(self.offsets, source)
        return Conditions(self.weights, low - offsets, high - offsets, [target.label for target in self._targets])

    def implied(self) -> dict[int, np.ndarray]:
        """The targets that are combinations of earlier ones, each with the positions of those."""
        rows = self.weights[:, self.weights.any(axis=0)]
        basis, kept, found = np.empty((0, rows.shape[1])), [], {}
        for place, row in enumerate(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)):
            rest = row - basis.T @ (basis @ row)
            if (length := np.linalg.norm(rest)) > 1e-9:
                basis = np.vstack([basis, rest / length])
                kept.append(place)
            else:
                found[place] = np.array(kept, int)[explaining(rows[kept], row)]
        return found


def _column(selection: Selection, name: str) -> int:
    """An observed series comes before a latent variable of the same name."""
    return selection.names.tolist().index(name)
