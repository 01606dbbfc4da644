"""Identification by an external instrument."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bvarjax.analysis.history import errors, sample_path
from bvarjax.analysis.selection import Selection
from bvarjax.analysis.shocks import Shocks
from bvarjax.core.errors import DataError, ModelError, warn
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Table
from bvarjax.core.var import VAR
from bvarjax.data.alignment import on_sample
from bvarjax.identify.base import Identification, Scheme

_FEWEST_DATES = 10
_FEWEST_EVENTS = 10


class Proxy(Identification):
    """One shock, from an instrument m that is correlated with it and no other (Mertens and Ravn 2013).

    The impact is proportional to Cov(u, m), for the errors u of each draw over the dates that the instrument
    covers, and is scaled to one standard deviation by that draw's Σ. Each draw weights those dates by a Bayesian
    bootstrap, so the bands include the uncertainty of the first stage, whatever its heteroskedasticity. The
    instrument does not inform the reduced form. Where Σ drifts, the impact keeps its proportions and changes size.

    A bootstrap over k equal events shows only (k - 1) / (k + 1) of the first stage's variance. The rest is added as
    normal noise, as if the other shocks had their usual size at the events. Below 10 events there is a warning.

    Args:
        instrument: A Series or a mapping by date, or one number for each row of the data. It may cover part of
            the sample. NaN means not observed; a date without news is zero.
        variable: The series that the shock raises on impact. The result's `diagnostics` give the F statistic
            of its error on the instrument, and below 10 there is a warning.
        name: The shock's name, by default that of `variable`.

    Examples:
        >>> instrument = data["tbill"].diff().loc["1990":]  # a stand-in for a measured surprise
        >>> responses = fit.irf(8, bv.identify.Proxy(instrument, "tbill", name="policy"))
    """

    instrument: Table
    variable: str
    name: str | None = None

    exact: ClassVar[bool] = False

    def __post_init__(self) -> None:
        given = self.instrument
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        if isinstance(given, pd.Series):
            if not given.index.is_unique:
                raise DataError(f"instrument repeats {given.index[given.index.duplicated()][0]}. Keep one value.")
            given = {date: np.nan if pd.isna(value) else value for date, value in given.items()}
        elif hasattr(given, "tolist"):
            given = given.tolist()
        object.__setattr__(self, "instrument", given)
        if isinstance(self.variable, Integral):
            object.__setattr__(self, "variable", str(self.variable))
        super().__post_init__()

    def check(self) -> None:
        if not isinstance(self.instrument, Mapping | tuple) or not self.instrument:
            raise ModelError("instrument must be one series: a Series, a mapping from dates to numbers, or a list.")
        for date, value in self._items():
            if not isinstance(value, Real) or np.isinf(float(value)):
                raise DataError(f"instrument holds {value!r} at {date}. Give a number, or NaN where it is unobserved.")
        if not isinstance(self.variable, str) or not isinstance(self.name, str | None):
            raise ModelError("variable must be the name of one series, and name that of the shock.")

    def _items(self) -> list[tuple[Any, Any]]:
        return list(self.instrument.items() if isinstance(self.instrument, Mapping) else enumerate(self.instrument))

    def _aligned(self, reduced: ReducedForm) -> np.ndarray:
        """The instrument at each date of the sample, NaN where it is not observed."""
        keys, values = zip(*self._items(), strict=True)
        given, data = pd.Series(values, pd.Index(list(keys)), float), reduced.estimate.observations.series
        return on_sample(given, data, reduced.dates, "instrument", bare=isinstance(self.instrument, tuple))

    def bind(self, reduced: ReducedForm) -> Scheme:
        selection, instrument = Selection(reduced, [self.variable], "variable"), self._aligned(reduced)
        covered = np.flatnonzero(~np.isnan(instrument))
        if len(covered) < _FEWEST_DATES:
            raise DataError(
                f"instrument covers {len(covered)} dates from {reduced.dates[0]} to {reduced.dates[-1]}, and needs "
                f"{_FEWEST_DATES}. Check its dates."
            )
        if not np.ptp(values := instrument[covered]):
            raise DataError("instrument is constant over the sample. Check its values and dates.")
        standardised = (values - values.mean()) / values.std()
        _warn_if_sparse(standardised)
        direction, strength = _first_stage(reduced, selection, covered, standardised)

        def solve(var: VAR, generator: np.random.Generator, in_path: bool) -> Shocks:
            size = np.sqrt(direction.mT @ np.linalg.solve(var.cov, direction))
            sign = np.where(selection.measurement(var).loadings @ direction < 0, -1.0, 1.0)
            return Shocks(direction * sign / size, {"first-stage F": strength})

        return Scheme(pd.Index([self.name or self.variable]), [self.variable], solve)


def _first_stage(
    reduced: ReducedForm, selection: Selection, dates: np.ndarray, instrument: np.ndarray
) -> tuple[np.ndarray, float]:
    """Draws of the slope of u on m, (draw, n, 1), and the median F of the selected series' error on m.

    The instrument has mean zero and variance one. Only running sums are held.
    """
    estimate, history, exog = reduced.estimate, reduced.history(), reduced.exog()
    bootstrap, signs = estimate.generator("proxy"), estimate.generator("proxy noise")
    sums: Any = 0.0  # Σ w (1, m)' (1, m, u'), for w exponential, normal and one: (2, 3, draw, 2 + n)
    squares: Any = 0.0  # the means of e, e² and e m
    for date, value, var in zip(dates, instrument, sample_path(reduced, dates), strict=True):
        error = errors(var, history, exog, date)
        ones = np.ones((len(error), 1))
        weights = np.stack([bootstrap.standard_exponential(ones.shape), signs.standard_normal(ones.shape), ones])
        sums = sums + np.multiply.outer([1.0, value], weights * np.hstack([ones, value * ones, error]))
        own = (selection.measurement(var).loadings[:, 0] * error).sum(axis=-1)
        squares = squares + np.stack([own, own**2, own * value]) / len(dates)
    weighted, noisy, plain = np.moveaxis(sums / len(dates), 1, 0)

    products = weighted[1] - weighted[1, :, :1] * weighted[0] / weighted[0, :, :1]
    slope = products[:, 2:] / products[:, 1:2]
    # The residuals of the plain regression, summed with normal weights, have its slope's homoskedastic variance.
    noise = noisy[0, :, 2:] - noisy[0, :, :1] * plain[0, :, 2:] - noisy[0, :, 1:2] * plain[1, :, 2:]
    unseen_share = 2 / (_effective_dates(instrument) + 1)
    explained = np.minimum(squares[2] ** 2 / (squares[1] - squares[0] ** 2), 1 - 1e-15)
    strength = float(np.median((len(dates) - 2) * explained / (1 - explained)))
    return (slope + np.sqrt(unseen_share) * noise)[..., None], strength


def _effective_dates(instrument: np.ndarray) -> float:
    """The number of equal events that would weigh as these values do."""
    return float(np.sum(instrument**2) ** 2 / np.sum(instrument**4))


def _warn_if_sparse(instrument: np.ndarray) -> None:
    """Count the values that stand out. A normal instrument has a third as many effective dates as dates."""
    others = len(instrument) - np.unique(instrument, return_counts=True)[1].max()
    if (events := min(others, round(3 * _effective_dates(instrument)))) < _FEWEST_EVENTS:
        warn(
            f"The instrument has too few non-zero values: in effect {events}, below {_FEWEST_EVENTS}. The bands assume "
            "that the other shocks had their usual size on those dates. Add events, or use them as narrative "
            "restrictions in bv.identify.Signs."
        )
