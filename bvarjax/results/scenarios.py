"""Forecasts under conditions: through which shocks, whether the parameters learn from them, and how plausibly."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.analysis import soft_conditions
from bvarjax.analysis.conditional import (
    ByCondition,
    Conditions,
    Driving,
    Met,
    Problems,
    Roots,
    condition,
    listing,
    log_likelihood,
    substituted,
)
from bvarjax.analysis.explosive import warn_if_explosive
from bvarjax.analysis.forecast import Drawn, Start, held_path, parameter_path, simulate
from bvarjax.analysis.resampling import effective_size, resample
from bvarjax.analysis.selection import Selection, positions
from bvarjax.core.errors import DataError, DrawsError, ModelError, check_choice, warn
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR, take
from bvarjax.identify import Cholesky
from bvarjax.identify.base import Identification, Scheme, bound, shocks_along
from bvarjax.numerics.either_library import covariance_root
from bvarjax.results.conditions import Around, Between, Condition
from bvarjax.results.labelling import judged, require_finite, too_few
from bvarjax.results.linear_targets import Linear, SeriesPaths, on_shadows
from bvarjax.results.reporting import Reporting
from bvarjax.results.targets import Target, targets

_MOST_PASSES = 100


@dataclasses.dataclass(frozen=True)
class Scenario:
    """All that decides a forecast's paths, besides the fit and the exogenous regressors."""

    conditions: tuple[Condition, ...] = ()  # with a period for each value
    identification: Identification | None = None
    learn: bool = False
    drift: bool = True
    latent: bool = False  # whether the VAR's own variables are reported, which no floor holds up

    def __post_init__(self) -> None:
        check_choice("learn", self.learn, (True, False))
        check_choice("drift", self.drift, (True, False))


def taken(future: Sequence[VAR], draws: np.ndarray) -> list[VAR]:
    """Some draws of a path of parameters. What its dates shared, they still share."""
    copies: dict[int, Any] = {}

    def once(part: Any) -> Any:
        if id(part) not in copies:
            copies[id(part)] = take(part, draws) if isinstance(part, np.ndarray | None) else part.take(draws)
        return copies[id(part)]

    return [var._replace(coefs=once(var.coefs), cov=once(var.cov), measurement=once(var.measurement)) for var in future]


class Identified(NamedTuple):
    """A path of parameters with the shocks of its first dates."""

    future: list[VAR]
    impacts: list[np.ndarray]  # at each of those dates, (draw, n, shock)
    covs: list[np.ndarray]  # that they were identified from, which may lack the scales of outliers
    source: np.ndarray  # the fit's draw in each place
    diagnostics: dict[str, Any]


def identified(scheme: Scheme, reduced: ReducedForm, future: list[VAR], dates: pd.Index) -> Identified:
    """Identify the shocks at `dates`, which are the first of the path's."""
    steps, count = list(shocks_along(scheme, reduced, future, dates)), len(future[0].coefs)
    if (source := steps[0][1].source) is not None:
        future = taken(future, source)
    elif reduced.time_varying and any(shocks.facts for _, shocks in steps):  # Some draws may have borrowed at a date.
        future = [var for var, _ in steps] + future[len(steps) :]
    diagnostics = judged([shocks.facts for _, shocks in steps], dates if reduced.time_varying else None, count)
    source = np.arange(count) if source is None else source
    return Identified(
        future, [shocks.impact for _, shocks in steps], [var.cov for var, _ in steps], source, diagnostics
    )


