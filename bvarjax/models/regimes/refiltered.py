"""A Markov-switching fit on newer data. The parameters stay, and each draw's path is drawn again given all the data."""

import dataclasses
from collections.abc import Iterator
from typing import cast

import jax
import numpy as np

from bvarjax.analysis.update import Updated
from bvarjax.core import runtime
from bvarjax.core.design import Design, lagged
from bvarjax.core.estimate import Estimate
from bvarjax.core.model import Model
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR
from bvarjax.models.regimes.switching import Regimes
from bvarjax.numerics import random
from bvarjax.numerics.markov_chain import RegimePath


def _paths(seeds: jax.Array, regimes: Regimes, design: Design) -> RegimePath:
    def one(draw: tuple[jax.Array, Regimes]) -> RegimePath:
        seed, own = draw
        return own.chain(len(design.y)).draw_given(random.key(seed), own.log_densities(design, None))

    return jax.lax.map(one, (seeds, regimes))


class Refiltered(Updated):
    """It needs complete data and normal errors.

    Attributes:
        filtered: The reduced form whose estimate has the new paths, over all dates.
    """

    def __init__(self, estimate: Estimate, estimated: ReducedForm) -> None:
        super().__init__(estimate, estimated)
        coefs, cov, transition = map(estimate.pooled, ("regime_coefs", "regime_cov", "transition"))
        data = estimate.observations
        design = lagged(data.series.to_numpy(), self.lags, self.intercept, data.exog.to_numpy())
        seeds = estimate.generator("regimes").integers(2**62, size=len(coefs))
        with runtime.computing():
            paths = runtime.call(_paths, seeds, Regimes._make((coefs, np.linalg.cholesky(cov), transition)), design)
        draws = {"regime": paths.reshape(*estimate.draws["regime"].shape[:2], -1)}
        coords = estimate.coords | {"time": self.dates}
        longer = dataclasses.replace(estimate, draws=estimate.draws | draws, coords=coords)
        self.filtered = cast(Model, estimate.model).reduce(longer)

    def at(self, date: int) -> VAR:
        return self.filtered.at(date)

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        return self.filtered.future(generator)
