"""The draws behind a `Forecast`, which can be read at any frequency and in any units.

`Paths` are one fit's. `Derived` and `Mixture`, in `compositions.py`, are built from other simulations.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.analysis import shock_effects
from bvarjax.analysis.explosive import warn_if_explosive
from bvarjax.analysis.forecast import Start, held_path, parameter_path, simulate, unscaled_path
from bvarjax.analysis.selection import Selection, positions
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Estimate
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import take
from bvarjax.identify.base import Identification, bound
from bvarjax.results.direct import direct_forecast
from bvarjax.results.labelling import require_finite, require_room
from bvarjax.results.linear_targets import SeriesPaths
from bvarjax.results.reporting import Joined, Reporting
from bvarjax.results.scenarios import Conditioning, Scenario, identified
from bvarjax.results.targets import Target

ByPeriod = Float[np.ndarray, "draw period"]
Sizes = Mapping[str, Sequence[float]]
"""Each shock's size in standard deviations, from the first date forecast."""


class Fitted(Protocol):
    """What a forecast needs of its `Fit`."""

    @property
    def _estimate(self) -> Estimate: ...

    @property
    def _reduced(self) -> ReducedForm: ...


class Simulation(abc.ABC):
    """Draws of some series' futures, joined to their past."""

    @property
    @abc.abstractmethod
    def names(self) -> pd.Index:
        """The series that can be read."""

    @property
    @abc.abstractmethod
    def ahead(self) -> pd.Index:
        """The rows after the sample."""

    @property
    @abc.abstractmethod
    def copies(self) -> np.ndarray:
        """A number for each draw, which the copies that resampling made of it share."""

    @abc.abstractmethod
    def dates(self, names: Sequence[str], frequency: str | None) -> pd.Index:
        """The periods at which these series are reported."""

    @abc.abstractmethod
    def values(self, name: str, units: str | None, periods: pd.Index) -> ByPeriod:
        """A series at periods of one frequency, which may lie in the sample; NaN where it cannot be given."""

    @abc.abstractmethod
    def observed(self, name: str, frequency: str | None, units: str | None) -> pd.Series:
        """What the data show of a series."""

    @abc.abstractmethod
    def own_units(self, name: str) -> str:
        """The units that a series has unless others are asked for."""

    @abc.abstractmethod
    def leaves(self) -> Iterator["Paths"]:
        """The paths that this is made from."""

    @abc.abstractmethod
    def with_leaves(self, changed: Callable[["Paths"], "Paths"]) -> "Simulation":
        """The same composition of changed paths."""

    @abc.abstractmethod
    def mixed(self, of_leaf: Callable[["Paths"], np.ndarray]) -> np.ndarray:
        """An array with a row for each of a leaf's draws, as one with a row for each of these draws."""


