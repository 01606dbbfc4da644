"""From a TOML file to models, data and analyses. The valid keys are read off the signatures of the API."""

import dataclasses
import inspect
import json
import tomllib
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any

import optax
import pandas as pd

from bvarjax.backtesting.benchmarks import Benchmark
from bvarjax.backtesting.outside import Outside
from bvarjax.backtesting.run import backtest
from bvarjax.cli.backtest import Comparison
from bvarjax.cli.output import FORMATS, FileNames
from bvarjax.cli.round import TABLES, Round, read_round
from bvarjax.cli.source import Data, Source
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.model import Model
from bvarjax.core.spec import check_kind
from bvarjax.results import codec
from bvarjax.results.draws import Draws
from bvarjax.results.fit import Fit
from bvarjax.verbs import fitting

_STEP_KEYS = dict.fromkeys(("models", "file", "plot", "format", "table"), False)
_OPTIMISERS = {
    f"optax.{name}": function
    for name, function in inspect.getmembers(optax, inspect.isfunction)
    if function.__module__ == optax.adam.__module__
}


@dataclasses.dataclass(frozen=True)
class Step:
    """One call of a `Fit` method, and how to write its result. Without `formats` there is no figure."""

    method: str
    arguments: dict[str, Any]
    file: str
    plot: dict[str, Any]
    formats: list[str]
    table: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Job:
    """A model, with its data and the analyses to run on its fit.

    Attributes:
        model: A `Model`, or a `Benchmark`, which only a backtest uses.
        settings: The keyword arguments of `bv.fit`, of which `own` are from the model's table.
    """

    name: str
    folder: str
    model: Any
    source: Source
    settings: dict[str, Any]
    own: dict[str, Any]
    steps: list[Step]

    @property
    def data(self) -> Data:
        """The series and exogenous regressors."""
        return self.source.data


@dataclasses.dataclass(frozen=True)
class Config:
    """What a run is to do: the jobs to fit to the full sample, then any backtest, then any forecast round."""

    jobs: list[Job]
    backtest: Comparison | None
    round: Round | None = None


def read_config(path: Path, *data: Path) -> Config:
    """Parse a config, build its models and read its data, which `data` replaces."""
    tables, methods = _parse(path), analysis_methods()
    optional = dict.fromkeys(("data", "fit", "backtest", *TABLES, *methods), False)
    codec.check_keys(tables, optional | {"models": True}, str(path))
    source = Source(path.parent, data).updated(_table(tables.get("data", {}), "data"), "data")
    fits = tables.get("fit") is not False
    settings = _arguments(tables.get("fit", {}) if fits else {}, fitting.fit, "fit", source, "model", "data", "exog")
    models = _table(tables["models"], "models")
    if not models or not all(isinstance(table, dict) for table in models.values()):
        raise ModelError("Each model needs a table with a name of your choice, such as [models.baseline].")
    folders = FileNames("backtest", *["round"] * ("round" in tables))
    jobs = {name: _job(name, folders.claim(name), table, source, settings) for name, table in models.items()}

    fitted = {name: job for name, job in jobs.items() if fits and isinstance(job.model, Model)}
    files = {name: FileNames() for name in fitted}
    for method in filter(methods.__contains__, tables):
        if not fitted:
            raise ModelError(f"[{method}] needs a fit, and the config has fit = false or only benchmarks.")
        for table in _as_list(tables[method]):
            step = _step(method, _table(table, method), source)
            for job in _chosen(fitted, table, method):
                job.steps.append(dataclasses.replace(step, file=files[job.name].claim(step.file)))
    own_round = read_round(
        tables, list(fitted), source, lambda own, function, where: _arguments(own, function, where, source)
    )
    if "backtest" in tables:
        return Config(list(fitted.values()), _comparison(tables["backtest"], jobs, source, settings), own_round)
    if unused := [name for name in jobs if name not in fitted]:
        raise ModelError(f"models.{unused[0]} is not fitted, so without a [backtest] there is nothing to do with it.")
    return Config(list(fitted.values()), None, own_round)


def analysis_methods() -> list[str]:
    """The methods of `Fit` that a config may call."""
    names = dict.fromkeys(name for kind in _fit_classes() for name, _ in inspect.getmembers(kind, inspect.isfunction))
    return [name for name in names if not name.startswith(("_", "to_")) and name not in ("save", "extend")]


def _fit_classes() -> list[type[Fit]]:
    return [Fit, *Fit.__subclasses__()]


def _parse(path: Path) -> dict[str, Any]:
    content = path.read_bytes()
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ModelError(f"{path}, line {line}, is not UTF-8 text. Save the config as UTF-8.") from None
    text = unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")  # as bv.read gives names
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ModelError(f"{path} is not valid TOML: {error}.{_toml_hint(text, str(error))}") from None


def _toml_hint(text: str, message: str) -> str:
    """The remedy for what word processors, Windows paths and Python habits do to the line at fault."""
    lines = text.split("\n")
    line = next((line for number, line in enumerate(lines, 1) if f"line {number}," in message), lines[-1])
    hints = {
        "Retype its quotes and spaces as plain ones.": any(mark in line for mark in "“”„‘’\xa0\u200b\ufeff"),
        "Write paths with / or in 'single quotes'.": "\\" in line,
        'Write true, false and { type = "None" }.': any(word in line for word in ("True", "False", "None")),
    }
    remedy = next((f" {hint}" for hint, applies in hints.items() if applies), "")
    return f"{remedy}\n  {line.strip()[:120]}".rstrip()


