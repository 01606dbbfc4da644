"""Scoring a fit whose sample does not end cleanly at the origin, or that sees some series only in sums."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis import pooling, scores
from bvarjax.analysis.forecast import Start, held_path, parameter_path, simulate
from bvarjax.analysis.selection import Selection
from bvarjax.analysis.shock_effects import covariance
from bvarjax.analysis.update import spaced_series
from bvarjax.backtesting.record import Target
from bvarjax.core.errors import ModelError
from bvarjax.core.reduced import ReducedForm


@dataclasses.dataclass(frozen=True, eq=False)
class RaggedTarget(Target):
    """A `Target` whose own horizons count from the end of the model's sample, and the backtest's beside them.

    Attributes:
        outcomes: The scored series at each of the backtest's horizons.
        unknown: True for each of those that is to be forecast, not having been published.
        steps: How far each horizon lies after the model's sample. Zero is its last row.
    """

    outcomes: pd.DataFrame
    unknown: np.ndarray
    steps: list[int]

    @property
    def tables(self) -> tuple[pd.DataFrame, ...]:
        return self.actual, self.exog, self.outcomes.where(self.unknown)

    def _record(
        self, reduced: ReducedForm, exact_mean: np.ndarray | None, found: dict[int, scores.Scores]
    ) -> dict[str, Any]:
        spaced = spaced_series(reduced.estimate) if getattr(reduced.estimate.model, "aggregation", None) else {}
        kernels = [spaced[name].weights if name in spaced else np.ones(1) for name in self.outcomes]
        summed = np.array([len(kernel) > 1 for kernel in kernels])
        plain = [
            step > 0 and asked.any() and not summed[asked].any()
            for step, asked in zip(self.steps, self.unknown, strict=True)
        ]
        ahead = sorted(set(self.horizons) & {step for step, simple in zip(self.steps, plain, strict=True) if simple})
        by_step = Target(self.actual, self.exog, ahead, self.drift)._record(reduced, exact_mean, found)
        shape = self.unknown.shape
        record = {name: np.full(shape[:1] if "joint" in name else shape, np.nan) for name in scores.Scores._fields}
        quantiles = np.full((*shape, len(pooling.NORMAL_SCORES)), np.nan)
        for row in np.flatnonzero(self.unknown.any(axis=1)):
            step, asked = self.steps[row], self.unknown[row]
            if plain[row]:
                scored, kept = {name: values[ahead.index(step)] for name, values in by_step.items()}, asked
                quantiles[row] = scored["quantiles"]
            else:
                own = {name: kernels[place] for place, name in enumerate(self.outcomes) if asked[place]}
                scored, kept = (
                    self._of_sums(reduced, own, step, self.outcomes.to_numpy()[row, asked])._asdict(),
                    asked[asked],
                )
            for name, values in record.items():
                if values.ndim > 1:
                    values[row, asked] = np.asarray(scored[name])[kept]
                elif asked.all():
                    values[row] = scored[name]
        return {name: values.tolist() for name, values in record.items()} | {"quantiles": quantiles.tolist()}

    def _of_sums(
        self, reduced: ReducedForm, kernels: dict[str, np.ndarray], step: int, actual: np.ndarray
    ) -> scores.Scores:
        """The scores of weighted sums that end at this step.

        Each draw is a normal. Where a sum holds unobserved values of the sample, a draw fixes those, so the spread of
        the draws' means is moved into their covariances, which keeps the predictive mean and covariance.
        """
        back, selection = max(map(len, kernels.values())), Selection(reduced, list(kernels))
        weights = np.zeros((len(kernels), back + step, len(kernels)))
        for place, kernel in enumerate(kernels.values()):
            weights[place, -len(kernel) :, place] = kernel[::-1]
        past = reduced.imputed(back, reduced.series.get_indexer(selection.names))
        mean = settled = np.tensordot(past, weights[:, :back], ((1, 2), (1, 2)))
        cov = np.zeros((len(mean), len(kernels), len(kernels)))
        if step:
            future = held_path(parameter_path(reduced, step, self.drift), step)
            paths = simulate(future, Start.of(reduced), self.exog.to_numpy()[:step], selection, None)
            mean = settled + np.tensordot(paths, weights[:, back:], ((1, 2), (1, 2)))
            cov = covariance(weights[:, back:], future, selection)
        if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
            raise ModelError(f"The forecast overflows {step} rows after the sample. Tighten the prior.")
        if np.ptp(settled, axis=0).any():
            mean, cov = np.broadcast_to(mean.mean(axis=0), mean.shape), cov + np.cov(mean.T, ddof=0)
        return scores.gaussian_mixture(mean, cov, actual, reduced.floor_of(kernels))
