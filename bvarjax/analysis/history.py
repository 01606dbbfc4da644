"""The sample seen through each draw: errors, fitted values and the contributions of shocks, a date at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bvarjax.analysis.forecast import expectation, newest_first, next_noise, pushed
from bvarjax.analysis.selection import Selection
from bvarjax.analysis.shocks import Shocks
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR, Measurement, take


class Ahead(NamedTuple):
    """Paths that continue the sample."""

    source: np.ndarray  # the fit's draw behind each
    variables: np.ndarray  # the VAR's, (draw, horizon, n)
    series: np.ndarray  # the selected ones, (draw, horizon, N)
    exog: np.ndarray  # (horizon, regressors)


def _exog(reduced: ReducedForm, ahead: Ahead | None) -> np.ndarray:
    return reduced.exog() if ahead is None else np.vstack([reduced.exog(), ahead.exog])


def sample_path(reduced: ReducedForm, dates: Iterable[int]) -> Iterator[VAR]:
    """The draws at these positions in the sample; one and the same object if the parameters are constant."""
    constant = None if reduced.time_varying or reduced.moving_mean is not None else reduced.at(-1)
    return (reduced.at(int(date)) if constant is None else constant for date in dates)


def errors(var: VAR, history: np.ndarray, exog: np.ndarray, date: int) -> np.ndarray:
    """The VAR's one-step errors at a position in the sample, (draw, n)."""
    return history[:, var.lags + date] - expectation(var, newest_first(history[:, date : date + var.lags]), exog[date])


class _Noise:
    """The selected series' measurement noise, date after date. Where a series is missing it is as predicted."""

    def __init__(self, reduced: ReducedForm, selection: Selection, ahead: Ahead | None = None) -> None:
        later = () if ahead is None else ahead.series.swapaxes(0, 1)
        self._data, self._past = [*selection.observed().to_numpy()[-len(reduced.dates) :], *later], None

    def step(self, seen: Measurement, variables: np.ndarray, date: int) -> tuple[np.ndarray, np.ndarray]:
        """The noise that the past predicts, and the noise itself, each (draw or 1, N)."""
        gap = self._data[date] - seen.offset - (seen.loadings @ variables[..., None])[..., 0]
        predicted, _ = next_noise(seen, self._past, np.zeros(gap.shape))
        noise, self._past = next_noise(seen, self._past, np.where(np.isnan(gap), 0.0, gap - predicted))
        return predicted, noise


def fitted_and_residuals(reduced: ReducedForm, selection: Selection) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """At each date, the one-step predictions of the selected series and their errors, each (draw, N)."""
    history, exog, noises = reduced.history(), reduced.exog(), _Noise(reduced, selection)
    for date, var in enumerate(sample_path(reduced, range(len(reduced.dates)))):
        seen, now, error = selection.measurement(var), history[:, var.lags + date], errors(var, history, exog, date)
        predicted, noise = noises.step(seen, now, date)
        fitted = seen.offset + (seen.loadings @ (now - error)[..., None])[..., 0] + predicted
        yield fitted, (seen.loadings @ error[..., None])[..., 0] + noise - predicted


def structural_shocks(
    reduced: ReducedForm, path: Iterable[tuple[VAR, Shocks]], ahead: Ahead | None = None
) -> Iterator[tuple[VAR, Shocks, np.ndarray, np.ndarray]]:
    """At each date of the sample: the draws, their impacts B, the draws' history, and the shocks B' Σ⁻¹ u."""
    exog, last = _exog(reduced, ahead), None
    for date, (var, shocks) in enumerate(path):
        if not date:
            history = take(reduced.history(), shocks.source if ahead is None else ahead.source)
            if ahead is not None:
                past = np.broadcast_to(history, (len(ahead.source), *history.shape[1:]))
                history = np.hstack([past, ahead.variables])
        if shocks is not last:
            last, weights = shocks, np.linalg.solve(var.cov, shocks.impact)
        yield var, shocks, history, (errors(var, history, exog, date)[:, None] @ weights)[:, 0]


def contributions(
    reduced: ReducedForm,
    selection: Selection,
    path: Iterable[tuple[VAR, Shocks]],
    split_exog: bool = False,
    ahead: Ahead | None = None,
) -> Iterator[tuple[np.ndarray, Shocks]]:
    """At each date, the parts of the selected series, (draw, N, part), and the shocks behind them.

    The parts are each identified shock, the other shocks if there are any, the noise of a panel or the change
    in the trends, each exogenous regressor if they are split off, and the baseline. Each but the noise and the trends
    follows the VAR's own recursion, with that date's coefficients, so they add up to the data however those drift.
    """
    exog, noises = _exog(reduced, ahead), _Noise(reduced, selection, ahead)
    apart, trends = exog.shape[1] * split_exog, reduced.moving_mean
    for date, (var, shocks, history, values) in enumerate(structural_shocks(reduced, path, ahead)):
        inputs = [shocks.impact * values[:, None]]
        if values.shape[1] < var.size:
            inputs.append((errors(var, history, exog, date) - inputs[0].sum(axis=-1))[..., None])
        inputs.append(var.exog_coefs[:, :apart].mT * exog[date, :apart])
        constant = var.constant if trends is None else 0.0
        inputs.append((constant + exog[date, apart:] @ var.exog_coefs[:, apart:])[..., None])
        if not date:
            recent = np.zeros((len(values), var.lags * var.size, sum(each.shape[-1] for each in inputs)))
            recent[..., -1] = newest_first(history[:, : var.lags])
            if trends is not None:
                source = shocks.source if ahead is None else ahead.source
                levels = take(trends.levels, source)
                means = newest_first(levels[:, : var.lags])
                recent[..., -1] -= means
        latest = var.lag_coefs.mT @ recent + np.concatenate(inputs, axis=-1)
        recent, seen = pushed(recent, latest), selection.measurement(var)
        parts = seen.loadings @ latest
        parts[..., -1] += seen.offset
        if var.measurement is not None:
            parts = np.insert(parts, -1 - apart, noises.step(seen, history[:, var.lags + date], date)[1], axis=-1)
        if trends is not None:
            if date < len(reduced.dates):
                means = pushed(means, levels[:, var.lags + date])
            else:  # After the sample, the intercept shows where the means have gone.
                means = pushed(means, var.constant + (means[:, None] @ var.lag_coefs)[:, 0])
            first, now = levels[:, var.lags - 1, :, None], means[:, : var.size, None]
            parts[..., -1:] += seen.loadings @ first
            parts = np.insert(parts, -1 - apart, (seen.loadings @ (now - first))[..., 0], axis=-1)
        yield parts, shocks
