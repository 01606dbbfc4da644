"""A fit's latent values given other data, draw by draw and at each draw's own parameters.

The unknowns are the VAR's variables wherever they are not observed, factors and trends included, and a panel's series
of lower frequency. The rest of a panel enters through its observed values alone. Only a window at the end of the data
is solved, after a few rows that keep each draw's own values. This is the one part of analysis that compiles.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bvarjax.analysis.future_scales import with_scale
from bvarjax.core.design import Columns
from bvarjax.core.estimate import ANCHOR
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import CurrentVAR, Precision
from bvarjax.core.types import Values
from bvarjax.core.var import VAR, Measurement, take
from bvarjax.data.frequencies import Spacing
from bvarjax.data.readings import Readings, uncensored
from bvarjax.numerics import banded
from bvarjax.numerics.banded import Cells
from bvarjax.numerics.panel_information import information, windows
from bvarjax.numerics.var_cells import band_of_var, design_of

LOOKBACK = 96
"""How many rows before the first changed value are drawn again."""

_MOST_CENSORED_ROWS = 12  # among those. Earlier shadow values are held, since an exact draw of a long spell is slow.
_CHUNK_NUMBERS = 2**25


class Layout(NamedTuple):
    """The columns of the table: the VAR's n variables, m panel series of lower frequency, and the other series.

    Any trends, and then their anchors, count as further variables of the VAR.
    """

    names: pd.Index
    size: int  # n
    latent: int  # n + m
    spaced: Mapping[str, Spacing]
    floor: np.ndarray | None = None

    @classmethod
    def of(cls, reduced: ReducedForm, spaced: Mapping[str, Spacing]) -> "Layout":
        """The layout of a fit."""
        variables, floor, coords = reduced.variables, reduced.floor, reduced.estimate.coords
        if reduced.moving_mean is not None:
            more = pd.Index([*(f"the trend {name!r}" for name in coords["trend"]), *coords.get(ANCHOR, ())])
            variables = variables.append(more)
            floor = None if floor is None else np.pad(floor, (0, len(more)), constant_values=-np.inf)
        latent = variables.append(pd.Index(list(spaced)).difference(variables, sort=False))
        names = latent.append(reduced.series.difference(latent, sort=False))
        return cls(names, len(variables), len(latent), spaced, floor)

    def readings(self, series: pd.DataFrame) -> Readings:
        """What the data say of the table. Sums across a missing level serve only a VAR without a panel."""
        table = series.reindex(columns=self.names)
        table.attrs = series.attrs if len(self.names) == self.size else {}
        return Readings.of(table if self.floor is None else uncensored(table, self.floor), self.spaced)

    def past(self, reduced: ReducedForm, rows: int) -> np.ndarray:
        """The draws of the latent columns in a fit's last rows, (draw or 1, rows, n + m)."""
        variables = reduced.recent(rows)
        if (means := reduced.moving_mean) is not None:  # No later value depends on an anchor's, so zero stands in.
            trends = np.pad(means.trends[:, -rows:], ((0, 0), (0, 0), (0, len(means.anchored))))
            return np.concatenate([np.broadcast_to(variables, (len(trends), *variables.shape[1:])), trends], axis=2)
        if self.latent == self.size:
            return variables
        own = reduced.imputed(rows, reduced.series.get_indexer(self.names[self.size : self.latent]))
        return np.concatenate([variables, own], axis=2)


class Parameters(NamedTuple):
    """The draws, along the first axis, over a window of L rows. A second axis of length one is constant in time."""

    held: Values  # (draw, H, n + m), the first rows
    coefs: Values  # (draw, L - p or 1, k, n)
    whitener: Values  # (draw, L - p or 1, n, n)
    panel: Measurement | None  # arrays over (draw, L or 1, N, ...); `noise_coefs` is (draw, q, N)


