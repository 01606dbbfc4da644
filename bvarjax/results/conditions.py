"""The conditions that users put on a forecast."""

import dataclasses
import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bvarjax.analysis.selection import listed
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.spec import FrozenMapping, Spec
from bvarjax.core.types import Names
from bvarjax.data.recipes import names_by_column


def is_number(value: object) -> bool:
    """Whether a value is a finite real number, and not a truth value."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


class Between(Spec):
    """An interval, in place of a value among a forecast's `conditions`.

    The paths come from their distribution inside the interval; none is clipped to it.

    Args:
        low: The lower end, or None for no limit.
        high: The upper end, or None for no limit.
        probability: For `Forecast.tilt`, the share of the draws that is to lie in the interval, ends included.

    References:
        Botev (2017), The normal law under linear restrictions, doi:10.1111/rssb.12162.

    Examples:
        >>> floor = fit.forecast(8, conditions={"tbill": bv.Between(0, None)})
        >>> bool(floor.sel(variable="tbill").draws.min() > 0)
        True
    """

    low: float | None = None
    high: float | None = None
    probability: float | None = None

    def check(self) -> None:
        if not all(
            end is None or (isinstance(end, Real) and not isinstance(end, bool)) for end in (self.low, self.high)
        ):
            raise ModelError(f"The ends of Between must be numbers, or None for no limit; got {self!r}.")
        low, high = self.ends
        if not (low <= high and low < math.inf and high > -math.inf):
            raise ModelError(f"{self!r} holds no number. Give the lower end first.")
        if self.probability is not None and not (is_number(self.probability) and 0 <= self.probability <= 1):
            raise ModelError(f"The probability of Between must lie between 0 and 1; got {self.probability!r}.")

    @property
    def ends(self) -> tuple[float, float]:
        """Both ends as numbers."""
        return -math.inf if self.low is None else self.low, math.inf if self.high is None else self.high


class Around(Spec):
    """A normal distribution, in place of a value among a forecast's `conditions`.

    It sets the value's distribution. It is not a noisy measurement to be weighed against the model's own forecast.

    Args:
        mean: The value's mean.
        sd: Its standard deviation. By default it keeps the spread that it has given the other conditions.

    References:
        Antolín-Díaz, Petrella and Rubio-Ramírez (2021), Structural scenario analysis with SVARs.

    Examples:
        >>> nowcast = fit.forecast(8, conditions=[bv.Condition("inflation", {"2009Q4": bv.Around(2.0, 0.5)})])
        >>> round(float(nowcast.sel(variable="inflation", time="2009Q4").std()), 2)
        0.5
    """

    mean: float
    sd: float | None = None

    def check(self) -> None:
        if not is_number(self.mean):
            raise ModelError(f"The mean of Around must be a finite number; got {self.mean!r}.")
        if self.sd is not None and not (is_number(self.sd) and self.sd >= 0):
            raise ModelError(f"The sd of Around must be a number, at least 0, or None; got {self.sd!r}.")


Value: TypeAlias = float | Between | Around


def checked_value(value: Any, subject: str, date: Hashable) -> Value | None:
    """What the user gave for one date; None if that leaves it free."""
    if isinstance(value, Between | Around):
        return value
    scalar = value is None or value is pd.NA or np.isscalar(value) or getattr(value, "ndim", None) == 0
    value = value.item() if scalar and hasattr(value, "item") else value
    if scalar and pd.isna(value):
        return None
    if not scalar or not np.isfinite(number := pd.to_numeric(value, errors="coerce")):
        raise DataError(
            f"conditions holds {value!r} for {subject} at {date}. Give a number, a bv.Between, a bv.Around, or NaN if "
            "free."
        )
    return float(number)


def checked_weights(weights: Mapping[Any, Any] | pd.Series, owner: str) -> dict[str, float]:
    """The weights of a sum of series, without any zeros."""
    given = dict(weights.items())
    if not all(map(is_number, given.values())) or not any(given.values()):
        raise ModelError(f"{owner} needs a finite weight for each series, and not only zeros; got {given!r}.")
    return {str(name): float(weight) for name, weight in given.items() if weight}


class Condition(Spec):
    """What is assumed of one series, or of a weighted sum, whatever the frequency and units of the report.

    Args:
        variable: A series, or a mapping from series to their weights.
        values: A mapping or Series from dates to a number, a `bv.Between` or a `bv.Around`. Each label gives its own
            frequency, so "2027" is the calendar year, as `Forecast.to("Y")` shows it. A list starts at the first date
            forecast, and a single value holds at every date.
        units: A name of `bv.transform`, such as "yoy_pct", or a mapping by series. By default, those of the data.
        shocks: The only shocks that may move to meet it, under the forecast's `identification`. By default they are
            the forecast's `shocks`, or else all.

    Examples:
        >>> path = bv.Condition("tbill", {"2009Q4": 0.2, "2010Q1": 0.3}, shocks="tbill")
        >>> survey = bv.Condition("inflation", {"2010": bv.Around(2.0, 0.6)})
        >>> real_rate = bv.Condition({"tbill": 1, "inflation": -1}, {"2011Q2": 0.0})
        >>> baseline = fit.forecast(9, conditions=[path, survey, real_rate])
    """

    variable: Hashable | Mapping[Any, float]
    values: Mapping[Any, Any] | pd.Series | Any
    _: dataclasses.KW_ONLY
    units: str | Mapping[Any, str] | None = None
    shocks: Names | None = None

    def check(self) -> None:
        if isinstance(self.variable, Mapping | pd.Series):
            object.__setattr__(self, "variable", FrozenMapping(checked_weights(self.variable, "A Condition on a sum")))
        elif not np.isscalar(self.variable):
            raise ModelError(f"A Condition is on one series, or a mapping of series to weights; got {self.variable!r}.")
        if self.shocks is not None and not listed(self.shocks):
            raise ModelError(f"The Condition on {self.subject} has no shocks. Name some, or leave shocks out.")
        self.units_by_series()
        object.__setattr__(self, "values", self._checked_values())

    def _checked_values(self) -> Any:
        values, subject = self.values, self.subject
        if isinstance(values, pd.DataFrame):
            if values.shape[1] != 1:
                raise DataError(f"The Condition on {subject} has a table of {values.shape[1]} columns. Give it one.")
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series) and not values.index.equals(pd.RangeIndex(len(values))):
            if values.index.has_duplicates:
                raise DataError(f"conditions fixes {subject} twice in {values.index[values.index.duplicated()][0]}.")
            values = dict(values.items())
        if isinstance(values, Mapping):
            return FrozenMapping({date: checked_value(value, subject, date) for date, value in values.items()})
        if isinstance(values, tuple) or np.ndim(values) > 0:
            return tuple(checked_value(value, subject, f"step {step}") for step, value in enumerate(values, 1))
        return checked_value(values, subject, "every date")

    @property
    def weights(self) -> dict[str, float]:
        """Each series' weight."""
        return dict(self.variable) if isinstance(self.variable, Mapping) else {str(self.variable): 1.0}

    @property
    def name(self) -> str:
        """The series, or the sum written out."""
        parts = [f"{'-' if w < 0 else '+'} {f'{abs(w):g} ' * (abs(w) != 1)}{name}" for name, w in self.weights.items()]
        return " ".join(parts).removeprefix("+ ")

    @property
    def subject(self) -> str:
        """The name, as messages quote it."""
        return repr(self.name)

    def units_by_series(self) -> dict[str, str]:
        """The units of those series that are not in the data's."""
        return {} if self.units is None else named_units(self.units, pd.Index(list(self.weights)))


Units: TypeAlias = str | Mapping[Any, str] | None
"""A name of `bv.transform` for every series, or some series' names."""


def named_units(units: Units, valid: pd.Index) -> dict[str, str]:
    """The standard name of the units that were asked of each series."""
    if units is None:
        return {}
    given = {str(name): code for name, code in units.items()} if isinstance(units, Mapping | pd.Series) else units
    names = names_by_column(given, valid)
    return {name: names[name] for name in (given if isinstance(given, Mapping) else names)}
