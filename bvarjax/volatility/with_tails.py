"""Tails around any volatility, which is how a Gibbs sampler gets them without knowing."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bvarjax.core.design import Anchor, Labels
from bvarjax.core.estimate import Dims, Estimate
from bvarjax.core.sampler import Context, Precision
from bvarjax.core.types import Coords, PyTree
from bvarjax.inference.hamiltonian import Chart
from bvarjax.tails import random_scale
from bvarjax.tails.random_scale import Tails
from bvarjax.volatility.base import Errors, Volatility


class State(NamedTuple):
    """The two parts' states."""

    volatility: PyTree
    tails: random_scale.State


class _WithTails(Volatility[State]):
    """The volatility sees the residuals divided by the scales. Its covariances, past and future, leave them out."""

    volatility: Volatility
    tails: Tails

    @property
    def rebuilds_cov(self) -> bool:  # type: ignore[override]
        return self.volatility.rebuilds_cov

    @property
    def diagonal(self) -> bool:  # type: ignore[override]
        return self.volatility.diagonal

    @property
    def sweeps_per_draw(self) -> int:  # type: ignore[override]
        return self.volatility.sweeps_per_draw

    def bind(self, labels: Labels) -> "_WithTails":
        return _WithTails(self.volatility.bind(labels), self.tails.bind(labels))

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        dims, coords = self.volatility.layout(labels)
        return dims | self.tails.layout(), coords

    def init(self, key: Array, anchor: Anchor, length: int, context: Context) -> State:
        volatility_key, tails_key = jax.random.split(key)
        volatility = self.volatility.init(volatility_key, anchor, length, context)
        return State(volatility, self.tails.init(tails_key, length, len(anchor.cov), context))

    def update(self, key: Array, state: State, errors: Errors, context: Context) -> State:
        """The scales come first, so that a chain starts by calling a large error an outlier."""
        tails_key, volatility_key = jax.random.split(key)
        tails = self.tails.update(tails_key, state.tails, errors, self.volatility.whitener(state.volatility), context)
        usual = errors._replace(residuals=errors.residuals / tails.scale)
        return State(self.volatility.update(volatility_key, state.volatility, usual, context), tails)

    def whitener(self, state: State) -> Array:
        return Precision(self.volatility.whitener(state.volatility)).scaled(state.tails.scale).whitener

    def precision(self, state: State) -> Precision:
        return self.volatility.precision(state.volatility).scaled(state.tails.scale)

    def covariance(self, state: State) -> Array:
        scale = state.tails.scale
        return self.volatility.covariance(state.volatility) * scale[:, :, None] * scale[:, None]

    def chart(self, state: State, anchor: Anchor, mask: Array) -> Chart:
        return self.volatility.chart(state.volatility, anchor, mask).then(lambda moved: State(moved, state.tails))

    def log_prior(self, state: State, anchor: Anchor, mask: Array, context: Context) -> Array:
        of_volatility = self.volatility.log_prior(state.volatility, anchor, mask, context)
        return of_volatility + self.tails.log_prior(state.tails, mask)

    def record(self, state: State, context: Context) -> dict[str, Array]:
        record = self.volatility.record(state.volatility, context)
        return record | self.tails.record(state.tails, record["cov"].shape[-1], context)

    def rebuilder(self, estimate: Estimate) -> Callable[[int], np.ndarray]:
        return self.volatility.rebuilder(estimate)

    def future(self, estimate: Estimate, generator: np.random.Generator) -> Iterator[np.ndarray]:
        return self.volatility.future(estimate, generator)


def with_tails(volatility: Volatility, tails: Tails | None) -> Volatility:
    """The law of the errors under both parts."""
    return volatility if tails is None else _WithTails(volatility, tails)
