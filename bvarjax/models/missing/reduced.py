"""A fit to incomplete data as VAR draws, each with its own complete history."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core import runtime
from bvarjax.core.estimate import Estimate
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR

DRAWS, CELL = "missing_values", "cell"
"""The posterior variable that holds the unobserved values, and its dimension."""


def cell_names(unknown: np.ndarray, series: pd.DataFrame) -> pd.Index:
    """A label for each unknown cell among the last rows of `series`."""
    rows, columns = np.nonzero(unknown)
    return series.columns[columns] + " at " + series.index[rows - len(unknown)].astype(str)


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


class CompletedForm(ReducedForm):
    """The VAR's own reduced form, on each draw's completed data."""

    def __init__(self, estimate: Estimate, var: ReducedForm, completed: Completed) -> None:
        super().__init__(estimate, var.lags, var.intercept)
        self._var, self._completed = var, completed

    @property
    def time_varying(self) -> bool:
        return self._var.time_varying

    def at(self, date: int) -> VAR:
        return self._var.at(date)

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        return self._var.future(generator)

    def mean(self, name: str) -> np.ndarray | None:
        return self._var.mean(name)

    def history(self) -> np.ndarray:
        return self.recent(self.row_count)

    def recent(self, rows: int) -> np.ndarray:
        return self._completed.table(rows)

    def imputed(self, rows: int, series: np.ndarray) -> np.ndarray:
        return self._completed.table(rows, series)
