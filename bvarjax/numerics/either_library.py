"""What lets a transition be written once, to run on NumPy's arrays after a fit and on JAX's under a trace."""

import itertools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bvarjax.core.shapes import Key
from bvarjax.core.types import AnyArray
from bvarjax.numerics import linalg, random


class Noise(Protocol):
    """The source of a transition's random numbers: a NumPy generator, or one of the two classes below."""

    def random(self, size: tuple[int, ...], /) -> AnyArray: ...
    def standard_normal(self, size: tuple[int, ...], /) -> AnyArray: ...


class KeyNoise:
    """Draws from a JAX key."""

    def __init__(self, key: Key) -> None:
        self._keys = (jax.random.fold_in(key, number) for number in itertools.count())

    def random(self, size: tuple[int, ...]) -> jax.Array:
        return random.uniform(next(self._keys), size)

    def standard_normal(self, size: tuple[int, ...]) -> jax.Array:
        return random.normal(next(self._keys), size)


class NoNoise:
    """Every normal is zero, and every uniform one half."""

    def random(self, size: tuple[int, ...]) -> jax.Array:
        return jnp.full(size, 0.5)

    def standard_normal(self, size: tuple[int, ...]) -> jax.Array:
        return jnp.zeros(size)


def namespace(*arrays: object) -> Any:
    """The module whose functions suit these arrays: `jax.numpy` if any is JAX's, and otherwise `numpy`.

    Args:
        *arrays: Any arrays or numbers.

    Returns:
        The module.

    Examples:
        >>> bv.parts.namespace(np.ones(3)).__name__
        'numpy'
    """
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def inverse(matrices: Float[AnyArray, "*stack n n"]) -> Float[AnyArray, "*stack n n"]:
    """The inverse of each matrix in a stack."""
    return linalg.inverse(matrices) if namespace(matrices) is jnp else np.linalg.inv(matrices)


def covariance_root(cov: Float[AnyArray, "*stack n n"]) -> Float[AnyArray, "*stack n n"]:
    """A root of each covariance in a stack, whose rows are exactly zero where the variance is."""
    xp = namespace(cov)
    varies = xp.diagonal(cov, axis1=-2, axis2=-1)[..., None] > 0
    if xp is np and varies.all():
        return _any_root(cov)
    filled = cov + xp.eye(cov.shape[-1]) * ~varies
    return varies * (linalg.cholesky(filled) if xp is jnp else _any_root(filled))


def _any_root(cov: np.ndarray) -> np.ndarray:
    """The Cholesky factors, unless one of the matrices is singular."""
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))[..., None]
        values, vectors = np.linalg.eigh(cov / sd / sd.mT)
        return sd * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]


def correlated(noise: Noise, root: Float[AnyArray, "*stack n m"]) -> Float[AnyArray, "*stack n"]:
    """One N(0, R R') vector for each root in a stack."""
    return (root @ noise.standard_normal((*root.shape[:-2], root.shape[-1], 1)))[..., 0]
