"""The checkpoint of one fit's chains: a single file, replaced atomically. docs/saved-format.md defines it."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.estimate import Settings
from bvarjax.inference.chains import Position
from bvarjax.results.files import replacing

FORMAT = 1


class ChainStore:
    """Keeps a `Position` with the identity of the job that it belongs to, and refuses the position of another.

    Args:
        identity: All that the chains depend on, as plain data.
        alone: False for an item of a batch, whose result takes the file's place as soon as its chains end.
    """

    def __init__(self, path: Path, identity: dict[str, Any], alone: bool) -> None:
        self.path, self.identity, self.alone = path, identity, alone

    def _compare(self, theirs: dict[str, Any]) -> None:
        remedy = "Give another folder as checkpoint=, or delete the file to start again."
        if changed := [key for key, value in self.identity.items() if theirs[key] != value and key != "data"]:
            raise ModelError(f"{self.path} holds chains with a different {' and '.join(changed)}. {remedy}")
        if theirs["data"] != self.identity["data"]:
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
                    identity = {key: about["identity"][key] for key in self.identity}
                    states = [file[f"state_{i}"] for i in range(about["states"])]
                    draws = {name: file[f"draws_{i}"] for i, name in enumerate(about["draws"])}
                    position = Position(Settings(**about["settings"]), about["sweeps"], states, draws)
        except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
            raise DataError(f"{self.path} is damaged. Delete it, and the fit will start again.") from None
        if newer:
            raise DataError(f"{self.path} is in the newer format {about['format']}. Upgrade bvarjax.")
        self._compare(identity)
        return position

    def save(self, position: Position, last: bool) -> None:
        """Replace the file."""
        if last and not self.alone:
            return
        draws = position.so_far().draws
        about = {"format": FORMAT, "identity": self.identity, "settings": position.settings._asdict()}
        about |= {"sweeps": position.sweeps, "states": len(position.states), "draws": list(draws)}
        arrays: dict[str, Any] = {"about": np.frombuffer(json.dumps(about).encode("ascii"), np.uint8)}
        arrays |= {f"state_{i}": leaf for i, leaf in enumerate(position.states)}
        arrays |= {f"draws_{i}": array for i, array in enumerate(draws.values())}
        with replacing(self.path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, **arrays)
