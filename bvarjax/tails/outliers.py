"""Rare, large errors at dates that the model finds."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Coordinates, Read
from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Hyper, Hyperprior, Sample, numbers
from bvarjax.core.on_demand import dist
from bvarjax.core.shapes import DatedScale, Key, Scalar
from bvarjax.core.spec import hyper, with_values
from bvarjax.core.types import Numbers
from bvarjax.inference.metropolis import HyperState
from bvarjax.numerics import random
from bvarjax.tails.random_scale import SCALES, Pull, Scales, Tails

_PRIOR_YEARS, _PRIOR_OUTLIERS = 10, 2.5


class Outliers(Tails):
    """The outliers of Carriero, Clark, Marcellino and Mertens (2024), Addressing COVID-19 outliers in BVARs.

    Each error is multiplied by a scale that is usually 1, and otherwise equally likely to be any of `sizes`. The
    posterior's `outlier_scale` holds the scales, and `cov` and `Fit.volatility` leave them out. Forecasts draw new
    ones. The paper scales orthogonalised shocks; here the series' own errors are scaled, whatever their order.

    Args:
        probability: The chance of an outlier at a date: one number, or one per series. A sampled one is drawn for
            each series. By default it is sampled about one in four years: under Beta(2.5, 117.5) in monthly or
            more frequent data, and otherwise under Beta(2.5, 37.5).
        common: Whether all series share one scale.
        sizes: The factors by which an outlier may multiply a standard deviation.
        robust_scales: Whether the prior takes its scales, and `Optimize` its objective, from data in which errors
            beyond four standard deviations are cut to one.

    Examples:
        >>> model = bv.BVAR(4, tails=bv.tails.Outliers())
    """

    parameter: ClassVar[str] = "probability"

    probability: Hyper = hyper(default=None, upper=1.0, closed=True)
    common: bool = False
    sizes: Numbers = tuple(range(2, 21))
    robust_scales: bool = True

    def check(self) -> None:
        super().check()
        sizes = np.atleast_1d(numbers(self.sizes, "sizes"))
        if sizes.ndim > 1 or not np.all(np.isfinite(sizes) & (np.diff(sizes, prepend=1) > 0)):
            raise ModelError(f"sizes must be a rising list of numbers above 1, such as [2, 5, 10]; got {self.sizes!r}.")
        vars(self)["sizes"] = self.sizes if isinstance(self.sizes, tuple) else tuple(sizes.tolist())

    def with_default(self, dates: pd.Index) -> Self:
        if self.probability is not None:
            return self
        frequent = isinstance(dates, pd.PeriodIndex) and dates.freqstr[0] not in "YQ"
        count = _PRIOR_YEARS * (12 if frequent else 4)
        mark = Sample(dist.Beta(_PRIOR_OUTLIERS, count - _PRIOR_OUTLIERS), start=_PRIOR_OUTLIERS / count)
        return with_values(self, {"probability": mark})

    def _likelihoods(self, pull: Pull) -> tuple[Array, Array]:
        """Of no outlier, and of an outlier of each size (along a new first axis), relative to the largest."""
        log_likelihood = pull.log_likelihood(np.reshape([1.0, *self.sizes], (-1, *[1] * pull.square.ndim)))
        relative = jnp.exp(jnp.maximum(log_likelihood - log_likelihood.max(axis=0), -700.0))
        return relative[0], relative[1:] / len(self.sizes)

    def redraw(self, key: Key, value: Float[Array, "..."], scale: Scales, pull: Pull) -> Scales:
        usual, by_size = self._likelihoods(pull)
        usual, by_size = (1 - value) * usual, value * by_size
        remaining = random.uniform(key, scale.shape) * (usual + by_size.sum(axis=0)) - usual
        drawn = jnp.ones_like(scale)
        for size, weight in zip(self.sizes, by_size, strict=True):
            drawn, remaining = jnp.where(remaining > 0, size, drawn), remaining - weight
        return drawn

    def move(
        self,
        key: Key,
        state: HyperState,
        scale: Scales,
        pull: Pull,
        hyperprior: Hyperprior,
        gain: Scalar | float,
    ) -> tuple[HyperState, Scales]:
        """With the scales summed out."""
        usual, by_size = self._likelihoods(pull)
        unusual = by_size.sum(axis=0)

        def log_likelihood(value: Array) -> tuple[Array, None]:
            return jnp.log((1 - value) * usual + value * unusual).sum(), None

        return state.moved(key, log_likelihood, hyperprior, gain, repeats=2)[0], scale

    def log_density(self, value: Float[Array, "..."], scale: Scales) -> Scales:
        return jnp.log(jnp.where(scale > 1, value / len(self.sizes), 1 - value))

    def draw_prior(self, key: Key, shape: tuple[int, int]) -> DatedScale:
        nothing = Pull(jnp.zeros(shape), 0.0, 1, jnp.zeros(()))
        return self.redraw(key, jnp.asarray(self.probability), jnp.ones(shape), nothing)

    def coordinates(self, trace: Coordinates, read: Read, shape: tuple[int, int]) -> tuple[DatedScale, Scalar]:
        sizes = jnp.array([1.0, *self.sizes])
        chosen = trace.choice(SCALES, len(sizes), lambda r: jnp.argmin(jnp.abs(read(r)[..., None] - sizes), axis=-1))
        return sizes[chosen], jnp.zeros(())

    def quantiles(self, value: np.ndarray, chance: np.ndarray) -> np.ndarray:
        count = len(self.sizes)
        larger = np.minimum(chance / np.maximum(value, 1e-300), 1.0) * count
        return np.array([*self.sizes[::-1], 1.0])[larger.astype(int)]
