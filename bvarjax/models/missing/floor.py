"""The observation slot for series that are censored at a floor, such as a policy rate at its lower bound.

The VAR describes a shadow value, and the data show the larger of that and the floor (Johannsen and Mertens 2021;
Carriero, Clark, Marcellino and Mertens 2025). A value at or below the floor is therefore a missing one with an upper
bound. A sweep draws any other missing values given the censored ones, and then the censored ones given all else.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bvarjax.core.coordinates import Coordinates, refuse
from bvarjax.core.errors import DataError, ModelError, suggest
from bvarjax.core.hyper import numbers
from bvarjax.core.reduced import ReducedForm, WrappedForm
from bvarjax.core.sampler import CurrentVAR
from bvarjax.core.shapes import Dated, Key, Scalar
from bvarjax.core.types import Values
from bvarjax.data.readings import Readings, uncensored
from bvarjax.models.missing.block import Gaps
from bvarjax.models.missing.depth import log_factors
from bvarjax.models.missing.incomplete import Cellwise, _Incomplete
from bvarjax.models.missing.integrand import FEW_CELLS, log_of_first_rows
from bvarjax.models.missing.reduced import DRAWS
from bvarjax.models.var.slots import Data, _Observation
from bvarjax.numerics.banded import Cells
from bvarjax.numerics.distributions import free_where
from bvarjax.numerics.truncated_band import moved_below

Floor = Mapping[str, float] | None


def check_floor(floor: object, aggregation: Any) -> None:
    """Check a model's `floor` argument."""
    if floor is not None and not isinstance(floor, Mapping):
        raise ModelError(f"floor must map series to numbers, as in {{'rate': 0.25}}; got {floor!r}.")
    for name, value in (floor or {}).items():
        if np.ndim(number := numbers(value, f"floor[{name!r}]")) or not math.isfinite(number):
            raise ModelError(f"floor[{name!r}] must be one finite number; got {value!r}.")
        if name in (aggregation or {}):
            raise ModelError(f"{name!r} is in both floor and aggregation. A floor needs a value in each row.")


def floors(floor: Floor, variables: pd.Index) -> np.ndarray:
    """The floor of each variable, or -inf."""
    given = {str(name): value for name, value in (floor or {}).items()}
    for name in (name for name in given if name not in variables):
        raise ModelError(f"floor names {name!r}, which is not one of the VAR's series. {suggest(name, variables)}")
    return np.array([given.get(name, -np.inf) for name in variables], float)


class Censoring(NamedTuple):
    """The unknown cells, in two sets."""

    floor: Values  # (n,)
    censored: Cells
    others: Cells | None


