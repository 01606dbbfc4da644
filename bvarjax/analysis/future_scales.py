"""The outliers and fat tails of the dates after the sample."""

from collections.abc import Iterator

import numpy as np

from bvarjax.core.estimate import Estimate
from bvarjax.core.var import VAR
from bvarjax.tails.random_scale import tails_of


def scaled(var: VAR, scale: np.ndarray) -> VAR:
    """The draws with their errors multiplied by a scale, (draw, n or 1)."""
    return var._replace(cov=var.cov * (scale[:, :, None] * scale[:, None]))


def with_future_scales(future: Iterator[VAR], estimate: Estimate) -> Iterator[VAR]:
    """The draws at each date ahead, with scales from the model's tails if it has any; the same at every call."""
    if (tails := tails_of(estimate.model)) is None:
        return future
    quantiles, generator = tails.future(estimate), estimate.generator("future scales")
    return (
        scaled(var, quantiles(1 - generator.random((len(var.coefs), 1 if tails.shared else var.size))))
        for var in future
    )
