"""Labelled fitted values, residuals, structural shocks and historical decompositions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bvarjax.analysis import history
from bvarjax.analysis.selection import Selection
from bvarjax.analysis.shocks import Facts, Shocks
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Dates, Names
from bvarjax.core.var import VAR
from bvarjax.identify.base import Identification, Scheme, bound, shocks_along
from bvarjax.results.draws import Draws
from bvarjax.results.labelled import date_positions
from bvarjax.results.labelling import by_draw, draw_count, judged, require_finite, require_room
from bvarjax.results.structural import components

_Steps = Iterator[tuple[np.ndarray, Facts]]


def fitted(reduced: ReducedForm, at: Dates, variables: Names) -> Draws:
    """The body of `Fit.fitted`."""
    selection = Selection(reduced, variables)
    steps: _Steps = ((values, {}) for values, _ in history.fitted_and_residuals(reduced, selection))
    return _collected(reduced, "fitted value", steps, at, variable=selection.names)


def residuals(reduced: ReducedForm, at: Dates, variables: Names) -> Draws:
    """The body of `Fit.residuals`."""
    selection = Selection(reduced, variables)
    steps: _Steps = ((values, {}) for _, values in history.fitted_and_residuals(reduced, selection))
    return _collected(reduced, "residual", steps, at, variable=selection.names)


def shocks(reduced: ReducedForm, identification: Identification, at: Dates) -> Draws:
    """The body of `Fit.shocks`."""
    scheme = bound(identification, reduced, "A series of structural shocks")
    found = history.structural_shocks(reduced, _identified(reduced, scheme))
    steps = ((values, each.facts) for _, each, _, values in found)
    return _collected(reduced, "structural shock", steps, at, shock=scheme.names)


def decomposition(
    reduced: ReducedForm, identification: Identification, at: Dates, variables: Names, split_exog: bool
) -> Draws:
    """The body of `Fit.historical_decomposition`."""
    check_choice("split_exog", split_exog, (True, False))
    apart = list(reduced.estimate.observations.exog.columns) if split_exog else []
    if split_exog and not apart:
        raise ModelError("split_exog needs exogenous regressors. Fit the model with exog=.")
    selection, scheme = Selection(reduced, variables), bound(identification, reduced, "A historical decomposition")
    found = history.contributions(reduced, selection, _identified(reduced, scheme), split_exog)
    steps, parts = ((values, each.facts) for values, each in found), components(reduced, scheme, *apart, "baseline")
    return _collected(reduced, "contribution", steps, at, variable=selection.names, shock=parts)


def _identified(reduced: ReducedForm, scheme: Scheme) -> Iterator[tuple[VAR, Shocks]]:
    return shocks_along(scheme, reduced, history.sample_path(reduced, range(len(reduced.dates))), reduced.dates)


def _collected(reduced: ReducedForm, name: str, steps: _Steps, at: Dates, **coords: Any) -> Draws:
    """Run a recursion over the sample, and keep the dates that were asked for."""
    estimate, shape = reduced.estimate, [len(labels) for labels in coords.values()]
    dates = date_positions(reduced.dates, "all" if at is None else at, "at")
    require_room(estimate, name, len(dates) * np.prod(shape, dtype=float))
    out, facts = np.empty((draw_count(estimate), len(dates), *shape)), []
    places = {date: place for place, date in enumerate(dates.tolist())}
    with np.errstate(all="ignore"):
        for date, (values, found) in zip(range(dates.max() + 1), steps, strict=False):
            facts.append(found)
            if date in places:
                out[:, places[date]] = values
    require_finite(name, out)
    diagnostics = judged(facts, reduced.dates[: len(facts)] if reduced.time_varying else None, len(out))
    return Draws(by_draw(estimate, name, out, time=reduced.dates[dates], **coords), diagnostics=diagnostics)
