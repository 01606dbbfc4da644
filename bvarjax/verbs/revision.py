"""Why a forecast changed from one round to the next."""

import dataclasses
import itertools
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.analysis.selection import positions
from bvarjax.analysis.update import as_estimated
from bvarjax.core.errors import DataError, ModelError, muted
from bvarjax.core.runtime import one_call
from bvarjax.core.types import Dates
from bvarjax.data.observations import future_dates
from bvarjax.results.compositions import derived_in
from bvarjax.results.conditions import Around, Condition, Units, named_units
from bvarjax.results.fit import Fit
from bvarjax.results.forecasting import under
from bvarjax.results.forecasts import Forecast
from bvarjax.results.judgement import Judgement
from bvarjax.results.scenarios import Scenario
from bvarjax.results.targets import last_row, period_of
from bvarjax.results.views import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Revision:
    """The result of `bv.revision`.

    Attributes:
        target: What is forecast, such as "gdp in 2026".
        before: The old forecast's mean.
        after: The new forecast's mean, which is `before` plus all the impacts.
    """

    target: str
    before: float
    after: float
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A row for each cause, in the order applied, with its `impact` and the `forecast` after it."""
        return self._table.copy()

    def plot(self, *, figsize: tuple[float, float] | None = None, title: str | None = None) -> "Figure":
        """A waterfall from the old forecast to the new one, of this size in inches and under this heading."""
        from bvarjax.results.plots.waterfall import waterfall

        heading = self.target if title is None else title
        return waterfall(self._table["impact"], self.before, self.after, heading, figsize)

    def __repr__(self) -> str:
        return f"Revision of {self.target}: from {self.before:.4g} to {self.after:.4g}\n{self._table!r}"


class _Item(NamedTuple):
    """One condition or shock, and the place among a forecast's steps of the call that it was given in."""

    call: int
    step: Judgement


@dataclasses.dataclass(frozen=True)
class _Recipe:
    """How to make a forecast that lies between two others."""

    fit: Fit
    exog: pd.DataFrame
    settings: Scenario  # without conditions
    items: Mapping[Hashable, _Item]

    def made(self, view: View, end: Any, like: Forecast) -> Forecast:
        """The forecast up to the row `end`, with the derived series of `like`."""
        rows = self.fit._estimate.observations.series.index
        ahead = future_dates(rows, max(_distance(rows[-1], end), 1))
        items = [(call, _still_ahead(step, self.fit)) for call, step in self.items.values()]
        conditions = tuple(each for _, step in items if step.kind == "condition" for each in step.conditions)
        exog = self.exog[self.fit._estimate.observations.exog.columns].reindex(ahead).ffill().to_numpy()
        result = under(self.fit, exog, dataclasses.replace(self.settings, conditions=conditions), view)
        for derived in derived_in(like._simulation):
            if derived.formula is None:
                continue
            result = result._changed(simulation=dataclasses.replace(derived, base=result._simulation))
        later = sorted((item for item in items if item[1].kind != "condition"), key=lambda item: item[0])
        for _, group in itertools.groupby(later, lambda item: item[0]):
            steps = [step for _, step in group]
            result = result.tilt([each for step in steps for each in step.conditions])
            for step in (step for step in steps if step.sizes and step.identification is not None):
                result = result.shocked(step.sizes, step.identification)  # type: ignore[arg-type]
        return result


def _distance(first: Any, last: Any) -> int:
    return int(getattr(last - first, "n", last - first))


def _still_ahead(step: Judgement, fit: Fit) -> Judgement:
    """A step without the dates that a fit's data have overtaken."""
    series = fit._estimate.observations.series

    def is_open(condition: Condition, period: Any) -> bool:
        if (row := last_row(period, series.index)) > series.index[-1]:
            return True
        unpublished = series.reindex(columns=list(condition.weights)).loc[row].isna().any()
        return unpublished and (step.kind == "tilt" or isinstance(condition.values[period], Around))

    conditions = (
        dataclasses.replace(each, values={date: value for date, value in each.values.items() if is_open(each, date)})
        for each in step.conditions
    )
    sizes = {name: {d: size for d, size in own.items() if d > series.index[-1]} for name, own in step.sizes.items()}
    kept = {name: own for name, own in sizes.items() if own}
    return step._replace(conditions=tuple(each for each in conditions if each.values), sizes=kept)


