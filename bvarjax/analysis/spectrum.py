"""The variance of a VAR's series in a band of frequencies, by Gauss-Legendre quadrature."""

import math
from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd

from bvarjax.core.errors import ModelError
from bvarjax.core.var import VAR, Measurement, chunks

_FREQUENCIES = 128
_LONGEST_START = 1000

Periods = tuple[float, float]
"""The shortest and the longest cycle, in dates."""


def check_periods(periods: object) -> Periods:
    """The user's `periods`, or a ModelError."""
    ends = tuple(periods) if isinstance(periods, tuple | list) else ()
    if (
        [isinstance(end, Real) for end in ends] != [True, True]
        or not 2 <= ends[0] < ends[1]
        or ends[0] > _LONGEST_START
    ):
        raise ModelError(f"periods must be the shortest cycle, at least 2, and a longer one; got {periods!r}.")
    return ends[0], ends[1]


def require_finite_band(periods: Periods, names: pd.Index, sums: np.ndarray) -> None:
    """Refuse a band that reaches frequency zero, for a series that is cumulated."""
    if math.isinf(periods[1]) and sums.any():
        raise ModelError(f"The level of {names[sums > 0][0]!r} has infinite variance. End periods at a finite length.")


def _transfers(
    var: VAR, seen: Measurement, impact: np.ndarray, periods: Periods, sums: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """For some draws at a time, each series' response to each shock at each frequency, (draw, frequency, N, shock).

    They are weighted so that their squared moduli add up to the variance, up to a factor that depends on the band.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_FREQUENCIES)
    shift = np.exp(-2j * np.pi * np.interp(nodes, [-1, 1], [1 / periods[1], 1 / periods[0]]))
    powers = shift[:, None] ** np.arange(1, var.lags + 1)
    gains = np.sqrt(weights)[:, None] / np.abs(1 - shift)[:, None] ** sums
    for part in chunks(len(impact), 4 * _FREQUENCIES * var.size * (var.size + len(sums))):
        lags = var.take(part).lag_coefs.reshape(-1, var.lags, var.size**2)
        polynomial = np.eye(var.size) - (powers @ lags).reshape(-1, _FREQUENCIES, var.size, var.size)
        loaded = np.linalg.solve(polynomial, seen.take(part).loadings.mT[:, None]).mT
        yield part, gains[..., None] * (loaded @ impact[part, None])


def band_form(var: VAR, seen: Measurement, root: np.ndarray, periods: Periods, sums: int) -> np.ndarray:
    """One series' variance in the band as a quadratic form in the Cholesky shocks, (draw, n, n)."""
    form = np.empty(root.shape)
    for part, rows in _transfers(var, seen, root, periods, np.array([sums])):
        form[part] = (rows[:, :, 0].conj().mT @ rows[:, :, 0]).real
    return form


def band_variance(var: VAR, seen: Measurement, impact: np.ndarray, periods: Periods, sums: np.ndarray) -> np.ndarray:
    """What each shock adds to each series' variance in the band, (draw, N, shock)."""
    out = np.empty((len(impact), len(sums), impact.shape[-1]))
    for part, rows in _transfers(var, seen, impact, periods, sums):
        out[part] = np.sum(np.abs(rows) ** 2, axis=1)
    return out


def noise_band_variance(seen: Measurement, periods: Periods, sums: np.ndarray) -> np.ndarray:
    """What measurement noise adds to that variance, (draw or 1, N)."""
    noise, out = seen.noise(), 0.0
    alone = Measurement(np.ones((1, 1, 1)), np.zeros((1, 1)), np.zeros((1, 1)))
    for count in np.unique(sums):
        found = band_variance(noise, alone, np.sqrt(noise.cov), periods, np.array([count]))
        out = out + found.reshape(-1, len(sums)) * (sums == count)
    return np.asarray(out)
