"""The VAR as a regression: its lag matrix and the names of its rows and columns."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from bvarjax.core.errors import DataError, ModelError, check_choice, check_integer, suggest
from bvarjax.core.types import Values

MAX_LAGS = 500


class Columns(NamedTuple):
    """The layout of the regressors: the constant, lag 1 of each variable, lag 2, ..., then exogenous."""

    variables: int
    lags: int
    intercept: bool
    exog: int

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of regressors in each equation, k."""
        return self.intercept + self.lags * self.variables + self.exog

    @property
    def lagged(self) -> slice:
        """Where the lags stand."""
        return slice(int(self.intercept), self.count - self.exog)

    def fill(self, constant: ArrayLike, lagged: ArrayLike, exog: Any) -> jax.Array:
        """One value per regressor, from values that broadcast to (), (lags, variables) and (exog,)."""
        return jnp.concatenate(
            [
                jnp.broadcast_to(constant, (int(self.intercept),)),
                jnp.broadcast_to(lagged, (self.lags, self.variables)).ravel(),
                jnp.broadcast_to(exog, (self.exog,)),
            ]
        )

    def own_lag(self, lag: int = 1) -> np.ndarray:
        """Ones where an equation meets that lag of its own variable, (k, n)."""
        return np.eye(self.count, self.variables, -(self.intercept + (lag - 1) * self.variables))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Design:
    """y = x @ coefs + error at T dates.

    Samples of different length share a compiled program by padding: rows at the end that are zero in `y`,
    `x` and `mask`. Everything that reads a design must give the same posterior with and without them.
    """

    y: Any  # (T, n)
    x: Any  # (T, k)
    mask: Any  # (T,), 1.0 where observed
    columns: Columns = dataclasses.field(metadata={"static": True})
    own_lags: Any = None
    """Set if `y` and `x` stand in for incomplete data, whose observed values should scale the prior: (T, 2 + lags, n).

    For each series: one where a value and its lags are all observed, then that value, then those lags. Else zeros.
    """

    def rows(self, start: int, stop: int | None = None) -> "Design":
        """A stretch of the sample."""
        return jax.tree.map(lambda array: array[start:stop], self)

    def padded(self, rows: int) -> "Design":
        """The same sample with `rows` empty rows after it."""
        xp = jnp if isinstance(self.x, jax.Array) else np
        return jax.tree.map(lambda array: xp.pad(array, [(0, rows)] + [(0, 0)] * (array.ndim - 1)), self)


def lagged(series: Values, lags: int, intercept: bool, exog: Any = None, horizon: int = 1) -> Design:
    """The design of a VAR on NumPy or JAX arrays of dates by series. The first `lags` rows are conditioned on."""
    xp = jnp if isinstance(series, jax.Array) or isinstance(exog, jax.Array) else np
    first = lags + horizon - 1
    length = len(series) - first
    exog = np.empty((len(series), 0)) if exog is None else exog
    blocks = [series[lags - lag : lags - lag + length] for lag in range(1, lags + 1)]
    # Empty blocks are left out. As constants within a loop, they can make XLA lose its calls to LAPACK.
    blocks = [np.ones((length, int(intercept))), *blocks, exog[first:]]
    x = xp.concatenate([each for each in blocks if each.shape[1]] or blocks, axis=1)
    return Design(series[first:], x, np.ones(length), Columns(series.shape[1], lags, intercept, exog.shape[1]))


@dataclasses.dataclass(frozen=True)
class Labels:
    """The names that go with a design."""

    variables: pd.Index
    regressors: pd.Index
    dates: pd.Index

    @classmethod
    def of(cls, variables: Any, exog: Any, dates: pd.Index, lags: int, intercept: bool) -> "Labels":
        """Labels for `lagged`, where `dates` still includes the first `lags` rows."""
        lag_names = [f"{name}.l{lag}" for lag in range(1, lags + 1) for name in variables]
        regressors = pd.Index(["const"] * intercept + lag_names + list(exog))
        if not regressors.is_unique:
            clash = regressors[regressors.duplicated()][0]
            raise DataError(f"The exogenous column {clash!r} has the name of another regressor. Rename it.")
        return cls(pd.Index(variables), regressors, dates[lags:])

    def coords(self) -> dict[str, pd.Index]:
        """The coordinates that every VAR's posterior uses."""
        names = dict.fromkeys(("variable", "variable2", "equation"), self.variables)
        return {"time": self.dates, "regressor": self.regressors, "regressor2": self.regressors, **names}

    def by_variable(self, argument: str, value: Any, default: float | None = None) -> Any:
        """One number per variable, from a number, a sequence or a mapping by name."""
        if not isinstance(value, Mapping):
            if np.shape(value) not in ((), (len(self.variables),)):
                raise ModelError(f"{argument} needs one value, or one for each of {len(self.variables)} variables.")
            return value * np.ones(len(self.variables))
        value = {str(name): number for name, number in value.items()}
        for name in value:
            if name not in self.variables:
                raise ModelError(f"{argument} names {name!r}, not a variable. {suggest(name, self.variables)}")
        if default is None and (absent := [name for name in self.variables if name not in value]):
            raise ModelError(f"{argument} has no value for {absent[0]!r}. Give one for every variable.")
        return np.array([value.get(name, default) for name in self.variables], float)


def check_lags(lags: object, intercept: object) -> None:
    """Check the two arguments that every VAR has."""
    check_integer("lags", lags, 1, MAX_LAGS)
    check_choice("intercept", intercept, (True, False))


class Anchor(NamedTuple):
    """A first guess at the error covariance, which gives a volatility's prior its units."""

    cov: Array  # (n, n)
    size: Array  # the number of observations that the guess is worth: a training sample's, or else 1
