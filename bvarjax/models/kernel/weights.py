"""Kernels, and the weights that they give to the sample as seen from one date."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.types import AnyArray

EVALUATED = "custom"
"""What stands for a user's function in a fitted model. The fit keeps the function's weights, which can be saved."""

NEGLIGIBLE_ON_SQUARES = 1e-32
"""A weight below this is lost to rounding, even on the square of a residual that is 10⁸ times the others."""

_NAMED: dict[str, Callable[[AnyArray], AnyArray]] = {
    "gaussian": lambda u: u.__array_namespace__().exp(-0.5 * u**2),
    "flat": lambda u: 1.0 * (u <= 1),
}
_WINDOW_STEP = 16


def check_kernel(kernel: object) -> None:
    """Raise a ModelError unless `kernel` is a name, a function or a sequence of weights."""
    if isinstance(kernel, tuple):
        _checked(kernel)
    elif not callable(kernel) and not (isinstance(kernel, str) and kernel == EVALUATED):
        check_choice("kernel", str(kernel), _NAMED)


def _checked(values: Any) -> np.ndarray:
    try:
        weights = np.asarray(values, float)
    except (TypeError, ValueError):
        weights = np.full(1, np.nan)
    if weights.ndim != 1 or not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
        raise ModelError("kernel must give one finite weight for each distance: none negative, and not all zero.")
    return weights / weights.max()


def profile(kernel: Any, bandwidth: float | None, length: int) -> np.ndarray:
    """The kernel at distances of 0 to `length` - 1 periods, with a peak of one."""
    if isinstance(kernel, tuple):
        return _checked(np.pad(np.asarray(kernel[:length], float), (0, max(length - len(kernel), 0))))
    assert bandwidth is not None
    scaled = np.arange(length) / bandwidth
    return _checked([kernel(u) for u in scaled] if callable(kernel) else _NAMED[kernel](scaled))


def traced_profile(kernel: Any, bandwidth: AnyArray, length: int) -> jax.Array:
    """The same, up to scale, as a function of a traced bandwidth."""
    return jax.vmap(kernel if callable(kernel) else _NAMED[kernel])(jnp.arange(length) / bandwidth)


def check_differentiable(kernel: object, bandwidth: float, length: int) -> None:
    """Raise a ModelError unless the weights have a derivative in the bandwidth for the optimiser to follow."""
    try:
        slope = jax.jit(jax.grad(lambda h: 1.0 * traced_profile(kernel, h, length).sum()))(bandwidth)
    except TypeError as error:
        raise ModelError("To optimise the bandwidth, write the kernel with jax.numpy, without `if`.") from error
    if not np.isfinite(slope) or slope == 0:
        raise ModelError("This kernel has no gradient in the bandwidth. Fix the bandwidth, or use a smooth kernel.")


def local_weights(by_distance: AnyArray, mask: AnyArray, distance: AnyArray, one_sided: bool) -> AnyArray:
    """The weights ϑ = w / Σw² of rows that lie `distance` periods before a date, where w sums to one.

    They sum to the effective number of observations. Works along the last axis, on NumPy or JAX arrays.
    """
    raw = by_distance[abs(distance)] * mask
    raw = raw * (distance >= 0) if one_sided else raw
    squares = (raw**2).sum(axis=-1, keepdims=True)
    return raw * raw.sum(axis=-1, keepdims=True) / (squares + (squares == 0))


def window(by_distance: np.ndarray, negligible: float, sides: int) -> int:
    """How many consecutive rows hold every weight that is not negligible. Rounded up, to share programs."""
    reach = int(np.flatnonzero(by_distance > negligible)[-1])
    return min(rounded(sides * reach + 1, _WINDOW_STEP), len(by_distance))


def rounded(count: int, step: int) -> int:
    """The next multiple of `step`."""
    return -(-count // step) * step
