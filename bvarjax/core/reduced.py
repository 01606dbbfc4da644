"""A fitted model seen as VAR draws. Analysis reads this and never asks which model it came from."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.estimate import Estimate
from bvarjax.core.moving_mean import MovingMean
from bvarjax.core.var import VAR, NIWMoments


class ReducedForm:
    """The reduced form of stored `coefs` and `cov` draws, either of which may vary over `time`.

    Models override what differs: how parameters move after the sample, draws made on demand, latent variables.
    All chains are pooled along the first axis of every array.
    """

    tails: Any = None
    """The model's tails, if it has any. Their scales multiply the errors, and `at` and `future` leave them out."""

    floor: np.ndarray | None = None
    """The lowest value that each of the VAR's variables can show, -inf where there is none; or None without any floor.

    `history` and the VAR's paths hold the shadow values. What is observed is the larger of those and the floor.
    """

    moving_mean: MovingMean | None = None
    """The variables' trends, if they have any. `at` and `future` then show them as an intercept that moves."""

    def __init__(self, estimate: Estimate, lags: int, intercept: bool) -> None:
        self.estimate, self.lags, self.intercept = estimate, lags, bool(intercept)

    @property
    def dates(self) -> pd.Index:
        """The estimation sample, after initial lags and any training sample."""
        return self.estimate.coords["time"]

    @property
    def variables(self) -> pd.Index:
        """The VAR's variables, which also name its shocks."""
        return self.estimate.coords["equation"]

    @property
    def series(self) -> pd.Index:
        """The series that results are reported for: the VAR's variables, or the panel that loads on them."""
        return self.estimate.series.columns

    @property
    def row_count(self) -> int:
        """How many of the data's last rows the model describes: `dates`, and those that it conditions on."""
        return min(self.lags + len(self.dates), len(self.estimate.observations.series))

    @property
    def time_varying(self) -> bool:
        """Whether `at` depends on the date, other than by a `moving_mean`."""
        return any("time" in self.estimate.dims[name] for name in ("coefs", "cov"))

    def floor_of(self, names: Iterable[str]) -> np.ndarray | None:
        """The `floor` of some of the variables."""
        return None if self.floor is None else self.floor[self.variables.get_indexer(pd.Index(list(names)))]

    def at(self, date: int) -> VAR:
        """The draws at a position in `dates`. Every call gives the same draws."""
        return VAR(self._stored("coefs", date), self._stored("cov", date), self.lags, self.intercept)

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        """The draws at each date after the sample, without end. By default they stay as at the last date."""
        return itertools.repeat(self.at(-1))

    def resting(self, date: int) -> VAR:
        """`at`, with the intercept on which `held` settles."""
        return self.at(date) if self.moving_mean is None else self.moving_mean.resting(self.at(date), date)

    def held(self, date: int = -1) -> Iterator[VAR]:
        """The draws at each date after a position in `dates`, were all that moves to stay as it is there."""
        var = self.at(date)
        return itertools.repeat(var) if self.moving_mean is None else self.moving_mean.held(var, date)

    def history(self) -> np.ndarray:
        """The VAR's variables over `lags` initial rows and `dates`, (draw or 1, lags + T, n)."""
        return self.estimate.series.to_numpy()[None, -(self.lags + len(self.dates)) :]

    def recent(self, rows: int) -> np.ndarray:
        """The last rows of `history`."""
        return self.history()[:, -rows:]

    def imputed(self, rows: int, series: np.ndarray) -> np.ndarray:
        """The last rows of the series at these positions, drawn where not observed, (draw or 1, rows, series)."""
        return self.estimate.series.to_numpy()[None, -rows:, series]

    def exog(self) -> np.ndarray:
        """The exogenous regressors over `dates`, (T, regressors)."""
        return self.estimate.observations.exog.to_numpy()[-len(self.dates) :]

    def last_noise(self) -> np.ndarray | None:
        """The last q values of autoregressive measurement noise, newest first, (draw, q, N)."""
        return None

    def mean(self, name: str) -> np.ndarray | None:
        """The exact posterior mean, where there is a closed form."""
        return self.estimate.constants.get(f"mean_{name}")

    def next_law(self) -> NIWMoments | None:
        """The exact law of the parameters at the first date after the sample, if it is normal-inverse-Wishart."""
        return None

    def _stored(self, name: str, date: int) -> np.ndarray:
        draws = self.estimate.pooled(name)
        return draws[:, date] if "time" in self.estimate.dims[name] else draws


class WrappedForm(ReducedForm):
    """A reduced form that has another's parameters, and changes what else it needs to."""

    def __init__(self, estimate: Estimate, var: ReducedForm) -> None:
        super().__init__(estimate, var.lags, var.intercept)
        self.var, self.tails, self.floor, self.moving_mean = var, var.tails, var.floor, var.moving_mean

    @property
    def time_varying(self) -> bool:
        return self.var.time_varying

    def at(self, date: int) -> VAR:
        return self.var.at(date)

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        return self.var.future(generator)

    def mean(self, name: str) -> np.ndarray | None:
        return self.var.mean(name)
