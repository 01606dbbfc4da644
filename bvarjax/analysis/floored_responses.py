"""The responses of series that have a floor, which depend on how far from it the economy stands.

The VAR is linear in the shadow values, so a shock moves their path by the usual response. The response of what is
observed is the change in its expectation (Koop, Pesaran and Potter 1996), which has a closed form for each draw.
"""

import itertools

import numpy as np

from bvarjax.analysis.censored import lift
from bvarjax.analysis.forecast import expectation, newest_first, pushed
from bvarjax.analysis.responses import common_variance
from bvarjax.analysis.selection import Selection
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import take


def at_the_floor(
    reduced: ReducedForm, selection: Selection, date: int, source: np.ndarray | None, shadow: np.ndarray
) -> np.ndarray:
    """From responses of the shadow values (draw, horizon + 1, N, shock), those of the selected series, in place.

    The shock strikes at a position in the sample, given the data before it. Parameters and exogenous regressors stay
    as they are at that date. `source` is the draw that each response belongs to.
    """
    floor, steps = selection.floor, shadow.shape[1]
    recent = newest_first(take(reduced.history(), source)[:, date : date + reduced.lags])
    var, exog = reduced.at(date).take(source), reduced.exog()[date]
    seen, bounded = selection.measurement(var), np.flatnonzero(np.isfinite(floor))
    seen = seen._replace(loadings=seen.loadings[:, bounded])
    sd = np.sqrt(common_variance(var, seen, steps, np.zeros(len(bounded), int)))[..., None]
    for step, now in zip(range(steps), itertools.chain([reduced.at(date)], reduced.held(date)), strict=False):
        recent = pushed(recent, values := expectation(now.take(source), recent, exog))
        mean, bound = seen.loadings @ values[..., None], floor[bounded, None]
        moved = shadow[:, step, bounded]
        shadow[:, step, bounded] = moved + lift(mean + moved, sd[:, step], bound) - lift(mean, sd[:, step], bound)
    return shadow
