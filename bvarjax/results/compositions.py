"""Simulations that are made from others: with a derived series, or as a mixture of their draws."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bvarjax.core.errors import ModelError, suggest
from bvarjax.data.observations import future_dates
from bvarjax.data.recipes import periods_lost, stages, steps
from bvarjax.results.reporting import frequency_of, rows_in_year
from bvarjax.results.simulation import ByPeriod, Paths, Simulation
from bvarjax.results.targets import last_row

Formula: TypeAlias = Callable[[Mapping[str, np.ndarray]], ArrayLike] | Mapping[str, float]
"""A function of series by name, or the weights of a sum."""


class _Inputs(Mapping[str, np.ndarray]):
    """Series that are converted only if a formula asks for them."""

    def __init__(self, names: pd.Index, read: Callable[[str], np.ndarray], owner: str) -> None:
        self._names, self._read, self._owner = names.unique(), read, owner

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise ModelError(f"{self._owner!r} uses {name!r}, which is not in the forecast. {suggest(name, self)}")
        return self._read(str(name))

    def __contains__(self, name: object) -> bool:
        return str(name) in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Stored(NamedTuple):
    """A derived series at one frequency, as it was saved without its function."""

    periods: pd.Index
    values: ByPeriod
    observed: pd.Series


def stretch(periods: pd.Index, before: int) -> pd.Index:
    """Every period from `before` periods before the first of these to the last."""
    first, last = periods.min() - before, periods.max()
    return future_dates(pd.Index([first - 1]), int(getattr(last - first, "n", last - first)) + 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Derived(Simulation):
    """A simulation with one more series, which counts as a level.

    The formula is applied afresh at each frequency, so that an identity holds in annual tables as in quarterly ones.

    Attributes:
        units: Those in which the formula gets each series, where they are not its own.
        stored: The values by frequency, in place of a function, which cannot be saved.
    """

    base: Simulation
    name: str
    formula: Formula | None
    units: Mapping[str, str]
    stored: Mapping[str | None, Stored] = dataclasses.field(default_factory=dict)

    @property
    def names(self) -> pd.Index:
        return self.base.names if self.name in self.base.names else self.base.names.append(pd.Index([self.name]))

    @property
    def ahead(self) -> pd.Index:
        return self.base.ahead

    @property
    def copies(self) -> np.ndarray:
        return self.base.copies

    def dates(self, names: Sequence[str], frequency: str | None) -> pd.Index:
        return self.base.dates([name for name in names if name in self.base.names] or list(self.base.names), frequency)

    def values(self, name: str, units: str | None, periods: pd.Index) -> ByPeriod:
        if name != self.name:
            return self.base.values(name, units, periods)
        window = stretch(periods, 2 * rows_in_year(periods) + (periods_lost(units, periods) if units else 0))
        if self.formula is None:
            stored = self._stored(frequency_of(periods))
            level = pd.DataFrame(stored.values, columns=stored.periods).reindex(columns=window).to_numpy()
        else:
            shape = len(self.copies), len(window)
            level = self._applied(lambda each: self.base.values(each, self.units.get(each), window), shape)
        return _in_units(level, units, window)[:, window.get_indexer(periods)]

    def observed(self, name: str, frequency: str | None, units: str | None) -> pd.Series:
        if name != self.name:
            return self.base.observed(name, frequency, units)
        if self.formula is None:
            level = self._stored(frequency or frequency_of(self.ahead)).observed
        else:
            periods = self.base.observed(self.base.names[0], frequency, None).index

            def read(each: str) -> np.ndarray:
                return np.array(self.base.observed(each, frequency, self.units.get(each)).reindex(periods))[None]

            level = pd.Series(self._applied(read, (1, len(periods)))[0], periods)
        return pd.Series(_in_units(level.to_numpy(), units, level.index), level.index)

    def _applied(self, read: Callable[[str], np.ndarray], shape: tuple[int, int]) -> ByPeriod:
        inputs, formula = _Inputs(self.base.names, read, self.name), self.formula
        assert formula is not None
        with np.errstate(all="ignore"):
            found = formula(inputs) if callable(formula) else sum(w * inputs[name] for name, w in formula.items())
        if np.asarray(found).dtype.kind not in "biuf" or np.shape(found) not in (shape, ()):
            raise ModelError(
                f"The function for {self.name!r} must return numbers in the shape of its inputs, draws by dates, "
                f"here {shape}; it returned a {type(found).__name__} of shape {np.shape(found)}."
            )
        return np.broadcast_to(np.asarray(found, float), shape)

    def _stored(self, frequency: str | None) -> Stored:
        for key, stored in self.stored.items():
            if key == frequency or (key and frequency and pd.PeriodDtype(key) == pd.PeriodDtype(frequency)):
                return stored
        raise self.lost(f"The frequency {frequency!r}")

    def lost(self, what: str) -> ModelError:
        """The error for something that needs the function."""
        return ModelError(f"{what} needs the function of {self.name!r}, which a file does not keep. Assign it again.")

    def own_units(self, name: str) -> str:
        return "level" if name == self.name else self.base.own_units(name)

    def leaves(self) -> Iterator[Paths]:
        return self.base.leaves()

    def with_leaves(self, changed: Callable[[Paths], Paths]) -> Simulation:
        if self.formula is None:
            raise self.lost("A change to the paths")
        return dataclasses.replace(self, base=self.base.with_leaves(changed))

    def mixed(self, of_leaf: Callable[[Paths], np.ndarray]) -> np.ndarray:
        return self.base.mixed(of_leaf)


def _in_units(level: np.ndarray, units: str | None, periods: pd.Index) -> np.ndarray:
    with np.errstate(all="ignore"):
        return level if units is None else stages(steps(units, periods), np.array(level))[-1]


def with_series(base: Simulation, name: str, formula: Formula, units: Mapping[str, str]) -> Simulation:
    """The simulation with a derived series. One that was saved without its function gets this one in its place."""
    if (restored := _restored(base, name, formula)) is not None:
        return restored
    return Derived(base, name, formula, units)


def _restored(node: Simulation, name: str, formula: Formula) -> Simulation | None:
    if isinstance(node, Derived):
        if node.name == name:
            return dataclasses.replace(node, formula=formula, stored={}) if node.formula is None else None
        base = _restored(node.base, name, formula)
        return None if base is None else dataclasses.replace(node, base=base)
    if isinstance(node, Mixture):
        parts = [_restored(part, name, formula) for part in node.parts]
        if any(part is not None for part in parts):
            return dataclasses.replace(
                node, parts=tuple(new or old for new, old in zip(parts, node.parts, strict=True))
            )
    return None


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture(Simulation):
    """Draws picked from several simulations, for a pool, or from one, for a tilt.

    Attributes:
        part: The simulation that fills each place.
        draw: Which of its draws does.
        matched: For a tilt, each place's values of the quantities whose means it brought to zero.
    """

    parts: tuple[Simulation, ...]
    part: np.ndarray
    draw: np.ndarray
    matched: np.ndarray | None = None

    @functools.cached_property
    def names(self) -> pd.Index:
        return self.parts[0].names[np.all([self.parts[0].names.isin(each.names) for each in self.parts], axis=0)]

    @functools.cached_property
    def ahead(self) -> pd.Index:
        """At the lowest frequency among the parts, as far as all of them reach."""
        rows = min((each.ahead for each in self.parts), key=rows_in_year)
        return rows[[all(last_row(row, each.ahead) <= each.ahead[-1] for each in self.parts) for row in rows]]

    @functools.cached_property
    def copies(self) -> np.ndarray:
        return self._picked([each.copies for each in self.parts]) * len(self.parts) + self.part

    def _picked(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        out = np.empty((len(self.part), *arrays[0].shape[1:]), arrays[0].dtype)
        for place, array in enumerate(arrays):
            out[self.part == place] = array[self.draw[self.part == place]]
        return out

    def dates(self, names: Sequence[str], frequency: str | None) -> pd.Index:
        if frequency is None and any(each.ahead.dtype != self.ahead.dtype for each in self.parts):
            frequency = frequency_of(self.ahead)
        first, *others = (each.dates(names, frequency) for each in self.parts)
        return first[[all(date in dates for dates in others) for date in first]]

    def values(self, name: str, units: str | None, periods: pd.Index) -> ByPeriod:
        if units is None:
            self.own_units(name)
        return self._picked([each.values(name, units, periods) for each in self.parts])

    def observed(self, name: str, frequency: str | None, units: str | None) -> pd.Series:
        if frequency is None and self.parts[0].ahead.dtype != self.ahead.dtype:
            frequency = frequency_of(self.ahead)
        return self.parts[0].observed(name, frequency, units)

    def own_units(self, name: str) -> str:
        first, *others = dict.fromkeys(each.own_units(name) for each in self.parts)
        if others:
            raise ModelError(f"The pooled models have {name!r} as {first!r} and as {others[0]!r}. Name its units.")
        return first

    def leaves(self) -> Iterator[Paths]:
        return (leaf for each in self.parts for leaf in each.leaves())

    def with_leaves(self, changed: Callable[[Paths], Paths]) -> Simulation:
        return dataclasses.replace(self, parts=tuple(each.with_leaves(changed) for each in self.parts))

    def mixed(self, of_leaf: Callable[[Paths], np.ndarray]) -> np.ndarray:
        return self._picked([each.mixed(of_leaf) for each in self.parts])


def derived_in(node: Simulation) -> list[Derived]:
    """The derived series of a simulation that is not a pool, in the order in which they were assigned."""
    if isinstance(node, Derived):
        return [*derived_in(node.base), node]
    return derived_in(node.parts[0]) if isinstance(node, Mixture) else []
