"""A fitted model, and the questions that can be asked of it."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.analysis.forecast import simulate
from bvarjax.analysis.responses import responses
from bvarjax.data.observations import future_dates, future_exog, locate
from bvarjax.errors import ModelError, suggest
from bvarjax.models.base import Estimate, Model
from bvarjax.models.reduced import ReducedForm
from bvarjax.results import labelling, summary
from bvarjax.results.draws import Draws
from bvarjax.results.report import Report
from bvarjax.spec import check_integer

MAX_HORIZON = 10_000


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `bv.fit`. It never changes, and the same question always gets the same draws."""

    _estimate: Estimate

    @functools.cached_property
    def _reduced(self) -> ReducedForm:
        return self.model.reduce(self._estimate)

    @property
    def model(self) -> Model:
        """The model, as it was given."""
        return self._estimate.model

    @property
    def data(self) -> pd.DataFrame:
        """The series that were used, initial lags and training sample included."""
        return self._estimate.observations.series.copy()

    @functools.cached_property
    def _posterior(self) -> xr.Dataset:
        return labelling.posterior(self._reduced)

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, over `chain` and `draw`."""
        return self._posterior.copy()

    @property
    def hyperparameters(self) -> pd.Series:
        """Each hyperparameter's fixed value, optimum or posterior median."""
        return summary.hyperparameter_table(self._estimate)["value"].rename(None)

    @property
    def log_marginal_likelihood(self) -> float | None:
        """The log density of the data at the fixed or optimised hyperparameters; None if the model has none."""
        value = self._estimate.constants.get("log_marginal_likelihood")
        return None if value is None else float(value)

    def mean(self, name: str) -> xr.DataArray:
        """The posterior mean of a variable of `posterior`: exact where there is a closed form."""
        estimate = self._estimate
        values = self._reduced.mean(name)
        if values is None and name not in estimate.draws:
            raise ModelError(f"The posterior has no {name!r}. {suggest(name, {'coefs', 'cov', *estimate.draws})}")
        return labelling.constant(estimate, name, estimate.pooled(name).mean(0) if values is None else values.copy())

    def summary(self) -> Report:
        """The model, sample, hyperparameters, coefficients and convergence, for a terminal or a notebook."""
        return summary.summary(self._reduced)

    def diagnostics(self) -> Report:
        """R-hat, effective sample sizes, the optimiser's outcome and the share of unstable draws."""
        return summary.diagnostics(self._reduced)

    def forecast(self, horizon: int, *, exog: Any = None, drift: bool = True) -> Draws:
        """Draws from the predictive distribution, over `time` and `variable`.

        Args:
            horizon: The number of dates ahead.
            exog: The future path of the exogenous regressors, if the model has any.
            drift: Whether drifting parameters go on drifting, or are held at the last date.
        """
        check_integer("horizon", horizon, 1, MAX_HORIZON)
        estimate, reduced = self._estimate, self._reduced
        exog = future_exog(estimate.observations, exog, horizon)
        future = reduced.future(estimate.generator("future")) if drift else itertools.repeat(reduced.at(-1))
        paths = simulate(future, reduced.history(), exog, estimate.generator("forecast"))
        dates = future_dates(reduced.dates, horizon)
        return Draws(labelling.by_draw(estimate, "forecast", paths, time=dates, variable=reduced.series), self.data)

    def irf(self, horizon: int, *, at: Any = None) -> Draws:
        """Responses to one-standard-deviation Cholesky shocks, over `[time,] horizon, variable, shock`."""
        check_integer("horizon", horizon, 0, MAX_HORIZON)
        reduced = self._reduced
        coords = {"horizon": np.arange(horizon + 1), "variable": reduced.series, "shock": reduced.variables}
        dates = [-1] if at is None else [locate(reduced.dates, date, "at") for date in np.atleast_1d(at)]
        values = np.stack([responses(v, np.linalg.cholesky(v.cov), horizon) for v in map(reduced.at, dates)], 1)
        if reduced.time_varying:
            return Draws(labelling.by_draw(self._estimate, "response", values, time=reduced.dates[dates], **coords))
        return Draws(labelling.by_draw(self._estimate, "response", values[:, 0], **coords))

    def __repr__(self) -> str:
        dates = self._reduced.dates
        return f"Fit of {self.model!r}, {dates[0]} to {dates[-1]}"
