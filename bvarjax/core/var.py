"""What every model reduces to: draws of a VAR at one date."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from bvarjax.core.shapes import Coefs, Covariances, Scalar, Square
from bvarjax.core.types import AnyArray, Subset


class Measurement(NamedTuple):
    """How N observed series load on a VAR's n variables: series = offset + loadings @ variables + noise.

    The noise is independent across series: an autoregression of order q whose innovations have variance
    `noise_var`. The first axis of each array is the draw, or has length one.
    """

    loadings: np.ndarray  # (draw, N, n)
    offset: np.ndarray  # (draw, N)
    noise_var: np.ndarray  # (draw, N)
    noise_coefs: np.ndarray | None = None  # (draw, q, N), lag 1 first

    def take(self, draws: Subset) -> "Measurement":
        """Some of the draws, by slice or position."""
        return Measurement(*(take(array, draws) for array in self))

    def noise(self) -> "VAR":
        """The noise of each draw and series as a VAR in one variable, with the series running fastest."""
        coefs = np.zeros((1, 1, 1)) if self.noise_coefs is None else self.noise_coefs
        coefs, var = np.broadcast_arrays(coefs.mT, self.noise_var[..., None])
        return VAR(coefs.reshape(-1, coefs.shape[-1], 1), var[..., 0].reshape(-1, 1, 1), coefs.shape[-1], False)


class VAR(NamedTuple):
    """y = x @ coefs + N(0, cov), where x holds the constant, lag 1 of each variable, lag 2, ..., then exogenous."""

    coefs: Float[AnyArray, "draws regressors series"]
    cov: Covariances
    lags: int
    intercept: bool
    measurement: Measurement | None = None

    @property
    def size(self) -> int:
        """The number of variables, n."""
        return self.coefs.shape[-1]

    @property
    def constant(self) -> Float[AnyArray, "draws series"]:
        """The intercepts, (draw, n); zeros without them."""
        return self.coefs[..., 0, :] * float(self.intercept)

    @property
    def lag_coefs(self) -> Float[AnyArray, "draws lags*series series"]:
        """The coefficients on the lags, (draw, lags * n, n)."""
        return self.coefs[..., int(self.intercept) : self.intercept + self.lags * self.size, :]

    @property
    def exog_coefs(self) -> Float[AnyArray, "draws exog series"]:
        """The coefficients on the exogenous regressors, (draw, regressors, n)."""
        return self.coefs[..., self.intercept + self.lags * self.size :, :]

    def take(self, draws: Subset) -> "VAR":
        """Some of the draws, by slice or position; all of them for None."""
        measurement = None if self.measurement is None else self.measurement.take(draws)
        return self._replace(coefs=take(self.coefs, draws), cov=take(self.cov, draws), measurement=measurement)

    def companions(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The transposed companion matrices, a few draws at a time, each stack with the draws that it covers."""
        order = self.lags * self.size
        lag_coefs = self.lag_coefs.reshape(-1, order, self.size)
        for part in chunks(len(lag_coefs), 8 * order**2):
            companion = np.tile(np.eye(order, k=self.size), (len(lag_coefs[part]), 1, 1))
            companion[..., : self.size] = lag_coefs[part]
            yield part, companion

    def largest_root(self) -> np.ndarray:
        """The largest modulus among the companion matrix's eigenvalues, (draw,). Below one is stable."""
        moduli = [np.abs(np.linalg.eigvals(companion)).max(axis=-1) for _, companion in self.companions()]
        return np.concatenate(moduli).reshape(self.coefs.shape[:-2])


def take(array: AnyArray, draws: Subset) -> AnyArray:
    """Some draws of an array, unless it is absent or has one entry that all draws share."""
    return array if array is None or draws is None or len(array) == 1 else array[draws]


def chunks(count: int, numbers_each: float) -> Iterator[slice]:
    """Slices that cover `count` items, each with about 32 MB of working space."""
    step = max(int(2**22 // max(numbers_each, 1)), 1)
    return (slice(first, first + step) for first in range(0, count, step))


class NIWMoments(NamedTuple):
    """A normal-inverse-Wishart law of a VAR's parameters, in the form that draws and predictions use."""

    mean: Coefs  # M
    var_root: Float[Array, "regressors regressors"]  # R⁻¹, whose outer product is K⁻¹
    scale_root: Square  # the lower Cholesky factor of S
    df: Scalar
