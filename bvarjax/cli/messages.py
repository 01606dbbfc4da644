"""Errors as the command prints them."""

from bvarjax.core.errors import DataError, ModelError


def describe(error: Exception) -> str:
    """An error in one short message."""
    if isinstance(error, DataError | ModelError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error)
    return f"{type(error).__name__}: {error}"[:500]