def _table(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ModelError(f"{where} must be a table of keys and values; got {value!r}.")
    return value


def _decode(value: Any, where: str, source: Source, kinds: tuple[Any, ...]) -> Any:
    return codec.decode(value, where, _OPTIMISERS | {"read": source.table, "read_vintages": source.vintages}, kinds)


def _arguments(table: Any, function: Callable[..., Any], where: str, source: Source, *supplied: str) -> dict[str, Any]:
    """The table as keyword arguments of `function`, which gets those in `supplied` from elsewhere."""
    valid = {name: required for name, required in codec.parameters(function).items() if name not in supplied}
    codec.check_keys(_table(table, where), valid, where)
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.annotation in (bool, "bool") and isinstance(table.get(name), str):
            raise ModelError(f"{where}.{name} must be true or false, without quotes; got {table[name]!r}.")
    return {
        key: _decode(value, f"{where}.{key}", source, codec.kinds_of(function, key)) for key, value in table.items()
    }


def _job(name: str, folder: str, table: dict[str, Any], source: Source, settings: dict[str, Any]) -> Job:
    where, table = f"models.{name}", dict(table)
    source = source.updated(_table(table.pop("data", {}), f"{where}.data"), f"{where}.data")
    own = _arguments(table.pop("fit", {}), fitting.fit, f"{where}.fit", source, "model", "data", "exog")
    if "type" not in table:
        raise ModelError(f'{where} needs a type, such as type = "BVAR".')
    if table["type"] == "Outside" and isinstance(table.get("table"), str):
        table["table"] = pd.read_csv(source.resolve(table["table"]), dtype=str, encoding="utf-8-sig")
    model = _decode(table, where, source, (Model, Benchmark, Outside))
    check_kind(where, model, Model, Benchmark, Outside)
    settings = settings | own
    if settings.get("checkpoint") is not None:  # Models that share a checkpoint have a folder each in it.
        settings["checkpoint"] = source.resolve(settings["checkpoint"]) / ("" if "checkpoint" in own else folder)
    return Job(name, folder, model, source, settings, own, [])


def _step(method: str, table: dict[str, Any], source: Source) -> Step:
    function = next(getattr(kind, method) for kind in _fit_classes() if hasattr(kind, method))
    codec.check_keys(table, _STEP_KEYS | codec.parameters(function), method)
    own = {key: value for key, value in table.items() if key in _STEP_KEYS and key not in codec.parameters(function)}
    arguments = _arguments({key: table[key] for key in table if key not in own}, function, method, source)
    plot = own.get("plot", True)
    options = {} if isinstance(plot, bool) else _arguments(plot, Draws.plot, f"{method}.plot", source)
    columns = _arguments(own.get("table", {}), Draws.to_frame, f"{method}.table", source)
    return Step(method, arguments, str(own.get("file", method)), options, _formats(own, method), columns)


def _chosen(jobs: dict[str, Job], table: dict[str, Any], where: str) -> list[Job]:
    names = _as_list(table.get("models", list(jobs)))
    for name in names:
        check_choice(f"{where}.models", name, jobs)
    return [jobs[name] for name in dict.fromkeys(names)]


def _comparison(table: Any, jobs: dict[str, Job], source: Source, settings: dict[str, Any]) -> Comparison:
    """A model's own `fit` and `data.columns` become the backtest's `settings` and `columns`."""
    shown, supplied = (
        ("models", "benchmark", "plot", "format", "pool", "without"),
        ("models", "data", "exog", "executor"),
    )
    valid = {key: required for key, required in codec.parameters(backtest).items() if key not in supplied}
    codec.check_keys(_table(table, "backtest"), valid | dict.fromkeys(shown, False), "backtest")
    given = {key: value for key, value in table.items() if key not in shown}
    arguments = settings | _arguments(given, backtest, "backtest", source, *supplied)
    arguments |= {"models": {}, "data": source.data.series, "exog": source.data.exog}
    own: dict[str, dict[str, Any]] = {"settings": {}, "columns": {}}
    for job in _chosen(jobs, table, "backtest"):
        if job.source.keys | {"columns": None} != source.keys | {"columns": None}:
            raise ModelError(f"A backtest has one data set, so models.{job.name}.data may only choose columns.")
        arguments["models"][job.name] = job.model
        if isinstance(job.model, Outside):
            continue
        own["columns"][job.name] = list(job.data.series)
        own["settings"][job.name] = {
            key: value for key, value in job.own.items() if key not in ("progress", "checkpoint", "device")
        }
    for key, by_model in own.items():
        arguments[key] = by_model | _table(arguments.get(key, {}), f"backtest.{key}")
    if arguments.get("checkpoint") is not None:
        arguments["checkpoint"] = source.resolve(arguments["checkpoint"]) / (
            "" if "checkpoint" in given else "backtest"
        )
    if "benchmark" in table:
        check_choice("backtest.benchmark", table["benchmark"], [*arguments["models"], *["pool"] * ("pool" in table)])
    if not isinstance(table.get("pool", {}), dict):
        check_choice("backtest.pool", table["pool"], ("equal", "log_score"))
    check_choice("backtest.plot", table.get("plot", True), (True, False))
    return Comparison(
        arguments, table.get("benchmark"), _formats(table, "backtest"), table.get("pool"), table.get("without")
    )


def _formats(table: dict[str, Any], where: str) -> list[str]:
    formats = _as_list(table.get("format", "png"))
    for name in formats:
        check_choice(f"{where}.format", name, FORMATS)
    return [] if table.get("plot") is False else formats


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
