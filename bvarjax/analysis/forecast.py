"""Forecasts by predictive simulation, and the Gaussian that each draw's forecast comes from."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bvarjax.analysis.future_scales import with_future_scales
from bvarjax.analysis.long_run import loaded_variance
from bvarjax.analysis.selection import Selection
from bvarjax.core import runtime
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Names
from bvarjax.core.var import VAR, Measurement, chunks, take
from bvarjax.numerics.either_library import covariance_root


class Start(NamedTuple):
    """Where forecasts start from. Each array has the draw first, or length one there."""

    recent: np.ndarray  # the last `lags` values of the VAR's variables, newest first, (draw, lags * n)
    noise: np.ndarray | None = None  # the last values of the panel's noise, newest first, (draw, q, N)

    @classmethod
    def of(cls, reduced: ReducedForm) -> "Start":
        """The end of the sample."""
        return cls(newest_first(reduced.recent(reduced.lags)), reduced.last_noise())

    def take(self, draws: Any) -> "Start":
        """Some of the draws."""
        return Start(take(self.recent, draws), take(self.noise, draws))


class Drawn(NamedTuple):
    """The standard normals behind one date of the simulated paths."""

    root: np.ndarray  # of the errors' covariance, (draw, n, n)
    shocks: np.ndarray  # (draw, n)
    noise: np.ndarray | None  # of the selected series of a panel, (draw, N)


class Moments(NamedTuple):
    """The Gaussian of the series at each date ahead, given a draw's path of parameters."""

    mean: np.ndarray  # (draw, horizon, N)
    var: np.ndarray  # (draw, horizon, N)
    cov: np.ndarray | None  # (draw, horizon, N, N)


def newest_first(rows: np.ndarray) -> np.ndarray:
    """Consecutive dates (draw, lags, n) as the lagged regressors of the next date, (draw, lags * n)."""
    return rows[:, ::-1].reshape(len(rows), -1)


def pushed(recent: np.ndarray, newest: np.ndarray) -> np.ndarray:
    """Lags along axis 1, one date later: `newest` enters, and as many of the oldest leave."""
    older = recent[:, : recent.shape[1] - newest.shape[1]]
    return np.concatenate([newest, np.broadcast_to(older, (len(newest), *older.shape[1:]))], axis=1)


def expectation(var: VAR, recent: np.ndarray, exog: np.ndarray) -> np.ndarray:
    """The mean of the next value, (draw, n), given the last `lags` values newest first, (draw, lags * n)."""
    return var.constant + (recent[:, None] @ var.lag_coefs)[:, 0] + exog @ var.exog_coefs


def parameter_path(reduced: ReducedForm, horizon: int, drift: bool = True) -> Iterator[VAR]:
    """The draws at each date ahead, the same at every call: drifting on, or held at the last date.

    Either way, a model with tails has new scales at each date.
    """
    return with_future_scales(unscaled_path(reduced, horizon, drift), reduced)


def unscaled_path(reduced: ReducedForm, horizon: int, drift: bool = True) -> Iterator[VAR]:
    """`parameter_path` without the scales of any tails."""
    future = reduced.future(reduced.estimate.generator("future")) if drift else reduced.held()
    return itertools.islice(future, horizon)


def held_path(future: Iterable[VAR], horizon: int) -> list[VAR]:
    """A path of parameters as a list, if it fits in memory."""
    future = itertools.islice(future, horizon)
    path = list(itertools.islice(future, 2))
    first, second = ([var.coefs, var.cov, *(var.measurement or ())] for var in (path[0], path[-1]))
    changing = sum(np.size(new) for old, new in zip(first, second, strict=True) if new is not old)
    runtime.require_memory(horizon * changing, "The future parameters", "Lower horizon or num_samples.")
    return path + list(future)


