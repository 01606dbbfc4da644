"""Replicas of the sample from a fit's posterior, for predictive checks."""

import numpy as np

from bvarjax.analysis.forecast import Start, newest_first, simulate
from bvarjax.analysis.future_scales import with_scale
from bvarjax.analysis.history import sample_path
from bvarjax.analysis.selection import Selection
from bvarjax.analysis.update import spaced_series
from bvarjax.core.errors import check_integer
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Names
from bvarjax.results.draws import Draws
from bvarjax.results.labelling import by_draw, require_finite, require_room

NAME = "replica"


def replicas(reduced: ReducedForm, variables: Names | None, seed: int) -> Draws:
    """The body of `Fit.simulate`."""
    check_integer("seed", seed, 0, 2**63 - 1)
    estimate, selection, count = reduced.estimate, Selection(reduced, variables), len(reduced.dates)
    require_room(estimate, NAME, 2.0 * count * len(selection))
    rows = enumerate(sample_path(reduced, range(count)), len(estimate.observations.series) - count)
    path, start = (with_scale(var, reduced, row) for row, var in rows), reduced.history()[:, : reduced.lags]
    with np.errstate(all="ignore"):
        values = simulate(path, Start(newest_first(start)), reduced.exog(), selection, estimate.generator(NAME, seed))
    require_finite(NAME, values)
    if reduced.floor is not None:
        values = np.maximum(values, reduced.floor[reduced.variables.get_indexer(selection.names)])
    for name, spacing in spaced_series(estimate).items():
        if name in selection.names:
            column = selection.names.get_loc(name)
            values[..., column] = _aggregated(reduced, name, values[..., column], spacing.weights)
    labelled = by_draw(estimate, NAME, values, time=reduced.dates, variable=selection.names)
    return Draws(labelled, selection.observed().iloc[-count:])


def _aggregated(reduced: ReducedForm, name: str, latent: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A series of lower frequency as it would be observed if a period ended in each row."""
    count, back = latent.shape[1], len(weights) - 1
    before = reduced.imputed(min(count + back, reduced.row_count), reduced.series.get_indexer([name]))[:, :-count, 0]
    whole = np.hstack([np.broadcast_to(before, (len(latent), before.shape[1])), latent])
    whole = np.pad(whole, ((0, 0), (back - before.shape[1], 0)), mode="edge")
    return np.lib.stride_tricks.sliding_window_view(whole, len(weights), axis=1) @ weights[::-1]
