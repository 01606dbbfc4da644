"""What every model reduces to: draws of a VAR at one date."""

from typing import Any, NamedTuple

import numpy as np


class Measurement(NamedTuple):
    """How N observed series load on a VAR's n variables: series = offset + loadings @ variables + noise.

    The noise is independent across series: an autoregression of order q whose innovations have variance
    `noise_var`. The first axis of each array is the draw, or has length one.
    """

    loadings: np.ndarray  # (draw, N, n)
    offset: np.ndarray  # (draw, N)
    noise_var: np.ndarray  # (draw, N)
    noise_coefs: np.ndarray | None = None  # (draw, q, N), lag 1 first


class VAR(NamedTuple):
    """y = x @ coefs + N(0, cov), where x holds the constant, lag 1 of each variable, lag 2, ..., then exogenous."""

    coefs: Any  # (draw, k, n)
    cov: Any  # (draw, n, n)
    lags: int
    intercept: bool
    measurement: Measurement | None = None

    @property
    def size(self) -> int:
        """The number of variables, n."""
        return self.coefs.shape[-1]

    @property
    def constant(self) -> Any:
        """The intercepts, (draw, n); zeros without them."""
        return self.coefs[..., 0, :] * float(self.intercept)

    @property
    def lag_coefs(self) -> Any:
        """The coefficients on the lags, (draw, lags * n, n)."""
        return self.coefs[..., int(self.intercept) : self.intercept + self.lags * self.size, :]

    @property
    def exog_coefs(self) -> Any:
        """The coefficients on the exogenous regressors, (draw, regressors, n)."""
        return self.coefs[..., self.intercept + self.lags * self.size :, :]

    def largest_root(self) -> np.ndarray:
        """The largest modulus among the companion matrix's eigenvalues, (draw,). Below one is stable."""
        order = self.lags * self.size
        lag_coefs = self.lag_coefs.reshape(-1, order, self.size)
        moduli, step = np.empty(len(lag_coefs)), max(2**20 // order**2, 1)
        for first in range(0, len(moduli), step):
            part = lag_coefs[first : first + step]
            companion = np.tile(np.eye(order, k=self.size), (len(part), 1, 1))
            companion[..., : self.size] = part
            moduli[first : first + step] = np.abs(np.linalg.eigvals(companion)).max(axis=-1)
        return moduli.reshape(self.coefs.shape[:-2])


def covariance_root(cov: np.ndarray) -> np.ndarray:
    """R with R R' = cov, for a stack of covariances: the Cholesky factor, unless one of them is singular."""
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))[..., None]
        unit = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(cov / unit / unit.mT)
        return sd * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]


def correlated(generator: np.random.Generator, root: np.ndarray) -> np.ndarray:
    """One N(0, R R') vector for each root in a stack."""
    return (root @ generator.standard_normal((*root.shape[:-2], root.shape[-1], 1)))[..., 0]
