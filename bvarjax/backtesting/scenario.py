"""Scoring forecasts that are conditional, or in other units than the data's.

Each draw's path is simulated and moved as in `Fit.forecast`. The part of a value that comes from the shocks which the
conditions leave free is normal given the rest, so the predictive density is again a mixture of normals.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from bvarjax.analysis import pooling, scores
from bvarjax.core.errors import DataError, ModelError, suggest
from bvarjax.core.estimate import Estimate
from bvarjax.core.model import Model
from bvarjax.core.reduced import ReducedForm
from bvarjax.data.observations import future_dates
from bvarjax.data.recipes import recipes
from bvarjax.results.conditions import Condition
from bvarjax.results.fit import Fit
from bvarjax.results.reporting import Reporting
from bvarjax.results.scenarios import Conditioning, Scenario
from bvarjax.results.simulation import Paths, kept_series
from bvarjax.results.summary import hyperparameter_table
from bvarjax.results.targets import Target, dated, last_row, period_of, targets
from bvarjax.results.tilt import tilted

ByOrigin: TypeAlias = Callable[[Any], Any] | Mapping[Any, Any]
"""The conditions at each origin."""

_BENCHMARK_DRAWS = 2000
_FURTHEST = 240  # rows after the longest horizon in which a condition may lie
_NARROW = 0.1  # Normals with less than this share of the variance would make a mixture spiky.


def check_origins(given: ByOrigin | None, origins: pd.Index) -> None:
    """Refuse a mapping of conditions that has none of the origins."""
    if isinstance(given, Mapping) and given and not origins.isin(list(_by_row(given, origins))).any():
        raise ModelError(f"No key of conditions is one of the origins, which run from {origins[0]} to {origins[-1]}.")


def _by_row(given: Mapping[Any, Any], rows: pd.Index) -> dict[Hashable, Any]:
    return {last_row(period_of(key, rows, "A key of conditions"), rows): each for key, each in given.items()}


def conditions_at(
    given: ByOrigin | None, origin: Hashable, data: pd.DataFrame, horizon: int, units: Mapping[str, str]
) -> tuple[Condition, ...]:
    """The user's conditions at an origin, with a period for each value."""
    if isinstance(given, Mapping):
        asked = _by_row(given, data.index).get(origin)
    else:
        asked = None if given is None else given(origin)
    rows = future_dates(pd.Index([origin]), horizon + _FURTHEST)

    def read(each: Any) -> tuple[Condition, ...]:
        try:
            return dated(each, rows[: max(horizon, 1)], rows[: max(horizon, 1)], units)
        except DataError:
            return dated(each, rows, rows, units)

    try:
        listed = asked if isinstance(asked, list | tuple) else [] if asked is None else [asked]
        conditions = tuple(each for part in listed for each in read(part))
        for name in (name for each in conditions for name in each.weights if name not in data):
            raise ModelError(f"conditions names {name!r}, which is not in the data. {suggest(name, data.columns)}")
    except (DataError, ModelError) as error:
        raise type(error)(f"At the origin {origin}: {error}") from None
    return conditions


class _Link(NamedTuple):
    """A value as scale · exp(x / divisor) + shift, where x, in `units`, is closer to linear in the model's series."""

    units: str | None
    scale: float = np.nan  # NaN where the value is x itself
    divisor: float = 1.0
    shift: float = 0.0

    @classmethod
    def of(cls, units: str | None, own: str) -> "_Link":
        if not recipes(own)[0].log:
            return cls(units)
        if units in ("annualized_pct", "yoy_pct"):
            return cls(units.replace("pct", "growth"), 100.0, 100.0, -100.0)
        return cls("log", 1.0) if units == "level" else cls(units)


