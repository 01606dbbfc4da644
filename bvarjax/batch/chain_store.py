"""The checkpoint of one fit's chains: a single file, replaced atomically. docs/saved-format.md defines it."""

import contextlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from bvarjax.core.errors import DataError, DataWarning, ModelError, warn
from bvarjax.core.estimate import Settings
from bvarjax.inference.chains import Position
from bvarjax.inference.states import States, by_position
from bvarjax.inference.warm_start import Handover, Span
from bvarjax.results import codec
from bvarjax.results.files import replacing

FORMAT = 2
_DATA = "data", "sums"
_DAMAGE = OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile


class ChainStore:
    """Keeps a `Position` with the identity of the job that it belongs to, and refuses the position of another.

    Args:
        identity: All that the chains depend on, as plain data. A file from before a key was added need not have it.
        padding: The empty dates that the job's sample would be given.
        alone: False for an item of a batch, whose result takes the file's place as soon as its chains end.
    """

    def __init__(self, path: Path, identity: dict[str, Any], alone: bool, padding: int = 0) -> None:
        self.path, self.identity, self.alone, self.padding = path, identity, alone, padding
        self._failed = False
        with contextlib.suppress(*_DAMAGE), np.load(path, allow_pickle=False) as file:
            # Chains go on with the padding that they had, though the other samples of a batch may have grown since.
            self.padding = int(json.loads(file["about"].tobytes()).get("padding", padding))

    def _compare(self, theirs: dict[str, Any]) -> None:
        remedy = "Give another folder as checkpoint=, or delete the file to start again."
        if theirs["model"] != self.identity["model"] and _rebuilt(theirs) == _rebuilt(self.identity):
            theirs = theirs | {"model": self.identity["model"]}
        if changed := [key for key, value in self.identity.items() if theirs[key] != value and key not in _DATA]:
            raise ModelError(f"{self.path} holds chains with a different {' and '.join(changed)}. {remedy}")
        if any(theirs[key] != self.identity[key] for key in _DATA):
            raise DataError(f"{self.path} holds chains for different data. {remedy}")

    def load(self) -> Position | None:
        """The position last saved, if any."""
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
                about = json.loads(file["about"].tobytes())
                if newer := about["format"] > FORMAT:
                    position = None
                else:
                    identity = {
                        key: ({"sums": self.identity["sums"], "warm_start": None} | about["identity"])[key]
                        for key in self.identity
                    }
                    states = _states(about, file)
                    draws = {name: file[f"draws_{i}"] for i, name in enumerate(about["draws"])}
                    position = Position(Settings(**about["settings"]), about["sweeps"], states, draws)
        except _DAMAGE:
            raise DataError(f"{self.path} is damaged. Delete it, and the fit will start again.") from None
        if newer:
            raise DataError(f"{self.path} is in the newer format {about['format']}. Upgrade bvarjax.")
        self._compare(identity)
        return position

    def save(self, position: Position, last: bool) -> None:
        """Replace the file. If that fails, as on a full disk, the run goes on after one warning."""
        if last and not self.alone:
            return
        draws = position.so_far().draws
        about = {"format": FORMAT, "identity": self.identity, "settings": position.settings._asdict()}
        about |= {
            "sweeps": position.sweeps,
            "states": list(position.states),
            "draws": list(draws),
            "padding": self.padding,
        }
        try:
            _write(self.path, about, state=position.states, draws=draws)
        except (OSError, DataError) as error:
            if not self._failed:
                warn_unsaved(self.path, error)
            self._failed = True


def _write(path: Path, about: dict[str, Any], **groups: dict[str, np.ndarray]) -> None:
    arrays: dict[str, Any] = {"about": np.frombuffer(json.dumps(about).encode("ascii"), np.uint8)}
    arrays |= {f"{kind}_{i}": array for kind, group in groups.items() for i, array in enumerate(group.values())}
    with replacing(path) as temporary, temporary.open("wb") as stream:
        np.savez(stream, **arrays)


def save_handover(path: Path, handover: Handover) -> None:
    """Write the last states of an item's chains, for the item that goes on from them."""
    about = handover._asdict() | {"format": FORMAT, "states": list(handover.states)}
    _write(path, about, state=handover.states)


def load_handover(path: Path, remedy: str) -> Handover:
    """What `save_handover` wrote."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            about = json.loads(file["about"].tobytes())
            return Handover(about["names"], _states(about, file), Span(*about["span"]), about["warmup"])
    except _DAMAGE:
        raise DataError(f"{path} is missing or damaged. {remedy}") from None


def _states(about: dict[str, Any], file: Any) -> States:
    if about["format"] == 1:
        return by_position([file[f"state_{i}"] for i in range(about["states"])])
    return {name: file[f"state_{i}"] for i, name in enumerate(about["states"])}


def warn_unsaved(path: Path, error: Exception) -> None:
    """Say that a checkpoint could not be written."""
    warn(
        f"The checkpoint {path} could not be written ({error}). The results are not affected, but a run that is "
        "interrupted would lose what it has done since. Free some space, or give another folder.",
        DataWarning,
    )


def _rebuilt(identity: dict[str, Any]) -> object:
    """The model encoded again, which gives an argument that was added since the file was written its default."""
    return codec.encode(codec.decode(identity["model"]))
