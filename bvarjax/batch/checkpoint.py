"""A folder of a batch's finished items. docs/saved-format.md defines the format."""

import dataclasses
import hashlib
import json
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.batch.chain_store import ChainStore, load_handover, save_handover, warn_unsaved
from bvarjax.batch.job import Job, Outcome
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.observations import Observations
from bvarjax.data.record import known_sums
from bvarjax.inference.convergence import MONITOR, PARAMETERS
from bvarjax.inference.warm_start import Handover
from bvarjax.results import codec, storage
from bvarjax.results.files import replacing

FORMAT = 1
_SUFFIX = ".item.json"
_REMEDY = "Give another folder as checkpoint=, or delete the items that no longer apply."


class Checkpoint:
    """Each item is one JSON file that says what was asked, and holds the result or stands beside a saved fit.

    The JSON file is written last and atomically, so an item is either finished or absent.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise ModelError(f"checkpoint must be the path of a folder; got {folder!r}.")
        self.folder = Path(folder).expanduser()
        self._models: dict[int, Any] = {}
        self._failed = False

    def resume(self, jobs: Sequence[Job]) -> dict[str, Outcome]:
        """The finished items by name. Each must be one of `jobs`, with the same model, data and settings.

        One whose job has more rows in its `tables` by now is left out, to be computed again. Under warm starts so is
        every item that goes on from one that is left out, since its start will be another.
        """
        by_name = {job.name: job for job in jobs}
        self._models = {key: codec.encode(model) for key, model in {id(j.model): j.model for j in jobs}.items()}
        self._make_folder()
        items = {path: _read(path) for path in sorted(self.folder.glob(f"*{_SUFFIX}"))}
        known = {path: item for path, item in items.items() if item["name"] in by_name}
        current = [item for path, item in known.items() if self._is_current(path, item, by_name[item["name"]])]
        for path, item in items.items():
            if path not in known:
                raise ModelError(f"{path} is from another run: this one has no item {item['name']!r}. {_REMEDY}")
        usable = {item["name"]: item for item in current if item["follows"] == by_name[item["name"]].follows}
        for job in jobs:  # Each comes after the one that it follows.
            if job.follows is not None and job.follows not in usable:
                self._forget(job)
                usable.pop(job.name, None)
        return {
            name: Outcome(self._result(item, by_name[name]), None, item["warnings"]) for name, item in usable.items()
        }

    def _forget(self, job: Job) -> None:
        """Delete what was computed from a start that no longer holds, so that no later resume can take it up."""
        (self.folder / f"{_stem(job.name)}{_SUFFIX}").unlink(missing_ok=True)
        self._chains_path(job).unlink(missing_ok=True)

    def handover(self, name: str | None) -> Handover | None:
        """What a finished item left to the next, if anything."""
        item = self.folder / f"{_stem(str(name))}{_SUFFIX}"
        if not _read(item)["hands_over"]:
            return None
        return load_handover(self._handover_path(str(name)), f"Delete {item}, and the item will be computed again.")

    def _handover_path(self, name: str) -> Path:
        return self.folder / f"{_stem(name)}.ends.npz"

    def chains(self, job: Job, alone: bool) -> ChainStore:
        """Where a job's chains are kept while they run. Unless it is `alone`, call `resume` first."""
        if alone:
            self._make_folder()
        model = codec.encode(job.model) if alone else self._models[id(job.model)]
        identity = {
            "model": model,
            "data": digest([job.observations.series, job.observations.exog]),
            "sums": _sums(job.observations),
        }
        identity |= codec.encode({name: job.settings.get(name) for name in Settings._fields})
        identity |= {"optimizer": job.optimizer is not None, "warm_start": job.follows}
        return ChainStore(self._chains_path(job), identity, alone, job.padding)

    def _chains_path(self, job: Job) -> Path:
        return self.folder / f"{_stem(job.name)}.chains.npz"

    def _make_folder(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ModelError(f"checkpoint={str(self.folder)!r} cannot be made a folder: {error.strerror}.") from None
        if not os.access(self.folder, os.W_OK):
            raise ModelError(f"checkpoint={str(self.folder)!r} cannot be written to. Give another folder.")

    def store(self, job: Job, outcome: Outcome) -> None:
        """Write a finished item. If that fails, as on a full disk, the batch goes on after one warning."""
        try:
            self._store(job, outcome)
        except (OSError, DataError, RuntimeError) as error:  # HDF5 reports a failed write as a RuntimeError.
            if not self._failed:
                warn_unsaved(self.folder, error)
            self._failed = True

    def _store(self, job: Job, outcome: Outcome) -> None:
        stem, is_fit = _stem(job.name), isinstance(outcome.value, Estimate)
        if is_fit:
            storage.save(outcome.value, self.folder / f"{stem}.nc")
        item = {"format": FORMAT, "name": job.name, **self._identity(job), "warnings": outcome.warnings}
        item |= {"choices": job.choices} if job.choices else {}
        item |= {"follows": job.follows} if job.follows else {}
        if outcome.handover is not None:
            save_handover(self._handover_path(job.name), outcome.handover)
            item["hands_over"] = True
        item["result"] = None if is_fit else codec.encode(outcome.value)
        with replacing(self.folder / f"{stem}{_SUFFIX}") as temporary:
            temporary.write_text(json.dumps(item, allow_nan=False) + "\n", encoding="ascii")
        self._chains_path(job).unlink(missing_ok=True)

    def _identity(self, job: Job) -> dict[str, Any]:
        settings = job.settings | job.options | {"optimizer": None if job.optimizer is None else "custom"}
        settings |= {"thin": settings.get("thin") or 1, "max_seconds": None}
        settings |= {MONITOR: None} if settings.get(MONITOR) == PARAMETERS else {}  # as before there was a choice
        settings |= {"warm_start": bool(settings.get("warm_start")) or None}
        given = {key: value for key, value in settings.items() if value is not None}
        return {
            "model": self._models[id(job.model)],
            "data": _digest_of(job),
            "sums": _sums(job.observations),
            "settings": codec.encode(given),
        }

    def _is_current(self, path: Path, item: dict[str, Any], job: Job) -> bool:
        """False if the job has outgrown the item, and an error if they differ otherwise."""
        ours, where = self._identity(job), f"{path} holds item {job.name!r}"
        if item["model"] != ours["model"]:
            # Rebuilding both gives an argument that was added since the item was written its default.
            theirs = codec.decode(item["model"], str(path))
            if codec.encode(theirs) != codec.encode(codec.decode(ours["model"])):
                raise ModelError(f"{where} for a different model, {theirs!r}. {_REMEDY}")
        keys = sorted(item["settings"].keys() | ours["settings"].keys())
        if changed := [key for key in keys if item["settings"].get(key) != ours["settings"].get(key)]:
            raise ModelError(f"{where} with a different {' and '.join(changed)}. {_REMEDY}")
        if item["sums"] not in (None, ours["sums"]):
            raise DataError(f"{where} for different data, with other levels around a gap. {_REMEDY}")
        if item["data"] == ours["data"]:
            return True
        if any(item["data"] == _digest_of(job, rows) for rows in range(max(map(len, job.tables), default=0))):
            return False
        if changed := [key for key, value in item["choices"].items() if job.choices.get(key, value) != value]:
            shown = " and ".join(f"{key} ({item['choices'][key]}, now {job.choices[key]})" for key in changed)
            raise ModelError(f"{where} with a different {shown}. {_REMEDY}")
        unrecorded = f", or with a different {' or '.join(job.choices)}" if job.choices and not item["choices"] else ""
        raise DataError(f"{where} for different data{unrecorded}. {_REMEDY}")

    def _result(self, item: dict[str, Any], job: Job) -> Any:
        """A saved fit is given the job's own data, which are equal but may record levels in another base year."""
        if item["result"] is not None:
            return codec.decode(item["result"])
        stem = self.folder / _stem(item["name"])
        try:
            return dataclasses.replace(storage.load(f"{stem}.nc"), observations=job.observations)
        except DataError as error:
            raise DataError(f"{error} Delete {stem}{_SUFFIX}, and the item will be computed again.") from None


def digest(tables: Iterable[pd.DataFrame]) -> str:
    """SHA-256 of each table's row and column labels, as compact JSON, then of its values, row by row."""
    total = hashlib.sha256()
    for table in tables:
        labels = [[str(label) for label in axis] for axis in (table.index, table.columns)]
        total.update(json.dumps(labels, separators=(",", ":")).encode("ascii"))
        values = table.to_numpy(float)
        total.update(np.where(np.isnan(values), np.inf, values).astype("<f8").tobytes())
    return total.hexdigest()


def _sums(observations: Observations) -> list[str]:
    """What the record of levels adds to the values: the sums of changes across each missing level."""
    series = observations.series
    return [f"{name}, {row}, {count}: {total:.9g}" for name in series for row, count, total in known_sums(series, name)]


def _digest_of(job: Job, rows: int | None = None) -> str:
    """The digest of a job's data, with only the first `rows` of its further tables."""
    return digest([job.observations.series, job.observations.exog, *(table.iloc[:rows] for table in job.tables)])


def _stem(name: str) -> str:
    """A file name that is readable, and safe and distinct on any file system."""
    tag = hashlib.sha256(name.encode("utf-8", "backslashreplace")).hexdigest()[:12]
    return f"{re.sub('[^A-Za-z0-9]+', '_', name)[:60]}-{tag}"


def _read(path: Path) -> dict[str, Any]:
    try:
        item = json.loads(path.read_bytes())
        newer = item["format"] > FORMAT
        if not newer:
            choices, sums = dict(item.get("choices", {})), item.get("sums")
            links = {key: item.get(key) for key in ("follows", "hands_over")}
            item = {key: item[key] for key in ("name", "model", "data", "settings", "warnings", "result")}
            item |= {"choices": choices, "sums": sums} | links
            item["warnings"] = [(kind, message) for kind, message in item["warnings"]]
    except (OSError, ValueError, LookupError, TypeError):
        raise DataError(f"{path} is damaged. Delete it, and the item will be computed again.") from None
    if newer:
        raise DataError(f"{path} is in format {item['format']}; this release reads up to {FORMAT}. Upgrade bvarjax.")
    return item
