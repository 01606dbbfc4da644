"""A fit with trends as draws of a VAR in the series themselves, whose intercept moves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bvarjax.core.moving_mean import MovingMean, stepped
from bvarjax.core.reduced import ReducedForm, WrappedForm
from bvarjax.core.shapes import Now
from bvarjax.core.var import VAR
from bvarjax.numerics.either_library import Noise, correlated

STEP_COV = "trend_step_cov"


def next_means(now: Now, noise: Noise) -> Now:
    """The means one date later, and the "shift" that they give to the VAR of the series at that date."""
    recent, step = now["recent_means"], correlated(noise, now["mean_step_root"])
    shift, recent = stepped(recent, step, now["coefs"][:, : recent.shape[1]])
    return {"shift": shift, "recent_means": recent}


class TrendForm(WrappedForm):
    """The cycle's reduced form, with the intercept that the trends imply at each date."""

    moving_mean: MovingMean

    def __init__(self, var: ReducedForm, anchored: list[str]) -> None:
        super().__init__(estimate := var.estimate, var)
        constants, places = estimate.constants, estimate.coords["trend"].get_indexer(pd.Index(anchored))
        trends = np.concatenate([estimate.pooled("initial_trends"), estimate.pooled("trends")], axis=1)
        means, count = np.zeros((len(trends), len(self.variables))), trends.shape[2]
        if "constant_means" in estimate.draws:
            means[:, self.variables.get_indexer(estimate.coords["untrended"])] = estimate.pooled("constant_means")
        root = np.eye(count) * (estimate.pooled("trend_sd") * constants["trend_step_units"])[:, None]
        if STEP_COV in estimate.draws:
            root = np.linalg.cholesky(estimate.pooled(STEP_COV))
        root = np.broadcast_to(root, (len(trends), count, count))
        noise = estimate.pooled("anchor_sd") * constants["trend_units"][places] if anchored else np.zeros((1, 0))
        self.intercept = True
        self.moving_mean = MovingMean(trends, constants["trend_loadings"], means, root, places, noise, self.lags)

    def at(self, date: int) -> VAR:
        return self.moving_mean.around(self.var.at(date), date)

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        return self.moving_mean.moving(self.var.future(generator), generator)
