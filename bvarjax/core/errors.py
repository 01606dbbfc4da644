"""The errors and warnings that users see, and the wording they share."""

import contextlib
import contextvars
import difflib
import inspect
import math
import warnings
from collections.abc import Iterable, Iterator
from numbers import Integral


class DataError(ValueError):
    """The data cannot be used. The message names the column or date, and the remedy.

    Examples:
        >>> bv.fit(bv.BVAR(2), data.assign(flat=1.0))
        Traceback (most recent call last):
        bvarjax.core.errors.DataError: Column 'flat' is constant...
    """


class ModelError(ValueError):
    """The model or request cannot be carried out. The message names the argument, and the remedy.

    Examples:
        >>> bv.BVAR(lags=0)
        Traceback (most recent call last):
        bvarjax.core.errors.ModelError: lags must be a whole number, at least 1; got 0.
    """


class DrawsError(ModelError):
    """The draws at hand cannot answer the request, though more or other draws might."""


class ConvergenceWarning(UserWarning):
    """A result was computed but is doubtful.

    Examples:
        >>> with warnings.catch_warnings(action="error", category=bv.ConvergenceWarning):
        ...     responses = fit.irf(8)
    """


class DataWarning(UserWarning):
    """The data were adjusted before use, for example trimmed at the ends.

    Examples:
        >>> with warnings.catch_warnings(action="ignore", category=bv.DataWarning):
        ...     trimmed = bv.fit(bv.BVAR(2), data.reindex(data.index.shift(1).union(data.index)))
    """


_muted = contextvars.ContextVar("muted", default=False)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Drop the package's warnings in this thread alone, for work that is provisional or is done a second time."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    if _muted.get():
        return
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


def check_integer(name: str, value: object, lowest: int = 1, highest: float = math.inf) -> None:
    """Raise a ModelError unless `value` is a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise ModelError(f"{name} must be a whole number, at least {lowest}; got {value!r}.")
    if int(value) > highest:
        raise ModelError(f"{name} is limited to {highest:,}; got {value:,}.")


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Raise a ModelError unless `value` is one of `choices`."""
    choices = list(choices)
    if value not in choices:
        raise ModelError(f"{name} cannot be {value!r}. {suggest(value, choices)}")
