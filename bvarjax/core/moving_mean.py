"""Means that move, as analysis sees them. The series less their means follow a VAR without intercept."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bvarjax.core.types import Values
from bvarjax.core.var import VAR


def intercept(mean: Values, recent: Values, lag_coefs: Values) -> Values:
    """μ_t - Σ A_l μ_{t-l}, (draw, n), from the earlier means newest first, (draw, lags * n)."""
    return mean - (recent[:, None] @ lag_coefs)[:, 0]


def with_intercept(var: VAR, constant: Values) -> VAR:
    """The draws with this intercept, in place of any that they have."""
    return var._replace(
        coefs=np.concatenate([constant[:, None], var.coefs[:, int(var.intercept) :]], 1), intercept=True
    )


class MovingMean(NamedTuple):
    """Draws of each variable's mean, which goes on as a random walk. A date is a position in the sample."""

    levels: np.ndarray  # (draw, lags + T, n)
    step_root: np.ndarray  # (draw, n, trends), a root of the covariance of a step
    lags: int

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

    def extended(self, later: Iterable[VAR]) -> "MovingMean":
        """With the means that the intercepts of further dates imply."""
        recent, rows = self.recent(-1), []
        for var in later:
            rows.append(mean := var.constant + (recent[:, None] @ var.lag_coefs)[:, 0])
            recent = np.hstack([mean, recent[:, : -var.size]])
        return self._replace(levels=np.concatenate([self.levels, *(row[:, None] for row in rows)], axis=1))
