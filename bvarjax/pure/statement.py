"""A bound model's statement, run on a trace: its prior, its likelihood, and the paths that it implies."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.analysis.forecast import expectation
from bvarjax.core import runtime
from bvarjax.core.design import lagged
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.hyper import Hyperprior
from bvarjax.core.sampler import CurrentVAR
from bvarjax.core.shapes import Dated, DatedCoefs, Key, Now, Params, Scalar
from bvarjax.core.spec import hyperparameters
from bvarjax.core.trace import Drawing, Replaying, Scoring, Trace
from bvarjax.core.types import PyTree, Values
from bvarjax.core.var import VAR
from bvarjax.models.var.future import at_date
from bvarjax.numerics import linalg, random
from bvarjax.numerics.either_library import KeyNoise, NoNoise, correlated, covariance_root
from bvarjax.pure.layout import Layout, stream
from bvarjax.tails.random_scale import SCALES

R = TypeVar("R")
PRIOR, SAMPLE, FUTURE, POSTERIOR, START, SWEEP = range(6)  # The purposes of keys.


@jax.jit(static_argnums=(0, 1, 2))
def _compiled(function: Callable[..., Any], token: str | None, static: tuple[Any, ...], *args: Any) -> Any:
    return function(*args, *static)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Statement:
    """The model that `bv.fit` runs, with the data that it was bound to. Its methods take checked arguments."""

    model: Any
    data: PyTree
    hyperpriors: dict[str, Hyperprior]
    y: Values
    exog: Values
    layout: Layout = dataclasses.field(metadata={"static": True})

    def run(self, function: Callable[..., R], *args: Any, static: tuple[Any, ...] = ()) -> R:
        """Call `function(self, *args, *static)` compiled, so that a second call is not traced again."""
        runtime.require_x64()
        return _compiled(function, self.layout.token, static, self, *args)

    # The data.

    @property
    def observation(self) -> Any:
        """The slot for incomplete data, if the model has any."""
        return getattr(self.model, "observation", None)

    @property
    def any_length(self) -> bool:
        """Whether nothing in the parameters or the prior belongs to a date of the sample."""
        dated = any("time" in dims for _, dims in self.layout.dims)
        plain = self.observation is None and self.model.declares
        return plain and (self.model.closed_form or not dated)

    def table(self, y: Any, fewest: int | None = None) -> Dated:
        """A checked `y`. With `fewest`, it may have another length than the data if the model allows that."""
        runtime.require_x64()
        y = self.layout.table(y)
        if len(y) != len(self.y) and (fewest is None or not self.any_length):
            raise DataError(
                f"y has {len(y)} rows, and here it needs the {len(self.y)} of the data that the model was bound to, "
                "the initial lags included. Bind the model to data of that length."
            )
        if fewest is not None and len(y) < fewest:
            raise DataError(f"y has {len(y)} rows and needs at least {fewest}, since it includes the initial lags.")
        if not isinstance(y, jax.core.Tracer) and not isinstance(self.y, jax.core.Tracer):
            wrong = ~np.isfinite(np.asarray(y)) & (~np.isnan(np.asarray(self.y)) if len(y) == len(self.y) else True)
            for row, column in np.argwhere(wrong)[:1]:
                raise DataError(
                    f"y has no finite value in row {row} of {self.layout.series[column]!r}. Only the values that were "
                    "missing when the model was bound may be missing."
                )
        return y

    def regressors(self, start: int, count: int, given: Any = None) -> Values:
        """The exogenous regressors at some rows: those given, or else the bound ones."""
        size = self.exog.shape[1]
        if given is None and (not size or start + count <= len(self.exog)):
            return self.exog[start : start + count] if size else np.empty((count, 0))
        if not size:
            raise ModelError("This model has no exogenous regressors. Leave exog out, or pass it to bind too.")
        if given is not None:
            given = given if isinstance(given, jax.Array) else np.asarray(given, float)
            given = given[:, None] if given.ndim == 1 == size else given
        if given is None or given.shape != (count, size):
            raise DataError(
                f"The exogenous regressors are needed at {count} rows from row {start}, and {len(self.exog)} rows were "
                f"bound. forecast and log_predictive take later ones as exog, an array of the shape {(count, size)}."
            )
        return given

    def with_series(self, y: Dated) -> PyTree:
        """The model's data with `y` in them. Its values at the data's gaps are not read."""
        return self.model.with_series(self.data, jnp.where(jnp.isnan(self.y), 0.0, y), self.exog)

    def sample(self, y: Dated | None = None) -> PyTree:
        """The model's data with a design, which only stands in for incomplete data."""
        y = jnp.asarray(self.y) if y is None else y
        if self.any_length:
            return self.data._replace(design=lagged(y, *self._shape, self.regressors(0, len(y))))
        data = self.with_series(y)
        if self.observation is None:
            return data
        return data._replace(design=self.observation.design(self.observation.init(data), data))

    @property
    def _shape(self) -> tuple[int, bool]:
        return self.model.lags, bool(self.model.intercept)

    # The densities.

    def _declared(self, trace: Trace, data: PyTree) -> CurrentVAR:
        if self.layout.unnormalised is not None:
            trace.improper(self.layout.unnormalised)
        return self.model.declare(data, trace)

    def draw_prior(self, key: Key) -> Params:
        self._declared(trace := Drawing(self.hyperpriors, random.smooth(stream(key, PRIOR))), self.sample())
        return trace.params

    def log_prior(self, params: Params) -> Scalar:
        self._declared(trace := Scoring(self.hyperpriors, params), self.sample())
        return trace.total

    def log_likelihood(self, params: Params, y: Dated) -> Scalar:
        var = self._declared(Replaying(self.hyperpriors, params), data := self.sample(y))
        if self.observation is None:
            return var.log_likelihood(data.design)
        return self.observation.log_likelihood(var, data)

    # The paths.

    def _recursion(self, coefs: DatedCoefs, errors: Dated, recent: Array, exog: Values) -> Dated:
        """The series at each date, from the values before the first, newest first."""

        def step(recent: Any, now: tuple[Any, ...]) -> tuple[Array, Array]:
            own = coefs if len(coefs) == 1 else now[2][None]
            value = expectation(VAR(own, None, *self._shape), recent[None], now[1])[0] + now[0]
            return jnp.concatenate([value, recent[: -len(value)]]), value

        return jax.lax.scan(step, recent, (errors, exog, *[coefs] * (len(coefs) > 1)))[1]

    def simulate(self, key: Key, params: Params) -> Dated:
        var = self._declared(Replaying(self.hyperpriors, params), data := self.sample())
        design, given, (whitener, shift, _) = data.design, self.layout.given, var.precision
        errors = (linalg.inverse(whitener) @ random.normal(stream(key, SAMPLE), design.y.shape)[..., None])[..., 0]
        errors, first = errors if shift is None else errors + shift, design.x[0, design.columns.lagged]
        series = self._recursion(var.coefs, errors, first, self.exog[given:])
        if self.observation is not None:
            initial = first.reshape(design.columns.lags, -1)[::-1]
            series = self.observation.observed(jnp.vstack([initial, series]), data)[len(initial) :]
        return jnp.vstack([self.y[:given], jnp.where(jnp.isnan(series), self.y[given:], series)])

    def _last_date(self, params: Params, data: PyTree) -> tuple[Any, CurrentVAR, Now]:
        """The model at its sampled hyperparameters, its VAR, and what a fit would hold of its last date."""
        var = self._declared(trace := Replaying(self.hyperpriors, params), data)
        model = trace.resolved(self.model)
        arrays = {name: value for name, (value, _) in hyperparameters(model).items()} | trace.params | trace.derived
        if hasattr(model, "errors"):
            arrays |= model.errors.report(trace, data.calibration.anchor)
        numbers = {name: jnp.asarray(value)[None] for name, value in arrays.items() if hasattr(value, "ndim")}
        now = at_date(
            numbers | {name: jnp.full(1, v) for name, v in arrays.items() if isinstance(v, int)}, self._dims, -1
        )
        root = linalg.inverse(var.precision.whitener[-1] * (params[SCALES][-1] if SCALES in params else 1.0))
        return model, var, now | {"coefs": var.coefs[-1:], "cov": (root @ root.T)[None]}

    @property
    def _dims(self) -> dict[str, tuple[str, ...]]:
        return {name: dims for name, dims in self.layout.dims if name != "cov"}

    def forecast(self, params: Params, y: Dated, exog: Values, key: Key | None) -> Dated:
        data = self.sample(y if len(y) > self.layout.given else jnp.vstack([y, y[-1:]]))
        model, var, now = self._last_date(params, data)
        keys = None if key is None else jax.random.split(random.smooth(stream(key, FUTURE)), len(exog) + 2)
        if self.observation is not None:
            y = self.observation.completed(var, data, None if keys is None else keys[-1])
        future = model.future()

        def step(now: Now, key: Key | None) -> tuple[Now, tuple[Array, ...]]:
            noise: Any = NoNoise() if key is None else KeyNoise(key)
            now = now if future is None else future.transition(now, noise)
            error = correlated(noise, covariance_root(now["cov"]))[0]
            return now, (now["coefs"][0], error, now["shift"][0] if "shift" in now else 0 * error)

        now = now if future is None else future.origin(now)
        coefs, errors, shifts = jax.lax.scan(step, now, None if keys is None else keys[:-2], len(exog))[1]
        if keys is not None and SCALES in params:
            errors *= model.errors.tails.draw_prior(
                keys[-2], (len(exog), 1 if model.errors.tails.shared else y.shape[1])
            )
        paths = self._recursion(coefs, errors + shifts, y[-self.model.lags :][::-1].ravel(), exog)
        return paths if self.observation is None else self.observation.reported(paths, data)

    def irf(self, params: Params, horizon: int) -> Float[Array, "horizons series shocks"]:
        now = self._last_date(params, data := self.sample())[2]
        columns = data.design.columns
        slopes = now["coefs"] * columns.fill(0.0, 1.0, 0.0)[:, None]

        def response(impact: Array) -> Dated:
            impulse = jnp.zeros((horizon + 1, len(impact))).at[0].set(impact)
            exog = jnp.zeros((horizon + 1, columns.exog))
            return self._recursion(slopes, impulse, jnp.zeros(columns.lags * len(impact)), exog)

        return jax.vmap(response, 1, 2)(linalg.cholesky(now["cov"][0]))
