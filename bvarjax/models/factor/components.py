"""Principal components of a standardised panel with missing values."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bvarjax.core.errors import DataError

_MAX_ROUNDS = 500
_TOLERANCE = 1e-7
_NEGLIGIBLE = 1e-10  # a share of the first component's variance


class Components(NamedTuple):
    """Uncorrelated factors of unit variance: scores = completed panel @ weights."""

    scores: np.ndarray  # (dates, K)
    weights: np.ndarray  # (N, K)


def principal_components(panel: np.ndarray, count: int) -> Components:
    """The leading components, each signed so that the series that weigh most in it load positively.

    Missing values start at zero and are replaced by their common component until they settle. That component is
    shrunk by the variance that the factors leave, so that a date with few series cannot get wild scores.
    """
    missing = np.isnan(panel)
    completed = np.where(missing, 0.0, panel)
    for _ in range(_MAX_ROUNDS):
        squares, axes = _leading_axes(completed, count)
        left_over = (np.sum(completed**2) - squares.sum()) / max(min(panel.shape) - count, 1)
        filled = (completed @ axes * (1 - left_over / squares) @ axes.T)[missing]
        if np.all(np.abs(filled - completed[missing]) < _TOLERANCE):
            break
        completed[missing] = filled
    weights = axes * np.where(np.sum(axes**3, axis=0) < 0, -1, 1) * np.sqrt(len(panel) / squares)
    return Components(completed @ weights, weights)


def _leading_axes(panel: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest squared singular values and their right vectors, from the smaller cross-product."""
    wide = panel.shape[1] > len(panel)
    products = panel @ panel.T if wide else panel.T @ panel
    squares, vectors = scipy.linalg.eigh(products, subset_by_index=(len(products) - count, len(products) - 1))
    if squares[0] <= _NEGLIGIBLE * squares[-1]:
        raise DataError(f"The series span fewer than factors={count} dimensions. Lower factors, or add series.")
    axes = panel.T @ vectors / np.sqrt(squares) if wide else vectors
    return squares[::-1], axes[:, ::-1]


def purged(components: Components, slow_scores: np.ndarray, fast: np.ndarray) -> tuple[Components, np.ndarray]:
    """The factors without their dependence on the fast observed series (Bernanke, Boivin and Eliasz 2005).

    Each is regressed on a constant, the slow series' components and `fast`, and loses the part due to `fast`.
    The results have mean zero and unit variance. Their slopes on `fast` are returned too.
    """
    regressors = np.column_stack([fast, slow_scores, np.ones(len(fast))])
    slopes = np.linalg.lstsq(regressors, components.scores)[0][: fast.shape[1]]
    rest = components.scores - fast @ slopes
    sd = rest.std(axis=0)
    return Components((rest - rest.mean(axis=0)) / sd, components.weights / sd), -slopes / sd
