"""The package's compiled programs, kept on disk between processes.

JAX's own cache has one folder and one set of options for the whole process, which are the user's to choose, and its
key is not public. So ours stands apart from it, and steps aside where the user has given JAX a folder or switched
caching off.
"""

import contextlib
import functools
import hashlib
import os
import platform
import re
import tempfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

MAX_BYTES = 1_000_000_000
_FORMAT = 2  # It is part of every key, so entries of another format are never read, and are pruned in time.
_COMPILER_OPTIONS = re.compile("optimization|effort|fitting|partitioner|pgle")


class Entry(NamedTuple):
    """One program's file."""

    path: Path

    @classmethod
    def of(cls, title: str, key: str) -> "Entry | None":
        """The entry of the program with this `key`, or None if the cache is not in use."""
        if (folder := _folder()) is None:
            return None
        return cls(folder / f"{re.sub('[^A-Za-z0-9_]', '', title)[:40]}-{key}-cache")

    def load(self, lowered: Lowered, devices: Sequence[jax.Device]) -> Compiled | None:
        """The program, if it is there and whole. Whatever is wrong with an entry, compiling again replaces it."""
        try:
            if not _is_private(self.path):
                return None
            content, trees = zlib.decompress(self.path.read_bytes()), (lowered.in_tree, lowered.out_tree)
            loaded = serialize_executable.deserialize_and_load(content, *trees, devices[0].client, devices)
        except Exception:
            return None
        with contextlib.suppress(OSError):
            os.utime(self.path)
        return loaded

    def store(self, compiled: Compiled) -> None:
        """Keep the program if that can be done. The disk may be full, and some programs cannot be serialised."""
        with contextlib.suppress(Exception):
            _write(self.path, zlib.compress(serialize_executable.serialize(compiled)[0], 1))
            _prune(self.path.parent)


def device() -> jax.Device:
    """The device that this thread compiles for."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _folder() -> Path | None:
    """The cache's folder, if it is in use and nobody else can put programs in it."""
    options = jax.config.values
    if options["jax_compilation_cache_dir"] is not None or not options["jax_enable_compilation_cache"]:
        return None
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bvarjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder) else None
    except (OSError, RuntimeError):
        return None


def _is_private(path: Path) -> bool:
    """Whether it belongs to this user, and neither the group nor others can write to it."""
    status = path.stat()
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def key(program: str, devices: Sequence[jax.Device]) -> str:
    """A digest of the program, and of all else that decides what it compiles to."""
    options = sorted((name, str(value)) for name, value in jax.config.values.items() if _COMPILER_OPTIONS.search(name))
    versions = jax.__version__, jaxlib.__version__, platform.python_version(), devices[0].client.platform_version
    target = [(each.device_kind, each.id) for each in devices], _processor(), os.environ.get("XLA_FLAGS", "")
    return hashlib.sha256(f"{_FORMAT}{options}{versions}{target}{program}".encode()).hexdigest()


@functools.cache
def _processor() -> str:
    """The instruction sets, which differ between machines that share a home folder."""
    with contextlib.suppress(OSError):
        if found := re.search(r"(?m)^(flags|Features)\b.*", Path("/proc/cpuinfo").read_text()):
            return found[0]
    return platform.machine() + platform.processor()


def _write(path: Path, content: bytes) -> None:
    """Other processes see the whole entry or none. One that a crash cuts short fails zlib's checksum."""
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix="-cache", delete=False) as file:
        file.write(content)
    os.replace(file.name, path)


def _prune(folder: Path) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    entries, total = [], 0
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another process may be pruning too.
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
