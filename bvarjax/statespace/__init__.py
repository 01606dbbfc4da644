"""Kalman filter, smoother and simulation smoother for a model of your own.

The functions are pure, so they compose with ``jax.jit``, ``vmap`` and ``grad``, and they need float64.
Shapes are always checked; values only where JAX is not tracing them.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.runtime import require_x64
from bvarjax.core.types import Values
from bvarjax.statespace import kalman
from bvarjax.statespace.kalman import Model, Moments

__all__ = ["Model", "Moments", "filter_states", "log_likelihood", "sample_states", "smooth_states"]

_Result = TypeVar("_Result")
_REQUIRED = ("design", "state_cov", "start_mean", "start_cov")
_SAME_AT_ALL_DATES = ("start_mean", "start_cov", "coefs")
_AXES = {
    "start_mean": ("states",),
    "start_cov": ("states", "states"),
    "design": ("series", "states"),
    "obs_cov": ("series", "series"),
    "obs_var": ("series",),
    "state_cov": ("states", "states"),
    "transition": ("states", "states"),
    "obs_intercept": ("series",),
    "state_intercept": ("states",),
    "coefs": ("regressors",),
    "regressors": ("series", "regressors"),
}


def log_likelihood(model: Model, y: Values) -> Array:
    """The log density of ``y``, with the states integrated out and every array of ``model`` held fixed.

    ``y`` is (T, n), or (T,) for one series, with NaN for missing values. The gradient in ``model``
    is a ``Model`` of derivatives.

    Args:
        model: The state-space model.
        y: The observations, (T, n) or (T,), with NaN for missing values.

    Returns:
        A scalar array.

    Examples:
        >>> model = bv.statespace.Model(
        ...     design=np.ones((1, 1)), obs_var=np.ones(1), state_cov=np.eye(1),
        ...     start_mean=np.zeros(1), start_cov=np.eye(1)
        ... )
        >>> with jax.enable_x64():
        ...     value = bv.statespace.log_likelihood(model, np.array([0.0]))
        >>> round(float(value), 4)
        -1.2655
    """
    return _without_nan(kalman.log_likelihood(*_checked(model, y)))


def filter_states(model: Model, y: Values) -> Moments:
    """The ``mean`` (T, m) and ``cov`` (T, m, m) of each date's state, given ``y`` through that date.

    Args:
        model: The state-space model.
        y: The observations, (T, n) or (T,), with NaN for missing values.

    Returns:
        The `Moments`.

    References:
        Koopman and Durbin (2000), Journal of Time Series Analysis 21, 281-296.

    Examples:
        >>> model = bv.statespace.Model(
        ...     design=np.ones((1, 1)), obs_var=np.ones(1), state_cov=np.eye(1),
        ...     start_mean=np.zeros(1), start_cov=np.eye(1)
        ... )
        >>> with jax.enable_x64():
        ...     filtered = bv.statespace.filter_states(model, np.array([1.0, np.nan]))
        >>> filtered.mean.tolist()
        [[0.5], [0.5]]
    """
    return _without_nan(kalman.filter_states(*_checked(model, y)))


def smooth_states(model: Model, y: Values) -> Moments:
    """The ``mean`` (T, m) and ``cov`` (T, m, m) of each date's state, given all of ``y``.

    Args:
        model: The state-space model.
        y: The observations, (T, n) or (T,), with NaN for missing values.

    Returns:
        The `Moments`.

    References:
        Koopman and Durbin (2000), Journal of Time Series Analysis 21, 281-296.

    Examples:
        >>> model = bv.statespace.Model(
        ...     design=np.ones((1, 1)), obs_var=np.ones(1), state_cov=np.eye(1),
        ...     start_mean=np.zeros(1), start_cov=np.eye(1)
        ... )
        >>> with jax.enable_x64():
        ...     smoothed = bv.statespace.smooth_states(model, np.array([0.3, 1.2]))
        >>> smoothed.mean.shape
        (2, 1)
    """
    return _without_nan(kalman.smooth_states(*_checked(model, y)))


def sample_states(key: Array, model: Model, y: Values, *, num_samples: int | None = None) -> Array:
    """Draw the path of the states given all of ``y`` (Durbin and Koopman 2002, Biometrika 89, 603-615).

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        num_samples: How many independent paths to draw. They share one pass over the covariances.
        model: The state-space model.
        y: The observations, (T, n) or (T,), with NaN for missing values.

    Returns:
        One path (T, m), or (num_samples, T, m).

    Examples:
        >>> model = bv.statespace.Model(
        ...     design=np.ones((1, 1)), obs_var=np.ones(1), state_cov=np.eye(1),
        ...     start_mean=np.zeros(1), start_cov=np.eye(1)
        ... )
        >>> with jax.enable_x64():
        ...     paths = bv.statespace.sample_states(jax.random.key(0), model, np.array([0.3, 1.2]), num_samples=5)
        >>> paths.shape
        (5, 2, 1)
    """
    if not isinstance(key, jax.Array):
        raise ModelError(f"key must be a JAX random key, such as jax.random.key(0), not {type(key).__name__}.")
    if num_samples is not None and not (isinstance(num_samples, int | np.integer) and num_samples > 0):
        raise ModelError(f"num_samples must be a positive integer, not {num_samples!r}.")
    shape = () if num_samples is None else (int(num_samples),)
    return _without_nan(kalman.sample_states(key, *_checked(model, y), shape))


def _as_array(name: str, value: object, error: type[ValueError] = ModelError) -> Any:
    """A NumPy array where the values are known, and otherwise a traced one."""
    try:
        return np.asarray(value, dtype=float)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value, dtype=float)
    except (TypeError, ValueError) as cause:
        raise error(f"{name} must be a rectangular array of numbers: {cause}") from cause


def _checked_data(y: Values) -> Any:
    y = _as_array("y", y, DataError)
    if y.ndim not in (1, 2) or y.size == 0:
        raise DataError(f"y must have shape (dates, series), with at least one of each, not {y.shape}.")
    y = y.reshape(len(y), -1)
    if isinstance(y, np.ndarray) and np.isinf(y).any():
        row, column = np.argwhere(np.isinf(y))[0]
        raise DataError(f"y is infinite in row {row}, column {column}. Mark a missing value with NaN.")
    return y


def _checked(model: Model, y: Values) -> tuple[Model, Any]:
    require_x64()
    if not isinstance(model, Model):
        raise ModelError(f"model must be a bvarjax.statespace.Model, not {type(model).__name__}.")
    y = _checked_data(y)
    arrays = {name: _as_array(name, value) for name in _AXES if (value := getattr(model, name)) is not None}
    for name in _REQUIRED:
        if name not in arrays:
            raise ModelError(f"{name} must be an array, not None.")
    if ("obs_cov" in arrays) == ("obs_var" in arrays):
        raise ModelError("Give exactly one of obs_cov (a matrix) and obs_var (variances of independent errors).")
    if ("regressors" in arrays) != ("coefs" in arrays):
        raise ModelError("Give regressors and coefs together. To estimate coefs, add them to the state instead.")
    sizes = {
        "series": y.shape[1],
        "states": arrays["start_mean"].size,
        "regressors": np.size(arrays.get("coefs", ())),
    }
    for name, array in arrays.items():
        arrays[name] = _checked_shape(name, array, sizes, len(y))
        if isinstance(array, np.ndarray):
            _check_values(name, arrays[name], y)
    return dataclasses.replace(model, **arrays), y


def _checked_shape(name: str, array: Values, sizes: dict[str, int], dates: int) -> Any:
    shape = tuple(sizes[axis] for axis in _AXES[name])
    if array.ndim == 0 and set(shape) == {1}:
        return array.reshape(shape)
    allowed = [shape] if name in _SAME_AT_ALL_DATES else [shape, (dates, *shape)]
    if array.shape not in allowed:
        raise ModelError(
            f"{name} has shape {array.shape} but must be {' by '.join(_AXES[name])}: "
            f"{', or with dates first '.join(map(str, allowed))}. "
            f"y has {dates} dates of {sizes['series']} series, and start_mean has {sizes['states']} states."
        )
    return array


def _check_values(name: str, array: np.ndarray, y: Values) -> None:
    bad = ~np.isfinite(array)
    if name in ("design", "regressors"):  # The row of a missing observation is never read.
        bad = bad & (~np.isnan(y)[..., None] if isinstance(y, np.ndarray) else False)
    if bad.any():
        position = np.argwhere(bad)[0][-array.ndim :].tolist()
        raise ModelError(f"{name}{position} is not finite. NaN marks a missing value only in y.")
    if name == "obs_var" and (array < 0).any():
        raise ModelError(f"obs_var{np.argwhere(array < 0)[0].tolist()} is negative. It holds variances.")
    if name.endswith("_cov"):
        sds = np.sqrt(np.abs(np.diagonal(array, axis1=-2, axis2=-1)))
        sds = np.where(sds > 0, sds, 1)
        correlations = array / sds[..., None] / sds[..., None, :]
        if not np.allclose(correlations, correlations.mT, rtol=0, atol=1e-8):
            raise ModelError(f"{name} is not symmetric. Give the covariance matrix, not its Cholesky factor.")
        if (np.linalg.eigvalsh(correlations) < -1e-8).any():
            raise ModelError(f"{name} is not a covariance matrix: it has a negative eigenvalue.")


def _without_nan(result: _Result) -> _Result:
    if any(not isinstance(x, jax.core.Tracer) and np.isnan(x).any() for x in jax.tree.leaves(result)):
        raise ModelError(
            "The filter overflowed or lost all precision. Check that transition is not explosive, "
            "and reduce start_cov if it is many orders of magnitude above the other variances."
        )
    return result
