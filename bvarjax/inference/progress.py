"""A progress bar that redraws itself on a terminal, and writes only a few lines to a file."""

import sys
from typing import Any

from tqdm.auto import tqdm

_FIRST_PAUSE = 10.0
_LONGEST_PAUSE = 3600.0


class Bar(tqdm):
    """Shown after a second. In a file, each pause is as long as the run so far, up to an hour."""

    def __init__(self, title: str, unit: str, total: int, initial: int = 0, shown: bool = True) -> None:
        self._redraws = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
        super().__init__(desc=title, unit=unit, total=total, initial=initial, delay=1.0, miniters=1, disable=not shown)

    def update(self, n: Any = 1) -> None:
        """Count `n` more, from any thread."""
        with self.get_lock():
            if super().update(n) and not self._redraws:
                self.mininterval = min(max(self.format_dict["elapsed"], _FIRST_PAUSE), _LONGEST_PAUSE)
