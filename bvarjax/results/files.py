"""Writing a file so that it is whole or not there."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary file beside `path`, which takes its place once the block has ended and the bytes are on disk.

    A link is followed, and a file that is replaced keeps its permissions. An OSError names `path`.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    temporary = target.parent / f".bvarjax-{secrets.token_hex(6)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        temporary.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        if error.errno:
            raise OSError(error.errno, os.strerror(error.errno), os.fspath(path)) from None
        raise OSError(f"{path} cannot be written: {error}.") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
