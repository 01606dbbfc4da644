"""Which figure suits some draws, and how much of them it can hold."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from bvarjax.analysis.selection import listed
from bvarjax.core.errors import DataWarning, ModelError, check_choice, check_integer, warn
from bvarjax.results.conditions import is_number
from bvarjax.results.labelled import SHOWN_AS, Labelled
from bvarjax.results.plots import canvas, lines, replicas, shares, tables
from bvarjax.results.plots.options import Options

_PANELS = 20
_GRID_SIDE = 6
_OVERLAID = 5
_MOST_PANELS = 400
_NAMED = ("variable", "variable2", "series", "equation", "shock", "factor", "exog")
_WITH_SCALES = (lines.fan, lines.response_grid, lines.paths)

__all__ = ["Options", "plot"]


def plot(result: Labelled, labels: dict[str, Any], options: Options) -> canvas.Figure:
    """The figure of the draws that `labels` select."""
    for name, lowest in (("history", 0), ("ncols", 1)):
        if getattr(options, name) is not None:
            check_integer(name, getattr(options, name), lowest)
    _check_marks(options, result)
    result = _with_dimensions(result.sel(**labels))
    draw, limits = _kind(result)
    notes = []
    for dim, limit in limits.items():
        if dim not in labels and (size := result.draws.sizes[dim]) > limit:
            result = dataclasses.replace(result, draws=result.draws.isel({dim: _shown(result, dim, limit)}))
            argument = {"variable": "variables", "shock": "shocks"}.get(str(dim), dim)
            notes.append(f"{limit} of {size} by {dim} (choose with {argument}=)")
    if (count := np.prod([result.draws.sizes[dim] for dim in limits])) > _MOST_PANELS:
        raise ModelError(f"That is {count:,} curves in one figure; the limit is {_MOST_PANELS}. Select fewer.")
    if options.scenarios is not None:
        options = options._replace(scenarios=_matched(options.scenarios, result))
    if (options.limits is not None or options.target is not None) and draw not in _WITH_SCALES:
        raise ModelError("limits and target are for fan charts, responses and paths, and this figure is none of them.")
    figure = draw(*_renamed(result, options))
    if text := options.heading(notes):
        canvas.heading(figure, text)
    return figure


def _check_marks(options: Options, result: Labelled) -> None:
    """Check `names`, `limits` and `target`, whose keys are series or shocks."""
    valid = [str(label) for dim in _NAMED if dim in result.draws.coords for label in np.ravel(result.draws[dim])]
    valid += list(result.draws.attrs.get(SHOWN_AS, ()))
    if options.names is not None and not isinstance(options.names, Mapping):
        raise ModelError(f'names must map series to text, as in {{"gdp": "Real GDP"}}; got {options.names!r}.')
    for argument in ("names", "limits", "target"):
        given = getattr(options, argument)
        for name, value in given.items() if isinstance(given, Mapping) else [(None, given)] * (given is not None):
            if name is not None:
                check_choice(f"A key of {argument}", str(name), dict.fromkeys(valid))
            if argument == "target" and not is_number(value):
                raise ModelError(f"target must be a number, or map series to numbers; got {value!r}.")
            ends = [end for end in listed(value) if end is not None]
            if argument == "limits" and not (
                len(listed(value)) == 2 and all(map(is_number, ends)) and ends == sorted(set(ends))
            ):
                raise ModelError(f"limits must be a lower and an upper end, or map series to those; got {value!r}.")


def _renamed(result: Labelled, options: Options) -> tuple[Labelled, Options]:
    """The draws and the options under the names that are to be shown."""
    names = {str(name): str(text) for name, text in (options.names or {}).items()}

    def keyed(given: Any) -> Any:
        return {names.get(str(k), str(k)): own for k, own in given.items()} if isinstance(given, Mapping) else given

    def renamed(each: Labelled) -> Labelled:
        draws = each.draws.copy(deep=False)
        for dim in (dim for dim in _NAMED if dim in draws.dims and names):
            labels = [names.get(str(label), label) for label in draws.get_index(dim)]
            if len(set(labels)) < len(labels):
                raise ModelError(f"names gives two labels of {dim} the same name. Make them differ.")
            draws = draws.assign_coords({dim: labels})
        draws.attrs = {key: keyed(own) for key, own in draws.attrs.items()}
        draws.attrs["cumulated"] = [names.get(name, name) for name in draws.attrs.get("cumulated", ())]
        history = None if each.history is None else each.history.rename(columns=names)
        return dataclasses.replace(each, draws=draws, history=history)

    scenarios = options.scenarios and {name: renamed(each) for name, each in options.scenarios.items()}
    return renamed(result), options._replace(
        scenarios=scenarios, limits=keyed(options.limits), target=keyed(options.target)
    )


def _matched(scenarios: Mapping[str, Labelled], baseline: Labelled) -> dict[str, Labelled]:
    """The scenarios at the baseline's dates and series."""
    named = isinstance(scenarios, Mapping) and all(
        getattr(each, "history", None) is not None for each in scenarios.values()
    )
    if baseline.history is None or not named:
        raise ModelError('scenarios lays forecasts over a forecast, as in baseline.plot(scenarios={"tight": tight}).')
    labels, matched = {dim: baseline.draws.get_index(dim) for dim in ("time", "variable")}, {}
    for name, scenario in scenarios.items():
        draws = _with_dimensions(scenario).draws
        for dim, wanted in labels.items():
            if absent := [label for label in wanted if label not in draws.get_index(dim)]:
                raise ModelError(f"Scenario {name!r} has no {dim} {absent[0]}. Forecast it as the baseline was.")
        ours, theirs = (each.attrs.get(SHOWN_AS, {}) for each in (baseline.draws, draws))
        for series in (series for series in labels["variable"] if ours.get(series) != theirs.get(series)):
            warn(
                f"Scenario {name!r} shows {series!r} as {theirs.get(series)!r}, and the baseline as "
                f"{ours.get(series)!r}. Forecast both with the same units.",
                DataWarning,
            )
        matched[name] = dataclasses.replace(scenario, draws=draws.sel(labels))
    return matched


