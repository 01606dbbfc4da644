"""Impulse responses."""

import numpy as np

from bvarjax.numerics.var import VAR


def responses(var: VAR, impact: np.ndarray, horizon: int) -> np.ndarray:
    """The responses at horizons 0 to `horizon` to shocks with this impact (draw, n, shock).

    Returns (draw, horizon + 1, n, shock). The coefficients stay at their values of the date of the shock.
    """
    count, size, shocks = impact.shape
    # Newest first, so that the lags of each horizon are one contiguous slice.
    out = np.zeros((count, horizon + var.lags, size, shocks))
    out[:, horizon] = impact
    for row in range(horizon - 1, -1, -1):
        out[:, row] = var.lag_coefs.mT @ out[:, row + 1 : row + 1 + var.lags].reshape(count, -1, shocks)
    return out[:, horizon::-1]
