"""A fit to incomplete data as VAR draws, each with its own complete history."""

import numpy as np
import pandas as pd

from bvarjax.core.completed import Completed
from bvarjax.core.reduced import ReducedForm, WrappedForm

DRAWS, CELL = "missing_values", "cell"
"""The posterior variable that holds the unobserved values, and its dimension."""


def cell_names(unknown: np.ndarray, series: pd.DataFrame) -> pd.Index:
    """A label for each unknown cell among the last rows of `series`."""
    rows, columns = np.nonzero(unknown)
    return series.columns[columns] + " at " + series.index[rows - len(unknown)].astype(str)


class CompletedForm(WrappedForm):
    """The VAR's own reduced form, on each draw's completed data."""

    def __init__(self, var: ReducedForm, completed: Completed) -> None:
        super().__init__(var.estimate, var)
        self._completed = completed

    def history(self) -> np.ndarray:
        return self.recent(self.row_count)

    def recent(self, rows: int) -> np.ndarray:
        return self._completed.table(rows)

    def imputed(self, rows: int, series: np.ndarray) -> np.ndarray:
        return self._completed.table(rows, series)