class Conditioning:
    """One run of a conditional forecast. `run` fills in the paths.

    Attributes:
        paths: The selected series, with shadow values where there is a floor.
        source: The fit's draw behind each path.
        problems: The linear problem that was solved.
        kept: The paths that count, which whoever reweights them sets.
        in_sample: The soft targets that involve no future row, which only reweighting can meet.
    """

    paths: SeriesPaths
    problems: Problems
    kept: np.ndarray | slice = slice(None)

    def __init__(
        self, reduced: ReducedForm, reporting: Reporting, exog: np.ndarray, selection: Selection, scenario: Scenario
    ) -> None:
        self._reduced, self._reporting, self._exog = reduced, reporting, exog
        self._selection, self._scenario = selection, scenario
        self._future = held_path(parameter_path(reduced, len(exog), scenario.drift), len(exog))
        self._start, self.source = Start.of(reduced), np.arange(len(self._future[0].coefs))
        self._driving: Driving | None = None
        self._centre: np.ndarray | None = None
        self.diagnostics: dict[str, Any] = {}
        self.in_sample: list[Target] = []
        self._implied: list[tuple[Target, list[str]]] = []
        self._targets, self._linear = self._independent(targets(scenario.conditions, reporting.ahead))
        self._soft = np.array([target.soft for target in self._targets], bool)

    def linear(self, wanted: Sequence[Target]) -> Linear:
        """These targets, made linear around the median of the draws' mean paths."""

        def centre() -> np.ndarray:
            if self._centre is None:
                self._centre = np.median(self._means(), axis=0)
            return self._centre

        return Linear(wanted, self._reporting, self._selection, centre)

    def _means(self) -> SeriesPaths:
        means = simulate(self._future, self._start.take(self.source), self._exog, self._selection, None)
        require_finite("forecast", means)
        return means

    def _independent(self, wanted: list[Target]) -> tuple[list[Target], Linear]:
        """The values, the distributions and then the intervals, without those that earlier ones settle."""
        for target in wanted:
            if isinstance(target.value, Between) and target.value.probability is not None:
                raise ModelError(f"The condition on {target.label} has a probability, which only tilt can meet.")
        wanted = _merged(list(on_shadows(wanted, self._reporting)))
        wanted.sort(key=lambda target: 2 if target.ends[0] < target.ends[1] else int(target.soft))
        linear = self.linear(wanted)
        for place, others in (implied := linear.implied()).items():
            if len(others):
                self._implied.append((wanted[place], [wanted[other].label for other in others]))
            elif wanted[place].soft and linear.into_past[place]:
                self.in_sample.append(wanted[place])
            else:
                raise DataError(
                    f"The condition on {wanted[place].label} lies within the sample's rows. Enter the value in the "
                    "data and forecast from fit.update(data), or drop it."
                )
        kept = [target for place, target in enumerate(wanted) if place not in implied]
        return kept, self.linear(kept) if implied else linear

    def run(self) -> "Conditioning":
        """Simulate the paths, and move them to meet the targets."""
        self._identify()
        informing, soft = self._linear.into_past | self._scenario.learn, self._soft
        if (informing & ~soft).any():
            self._learn(informing & ~soft)
        self._simulate()
        warn_if_explosive(self._reduced, len(self._exog), self._scenario.drift, self._in_own_places())
        if not self._targets:
            return self
        stated, cost = self._linear.conditions(self.source), 0.0
        conditions = stated
        if soft.any():
            goals, cost = self._soft_goals(stated)
            if (informing & soft).any():
                self._learn_from_goals(informing, goals)
                self._simulate()
                stated = self._linear.conditions(self.source)
            conditions = self._with_goals(stated, goals)
        met = condition(self.paths, conditions, self.problems, self._generator("intervals"), stated.low)
        self._finish(conditions, met)
        shocks = len(self._exog) * self._future[0].size
        self.diagnostics |= _plausibility(float(np.median(met.divergence)) + cost, shocks)
        return self

    def normals(self, wanted: Sequence[Target]) -> tuple[ByCondition, Roots]:
        """After `run`, the mean and covariance of these targets' values, given all but the shocks left free."""
        linear = self.linear(wanted)
        free, cov = self.problems.untouched(linear.weights)
        return (linear.values(self.paths, self.source) - free)[self.kept], cov[self.kept]

    def _generator(self, purpose: str) -> np.random.Generator:
        return self._reduced.estimate.generator(purpose)

    def _in_own_places(self) -> np.ndarray:
        """The paths' last values by the fit's draw; a draw that was left out counts as a typical one."""
        last = np.tile(np.median(self.paths[:, -1], axis=0), (len(self.paths), 1))
        last[self.source] = self.paths[:, -1]
        return last

    def _identify(self) -> None:
        wanted, scenario = [target.condition.shocks for target in self._targets], self._scenario
        if all(shocks is None for shocks in wanted):
            return
        identification = Cholesky() if scenario.identification is None else scenario.identification
        scheme = bound(identification, self._reduced, "Conditioning through chosen shocks")
        allowed = np.zeros((len(wanted), len(scheme.names)), bool)
        for row, shocks in zip(allowed, wanted, strict=True):
            row[[] if shocks is None else positions(scheme.names, shocks, "shocks")] = True
        dates = self._reporting.ahead[: np.nonzero(self._linear.weights)[1].max() + 1]
        self._future, impacts, covs, self.source, self.diagnostics = identified(
            scheme, self._reduced, self._future, dates
        )
        used, distinct = allowed.any(axis=0), {id(each): (each, cov) for each, cov in zip(impacts, covs, strict=True)}
        turned = {key: np.linalg.solve(covariance_root(cov), each[..., used]) for key, (each, cov) in distinct.items()}
        self._driving = Driving([turned[id(each)] for each in impacts], allowed[:, used])

    def _keep(self, draws: np.ndarray, effective: float, far: str) -> None:
        """Go on with these draws, which the conditions have made likely."""
        self._future, self.source = taken(self._future, draws), self.source[draws]
        if self._driving is not None:
            kept = {key: each[draws] for key, each in {id(each): each for each in self._driving.rotations}.items()}
            self._driving = self._driving._replace(rotations=[kept[id(each)] for each in self._driving.rotations])
        name = "effective draws after learning"
        self.diagnostics[name] = min(effective, self.diagnostics.get(name, np.inf))
        if too_few(effective, len(draws)):
            warn(
                f"Learning from the conditions leaves {effective:.0f} effective draws: they are far from what the fit "
                f"expects, above all that on {far}. Raise num_samples, or set learn=False and enter any value of an "
                "unfinished period by fit.update."
            )

    def _learn(self, informing: np.ndarray) -> None:
        """Resample the draws by the likelihood of these values and intervals."""
        conditions, generator = self._linear.conditions(self.source).some(informing), self._generator("learn")
        means, problems = conditions.values(self._means()), Problems(conditions, self._future, self._selection)
        log_weights = log_likelihood(conditions, means, problems, generator)
        weights = np.exp(log_weights - log_weights.max())
        self._keep(resample(weights, generator), effective_size(weights), _farthest(conditions, means))

    def _simulate(self) -> None:
        drawn: list[Drawn] = []
        start, conditions = self._start.take(self.source), self._linear.conditions(self.source)
        self.paths = simulate(self._future, start, self._exog, self._selection, self._generator("forecast"), drawn)
        require_finite("forecast", self.paths)
        again = bool(self._targets and (self._linear.converted or self._soft.any()))
        self.problems = Problems(conditions, self._future, self._selection, drawn, self._driving, keep=again)

    def _soft_goals(self, stated: Conditions) -> tuple[ByCondition, float]:
        """Each draw's value of each soft target, from the values that it has given the exact ones."""
        soft, exact = self._soft, int(self._soft.argmax())
        own, gaps = self._linear.values(self.paths, self.source)[:, soft], stated.low - stated.values(self.paths)
        for problem in self.problems if exact else ():
            x = substituted(problem.root[:, :exact, :exact], gaps[problem.draws, :exact])
            own[problem.draws] += (problem.root[:, soft, :exact] @ x[..., None])[..., 0]
        laws = [target.value for target in self._targets if target.soft and isinstance(target.value, Around)]
        return soft_conditions.goals(own, *np.array([(law.mean, law.sd) for law in laws], float).T)

    def _with_goals(self, stated: Conditions, goals: ByCondition) -> Conditions:
        low, high = (np.array(np.broadcast_to(end, (len(goals), len(self._soft)))) for end in stated[1:3])
        low[:, self._soft] = high[:, self._soft] = goals - take(self._linear.offsets, self.source)[:, self._soft]
        return stated._replace(low=low, high=high)

    def _learn_from_goals(self, informing: np.ndarray, goals: ByCondition) -> None:
        """Give each place a draw of the parameters and the past from their posterior given that place's goals."""
        stated = self._linear.conditions(self.source)
        conditions, soft = stated.some(informing & stated.exact), self._soft[informing & stated.exact]
        means, exact = conditions.values(self._means()), int(soft.argmax())
        root = np.concatenate([problem.root for problem in Problems(conditions, self._future, self._selection)])
        x = substituted(root[:, :exact, :exact], (conditions.low - means)[:, :exact])
        offsets = take(self._linear.offsets, self.source)[:, informing & self._soft]
        expected = means[:, soft] + (root[:, exact:, :exact] @ x[..., None])[..., 0] + offsets
        chosen = soft_conditions.likely_draws(
            goals[:, informing[self._soft]], expected, root[:, exact:, exact:], self._generator("learn from goals")
        )
        self._keep(*chosen, _farthest(conditions.some(soft), means[:, soft]))

    def _finish(self, conditions: Conditions, met: Met) -> None:
        """Check the paths, and remove what curvature and rounding left between them and the targets."""
        paths, used = self.paths, conditions.weights.any(axis=0)
        size = met.unit + np.abs(conditions.weights[:, used]) @ np.median(np.abs(paths[:256, used]), axis=0)
        if not (np.abs(conditions.values(paths) - met.values) <= 1e-6 * (size + np.abs(met.values))).all():
            raise DrawsError(
                "The conditions need shocks too large to compute with. Drop the later ones, allow more shocks, or "
                "tighten the prior if some draws are explosive."
            )
        goals = met.values + take(self._linear.offsets, self.source)
        if self._linear.converted:
            self._converge(goals, met.unit, 1e-11 * (size + np.abs(goals)))
        for target, weights, goal in zip(self._targets, conditions.weights, goals.T, strict=True):
            plain = target.period in self._reporting.steps and not target.condition.units
            if plain and np.count_nonzero(weights) == 1:
                paths[:, weights != 0] = goal[:, None] / weights.sum()
        if self._implied:
            values = self.linear([target for target, _ in self._implied]).values(paths, self.source)
            for (target, others), own in zip(self._implied, values.T, strict=True):
                _check_implied(target, others, own)

    def _converge(self, goals: ByCondition, unit: ByCondition, tolerance: ByCondition) -> None:
        """Meet the exact values by Broyden's method, which starts from the linear conditions' slopes."""
        inverse: np.ndarray = np.tile(np.eye(goals.shape[1]), (len(goals), 1, 1))
        miss = (goals - self._linear.values(self.paths, self.source)) / unit
        for _ in range(_MOST_PASSES):
            unmet = np.max(np.abs(miss * unit) / tolerance, axis=1) > 1
            if not np.isfinite(miss).all() or not unmet.any():
                break
            step = (inverse @ miss[..., None])[..., 0] * np.expand_dims(unmet, 1)
            step /= np.maximum(np.linalg.norm(step, axis=1) / (4 * np.linalg.norm(miss, axis=1) + 1), 1)[:, None]
            for problem in self.problems:
                if unmet[problem.draws].any():
                    self.paths[problem.draws] += problem.response((step * unit)[problem.draws])
            before, miss = miss, (goals - self._linear.values(self.paths, self.source)) / unit
            foreseen = (inverse @ (before - miss)[..., None])[..., 0]
            slope, length = np.vecdot(step, foreseen), np.vecdot(step, step)
            slope = np.where(slope > 0.1 * length, slope, np.maximum(length, 1e-300))  # A path at its floor is flat.
            inverse += ((step - foreseen) / np.expand_dims(slope, 1))[..., None] * (step[:, None] @ inverse)
        if not (met := (np.abs(miss * unit) <= tolerance).all(axis=0)).all():
            unmet_labels = [target.label for target, done in zip(self._targets, met, strict=True) if not done]
            raise DrawsError(
                f"Some draws cannot reach the conditions on {listing(unmet_labels[:6])}: they lie too far from the "
                "forecast for these units, or a floor is in the way. Give them in the data's units and frequency."
            )


