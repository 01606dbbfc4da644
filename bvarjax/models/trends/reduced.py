"""A fit with trends as draws of a VAR in the series themselves, whose intercept moves."""

from collections.abc import Iterator

import numpy as np

from bvarjax.core.moving_mean import MovingMean, intercept, with_intercept
from bvarjax.core.reduced import ReducedForm, WrappedForm
from bvarjax.core.shapes import Now
from bvarjax.core.var import VAR
from bvarjax.numerics.either_library import Noise, correlated, namespace

STEP_COV = "trend_step_cov"


def next_means(now: Now, noise: Noise) -> Now:
    """The means one date later, and the "shift" that they give to the VAR of the series at that date."""
    recent, size = now["recent_means"], now["coefs"].shape[-1]
    mean = recent[:, :size] + correlated(noise, now["mean_step_root"])
    shift = intercept(mean, recent, now["coefs"][:, : recent.shape[1]])
    return {"shift": shift, "recent_means": namespace(mean).concatenate([mean, recent[:, :-size]], axis=1)}


class TrendForm(WrappedForm):
    """The cycle's reduced form, with the intercept that the trends imply at each date."""

    moving_mean: MovingMean

    def __init__(self, var: ReducedForm) -> None:
        super().__init__(estimate := var.estimate, var)
        loadings, units = (estimate.constants[name] for name in ("trend_loadings", "trend_step_units"))
        levels = np.concatenate([estimate.pooled("initial_trends"), estimate.pooled("trends")], axis=1) @ loadings.T
        if "constant_means" in estimate.draws:
            levels[..., self.variables.get_indexer(estimate.coords["untrended"])] = estimate.pooled("constant_means")[
                :, None
            ]
        roots = loadings * (estimate.pooled("trend_sd") * units)[:, None]
        if STEP_COV in estimate.draws:
            roots = loadings @ np.linalg.cholesky(estimate.pooled(STEP_COV))
        self.intercept = True
        self.moving_mean = MovingMean(levels, np.broadcast_to(roots, (len(levels), *loadings.shape)), self.lags)

    def at(self, date: int) -> VAR:
        return self.moving_mean.around(self.var.at(date), date)

    def future(self, generator: np.random.Generator) -> Iterator[VAR]:
        now = {"recent_means": self.moving_mean.recent(-1), "mean_step_root": self.moving_mean.step_root}
        for var in self.var.future(generator):
            now |= next_means(now | {"coefs": var.coefs}, generator)
            yield with_intercept(var, now["shift"])