@dataclasses.dataclass(frozen=True, eq=False)
class Paths(Simulation):
    """One path of the future for each of a fit's draws.

    Attributes:
        exog: The exogenous regressors at each date ahead.
        series: The series asked for, then those that only conditions name, and the VAR's other variables.
        asked: How many of them were asked for.
        paths: Their values, which are shadow values where there is a floor.
        source: The fit's draw behind each path.
        whole: False for direct forecasts, whose dates are drawn apart.
    """

    fit: Fitted
    exog: np.ndarray
    scenario: Scenario
    series: tuple[str, ...]
    asked: int
    paths: SeriesPaths
    source: np.ndarray
    whole: bool = True

    @functools.cached_property
    def reporting(self) -> Reporting:
        """The fit's conversions."""
        reporting = Reporting(self.fit._reduced, len(self.exog))
        reporting.floors = {} if self.scenario.latent else reporting.floors
        return reporting

    @functools.cached_property
    def kept(self) -> tuple[Selection, np.ndarray]:
        """The selection of `series`, and where each of the VAR's variables stands in it."""
        return kept_series(self.fit._reduced, self.series[: self.asked], self.scenario)

    @functools.cached_property
    def names(self) -> pd.Index:
        return pd.Index(self.series)

    @property
    def ahead(self) -> pd.Index:
        return self.reporting.ahead

    @property
    def copies(self) -> np.ndarray:
        return np.arange(len(self.paths))

    def dates(self, names: Sequence[str], frequency: str | None) -> pd.Index:
        return self.reporting.dates(names, frequency)

    def values(self, name: str, units: str | None, periods: pd.Index) -> ByPeriod:
        paths = self.paths[..., self.series.index(name)]
        if self.reporting.is_plain(periods, units):
            return self.reporting.floored(name, paths[:, self.ahead.get_indexer(periods)])
        if units is not None or periods.dtype != self.ahead.dtype:
            self.require_whole("Another frequency or other units")
        with np.errstate(all="ignore"):
            return Joined(self.reporting, name, units, periods).values(paths, self.source)

    def observed(self, name: str, frequency: str | None, units: str | None) -> pd.Series:
        with np.errstate(all="ignore"):
            return self.reporting.observed(name, frequency, units)

    def own_units(self, name: str) -> str:
        return self.reporting.own_units(name)

    def leaves(self) -> Iterator["Paths"]:
        yield self

    def with_leaves(self, changed: Callable[["Paths"], "Paths"]) -> Simulation:
        return changed(self)

    def mixed(self, of_leaf: Callable[["Paths"], np.ndarray]) -> np.ndarray:
        return of_leaf(self)

    def require_whole(self, what: str) -> None:
        """Refuse a direct forecast."""
        if not self.whole:
            raise ModelError(f"{what} needs whole paths, which only method='iterated' draws.")

    def shocked(self, sizes: Sizes, identification: Identification) -> tuple["Paths", dict[str, Any]]:
        """The paths plus their responses to these shocks, and the identification's diagnostics.

        A draw that the identification leaves out takes the response of the draw that fills its place in `Fit.irf`.
        """
        self.require_whole("shocked")
        reduced, horizon = self.fit._reduced, len(self.exog)
        scheme, dates = bound(identification, reduced), max(map(len, sizes.values()))
        shocks = np.zeros((1, dates, len(scheme.names)))
        for place, own in zip(positions(scheme.names, list(sizes), "sizes"), sizes.values(), strict=True):
            shocks[0, : len(own), place] = own
        future = held_path(unscaled_path(reduced, horizon, self.scenario.drift), horizon)
        found = identified(scheme, reduced, future, self.ahead[:dates])
        impacts = found.impacts + found.impacts[-1:] * (horizon - dates)
        systems = shock_effects.systems_of(found.future, impacts, self.kept[0], np.empty(0, int), slice(None))
        with np.errstate(all="ignore"):
            paths = self.paths + take(shock_effects.responses_to(systems, shocks), self.source)
        require_finite("forecast", paths)
        return dataclasses.replace(self, paths=paths), found.diagnostics


def kept_series(reduced: ReducedForm, names: Sequence[str], scenario: Scenario) -> tuple[Selection, np.ndarray]:
    """The series that a forecast of `names` simulates, and where each of the VAR's variables stands among them."""
    named = list(dict.fromkeys(name for each in scenario.conditions for name in each.weights))
    selection = Selection(reduced, "var" if scenario.latent else list(dict.fromkeys(names)))
    if further := [name for name in named if name not in selection.names]:
        selection, _ = selection.joined(Selection(reduced, further, "conditions"))
    apart = (scenario.latent or not reduced.series.equals(reduced.variables)) and "var" not in reduced.series
    return selection.joined(Selection(reduced, "var" if apart else reduced.variables))


def simulated(
    fit: Fitted, exog: np.ndarray, names: Sequence[str], scenario: Scenario
) -> tuple[Paths, dict[str, Any], list[Target]]:
    """A fit's paths under a scenario, their diagnostics, and the targets that are left for reweighting to meet."""
    reduced, horizon = fit._reduced, len(exog)
    selection = kept_series(reduced, names, scenario)[0]
    require_room(reduced.estimate, "forecast", horizon * (len(selection) + len(names)))
    with np.errstate(all="ignore"):
        if scenario.conditions:
            run = Conditioning(reduced, Reporting(reduced, horizon), exog, selection, scenario).run()
            return (
                Paths(fit, exog, scenario, tuple(selection.names), len(names), run.paths, run.source),
                run.diagnostics,
                run.in_sample,
            )
        future = parameter_path(reduced, horizon, scenario.drift)
        paths = simulate(future, Start.of(reduced), exog, selection, reduced.estimate.generator("forecast"))
        warn_if_explosive(reduced, horizon, scenario.drift, paths[:, -1, : len(names)])
    require_finite("forecast", paths)
    return Paths(fit, exog, scenario, tuple(selection.names), len(names), paths, np.arange(len(paths))), {}, []


def direct(fit: Fitted, exog: np.ndarray, scenario: Scenario) -> Paths:
    """A fit's direct forecasts."""
    require_room(fit._estimate, "forecast", len(exog) * len(fit._reduced.series))
    with np.errstate(all="ignore"):
        paths = direct_forecast(fit._estimate, exog, scenario.drift)
    require_finite("forecast", paths)
    return Paths(
        fit, exog, scenario, tuple(fit._reduced.series), paths.shape[2], paths, np.arange(len(paths)), whole=False
    )
