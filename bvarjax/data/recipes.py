"""What each transformation's name means, as steps that can be applied and undone."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, suggest

THEN = " then "
"""Joins the names of transformations that were applied one after another."""


class Recipe(NamedTuple):
    """Take logs or the relative change, difference, compound, then scale."""

    log: bool = False
    relative: bool = False
    differences: int = 0
    scale: float = 1.0
    yearly: str | None = None  # "rate" scales by the periods in a year, "lag" differences over a year
    compounded: bool = False  # whether the change in logs is turned into a relative change


_RECIPES = {
    "level": Recipe(),
    "diff": Recipe(differences=1),
    "diff2": Recipe(differences=2),
    "log": Recipe(log=True),
    "log_diff": Recipe(log=True, differences=1),
    "log_diff2": Recipe(log=True, differences=2),
    "pct_change_diff": Recipe(relative=True, differences=1),
    "pct_change": Recipe(relative=True),
    "growth": Recipe(log=True, differences=1, scale=100),
    "annualized_growth": Recipe(log=True, differences=1, scale=100, yearly="rate"),
    "yoy_growth": Recipe(log=True, differences=1, scale=100, yearly="lag"),
    "annualized_pct": Recipe(log=True, differences=1, scale=100, yearly="rate", compounded=True),
    "yoy_pct": Recipe(log=True, differences=1, scale=100, yearly="lag", compounded=True),
}
_ALIASES = {str(code): name for code, name in zip(range(1, 8), _RECIPES, strict=False)} | {
    "none": "level",
    "ln": "log",
    "dln": "log_diff",
    "dlog": "log_diff",
    "annualised_growth": "annualized_growth",
    "annualised_pct": "annualized_pct",
}
_PERIODS_PER_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": 52}


class Step(NamedTuple):
    """One invertible part of a transformation, along the last axis of an array."""

    kind: str  # "log", "ratio", "difference", "compound" or "scale"
    lag: int = 0
    factor: float = 1.0

    def applied(self, values: np.ndarray) -> np.ndarray:
        """The values after this step."""
        if self.kind == "compound":
            return np.expm1(values * self.factor)
        if not self.lag:
            return np.log(values) if self.kind == "log" else values * self.factor
        earlier = np.full_like(values, np.nan)
        earlier[..., self.lag :] = values[..., : -self.lag]
        return values / earlier - 1 if self.kind == "ratio" else values - earlier

    def undone(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The values before this step. A change is followed both ways from the dates where they are `known`."""
        if self.kind == "compound":
            return np.log(1 + values) / self.factor
        if not self.lag:
            return np.exp(values) if self.kind == "log" else values / self.factor
        changes, lag = np.log(1 + values) if self.kind == "ratio" else values, self.lag
        out = np.zeros_like(values) + (np.log(known) if self.kind == "ratio" else known)
        for date in np.flatnonzero(np.isnan(known[lag:])):
            out[..., date + lag] = out[..., date] + changes[..., date + lag]
        for date in np.flatnonzero(np.isnan(np.atleast_2d(out)[0, :-lag]))[::-1]:
            out[..., date] = out[..., date + lag] - changes[..., date + lag]
        return np.exp(out) if self.kind == "ratio" else out


def recipes(name: str | int) -> list[Recipe]:
    """The parts of a recorded transformation, in the order that they were applied."""
    found = []
    for part in str(name).split(THEN):
        multiplier, _, bare = _standard_name(part).rpartition("*")
        found.append(_RECIPES[bare]._replace(scale=_RECIPES[bare].scale * float(multiplier or 1)))
    return found


def steps(name: str, periods: pd.Index) -> list[Step]:
    """A transformation at the frequency of these periods."""
    found = []
    for recipe in recipes(name):
        year = _per_year(periods, name) if recipe.yearly else 1
        lag, rate = (year, 1) if recipe.yearly == "lag" else (1, year)
        found += [Step("log")] * recipe.log + [Step("ratio", 1)] * recipe.relative
        found += [Step("difference", lag)] * recipe.differences
        found += [Step("compound", factor=rate)] * recipe.compounded
        found += [Step("scale", factor=recipe.scale * (1 if recipe.compounded else rate))]
    return found


def stages(chain: list[Step], values: np.ndarray) -> list[np.ndarray]:
    """The values before each step, and after the last."""
    found = [values]
    for step in chain:
        found.append(step.applied(found[-1]))
    return found


def total_scale(chain: list[Step]) -> float:
    """What the steps multiply a small change by."""
    return math.prod(step.factor for step in chain)


def continued(name: str, factor: float, own: pd.Index, periods: pd.Index) -> list[Step]:
    """What `factor` times a transformation of the periods `own` becomes at the frequency of other `periods`.

    An annual rate stays an annual rate, and a change per period stays one, however the multiplier was written. So
    "400*log_diff" of quarters is 100 Δlog of years, and so is a quarter of "annualized_growth".
    """
    chain, parts = steps(name, periods), recipes(name)
    total, year = factor * total_scale(steps(name, own)), _PERIODS_PER_YEAR.get(_unit(own), 1)
    if differences(name) and year > 1 and not any(part.compounded or part.yearly == "lag" for part in parts):
        if _is_power_of_ten(total / year):
            factor = total / year * _per_year(periods, name) / total_scale(chain)
        elif _is_power_of_ten(total):
            factor = total / total_scale(chain)
    return [*chain, Step("scale", factor=factor)]


def _is_power_of_ten(number: float) -> bool:
    exponent = math.log10(abs(number))
    return abs(exponent - round(exponent)) < 0.005  # A factor found from rounded data is not exact.


def differences(name: str | int) -> int:
    """How often a response must be cumulated to undo the differences in a transformation.

    This is 0 for changes over a year, which a running sum does not undo.
    """
    return sum(recipe.differences + recipe.relative for recipe in recipes(name) if recipe.yearly != "lag")


def periods_lost(name: str, periods: pd.Index) -> int:
    """How many earlier periods the first transformed value needs."""
    return sum(step.lag for step in steps(name, periods))


def names_by_column(codes: Any, columns: pd.Index) -> dict[Any, str]:
    """The standard name of the transformation for each column. A column is also known by the text of its label."""
    if not isinstance(codes, Mapping | pd.Series):
        return dict.fromkeys(columns, _standard_name(codes))
    names, by_text = dict.fromkeys(columns, "level"), {str(column): column for column in columns}
    for column, code in codes.items():
        if str(column) not in by_text:
            raise DataError(f"There is no column {column!r} to transform. {suggest(column, columns)}")
        names[column if column in names else by_text[str(column)]] = _standard_name(code, f" for column {column!r}")
    return names


def _standard_name(code: Any, context: str = "") -> str:
    text = str(code).strip().lower().removesuffix(".0")
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?\*? ?([a-z].*)", text)
    multiplier, name = (f"{match[1]}*", match[2]) if match else ("", text)
    name = _ALIASES.get(name, name)
    if name not in _RECIPES:
        raise DataError(
            f"The transformation {code!r}{context} is neither a code from 1 to 7 nor a name. " + suggest(name, _RECIPES)
        )
    return multiplier + name


def _unit(periods: pd.Index) -> str:
    return periods.freqstr[0] if isinstance(periods, pd.PeriodIndex) else ""


def _per_year(periods: pd.Index, name: str) -> int:
    if _unit(periods) not in _PERIODS_PER_YEAR:
        raise DataError(
            f"{name!r} needs annual, quarterly, monthly or weekly dates in the index. "
            'Without them, give the multiplier, as in "400*log_diff".'
        )
    return _PERIODS_PER_YEAR[_unit(periods)]
