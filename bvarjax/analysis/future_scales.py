"""The outliers and fat tails of each date, which a fit's covariances leave out."""

from collections.abc import Iterator

import numpy as np

from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR


def scaled(var: VAR, scale: np.ndarray) -> VAR:
    """The draws with their errors multiplied by a scale, (draw, n or 1)."""
    return var._replace(cov=var.cov * (scale[:, :, None] * scale[:, None]))


def with_scale(var: VAR, reduced: ReducedForm, row: int) -> VAR:
    """The draws with the scales of a row of the data or after them: as estimated, or else from the tails' law."""
    if (tails := reduced.tails) is None:
        return var
    estimate, dates = reduced.estimate, reduced.estimate.coords["time"]
    position = row - estimate.observations.series.index.get_loc(dates[0])
    if position < len(dates):
        return scaled(var, estimate.pooled("outlier_scale")[:, max(position, 0)])
    chances = 1 - estimate.generator("future scales", row).random((len(var.coefs), 1 if tails.shared else var.size))
    return scaled(var, tails.future(estimate)(chances))


def with_future_scales(future: Iterator[VAR], reduced: ReducedForm) -> Iterator[VAR]:
    """The draws at each date ahead, with scales from the model's tails if it has any; the same at every call."""
    first = len(reduced.estimate.observations.series)
    return (with_scale(var, reduced, row) for row, var in enumerate(future, first))
