"""The `[data]` table of a config."""

import dataclasses
import functools
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bvarjax import datasets
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.spec import check_choice
from bvarjax.data.reading import read
from bvarjax.results import codec

_READ_KEYS = dict.fromkeys(codec.parameters(read), False)


class Data(NamedTuple):
    """The arguments `data` and `exog` of `bv.fit`."""

    series: pd.DataFrame
    exog: pd.DataFrame | None


@dataclasses.dataclass(frozen=True)
class Source:
    """Where a run's data are, and how to read them.

    Attributes:
        folder: The config's folder, from which its paths count.
        override: The file given on the command line.
        keys: The keys of `[data]`.
    """

    folder: Path
    override: Path | None
    keys: dict[str, Any] = dataclasses.field(default_factory=dict)

    def updated(self, table: dict[str, Any], where: str) -> "Source":
        """This source with the keys of `table` in place of its own."""
        if not table:
            return self
        codec.check_keys(table, _READ_KEYS | {"dataset": False, "exog": False}, where)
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
        frame = read(self._path(), **options)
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
            frame = read(self._path(), **shared | options)
        return frame.iloc[:, 0] if isinstance(options.get("columns"), str) else frame

    def _options(self) -> dict[str, Any]:
        return {key: value for key, value in self.keys.items() if key not in ("path", "dataset", "exog")}

    def _path(self) -> Path:
        if self.override is not None:
            return self.override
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