def _with_dimensions(result: Labelled) -> Labelled:
    """The draws with the dimensions that selection dropped, at length one, so that their labels are shown."""
    draws = result.draws
    for name in [name for name, coord in draws.coords.items() if not coord.ndim]:
        draws = draws.expand_dims(name, axis=draws.ndim)
    return dataclasses.replace(result, draws=draws)


def _kind(result: Labelled) -> tuple[Callable[[Labelled, Options], canvas.Figure], dict[Hashable, int]]:
    """The function that draws these draws, and how many labels it shows of each dimension unless told."""
    name, sizes = result.draws.name, dict(list(result.draws.sizes.items())[2:])
    dates, horizons = sizes.get("time", 0), sizes.get("horizon", 0)

    def panels(*apart: str) -> dict[Hashable, int]:
        limits: dict[Hashable, int] = {}
        room = _PANELS
        for dim in sorted((dim for dim in sizes if dim not in apart), key=sizes.__getitem__):
            limits[dim] = min(sizes[dim], room if len(limits) == len(set(sizes) - set(apart)) - 1 else 4, room)
            room = max(room // limits[dim], 1)
        return limits

    if name == "replica" and dates > 1:
        return replicas.beside_data, {"variable": _GRID_SIDE}
    if result.history is not None and name != "replica":
        return lines.fan, panels("time")
    if name == "contribution" and sizes["shock"] > 1 and dates > 1:
        return shares.contributions, {"variable": 8}
    if name == "variance share" and sizes["shock"] > 1 and max(dates, horizons) > 1:
        if dates > _OVERLAID or horizons == 1:
            return shares.variance, {"horizon": 1, "variable": _PANELS}
        return shares.variance, panels("shock", "horizon")
    if horizons and (across := next((dim for dim in ("shock", "exog") if dim in sizes), None)):
        side = _PANELS if min(sizes["variable"], sizes[across]) == 1 else _GRID_SIDE
        if horizons > 1 or dates <= 1:
            return lines.response_grid, {"variable": side, across: side} | ({"time": _OVERLAID} if dates else {})
    if dates > 1:
        return lines.paths, panels("time", "horizon") | ({"horizon": 3} if horizons else {})
    if horizons > 1:
        return lines.profiles, panels("horizon")
    several = sum(size > 1 for size in sizes.values())
    return (tables.histogram, tables.intervals, tables.heat_map)[min(several, 2)], {}


def _shown(result: Labelled, dim: Hashable, limit: int) -> np.ndarray:
    """Which labels to show: dates and horizons evenly spaced, and first the series that have a shock of their own."""
    index = result.draws.get_index(dim)
    if dim in ("time", "horizon"):
        return np.linspace(len(index) - 1, 0, limit).round().astype(int)[::-1]
    shocks = listed(result.draws.coords["shock"].values) if dim == "variable" and "shock" in result.draws.dims else []
    return np.sort(np.argsort(~index.isin(shocks), kind="stable")[:limit])
