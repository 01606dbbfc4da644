"""Given a draw's parameters, its future is linear in the shocks of all dates. This is that map, and its transpose."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bvarjax.analysis.selection import Selection
from bvarjax.core.var import VAR, chunks, take
from bvarjax.numerics.either_library import covariance_root

Weights = Float[np.ndarray, "sum horizon series"]
"""Weighted sums of the selected series' future values."""

Effects = Float[np.ndarray, "draw sum date shock"]


class System(NamedTuple):
    """One date's state = lagged states @ coefs + impact @ shocks, and series = loadings @ state."""

    coefs: np.ndarray  # (draw, lags * m, m)
    impact: np.ndarray  # (draw, m, shock)
    loadings: np.ndarray  # (draw or 1, N, m)


def noisy_series(weights: Weights, var: VAR) -> np.ndarray:
    """The positions of the series whose own noise enters the sums."""
    return np.flatnonzero(weights.any(axis=(0, 1)) & (var.measurement is not None))


def parts_of(weights: Weights, future: Sequence[VAR], width: int) -> Iterator[slice]:
    """The draws in chunks that bound the memory of systems with `width` states."""
    first, (count, _, series) = future[0], weights.shape
    series += first.size * (first.measurement is None)  # The sizes decide which random numbers an interval gets.
    each = count * (width * (3 * len(future) + first.lags) + 8 * count)
    return chunks(len(first.coefs), each + len(future) * width * (width * first.lags + series))


def systems_of(
    future: Sequence[VAR], impacts: Sequence[np.ndarray] | None, selection: Selection, noisy: np.ndarray, part: slice
) -> list[System]:
    """Some draws' system at each date. Dates share an array wherever their parameters do."""
    systems: list[System] = []
    for step, var in enumerate(future):
        before = future[step - 1]
        same_law = step > 0 and var.coefs is before.coefs and var.measurement is before.measurement
        if same_law and (var.cov is before.cov if impacts is None else impacts[step] is impacts[step - 1]):
            systems.append(systems[-1])
            continue
        own = _system(var.take(part), None if impacts is None else take(impacts[step], part), selection, noisy)
        systems.append(systems[-1]._replace(impact=own.impact) if same_law else own)
    return systems


def _system(var: VAR, impact: np.ndarray | None, selection: Selection, noisy: np.ndarray) -> System:
    """The VAR, with the noise of the `noisy` series as further states."""
    seen, impact = selection.measurement(var), covariance_root(var.cov) if impact is None else impact
    if not len(noisy):
        return System(var.lag_coefs, impact, seen.loadings)
    count, size, width = len(var.coefs), var.size, var.size + len(noisy)
    extra, noise_lags = np.arange(size, width), 0 if seen.noise_coefs is None else seen.noise_coefs.shape[1]
    coefs = np.zeros((count, max(var.lags, noise_lags), width, width))
    coefs[:, : var.lags, :size, :size] = var.lag_coefs.reshape(count, var.lags, size, size)
    if seen.noise_coefs is not None:
        coefs[:, :noise_lags, extra, extra] = seen.noise_coefs[..., noisy]
    both, loadings = np.zeros((count, width, width)), np.zeros((len(seen.loadings), len(selection), width))
    both[:, :size, :size], both[:, extra, extra] = impact, np.sqrt(seen.noise_var[:, noisy])
    loadings[..., :size], loadings[:, noisy, extra] = seen.loadings, 1.0
    return System(coefs.reshape(count, -1, width), both, loadings)


def covariance(weights: Weights, future: Sequence[VAR], selection: Selection) -> Float[np.ndarray, "draw sum sum"]:
    """Each draw's covariance of the sums."""
    noisy, found = noisy_series(weights, future[0]), []
    for part in parts_of(weights, future, future[0].size + len(noisy)):
        each = flat(effects_on(systems_of(future, None, selection, noisy, part), weights))
        found.append(each @ each.mT)
    return np.concatenate(found)


def effects(path: Sequence[VAR], selection: Selection, weights: np.ndarray) -> Float[np.ndarray, "draw date shock"]:
    """The effect of each date's Cholesky shocks on Σ weights · series, for weights (date, N)."""
    return effects_on(systems_of(path, None, selection, np.empty(0, int), slice(None)), weights[None])[:, 0]


