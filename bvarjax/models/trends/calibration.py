"""What the trends' prior reads off the data, so that it means the same in any units and at any frequency."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from bvarjax.models.trends.trends import Structure

_ROWS_A_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": 52, "B": 261, "D": 365}
_SMOOTHING_YEARS = 6.0  # The weights of a crude trend fall by a factor of e over this long.
_ANCHOR_WEIGHT = 1e-4  # So that a crude trend follows its anchor only where the series do not identify it.


class Crude(NamedTuple):
    """A first guess at the trends, and then at the constant means. The VAR's prior is scaled on the rest."""

    path: np.ndarray  # (L, M)
    unit: np.ndarray  # (M,), the root mean square of a year's change in the combination that measures each
    spread: np.ndarray  # (M,), the standard deviation of that combination


def rows_a_year(index: pd.Index) -> int:
    """Rows without dates count as quarters."""
    return _ROWS_A_YEAR.get(getattr(index, "freqstr", "Q")[0], 4)


def crude(table: pd.DataFrame, anchors: pd.DataFrame, loadings: np.ndarray, structure: Structure) -> Crude:
    """Smooth each date's weighted least-squares estimate. Columns of `loadings` beyond the trends' are constants."""
    year, moving = rows_a_year(table.index), structure.loadings.shape[1]
    values = np.hstack([table, anchors.interpolate(limit_direction="both")])
    rows = np.vstack([loadings, np.eye(loadings.shape[1])[structure.anchored]])
    spread = np.where(values.std(axis=0) > 0, values.std(axis=0), 1.0)
    weights = np.r_[np.ones(table.shape[1]), np.full(anchors.shape[1], _ANCHOR_WEIGHT)] / spread
    norms = np.linalg.norm(rows * weights[:, None], axis=0)
    measured = np.linalg.lstsq(rows * weights[:, None] / norms, (values * weights).T)[0].T / norms
    path = np.hstack([_smoothed(measured[:, :moving], _SMOOTHING_YEARS * year), 0 * measured[:, moving:]])
    path[:, moving:] = measured[:, moving:].mean(axis=0)
    span = max(min(year, len(table) // 4), 1)
    averages = np.lib.stride_tricks.sliding_window_view(measured, span, axis=0).mean(axis=-1)
    return Crude(path, np.sqrt(np.mean((averages[span:] - averages[:-span]) ** 2, axis=0)), measured.std(axis=0))


def _smoothed(values: np.ndarray, reach: float) -> np.ndarray:
    """The mean of a random walk that is seen with noise, `reach` times as large as its steps."""
    neighbours = np.r_[1.0, np.full(len(values) - 2, 2.0), 1.0]
    return linalg.solveh_banded([np.full(len(values), -(reach**2)), 1 + reach**2 * neighbours], values)
