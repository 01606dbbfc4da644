"""Labelled volatilities, long-run means and persistence."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis import long_run
from bvarjax.analysis.resampling import resample
from bvarjax.analysis.selection import Selection, listed, positions
from bvarjax.analysis.shocks import SOURCE, Facts
from bvarjax.core.errors import ModelError, check_integer
from bvarjax.core.hyper import numbers
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Dates, Names
from bvarjax.core.var import VAR, Measurement
from bvarjax.numerics import stability
from bvarjax.results.draws import Draws
from bvarjax.results.labelled import date_positions
from bvarjax.results.labelling import MAX_HORIZON, by_date, require_room


def volatility(reduced: ReducedForm, at: Dates, variables: Names) -> Draws:
    """The body of `Fit.volatility`."""
    selection = Selection(reduced, variables)

    def compute(date: int) -> tuple[np.ndarray, Facts]:
        var = reduced.at(date)
        seen = selection.measurement(var)
        return np.sqrt(long_run.loaded_variance(seen.loadings, var.cov) + seen.noise_var), {}

    result = by_date(reduced, "volatility", compute, at, {"variable": selection.names}, path=True)
    if reduced.time_varying:
        return result
    dates = reduced.dates[date_positions(reduced.dates, "all" if at is None else at, "at")]
    return dataclasses.replace(result, draws=result.draws.expand_dims(time=dates, axis=2))


def long_run_mean(reduced: ReducedForm, at: Dates, variables: Names, exog: Any) -> Draws:
    """The body of `Fit.long_run_mean`."""
    selection, held = Selection(reduced, variables), reduced.exog().mean(axis=0)
    if exog is not None:
        names = reduced.estimate.observations.exog.columns
        if names.empty:
            raise ModelError("exog was given, but the model was fitted without exogenous regressors.")
        values = [numbers(v, "exog") for _, v in exog.items()] if isinstance(exog, Mapping | pd.Series) else [np.nan]
        if not all(np.ndim(value) == 0 and np.isfinite(value) for value in values):
            raise ModelError(f"exog must give a number for each regressor it names, as in {{{names[0]!r}: 0.0}}.")
        held[positions(names, list(exog.keys()), "exog")] = values
    compute = _among_stable(reduced, selection, lambda var, seen: long_run.long_run_mean(var, seen, held))
    dated = reduced.moving_mean is not None
    return by_date(reduced, "long-run mean", compute, at, {"variable": selection.names}, path=True, dated=dated)


def persistence(reduced: ReducedForm, horizon: Any, at: Dates, variables: Names) -> Draws:
    """The body of `Fit.persistence`."""
    for steps in listed(horizon) or [None]:
        check_integer("horizon", steps, 1, MAX_HORIZON)
    horizons = np.unique(listed(horizon)) if np.ndim(horizon) else np.arange(1, horizon + 1)
    selection = Selection(reduced, variables)
    require_room(reduced.estimate, "persistence", 4 * horizons.max() * len(selection))
    compute = _among_stable(reduced, selection, lambda v, seen: long_run.persistence(v, seen, horizons), noise=True)
    return by_date(reduced, "persistence", compute, at, {"horizon": horizons, "variable": selection.names}, path=True)


def _among_stable(
    reduced: ReducedForm, selection: Selection, quantity: Callable[[VAR, Measurement], np.ndarray], noise: bool = False
) -> Callable[[int], tuple[np.ndarray | None, Facts]]:
    """The quantity at a date, with the places of unstable draws taken by stable ones. `noise` must be stable too."""

    def compute(date: int) -> tuple[np.ndarray | None, Facts]:
        var = reduced.resting(date)
        stable = stability.stable_draws(var)
        if noise and var.measurement is not None:
            stable &= stability.stable_draws(selection.measurement(var).noise()).reshape(-1, len(selection)).all(axis=1)
        facts: Facts = {"unstable draws": int((~stable).sum())}
        if not stable.any():
            return None, facts
        if not stable.all():
            facts[SOURCE] = resample(stable, reduced.estimate.generator("stable"))
            var = var.take(facts[SOURCE])
        return quantity(var, selection.measurement(var)), facts

    return compute
