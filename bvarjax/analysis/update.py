"""A fit brought forward to newer or revised data, with the parameter draws that it had."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from jax import Array

from bvarjax.analysis.forecast import held_path, unscaled_path
from bvarjax.analysis.panel_past import PanelPast
from bvarjax.analysis.smoothing import Layout, Parameters, Smoother, Window
from bvarjax.core import runtime
from bvarjax.core.completed import Completed
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Estimate
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR, Measurement
from bvarjax.data.frequencies import Spacing, spacings
from bvarjax.data.readings import Readings
from bvarjax.numerics.truncated_normal import draw_in_box

_DRAWS, _SAMPLE, _STATUS = "updated_values", "estimation_series", "updated"
_CENSORED_NUMBERS = 2**22


def spaced_series(estimate: Estimate) -> dict[str, Spacing]:
    """The fit's series of lower frequency."""
    return spacings(as_estimated(estimate).series, getattr(estimate.model, "aggregation", None))


def as_estimated(estimate: Estimate) -> Estimate:
    """The estimate before any update."""
    if _SAMPLE not in estimate.constants:
        return estimate
    constants, series, exog = dict(estimate.constants), estimate.observations.series, estimate.observations.exog
    values = constants.pop(_SAMPLE)
    sample = pd.DataFrame(values, series.index[: len(values)], series.columns)
    sample.attrs = series.attrs
    draws = {name: each for name, each in estimate.draws.items() if name != _DRAWS}
    observations = Observations(sample, exog.iloc[: len(values)])
    return dataclasses.replace(estimate, observations=observations, draws=draws, constants=constants)


def refuse_updated(estimate: Estimate, what: str) -> None:
    """Raise a ModelError if the fit's data are not those that its parameters were drawn on."""
    if _SAMPLE in estimate.constants:
        raise ModelError(f"{what} needs parameters estimated on the fit's data. Use the fit before update, or bv.fit.")


def brought_forward(estimate: Estimate, estimated: ReducedForm) -> ReducedForm:
    """The reduced form on the estimate's latest data, given that on its estimation sample."""
    return Updated(estimate, estimated) if _SAMPLE in estimate.constants else estimated


class Change(NamedTuple):
    """A fit's data and other data, over the same rows."""

    layout: Layout
    old: Readings
    new: Readings
    smoother: Smoother

    @classmethod
    def of(cls, reduced: ReducedForm, series: pd.DataFrame, needed: int | None = None) -> "Change":
        """From series that start where the fit's do, and end no earlier. The window includes the row `needed`."""
        layout, own = Layout.of(reduced, spaced_series(reduced.estimate)), reduced.estimate.observations.series
        old, new = layout.readings(own.reindex(series.index)), layout.readings(series)
        differs = ~((old.values == new.values) | (np.isnan(old.values) & np.isnan(new.values))).all(axis=1)
        changed = np.min(np.flatnonzero(differs), initial=len(own) if needed is None else min(needed, len(own)))
        later = len(series) - len(own)
        ahead = held_path(unscaled_path(reduced, later), later) if later else []
        span = max(old.weights.shape[2], new.weights.shape[2])
        return cls(layout, old, new, Smoother(reduced, layout, ahead, int(changed), span))


def updated(reduced: ReducedForm, observations: Observations) -> Estimate:
    """The estimate on these data, whose latent values are drawn again where the data differ."""
    estimate, series = reduced.estimate, observations.series
    layout, _, new, smoother = Change.of(reduced, series)
    first = len(estimate.observations.series) - reduced.row_count
    unknown = new.unknown[:, : layout.latent]
    draws = {name: each for name, each in estimate.draws.items() if name != _DRAWS}
    if unknown[first:].any():
        window, generator = smoother.window(new, observations.exog.to_numpy()), estimate.generator("update")
        earlier = layout.past(reduced, reduced.row_count)[:, : smoother.first - first][
            :, unknown[first : smoother.first]
        ]
        pieces = []
        with runtime.computing():
            for chunk, count in smoother.parameters(np.arange(smoother.draws)):
                normals = generator.standard_normal((len(chunk.coefs), len(window.cells.date)))
                tables = runtime.call(_completed, window, normals, chunk)[:count]
                if layout.floor is not None:
                    shown = series.reindex(columns=layout.names).to_numpy()[smoother.first :]
                    tables = _below_floor(tables, shown, layout.floor, window, chunk, generator)
                pieces.append(tables[:, unknown[smoother.first :]])
        cells = np.hstack([np.broadcast_to(earlier, (smoother.draws, earlier.shape[1])), np.concatenate(pieces)])
        draws[_DRAWS] = cells.reshape(estimate.settings.num_chains, -1, cells.shape[1])
    sample = as_estimated(estimate).observations.series
    return dataclasses.replace(
        estimate,
        observations=observations,
        draws=draws,
        constants=estimate.constants | {_SAMPLE: sample.to_numpy()},
        status=estimate.status | {_STATUS: f"with data to {series.index[-1]}, at the same parameters"},
    )


