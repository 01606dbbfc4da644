"""Noticing when a few draws decide a mean."""

import numpy as np

from bvarjax.core.var import chunks

_FEWEST_DRAWS = 100
_TAIL = 0.01
_SHIFT = 0.2  # of the 68% band's width, which is 0.4 standard deviations of a normal
_PEAKED = 0.65  # The mean absolute deviation is 0.8 standard deviations in a normal, and less under heavy tails.


def dominated(draws: np.ndarray) -> np.ndarray:
    """For draws (draw, element), how far the most extreme 1% on each side move each mean, in widths of its 68% band.

    It is zero wherever the shift is too small to matter.
    """
    shifts = np.zeros(draws.shape[1])
    for part in chunks(draws.shape[1] * (len(draws) >= _FEWEST_DRAWS), 3 * len(draws)):
        with np.errstate(all="ignore"):
            gaps = np.abs(draws[:, part] - draws[:, part].mean(axis=0))
            suspects = np.flatnonzero(gaps.mean(axis=0) < _PEAKED * np.sqrt(np.mean(gaps**2, axis=0)))
            values = draws[:, part][:, suspects]
            low, lower, upper, high = np.quantile(values, [_TAIL, 0.16, 0.84, 1 - _TAIL], axis=0)
            shift = np.abs(np.mean(values - np.clip(values, low, high), axis=0)) / (upper - lower)
            spread = upper - lower > 1e-9 * np.abs(
                upper
            )  # Otherwise the draws are mostly one value, as indicators are.
        shifts[part][suspects] = np.where(spread & (shift > _SHIFT), shift, 0.0)
    return shifts
