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

import bvarjax
from bvarjax import codec, verbs
from bvarjax.cli.output import FORMATS, FileNames
from bvarjax.cli.source import Data, Source
from bvarjax.errors import ModelError
from bvarjax.models.base import Model
from bvarjax.results.draws import Draws
from bvarjax.results.fit import Fit
from bvarjax.spec import check_choice, check_kind

_STEP_KEYS = dict.fromkeys(("models", "file", "plot", "format", "table"), False)
_OPTIMISERS = {
    f"optax.{name}": function
    for name, function in inspect.getmembers(optax, inspect.isfunction)
    if function.__module__ == optax.adam.__module__
}


@dataclasses.dataclass(frozen=True)
class Step:
    """One call of a `Fit` method, and how to write its result. `plot` is None for no figure."""

    method: str
    arguments: dict[str, Any]
    file: str
    plot: dict[str, Any] | None
    formats: list[str]
    table: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Job:
    """A model, with its data, the settings of `bv.fit` and the analyses to run on the fit."""

    name: str
    folder: str
    model: Model
    data: Data
    settings: dict[str, Any]
    steps: list[Step]


@dataclasses.dataclass(frozen=True)
class Config:
    """What a run is to do.

    Attributes:
        fits: Whether each job is fitted to the full sample.
        backtest: The arguments of `bv.backtest`, if there is to be one.
    """

    jobs: list[Job]
    fits: bool
    backtest: dict[str, Any] | None


def read_config(path: Path, data: Path | None = None) -> Config:
    """Parse a config, build its models and read its data, which `data` replaces."""
    tables, methods = _parse(path), analysis_methods()
    codec.check_keys(tables, dict.fromkeys(("data", "fit", "backtest", *methods), False) | {"models": True}, str(path))
    source = Source(path.parent, data).updated(_table(tables.get("data", {}), "data"), "data")
    fits = tables.get("fit") is not False
    settings = _arguments(tables.get("fit", {}) if fits else {}, verbs.fit, "fit", source, "model", "data", "exog")
    models = _table(tables["models"], "models")
    if not models or not all(isinstance(table, dict) for table in models.values()):
        raise ModelError("Each model needs a table with a name of your choice, such as [models.baseline].")
    folders = FileNames("backtest")
    jobs = {name: _job(name, folders.claim(name), table, source, settings) for name, table in models.items()}

    files = {name: FileNames("fit") for name in jobs}
    for method in filter(methods.__contains__, tables):
        if not fits:
            raise ModelError(f"[{method}] needs a fit. Remove it, or remove fit = false.")
        for table in tables[method] if isinstance(tables[method], list) else [tables[method]]:
            step = _step(method, _table(table, method), source)
            for job in _chosen(jobs, table, method):
                job.steps.append(dataclasses.replace(step, file=files[job.name].claim(step.file)))
    backtest = _backtest(tables["backtest"], jobs, source, settings) if "backtest" in tables else None
    if not fits and backtest is None:
        raise ModelError("With fit = false and no [backtest] there is nothing to do.")
    return Config(list(jobs.values()), fits, backtest)


def analysis_methods() -> list[str]:
    """The methods of `Fit` that a config may call."""
    names = [name for name, _ in inspect.getmembers(Fit, inspect.isfunction)]
    return [name for name in names if not name.startswith("_") and name not in ("save", "to_datatree")]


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


def _decode(value: Any, where: str, source: Source) -> Any:
    return codec.decode(value, where, _OPTIMISERS | {"read": source.table})


def _arguments(table: Any, function: Callable[..., Any], where: str, source: Source, *supplied: str) -> dict[str, Any]:
    """The table as keyword arguments of `function`, which gets those in `supplied` from elsewhere."""
    valid = {name: required for name, required in codec.parameters(function).items() if name not in supplied}
    codec.check_keys(_table(table, where), valid, where)
    for name, parameter in inspect.signature(function).parameters.items():
        if isinstance(parameter.default, bool) and isinstance(table.get(name), str):
            raise ModelError(f"{where}.{name} must be true or false, without quotes; got {table[name]!r}.")
    return {key: _decode(value, f"{where}.{key}", source) for key, value in table.items()}


def _job(name: str, folder: str, table: dict[str, Any], source: Source, settings: dict[str, Any]) -> Job:
    where, table = f"models.{name}", dict(table)
    source = source.updated(_table(table.pop("data", {}), f"{where}.data"), f"{where}.data")
    own = _arguments(table.pop("fit", {}), verbs.fit, f"{where}.fit", source, "model", "data", "exog")
    if "type" not in table:
        raise ModelError(f'{where} needs a type, such as type = "BVAR".')
    model = _decode(table, where, source)
    check_kind(where, model, Model)
    return Job(name, folder, model, source.data, settings | own, [])


def _step(method: str, table: dict[str, Any], source: Source) -> Step:
    function = getattr(Fit, method)
    codec.check_keys(table, _STEP_KEYS | codec.parameters(function), method)
    own = {key: value for key, value in table.items() if key in _STEP_KEYS and key not in codec.parameters(function)}
    arguments = _arguments({key: table[key] for key in table if key not in own}, function, method, source)
    plot, formats = own.get("plot", True), _as_list(own.get("format", "png"))
    for name in formats:
        check_choice(f"{method}.format", name, FORMATS)
    options = {} if isinstance(plot, bool) else _arguments(plot, Draws.plot, f"{method}.plot", source)
    columns = _arguments(own.get("table", {}), Draws.to_frame, f"{method}.table", source)
    return Step(method, arguments, str(own.get("file", method)), None if plot is False else options, formats, columns)


def _chosen(jobs: dict[str, Job], table: dict[str, Any], where: str) -> list[Job]:
    names = _as_list(table.get("models", list(jobs)))
    for name in names:
        check_choice(f"{where}.models", name, jobs)
    return [jobs[name] for name in dict.fromkeys(names)]


def _backtest(table: Any, jobs: dict[str, Job], source: Source, settings: dict[str, Any]) -> dict[str, Any]:
    backtest = getattr(bvarjax, "backtest", None)
    if backtest is None:
        raise ModelError("This release has no bv.backtest. Remove [backtest].")
    chosen = _chosen(jobs, _table(table, "backtest"), "backtest")
    for job in chosen:
        if job.data is not source.data:
            raise ModelError(f"A backtest compares models on one data set. Remove models.{job.name}.data.")
    valid = codec.parameters(backtest)
    models, data, *_ = valid
    given = {key: value for key, value in table.items() if key != "models"}
    arguments = {key: value for key, value in settings.items() if key in valid or "**" in valid}
    arguments |= _arguments(given, backtest, "backtest", source, models, data, "exog")
    arguments |= {} if source.data.exog is None else {"exog": source.data.exog}
    return arguments | {models: {job.name: job.model for job in chosen}, data: source.data.series}


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
