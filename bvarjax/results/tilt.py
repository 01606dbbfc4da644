"""Meeting targets by reweighting a forecast's draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvarjax.analysis import tilting
from bvarjax.analysis.conditional import listing
from bvarjax.analysis.resampling import effective_size
from bvarjax.analysis.selection import positions
from bvarjax.core.errors import DrawsError, warn
from bvarjax.results.compositions import Mixture
from bvarjax.results.conditions import Around, Between
from bvarjax.results.labelling import too_few
from bvarjax.results.simulation import Simulation
from bvarjax.results.targets import Target


class _Moments(NamedTuple):
    """What one target asks of the weights."""

    target: Target
    values: np.ndarray
    gaps: list[np.ndarray]  # whose weighted means must be zero
    allowed: np.ndarray  # the draws that may have any weight


def values_of(simulation: Simulation, target: Target) -> np.ndarray:
    """Each draw's value of what a target is about."""
    weights, units, periods = target.condition.weights, target.condition.units_by_series(), pd.Index([target.period])
    positions(simulation.names.unique(), list(weights), "conditions")
    values = np.sum(
        [w * simulation.values(name, units.get(name), periods)[:, 0] for name, w in weights.items()], axis=0
    )
    if not np.isfinite(values).all():
        raise DrawsError(f"The forecast has no value of {target.label} in some draws. Check its date and units.")
    return values


def _moments(simulation: Simulation, target: Target) -> _Moments:
    values, (low, high) = values_of(simulation, target), target.ends
    everywhere, size = np.ones(len(values), bool), 1e-9 * (1 + np.abs(values).mean())
    if isinstance(target.value, Between):
        inside, share = (values >= low) & (values <= high), target.value.probability
        if share is None or share in (0, 1):
            return _Moments(target, values, [], ~inside if share == 0 else inside)
        return _Moments(target, values, [inside - share], everywhere)
    gaps = [np.where(np.abs(values - low) < size, 0.0, values - low)]
    if isinstance(target.value, Around) and target.value.sd is not None:
        gaps.append(gaps[0] ** 2 - target.value.sd**2)
    return _Moments(target, values, gaps, everywhere)


def _solved(wanted: Sequence[_Moments]) -> tuple[np.ndarray, np.ndarray] | None:
    """The weights and the gaps that they close, if there are any such weights."""
    allowed = np.all([each.allowed for each in wanted], axis=0)
    gaps = np.column_stack([np.zeros(len(allowed)), *(gap for each in wanted for gap in each.gaps)])
    gaps = gaps[:, 1:] if gaps.shape[1] > 1 else gaps
    if (found := tilting.tilted(gaps[allowed])) is None:
        return None
    weights = np.zeros(len(allowed))
    weights[allowed] = found
    return weights, gaps


def _unreachable(wanted: Sequence[_Moments]) -> DrawsError:
    """The error that names a smallest set of targets which no weights can meet."""
    blamed = next(([each] for each in wanted if _solved([each]) is None), list(wanted))
    for each in list(blamed):
        if (rest := [other for other in blamed if other is not each]) and _solved(rest) is None:
            blamed = rest
    named = listing([f"{each.target.label}, {each.target.value!r}" for each in blamed])
    if len(blamed) > 1:
        return DrawsError(
            f"No weights on the draws meet the conditions on {named}, together: they contradict each other, or are too "
            "far from the forecast. Relax one, or raise num_samples."
        )
    return DrawsError(
        f"No weights on the draws can reach the condition on {named}: the draws run from {blamed[0].values.min():.4g} "
        f"to {blamed[0].values.max():.4g}. Relax it, raise num_samples, or give it to fit.forecast, which moves them."
    )


def tilted(simulation: Simulation, targets: Sequence[Target]) -> tuple[Simulation, dict[str, float]]:
    """The draws resampled by the weights closest to equal that meet the targets, and the diagnostics of those."""
    wanted = [_moments(simulation, target) for target in targets]
    if (solved := _solved(wanted)) is None:
        raise _unreachable(wanted)
    weights, gaps = solved
    draws = tilting.balanced_resample(weights, gaps, next(simulation.leaves()).fit._estimate.generator("tilt"))
    if too_few(size := effective_size(np.bincount(simulation.copies, weights)), len(weights)):
        alone = [tilting.divergence(found[0]) if (found := _solved([each])) else np.inf for each in wanted]
        warn(
            f"Tilting leaves {size:.0f} effective draws of {len(weights):,}, above all because of the condition on "
            f"{targets[int(np.argmax(alone))].label}. Raise num_samples, or give it to fit.forecast, which moves them."
        )
    mixture = Mixture((simulation,), np.zeros(len(draws), int), draws, gaps[draws])
    return mixture, {"effective draws": size, "divergence": tilting.divergence(weights)}
