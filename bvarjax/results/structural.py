"""Labelled responses, multipliers, variance decompositions and connectedness."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis import spectrum
from bvarjax.analysis.floored_responses import at_the_floor
from bvarjax.analysis.responses import explained_variance, noise_variance, series_responses
from bvarjax.analysis.selection import Selection, cumulated, positions
from bvarjax.analysis.shocks import Facts
from bvarjax.core.errors import ModelError, check_choice, check_integer
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Dates, Names
from bvarjax.core.var import VAR, Measurement, chunks, take
from bvarjax.identify.base import Identification, Scheme, bound, shocks_at
from bvarjax.numerics.either_library import covariance_root
from bvarjax.results.draws import Draws
from bvarjax.results.labelling import MAX_HORIZON, by_date, noting_sums, require_room


def irf(
    reduced: ReducedForm,
    horizon: int,
    identification: Identification,
    at: Dates,
    variables: Names,
    shocks: Names,
    scale: str,
    cumulate: Names,
) -> Draws:
    """The body of `Fit.irf`."""
    check_integer("horizon", horizon, 0, MAX_HORIZON)
    check_choice("scale", scale, ("sd", "unit"))
    selection, scheme = Selection(reduced, variables), bound(identification, reduced)
    chosen, sums = positions(scheme.names, shocks, "shocks"), selection.sums(cumulate)

    def compute(date: int) -> tuple[np.ndarray, Facts]:
        var, found = shocks_at(scheme, reduced, date)
        impact = found.impact[..., chosen]
        if scale == "unit":
            impact = impact / _own_impact(reduced, var, impact, [scheme.anchors[shock] for shock in chosen])[:, None]
        return _observed(reduced, selection, date, var, found.source, impact, horizon, sums), found.facts

    coords = {"horizon": np.arange(horizon + 1), "variable": selection.names, "shock": scheme.names[chosen]}
    return noting_sums(_by_date_of_shock(reduced, selection, "response", compute, at, coords), sums)


def _observed(
    reduced: ReducedForm,
    selection: Selection,
    date: int,
    var: VAR,
    source: np.ndarray | None,
    impact: np.ndarray,
    horizon: int,
    sums: np.ndarray,
) -> np.ndarray:
    """The responses of the selected series, which respect any floor."""
    if np.isinf(selection.floor).all():
        return series_responses(var, selection.measurement(var), impact, horizon, sums)
    shadow = series_responses(var, selection.measurement(var), impact, horizon, 0 * sums)
    return cumulated(at_the_floor(reduced, selection, date, source, shadow), sums)


def _by_date_of_shock(
    reduced: ReducedForm,
    selection: Selection,
    name: str,
    compute: Callable[[int], tuple[np.ndarray, Facts]],
    at: Dates,
    coords: dict[str, Any],
) -> Draws:
    """Under a floor, responses have a `time` whenever dates are asked for. Without `at` they are at the last date."""
    return by_date(reduced, name, compute, at, coords, dated=at is not None and np.isfinite(selection.floor).any())


def _own_impact(reduced: ReducedForm, var: VAR, impact: np.ndarray, anchors: list[str]) -> np.ndarray:
    """The size of each shock's impact on its anchor, (draw, shock)."""
    selection = Selection(reduced, list(dict.fromkeys(anchors)))
    loadings = selection.measurement(var).loadings[:, selection.names.get_indexer(anchors)]
    own = np.abs((loadings * impact.mT).sum(axis=-1))
    if (nothing := np.all(own**2 <= 1e-20 * (loadings @ var.cov * loadings).sum(axis=-1), axis=0)).any():
        raise ModelError(
            f'scale="unit" cannot move {anchors[nothing.argmax()]!r} by one: the shock has no effect on it on '
            "impact. Put first a variable that the shock moves at once."
        )
    return own


def multipliers(reduced: ReducedForm, horizon: int, at: Dates, variables: Names, cumulate: Names) -> Draws:
    """The body of `Fit.multipliers`."""
    check_integer("horizon", horizon, 0, MAX_HORIZON)
    names, selection = reduced.estimate.observations.exog.columns, Selection(reduced, variables)
    if names.empty:
        raise ModelError("Multipliers need exogenous regressors. Fit the model with exog=.")
    sums = selection.sums(cumulate)

    def compute(date: int) -> tuple[np.ndarray, Facts]:
        var = reduced.at(date)
        return _observed(reduced, selection, date, var, None, var.exog_coefs.mT, horizon, sums), {}

    coords = {"horizon": np.arange(horizon + 1), "variable": selection.names, "exog": names}
    return noting_sums(_by_date_of_shock(reduced, selection, "multiplier", compute, at, coords), sums)