class Window(NamedTuple):
    """The data over L rows."""

    table: Values  # (L, columns), as `banded.cells_from_noise` takes it
    cells: Cells
    held: Values  # (H, n + m), true where a draw's own value stands
    exog: Values  # (L, regressors)
    active: Values  # (L,)
    present: Values  # (L, N), true where the panel has a value or a cell

    @classmethod
    def of(
        cls, readings: Readings, exog: np.ndarray, layout: Layout, order: int, head: int, shadows: np.ndarray
    ) -> "Window":
        """The window whose first `head` rows are held, as are the `shadows`, for equations that span `order` lags."""
        unknown, seen = readings.unknown[:, : layout.latent], ~np.isnan(readings.values)
        held = shadows.copy()
        held[:head] = ~seen[:head, : layout.latent]
        unknown[: len(held)] &= ~held
        present = (seen | (np.arange(len(layout.names)) < layout.latent))[:, layout.size :]
        cells = Cells.of(unknown, readings.weights[:, : layout.latent], order)
        return cls(np.nan_to_num(readings.values), cells, held, exog, 1.0 * (np.arange(len(exog)) >= head), present)

    def completed(self, normals: Array, draw: Parameters) -> Array:
        """The table with a draw of its cells, given one draw's parameters. Zero normals give the mean."""
        head, latent = self.held.shape
        table = jnp.asarray(self.table)
        table = table.at[:head, :latent].set(jnp.where(self.held, draw.held, table[:head, :latent]))
        count, size = draw.coefs.shape[1:]
        lags = (count - 1 - self.exog.shape[1]) // size
        var = CurrentVAR(jnp.asarray(draw.coefs), Precision(jnp.asarray(draw.whitener)))
        in_var = jnp.asarray(self.cells.series) < size
        band = band_of_var(self.cells, var, Columns(size, lags, True, self.exog.shape[1]), self.active)
        band *= in_var[:, None] & in_var[self.cells.neighbours()[0]]
        if draw.panel is not None:
            band += self._band_of_panel(draw.panel)

        def log_density(table: Array) -> Array:
            squares = jnp.sum(var.shocks(design_of(table[:, :size], self.exog, self.active, lags, True)) ** 2)
            if draw.panel is not None:
                recent = windows(_noise(table, draw.panel), len(_polynomial(draw.panel)) - 1)
                squares += jnp.sum(self._weights(draw.panel) * jnp.sum(recent * _polynomial(draw.panel), axis=1) ** 2)
            return -squares / 2

        return self.cells.write(table, banded.cells_from_noise(normals, self.cells, table, band, log_density))

    def effects(self, draw: Parameters, rows: Values, columns: Values) -> Array:
        """The covariance of the whole table with some of its cells, (cell, L, columns)."""
        zeros = jnp.zeros(len(self.cells.date))
        forward = jax.linearize(lambda normals: self.completed(normals, draw), zeros)[1]
        backward = jax.linear_transpose(lambda normals: forward(normals)[rows, columns], zeros)
        return jax.vmap(lambda picked: forward(*backward(picked)))(jnp.eye(len(rows)))

    def expected(self, draw: Parameters) -> Array:
        """The mean of the whole table. Where a panel's series is missing, its noise is as its past predicts."""
        table = self.completed(jnp.zeros(len(self.cells.date)), draw)
        if (panel := draw.panel) is None:
            return table
        coefs, noise = -_polynomial(panel)[1:], _noise(table, panel)

        def step(recent: Array, now: tuple[Values, Array]) -> tuple[Array, Array]:
            latest = jnp.where(now[0], now[1], jnp.sum(coefs * recent, axis=0))
            return jnp.concatenate([latest[None], recent])[:-1], latest

        predicted = jax.lax.scan(step, jnp.zeros(coefs.shape), (self.present, noise))[1]
        return table.at[:, panel.loadings.shape[-1] :].add(predicted - noise)

    def _weights(self, panel: Measurement) -> Array:
        """The precision of each innovation that is in the likelihood, (L, N)."""
        usable = jnp.prod(windows(1.0 * jnp.asarray(self.present), len(_polynomial(panel)) - 1), axis=1)
        return self.active[:, None] * usable / panel.noise_var

    def _band_of_panel(self, panel: Measurement) -> Array:
        polynomial, (dates, count, size), latent = _polynomial(panel), panel.loadings.shape, self.held.shape[1]
        own = jnp.broadcast_to(jnp.eye(count, latent - size), (dates, count, latent - size))
        slopes = polynomial.T[:, :, None] * jnp.concatenate([-panel.loadings, own], axis=-1)[:, :, None]
        weights = self._weights(panel)
        products = information(weights, weights, slopes.reshape(dates, count, -1)).precision
        return banded.band_of_products(self.cells, products.reshape(-1, *slopes.shape[2:] * 2), self.active)


def _polynomial(panel: Measurement) -> Array:
    ones = jnp.ones((1, panel.offset.shape[-1]))
    return ones if panel.noise_coefs is None else jnp.concatenate([ones, -panel.noise_coefs])


def _noise(table: Array, panel: Measurement) -> Array:
    size = panel.loadings.shape[-1]
    return table[:, size:] - panel.offset - jnp.sum(panel.loadings * table[:, None, :size], axis=-1)


