"""The one test for columns that others determine exactly."""

from collections.abc import Sequence

import numpy as np


def dependence(values: np.ndarray, names: Sequence[str], *, centred: bool = False) -> tuple[str, list[str]] | None:
    """The first column that those before it determine, and the ones that do; None if all are independent.

    With `centred`, a constant stands before them. Data are often rounded, so that test of the series themselves
    is looser than the test of a design. Only as many columns as the rows allow are judged.
    """
    values = (values - values.mean(axis=0))[:, : len(values) - 2] if centred else values[:, : len(values)]
    norms = np.linalg.norm(values, axis=0)
    factor = np.asarray(np.linalg.qr(values / np.where(norms > 0, norms, 1.0), mode="r"))
    dependent = np.abs(np.diag(factor)) <= (1e-7 if centred else 1e-11)
    if not dependent.any():
        return None
    at = int(dependent.argmax())
    weights = np.linalg.solve(factor[:at, :at], factor[:at, at])
    return names[at], [names[i] for i in np.flatnonzero(np.abs(weights) > 1e-5).tolist()]


def is_flat(values: np.ndarray, intercept: bool) -> np.ndarray:
    """True for each column that is zero throughout, or that repeats the intercept if there is one."""
    size = np.abs(values).max(axis=0)
    return np.ptp(values, axis=0) <= 1e-14 * size if intercept else size == 0


def independent(values: np.ndarray, intercept: bool) -> np.ndarray:
    """True for each column that neither the intercept, if there is one, nor the columns before it determine."""
    if not len(values):
        return np.zeros(values.shape[1], bool)
    kept = ~is_flat(values, intercept)
    while kept.any() and (
        found := dependence(values[:, kept], list(map(str, np.flatnonzero(kept))), centred=intercept)
    ):
        kept[int(found[0])] = False
    return kept
