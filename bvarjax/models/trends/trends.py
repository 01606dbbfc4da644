"""What a user says about trends, and how that is matched with the data's columns."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, ModelError, suggest
from bvarjax.core.hyper import Hyper, Sample, numbers
from bvarjax.core.on_demand import dist
from bvarjax.core.spec import Spec, hyper
from bvarjax.data.collinearity import dependence


def _sampled() -> Sample:
    """A heavier right tail would allow a second mode, in which a persistent cycle and its trend trade places."""
    return Sample(dist.Gamma(4.0, 24.0), start=0.15)


class Structure(NamedTuple):
    """Which of the data's columns load on which trend."""

    loadings: pd.DataFrame  # the VAR's variables by the trends
    anchors: dict[str, str]  # the column that measures each anchored trend

    @property
    def untrended(self) -> pd.Index:
        """The variables that load on no trend."""
        return self.loadings.index[~self.loadings.to_numpy().any(axis=1)]

    @property
    def anchored(self) -> np.ndarray:
        """The position of each anchor's trend."""
        return self.loadings.columns.get_indexer(pd.Index(list(self.anchors)))


class Trends(Spec):
    """The series are y_t = Λ τ_t + c_t, where the trends τ are random walks and the cycle c is the VAR.

    The trends take the place of the intercept. A series that loads on none of them keeps a constant mean, unless the
    model has intercept=False. The posterior's `trends` is over `time, trend`, and its `coefs` are the cycle's.

    Args:
        loadings: Λ, as a mapping from each trend's name to its loadings by series. By default each series has a trend
            of its own, which is named after it.
        anchors: For some trends, a column of the data that equals the trend plus independent noise, such as a survey
            of long-run expectations. It may have gaps, and stays out of the VAR. Anchors imply missing="estimate".
        trend_sd: How fast the trends move: the standard deviation of a year's change, in `units`. One value, or one
            for each trend. By default each is sampled, under a gamma prior with mean 1/6 and sd 1/12. Rows without
            dates count as quarters.
        anchor_sd: The standard deviation of each anchor's noise, in its trend's `units`. It is sampled likewise.
        units: The size of each trend's unit: a number, or a mapping by trend. By default it is the root mean square
            of the change in yearly averages, in the combination of the series that measures the trend.
        start_mean: The prior mean of each trend in the first row, in the data's units: a number, or a mapping by
            trend. By default it is a weighted average of that combination's first years.
        start_sd: The standard deviation of that prior. By default it is that of the combination.
        step_df: If given, the trends' steps are correlated. Their covariance, the posterior's `trend_step_cov`, is then
            inverse Wishart with these degrees of freedom, and its mean is the diagonal matrix that `trend_sd` implies.

    References:
        Del Negro, Giannone, Giannoni and Tambalotti (2017), Safety, liquidity, and the natural rate of interest.

    Examples:
        >>> own = bv.BVAR(4, trends=bv.Trends())
        >>> fisher = {"trend inflation": {"inflation": 1, "tbill": 1}, "r-star": {"tbill": 1}}
        >>> common = bv.BVAR(4, trends=bv.Trends(fisher))
    """

    loadings: Mapping[str, Mapping[str, float]] | None = None
    anchors: Mapping[str, str] | None = None
    _: dataclasses.KW_ONLY
    trend_sd: Hyper = hyper(default=_sampled)
    anchor_sd: Hyper = hyper(default=_sampled)
    units: Any = None
    start_mean: Any = None
    start_sd: Any = None
    step_df: float | None = None

    def check(self) -> None:
        if self.loadings is not None:
            nested = isinstance(self.loadings, Mapping) and all(isinstance(v, Mapping) for v in self.loadings.values())
            if not nested or not self.loadings:
                raise ModelError(
                    "loadings must map each trend to its loadings by series, as in {'level': {'short': 1, 'long': 1}}; "
                    f"got {self.loadings!r}."
                )
            for trend, weights in self.loadings.items():
                _check_numbers(f"loadings[{trend!r}]", weights, -math.inf)
        if self.anchors is not None and not isinstance(self.anchors, Mapping):
            raise ModelError(f"anchors must map trends to columns, as in {{'pi': 'survey'}}; got {self.anchors!r}.")
        for column in (column for column in self.columns if self.columns.count(column) > 1):
            raise ModelError(f"anchors gives the column {column!r} to two trends. A column can measure only one.")
        for name, lowest in ("units", 0.0), ("start_mean", -math.inf), ("start_sd", 0.0), ("step_df", 0.0):
            if getattr(self, name) is not None:
                _check_numbers(name, getattr(self, name), lowest)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that are anchors."""
        return tuple(str(column) for column in (self.anchors or {}).values())

    def structure(self, data: pd.DataFrame) -> Structure:
        """The loadings and anchors for a table, after checking that they identify every trend.

        Args:
            data: The series and the anchors.

        Returns:
            The loadings as a table of the VAR's variables by the trends, and the anchors by trend.

        Examples:
            >>> bv.Trends().structure(data).loadings.shape
            (3, 3)
        """
        anchors = {str(trend): str(column) for trend, column in (self.anchors or {}).items()}
        for trend, column in anchors.items():
            if column not in data.columns:
                raise ModelError(f"The anchor {column!r} is not in the data. {suggest(column, data.columns)}")
            if data[column].isna().all():
                raise DataError(f"The anchor {column!r} of the trend {trend!r} has no values in the sample. Drop it.")
        variables = data.columns.drop(list(anchors.values()))
        if variables.empty:
            raise ModelError("Every column of the data is an anchor, which leaves no series for the VAR.")
        given = self.loadings or {name: {name: 1.0} for name in variables}
        loadings = pd.DataFrame(0.0, variables, [str(trend) for trend in given])
        for trend, weights in given.items():
            for name, value in weights.items():
                if str(name) not in variables:
                    hint = "An anchor stays out of the VAR." if str(name) in data else suggest(name, variables)
                    raise ModelError(f"loadings[{trend!r}] names {name!r}, which is not one of the series. {hint}")
                loadings.loc[str(name), str(trend)] = value
        for trend in (trend for trend in anchors if trend not in loadings):
            raise ModelError(f"anchors names {trend!r}, which is not a trend. {suggest(trend, loadings.columns)}")
        if self.step_df is not None and not (np.isscalar(self.step_df) and self.step_df > len(given) + 1):  # type: ignore[operator]
            raise ModelError(f"step_df must be above {len(given) + 1} for {len(given)} trends; got {self.step_df!r}.")
        _check_identified(structure := Structure(loadings, anchors))
        return structure


def by_trend(argument: str, value: Any, default: np.ndarray, trends: pd.Index) -> np.ndarray:
    """The defaults, with a number in place of all of them or a mapping in place of some."""
    if value is None:
        return default
    given = (
        {str(name): each for name, each in value.items()}
        if isinstance(value, Mapping)
        else dict.fromkeys(trends, value)
    )
    for name in (name for name in given if name not in trends):
        raise ModelError(f"{argument} names {name!r}, which is not a trend. {suggest(name, trends)}")
    return np.array([given.get(name, usual) for name, usual in zip(trends, default, strict=True)], float)


def _check_numbers(argument: str, value: Any, lowest: float) -> None:
    for each in value.values() if isinstance(value, Mapping) else [value]:
        if np.ndim(number := numbers(each, argument)) or not lowest < number < math.inf:
            raise ModelError(f"{argument} must hold single finite numbers{' above 0' * (lowest == 0)}; got {value!r}.")


def _check_identified(structure: Structure) -> None:
    """A trend is identified if no other combination of trends moves the series and the anchors in the same way."""
    names, size = list(structure.loadings.columns), structure.loadings.shape[1]
    rows = np.vstack([structure.loadings, np.eye(size)[structure.anchored], np.zeros((size, size))])
    largest = np.abs(rows).max(axis=1, keepdims=True)  # Each series has its own units.
    if found := dependence(rows / np.where(largest > 0, largest, 1.0), names):
        others = ", ".join(map(repr, found[1]))
        cause = f"its loadings are a combination of those of {others}" if others else "no series loads on it"
        raise ModelError(f"The trend {found[0]!r} is not identified: {cause}. Change them, anchor it, or drop it.")
