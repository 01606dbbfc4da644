"""A burst of volatility from a known date."""

import dataclasses
from collections.abc import Callable
from numbers import Integral
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from bvarjax.core.design import Labels
from bvarjax.core.errors import ModelError, check_integer
from bvarjax.core.estimate import Dims, Estimate
from bvarjax.core.hyper import Hyper, Optimize, Sample, optimized
from bvarjax.core.marks import expanded, require_scalars
from bvarjax.core.on_demand import dist
from bvarjax.core.spec import hyper
from bvarjax.core.types import AnyArray, Coords, Values
from bvarjax.data.dates import boundary, own_period
from bvarjax.tails.base import KnownScale

_OUTBREAK = "2020-03"  # The default start, which stands for the period that holds it at any frequency.


class Pandemic(KnownScale):
    """The scaled errors of Lenza and Primiceri (2022, doi:10.1002/jae.2895), for any closed-form prior.

    The error covariance is s_t² Σ. The factor s_t is 1 before `start`, free at each of the first `periods` dates
    from it, and then returns to 1: j dates after the last free one, s, it is 1 + (s - 1) decay^j.

    Args:
        start: The first date of the burst; the default is 2020Q1 in quarterly data. For undated or traced data, its
            row number, from 0. It may lie after the sample.
        scales: The free factors, on standard deviations. A single `Optimize` or `Sample` stands for one per date.
        decay: The share of the excess that remains one date later (ρ).
        periods: The number of free factors.

    Examples:
        >>> model = bv.BVAR(4, volatility=bv.volatility.Pandemic("2020Q1"))
    """

    namespace: ClassVar[str] = "bv.volatility"

    start: Any = _OUTBREAK
    scales: Hyper = hyper(default=lambda: optimized(5.0, 1.25))
    decay: Hyper = hyper(default=lambda: Optimize(0.8, prior=dist.Beta(3.0, 1.5)), upper=1.0, closed=True)
    periods: int = 3

    def check(self) -> None:
        check_integer("periods", self.periods, 1, 1000)
        require_scalars(self, "decay")
        expanded(f"With periods={self.periods}, scales", self.scales, self.periods)
        if hasattr(self.start, "year"):  # Text prints as code and can be saved.
            object.__setattr__(self, "start", str(self.start).removesuffix(" 00:00:00"))
        if isinstance(self.start, bool) or not isinstance(self.start, str | Integral):
            raise ModelError(f"start must be a date such as '2020Q1', or a row number; got {self.start!r}.")

    def bind(self, labels: Labels) -> Self:
        if isinstance(labels.dates, pd.PeriodIndex) and self.start != _OUTBREAK:
            boundary(self.start, labels.dates.freq, "start", "Pandemic's start")
        return dataclasses.replace(self, start=0, scales=expanded("scales", self.scales, self.periods))

    def position(self, dates: pd.Index) -> int:
        """How many dates `start` lies after the first of `dates`."""
        if isinstance(dates, pd.PeriodIndex):
            return int(own_period(self.start, dates.freq).asfreq(dates.freq, "start").ordinal - dates[0].ordinal)
        if isinstance(self.start, str):
            raise ModelError(
                f"Pandemic has start={self.start!r}, but the data have no dates (nor do traced arrays). "
                "Give the data a date index, or start a row number."
            )
        return int(self.start - dates[0])

    def free_dates(self, dates: pd.Index) -> np.ndarray:
        return np.isin(np.arange(len(dates)) - self.position(dates), range(self.periods))

    def layout(self, labels: Labels) -> tuple[Dims, Coords]:
        first = labels.dates[0] + self.position(labels.dates)
        return {"scales": ("pandemic_date",)}, {"pandemic_date": pd.Index([first + i for i in range(self.periods)])}

    def scale(self, steps: Int[Array, " dates"]) -> Float[Array, "dates 1"]:
        return factors(jnp.asarray(self.scales), self.decay, steps)[:, None]

    def fitted(self, estimate: Estimate) -> Callable[[np.ndarray], np.ndarray]:
        """An estimated factor whose date lies after the sample has seen no data, so it is ignored.

        Forecasts decay from the last one that has. A sample that ends before the start knows nothing of the burst.
        """
        start, scales = self.position(estimate.coords["time"]), estimate.pooled("scales")
        if isinstance(self.scales, Optimize | Sample):
            seen = len(estimate.coords["time"]) - start
            scales = scales[:, :seen] if seen > 0 else np.ones((1, 1))
        return lambda positions: factors(scales, estimate.pooled("decay")[:, None], positions - start)


def factors(scales: Values, decay: ArrayLike, steps: Values) -> Float[AnyArray, "*draws steps"]:
    """s_t at `steps` dates from the start, (..., steps), from `scales` (..., periods) and `decay` (..., 1)."""
    last = scales.shape[-1] - 1
    excess = (scales[..., steps.clip(0, last)] - 1) * decay ** (steps - last).clip(0)
    return 1 + excess * (steps >= 0)
