"""The idiosyncratic errors of a standardised panel: their variances and their autoregressions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bvarjax.numerics import linalg, random
from bvarjax.numerics.panel_information import windows
from bvarjax.numerics.stability import is_stable
from bvarjax.volatility.independent import LogVolatilities

VAR_SHAPE, VAR_SCALE = 1.5, 0.1
"""The inverse-gamma prior of a constant variance. It vanishes at zero, so no series can be fitted exactly."""

LEVEL = float(np.log(0.5))
"""A first guess at a log standard deviation: where chains start, and the centre of a drifting one's prior."""

COEF_SD = 0.5
"""The prior standard deviation of the first autoregressive coefficient. That of lag l is this over l."""


class Noise(NamedTuple):
    """The law of the errors of N series."""

    log_sd: Array  # of the innovations, (L, N) or (1, N)
    coefs: Array  # (q, N), lag 1 first
    volatility: LogVolatilities | None = None  # what `log_sd` is read from, if it drifts

    @property
    def polynomial(self) -> Array:
        """The weights on an error and its lags that give the innovation, (q + 1, N)."""
        return jnp.concatenate([jnp.ones((1, self.coefs.shape[1])), -self.coefs])

    def filtered(self, values: Array) -> Array:
        """Apply each series' polynomial to its column of (L, N)."""
        return jnp.sum(windows(values, len(self.coefs)) * self.polynomial, axis=1)

    def weights(self, usable: Array) -> Array:
        """The precision of each innovation, zero where it is not in the likelihood."""
        return usable * jnp.exp(-2 * self.log_sd)


def update_variance(key: Array, noise: Noise, innovations: Array, usable: Array) -> Noise:
    """Draw constant variances."""
    scale = VAR_SCALE + jnp.sum(usable * innovations**2, axis=0) / 2
    variance = scale / random.gamma(key, VAR_SHAPE + usable.sum(axis=0) / 2)
    return noise._replace(log_sd=jnp.log(variance)[None] / 2)


def update_coefs(key: Array, noise: Noise, errors: Array, usable: Array) -> Noise:
    """Draw the autoregressions. The prior is truncated to stationarity, so an explosive draw keeps the old value."""
    lags = len(noise.coefs)
    recent = windows(errors, lags)
    products = jnp.sum(noise.weights(usable)[:, None, None] * recent[:, 1:, None] * recent[:, None], axis=0)
    products = jnp.moveaxis(products, -1, 0)
    root = linalg.cholesky(products[:, :, 1:] + np.diag((np.arange(1, lags + 1) / COEF_SD) ** 2))
    whitened = linalg.solve_lower(root, products[:, :, 0]) + random.normal(key, (len(root), lags))
    coefs = linalg.solve_upper(root.mT, whitened).T
    return noise._replace(coefs=jnp.where(is_stable(coefs.T[:, None]), coefs, noise.coefs))
