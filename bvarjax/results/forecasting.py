"""From the arguments of `Fit.forecast` to a `Forecast`."""

import dataclasses
import functools
from typing import Any

import numpy as np

from bvarjax.analysis.selection import Selection, positions
from bvarjax.core.errors import ModelError, check_choice, check_integer
from bvarjax.core.types import Names, Table
from bvarjax.data.dates import period_frequency
from bvarjax.data.observations import future_exog
from bvarjax.results import simulation
from bvarjax.results.conditions import Units, named_units
from bvarjax.results.forecasts import Forecast, assembled
from bvarjax.results.judgement import Judgement
from bvarjax.results.labelling import MAX_HORIZON
from bvarjax.results.reporting import Reporting, whole_periods
from bvarjax.results.scenarios import Scenario
from bvarjax.results.simulation import Fitted, Paths, Simulation
from bvarjax.results.targets import dated, targets
from bvarjax.results.tilt import tilted
from bvarjax.results.views import View


def under(fit: Fitted, exog: np.ndarray, scenario: Scenario, view: View) -> Forecast:
    """A fit's forecast under a scenario."""
    paths, diagnostics, in_sample = simulation.simulated(fit, exog, view.names, scenario)
    if not scenario.conditions:
        return assembled(paths, view)
    found: Simulation = paths
    if in_sample:  # The other distributions are met already, and must stay so.
        found, weights = tilted(paths, [target for target in targets(scenario.conditions, paths.ahead) if target.soft])
        diagnostics = diagnostics | {"effective draws": weights["effective draws"]}
    step = Judgement("condition", scenario.conditions, identification=scenario.identification)
    return assembled(found, view, (step,), diagnostics=diagnostics, before=functools.partial(_unconditional, paths))


def forecast(
    fit: Fitted,
    horizon: int,
    exog: Table | None,
    conditions: Any,
    shocks: Names | None,
    scenario: Scenario,
    method: str,
    variables: Names | None,
    cumulate: Names,
    frequency: str | None,
    units: Units,
) -> Forecast:
    """The body of `Fit.forecast`. The `scenario` lacks its conditions."""
    check_integer("horizon", horizon, 1, MAX_HORIZON)
    check_choice("method", method, ("iterated", "direct"))
    reduced, observations = fit._reduced, fit._estimate.observations
    selection, frequency = Selection(reduced, variables), None if frequency is None else period_frequency(frequency)
    sums = {name: int(count) for name, count in zip(selection.names, selection.sums(cumulate), strict=True) if count}
    if (frequency is not None or units is not None) and (method != "iterated" or sums):
        raise ModelError("frequency and units need whole paths as they are drawn. Leave out method and cumulate.")
    if method == "direct" and (conditions is not None or sums):
        raise ModelError("conditions and cumulate need whole paths, which only method='iterated' draws.")
    if conditions is None and (shocks is not None or scenario.identification is not None or scenario.learn):
        raise ModelError("shocks, identification and learn say how conditions are met. Give conditions= too.")
    asked = named_units(units, reduced.series.append(reduced.variables).unique())
    view = View(tuple(selection.names), fit._estimate.settings.num_chains, frequency, asked, sums)
    latent = isinstance(variables, str) and variables == "var" and "var" not in reduced.series
    scenario = dataclasses.replace(scenario, latent=latent)
    horizon = whole_periods(observations.series.index, horizon, frequency)
    ahead = future_exog(observations, exog, horizon)
    if method == "direct":
        positions(reduced.series, view.names, "variables")
        return assembled(simulation.direct(fit, ahead, scenario), view)
    if conditions is not None:
        reporting = Reporting(reduced, horizon)
        given = dated(conditions, reporting.ahead, reporting.dates(view.names, frequency), asked)
        if shocks is not None:
            given = tuple(dataclasses.replace(each, shocks=shocks) if each.shocks is None else each for each in given)
        scenario = dataclasses.replace(scenario, conditions=given)
    chosen = shocks is not None or any(each.shocks is not None for each in scenario.conditions)
    if scenario.identification is not None and not chosen:
        raise ModelError("identification matters only if some shocks are chosen. Name them: shocks=[...].")
    result = under(fit, ahead, scenario, view)
    if chosen:  # A shock that hardly moves the conditioned series in some draw is huge there.
        result._check_mean()
    return result


def _unconditional(paths: Paths) -> Simulation:
    scenario = Scenario(drift=paths.scenario.drift, latent=paths.scenario.latent)
    return simulation.simulated(paths.fit, paths.exog, list(paths.names.unique()), scenario)[0]