def _completed(window: Window, normals: Array, draws: Parameters) -> Array:
    return jax.lax.map(lambda each: window.completed(*each)[:, : window.held.shape[1]], (normals, draws))


def _below_floor(
    tables: np.ndarray,
    shown: np.ndarray,
    floor: np.ndarray,
    window: Window,
    draws: Parameters,
    generator: np.random.Generator,
) -> np.ndarray:
    """From draws that ignore the censoring, exact ones: the censored values are drawn again, and the rest follow."""
    censored = shown <= floor
    censored[: len(window.held)] &= ~np.asarray(window.held)
    rows, columns = np.nonzero(censored)
    if not len(rows):
        return tables
    tables, step = tables.copy(), max(_CENSORED_NUMBERS // (len(rows) * shown.size), 1)
    for first in range(0, len(tables), step):
        part, own = tables[first : first + step], np.minimum(np.arange(first, first + step), len(tables) - 1)
        some = jax.tree.map(operator.itemgetter(own[: len(tables)]), draws)
        means, effects = (each[: len(part)] for each in runtime.call(_law, window, some, rows, columns))
        root, limit = np.linalg.cholesky(effects[:, :, rows, columns]), floor[columns] - means
        standard, _ = draw_in_box(generator, root, np.full(limit.shape, -np.inf), limit)
        drawn = means + (root @ standard[..., None])[..., 0]
        weights = np.linalg.solve(root @ root.mT, (drawn - part[:, rows, columns])[..., None])[..., 0]
        part += np.einsum("dc,dcln->dln", weights, effects)
        part[:, rows, columns] = np.minimum(drawn, floor[columns])
    return tables


def _law(window: Window, draws: Parameters, rows: Array, columns: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda draw: (window.expected(draw)[rows, columns], window.effects(draw, rows, columns)), draws)


class Updated(ReducedForm):
    """At the new dates, parameters that move are as the fit forecast them. Trends have been drawn again."""

    def __init__(self, estimate: Estimate, estimated: ReducedForm) -> None:
        super().__init__(estimate, estimated.lags, estimated.intercept)
        self.tails, self.floor = estimated.tails, estimated.floor
        self._estimated, series = estimated, estimate.observations.series
        self._added = len(series) - len(estimated.estimate.observations.series)
        self._layout = Layout.of(estimated, spaced_series(estimate))
        known = self._layout.readings(series).direct[-self.row_count :, : self._layout.latent]
        self._completed = Completed(known, estimate.pooled(_DRAWS) if _DRAWS in estimate.draws else np.empty((1, 0)))
        if (means := estimated.moving_mean) is not None:
            columns = len(self.variables) + np.arange(means.trends.shape[2])
            self.moving_mean = dataclasses.replace(means, trends=self._completed.table(self.row_count, columns))

    @functools.cached_property
    def _later(self) -> list[VAR]:
        return held_path(unscaled_path(self._estimated, self._added), self._added) if self._added else []

    @functools.cached_property
    def _panel(self) -> PanelPast | None:
        names, size, latent, *_ = self._layout
        if len(names) == size:
            return None
        later = [cast(Measurement, var.measurement) for var in self._later]
        return PanelPast(self, names[:latent], self._completed, later)

    @property
    def dates(self) -> pd.Index:
        return self.estimate.observations.series.index[-len(self._estimated.dates) - self._added :]

    @property
    def time_varying(self) -> bool:
        return self._estimated.time_varying

    def at(self, date: int) -> VAR:
        date, known = date % len(self.dates), len(self._estimated.dates)
        var = self._estimated.at(date) if date < known else self._later[date - known]
        return var if self.moving_mean is None else self.moving_mean.around(var, date)

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        """The path that the new dates are on goes on, so its random numbers are not the caller's."""
        later = itertools.islice(self._estimated.future(self.estimate.generator("future")), self._added, None)
        return later if self.moving_mean is None else self.moving_mean.moving(later, self.estimate.generator("trends"))

    def history(self) -> np.ndarray:
        """Static factors have no initial rows, and zeros stand in for them."""
        return np.pad(self.recent(self.row_count), ((0, 0), (self.lags + len(self.dates) - self.row_count, 0), (0, 0)))

    def recent(self, rows: int) -> np.ndarray:
        return self._completed.table(rows, slice(len(self.variables)))

    def imputed(self, rows: int, series: np.ndarray) -> np.ndarray:
        return self._completed.table(rows, series) if self._panel is None else self._panel.imputed(rows, series)

    def last_noise(self) -> np.ndarray | None:
        return None if self._panel is None else self._panel.last_noise()