class _Censored(_Incomplete):
    """The state is the value of each unknown cell, censored or missing."""

    floor: Floor = None

    def needed(self, series: pd.DataFrame) -> _Observation:
        floor = floors(self.floor, series.columns)
        below = series.to_numpy() <= floor
        for place in np.flatnonzero(2 * below.sum(axis=0) > series.count()):
            raise DataError(
                f"The floor of {series.columns[place]!r}, {floor[place]:g}, is at or above {below[:, place].sum()} of "
                f"its {series.count().iloc[place]} values, which leaves too few to estimate on. Lower the floor, check "
                "its units, or add earlier data."
            )
        return self if below.any() else _Incomplete(self.lags, self.intercept, self.aggregation, self.surveys)

    def known(self, series: pd.DataFrame) -> pd.DataFrame:
        return uncensored(series, floors(self.floor, series.columns))

    def admissible(self, tables: np.ndarray, series: pd.DataFrame) -> np.ndarray:
        """The pilot does not know the floor, so its draws are reflected below it."""
        below = series.to_numpy() <= (floor := floors(self.floor, series.columns))
        level = np.where(below, floor, 0.0)
        return np.where(below, level - np.abs(tables - level), tables)

    def bounds(self, readings: Readings, series: pd.DataFrame, padding: int) -> Censoring:
        floor = floors(self.floor, series.columns)
        below = series.to_numpy()[-len(readings.values) :] <= floor
        others, spare = readings.unknown & ~below, padding * int(readings.unknown.all(axis=0).sum())
        censored = Cells.of(below, np.zeros((*below.shape, 1)), self.lags)
        return Censoring(
            floor, censored, Cells.of(others, readings.weights, self.lags, spare) if others.any() else None
        )

    def unnamed(self) -> Self:
        return dataclasses.replace(self, aggregation=None, floor=None)

    def normal_gaps(self, own: Cellwise, data: Data) -> Gaps | None:
        gaps, (_, censored, others) = data.observation.gaps, data.observation.bounds
        if others is None:
            return None
        return gaps._replace(cells=others, table=censored.write(gaps.table, censored.read(self._table(own, data))))

    def update_bounded(self, key: Key, own: Cellwise, var: CurrentVAR, data: Data) -> Cellwise:
        (floor, cells, _), table = data.observation.bounds, self._table(own, data)
        band, log_density = data.observation.gaps._replace(cells=cells).quadratic(var, self.lags, self.intercept)
        score, idle = cells.read(jax.grad(log_density)(cells.write(table, 0.0))), jnp.asarray(cells.tied)
        band = jnp.where(idle[:, None], jnp.eye(1, band.shape[1]), band)
        bound = jnp.where(idle, jnp.inf, jnp.asarray(floor)[cells.series])
        return self.read(cells.write(table, moved_below(key, cells.read(table), band, score, bound)), data)

    def with_volatility(
        self, key: Key, own: Cellwise, var: CurrentVAR, data: Data, log_prior: Callable[[Dated], Scalar]
    ) -> tuple[Cellwise, Dated]:
        (floor, cells, _), table = data.observation.bounds, self._table(own, data)
        logs = log_factors(key, cells, floor, var, self.design(own, data), log_prior)
        growth = jnp.expm1(jnp.pad(logs, ((self.lags, 0), (0, 0))))
        return self.read(table - growth * jnp.where(growth != 0, floor - table, 0.0), data), logs

    def _table(self, own: Cellwise, data: Data) -> Dated:
        return data.observation.gaps.cells.write(data.observation.gaps.table, own)

    def with_series(self, data: Data, series: Dated) -> Data:
        """A table that is censored at other dates cannot be refused under a trace, so it gives NaN."""
        data = super().with_series(data, series)
        gaps, (floor, censored, _) = data.observation.gaps, data.observation.bounds
        below = series[-len(gaps.table) :] <= floor
        same = jnp.all(censored.write(gaps.cells.write(1.0 * below, 0.0), 1.0 - censored.read(1.0 * below)) == 0)
        gaps = gaps._replace(table=jnp.where(same, gaps.table, jnp.nan))
        return data._replace(observation=data.observation._replace(gaps=gaps))

    def integrated_gaps(self, data: Data) -> Gaps:
        raise ModelError("Censored values cannot be integrated out exactly, as this needs. Leave out the floor.")

    def observed(self, complete: Dated, data: Data) -> Dated:
        gaps, others = data.observation.gaps, data.observation.bounds.others
        shown = self.reported(complete, data)
        return shown if others is None else gaps._replace(cells=others).observed(shown)

    def reported(self, paths: Dated, data: Data) -> Dated:
        return jnp.maximum(paths, data.observation.bounds.floor)

    def integrand(self, var: Any, data: Data, trace: Coordinates) -> None:
        """The shadow values are unknowns. Their coordinates are logarithmic near the floor, and linear far below."""
        gaps, (floor, cells, others) = data.observation.gaps, data.observation.bounds
        if others is not None or var.errors.tails is not None or var.mean is not None or len(cells.date) > FEW_CELLS:
            refuse(f"a floor and gaps, trends, tails or more than {FEW_CELLS} censored values", "it is unreliable.")
        used, unit = ~jnp.asarray(cells.tied), jnp.sqrt(jnp.diag(data.calibration.anchor.cov))[cells.series]
        level = jnp.where(used, jnp.asarray(floor)[cells.series], 0.0)

        def read(record: Mapping[str, Cellwise]) -> Cellwise:
            depth = jnp.where(used, (level - jnp.pad(record[DRAWS], (0, len(used) - len(record[DRAWS])))) / unit, 1.0)
            return depth + jnp.log(-jnp.expm1(-depth))

        free = free_where(trace, DRAWS, used, read)
        values = level - unit * jax.nn.softplus(free)
        trace.add(used * (jnp.log(unit) + jax.nn.log_sigmoid(free)))
        var.integrand(var.with_design(data, gaps.design(values, self.lags, self.intercept)), trace)
        trace.add(log_of_first_rows(gaps, values, self.lags) - _log_chance_of_first_rows(gaps, level, self.lags))

    def reduced(self, var: ReducedForm) -> ReducedForm:
        return _FlooredForm(super().reduced(var), floors(self.floor, var.variables))


def _log_chance_of_first_rows(gaps: Gaps, level: Cellwise, lags: int) -> Scalar:
    """The prior probability of any censoring in the rows on which the VAR conditions."""
    mean, sd = (jnp.asarray(each)[gaps.cells.series] for each in gaps.initial)
    return jnp.sum((gaps.cells.date < lags) * jax.scipy.special.log_ndtr((level - mean) / sd))


class _FlooredForm(WrappedForm):
    """The same draws, with the floor. The next date's law is no longer a Student-t, even where nothing is censored."""

    def __init__(self, var: ReducedForm, floor: np.ndarray) -> None:
        super().__init__(var.estimate, var)
        self.floor = floor

    def history(self) -> np.ndarray:
        return self.var.history()

    def recent(self, rows: int) -> np.ndarray:
        return self.var.recent(rows)

    def imputed(self, rows: int, series: np.ndarray) -> np.ndarray:
        return self.var.imputed(rows, series)