def components(reduced: ReducedForm, scheme: Scheme, *more: str) -> pd.Index:
    """The parts of a decomposition: the shocks, any that are unidentified, a panel's noise or trends, and `more`."""
    rest = ["other"] * (len(scheme.names) < len(reduced.variables))
    rest += ["noise"] * (reduced.at(-1).measurement is not None)
    rest += ["trend"] * (reduced.moving_mean is not None)
    names = list(scheme.names)
    for name in (*rest, *more):
        while name in names:  # The earlier part keeps its name.
            name = f"({name})"
        names.append(name)
    return pd.Index(names)


def fevd(
    reduced: ReducedForm,
    horizon: int | None,
    identification: Identification,
    at: Dates,
    variables: Names,
    cumulate: Names,
    periods: spectrum.Periods | None,
) -> Draws:
    """The body of `Fit.fevd`."""
    if (horizon is None) == (periods is None):
        raise ModelError("fevd needs either horizon, such as 20, or periods, such as (6, 32).")
    selection, scheme = Selection(reduced, variables), bound(identification, reduced)
    names, sums, count = components(reduced, scheme), selection.sums(cumulate), len(scheme.names)
    coords: dict[str, Any] = {"variable": selection.names, "shock": names}
    if horizon is None:
        band = spectrum.check_periods(periods)
        spectrum.require_finite_band(band, selection.names, sums + (reduced.moving_mean is not None))
        by_shock = partial(spectrum.band_variance, periods=band, sums=sums)
        by_noise = partial(spectrum.noise_band_variance, periods=band, sums=sums)
    else:
        check_integer("horizon", horizon, 1, MAX_HORIZON)
        by_shock = partial(explained_variance, steps=horizon, sums=sums)
        by_noise = partial(noise_variance, steps=horizon, sums=sums)
        coords = {"horizon": np.arange(1, horizon + 1)} | coords

    def compute(date: int) -> tuple[np.ndarray, Facts]:
        var, found = shocks_at(scheme, reduced, date)
        seen = selection.measurement(var)
        parts = by_shock(var, seen, found.impact)
        if len(names) > count:
            common, explained = np.empty(parts.shape[:-1]), parts.sum(axis=-1)
            for some in chunks(len(common), common[0].size * var.size):
                common[some] = by_shock(var.take(some), seen.take(some), covariance_root(var.cov[some])).sum(axis=-1)
            rest = [np.maximum(common - explained, 0.0)] if count < var.size else []
            if count + len(rest) < len(names):
                rest.append(np.broadcast_to(by_noise(_with_trends(reduced, seen, found.source)), common.shape))
            if not identification.orthogonal:
                parts *= (common / np.where(explained > 0, explained, 1.0))[..., None]
            parts = np.concatenate([parts, np.stack(rest, axis=-1)], axis=-1)
        parts /= parts.sum(axis=-1, keepdims=True)
        return parts, found.facts

    return by_date(reduced, "variance share", compute, at, coords)


def _with_trends(reduced: ReducedForm, seen: Measurement, source: np.ndarray | None) -> Measurement:
    """For one series' variance, its trend is the same as a noise that follows a random walk."""
    if reduced.moving_mean is None:
        return seen
    step_var = np.sum((seen.loadings @ take(reduced.moving_mean.step_root, source)) ** 2, axis=-1)
    return seen._replace(noise_var=step_var, noise_coefs=np.ones((1, 1, step_var.shape[1])))


def connectedness(reduced: ReducedForm, horizon: int, identification: Identification, measure: str, at: Dates) -> Draws:
    """The body of `Fit.connectedness`."""
    check_integer("horizon", horizon, 1, MAX_HORIZON)
    check_choice("measure", measure, ("table", "total", "from", "to", "net"))
    selection, scheme = Selection(reduced, reduced.variables), bound(identification, reduced)
    if not scheme.names.equals(reduced.variables):
        raise ModelError("Connectedness needs a shock for each variable. Use bv.identify.Generalized or Cholesky.")
    require_room(reduced.estimate, "connectedness", horizon * len(selection) ** 2)

    def compute(date: int) -> tuple[np.ndarray, Facts]:
        var, found = shocks_at(scheme, reduced, date)
        seen = selection.measurement(var)
        parts = explained_variance(var, seen, found.impact, horizon, selection.sums(False))[:, -1]
        table = 100 * parts / parts.sum(axis=-1, keepdims=True)
        across = table * (1 - np.eye(var.size))
        received, sent = across.sum(axis=2), across.sum(axis=1)
        measures = {"table": table, "total": received.mean(1), "from": received, "to": sent, "net": sent - received}
        return measures[measure], found.facts

    dims = {"table": ("variable", "shock"), "total": ()}.get(measure, ("variable",))
    name = "connectedness" if measure == "table" else f"connectedness ({measure})"
    return by_date(reduced, name, compute, at, dict.fromkeys(dims, reduced.variables), path=measure != "table")
