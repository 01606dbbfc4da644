"""Means that move, as analysis sees them. The series less their means follow a VAR without intercept."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator

import numpy as np

from bvarjax.core.types import AnyArray, Values
from bvarjax.core.var import VAR, take


def intercept(mean: Values, recent: Values, lag_coefs: Values) -> Values:
    """μ_t - Σ A_l μ_{t-l}, (draw, n), from the earlier means newest first, (draw, lags * n)."""
    return mean - (recent[:, None] @ lag_coefs)[:, 0]


def stepped(recent: Values, step: Values, lag_coefs: Values) -> tuple[AnyArray, AnyArray]:
    """The next date's intercept, and the recent means with that date's, once they have taken a step, (draw, n)."""
    mean = recent[:, : step.shape[1]] + step
    later = mean.__array_namespace__().concatenate([mean, recent[:, : -step.shape[1]]], axis=1)
    return intercept(mean, recent, lag_coefs), later


def with_intercept(var: VAR, constant: Values) -> VAR:
    """The draws with this intercept, in place of any that they have."""
    return var._replace(
        coefs=np.concatenate([constant[:, None], var.coefs[:, int(var.intercept) :]], 1), intercept=True
    )


@dataclasses.dataclass(frozen=True)
class MovingMean:
    """Draws of each variable's mean, which goes on as a random walk. A date is a position in the sample."""

    trends: np.ndarray  # (draw, lags + T, m)
    loadings: np.ndarray  # (n, m)
    constants: np.ndarray  # (draw, n), the means of the variables that load on no trend, and zero for the rest
    trend_root: np.ndarray  # (draw, m, m), a root of the covariance of the trends' steps
    anchored: np.ndarray  # (a,), the position of each anchor's trend
    noise: np.ndarray  # (draw or 1, a), the standard deviation of each anchor about it
    lags: int

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """The means, (draw, lags + T, n)."""
        return self.trends @ self.loadings.T + self.constants[:, None]

    @functools.cached_property
    def step_root(self) -> np.ndarray:
        """A root of the covariance of their steps, (draw, n, m)."""
        return self.loadings @ self.trend_root

    def at(self, date: int) -> np.ndarray:
        """The means at a date, (draw, n)."""
        return self.levels[:, self.lags :][:, date]

    def recent(self, date: int, back: int = 0) -> np.ndarray:
        """The last `lags` means up to `back` rows before a date, newest first, (draw, lags * n)."""
        first = date % (self.levels.shape[1] - self.lags) + 1 - back
        return self.levels[:, first : first + self.lags][:, ::-1].reshape(len(self.levels), -1)

    def around(self, var: VAR, date: int) -> VAR:
        """The VAR with the intercept of a date."""
        return with_intercept(var, intercept(self.at(date), self.recent(date, 1), var.lag_coefs))

    def resting(self, var: VAR, date: int) -> VAR:
        """The VAR with the intercept at which its forecasts would settle on the means of a date."""
        return with_intercept(var, intercept(self.at(date), np.tile(self.at(date), self.lags), var.lag_coefs))

    def held(self, var: VAR, date: int) -> Iterator[VAR]:
        """The VAR at each later date, were the means to stay as they are at this one."""
        mean, recent = self.at(date), self.recent(date)
        while True:
            yield with_intercept(var, intercept(mean, recent, var.lag_coefs))
            recent = np.hstack([mean, recent[:, : -var.size]])

    def moving(self, later: Iterable[VAR], generator: np.random.Generator) -> Iterator[VAR]:
        """The VARs of the dates after the sample, with the intercepts of means that go on as random walks."""
        recent, (draws, _, count) = self.recent(-1), self.step_root.shape
        for var in later:
            step = (self.step_root @ generator.standard_normal((draws, count, 1)))[..., 0]
            constant, recent = stepped(recent, step, var.lag_coefs)
            yield with_intercept(var, constant)

    def joint(self, var: VAR, draws: np.ndarray) -> VAR:
        """The VAR of the series, the trends and the anchors together, from these draws of the series' own.

        Each of them is a loading times the last trends, and the series add their cycle's forecast to that.
        """
        (size, count), own = self.loadings.shape, var.lag_coefs.reshape(len(draws), self.lags, var.size, var.size)
        loadings, of_trends = (
            np.vstack([self.loadings, np.eye(count), np.eye(count)[self.anchored]]),
            slice(size, size + count),
        )
        on_lags = np.zeros((len(draws), self.lags, len(loadings), len(loadings)))
        on_lags[:, :, :size, :size], on_lags[:, :, of_trends, :size] = own, -self.loadings.T @ own
        on_lags[:, 0, of_trends] += loadings.T
        constants = take(self.constants, draws)
        rest = np.hstack([intercept(constants, np.tile(constants, self.lags), var.lag_coefs)[:, None], var.exog_coefs])
        rest = np.pad(rest, ((0, 0), (0, 0), (0, len(loadings) - size)))
        root, anchors = loadings @ self.trend_root[draws], np.arange(size + count, len(loadings))
        cov = root @ root.mT
        cov[:, :size, :size] += var.cov
        cov[:, anchors, anchors] += take(self.noise, draws) ** 2
        coefs = np.hstack([rest[:, :1], on_lags.reshape(len(draws), -1, len(loadings)), rest[:, 1:]])
        return VAR(coefs, cov, self.lags, True)
