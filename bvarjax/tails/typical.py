"""A sample with its outliers cut down, from which a prior can take scales that they have not inflated."""

import dataclasses

import numpy as np

from bvarjax.core.design import Design

_LIMIT = 4.0  # In standard deviations: one normal error in 16,000 lies beyond it.
_ROUNDS = 8
_DATES_PER_COEF = 3


def without_outliers(design: Design) -> Design:
    """The design with each outlying value moved to one standard deviation from its series' own autoregression.

    The regressors stay as they are, and so does a series without outliers.
    """
    columns, y = design.columns, np.array(design.y)
    own_lags = design.x[:, columns.lagged].reshape(len(y), columns.lags, -1)
    exog, observed = design.x[:, columns.lagged.stop :], None if design.own_lags is None else np.array(design.own_lags)
    for i in range(columns.variables):
        y[:, i] = _cut(y[:, i], own_lags[:, :, i], exog)
        if observed is not None and (seen := observed[:, 0, i] > 0).any():
            observed[seen, 1, i] = _cut(observed[seen, 1, i], observed[seen, 2:, i], exog[seen])
    return dataclasses.replace(design, y=y, own_lags=observed)


def _cut(values: np.ndarray, lags: np.ndarray, exog: np.ndarray) -> np.ndarray:
    """Fit, flag the large errors, and fit again without them or the dates that have them among their lags."""
    x = np.column_stack([np.ones(len(values)), lags - np.median(lags), exog])
    x /= np.where(x.any(axis=0), np.abs(x).max(axis=0), 1.0)
    cut, flagged = values, np.zeros(len(values), bool)
    for _ in range(_ROUNDS):
        used = np.convolve(flagged, np.ones(lags.shape[1] + 1))[: len(values)] == 0
        if used.sum() < _DATES_PER_COEF * x.shape[1]:
            used = ~flagged
        errors = values - x @ np.linalg.lstsq(x[used], values[used])[0]
        sd = np.sqrt(np.mean(errors[used] ** 2))
        if sd <= 1e-10 * values.std():  # A series that moves in rare steps has nothing else to give it a scale.
            return values
        before, flagged = flagged, np.abs(errors) > _LIMIT * sd
        cut = np.where(flagged, values - errors + np.sign(errors) * sd, values)
        if (flagged == before).all():
            break
    return cut
