"""A VAR's parameters after the sample, by its parts' transitions, and a fit as the draws of that VAR."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from bvarjax.core.estimate import Dims, Estimate
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.shapes import Now
from bvarjax.core.var import VAR
from bvarjax.models.var.slots import _Coefficients, _Mean
from bvarjax.numerics.either_library import Noise
from bvarjax.tails.random_scale import Tails
from bvarjax.volatility.base import Volatility


def at_date(arrays: Mapping[str, Any], dims: Dims, date: int) -> Now:
    """What arrays with a leading axis of draws hold at one date."""
    now = {name: each[:, date] if dims.get(name, ())[:1] == ("time",) else each for name, each in arrays.items()}
    return {name: each[:, None] if each.ndim == 1 else each for name, each in now.items()}


class Future(NamedTuple):
    """The transitions of the parts that can move. They run on NumPy's arrays or on JAX's."""

    coefs: _Coefficients
    volatility: Volatility | None
    mean: _Mean | None = None

    def origin(self, last: Now) -> Now:
        """All that the transitions need, from the posterior's last date."""
        last = last if self.mean is None else last | {"shift": 0 * last["cov"][:, 0]}
        return last | self.coefs.origin(last) | ({} if self.volatility is None else self.volatility.origin(last))

    def transition(self, now: Now, noise: Noise) -> Now:
        """One date later. "cov" is the same array as before if nothing has changed it.

        With a mean that moves, "shift" is to be added to that date's equations.
        """
        if self.volatility is not None and (moved := self.volatility.transition(now, noise)):
            now = now | moved | {"cov": self.volatility.covariance(now | moved)}
        now = now | self.coefs.transition(now, noise)
        return now if self.mean is None else now | self.mean.transition(now, noise)


class Fitted(ReducedForm):
    """The stored draws. Σ_t is rebuilt on demand where the fit holds only what it is made of."""

    def __init__(self, estimate: Estimate, lags: int, intercept: bool, future: Future, tails: Tails | None) -> None:
        super().__init__(estimate, lags, intercept)
        self._future, self.tails = future, tails
        self._rebuilds = future.volatility is not None and "cov" not in estimate.draws

    def _at_date(self, date: int) -> Now:
        estimate = self.estimate
        arrays = {name: estimate.pooled(name) for name in (*estimate.constants, *estimate.draws)}
        return at_date(arrays, estimate.dims, date)

    @functools.cached_property
    def _origin(self) -> Now:
        return self._future.origin(self._at_date(-1))

    def at(self, date: int) -> VAR:
        if not self._rebuilds or self._future.volatility is None:
            return super().at(date)
        cov = self._future.volatility.covariance(self._origin | self._at_date(date))
        return VAR(self._stored("coefs", date), cov, self.lags, self.intercept)

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        now = self._origin
        while True:
            now = self._future.transition(now, generator)
            yield VAR(now["coefs"], now["cov"], self.lags, self.intercept)

    def mean(self, name: str) -> np.ndarray | None:
        if name == "cov" and self._rebuilds:
            return np.stack([self.at(date).cov.mean(axis=0) for date in range(len(self.dates))])
        return super().mean(name)
