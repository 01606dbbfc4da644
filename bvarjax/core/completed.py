"""Draws of a table in which only some values are unknown."""

from typing import NamedTuple

import numpy as np

from bvarjax.core import runtime


class Completed(NamedTuple):
    """Draws of a table, held as its known values and the draws of the others."""

    known: np.ndarray  # (L, n), NaN at each cell
    cells: np.ndarray  # (draw, C), in the order of the rows

    def table(self, rows: int, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The last rows of some columns, (draw, rows, columns)."""
        unknown = np.isnan(self.known)
        numbers = (np.cumsum(unknown).reshape(unknown.shape) - 1)[-rows:, columns]
        known, unknown = self.known[-rows:, columns], unknown[-rows:, columns]
        runtime.require_memory(len(self.cells) * known.size, "The draws of the completed data", "Lower num_samples.")
        table = np.repeat(known[None], len(self.cells), axis=0)
        table[:, unknown] = self.cells[:, numbers[unknown]]
        return table
