"""From one fit to its small record of scores. This runs in the worker, so draws never travel or pile up."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
import pandas as pd

from bvarjax.analysis import integrated_score, pooling, scores
from bvarjax.analysis.explosive import warn_if_explosive
from bvarjax.analysis.forecast import moments, parameter_path, unscaled_path
from bvarjax.core.design import lagged
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Estimate
from bvarjax.core.model import Model
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.var import VAR
from bvarjax.inference.convergence import warn_if_unconverged
from bvarjax.numerics import niw
from bvarjax.results.monitoring import Forecasts
from bvarjax.results.summary import hyperparameter_table


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """What is forecast from one origin: the scored series and the exogenous regressors at the dates after it."""

    actual: pd.DataFrame
    exog: pd.DataFrame
    horizons: list[int]
    drift: bool

    @property
    def tables(self) -> tuple[pd.DataFrame, ...]:
        """The data that the record depends on besides the window, for a checkpoint to compare."""
        return self.actual, self.exog

    @property
    def forecasts(self) -> Forecasts:
        """Those that must converge, for the scores to."""
        return Forecasts(tuple(self.horizons) or (1,), tuple(self.actual.columns))

    def score(self, estimate: Estimate) -> dict[str, Any]:
        """The record of a fitted model."""
        reduced = cast(Model, estimate.model).reduce(estimate)
        law, exact = reduced.next_law(), {}
        if law is not None and self.horizons[0] == 1:
            first = next(parameter_path(reduced, 1))
            if first.measurement is None and (self.drift or np.array_equal(first.cov, reduced.at(-1).cov)):
                exact[1] = self._student(law, reduced)
        mean = estimate.constants.get("mean_coefs") if law is None else np.asarray(law.mean)
        record = self._record(reduced, mean, exact)
        return record | {"hyperparameters": hyperparameter_table(estimate)["value"].to_dict()}

    def score_benchmark(self, reduced: ReducedForm) -> dict[str, Any]:
        """The record of a benchmark."""
        return self._record(reduced, None, {}) | {"hyperparameters": {}}

    def _student(self, law: niw.Moments, reduced: ReducedForm) -> scores.Scores:
        """One step ahead, y ~ t(x'M, (1 + x'Vx) S / d, d) with d = ν - n + 1."""
        rows, recent = reduced.series.get_indexer(self.actual.columns), reduced.history()[0, -reduced.lags :]
        exog = np.repeat(self.exog.to_numpy()[:1], reduced.lags + 1, axis=0)
        x = lagged(np.concatenate([recent, recent[:1]]), reduced.lags, reduced.intercept, exog).x[0]
        df, root = float(law.df) - len(law.scale_root) + 1, np.asarray(law.scale_root)[rows]
        if df <= 2:
            raise ModelError("The predictive distribution has no variance. Lengthen the window, or lower lags.")
        scale = (1 + np.sum((x @ np.asarray(law.var_root)) ** 2)) * root @ root.T / df
        return scores.student(x @ np.asarray(law.mean)[:, rows], scale, df, self.actual.to_numpy()[0])

    def _integrated(self, reduced: ReducedForm, horizon: int, simulated: scores.Scores) -> scores.Scores:
        """The scores with the scales of any tails integrated out of the joint one."""
        if (tails := reduced.tails) is None:
            return simulated
        path, actual = list(unscaled_path(reduced, horizon, self.drift)), self.actual.to_numpy()[horizon - 1]
        exog, names = self.exog.to_numpy(), list(self.actual.columns)
        score, error = integrated_score.joint_log_score(reduced, tails, path, exog, names, actual)
        return simulated._replace(joint_log_score=score, joint_log_score_error=error)

    def _record(
        self, reduced: ReducedForm, exact_mean: np.ndarray | None, found: dict[int, scores.Scores]
    ) -> dict[str, Any]:
        """Each score as a list over the horizons that have an outcome. Those in `found` are known already."""
        horizons = [horizon for horizon in self.horizons if horizon <= len(self.actual)]
        quantiles = np.full((len(horizons), self.actual.shape[1], len(pooling.NORMAL_SCORES)), np.nan)
        if wanted := [horizon for horizon in horizons if horizon not in found]:
            future = _recentred(parameter_path(reduced, wanted[-1], self.drift), exact_mean)
            exog = self.exog.to_numpy()[: wanted[-1]]
            given = moments(reduced, exog, list(self.actual.columns), joint=True, future=future)
            assert given.cov is not None
            floor = reduced.floor_of(self.actual.columns)
            warn_if_explosive(reduced, wanted[-1], self.drift, given.mean[:, -1], given.var[:, -1])
            for horizon in wanted:
                mean, cov = given.mean[:, horizon - 1], given.cov[:, horizon - 1]
                if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
                    raise ModelError(f"The forecast overflows at horizon {horizon}. Tighten the prior.")
                found[horizon] = scores.gaussian_mixture(mean, cov, self.actual.to_numpy()[horizon - 1], floor)
                found[horizon] = self._integrated(reduced, horizon, found[horizon])
                sample = pooling.stratified(mean, given.var[:, horizon - 1])
                quantiles[horizons.index(horizon)] = pooling.quantiles(sample if floor is None else sample.clip(floor))
        if not horizons:
            return {}
        by_score = zip(scores.Scores._fields, *(found[horizon] for horizon in horizons), strict=True)
        return {name: np.array(values).tolist() for name, *values in by_score} | {"quantiles": quantiles.tolist()}


@dataclasses.dataclass(frozen=True, eq=False)
class Judged:
    """A target's `score`, after any warning about the chains, and with their worst diagnostics in the record."""

    score: Callable[[Estimate], dict[str, Any]]
    forecasts: Forecasts

    def __call__(self, estimate: Estimate) -> dict[str, Any]:
        found, record = warn_if_unconverged(estimate, self.forecasts), self.score(estimate)
        if found is None:
            return record
        settings = estimate.settings if estimate.ends is None else estimate.ends.settings
        worst = {"r_hat": found["r_hat"].max(), "ess": found["ess"].min(), "ess_tail": found["ess_tail"].min()}
        worst |= {"sweeps": settings.sweeps, "num_warmup": settings.num_warmup}
        return record | {"convergence": {name: float(value) for name, value in worst.items()}}


def _recentred(future: Iterator[VAR], mean: np.ndarray | None) -> Iterator[VAR]:
    """The draws of constant coefficients moved onto their exact mean, where that is known.

    This removes the simulation noise of a point forecast: wholly one step ahead, and to first order beyond.
    """
    moved = None
    for var in future:
        if moved is None and mean is not None and mean.shape == var.coefs.shape[1:]:
            moved = var.coefs + (mean - var.coefs.mean(axis=0))
        yield var if moved is None else var._replace(coefs=moved)