def _items(forecast: Forecast) -> dict[Hashable, _Item]:
    """Each condition and shock, under a key that finds its counterpart in another round."""
    found: dict[Hashable, _Item] = {}
    for call, step in enumerate(forecast._judgements):
        single: list[tuple[tuple[str, ...], Judgement]] = []
        for each in step.conditions:
            frequencies = "".join(sorted({getattr(date, "freqstr", "") for date in each.values}))
            single.append(((step.kind, each.name, frequencies), Judgement(step.kind, (each,))))
        single += [(("shock", name, ""), step._replace(sizes={name: own})) for name, own in step.sizes.items()]
        for key, own in single:
            found[next((*key, count) for count in itertools.count() if (*key, count) not in found)] = _Item(call, own)
    return found


def _labels(items: Mapping[Any, _Item]) -> dict[Hashable, str]:
    """A condition goes by its series' name, with its dates where that is not enough."""
    labels: dict[Hashable, str] = {}
    names = [key[1] + {"shock": " shock", "tilt": " (tilt)"}.get(key[0], "") for key in items]
    for name, (key, (_, step)) in zip(names, items.items(), strict=True):
        dates = [str(date) for own in (*(c.values for c in step.conditions), *step.sizes.values()) for date in own]
        label = name if names.count(name) == 1 else f"{name}, {' to '.join(dict.fromkeys((dates[0], dates[-1])))}"
        while label in (*labels.values(), "new data", "re-estimation"):
            label += "'"
        labels[key] = label
    return labels


def _recipe(forecast: Forecast) -> _Recipe:
    leaf = next(forecast._simulation.leaves())
    leaf.require_whole("A revision")
    exog = pd.DataFrame(leaf.exog, leaf.ahead, leaf.fit._estimate.observations.exog.columns)
    return _Recipe(
        forecast.fit, exog, dataclasses.replace(leaf.scenario, conditions=(), latent=False), _items(forecast)
    )


def _same_parameters(old: Fit, new: Fit) -> bool:
    first, second = as_estimated(old._estimate), as_estimated(new._estimate)
    return (
        (first.model, first.settings) == (second.model, second.settings)
        and first.observations.series.equals(second.observations.series)
        and all(np.array_equal(own, second.draws.get(name, ()), equal_nan=True) for name, own in first.draws.items())
    )


def _with_new_data(old: Fit, new: Fit, exog: pd.DataFrame) -> Fit:
    """The old parameters on the new round's data."""
    if _same_parameters(old, new):
        return new
    regressors = new._estimate.observations.exog.combine_first(exog)[old._estimate.observations.exog.columns]
    try:
        return old.update(new.data, exog=regressors if regressors.shape[1] else None)
    except DataError as error:
        raise DataError(f"revision brings the old forecast's fit to the new one's data, and cannot. {error}") from None


def _steps(old: _Recipe, new: _Recipe) -> list[tuple[str, _Recipe | None]]:
    """Each cause, with the recipe after it; None where it changed nothing."""
    now = dataclasses.replace(old, exog=old.exog.combine_first(new.exog))
    steps: list[tuple[str, _Recipe | None]] = []

    def step(cause: str, changed: bool, **changes: Any) -> None:
        nonlocal now
        now = dataclasses.replace(now, **changes)
        steps.append((cause, now if changed else None))

    updated = _with_new_data(old.fit, new.fit, now.exog)
    step("new data", not updated.data.equals(old.fit.data), fit=updated)
    step("re-estimation", updated is not new.fit, fit=new.fit)
    if not np.array_equal(now.exog.loc[new.exog.index, new.exog.columns], new.exog):
        step("exogenous path", True, exog=new.exog.combine_first(now.exog))
    identification = new.settings.identification or old.settings.identification
    settings = dataclasses.replace(new.settings, identification=identification)
    order = {key: item for key, item in old.items.items() if key not in new.items} | dict(new.items)
    if (settings.learn, settings.drift) != (old.settings.learn, old.settings.drift):
        step(
            "forecast settings",
            True,
            settings=dataclasses.replace(now.settings, learn=settings.learn, drift=settings.drift),
        )
    for key, label in _labels(order).items():
        was, items = now.items.get(key), {each: item for each, item in now.items.items() if each != key}
        changed, used = True, now.settings
        if key in new.items:
            item = new.items[key]
            items = {each: (items | {key: item})[each] for each in order if each in items or each == key}
            changed = was is None or _still_ahead(was.step, new.fit) != item.step
            if any(each.shocks is not None for each in item.step.conditions):
                changed, used = changed or used != settings, settings
        elif was is not None:
            left = _still_ahead(was.step, new.fit)
            changed = bool(left.conditions or left.sizes)
        step(label, changed, items=items, settings=used)
    return steps


