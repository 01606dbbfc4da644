"""A fitted model, and the questions that can be asked of it."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import pandas as pd
import xarray as xr

from bvarjax.core.errors import ModelError, suggest
from bvarjax.core.estimate import Estimate
from bvarjax.core.model import Model
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Dates, Names, Table
from bvarjax.identify import Cholesky, Generalized
from bvarjax.identify.base import Identification
from bvarjax.results import forecasts, history, labelling, paths, storage, structural, summary
from bvarjax.results.draws import Draws
from bvarjax.results.report import Report
from bvarjax.results.sensitivity import Sensitivity, sensitivity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHOLESKY, _GENERALIZED = Cholesky(), Generalized()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `bv.fit`. It never changes, and the same question always gets the same draws.

    Several methods share these arguments:

    - `at`: a date, a list, a slice or "all". It matters only where the parameters vary over time.
    - `variables`: the series to report, by default all that were observed. For a factor model they may include
      factors, and "var" stands for the variables of its VAR.
    - `cumulate`: True or a list of names, for running sums over the horizon; or "levels", which sums each series
      as often as `bv.transform` differenced it.
    """

    _estimate: Estimate

    @functools.cached_property
    def _reduced(self) -> ReducedForm:
        return self.model.reduce(self._estimate)

    @property
    def model(self) -> Model:
        """The model, as it was given."""
        return cast(Model, self._estimate.model)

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

    def draws(self, name: str, *, at: Dates | None = None) -> Draws:
        """One variable of `posterior`, such as "coefs", "factors" or "inclusion", with summaries and a plot."""
        return labelling.parameter(self._reduced, name, at)

    def forecast(
        self,
        horizon: int,
        *,
        exog: Table | None = None,
        conditions: Table | None = None,
        shocks: Names | None = None,
        identification: Identification | None = None,
        drift: bool = True,
        method: str = "iterated",
        variables: Names | None = None,
        cumulate: Names = False,
    ) -> Draws:
        """Draws from the predictive distribution, over `time` and `variable`.

        Args:
            horizon: The number of dates ahead.
            exog: The future path of the exogenous regressors, if the model has any.
            conditions: A DataFrame of future dates by series, NaN where a value is free. Every draw meets them,
                and they inform earlier dates as well as later ones. They do not update the parameters.
            shocks: The only shocks that may move to meet the conditions; by default all may.
            identification: What those shocks are; by default `bv.identify.Cholesky()`.
            drift: Whether drifting parameters go on drifting, or are held at the last date.
            method: "iterated", or for a `BVAR` "direct": the model is estimated again for each horizon, and the
                dates of a draw are independent.
            variables: The series to report.
            cumulate: Which series to sum from the end of the sample, turning growth into a change in level.
        """
        scenario = forecasts.Scenario(conditions, shocks, identification)
        return forecasts.forecast(self._reduced, horizon, exog, scenario, drift, method, variables, cumulate)

    def irf(
        self,
        horizon: int,
        identification: Identification = _CHOLESKY,
        *,
        at: Dates | None = None,
        variables: Names | None = None,
        shocks: Names | None = None,
        scale: str = "sd",
        cumulate: Names = False,
    ) -> Draws:
        """Impulse responses over `[time,] horizon, variable, shock`, at horizons 0 to `horizon`.

        Args:
            horizon: The last horizon.
            identification: A member of `bv.identify`.
            at: The dates of the shock, by default the last. The parameters stay as they are at that date.
            variables: The series to report.
            shocks: The shocks to report.
            scale: "sd" for shocks of one standard deviation, "unit" for shocks that move their own variable by
                one on impact.
            cumulate: Which responses to sum over horizons.
        """
        return structural.irf(self._reduced, horizon, identification, at, variables, shocks, scale, cumulate)

    def multipliers(
        self, horizon: int, *, at: Dates | None = None, variables: Names | None = None, cumulate: Names = False
    ) -> Draws:
        """Responses to a rise of one, for one date, in each exogenous regressor: `[time,] horizon, variable, exog`.

        With `cumulate=True` they are the responses to a lasting rise.
        """
        return structural.multipliers(self._reduced, horizon, at, variables, cumulate)

    def fevd(
        self,
        horizon: int,
        identification: Identification = _CHOLESKY,
        *,
        at: Dates | None = None,
        variables: Names | None = None,
        cumulate: Names = False,
    ) -> Draws:
        """Each shock's share in the variance of forecast errors, over `[time,] horizon, variable, shock`.

        Horizons run from 1, the impact alone, to `horizon`. Shares sum to one: shocks left unidentified appear
        together as "other", and a panel series' own noise as "noise".
        """
        return structural.fevd(self._reduced, horizon, identification, at, variables, cumulate)

    def historical_decomposition(
        self, identification: Identification = _CHOLESKY, *, at: Dates | None = None, variables: Names | None = None
    ) -> Draws:
        """What each shock has contributed to each series, over `time, variable, shock`.

        In every draw the sum over `shock` is the data. After the identified shocks come "other" (any that are
        not), "noise" (a panel series' own) and "baseline": the path from the initial values, intercepts and
        exogenous regressors alone.
        """
        return history.decomposition(self._reduced, identification, at, variables)

    def shocks(self, identification: Identification = _CHOLESKY, *, at: Dates | None = None) -> Draws:
        """The structural shocks, in standard deviations, over `time` and `shock`."""
        return history.shocks(self._reduced, identification, at)

    def fitted(self, *, at: Dates | None = None, variables: Names | None = None) -> Draws:
        """Each draw's one-step predictions within the sample, over `time` and `variable`."""
        return history.fitted(self._reduced, at, variables)

    def residuals(self, *, at: Dates | None = None, variables: Names | None = None) -> Draws:
        """The data less `fitted`, over `time` and `variable`."""
        return history.residuals(self._reduced, at, variables)

    def connectedness(
        self,
        horizon: int = 10,
        identification: Identification = _GENERALIZED,
        *,
        measure: str = "table",
        at: Dates | None = None,
    ) -> Draws:
        """Diebold and Yilmaz's (2014) connectedness among the VAR's variables, in per cent.

        Args:
            horizon: How many dates ahead the forecast errors are.
            identification: One that gives each variable a shock.
            measure: "table", the variance shares by `variable` and `shock`; what each variable receives "from"
                the others, sends "to" them, and the "net" of these; or the "total", the mean of "from".
            at: By default the last date for the table, and every date for the other measures.
        """
        return structural.connectedness(self._reduced, horizon, identification, measure, at)

    def volatility(self, *, at: Dates | None = None, variables: Names | None = None) -> Draws:
        """The standard deviation of each series' one-step error, over `time` and `variable`."""
        return paths.volatility(self._reduced, at, variables)

    def long_run_mean(
        self, *, at: Dates | None = None, variables: Names | None = None, exog: Table | None = None
    ) -> Draws:
        """Where forecasts would settle if the parameters stayed as at each date, over `[time,] variable`.

        Exogenous regressors are held at their sample means, or at the values in the mapping `exog`. Unstable
        draws are left out, and counted in the result's `diagnostics`. Summarise by the median: draws near a unit
        root make the tails heavy.
        """
        return paths.long_run_mean(self._reduced, at, variables, exog)

    def persistence(
        self, horizon: int | Sequence[int] = (1, 4, 8), *, at: Dates | None = None, variables: Names | None = None
    ) -> Draws:
        """The share of each series' variance that is predictable, R², over `[time,] horizon, variable`.

        `horizon` is a list, or a number for all horizons from 1 to it. Unstable draws are left out, and counted
        in the result's `diagnostics`.
        """
        return paths.persistence(self._reduced, horizon, at, variables)

    def sensitivity(
        self,
        horizon: int = 8,
        identification: Identification = _CHOLESKY,
        *,
        exog: Table | None = None,
        variables: Names | None = None,
        shocks: Names | None = None,
    ) -> Sensitivity:
        """The derivatives of the log marginal likelihood, point forecasts and responses by each hyperparameter.

        The model needs a closed form. Forecasts and responses are those of the VAR at the posterior mean of its
        coefficients and covariance. The result has `to_frame()` and `plot()`.
        """
        return sensitivity(self._reduced, horizon, identification, exog, variables, shocks)

    def plot_hyperparameters(self) -> "Figure":
        """Each hyperparameter's prior, against its posterior if it was sampled or its optimum if it was optimised."""
        from bvarjax.results.plots.hyperparameters import prior_and_posterior

        return prior_and_posterior(self._estimate)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as netCDF, for `bv.load`, xarray and ArviZ. The write is atomic."""
        storage.save(self._estimate, path)

    def to_datatree(self) -> xr.DataTree:
        """The posterior, constants and data as an `xarray.DataTree`, for ArviZ."""
        return storage.to_datatree(self._estimate, self.posterior)

    def __repr__(self) -> str:
        dates = self._reduced.dates
        return f"Fit of {self.model!r}, {dates[0]} to {dates[-1]}"


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that `fit.save(path)` wrote, in this release or an earlier one. Nothing in the file is evaluated.

    Raises:
        DataError: If the file is absent, damaged, not a saved fit, or in a newer format.
    """
    return Fit(storage.load(path))