def _merged(wanted: list[Target]) -> list[Target]:
    """The targets, with several intervals for one value replaced by the part that they share."""
    found: dict[object, Target] = {}
    for place, target in enumerate(wanted):
        key = target.label if isinstance(target.value, Between) else place
        if (other := found.get(key)) is not None:
            low, high = max(target.ends[0], other.ends[0]), min(target.ends[1], other.ends[1])
            if low > high:
                raise ModelError(
                    f"The conditions on {target.label} contradict each other: {other.value!r} and {target.value!r}."
                )
            target = other._replace(value=Between(low, high))
        found[key] = target
    return list(found.values())


def _check_implied(target: Target, others: list[str], values: np.ndarray) -> None:
    """A target that others settle does no harm if they meet it."""
    (low, high), slack = target.ends, 1e-8 * (1 + np.abs(values).mean())
    if target.soft or values.min() < low - slack or values.max() > high + slack:
        least, most = (f"{end:.4g}" for end in (values.min(), values.max()))
        raise ModelError(
            f"The condition on {target.label}, {target.value!r}, cannot be met: it contradicts the "
            f"condition{'s' * (len(others) > 1)} on {listing(others)}, by which it is "
            f"{least if least == most else f'{least} to {most}'}. Drop one of them."
        )


def _farthest(conditions: Conditions, expected: ByCondition) -> str:
    """The label of the condition that lies furthest from what the draws expect."""
    distance = np.abs(np.clip(expected, conditions.low, conditions.high) - expected).mean(axis=0) / expected.std(axis=0)
    return conditions.labels[distance.argmax()]


def _plausibility(divergence: float, shocks: int) -> dict[str, float]:
    """The divergence, and the bias of a coin whose tosses, one for each future shock, diverge as much."""
    return {"plausibility": float(1 + np.sqrt(-np.expm1(-2 * divergence / shocks))) / 2, "divergence": divergence}