@one_call
def revision(old: Forecast, new: Forecast, variable: str, date: Dates, *, units: Units = None) -> Revision:
    """Why the mean of one value changed between two forecasts: new data, re-estimation, and each condition.

    The causes are applied to the old forecast one after another, so the impacts add up. The new data come first, at the
    old parameters and under those of the old conditions that they have not overtaken. Then come the new parameters, and
    then each condition, tilt and shock that was dropped, changed or added. One that is unchanged has no impact.

    Args:
        old: The earlier round's `Forecast`, perhaps from `bv.load`.
        new: The later round's.
        variable: A series, which may be derived.
        date: A period at any frequency, such as "2026Q4" or "2027". The new data may already cover it.
        units: A name of `bv.transform`. By default, the units in which `new` shows the series.

    Returns:
        A `Revision` with the means `before` and `after`. Its `to_frame()` has each cause's `impact`, and its `plot()`
        is a waterfall.

    Examples:
        >>> old = bv.fit(bv.BVAR(2), data[:-1]).forecast(6, conditions={"tbill": 0.5})
        >>> new = fit.forecast(5, conditions={"tbill": 0.2})
        >>> list(bv.revision(old, new, "inflation", "2010").to_frame().index)
        ['new data', 're-estimation', 'tbill']
    """
    for argument, given in {"old": old, "new": new}.items():
        if not isinstance(given, Forecast):
            raise ModelError(f"{argument} must be a Forecast, as fit.forecast returns; got a {type(given).__name__}.")
        if given._members:
            raise ModelError(f"{argument} is a pool. Explain each model's revision, and average them by its weights.")
    ahead, name = [each._simulation.ahead for each in (old, new)], str(variable)
    if ahead[0].dtype != ahead[1].dtype or ahead[0][0] > ahead[1][0]:
        raise ModelError(
            f"old starts at {ahead[0][0]} and new at {ahead[1][0]}. Give the earlier round first, on the same rows."
        )
    for each in old, new:
        positions(each._simulation.names.unique(), [name], "variable")
    asked = new._view.units.get(name) if units is None else named_units(units, new._simulation.names).get(name)
    if asked is None and (own := [each._simulation.own_units(name) for each in (old, new)])[0] != own[1]:
        raise ModelError(f"{name!r} is {own[0]!r} in the old forecast and {own[1]!r} in the new. Give units=.")
    period = period_of(date, ahead[1], "date")

    def mean(forecast: Forecast, which: str) -> float:
        values = forecast._simulation.values(name, asked, pd.Index([period]))
        if not np.isfinite(values).all():
            raise ModelError(
                f"The {which} forecast, which ends at {forecast._simulation.ahead[-1]}, cannot give {name!r} in "
                f"{period}. Check date and units, or raise its horizon."
            )
        return float(values.mean())

    before, after = mean(old, "old"), mean(new, "new")
    like = max((new, old), key=lambda each: sum(d.formula is not None for d in derived_in(each._simulation)))
    for derived in derived_in(like._simulation):
        if derived.formula is None and derived.name == name:
            raise derived.lost("A revision")
    steps, means = _steps(_recipe(old), _recipe(new)), [before]
    last = max((place for place, (_, recipe) in enumerate(steps) if recipe is not None), default=len(steps) - 1)
    kept = next(old._simulation.leaves()).names.intersection(next(new._simulation.leaves()).names)
    for place, (cause, recipe) in enumerate(steps):
        if place == last or recipe is None:
            means.append(after if place == last else means[-1])
            continue
        view = View(tuple(kept), recipe.fit._estimate.settings.num_chains, None, {}, {})
        try:
            with muted():
                means.append(mean(recipe.made(view, max(ahead[0][-1], ahead[1][-1]), like), "intermediate"))
        except ModelError as error:
            raise type(error)(f"On the way from the old forecast to the new, at the step {cause!r}: {error}") from None
    table = pd.DataFrame(
        {"impact": np.diff(means), "forecast": means[1:]}, pd.Index([c for c, _ in steps], name="cause")
    )
    return Revision(name + f" ({asked})" * bool(asked) + f" in {period}", before, after, table)
