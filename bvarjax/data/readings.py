"""What an unbalanced table says about the complete one behind it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvarjax.data.frequencies import Spacing
from bvarjax.data.levels import levels_at
from bvarjax.data.transforms import recipes

_LONGEST_BRIDGE = 12  # changes in one known sum; a longer sum would widen the band of every date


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
            (i, *bridge) for i, name in enumerate(series) if name not in spaced for bridge in _bridges(series, name)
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


def _bridges(series: pd.DataFrame, name: str) -> Iterator[tuple[int, int, float]]:
    """A missing level leaves the changes around it missing, and their sum known: its last row, count and value.

    Changes that were blanked on purpose have their levels on record, and stay blank.
    """
    applied, values = series.attrs.get("transforms", {}).get(name, "level"), series[name].to_numpy()
    if not np.isnan(values).any() or np.isnan(level := levels_at(applied, series.index)).all():
        return
    recipe, *later = recipes(applied)
    if later or recipe.differences != 1 or recipe.relative or recipe.yearly == "lag":
        return
    level = recipe.factor(series.index) * (np.log(level) if recipe.log else level)
    seen = np.flatnonzero(~np.isnan(values))
    agrees = np.isclose(np.diff(level, prepend=np.nan), values, rtol=1e-9, atol=0)
    for before, after in zip(seen[:-1], seen[1:], strict=True):
        count = after - 1 - before
        if (
            1 < count <= _LONGEST_BRIDGE
            and agrees[[before, after]].all()
            and np.isnan(level[before + 1 : after - 1]).all()
        ):
            yield after - 1, count, level[after - 1] - level[before]