def simulate(
    future: Iterable[VAR],
    start: Start,
    exog: np.ndarray,
    selection: Selection,
    generator: np.random.Generator | None,
    drawn: list[Drawn] | None = None,
) -> np.ndarray:
    """One path of the selected series per draw, (draw, horizon, N).

    Args:
        future: The VAR at each date ahead.
        start: The variables and noise at the end of the sample.
        exog: The exogenous regressors at each date ahead, (horizon, regressors).
        selection: The series to report. It does not affect the random numbers.
        generator: The source of the shocks; None sets them to zero, which gives each draw's mean.
        drawn: A list that receives each date's random numbers.
    """
    (recent, noise), cov = start, None
    for step, (ahead, var) in enumerate(zip(exog, future, strict=False)):
        if not step:
            paths = np.empty((len(var.coefs), len(exog), len(selection)))
        values = expectation(var, recent, ahead)
        if generator is not None:
            if var.cov is not cov:
                cov, root = var.cov, covariance_root(var.cov)
            shocks = generator.standard_normal(root.shape[:-1])
            values += (root @ shocks[..., None])[..., 0]
        recent, seen = pushed(recent, values), selection.measurement(var)
        paths[:, step] = seen.offset + (seen.loadings @ values[..., None])[..., 0]
        if (panel := var.measurement) is not None:
            shape = len(values), panel.noise_var.shape[-1]
            fresh = np.zeros(shape) if generator is None else generator.standard_normal(shape)
            latest, noise = next_noise(panel, noise, np.sqrt(panel.noise_var) * fresh)
            paths[:, step] += selection.of_panel(latest)
        if drawn is not None:
            drawn.append(Drawn(root, shocks, None if panel is None else selection.of_panel(fresh)))
    return paths


def next_noise(seen: Measurement, past: np.ndarray | None, innovation: np.ndarray) -> tuple[np.ndarray, Any]:
    """The noise one date on, (draw, N), and its lags after that date. A `past` of None is zero."""
    if seen.noise_coefs is None or not seen.noise_coefs.size:
        return innovation, None
    past = np.zeros(seen.noise_coefs.shape) if past is None else past
    latest = innovation + (seen.noise_coefs * past).sum(axis=1)
    return latest, pushed(past, latest[:, None])


def moments(
    reduced: ReducedForm,
    exog: np.ndarray,
    variables: Names | None = None,
    *,
    joint: bool = False,
    future: Iterable[VAR] | None = None,
) -> Moments:
    """The mean and variance of the series at each date ahead, given the parameters that `simulate` would use.

    Args:
        reduced: The fit.
        exog: The exogenous regressors at each date ahead, (horizon, regressors).
        variables: The series, as for `Selection`.
        joint: Whether to build the covariance across series too.
        future: The VAR at each date ahead, in place of the fit's own.
    """
    selection = Selection(reduced, variables)
    path = held_path(parameter_path(reduced, len(exog)) if future is None else future, len(exog))
    count, series, order = len(path[0].coefs), len(selection), path[0].lags * path[0].size
    numbers = count * len(exog) * series * (2 + joint * series)
    runtime.require_memory(numbers, "The forecast moments", "Choose fewer variables, or lower num_samples.")
    mean = simulate(path, Start.of(reduced), exog, selection, None)
    variance, cov = np.empty(mean.shape), np.empty((*mean.shape, series)) if joint else None
    for part in chunks(count, 3 * order**2 + series * (order + joint * series)):
        state, noise_state = None, None
        for step, var in enumerate(var.take(part) for var in path):
            seen, size = selection.measurement(var), var.size
            state, noise_state = _spread(var, state), _spread(seen.noise(), noise_state)
            noise = noise_state[:, 0, 0].reshape(-1, series)
            variance[part, step] = loaded_variance(seen.loadings, state[:, :size, :size]) + noise
            if cov is not None:
                common = seen.loadings @ state[:, :size, :size] @ seen.loadings.mT
                cov[part, step] = common + noise[..., None] * np.eye(series)
    return Moments(mean, variance, cov)


def _spread(var: VAR, state: np.ndarray | None) -> np.ndarray:
    """The covariance of the errors in the latest values, newest first, one date on. It grows to `lags` dates."""
    if state is None:
        return var.cov
    coefs, kept = var.lag_coefs[:, : state.shape[1]], min(state.shape[1], (var.lags - 1) * var.size)
    cross = coefs.mT @ state
    state = np.broadcast_to(state, (len(cross), *state.shape[1:]))
    return np.block([[cross @ coefs + var.cov, cross[..., :kept]], [cross[..., :kept].mT, state[:, :kept, :kept]]])
