"""The `[round.NAME]`, `[[revision]]` and `[[report]]` tables of a config: forecasts that refer to one another."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeAlias

from bvarjax.backtesting.result import Backtest
from bvarjax.cli import output
from bvarjax.cli.source import Source
from bvarjax.core.errors import DrawsError, ModelError, check_choice
from bvarjax.identify import Cholesky
from bvarjax.results import codec
from bvarjax.results.fit import Fit, load
from bvarjax.results.forecasts import Forecast
from bvarjax.verbs.pooling import pool
from bvarjax.verbs.reporting import check_path, report
from bvarjax.verbs.revision import revision

TABLES = ("round", "revision", "report")

Decode: TypeAlias = Callable[[Any, Callable[..., Any], str], dict[str, Any]]
"""From a table, the function whose arguments it holds and its name, to those arguments."""

_STARTS = ("model", "from", "load", "pool")
_LATER = ("frequency", "units", "assign", "tilt", "shocked", "identification")


@dataclasses.dataclass(frozen=True)
class Round:
    """The forecasts of a config by name, in the order written, and what is made of them."""

    forecasts: dict[str, dict[str, Any]]
    revisions: list[dict[str, Any]]
    reports: list[dict[str, Any]]

    @property
    def models(self) -> set[str]:
        """The models whose fits it needs."""
        return {table["model"] for table in self.forecasts.values() if "model" in table}

    def carry_out(
        self,
        fits: Mapping[str, Fit],
        backtest: Backtest | None,
        folder: Path | None,
        attempt: Callable[[str], AbstractContextManager[None]],
    ) -> list[str]:
        """Make everything, each within `attempt`, and return the summary. Without a `folder` it is a rehearsal."""
        made: dict[str, Forecast] = {}
        files, summary = output.FileNames(), []
        for name, table in self.forecasts.items():
            with attempt(f"round.{name}"):
                made[name] = result = _made(table, fits, made, backtest if folder else None, folder is None)
                if folder is not None:
                    result.save(folder / f"{(file := files.claim(name))}.nc")
                    _write(result, folder, file)
                    summary.append(f"-- round.{name} --\n\n{result!r}")
        for table in self.revisions:
            with attempt(f"revision of {table['variable']}"):
                found = revision(**table | {key: _earlier(made, table[key]) for key in ("old", "new")})
                if folder is not None:
                    _write(found, folder, files.claim(f"revision_{table['variable']}_{table['date']}"))
                    summary.append(repr(found))
        for table in self.reports if folder is not None else ():
            with attempt(f"report {table['path']}"):
                assert folder is not None
                chosen = {name: _earlier(made, name) for name in table["forecasts"]}
                options = {key: value for key, value in table.items() if key not in ("forecasts", "path")}
                report(chosen, folder / table["path"], **options)
        return summary


def _write(result: object, folder: Path, file: str) -> None:
    output.write_tables(output.tables(result, {}), folder, file)
    output.write_figures(result, {}, folder / file, ["png"])


def _earlier(made: Mapping[str, Any], name: str) -> Any:
    if name not in made:
        raise DrawsError(f"It needs {name!r}, which failed.")
    return made[name]


def _made(
    table: dict[str, Any], fits: Mapping[str, Fit], made: Mapping[str, Forecast], backtest: Backtest | None, trial: bool
) -> Forecast:
    if "model" in table:
        own = {key: value for key, value in table.items() if key not in ("model", "assign", "tilt", "shocked")}
        conditions = own.get("conditions") if isinstance(own.get("conditions"), list) else ()
        if "shocked" in table and "shocks" not in own and all(each.shocks is None for each in conditions or ()):
            own.pop("identification", None)
        result = _earlier(fits, table["model"]).forecast(**own)
    elif "pool" in table:
        if isinstance(weights := table.get("weights"), str):
            weights = None if trial else _earlier({} if backtest is None else {"backtest": backtest}, "backtest")
        result = pool({name: _earlier(made, name) for name in table["pool"]}, weights)
    else:
        result = load(table["load"]) if "load" in table else _earlier(made, table["from"])
        if not isinstance(result, Forecast):
            raise ModelError(f"{table['load']} holds a fit, and load needs a saved forecast.")
    if "model" not in table and ("frequency" in table or "units" in table):
        result = result.to(table.get("frequency"), table.get("units"))
    result = result.assign(**table.get("assign", {}))
    result = result.tilt(table["tilt"]) if "tilt" in table else result
    return result.shocked(table["shocked"], table.get("identification", Cholesky())) if "shocked" in table else result


def read_round(tables: dict[str, Any], models: list[str], source: Source, arguments: Decode) -> Round | None:
    """Check the tables, and that each refers only to what is written before it."""
    if not any(key in tables for key in TABLES):
        return None
    given = tables.get("round")
    if not isinstance(given, dict) or not given or not all(isinstance(table, dict) for table in given.values()):
        raise ModelError("Each forecast of a round needs a table with a name of your choice, as in [round.baseline].")
    forecasts: dict[str, dict[str, Any]] = {}
    for name, table in given.items():
        forecasts[name] = _forecast(table, f"round.{name}", models, list(forecasts), source)
        if isinstance(weights := forecasts[name].get("weights"), str):
            check_choice(f"round.{name}.weights", weights, ["backtest"])
            if "backtest" not in tables:
                raise ModelError(f'round.{name} has weights = "backtest", and the config has no [backtest].')
    revisions = [arguments(table, revision, "revision") for table in _listed(tables.get("revision", []))]
    reports = [arguments(table, report, "report") for table in _listed(tables.get("report", []))]
    for table in revisions:
        for key in ("old", "new"):
            check_choice(f"revision.{key}", table[key], list(forecasts))
    for table in reports:
        check_path(table["path"])
        if Path(table["path"]).name != table["path"]:
            raise ModelError(f"report.path is a file's name in the folder of results; got {table['path']!r}.")
        table["forecasts"] = _listed(table["forecasts"])
        for name in table["forecasts"]:
            check_choice("report.forecasts", name, list(forecasts))
    return Round(forecasts, revisions, reports)


def _forecast(
    table: dict[str, Any], where: str, models: list[str], earlier: list[str], source: Source
) -> dict[str, Any]:
    if len(starts := [key for key in _STARTS if key in table]) != 1:
        raise ModelError(f"{where} needs exactly one of the keys {', '.join(_STARTS)}, to say what it starts from.")
    [start] = starts
    valid = dict.fromkeys((start, *_LATER, *["weights"] * (start == "pool")), False)
    codec.check_keys(table, valid | (codec.parameters(Fit.forecast) if start == "model" else {}), where)
    found = {key: codec.decode(value, f"{where}.{key}", {"read": source.table}) for key, value in table.items()}
    if start == "load":
        return found | {"load": source.resolve(found["load"])}
    found |= {"pool": _listed(found["pool"])} if start == "pool" else {}
    for name in found["pool"] if start == "pool" else [found[start]]:
        check_choice(f"{where}.{start}", name, models if start == "model" else earlier)
    if not isinstance(found.get("assign", {}), dict):
        raise ModelError(f"{where}.assign must give weights by name, as in {{ real = {{ rate = 1, prices = -1 }} }}.")
    return found


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
