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
