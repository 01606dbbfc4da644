"""The tables and figures of a pack, whatever it is written as."""

import contextlib
import dataclasses
import io
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning, ModelError, muted, warn
from bvarjax.results.conditions import Around, Between, Value
from bvarjax.results.draws import Draws
from bvarjax.results.forecasts import Forecast
from bvarjax.results.labelled import SHOWN_AS
from bvarjax.results.reporting import frequency_of, rows_in_year
from bvarjax.results.summary import hyperparameter_table

_QUANTILES = {"median": 0.5, "5%": 0.05, "16%": 0.16, "84%": 0.84, "95%": 0.95}
_TITLES = {"Y": "Annual", "Q": "Quarterly", "M": "Monthly"}
_PANELS = 12
_UNITS = {
    "level": "",
    "yoy_pct": "% on a year earlier",
    "annualized_pct": "% at an annual rate",
    "yoy_growth": "% on a year earlier, in logs",
    "annualized_growth": "% at an annual rate, in logs",
    "growth": "% on the period before, in logs",
    "diff": "change",
}


class Table(NamedTuple):
    """Text in the first `labels` columns, and then any numbers. `observed` is true where a cell holds data."""

    title: str
    frame: pd.DataFrame
    labels: int
    observed: np.ndarray
    note: str = ""


class Chart(NamedTuple):
    """A figure as a PNG image."""

    title: str
    image: bytes
    inches: tuple[float, float]


class Pack(NamedTuple):
    """All that is written."""

    title: str
    forecasts: list[Table]
    differences: list[Table]
    charts: list[Chart]
    about: list[Table]


def contents(forecasts: Mapping[str, Forecast], title: str | None, options: Mapping[str, Any]) -> Pack:
    """The pack of some forecasts, of which the first is the baseline. `options` are for the charts."""
    names, (baseline, first) = dict(options.get("names") or {}), next(iter(forecasts.items()))
    tables, differences, charted = [], [], None
    for frequency in _frequencies(first):
        (shown, fault), kind = _at(forecasts, frequency), _TITLES.get((frequency or "-")[0], "Forecast")
        if fault:
            warn(f"The pack's {kind.lower()} table leaves out {fault}", DataWarning)
        if not shown:
            continue
        with muted():
            tables.append(_table(kind, {name: _Summary.of(each) for name, each in shown.items()}, names))
            if gaps := {name: _gap(each, shown[baseline]) for name, each in _scenarios(shown, baseline)}:
                note = f"Each forecast less {baseline}, draw by draw."
                if any("5%" not in gap.statistics for gap in gaps.values()):
                    note += " One from another fit or with other weights has only the change in its median and mean."
                differences.append(_table(f"{kind} differences", gaps, names)._replace(note=note))
        charted = shown if charted is None or kind != "Monthly" else charted
    if charted is None:
        raise ModelError("The forecasts cannot be shown in any table.")
    with muted():
        charts = list(_charts(charted, baseline, options))
    about = [_conditions(forecasts, names), _models(forecasts)]
    heading = f"Forecast from {first._simulation.ahead[0]}" if title is None else title
    return Pack(heading, tables, differences, charts, about)


def _frequencies(forecast: Forecast) -> list[str | None]:
    """Years and quarters where the rows divide them, and the frequency that the forecast is shown at."""
    rows = frequency_of(forecast._simulation.ahead)
    if rows is None or rows[0] not in "YQM":
        return [None]
    own, end = forecast._view.frequency or rows, "DEC" if rows[0] == "M" else rows.partition("-")[2]
    found = {kind: f"{kind}-{end}" for kind in "YQ"[: 1 + (rows[0] != "Y")]} | {own[0]: own}
    return list(found.values())


def _at(forecasts: Mapping[str, Forecast], frequency: str | None) -> tuple[dict[str, Forecast], str]:
    """The forecasts that can be shown at a frequency, and why any other cannot."""
    shown, fault = {}, ""
    for name, each in forecasts.items():
        try:
            shown[name] = each._changed(view=each._view._replace(frequency=frequency, sums={}))
        except (DataError, ModelError) as error:
            fault = f"{name!r} and {fault}" if fault else f"{name!r}. {error}"
    return shown, fault