def flat(by_date: np.ndarray) -> np.ndarray:
    """An array whose last two axes are the date and the shock, with those as one."""
    return by_date.reshape(*by_date.shape[:-2], by_date.shape[-2] * by_date.shape[-1])


def times_each_date(by_date: Effects, matrices: Sequence[np.ndarray]) -> Effects:
    """Each date's rows times that date's matrix, (draw, in, out)."""
    count, sums, dates, size = by_date.shape
    if all(matrix is matrices[0] for matrix in matrices[:dates]):
        return (by_date.reshape(count, -1, size) @ matrices[0]).reshape(count, sums, dates, -1)
    return np.stack([by_date[:, :, step] @ matrices[step] for step in range(dates)], axis=2)


def effects_on(systems: Sequence[System], weights: Weights, dates: int | None = None) -> Effects:
    """R, the effect of each date's shocks on each sum, by default up to the last date that has a weight."""
    dates = int(np.nonzero(weights)[1].max(initial=0)) + 1 if dates is None else dates
    systems, used = systems[:dates], np.flatnonzero(weights.any(axis=(0, 1)))
    impacts = [system.impact for system in systems]
    if len(used) >= len(weights) or any(system.coefs is not systems[0].coefs for system in systems):
        return times_each_date(_of_errors(systems, weights), impacts)
    # With constant coefficients an effect depends only on the distance, so one pass serves all of a series' dates.
    last = np.zeros((len(used), dates, weights.shape[2]))
    last[np.arange(len(used)), -1, used] = 1.0
    by_distance, constant = _of_errors(systems, last), all(impact is impacts[0] for impact in impacts)
    by_distance = times_each_date(by_distance, impacts) if constant else by_distance
    out, started = np.zeros((len(by_distance), len(weights), dates, by_distance.shape[-1])), set()
    for row, step, place in np.argwhere(weights[..., used]).tolist():
        weight, own = weights[row, step, used[place]], by_distance[:, place, dates - 1 - step :]
        own = own if weight == 1 else weight * own
        out[:, row, : step + 1] = out[:, row, : step + 1] + own if row in started else own
        started.add(row)
    return out if constant else times_each_date(out, impacts)


def _of_errors(systems: Sequence[System], weights: Weights) -> Effects:
    """The effect of each date's errors on each sum, by a backward pass."""
    (count, order, size), dates = systems[0].coefs.shape, len(systems)
    out, by_lag = np.zeros((count, len(weights), dates, size)), None
    constant = all(system.coefs is systems[0].coefs for system in systems)
    for step in range(dates - 1, -1, -1):
        if later := systems[step + 1 : step + 1 + order // size]:
            if by_lag is None or not constant:
                # How this date's state enters each later one, by the coefficients of that later date.
                blocks = [(later[min(lag, len(later) - 1)], lag * size) for lag in range(order // size)]
                by_lag = np.concatenate([system.coefs[:, first : first + size].mT for system, first in blocks], axis=1)
            ahead = flat(out[:, :, step + 1 : step + 1 + len(later)])
            np.matmul(ahead, by_lag[:, : ahead.shape[-1]], out=out[:, :, step])
        if weights[:, step].any():
            out[:, :, step] += weights[:, step] @ systems[step].loadings
    return out


def responses_to(
    systems: Sequence[System], shocks: Float[np.ndarray, "#draw date shock"]
) -> Float[np.ndarray, "draw horizon series"]:
    """What these shocks at the first dates add to the series."""
    (count, order, size), dates = systems[0].coefs.shape, len(systems)
    shocks = np.broadcast_to(shocks, (count, *shocks.shape[1:]))
    states = np.zeros((count, dates, size))  # newest first, so that a date's lags are one slice
    transposed = {id(system.impact): system.impact.mT for system in systems}
    impacts = [transposed[id(system.impact)] for system in systems]
    states[:, ::-1][:, : shocks.shape[1]] = times_each_date(shocks[:, None], impacts)[:, 0]
    for step, system in enumerate(systems[1:], 1):
        lagged = states[:, dates - step :].reshape(count, 1, -1)[..., :order]
        states[:, dates - 1 - step] += (lagged @ system.coefs[:, : lagged.shape[-1]])[:, 0]
    if all(system.loadings is systems[0].loadings for system in systems):
        return (states @ systems[0].loadings.mT)[:, ::-1]
    return times_each_date(states[:, None, ::-1], [system.loadings.mT for system in systems])[:, 0]
