"""Forecasts under conditions: through which shocks, whether the parameters learn from them, and how plausibly."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bvarjax.analysis.conditional import Conditions, Driving, condition, log_likelihood
from bvarjax.analysis.forecast import Start, expectation, held_path, parameter_path, pushed, simulate
from bvarjax.analysis.resampling import effective_size, resample
from bvarjax.analysis.selection import Selection, positions
from bvarjax.core.errors import DrawsError, ModelError, check_choice, warn
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Names, Table
from bvarjax.core.var import VAR, take
from bvarjax.data.observations import future_dates
from bvarjax.identify import Cholesky
from bvarjax.identify.base import Identification, bound, shocks_along
from bvarjax.results.labelling import judged, require_finite, too_few

_MOST_PASSES = 50


@dataclasses.dataclass(frozen=True)
class Scenario:
    """The arguments of `Fit.forecast` that condition it."""

    conditions: Table | None
    shocks: Names
    identification: Identification | None
    learn: bool = False

    def __post_init__(self) -> None:
        check_choice("learn", self.learn, (True, False))
        if self.conditions is None and (self.shocks is not None or self.identification is not None or self.learn):
            raise ModelError("shocks, identification and learn say how conditions are met. Give conditions= too.")
        if self.identification is not None and self.shocks is None:
            raise ModelError("identification matters only if some shocks are chosen. Name them: shocks=[...].")


class Reach(NamedTuple):
    """What conditions in other units or at another frequency hold besides their weights on the future.

    Attributes:
        into_past: True for each condition that involves unobserved values in the sample. The draws of those must
            learn from it, and so their parameters do.
        curvature: From the conditioned series' paths and the fit's draw behind each, what the weights miss of each
            condition's value, (draw, condition).
    """

    into_past: np.ndarray
    curvature: Callable[[np.ndarray, np.ndarray], np.ndarray]


def conditional_paths(
    reduced: ReducedForm,
    exog: np.ndarray,
    names: list[str],
    conditions: Conditions,
    scenario: Scenario,
    drift: bool,
    reported: Selection,
    reach: Reach | None = None,
) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
    """Paths of the reported series that meet `conditions`, which are on the series in `names`.

    Returns:
        The paths (draw, horizon, N), their diagnostics, and the fit's draw that each belongs to.
    """
    estimate, dates = reduced.estimate, future_dates(reduced.dates, len(exog))
    selection, conditioned = reported.joined(Selection(reduced, names, "conditions"))
    selection, own = selection.joined(Selection(reduced, "var" if "var" not in reduced.series else reduced.variables))
    weights = np.zeros((*conditions.weights.shape[:2], len(selection)))
    weights[..., conditioned] = conditions.weights
    conditions = conditions._replace(weights=weights)
    future = held_path(parameter_path(reduced, len(exog), drift), len(exog))
    start, source = Start.of(reduced), np.arange(len(future[0].coefs))
    impacts, diagnostics = None, {}
    if scenario.shocks is not None:
        identification = Cholesky() if scenario.identification is None else scenario.identification
        scheme = bound(identification, reduced, "Conditioning through chosen shocks")
        chosen = positions(scheme.names, scenario.shocks, "shocks")
        identified = list(shocks_along(scheme, reduced, future, dates))
        future, found = [var for var, _ in identified], [shocks for _, shocks in identified]
        impacts, source = [shocks.impact[..., chosen] for shocks in found], take(source, found[0].source)
        diagnostics = judged([shocks.facts for shocks in found], dates if reduced.time_varying else None, len(source))
    means = simulate(future, start.take(source), exog, selection, None)
    require_finite("forecast", means)
    if (informing := np.full(len(weights), scenario.learn) | (reach is not None and reach.into_past)).any():
        kept, size = _learned(
            _some(conditions.take(source), informing), means, future, selection, estimate.generator("learn")
        )
        future, impacts = [var.take(kept) for var in future], impacts and [impact[kept] for impact in impacts]
        means, source, diagnostics = means[kept], source[kept], diagnostics | {"effective draws after learning": size}
    start, conditions = start.take(source), conditions.take(source)
    paths = simulate(future, start, exog, selection, estimate.generator("forecast"))
    require_finite("forecast", paths)
    driving = None if impacts is None else Driving(impacts, _shocks(future, start, exog, paths[..., own], impacts))
    divergence = condition(paths, means, conditions, future, driving, selection, estimate.generator("intervals"))
    if reach is not None:
        goals, scale = conditions.values(paths), np.abs(conditions.values(means)).mean(axis=0)
        for _ in range(_MOST_PASSES):  # Each meets the linear conditions, less what they missed in the one before.
            wanted = goals - reach.curvature(paths[..., conditioned], source)
            if np.all(np.abs(wanted - conditions.values(paths)) <= 1e-11 * (scale + np.abs(goals))):
                break
            again = conditions._replace(low=wanted, high=wanted)
            condition(paths, means, again, future, driving, selection, estimate.generator("intervals"))
        else:
            raise DrawsError("The conditions lie too far from the forecast for these units. Give them in the data's.")
    return paths[..., : len(reported)], diagnostics | _plausibility(divergence, len(exog) * future[0].size), source


def _some(conditions: Conditions, kept: np.ndarray) -> Conditions:
    labels = [conditions.labels[place] for place in np.flatnonzero(kept)]
    return Conditions(conditions.weights[kept], conditions.low[:, kept], conditions.high[:, kept], labels)


def _learned(
    conditions: Conditions,
    means: np.ndarray,
    future: Sequence[VAR],
    selection: Selection,
    generator: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """The draws resampled by the likelihood of the conditions, and their effective number."""
    log_weights = log_likelihood(conditions, means, future, selection, generator)
    weights = np.exp(log_weights - log_weights.max())
    if too_few(size := effective_size(weights), len(weights)):
        expected = conditions.values(means)
        distance = np.abs(np.clip(expected, conditions.low, conditions.high) - expected).mean(axis=0) / expected.std(
            axis=0
        )
        warn(
            f"Learning from the conditions leaves {size:.0f} effective draws: they are far from what the fit expects, "
            f"above all that on {conditions.labels[distance.argmax()]}. Raise num_samples, or set learn=False and "
            "enter any value of an unfinished period by fit.update."
        )
    return resample(weights, generator), size


def _shocks(
    future: Sequence[VAR], start: Start, exog: np.ndarray, variables: np.ndarray, impacts: Sequence[np.ndarray]
) -> np.ndarray:
    """The values of the shocks with these impacts in simulated paths of the VAR's variables, (draw, horizon, shock)."""
    recent, values = start.recent, []
    for step, (var, impact) in enumerate(zip(future, impacts, strict=True)):
        errors = variables[:, step] - expectation(var, recent, exog[step])
        values.append((errors[:, None] @ np.linalg.solve(var.cov, impact))[:, 0])
        recent = pushed(recent, variables[:, step])
    return np.stack(values, axis=1)


def _plausibility(divergence: np.ndarray, shocks: int) -> dict[str, float]:
    """The median divergence, and the bias of a coin whose tosses, one for each future shock, diverge as much."""
    median = float(np.median(divergence))
    return {"plausibility": float(1 + np.sqrt(-np.expm1(-2 * median / shocks))) / 2, "divergence": median}
