"""The `[data]` table of a config."""

import dataclasses
import functools
from importlib import resources
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd

from bvarjax import datasets
from bvarjax.core.errors import DataError, ModelError, check_choice
from bvarjax.data.combine import combine
from bvarjax.data.dates import boundary
from bvarjax.data.reading import read
from bvarjax.data.vintages import read_vintages
from bvarjax.results import codec

_READ_KEYS = dict.fromkeys(codec.parameters(read), False)
_ENDS: tuple[Literal["start", "end"], ...] = "start", "end"


class Data(NamedTuple):
    """The arguments `data` and `exog` of `bv.fit`."""

    series: pd.DataFrame
    exog: pd.DataFrame | None


@dataclasses.dataclass(frozen=True)
class Source:
    """Where a run's data are, and how to read them.

    Attributes:
        folder: The config's folder, from which its paths count.
        override: The files given on the command line.
        keys: The keys of `[data]`.
    """

    folder: Path
    override: tuple[Path, ...]
    keys: dict[str, Any] = dataclasses.field(default_factory=dict)

    def updated(self, table: dict[str, Any], where: str) -> "Source":
        """This source with the keys of `table` in place of its own."""
        if not table:
            return self
        codec.check_keys(table, _READ_KEYS | {"dataset": False, "exog": False, "combine": False}, where)
        if "path" in table and "dataset" in table:
            raise ModelError(f"{where} has both path and dataset. Keep one.")
        replaced = {"path", "dataset"} if "path" in table or "dataset" in table else set()
        kept = {key: value for key, value in self.keys.items() if key not in replaced}
        given = {key: codec.decode(value, f"{where}.{key}") for key, value in table.items()}
        return dataclasses.replace(self, keys=kept | given)

    @functools.cached_property
    def data(self) -> Data:
        """The series and the exogenous regressors."""
        exog, options = _names(self.keys.get("exog", []), "exog"), self._options()
        if "columns" in options:
            columns = _names(options["columns"], "columns")
            options["columns"] = columns + [name for name in exog if name not in columns]
        frame = self._read(options)
        for name in exog:
            check_choice("data.exog", name, frame.columns)
        if len(set(exog)) == frame.shape[1]:
            raise DataError("data.exog names every column. Leave at least one series to model.")
        return Data(frame.drop(columns=exog), frame[exog] if exog else None)

    def table(self, **options: Any) -> pd.DataFrame | pd.Series:
        """What `type = "read"` builds: a file of its own, or else columns of this source at all its dates."""
        codec.check_keys(options, _READ_KEYS, "read")
        if "path" in options:
            frame = read(self.resolve(options.pop("path")), **options)
        else:
            shared = {key: value for key, value in self._options().items() if key not in ("columns", "start", "end")}
            frame = self._read(shared | options)
        return frame.iloc[:, 0] if isinstance(options.get("columns"), str) else frame

    def vintages(self, path: str, **options: Any) -> dict[pd.Period, pd.DataFrame]:
        """What `type = "read_vintages"` builds."""
        codec.check_keys(options, _READ_KEYS | {"name": False}, "read_vintages")
        return read_vintages(self.resolve(path), **options)

    def _read(self, options: dict[str, Any]) -> pd.DataFrame:
        """The one file, or the tables under `combine` joined and then cut to `columns`, `start` and `end`."""
        parts = self.keys.get("combine", [{}])
        if not isinstance(parts, list) or not parts or not all(isinstance(part, dict) for part in parts):
            raise ModelError("data.combine must be one [[data.combine]] table for each file.")
        if self.override and len(self.override) != len(parts):
            raise DataError(f"The config reads {len(parts)} file(s), so give --data as often, in the same order.")
        if "combine" not in self.keys:
            return read(self._path(), **options)
        valid = dict.fromkeys(("combine", "columns", "start", "end"), False)
        codec.check_keys(options | dict.fromkeys(self.keys.keys() - {"exog"}), valid, "Beside combine, data")
        sources = [Source(self.folder, self.override[place : place + 1]) for place in range(len(parts))]
        frame = combine(
            *(each.updated(part, "data.combine").data.series for each, part in zip(sources, parts, strict=True))
        )
        for name in (columns := _names(options.get("columns", list(frame)), "columns")):
            check_choice("data.columns", name, frame.columns)
        first, last = (
            options.get(how) and boundary(options[how], frame.index.freq, how, f"data.{how}") for how in _ENDS
        )
        return frame.loc[first:last, columns]

    def _options(self) -> dict[str, Any]:
        return {key: value for key, value in self.keys.items() if key not in ("path", "dataset", "exog", "combine")}

    def _path(self) -> Path:
        if self.override:
            return self.override[0]
        if "dataset" in self.keys:
            check_choice("data.dataset", self.keys["dataset"], datasets.__all__)
            return Path(str(resources.files(datasets) / f"{self.keys['dataset']}.csv"))
        if "path" not in self.keys:
            raise DataError("The config names no data. Pass --data FILE, or give path or dataset under [data].")
        return self.resolve(self.keys["path"])

    def resolve(self, path: Any) -> Path:
        """A path in the config, which counts from the config's folder."""
        if not isinstance(path, str) or "://" in path:
            raise DataError(f"path must name a file on this computer; got {path!r}.")
        return self.folder / Path(path).expanduser()


def _names(value: Any, key: str) -> list[str]:
    names = value if isinstance(value, list) else [value]
    if not all(isinstance(name, str) for name in names):
        raise ModelError(f"data.{key} must be a list of names in quotes; got {value!r}.")
    return names
