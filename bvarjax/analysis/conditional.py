"""Forecasts conditioned on future values (Waggoner and Zha 1999), through all shocks or chosen ones.

Given its parameters, a draw's future is linear in the standard normal shocks e of all dates, and the conditions
are R e = r. If e is an unconditional draw, e + R'(R R')⁻¹ (r - R e) is a draw from the conditional distribution.
With R restricted to the columns of chosen shocks, the others keep their unconditional distribution (Antolín-Díaz,
Petrella and Rubio-Ramírez 2021). The parameters are not updated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvarjax.analysis.forecast import pushed
from bvarjax.analysis.long_run import loaded_variance
from bvarjax.analysis.selection import Selection
from bvarjax.core.errors import DrawsError, ModelError
from bvarjax.core.var import VAR, chunks, covariance_root, take


class _System(NamedTuple):
    """One date's state = lagged states @ coefs + impact @ shocks, and series = loadings @ state."""

    coefs: np.ndarray  # (draw, lags * m, m)
    impact: np.ndarray  # (draw, m, shock)
    loadings: np.ndarray  # (draw or 1, N, m)


def condition(
    paths: np.ndarray,
    targets: pd.DataFrame,
    future: Sequence[VAR],
    impacts: Sequence[np.ndarray] | None,
    selection: Selection,
) -> None:
    """Move unconditional draws, in place, to draws that meet the targets.

    Args:
        paths: The selected series, (draw, horizon, N).
        targets: Dates by selected series, NaN where free.
        future: The VAR at each date ahead.
        impacts: At each date, the impact of the shocks that may move; None for all of them, and the noise.
        selection: The series.
    """
    steps, series = np.nonzero(targets.notna().to_numpy())
    values, first = targets.to_numpy()[steps, series], future[0]
    noisy = np.unique(series) if impacts is None and first.measurement is not None else series[:0]
    width = first.size + len(noisy)
    each = len(steps) * width * (3 * len(future) + first.lags) + len(future) * width * (
        width * first.lags + len(selection)
    )
    units = np.empty((len(paths), len(steps), 1))  # the one-step standard deviation of each conditioned series
    for part in chunks(len(paths), each):
        systems = [
            _system(var.take(part), None if impacts is None else take(impacts[step], part), selection, noisy)
            for step, var in enumerate(future)
        ]
        seen = selection.measurement(first.take(part))
        variance = loaded_variance(seen.loadings, first.take(part).cov) + seen.noise_var
        units[part] = unit = np.sqrt(variance)[:, series, None]
        basis, triangle = np.linalg.qr((_effects(systems, steps, series) / unit).mT)
        free = np.abs(np.diagonal(triangle, axis1=1, axis2=2)).min(axis=0) > 1e-9
        if free.sum() < len(steps):
            stuck = np.append(free, False).argmin()
            raise ModelError(
                f"The condition on {targets.columns[series[stuck]]!r} at {targets.index[steps[stuck]]} cannot be "
                "met: the shocks allowed do not move it, or earlier conditions fix it. Drop it, or allow more shocks."
            )
        shifts = basis @ np.linalg.solve(triangle.mT, (values - paths[part][:, steps, series])[..., None] / unit)
        _add_shocks(paths[part], systems, shifts.reshape(len(shifts), steps.max() + 1, -1))
    size = np.abs(values) + np.median(np.abs(paths[..., series]), axis=(0, 1)) + units[..., 0]
    if not (np.abs(paths[:, steps, series] - values) <= 1e-6 * size).all():
        raise DrawsError(
            "The conditions need shocks too large to compute with. Drop the later ones, allow more shocks, or "
            "tighten the prior if some draws are explosive."
        )
    paths[:, steps, series] = values


def _system(var: VAR, impact: np.ndarray | None, selection: Selection, noisy: np.ndarray) -> _System:
    """The VAR, with the noise of the `noisy` series as further states."""
    seen, impact = selection.measurement(var), covariance_root(var.cov) if impact is None else impact
    if not len(noisy):
        return _System(var.lag_coefs, impact, seen.loadings)
    count, size, width = len(var.coefs), var.size, var.size + len(noisy)
    extra, noise_lags = np.arange(size, width), 0 if seen.noise_coefs is None else seen.noise_coefs.shape[1]
    coefs = np.zeros((count, max(var.lags, noise_lags), width, width))
    coefs[:, : var.lags, :size, :size] = var.lag_coefs.reshape(count, var.lags, size, size)
    if seen.noise_coefs is not None:
        coefs[:, :noise_lags, extra, extra] = seen.noise_coefs[..., noisy]
    both, loadings = np.zeros((count, width, width)), np.zeros((len(seen.loadings), len(selection), width))
    both[:, :size, :size], both[:, extra, extra] = impact, np.sqrt(seen.noise_var[:, noisy])
    loadings[..., :size], loadings[:, noisy, extra] = seen.loadings, 1.0
    return _System(coefs.reshape(count, -1, width), both, loadings)


def _effects(systems: Sequence[_System], steps: np.ndarray, series: np.ndarray) -> np.ndarray:
    """R, the effect of each date's shocks on each conditioned value, by a backward pass: (draw, condition, shocks)."""
    count, order, size = systems[0].coefs.shape
    by_state, blocks = np.zeros((count, len(steps), order)), []
    for step in range(steps.max(), -1, -1):
        system = systems[step]
        by_state[:, steps == step, :size] += system.loadings[:, series[steps == step]]
        blocks.append(by_state[..., :size] @ system.impact)
        earlier = by_state[..., :size] @ system.coefs.mT
        earlier[..., : order - size] += by_state[..., size:]
        by_state = earlier
    return np.concatenate(blocks[::-1], axis=-1)


def _add_shocks(paths: np.ndarray, systems: Sequence[_System], shocks: np.ndarray) -> None:
    """Add to the paths the effect of shocks (draw, date, shock) at the first dates."""
    recent = np.zeros(systems[0].coefs.shape[:2])
    for step, system in enumerate(systems):
        state = system.coefs.mT @ recent[..., None]
        if step < shocks.shape[1]:
            state += system.impact @ shocks[:, step, :, None]
        paths[:, step] += (system.loadings @ state)[..., 0]
        recent = pushed(recent, state[..., 0])
