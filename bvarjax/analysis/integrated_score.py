"""The joint log score of a model with tails, with its future scales integrated out by importance sampling.

An outcome like that of 2020Q2 needs several large scales at once, which no draw from their law is likely to have. So
each scale, for each date ahead and series, is drawn from a law that is tilted towards the outcome, and weighted back.
The tilt is found by the cross-entropy method (Rubinstein 1999). It acts on the chance of a larger scale, which is
uniform whatever the tails.
"""

from collections.abc import Callable

import numpy as np

from bvarjax.analysis import scores
from bvarjax.analysis.forecast import moments
from bvarjax.analysis.future_scales import scaled
from bvarjax.core.on_demand import special
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR
from bvarjax.tails.random_scale import Tails

_EDGES = np.array([0.0, *10.0 ** np.array([-16, -13, -11, -9, -7, -6, -5, -4, -3]), *0.5 ** np.arange(8, -1, -1)])
_WIDTHS = np.diff(_EDGES)
_ENOUGH = 0.1  # The effective share of the draws at which the tilt is good enough.
_ROUNDS = 12
_PASSES = 4  # Over the draws, under the final tilt.
_ELITE = 100  # The effective number of draws from which each tilt is fitted.
_SIGNIFICANT = 30.0  # The likelihood ratio statistic beyond which a scale is tilted at all.
_DEFENCE = 0.15 * _WIDTHS + 0.05 / len(_WIDTHS)  # What a tilted law keeps, so that no weight is large.


def joint_log_score(
    reduced: ReducedForm, tails: Tails, path: list[VAR], exog: np.ndarray, names: list[str], actual: np.ndarray
) -> tuple[float, float]:
    """The log density of the named series at the last date of `path`, which has no scales yet, and its error."""
    quantiles, generator = tails.future(reduced.estimate), reduced.estimate.generator("integrated score", len(path))

    def log_density(chances: np.ndarray) -> np.ndarray:
        future = [scaled(var, quantiles(chances[:, step])) for step, var in enumerate(path)]
        mean, _, cov = moments(reduced, exog[: len(path)], names, joint=True, future=future)
        assert cov is not None
        return scores.joint_log_densities(mean[:, -1], cov[:, -1], actual, reduced.floor_of(names))

    return integrate(log_density, (len(path[0].coefs), len(path), 1 if tails.shared else path[0].size), generator)


def integrate(
    log_density: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], generator: np.random.Generator
) -> tuple[float, float]:
    """The log mean of a density for each draw over uniform variables shaped (draw, ...), and its standard error."""

    def weighted(tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bins = np.sum(generator.random((*shape, 1)) > tilt.cumsum(axis=-1)[..., :-1], axis=-1)
        ratios = np.take_along_axis((_WIDTHS / tilt)[None], bins[..., None], axis=-1).reshape(len(bins), -1)
        chances = _EDGES[bins + 1] - _WIDTHS[bins] * generator.random(shape)
        return bins, log_density(chances) + np.log(ratios).sum(axis=1)

    tilt = np.broadcast_to(_WIDTHS, (*shape[1:], len(_WIDTHS)))
    for _ in range(_ROUNDS):
        bins, log_weights = weighted(tilt)
        if not _effective(log_weights) < _ENOUGH * shape[0]:
            break
        tilt = _fitted_tilt(bins, log_weights)
    passes = [weighted(tilt)[1] for _ in range(_PASSES)]
    return scores.log_average(special.logsumexp(passes, axis=0, b=1 / _PASSES))


def _effective(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(special.softmax(log_weights) ** 2))


def _fitted_tilt(bins: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Each variable's weighted histogram, with the weights tempered until enough draws count."""
    while _effective(log_weights) < min(_ELITE, len(bins) / 4):
        log_weights = 0.8 * log_weights
    shares = np.tensordot(special.softmax(log_weights), bins[..., None] == np.arange(len(_WIDTHS)), 1)
    statistic = 2 * min(_effective(log_weights), _ELITE) * special.rel_entr(shares, _WIDTHS).sum(axis=-1, keepdims=True)
    explored = min(1 / statistic.size, 0.2)  # So that a second explanation of the outcome can still be found.
    untilted = (1 - explored) * _WIDTHS + explored / len(_WIDTHS)
    return np.where(statistic > _SIGNIFICANT, (1 - _DEFENCE.sum()) * shares + _DEFENCE, untilted)