@dataclasses.dataclass(frozen=True, eq=False)
class ScenarioTarget:
    """What is forecast from one origin, and under which conditions.

    Attributes:
        outcomes: The scored series in `units`, at each horizon's row.
        unknown: True for each of those that is to be forecast.
        frequencies: That of each scored series whose frequency is lower than the rows'.
        exog: The regressors from the end of the model's sample on.
    """

    outcomes: pd.DataFrame
    unknown: np.ndarray
    frequencies: Mapping[str, str | None]
    exog: pd.DataFrame
    conditions: tuple[Condition, ...]
    units: Mapping[str, str]
    drift: bool

    @property
    def tables(self) -> tuple[pd.DataFrame, ...]:
        """The data that the record depends on besides the window, for a checkpoint to compare."""
        return self.outcomes.where(self.unknown), self.exog if self.exog.shape[1] else self.exog.iloc[:0]

    def score(self, estimate: Estimate) -> dict[str, Any]:
        """The record of a fitted model."""
        record = self._record(cast(Model, estimate.model).reduce(estimate))
        return record | {"hyperparameters": hyperparameter_table(estimate)["value"].to_dict()}

    def score_benchmark(self, reduced: ReducedForm) -> dict[str, Any]:
        """The record of a benchmark, whose one draw is given many paths."""
        draws = {name: np.repeat(each, _BENCHMARK_DRAWS, axis=1) for name, each in reduced.estimate.draws.items()}
        copies = ReducedForm(dataclasses.replace(reduced.estimate, draws=draws), reduced.lags, reduced.intercept)
        return self._record(copies) | {"hyperparameters": {}}

    def _period(self, row: int, name: str) -> Hashable:
        date, frequency = self.outcomes.index[row], self.frequencies.get(name)
        return date if frequency is None else date.asfreq(frequency)

    def _run(self, reduced: ReducedForm) -> tuple[Conditioning, Reporting]:
        """The paths, as far as any outcome or condition lies. Conditions on series that it lacks are dropped."""
        index = reduced.estimate.observations.series.index
        own = [each for each in self.conditions if all(name in reduced.series for name in each.weights)]
        periods = [self._period(row, self.outcomes.columns[column]) for row, column in np.argwhere(self.unknown)]
        end = max(last_row(period, index) for period in [*periods, *(date for each in own for date in each.values)])
        distance = int(getattr(end - index[-1], "n", end - index[-1]))
        reporting = Reporting(reduced, max(distance, 1))
        exog = self.exog.reindex(reporting.ahead).to_numpy(float)
        if distance > 0 and np.isnan(exog).any():
            raise DataError(f"The conditions run to {end}, and exog does not. Move end earlier, or drop those dates.")
        scenario = Scenario(dated(own, reporting.ahead, reporting.ahead, {}), drift=self.drift)
        selection, exog = kept_series(reduced, list(self.outcomes.columns), scenario)[0], np.nan_to_num(exog)
        run = Conditioning(reduced, reporting, exog, selection, scenario).run()
        if run.in_sample:
            paths = Paths(Fit(reduced.estimate), exog, scenario, tuple(selection.names), 0, run.paths, run.source)
            soft = [target for target in targets(scenario.conditions, reporting.ahead) if target.soft]
            run.kept = tilted(paths, soft)[0].mixed(lambda leaf: leaf.copies)
        return run, reporting

    def _record(self, reduced: ReducedForm) -> dict[str, Any]:
        shape = self.unknown.shape
        record = {name: np.full(shape[:1] if "joint" in name else shape, np.nan) for name in scores.Scores._fields}
        record["quantiles"] = np.full((*shape, len(pooling.NORMAL_SCORES)), np.nan)
        with np.errstate(all="ignore"):
            run, reporting = self._run(reduced)
            for row in np.flatnonzero(self.unknown.any(axis=1)).tolist():
                asked, names = self.unknown[row], list(self.outcomes.columns[self.unknown[row]])
                links = [_Link.of(self.units.get(name), reporting.own_units(name)) for name in names]
                wanted = [
                    Target(Condition(name, (), units=link.units), self._period(row, name), 0.0)
                    for name, link in zip(names, links, strict=True)
                ]
                floor = [reporting.floors.get(name, -np.inf) if name not in self.units else -np.inf for name in names]
                actual = self.outcomes.to_numpy()[row, asked]
                for name, values in _scored(*run.normals(wanted), actual, links, np.array(floor)).items():
                    if record[name].ndim > 1:
                        record[name][row, asked] = values
                    elif asked.all():
                        record[name][row] = values
        return {name: values.tolist() for name, values in record.items()}


def _scored(
    mean: np.ndarray, cov: np.ndarray, actual: np.ndarray, links: list[_Link], floor: np.ndarray
) -> dict[str, Any]:
    """The scores of linked values of a mixture of normals. A value that the conditions fix has no density."""
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise ModelError("The forecast overflows, or a level that its units need is not positive in some draws.")
    within, between = np.einsum("dii->i", cov) / len(cov), mean.var(axis=0)
    free = within + between > 1e-16 * (1 + np.mean(mean**2, axis=0))
    if (narrow := free & (within < _NARROW * between)).any():  # Their spread moves into the covariances.
        centred = np.where(narrow, mean - mean.mean(axis=0), 0.0)
        mean, cov = mean - centred, cov + centred.T @ centred / len(mean)
    scale, divisor, shift = np.array([link[1:] for link in links]).T
    linked, var = ~np.isnan(scale), np.einsum("dii->di", cov) * free
    sample = np.maximum(pooling.stratified(mean, var), floor)
    sample = np.where(linked, scale * np.exp(sample / divisor) + shift, sample)
    found: dict[str, Any] = {name: np.full(len(actual), np.nan) for name in ("log_score", "normal_score")}
    found |= {"forecast": sample.mean(axis=0), "std": np.zeros(len(actual)), "crps": _sample_crps(sample, actual)}
    if free.any():
        inner = np.where(linked, divisor * np.log((actual - shift) / scale), actual)
        exact = scores.gaussian_mixture(mean[:, free], cov[:, free][..., free], inner[free], floor[free])._asdict()
        for name in found:
            found[name][free] = np.where(linked[free] & (name == "crps"), found[name][free], exact[name])
        first, second = (np.exp(k * mean / divisor + k**2 * var / divisor**2 / 2).mean(axis=0) for k in (1, 2))
        found["forecast"] = np.where(linked, scale * first + shift, found["forecast"])
        found["std"] = np.where(linked & free, scale * np.sqrt(second - first**2), found["std"])
        log_slope = np.where(linked & free, np.log((actual - shift) / divisor), 0.0)
        found["log_score"] -= log_slope
        found["joint_log_score"] = exact["joint_log_score"] - log_slope.sum()
        found["joint_log_score_error"] = exact["joint_log_score_error"]
    return found | {"quantiles": pooling.quantiles(sample)}


def _sample_crps(sample: np.ndarray, actual: np.ndarray) -> np.ndarray:
    ranks = (2 * np.arange(len(sample)) + 1 - len(sample)) / len(sample) ** 2
    return np.maximum(np.abs(sample - actual).mean(axis=0) - ranks @ np.sort(sample, axis=0), 0.0)
