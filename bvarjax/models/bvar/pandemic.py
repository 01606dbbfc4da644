"""Closed-form VARs with `volatility.Pandemic`: each date, divided by its factor, is an ordinary observation."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.design import Design, Labels
from bvarjax.core.errors import DataError
from bvarjax.core.estimate import Estimate
from bvarjax.core.hyper import Optimize, Sample
from bvarjax.core.model import Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR
from bvarjax.models.bvar.closed_form import ClosedForm, _ClosedFormVAR
from bvarjax.priors.base import Statistics
from bvarjax.volatility.pandemic import Pandemic, factors

_ROW_BLOCK = 32  # The later rows are padded to a multiple of this, so that most samples share compiled code.
_RENAMED = {"cov": "base_cov", "mean_cov": "mean_base_cov"}


class Split(NamedTuple):
    """A sample cut at the start of the burst."""

    before: Statistics
    rows: Array  # [X Y] from the start on, then zeros
    mask: Array


class _PandemicVAR(_ClosedFormVAR):
    """`BVAR` under a closed-form prior and `Pandemic`. It stores Σ as "base_cov"; "cov" is made by date on demand."""

    volatility: Pandemic

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        problem = super().prepare(observations, padding)
        matrix = problem.dims["cov"]
        dims = dict.fromkeys(_RENAMED.values(), matrix) | {"cov": ("time", *matrix), "scales": ("pandemic_date",)}
        coords = {"pandemic_date": self.volatility.free_dates(problem.coords["time"])}
        return dataclasses.replace(problem, dims=problem.dims | dims, coords=problem.coords | coords)

    def _bind(self, labels: Labels, design: Design) -> Self:
        return dataclasses.replace(super()._bind(labels, design), volatility=self.volatility.bind())

    def _summarise(self, design: Design, labels: Labels, statistics: Any) -> Split:
        position = self.volatility.position(labels.dates)
        if position < (needed := self.lags + 3):
            raise DataError(
                f"Pandemic needs {needed} dates before start={self.volatility.start!r} to scale the prior, and "
                f"estimation begins at {labels.dates[0]}. Add earlier data, or move start."
            )
        early = np.arange(len(design.y)) < position
        before = statistics(jax.tree.map(lambda array: (array.T * early).T, design))
        if design.columns.exog:  # A regressor may vary only after the start, as a lockdown dummy does.
            scales = before.scales._replace(exog_var=statistics(design).scales.exog_var)
            before = dataclasses.replace(before, scales=scales)
        later = design.rows(position)
        xp = jnp if isinstance(design.x, jax.Array) else np
        spare = -len(later.y) % _ROW_BLOCK if len(later.y) else _ROW_BLOCK
        rows = xp.pad(xp.concatenate([later.x, later.y], axis=1), ((0, spare), (0, 0)))
        return Split(before, rows, xp.pad(later.mask, (0, spare)))

    def _factors(self, data: Split) -> Array:
        return factors(jnp.asarray(self.volatility.scales), self.volatility.decay, np.arange(len(data.rows)))

    def _homoskedastic(self, data: Split) -> Statistics:
        rows = jnp.concatenate([data.before.rows, data.rows / self._factors(data)[:, None]])
        return dataclasses.replace(data.before, rows=rows, count=data.before.count + data.mask.sum())

    def objective(self, data: Split) -> Array:
        log_jacobian = -data.before.columns.variables * jnp.sum(data.mask * jnp.log(self._factors(data)))
        return super().objective(self._homoskedastic(data)) + log_jacobian

    def constants(self, data: Split) -> dict[str, Array]:
        return _renamed(super().constants(data))

    def _draw(self, words: Array, posterior: Any) -> dict[str, Array]:
        return _renamed(super()._draw(words, posterior))

    def reduce(self, estimate: Estimate) -> ReducedForm:
        return _Scaled(estimate, self.lags, self.intercept, self.volatility)


def _renamed(arrays: dict[str, Array]) -> dict[str, Array]:
    return {_RENAMED.get(name, name): array for name, array in arrays.items()}


class _Scaled(ClosedForm):
    """The draws with Σ scaled by date.

    An estimated factor whose date lies after the sample has seen no data, so forecasts ignore it and decay from the
    last one that has. A sample that ends before the start therefore knows nothing of the burst.
    """

    def __init__(self, estimate: Estimate, lags: int, intercept: bool, volatility: Pandemic) -> None:
        super().__init__(estimate, lags, intercept)
        self._start = volatility.position(self.dates)
        self._scales = estimate.pooled("scales")
        if isinstance(volatility.scales, Optimize | Sample):
            seen = len(self.dates) - self._start
            self._scales = self._scales[:, :seen] if seen > 0 else np.ones((1, 1))

    def _variance_factors(self, positions: Any) -> np.ndarray:
        """s_t² at positions counted from the first date, (draw or 1, positions)."""
        return factors(self._scales, self.estimate.pooled("decay")[:, None], np.asarray(positions) - self._start) ** 2

    def _at(self, position: int) -> VAR:
        cov = self.estimate.pooled("base_cov") * self._variance_factors([position])[..., None]
        return VAR(self.estimate.pooled("coefs"), cov, self.lags, self.intercept)

    def at(self, date: int) -> VAR:
        return self._at(date % len(self.dates))

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        return map(self._at, itertools.count(len(self.dates)))

    def _next_cov(self) -> tuple[np.ndarray, float]:
        return self.estimate.constants["mean_base_cov"], self._variance_factors([len(self.dates)]).item()

    def mean(self, name: str) -> np.ndarray | None:
        if name != "cov":
            return super().mean(name)
        variance_factors = self._variance_factors(np.arange(len(self.dates)))
        exact = super().mean("base_cov")
        base = self.estimate.pooled("base_cov") if exact is None else exact[None]
        if len(variance_factors) == 1:
            base = base.mean(axis=0, keepdims=True)
        return np.tensordot(variance_factors, base, (0, 0)) / len(base)
