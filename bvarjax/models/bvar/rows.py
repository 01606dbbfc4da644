"""The data of a closed form: statistics of the early dates, and the rows of those whose errors carry a scale."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.design import Design
from bvarjax.core.shapes import DatedScale, Scalar
from bvarjax.numerics import niw
from bvarjax.priors.base import Statistics

_ROW_BLOCK = 32  # The later rows are padded to a multiple of this, so that most samples share compiled code.


class Rows(NamedTuple):
    """A sample cut at `start`. Without a scale every date is early. The prior's scales come from the early dates."""

    early: Statistics
    later: Design | None = None
    start: Any = None

    @classmethod
    def of(cls, design: Design, start: int | None, summarise: Callable[[Design], Statistics]) -> "Rows":
        """Cut a design, by way of `statistics`, compiled or not."""
        if start is None:
            return cls(summarise(design))
        early = summarise(_before(design, start))
        if design.columns.exog:  # A regressor may vary only after the start, as a lockdown dummy does.
            early = dataclasses.replace(early, scales=early.scales._replace(exog_var=summarise(design).scales.exog_var))
        later = design.rows(start)
        return cls(early, later.padded(-len(later.y) % _ROW_BLOCK if len(later.y) else _ROW_BLOCK), np.int64(start))

    def with_design(self, design: Design) -> "Rows":
        """The rows of another sample of the same shape, with the first one's scales. Traceable."""
        if self.later is None:
            return Rows(dataclasses.replace(self.early, rows=_fewest_rows(design)))
        early = dataclasses.replace(self.early, rows=_fewest_rows(_before(design, self.start)))
        count = len(self.later.y)
        later = jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, self.start, count), design.padded(count))
        return Rows(early, later, self.start)

    def as_design(self) -> tuple[Design, "Rows"]:
        """A design with the likelihood of the sample, whose early rows share its dates, and the rows to match."""
        early, count = self.early, len(self.early.rows)
        x, y = jnp.split(early.rows, [early.columns.count], axis=1)
        design = Design(y, x, jnp.full(count, early.count / count), early.columns)
        if self.later is None:
            return design, self
        later = dataclasses.replace(self.later, own_lags=None)
        return jax.tree.map(lambda *both: jnp.concatenate(both), design, later), self._replace(start=count)

    def rescaled(self, design: Design, scale: DatedScale) -> tuple[Statistics, Scalar]:
        """`divided`, for another sample of any length with a scale at every date. The prior's scales stay."""
        rows = jnp.hstack([design.x, design.y]) / scale
        log_jacobian = -design.columns.variables * jnp.log(scale).sum()
        return dataclasses.replace(self.early, rows=rows, count=design.mask.sum()), log_jacobian

    def divided(self, scale: Callable[[Array], Array] | None) -> tuple[Statistics, Array | float]:
        """The statistics once each later date is divided by its scale, and the log Jacobian of that division."""
        if self.later is None or scale is None:
            return self.early, 0.0
        later, scales = self.later, scale(jnp.arange(len(self.later.y)))
        rows = jnp.concatenate([self.early.rows, jnp.hstack([later.x, later.y]) / scales])
        log_jacobian = -later.columns.variables * later.mask @ jnp.log(scales[:, 0])
        return dataclasses.replace(self.early, rows=rows, count=self.early.count + later.mask.sum()), log_jacobian


def _fewest_rows(design: Design) -> Array:
    rows = jnp.hstack([design.x, design.y])
    return niw.compress(rows) if len(rows) > rows.shape[1] else rows


def _before(design: Design, start: int | Array) -> Design:
    early = start > np.arange(len(design.y))
    return jax.tree.map(lambda array: (array.T * early).T, design)