class Smoother:
    """A fit's draws over the window in which other data differ from its own.

    Args:
        reduced: The fit.
        layout: Its columns.
        ahead: The VAR at each date of the other data that follows the fit's last, without the scales of any tails.
        changed: The first row of the data that differs.
        span: The most rows that one value of the data sums.
    """

    def __init__(self, reduced: ReducedForm, layout: Layout, ahead: list[VAR], changed: int, span: int) -> None:
        self._reduced, self._layout, self._ahead, self._last = reduced, layout, ahead, reduced.at(-1)
        panel, length = self._last.measurement, len(reduced.estimate.observations.series)
        self._order = max(reduced.lags, 0 if panel is None or panel.noise_coefs is None else panel.noise_coefs.shape[1])
        self._head = min(max(self._order, span - 1), reduced.row_count)
        self.first = max(changed - LOOKBACK - self._head, length - reduced.row_count)
        before = reduced.estimate.series.reindex(columns=layout.names[: layout.latent]).to_numpy()[self.first : changed]
        censored = before <= (-np.inf if layout.floor is None else layout.floor)
        rows = max(self._head, np.max(np.flatnonzero(censored.any(axis=1))[:-_MOST_CENSORED_ROWS], initial=-1) + 1)
        self._shadows = np.zeros((rows, layout.latent), bool)
        self._shadows[: len(censored)] = censored[:rows]
        self.draws = len(self._last.coefs)
        self._dates = np.arange(self.first - length, len(ahead)) + len(reduced.dates)
        self._varies = reduced.time_varying or reduced.tails is not None
        self._held = layout.past(reduced, length - self.first)[:, :rows]

    def window(self, readings: Readings, exog: np.ndarray) -> Window:
        """The window of data that cover all the fit's rows and the later dates."""
        readings, exog = readings.since(self.first), exog[self.first :]
        return Window.of(readings, exog, self._layout, self._order, self._head, self._shadows)

    def parameters(self, draws: np.ndarray) -> Iterator[tuple[Parameters, int]]:
        """These draws in chunks of one shape, each with the number of its draws that do not only pad it."""
        last, dates = self._joint(self._last, draws[:1]), len(self._dates) if self._varies else 1
        each = dates * sum(np.size(a[0]) for a in (last.coefs, last.cov, *(last.measurement or ())[:3]))
        count = -(-len(draws) * (each + len(self._dates) * len(self._layout.names)) // _CHUNK_NUMBERS)
        parts = np.array_split(draws, min(count, len(draws)))
        for part in parts:
            yield self._chunk(np.resize(part, len(parts[0]))), len(part)

    def _joint(self, var: VAR, draws: np.ndarray) -> VAR:
        """Some draws of the VAR of the table's first columns."""
        means = self._reduced.moving_mean
        return var.take(draws) if means is None else means.joint(var.take(draws), draws)

    def _chunk(self, draws: np.ndarray) -> Parameters:
        reduced, known = self._reduced, len(self._reduced.dates)

        def at(row: int, date: int) -> VAR:
            var = self._ahead[date - known] if date >= known else reduced.at(max(date, 0))
            return self._joint(with_scale(var, reduced, row), draws)

        path = [at(*each) for each in enumerate(self._dates.tolist() if self._varies else [known - 1], self.first)]

        def stacked(part: Callable[[VAR], np.ndarray], skip: int = 0) -> np.ndarray:
            arrays = [part(var) for var in path[min(skip, len(path) - 1) :]]
            arrays = arrays[:1] if all(np.array_equal(array, arrays[0]) for array in arrays) else arrays
            return np.stack([np.broadcast_to(array, (len(draws), *array.shape[1:])) for array in arrays], axis=1)

        coefs = stacked(lambda var: np.hstack([var.constant[:, None], var.lag_coefs, var.exog_coefs]), reduced.lags)
        whitener = np.linalg.inv(np.linalg.cholesky(stacked(lambda var: var.cov, reduced.lags)))
        held = np.broadcast_to(take(self._held, draws), (len(draws), *self._held.shape[1:]))
        if (seen := path[0].measurement) is None:
            return Parameters(held, coefs, whitener, None)
        columns = reduced.series.get_indexer(self._layout.names[self._layout.size :])

        def of_panel(name: str) -> np.ndarray:
            return stacked(lambda var: getattr(var.measurement, name)[:, columns])

        noise_coefs = None if seen.noise_coefs is None else seen.noise_coefs[..., columns]
        panel = Measurement(of_panel("loadings"), of_panel("offset"), of_panel("noise_var"), noise_coefs)
        return Parameters(held, coefs, whitener, panel)
