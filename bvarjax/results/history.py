"""Labelled fitted values, residuals, structural shocks and historical decompositions."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis import history
from bvarjax.analysis.forecast import unscaled_path
from bvarjax.analysis.selection import Selection
from bvarjax.analysis.shocks import SOURCE, Facts, Shocks
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Dates, Names
from bvarjax.core.var import VAR, take
from bvarjax.identify.base import Identification, Scheme, bound, shocks_along
from bvarjax.results.draws import Draws
from bvarjax.results.labelled import date_positions
from bvarjax.results.labelling import by_draw, draw_count, require_finite, require_room, with_facts
from bvarjax.results.simulation import Paths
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


def shocks(reduced: ReducedForm, identification: Identification, at: Dates, paths: Paths | None = None) -> Draws:
    """The body of `Fit.shocks`, which goes on through the `paths` of a forecast."""
    scheme = bound(identification, reduced, "A series of structural shocks")
    found = history.structural_shocks(reduced, _identified(reduced, scheme, paths), _ahead(paths, []))
    steps = ((values, each.facts) for _, each, _, values in found)
    return _collected(reduced, "structural shock", steps, at, paths, shock=scheme.names)


def decomposition(
    reduced: ReducedForm,
    identification: Identification,
    at: Dates,
    variables: Names,
    split_exog: bool,
    paths: Paths | None = None,
) -> Draws:
    """The body of `Fit.historical_decomposition`, which goes on through the `paths` of a forecast."""
    check_choice("split_exog", split_exog, (True, False))
    apart = list(reduced.estimate.observations.exog.columns) if split_exog else []
    if split_exog and not apart:
        raise ModelError("split_exog needs exogenous regressors. Fit the model with exog=.")
    selection, scheme = Selection(reduced, variables), bound(identification, reduced, "A historical decomposition")
    path, ahead = _identified(reduced, scheme, paths), _ahead(paths, list(selection.names))
    found = history.contributions(reduced, selection, path, split_exog, ahead)
    steps, parts = ((values, each.facts) for values, each in found), components(reduced, scheme, *apart, "baseline")
    return _collected(reduced, "contribution", steps, at, paths, variable=selection.names, shock=parts)


def _ahead(paths: Paths | None, names: list[str]) -> history.Ahead | None:
    if paths is None:
        return None
    paths.require_whole("Finding a forecast's shocks")
    for name in (name for name in names if name not in paths.series):
        raise ModelError(f"The forecast has no paths of {name!r}. Name it in the variables of fit.forecast.")
    variables, series = paths.kept[1], [paths.series.index(name) for name in names]
    return history.Ahead(paths.source, paths.paths[..., variables], paths.paths[..., series], paths.exog)


def _dates(reduced: ReducedForm, paths: Paths | None) -> pd.Index:
    return reduced.dates if paths is None else reduced.dates.append(paths.ahead)


def _identified(reduced: ReducedForm, scheme: Scheme, paths: Paths | None) -> Iterator[tuple[VAR, Shocks]]:
    """The draws and their shocks at each date; with `paths`, in the places of those."""
    sample = history.sample_path(reduced, range(len(reduced.dates)))
    if paths is None:
        yield from shocks_along(scheme, reduced, sample, reduced.dates)
        return
    future, last, before = unscaled_path(reduced, len(paths.exog), paths.scenario.drift), None, None
    for var, found in shocks_along(scheme, reduced, itertools.chain(sample, future), _dates(reduced, paths)):
        if found is not last:
            source = found.facts[SOURCE][paths.source] if SOURCE in found.facts else paths.source
            last, placed = found, Shocks(take(found.impact, paths.source), found.facts | {SOURCE: source})
        if var is not before:
            before, own = var, var.take(paths.source)
        yield own, placed


def _collected(
    reduced: ReducedForm, name: str, steps: _Steps, at: Dates, paths: Paths | None = None, **coords: Any
) -> Draws:
    """Run a recursion over the sample, and keep the dates that were asked for."""
    estimate, shape = reduced.estimate, [len(labels) for labels in coords.values()]
    labels = _dates(reduced, paths)
    dates = date_positions(labels, "all" if at is None else at, "at")
    require_room(estimate, name, len(dates) * np.prod(shape, dtype=float))
    out, facts = np.empty((draw_count(estimate), len(dates), *shape)), []
    places = {date: place for place, date in enumerate(dates.tolist())}
    with np.errstate(all="ignore"):
        for date, (values, found) in zip(range(dates.max() + 1), steps, strict=False):
            facts.append(found)
            if date in places:
                out[:, places[date]] = values
    require_finite(name, out)
    draws = by_draw(estimate, name, out, time=labels[dates], **coords)
    return with_facts(estimate, draws, facts, labels[: len(facts)] if reduced.time_varying else None)