class _Summary(NamedTuple):
    """One forecast's or difference's statistics."""

    statistics: dict[str, pd.DataFrame]  # each over dates and series
    units: Mapping[str, str]
    history: pd.DataFrame | None

    @classmethod
    def of(cls, result: Draws) -> "_Summary":
        values = result.draws.to_numpy().reshape(-1, *result.draws.shape[2:])
        found = dict(zip(_QUANTILES, np.quantile(values, list(_QUANTILES.values()), axis=0), strict=True))
        found = {"median": found.pop("median"), "mean": values.mean(axis=0), **found}
        labels = [result.draws.get_index(dim) for dim in ("time", "variable")]
        tables = {name: pd.DataFrame(each, *labels) for name, each in found.items()}
        return cls(tables, result.draws.attrs[SHOWN_AS], result.history)


def _paired(first: Forecast, second: Forecast) -> bool:
    """Whether two forecasts have the same fit and the same weights, so that their draws are pairs."""

    def fits(forecast: Forecast) -> list[tuple[object, ...]]:
        estimates = (leaf.fit._estimate for leaf in forecast._simulation.leaves())
        return [(repr(e.model), e.settings, e.observations.series.to_numpy().tobytes()) for e in estimates]

    return fits(first) == fits(second) and np.array_equal(first._simulation.copies, second._simulation.copies)


def _scenarios(shown: Mapping[str, Forecast], baseline: str) -> Iterator[tuple[str, Forecast]]:
    """The other forecasts in the baseline's units, with the series that they share with it, if they can be so shown."""
    for name, each in shown.items() if baseline in shown else ():
        base = shown[baseline]
        names = tuple(series for series in base._view.names if series in each._view.names)
        units = {
            s: own
            for s in names
            if (own := base._view.shown_as(base._simulation, s)) != each._view.shown_as(each._simulation, s)
        }
        if name != baseline and names:
            with contextlib.suppress(DataError, ModelError):
                own_units = {**each._view.units, **units}
                found = each._changed(view=each._view._replace(names=names, units=own_units))
                if found.draws.get_index("time").isin(base.draws.get_index("time")).any():
                    yield name, found


def _gap(scenario: Forecast, baseline: Forecast) -> _Summary:
    """The difference draw by draw; or, where the draws are not pairs, that of the medians and of the means."""
    if _paired(scenario, baseline):
        return _Summary.of(scenario - baseline)
    ours, theirs = _Summary.of(scenario), _Summary.of(baseline)
    names = scenario.draws.get_index("variable")
    gaps = {key: (ours.statistics[key] - theirs.statistics[key])[names].dropna() for key in ("median", "mean")}
    return _Summary(gaps, ours.units, None)


def _table(title: str, summaries: Mapping[str, _Summary], names: Mapping[str, str]) -> Table:
    """A row for each series, forecast and statistic, and a column for each period."""
    rows, labels, firsts, start = [], [], [], min(each.statistics["mean"].index[0] for each in summaries.values())
    for name, (statistics, units, history) in summaries.items():
        back = max(min(rows_in_year(statistics["mean"].index), 4), 2)
        for series in statistics["mean"]:
            past = () if history is None else history[series][history.index >= start - back]
            for statistic, table in statistics.items():
                own = table[series]
                rows.append(pd.concat([past, own]) if len(past) and statistic in ("median", "mean") else own)
                labels.append((series, _UNITS.get(units[series], units[series]), name, statistic))
                firsts.append(own.index[0])
    numbers = pd.concat(rows, axis=1, ignore_index=True).sort_index().T
    text = pd.DataFrame(labels, columns=["series", "units", "forecast", "statistic"])
    order = np.argsort(pd.factorize(text["series"])[0], kind="stable")
    text["series"] = [str(names.get(series, series)) for series in text["series"]]
    frame = pd.concat([text, numbers.rename(columns=str)], axis=1).iloc[order]
    with_data = np.array([summaries[name].history is not None for _, _, name, _ in labels])
    observed = np.array([numbers.columns < first for first in firsts]) & with_data[:, None]
    return Table(title, frame, text.shape[1], np.pad(observed, ((0, 0), (text.shape[1], 0)))[order])


def _charts(shown: Mapping[str, Forecast], baseline: str, options: Mapping[str, Any]) -> Iterator[Chart]:
    for name, each in shown.items():
        yield from _chart(name, each, {**options, "scenarios": {}})
    for name, each in _scenarios(shown, baseline):
        if _paired(each, shown[baseline]):
            yield from _chart(f"{name} less {baseline}", each - shown[baseline], {"names": options.get("names")})


