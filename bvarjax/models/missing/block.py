"""The draw of a VAR's unobserved values, given its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.design import Columns, Design
from bvarjax.core.on_demand import dist
from bvarjax.core.sampler import CurrentVAR
from bvarjax.core.types import Values
from bvarjax.data.readings import Readings
from bvarjax.numerics import banded
from bvarjax.numerics.banded import Cells
from bvarjax.numerics.var_cells import band_of_var, design_of

_INITIAL_SPREAD = 2.0


class Initial(NamedTuple):
    """The normal prior of each series' unknown values in the rows that the VAR conditions on."""

    mean: Values  # (n,)
    sd: Values  # (n,)

    @classmethod
    def of(cls, readings: Readings) -> "Initial":
        """Around the first value, with twice the series' standard deviation, and more the later it starts."""
        seen, totals = ~np.isnan(readings.values), readings.weights.sum(axis=2)
        levels = readings.values / np.where(seen, totals, 1.0)
        first, length = seen.argmax(axis=0), len(seen) - seen[::-1].argmax(axis=0)
        widening = np.max(totals / np.where(seen, np.linalg.norm(readings.weights, axis=2), 1.0), axis=0)
        sd = _INITIAL_SPREAD * np.nanstd(levels, axis=0) * widening * length / (length - first)
        return cls(levels[first, np.arange(len(first))], sd)


class Gaps(NamedTuple):
    """A table at L dates: those that the VAR conditions on, its sample, and any padding."""

    table: Values  # (L, n), as `banded.cells_from_noise` takes it
    cells: Cells
    exog: Values  # (L, regressors)
    active: Values  # (L,), one where the VAR has equations
    initial: Initial

    @classmethod
    def of(cls, readings: Readings, exog: np.ndarray, lags: int, padding: int, initial: Initial) -> "Gaps":
        """Padding leaves room for the cells that as many more rows would bring."""
        unknown = readings.unknown
        spare = padding * int(unknown.all(axis=0).sum())
        table, exog, active = (
            np.pad(array, [(0, padding)] + [(0, 0)] * (array.ndim - 1))
            for array in (np.nan_to_num(readings.values), exog, 1.0 * (np.arange(len(exog)) >= lags))
        )
        return cls(table, Cells.of(unknown, readings.weights, lags, spare), exog, active, initial)

    def design(self, values: Values, lags: int, intercept: bool) -> Design:
        """The VAR's design with these values in the cells."""
        return design_of(self.cells.write(self.table, values), self.exog, self.active, lags, intercept)

    def log_initial(self, values: Values, lags: int) -> Array:
        """The log prior density of the cells in the first rows."""
        mean, sd = (jnp.asarray(each)[self.cells.series] for each in self.initial)
        return jnp.sum((self.cells.date < lags) * dist.Normal(mean, sd).log_prob(values))

    def from_noise(self, noise: Array, var: CurrentVAR, lags: int, intercept: bool) -> Array:
        """Turn standard normals (C,) into a draw of the cells."""
        return self.conditionals(var, lags, intercept).from_noise(noise)

    def conditionals(self, var: CurrentVAR, lags: int, intercept: bool) -> banded.Conditionals:
        """The law of the cells under this VAR."""
        return banded.conditionals(self.cells, self.table, *self.quadratic(var, lags, intercept))

    def observed(self, complete: Array) -> Array:
        """What the data would show of a complete table: a sum at each tied cell, and NaN at each other cell."""
        cells = self.cells
        rows = jnp.maximum(cells.date[:, None] - jnp.arange(cells.sums.shape[1]), 0)
        sums = jnp.sum(cells.sums * complete[rows, cells.series[:, None]], axis=1)
        return cells.write(complete, jnp.where(cells.tied, sums, jnp.nan))

    def quadratic(self, var: CurrentVAR, lags: int, intercept: bool) -> tuple[Array, Callable[[Array], Array]]:
        """The precision of the cells under this VAR, and the log density of a whole table, up to a constant."""
        cells, columns = self.cells, Columns(self.table.shape[1], lags, intercept, self.exog.shape[1])

        def log_density(table: Array) -> Array:
            shocks = var.shocks(design_of(table, self.exog, self.active, lags, intercept))
            return -(jnp.sum(shocks**2) + jnp.sum(((table[:lags] - self.initial.mean) / self.initial.sd) ** 2)) / 2

        of_initial = (cells.date < lags) / jnp.asarray(self.initial.sd)[cells.series] ** 2
        return band_of_var(cells, var, columns, self.active).at[:, 0].add(of_initial), log_density
