"""A forecast, and what can be done with it afterwards."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis.selection import listed
from bvarjax.core.errors import ModelError, muted, warn
from bvarjax.core.runtime import one_call
from bvarjax.core.spec import FrozenMapping
from bvarjax.core.types import Dates, Names, Table
from bvarjax.data.dates import period_frequency
from bvarjax.identify import Cholesky
from bvarjax.identify.base import Identification
from bvarjax.results import forecast_files, history
from bvarjax.results.compositions import Formula, with_series
from bvarjax.results.conditions import Condition, Units, checked_weights, named_units
from bvarjax.results.draws import Draws
from bvarjax.results.forecast_origins import Simulated
from bvarjax.results.judgement import Judgement, dated_sizes, from_first_date
from bvarjax.results.simulation import Paths, Simulation
from bvarjax.results.targets import dated, targets
from bvarjax.results.tilt import tilted
from bvarjax.results.views import View, shown

_CHOLESKY = Cholesky()


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Forecast(Draws):
    """The result of `Fit.forecast` and `bv.pool`: `Draws` that remember their fit, their paths and their conditions.

    It never changes. Each method returns a new forecast from the same draws.

    Attributes:
        draws: A DataArray over `chain`, `draw`, `time` and `variable`.
        history: The observed series before it, at the same frequency and in the same units.
        diagnostics: The plausibility of any conditions, and the effective draws after any reweighting.

    Examples:
        >>> baseline = fit.forecast(9, conditions=[bv.Condition("tbill", {"2009Q4": 0.2})])
        >>> tighter = baseline.shocked({"tbill": [1, 1]})
        >>> table = (tighter.to("Y") - baseline.to("Y")).to_frame()
    """

    _simulation: Simulation
    _view: View
    _judgements: tuple[Judgement, ...] = ()
    _members: Mapping[str, float] = FrozenMapping()  # the weights of a pool
    _before: Callable[[], Simulation] | None = None  # what its plot lays it over

    @property
    def fit(self) -> Any:
        """The `Fit` that it came from. A pool has none."""
        if self._members:
            raise ModelError(f"A pool has no single fit: it mixes {', '.join(self._members)}.")
        return next(self._simulation.leaves()).fit

    @property
    def conditions(self) -> list[Condition]:
        """The conditions that it was given or tilted to, with a period for each value."""
        return [each for step in self._judgements for each in step.conditions]

    def _changed(self, **changes: Any) -> "Forecast":
        state = {name: getattr(self, f"_{name}") for name in ("simulation", "view", "judgements", "members", "before")}
        state["diagnostics"] = self.diagnostics
        return assembled(**state | changes)

    def __sub__(self, other: Draws) -> Draws:
        """The difference draw by draw, as in `scenario - baseline`."""
        result = super().__sub__(other)
        if isinstance(other, Forecast) and not np.array_equal(self._simulation.copies, other._simulation.copies):
            warn(
                "Only one of these forecasts was tilted or pooled in this way, so their draws are not pairs. The mean "
                "of the difference is right, but its median and bands mean nothing. Subtract the medians instead."
            )
        return result

    @one_call
    def to(self, frequency: str | None = None, units: Units = None) -> "Forecast":
        """The same draws at another frequency or in other units. Nothing is simulated again.

        What is not given stays as it is shown. With neither argument, both return to those of the data.

        Args:
            frequency: "M", "Q" or "Y", as in `Fit.forecast`. A last period that the paths do not complete is left out.
            units: A name of `bv.transform`, such as "level" or "yoy_pct", or a mapping by series.

        Returns:
            A `Forecast`.

        Examples:
            >>> years = fit.forecast(9).to("Y", units={"unemployment": "diff"})
        """
        view = self._view._replace(sums={})
        if frequency is None and units is None:
            return self._changed(view=view._replace(frequency=None, units={}))
        if frequency is not None:
            view = view._replace(frequency=period_frequency(frequency))
        if units is not None:
            valid = self._simulation.names.unique() if isinstance(units, Mapping) else pd.Index(view.names)
            view = view._replace(units=named_units(units, valid))
        return self._changed(view=view)

    @one_call
    def tilt(self, conditions: Condition | list[Condition] | Table) -> "Forecast":
        """The same draws, reweighted as little as will meet the conditions, and then resampled.

        Args:
            conditions: As in `Fit.forecast`, and also on derived series. A number or a `bv.Around` sets a mean, and its
                `sd` a standard deviation. A `bv.Between` sets the `probability` of its interval, by default one.

        Returns:
            A `Forecast` whose `diagnostics` give the "effective draws" and the weights' "divergence" from equal ones.

        Raises:
            ModelError: If no weights can meet the conditions. It names those at fault.

        References:
            Robertson, Tallman and Whiteman (2005), Forecasting using relative entropy.

        Examples:
            >>> risk = bv.Condition("inflation", {"2010Q2": bv.Between(None, 0, probability=0.3)})
            >>> round(float(fit.forecast(4).tilt([risk]).sel(variable="inflation", time="2010Q2").probability(0)), 2)
            0.3
        """
        ahead, view = self._simulation.ahead, self._view
        if view.sums:
            raise ModelError("tilt needs a forecast that is not cumulated. Use units= in place of cumulate.")
        if not (given := dated(conditions, ahead, self._simulation.dates(view.names, view.frequency), view.units)):
            return self
        for each in (each for each in given if each.shocks is not None):
            raise ModelError(f"tilt moves no shocks, and the Condition on {each.subject} names some. Leave them out.")
        moved, found = tilted(self._simulation, targets(given, ahead))
        earlier = {f"{key} before tilting" if key in found else key: own for key, own in self.diagnostics.items()}
        return self._after(Judgement("tilt", given), moved, earlier | found)

    @one_call
    def shocked(self, sizes: Mapping[str, Any], identification: Identification = _CHOLESKY) -> "Forecast":
        """The same draws plus their responses to structural shocks. Any conditions are not imposed again.

        Args:
            sizes: For each shock, standard deviations: a number or a list from the first date on, or a mapping by date.
            identification: A member of `bv.identify`.

        Returns:
            A `Forecast`. Subtract this one from it for the scenario's effect, with bands of its own.

        Examples:
            >>> baseline = fit.forecast(8)
            >>> effect = baseline.shocked({"tbill": [2, 1]}) - baseline
        """
        ahead, diagnostics = self._simulation.ahead, dict(self.diagnostics)
        if any(leaf.ahead.dtype != ahead.dtype or leaf.ahead[0] != ahead[0] for leaf in self._simulation.leaves()):
            raise ModelError("The pooled forecasts start at different rows. Shock each of them, and pool the results.")
        by_date = dated_sizes(sizes, ahead)

        def changed(leaf: Paths) -> Paths:
            paths, found = leaf.shocked(from_first_date(by_date, ahead), identification)
            diagnostics.update({f"{key} of the shocks" if key in diagnostics else key: v for key, v in found.items()})
            return paths

        step = Judgement("shock", sizes=by_date, identification=identification)
        return self._after(step, self._simulation.with_leaves(changed), diagnostics)

    def _after(self, step: Judgement, moved: Simulation, diagnostics: dict[str, Any]) -> "Forecast":
        before, judgements = functools.partial(_itself, self._simulation), (*self._judgements, step)
        return self._changed(simulation=moved, judgements=judgements, before=before, diagnostics=diagnostics)

    @one_call
    def assign(self, /, **series: Formula) -> "Forecast":
        """The forecast with derived series, such as a real rate or a total, each with its history.

        A function gets its inputs in the units that this forecast shows. It is applied again after `to`, `tilt` and
        `shocked`, at the frequency that is then shown, so an identity holds in every draw of every table. For `units`,
        the new series counts as a level.

        Args:
            **series: By name, a function of a mapping from names to arrays of draws by dates, or a mapping from series
                to their weights in a sum. A later one may use an earlier one.

        Returns:
            A `Forecast`.

        Examples:
            >>> real = fit.forecast(8).assign(real_rate=lambda s: s["tbill"] - s["inflation"])
        """
        result = self
        if self._view.sums:
            raise ModelError("assign needs a forecast that is not cumulated. Use units= in place of cumulate.")
        for name, formula in series.items():
            if isinstance(formula, Mapping | pd.Series):
                formula = checked_weights(formula, repr(name))
            elif not callable(formula):
                raise ModelError(f"{name!r} needs a function, as in lambda s: s['a'] - s['b']; got {formula!r}.")
            view, before = result._view, result._before
            units = {other: own for other, own in view.units.items() if other != name}
            result = result._changed(
                simulation=with_series(result._simulation, name, formula, view.units),
                view=view._replace(names=tuple(dict.fromkeys((*view.names, name))), units=units),
                before=before and functools.partial(_assigned, before, name, formula, view.units),
            )
        return result

    @one_call
    def historical_decomposition(
        self,
        identification: Identification = _CHOLESKY,
        *,
        at: Dates | None = None,
        variables: Names | None = None,
        split_exog: bool = False,
    ) -> Draws:
        """`Fit.historical_decomposition`, run on through the forecast. Each draw's parts add up to its path.

        Args:
            identification: A member of `bv.identify`.
            at: A date, a list, a slice or "all"; by default every date of the sample and the forecast.
            variables: The series to report; by default those of the forecast that are not derived.
            split_exog: Whether each exogenous regressor has a part of its own.

        Returns:
            `Draws` over `time, variable, shock`, in the rows and units of the data.

        Examples:
            >>> parts = fit.forecast(8, conditions={"tbill": 2.0}).historical_decomposition(at=slice("2007", None))
        """
        first = next(self._simulation.leaves())
        names = [name for name in self._view.names if name in first.names] if variables is None else variables
        return self._by_leaf(
            lambda leaf: history.decomposition(leaf.fit._reduced, identification, at, names, split_exog, leaf)
        )

    @one_call
    def shocks(self, identification: Identification = _CHOLESKY) -> Draws:
        """The structural shocks behind the paths, in standard deviations: what it takes to meet the conditions.

        Args:
            identification: A member of `bv.identify`.

        Returns:
            `Draws` over the rows ahead, as `time`, and `shock`.

        Examples:
            >>> needed = fit.forecast(4, conditions={"tbill": 2.0}, shocks="tbill").shocks().mean()
        """
        return self._by_leaf(lambda leaf: history.shocks(leaf.fit._reduced, identification, leaf.ahead, leaf))

    def _by_leaf(self, compute: Callable[[Paths], Draws]) -> Draws:
        found = {leaf: compute(leaf) for leaf in self._simulation.leaves()}
        first = next(iter(found.values()))
        labels = {str(dim): first.draws.get_index(dim) for dim in first.draws.dims[2:]}
        for dim, index in labels.items():
            if not all(index.equals(each.draws.get_index(dim)) for each in found.values()):
                raise ModelError(f"The pooled models differ in {dim}. Choose dates with at=, or ask each model.")
        values = self._simulation.mixed(lambda leaf: found[leaf].draws.to_numpy().reshape(-1, *first.draws.shape[2:]))
        return dataclasses.replace(first, draws=self._view.labelled(str(first.draws.name), values, **labels))

    def sel(self, **labels: Any) -> Any:
        """A part, by label, as in `Draws.sel`.

        Args:
            **labels: What to keep, by `time` and `variable`.

        Returns:
            A `Forecast` of the chosen series; or plain `Draws`, if dates were chosen.

        Examples:
            >>> years = fit.forecast(9).sel(variable="inflation").to("Y")
        """
        part = super().sel(**labels)
        if "time" in labels:
            return Draws(part.draws, part.history, part.diagnostics, part._baseline, part._origin)
        names = tuple(listed(part.draws["variable"].to_numpy().tolist()))
        return dataclasses.replace(part, _view=self._view._replace(names=names))

    @one_call
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the forecast, its conditions and its fit as one netCDF file, for `bv.load`. The write is atomic.

        A derived series keeps its values. If it came from a function, assign it again before `shocked`.

        Args:
            path: The file.

        Examples:
            >>> fit.forecast(9).save("round.nc")
            >>> years = bv.load("round.nc").to("Y")
        """
        state = forecast_files.State(self._simulation, self._view, self._judgements, self._members, self.diagnostics)
        forecast_files.save(state, self.draws, path)


def assembled(
    simulation: Simulation,
    view: View,
    judgements: tuple[Judgement, ...] = (),
    members: Mapping[str, float] = FrozenMapping(),
    diagnostics: Mapping[str, Any] = FrozenMapping(),
    before: Callable[[], Simulation] | None = None,
) -> Forecast:
    """The forecast that shows a simulation in this way."""
    baseline = before and functools.partial(_baseline, before, view)
    return Forecast(
        *shown(simulation, view),
        dict(diagnostics),
        baseline,
        Simulated(simulation, view),
        _simulation=simulation,
        _view=view,
        _judgements=judgements,
        _members=members,
        _before=before,
    )


def _itself(simulation: Simulation) -> Simulation:
    return simulation


def _assigned(before: Callable[[], Simulation], name: str, formula: Formula, units: Mapping[str, str]) -> Simulation:
    return with_series(before(), name, formula, units)


def _baseline(before: Callable[[], Simulation], view: View) -> Draws:
    with muted():
        return Draws(*shown(before(), view))