def _chart(title: str, result: Draws, options: Mapping[str, Any]) -> Iterator[Chart]:
    series, units = list(result.draws.get_index("variable")), result.draws.attrs[SHOWN_AS]
    in_words = {name: _UNITS.get(own, own) for name, own in units.items()}
    result = dataclasses.replace(result, draws=result.draws.assign_attrs(units=in_words))
    by_series = {key: own for key, own in options.items() if key != "scenarios" and isinstance(own, Mapping)}
    options = {**options, **{key: {s: v for s, v in own.items() if s in series} for key, own in by_series.items()}}
    for first in range(0, len(series), _PANELS):
        figure, image = result.plot(variables=series[first : first + _PANELS], **options), io.BytesIO()
        figure.savefig(image, format="png", dpi=140, metadata={"Software": None})
        width, height = figure.get_size_inches()
        yield Chart(title + ", continued" * bool(first), image.getvalue(), (float(width), float(height)))


def _in_words(value: Value) -> str:
    if isinstance(value, Around):
        return f"around {value.mean:g}" + ("" if value.sd is None else f", with standard deviation {value.sd:g}")
    if not isinstance(value, Between):
        return f"{value:g}"
    low, high = value.ends
    words = f"at most {high:g}" if low == -np.inf else f"at least {low:g}" if high == np.inf else f"{low:g} to {high:g}"
    return words + ("" if value.probability is None else f", with probability {value.probability:g}")


def _conditions(forecasts: Mapping[str, Forecast], names: Mapping[str, str]) -> Table:
    rows = []
    for name, each in forecasts.items():
        for step in each._judgements:
            owner = f"{name} ({step.member})" if step.member else name
            for condition in step.conditions:
                units = ", ".join(dict.fromkeys(_UNITS.get(u, u) or u for u in condition.units_by_series().values()))
                shocks = condition.shocks
                through = "all shocks" if shocks is None else ", ".join(map(str, np.atleast_1d(np.array(shocks))))
                how, series = (
                    "reweighting" if step.kind == "tilt" else through,
                    names.get(condition.name, condition.name),
                )
                for period, value in condition.values.items():
                    rows.append((owner, step.kind, series, period, _in_words(value), units or "as in the data", how))
            scheme = type(step.identification).__name__
            for shock, sizes in step.sizes.items():
                rows += [(owner, "shock", shock, d, f"{s:g}", "standard deviations", scheme) for d, s in sizes.items()]
    frame = pd.DataFrame(rows, columns=["forecast", "kind", "series", "period", "value", "units", "through"]).map(str)
    return _of_words("Conditions", frame)._replace(note="" if rows else "The forecasts have no conditions.")


def _of_words(title: str, frame: pd.DataFrame) -> Table:
    return Table(title, frame, frame.shape[1], np.zeros(frame.shape, bool))


def _models(forecasts: Mapping[str, Forecast]) -> Table:
    rows = []
    seen: dict[int, str] = {}
    for name, each in forecasts.items():
        facts: list[tuple[str, Any]] = []
        leaves = list(each._simulation.leaves())
        members = list(each._members) if len(each._members) == len(leaves) else [""] * len(leaves)
        for member, leaf in zip(members, leaves, strict=True):
            estimate, dates, prefix = leaf.fit._estimate, leaf.fit._reduced.dates, f"{member}: " * bool(member)
            if id(estimate) in seen:
                facts.append((f"{prefix}model", f"that of {seen[id(estimate)]}"))
            else:
                seen[id(estimate)] = name
                own = {"model": repr(estimate.model), "sample": f"{dates[0]} to {dates[-1]}"}
                own |= {"seed": str(estimate.settings.seed)} | hyperparameter_table(estimate)["value"].to_dict()
                facts += [(prefix + str(key), value) for key, value in own.items()]
        facts.append(("draws", f"{len(each._simulation.copies):,}"))
        schemes = dict.fromkeys(step.identification for step in each._judgements if step.identification is not None)
        facts += [("identification", repr(scheme)) for scheme in schemes]
        rows += [(name, key, _fact(value)) for key, value in (*facts, *each.diagnostics.items())]
    return _of_words("Model", pd.DataFrame(rows, columns=["forecast", "item", "value"]))


def _fact(value: Any) -> str:
    if isinstance(value, str):
        return value
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (np.min(value), np.max(value))))


def decimals(table: Table) -> list[int]:
    """For each row, the decimals that show the larger values of its series to about three figures."""
    if table.labels == table.frame.shape[1]:
        return [0] * len(table.frame)
    largest = table.frame.iloc[:, table.labels :].abs().max(axis=1)
    sizes = largest.groupby([table.frame["series"], table.frame["units"]]).transform("median")
    return [int(np.clip(2 - np.floor(np.log10(size)), 0, 6)) if size > 1e-9 else 2 for size in sizes]
