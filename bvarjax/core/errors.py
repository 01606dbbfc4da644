"""The errors and warnings that users see, and the wording they share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class DataError(ValueError):
    """The data cannot be used. The message names the column or date, and the remedy."""


class ModelError(ValueError):
    """The model or request cannot be carried out. The message names the argument, and the remedy."""


class DrawsError(ModelError):
    """The draws at hand cannot answer the request, though more or other draws might."""


class ConvergenceWarning(UserWarning):
    """A result was computed but is doubtful."""


class DataWarning(UserWarning):
    """The data were adjusted before use, for example trimmed at the ends."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bvarjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(word: object, valid: Iterable[object]) -> str:
    """A sentence that offers the nearest valid word, or lists the valid words."""
    choices = [str(choice) for choice in valid]
    folded = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(word).lower(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    more = ", ..." if len(choices) > 20 else ""
    return f"Choose from: {', '.join(choices[:20])}{more}."
