"""What a bound model knows besides its arrays, and the checks of its methods' arguments against that."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.model import Problem
from bvarjax.core.observations import Observations
from bvarjax.core.shapes import Dated, Key, Params
from bvarjax.data.observations import paired
from bvarjax.numerics import random
from bvarjax.tails.random_scale import SCALES


@dataclasses.dataclass(frozen=True)
class Layout:
    """The static part of a bound model. It holds no dates, so samples of one shape share their programs.

    Attributes:
        series: The names of the data's columns.
        given: How many leading rows the model conditions on: the initial lags and any training sample.
        dims: The dimensions of each array that has any, and `shapes` their lengths.
        unnormalised: Why the hyperpriors have no known normalising constant, if they have none.
        token: Tells apart two bindings of a user's own parts, whose code may have changed in between.
    """

    series: tuple[str, ...]
    given: int
    dims: tuple[tuple[str, tuple[str, ...]], ...]
    shapes: tuple[tuple[int, ...], ...]
    unnormalised: str | None
    token: str | None = dataclasses.field(compare=False)

    @classmethod
    def of(cls, problem: Problem, observations: Observations, unnormalised: str | None, token: str | None) -> Self:
        """The layout of a problem without padding."""
        coords, series = problem.coords, observations.series
        dims = {name: own for name, own in problem.dims.items() if all(dim in coords for dim in own)}
        shapes = tuple(tuple(len(coords[dim]) for dim in own) for own in dims.values())
        given = len(series) - len(coords["time"])
        return cls(tuple(series.columns), given, tuple(dims.items()), shapes, unnormalised, token)

    def table(self, y: Any, name: str = "y") -> Dated:
        """An array of dates by series. A pandas table is put in order by its dates and the names of its columns."""
        if isinstance(y, pd.DataFrame | pd.Series):
            table = paired(y, None)[0]
            if absent := [column for column in self.series if column not in table]:
                raise DataError(f"{name} has no column {absent[0]!r}. Give it the data's columns, or pass an array.")
            y = table[list(self.series)].to_numpy()
        y = y.astype(float) if isinstance(y, jax.Array) else np.asarray(y, float)
        y = y[:, None] if y.ndim == 1 == len(self.series) else y
        if y.ndim != 2 or y.shape[1] != len(self.series):
            raise DataError(
                f"{name} must be an array of dates by {len(self.series)} series; got the shape {y.shape}. "
                "For several data sets, use jax.vmap."
            )
        return y

    def checked(self, params: Any) -> Params:
        """One value of each parameter, as arrays."""
        if not isinstance(params, Mapping):
            raise ModelError(f"params must be a dict of arrays, as draw_prior returns; got a {type(params).__name__}.")
        params = {name: _array(params[name]) for name in params}
        for (name, dims), shape in zip(self.dims, self.shapes, strict=True):
            found = getattr(params.get(name), "shape", shape)
            if found not in (shape, (*shape[:-1], 1) if name == SCALES else shape):
                raise ModelError(
                    f"params[{name!r}] has the shape {found}, and this model needs {shape}, over {', '.join(dims)}. "
                    "For several draws, use jax.vmap."
                )
        return params


def _array(value: Any) -> Any:
    """A labelled or nested list of numbers as an array. A user's prior may have a tree of them as one parameter."""
    return jnp.asarray(np.asarray(value)) if hasattr(value, "to_numpy") or isinstance(value, list) else value


def checked_key(key: Any) -> Key:
    """One of JAX's keys, typed or raw."""
    dtype: Any = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.shape:
        raise ModelError(f"key must be one JAX key, such as jax.random.key(0); got {key!r}. For several, use jax.vmap.")
    return key


def stream(key: Key, purpose: int) -> Key:
    """The package's own kind of key. Each method has a `purpose`, so that one key given to two does not tie them."""
    words = jax.random.key_data(key)
    words = words if words.shape == (2,) else jax.random.bits(key, (2,), "uint32")
    return jax.random.fold_in(random.from_key_data(words), purpose)
