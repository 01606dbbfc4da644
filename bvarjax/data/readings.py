"""What an unbalanced table says about the complete one behind it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvarjax.data.frequencies import Spacing
from bvarjax.data.record import entries, known_sums, with_entries


def uncensored(series: pd.DataFrame, floor: np.ndarray) -> pd.DataFrame:
    """The table with a gap at each value that is at or below its column's floor. Its recorded levels go too."""
    below = series.to_numpy() <= floor
    kept = {name: entry for name, entry in entries(series).items() if name not in series.columns[below.any(axis=0)]}
    return with_entries(series.mask(below), kept)


class Readings(NamedTuple):
    """Each value of a table as a weighted sum of its series' latest complete values."""

    values: np.ndarray  # (L, n), NaN where there is none
    weights: np.ndarray  # (L, n, W), newest first; zero where there is no value

    @classmethod
    def of(cls, series: pd.DataFrame, spaced: Mapping[str, Spacing]) -> "Readings":
        """The table's values, and the sums of changes across a missing level."""
        values = series.to_numpy(copy=True)
        own = [spaced[name].weights if name in spaced else np.ones(1) for name in series]
        bridges = [
            (i, *bridge) for i, name in enumerate(series) if name not in spaced for bridge in known_sums(series, name)
        ]
        weights = np.zeros((*values.shape, max([*map(len, own), *(count for _, _, count, _ in bridges)])))
        for column, kernel in enumerate(own):
            weights[~np.isnan(values[:, column]), column, : len(kernel)] = kernel
        for column, row, count, total in bridges:
            values[row, column], weights[row, column, :count] = total, 1.0
        return cls(values, weights).since(0)

    def since(self, row: int) -> "Readings":
        """The rows from this one on, without the sums that reach further back."""
        values, weights = self.values[row:], self.weights[row:]
        before = np.arange(weights.shape[2]) > np.arange(len(values))[:, None, None]
        cut = ((weights != 0) & before).any(axis=2)
        return Readings(np.where(cut, np.nan, values), weights * ~cut[..., None])

    @property
    def unknown(self) -> np.ndarray:
        """True at each value of the complete table that is not observed directly."""
        return np.isnan(self.values) | self.weights[..., 1:].any(axis=2)

    @property
    def direct(self) -> np.ndarray:
        """The complete table, with NaN where it is unknown."""
        return np.where(self.unknown, np.nan, self.values)
