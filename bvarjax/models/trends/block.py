"""The draw of the trends, and the moves of how fast they change, given the cycle's VAR.

1. The trends and any missing values are jointly normal, with a banded precision. `Walks.conditionals` lays them side
   by side in one table, so that `numerics/banded.py` draws them together in a time that is linear in the dates.
2. Given its path, a trend's speed is all but known, so a chain that only alternates the two crawls. A `Stretch` moves
   a standard deviation together with the part of the path that it scales (Yu and Meng 2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.design import Design, lagged
from bvarjax.core.sampler import CurrentVAR, whiten
from bvarjax.core.shapes import Dated, Scalar
from bvarjax.core.types import Values
from bvarjax.models.missing.block import Gaps
from bvarjax.numerics import banded
from bvarjax.numerics.banded import Cells
from bvarjax.numerics.densities import LOG_ROOT_TWO_PI
from bvarjax.numerics.distributions import Normal
from bvarjax.numerics.var_cells import band_of_columns, error_slopes, places_in_blocks, table_of

Path = Float[Array, "rows means"]
"""The m trends and then any constant means, in every row of the table."""


class Spreads(NamedTuple):
    """The size of the trends' steps and of the anchors' noise, in the data's units."""

    step_whitener: Float[Array, "trends trends"]  # the inverse of the Cholesky factor of a step's covariance
    noise: Float[Array, " anchors"]  # standard deviations

    @property
    def step_precision(self) -> Float[Array, "trends trends"]:
        """The inverse of a step's covariance."""
        return jnp.sum(self.step_whitener[:, :, None] * self.step_whitener[:, None], axis=0)

    def log_steps(self, products: Float[Array, "trends trends"], count: Values) -> Scalar:
        """The normalised log density of so many steps, from the sum of their outer products."""
        constant = jnp.sum(jnp.log(jnp.diag(self.step_whitener)) - LOG_ROOT_TWO_PI)
        return count * constant - jnp.sum(self.step_precision * products) / 2


class Walks(NamedTuple):
    """The trends' share of the data, over L rows: those that the VAR conditions on, its sample, and any padding."""

    loadings: Values  # (n, M)
    start: Normal  # of the first row
    step_unit: Values  # (m,), the standard deviation of a row's step if trend_sd is one
    anchors: Values  # (L, a), zero where there is no value
    seen: Values  # (L, a), one where there is a value
    anchored: Values  # (a, M), one at each anchor's trend
    noise_unit: Values  # (a,)
    real: Values  # (L,), zero in the rows that pad
    crude: Values  # (L, M)
    year: Values  # the rows in a year
    cells: Cells | None = None  # of the table that holds the series and then the path
    places: Values | None = None  # of the cells' band in the blocks of the columns that have cells

    def beside(self, gaps: Gaps | None, lags: int) -> "Walks":
        """With the cells numbered. A constant mean is a path whose every change is known to be zero."""
        (size, count), rows, moving = self.loadings.shape, int(self.real.sum()), len(self.step_unit)
        unknown = np.tile(np.arange(size + count) >= size, (rows, 1))
        change = [1.0, -1.0] if count > moving else [0.0]
        weights = np.zeros((*unknown.shape, max(len(change), 1 if gaps is None else gaps.cells.sums.shape[1])))
        weights[1:, size + moving :, : len(change)] = change
        spare = (len(self.real) - rows) * count
        if gaps is not None:
            date, series, _, sums, _ = (np.asarray(each)[np.asarray(gaps.cells.date) < rows] for each in gaps.cells)
            unknown[date, series], weights[date, series, : sums.shape[1]] = True, sums
            spare += len(gaps.cells.date) - len(date)
        cells, columns = Cells.of(unknown, weights, lags, spare), range(size if gaps is None else 0, size + count)
        return self._replace(cells=cells, places=places_in_blocks(cells, columns, lags, len(self.real)))

    def cycle(self, design: Design, path: Path) -> Design:
        """The design of the series less their trends."""
        means = lagged(path @ self.loadings.T, design.columns.lags, False, jnp.zeros((len(path), design.columns.exog)))
        mask = design.mask[:, None]
        return Design(design.y - mask * means.y, design.x - mask * means.x, design.mask, design.columns)

    def shifted(self, var: CurrentVAR, design: Design, path: Path) -> CurrentVAR:
        """The cycle's VAR as one of the series themselves, whose errors have a mean that moves with the trends."""
        means = lagged(path @ self.loadings.T, design.columns.lags, False)
        return var._replace(precision=var.precision.shifted(means.y - means.x @ var.coefs[0, design.columns.lagged]))

    def steps(self, path: Path) -> Float[Array, "steps trends"]:
        """The trends' changes, which are zero in the rows that pad."""
        return jnp.diff(path[:, : len(self.step_unit)], axis=0) * self.real[1:, None]

    def log_prior(self, path: Path, spreads: Spreads) -> Scalar:
        """The normalised log density of the path."""
        steps = self.steps(path)
        return self.start.log_density(path[0]) + spreads.log_steps(steps.T @ steps, self.real[1:].sum())

    def log_anchors(self, path: Path, spreads: Spreads) -> Scalar:
        """That of the anchors, given the path."""
        misses = (self.anchors - path @ self.anchored.T) / spreads.noise
        return -jnp.sum(self.seen * (misses**2 / 2 + jnp.log(spreads.noise) + LOG_ROOT_TWO_PI))

    def table(self, design: Design, gaps: Gaps | None) -> Array:
        """The known values, with empty columns for the path."""
        return jnp.hstack([table_of(design) if gaps is None else gaps.table, jnp.zeros_like(self.crude)])

    def split(self, table: Array, design: Design) -> tuple[Dated, Path, Design]:
        """A complete table's series and path, and the design of its cycle."""
        series, path = jnp.split(table, [design.columns.variables], axis=1)
        own = lagged(series - path @ self.loadings.T, design.columns.lags, False)
        x = jnp.hstack([own.x * design.mask[:, None], design.x[:, design.columns.lagged.stop :]])
        return series, path, Design(own.y * design.mask[:, None], x, design.mask, design.columns)

    def conditionals(self, var: CurrentVAR, spreads: Spreads, design: Design, gaps: Gaps | None) -> banded.Conditionals:
        """The joint law of the path and of the cells of `gaps`."""
        assert self.cells is not None
        assert self.places is not None
        cells, (size, count), lags = self.cells, self.loadings.shape, design.columns.lags
        first_rows = (
            Normal(jnp.zeros(size), jnp.ones(size)) if gaps is None else Normal(*map(jnp.asarray, gaps.initial))
        )

        def log_density(table: Array) -> Scalar:
            series, path, cycle = self.split(table, design)
            squares = jnp.sum(var.shocks(cycle) ** 2) + jnp.sum(first_rows.standardised(series[:lags]) ** 2)
            return self.log_prior(path, spreads) + self.log_anchors(path, spreads) - squares / 2

        first, row = size if gaps is None else 0, jnp.arange(len(self.real))[:, None]  # No earlier column has cells.
        of_step = jnp.pad(spreads.step_precision, (size - first, count - len(self.step_unit)))[..., None]
        steps = (row[:, 0] > 0) + jnp.pad(self.real[1:], (0, 1))  # how many steps each row is part of
        of_path = (row == 0) / self.start.sd**2 + self.seen / spreads.noise**2 @ self.anchored
        diagonal = jnp.eye(len(of_step))[..., None] * jnp.hstack([(row < lags) / first_rows.sd**2, of_path]).T[first:]
        prior = jnp.stack(jnp.broadcast_arrays(of_step * steps + diagonal, -of_step), axis=1)
        slopes = jnp.vstack([jnp.eye(size), -self.loadings.T])[first:] @ error_slopes(var.coefs, design.columns)[0]
        band = band_of_columns(self.places, slopes, var.precision.whitener, jnp.pad(design.mask, (lags, 0)), prior)
        return banded.conditionals(cells, self.table(design, gaps), band, log_density)

    def between_knots(self, path: Path, spacing: Array) -> tuple[Path, Scalar]:
        """The trends less the straight lines through every `spacing`-th row, and how many values that leaves free."""
        row, last = jnp.arange(len(path)), self.real.sum().astype(int) - 1
        left = row // spacing * spacing
        right = jnp.minimum(left + spacing, last)
        share = ((row - left) / jnp.maximum(right - left, 1))[:, None]
        bridges = jnp.asarray(self.real)[:, None] * (path - (1 - share) * path[left] - share * path[right])
        return bridges[:, : len(self.step_unit)], last + (-last // spacing)


class Stretch(NamedTuple):
    """The part of the path that grows in proportion to each of h standard deviations."""

    parts: Float[Array, "rows h"]
    columns: Float[Array, "h means"]  # one at the column of the path that each part belongs to
    free: Float[Array, " #h"]  # how many values each part holds, which gives the move's Jacobian

    def applied(self, path: Path, change: Array) -> Path:
        """The path with each part larger by this share of itself."""
        return path + (self.parts * change) @ self.columns

    def log_density(
        self, walks: Walks, var: CurrentVAR, design: Design, path: Path
    ) -> Callable[[Array, Spreads], Scalar]:
        """The log density of the data and of the changed path, with the move's Jacobian, up to a constant.

        Every shock is linear in the changes, so the sums of their squares are quadratics that are found only once.
        """
        lags, moving, count = design.columns.lags, len(walks.step_unit), walks.real[1:].sum()

        def of_cycle() -> tuple[Array, Array]:
            slopes = self.columns @ walks.loadings.T @ error_slopes(var.coefs, design.columns)[0]
            recent = (
                self.parts.T[:, lags - lag : len(path) - lag, None] * slopes[lag][:, None] for lag in range(lags + 1)
            )
            on_errors = sum(recent, jnp.zeros(())) * design.mask[:, None]
            effects = jax.vmap(whiten, (None, 0))(var.precision.whitener, on_errors).reshape(len(on_errors), -1)
            return effects @ effects.T, effects @ var.shocks(walks.cycle(design, path)).ravel()

        zeros = jnp.zeros(len(self.columns))  # A move that holds the whole path leaves the cycle as it is.
        gram, score = jax.lax.cond(jnp.any(self.free > 0), of_cycle, lambda: (jnp.diag(zeros), zeros))

        def powers(now: Array, part: Array, used: Values) -> Array:
            return jnp.stack([jnp.sum(used * each, axis=0) for each in (1 + 0 * now, now**2, 2 * now * part, part**2)])

        moved = self.parts @ self.columns
        steps, moved_steps = walks.steps(path), walks.steps(moved)
        own, cross, of_moved = steps.T @ steps, steps.T @ moved_steps, moved_steps.T @ moved_steps
        misses = powers(path @ walks.anchored.T - walks.anchors, moved @ walks.anchored.T, walks.seen)
        start = powers(walks.start.standardised(path[0])[None], moved[:1] / walks.start.sd, np.ones(()))

        def log_normals(sums: Array, change: Array, sd: Array | float) -> Scalar:
            return -jnp.sum(sums[0] * jnp.log(sd) + (sums[1] + change * (sums[2] + change * sums[3])) / (2 * sd**2))

        def log_density(change: Array, spreads: Spreads) -> Scalar:
            by_column = jnp.sum(change[:, None] * self.columns, axis=0)
            total = jnp.sum(change * (score - jnp.sum(gram * change, axis=1) / 2) + self.free * jnp.log1p(change))
            products = own + (2 * cross + by_column[:moving, None] * of_moved) * by_column[:moving]
            total += spreads.log_steps(products, count) + log_normals(start, by_column, 1.0)
            return total + log_normals(misses, jnp.sum(walks.anchored * by_column, axis=1), spreads.noise)

        return log_density
