"""A fitted model, and the questions that can be asked of it."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import pandas as pd
import xarray as xr

from bvarjax.analysis.update import as_estimated, brought_forward, refuse_updated
from bvarjax.core.errors import ModelError, suggest
from bvarjax.core.estimate import Estimate
from bvarjax.core.model import Model
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.runtime import computing, one_call
from bvarjax.core.types import Dates, Names, Table
from bvarjax.identify import Cholesky, Generalized
from bvarjax.identify.base import Identification
from bvarjax.inference.accelerators import going_on
from bvarjax.inference.estimate import extended
from bvarjax.results import (
    forecast_files,
    forecasting,
    history,
    labelling,
    monitoring,
    nowcasts,
    paths,
    storage,
    structural,
    summary,
)
from bvarjax.results.conditions import Condition, Units
from bvarjax.results.draws import Draws
from bvarjax.results.evidence import Evidence, evidence
from bvarjax.results.forecasts import Forecast, assembled
from bvarjax.results.news import News, news
from bvarjax.results.replicas import replicas
from bvarjax.results.report import Report
from bvarjax.results.scenarios import Scenario
from bvarjax.results.sensitivity import Sensitivity, sensitivity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHOLESKY, _GENERALIZED = Cholesky(), Generalized()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `bv.fit`. It never changes, and the same question always gets the same draws.

    `at` matters only where the result varies over time. For a factor model, `variables` may include factors, and
    "var" stands for the variables of its VAR.

    Examples:
        >>> bv.fit(bv.BVAR(2), data)
        Fit of bv.BVAR(lags=2), 1959Q4 to 2009Q3
    """

    _estimate: Estimate

    def __new__(cls, _estimate: Estimate | None = None) -> "Fit":
        """A family with results of its own gets its subclass."""
        kinds = [kind for kind in cls.__subclasses__() if _estimate is not None and kind._suits(_estimate)]
        return super().__new__(kinds[0] if kinds else cls)

    @classmethod
    def _suits(cls, estimate: Estimate) -> bool:
        """Whether this subclass is the one for the estimate."""
        return False

    @functools.cached_property
    def _estimated(self) -> ReducedForm:
        """On the estimation sample, whatever `update` has brought since."""
        return self.model.reduce(as_estimated(self._estimate))

    @functools.cached_property
    def _reduced(self) -> ReducedForm:
        return brought_forward(self._estimate, self._estimated)

    @property
    def model(self) -> Model:
        """The model, as it was given."""
        return cast(Model, self._estimate.model)

    @property
    def data(self) -> pd.DataFrame:
        """The series that were used, initial lags and training sample included."""
        return self._estimate.observations.series.copy()

    @functools.cached_property
    @one_call
    def _posterior(self) -> xr.Dataset:
        return labelling.posterior(self._estimated)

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

    @one_call
    def evidence(self, *, seed: int = 0, effort: float = 1.0) -> Evidence:
        """The log marginal likelihood, its standard error and its gradient, for a `BVAR` or a random-walk `TVPVAR`.

        It is exact where there is a closed form. Otherwise the coefficients are integrated out, and the rest is
        importance-sampled with annealing, which takes from seconds to minutes. If the weights collapse, it warns.

        Args:
            seed: Another one gives an independent estimate from the same fit.
            effort: A factor on the work. Four halves the standard error.

        Returns:
            `Evidence`, with `value`, `standard_error`, `gradient` and `gradient_standard_error`.

        Raises:
            ModelError: If the model has no marginal likelihood, or none that can be estimated reliably.

        References:
            Chan (2023), Comparing stochastic volatility specifications for large Bayesian VARs. Neal (2001), Annealed
            importance sampling.

        Examples:
            >>> slope = fit.evidence().gradient["lag_var"]
        """
        refuse_updated(self._estimate, "evidence")
        return evidence(self._estimate, seed, effort)

    @one_call
    def mean(self, name: str) -> xr.DataArray:
        """The posterior mean of a variable of `posterior`: exact where there is a closed form.

        Args:
            name: The variable, such as "coefs" or "cov".

        Returns:
            A DataArray over the variable's own dimensions.

        Examples:
            >>> fit.mean("coefs").dims
            ('regressor', 'equation')
        """
        estimate = self._estimate
        values = self._estimated.mean(name)
        if values is None and name not in estimate.draws:
            raise ModelError(f"The posterior has no {name!r}. {suggest(name, {'coefs', 'cov', *estimate.draws})}")
        return labelling.constant(estimate, name, estimate.pooled(name).mean(0) if values is None else values.copy())

    @one_call
    def summary(self) -> Report:
        """The model, sample, hyperparameters, coefficients and convergence, for a terminal or a notebook.

        Returns:
            A report, which prints as text and displays as tables.

        Examples:
            >>> report = fit.summary()
        """
        return summary.summary(self._estimated)

    @one_call
    def diagnostics(self) -> Report:
        """R-hat, effective sample sizes, the optimiser's outcome and the share of unstable draws.

        Returns:
            A report, which prints as text and displays as tables.

        Examples:
            >>> report = fit.diagnostics()
        """
        return summary.diagnostics(self._estimated)

    @one_call
    def draws(self, name: str, *, at: Dates | None = None) -> Draws:
        """One variable of `posterior`, such as "coefs", "factors" or "inclusion", with summaries and a plot.

        Args:
            name: The variable.
            at: A date, a list, a slice or "all"; by default every date.

        Returns:
            `Draws` over the dimensions of `posterior[name]`.

        Examples:
            >>> own_lag = fit.draws("coefs").sel(regressor="tbill.l1", equation="tbill")
        """
        return labelling.parameter(self._estimated, name, at)

    @one_call
    def forecast(
        self,
        horizon: int,
        *,
        exog: Table | None = None,
        conditions: Condition | Sequence[Condition] | Table | None = None,
        shocks: Names | None = None,
        identification: Identification | None = None,
        drift: bool = True,
        method: str = "iterated",
        variables: Names | None = None,
        cumulate: Names = False,
        learn: bool = False,
        frequency: str | None = None,
        units: Units = None,
    ) -> Forecast:
        """Draws from the predictive distribution, over `time` and `variable`.

        Args:
            horizon: The number of dates ahead.
            exog: The future path of the exogenous regressors, if the model has any.
            conditions: A list of `bv.Condition`; or a DataFrame or mapping of future dates by series, with a value, a
                `bv.Between`, a `bv.Around` or NaN. They inform earlier dates too. `diagnostics` has their plausibility.
            shocks: The only shocks that may move to meet a condition that names none; by default all may.
            identification: What those shocks are; by default `bv.identify.Cholesky()`.
            drift: Whether drifting parameters go on drifting, or are held at the last date.
            method: "iterated", or for a `BVAR` "direct": the model is estimated again for each horizon, and the
                dates of a draw are independent.
            variables: The series to report.
            cumulate: Which series to sum from the end of the sample, turning growth into a change in level.
            learn: Whether the conditions also inform the parameters, as data would. The draws are then resampled.
            frequency: "Q" or "Y", to average each series' level over those periods and transform it again. The result
                runs from the first period that a series has not completed to the one in which `horizon`, which
                still counts the data's rows, ends. Observed values enter as they are.
            units: A name of `bv.transform`, such as "level" or "yoy_growth", or a mapping by series. A series without
                a recorded transformation counts as a level. A table of `conditions` is read as it is reported.

        Returns:
            A `Forecast`: `Draws` that can be reported otherwise, tilted, shocked and saved.

        References:
            Waggoner and Zha (1999), Conditional forecasts in dynamic multivariate models, for conditions.

        Examples:
            >>> baseline = fit.forecast(8)
            >>> scenario = fit.forecast(8, conditions={"tbill": {"2010Q2": 2.0}})
            >>> years = fit.forecast(8, frequency="Y", units={"unemployment": "diff"})
        """
        scenario, shown = Scenario((), identification, learn, drift), (variables, cumulate, frequency, units)
        return forecasting.forecast(self, horizon, exog, conditions, shocks, scenario, method, *shown)

    @one_call
    def imputed(self, *, at: Dates | None = None, variables: Names | None = None) -> Draws:
        """The model's own series in every row, over `time` and `variable`: the data, where those are observed directly.

        Args:
            at: A date, a list, a slice or "all"; by default every row but those of a training sample.
            variables: The series to report; by default all.

        Returns:
            `Draws`, in each of which a series of lower frequency adds up to its data.

        Examples:
            >>> holed = bv.fit(bv.BVAR(2, missing="estimate"), data.drop("1990Q1").reindex(data.index))
            >>> figure = holed.imputed(at=slice("1988", "1991")).plot()
        """
        return nowcasts.imputed(self._reduced, at, variables)

    @one_call
    def update(self, data: Table, *, exog: Table | None = None) -> "Fit":
        """The fit on newer or revised data, without estimating again. Only the unobserved values are drawn afresh.

        Args:
            data: The fit's series, prepared alike, or their levels if the fit was given `transform`. They may be
                ragged, and may hold just the latest rows.
            exog: The exogenous regressors at the new dates, if the model has any.

        Returns:
            A `Fit` whose `posterior`, summary and marginal likelihood are still those of the estimation sample.
            Its volatilities and drifting coefficients at the new dates are forecasts.

        Examples:
            >>> bv.fit(bv.BVAR(2), data[:-2]).update(data)
            Fit of bv.BVAR(lags=2), 1959Q4 to 2009Q3
        """
        return Fit(nowcasts.update(self._reduced, data, exog))

    @one_call
    def news(
        self,
        data: Table,
        variable: str,
        date: Dates,
        frequency: str | None = None,
        *,
        exog: Table | None = None,
        units: Units = None,
        groups: Mapping[str, Names] | None = None,
    ) -> News:
        """How much each new or revised value in `data` moves the mean of one forecast.

        Args:
            data: As for `update`.
            variable: The series that is forecast.
            date: The date that is forecast, which may lie in the sample.
            frequency: As for `forecast`; by default that in which `date` is written.
            exog: The exogenous regressors from the fit's end to that date and over the new data.
            units: As for `forecast`, such as "yoy_pct".
            groups: Lists of series by a name, such as "surveys", for the result's `by_group()` and its plot.

        Returns:
            `News` with the forecast `before` and `after`. Its `to_frame()` has a row for each release and revision,
            whose `impact` column sums to the change, and its `plot()` is a waterfall.

        References:
            Bańbura and Modugno (2014), doi:10.1002/jae.2306.

        Examples:
            >>> news = bv.fit(bv.BVAR(2), data[:-1]).news(data, "inflation", "2010Q1")
            >>> len(news.to_frame())
            3
        """
        return news(self._reduced, data, variable, date, frequency, exog, units, groups)

    @one_call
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

        Returns:
            `Draws` in the units of the data.

        Examples:
            >>> fit.irf(12, shocks="tbill").mean().shape
            (13, 3, 1)
        """
        return structural.irf(self._reduced, horizon, identification, at, variables, shocks, scale, cumulate)

    @one_call
    def multipliers(
        self, horizon: int, *, at: Dates | None = None, variables: Names | None = None, cumulate: Names = False
    ) -> Draws:
        """Responses to a rise of one, for one date, in each exogenous regressor: `[time,] horizon, variable, exog`.

        With `cumulate=True` they are the responses to a lasting rise.

        Args:
            horizon: The last horizon.
            at: A date, a list, a slice or "all"; by default the last date.
            variables: The series to report; by default all.
            cumulate: True, names, or "levels", which sums each series as often as `bv.transform` differenced it.

        Returns:
            `Draws` in the units of the data.

        Examples:
            >>> with_exog = bv.fit(bv.BVAR(2), data[["inflation", "unemployment"]], exog=data["tbill"])
            >>> multipliers = with_exog.multipliers(8)
        """
        return structural.multipliers(self._reduced, horizon, at, variables, cumulate)

    @one_call
    def fevd(
        self,
        horizon: int | None = None,
        identification: Identification = _CHOLESKY,
        *,
        at: Dates | None = None,
        variables: Names | None = None,
        cumulate: Names = False,
        periods: tuple[float, float] | None = None,
    ) -> Draws:
        """Each shock's share in the variance of forecast errors, over `[time,] horizon, variable, shock`.

        Horizons run from 1, the impact alone, to `horizon`. Shares sum to one: shocks left unidentified appear
        together as "other", and a panel series' own noise as "noise".

        Args:
            horizon: The last horizon.
            identification: A member of `bv.identify`.
            at: A date, a list, a slice or "all"; by default the last date.
            variables: The series to report; by default all.
            cumulate: True, names, or "levels", which sums each series as often as `bv.transform` differenced it.
            periods: In place of `horizon`, the shortest and longest cycle, in dates. The shares are then of each
                series' variance in that band, and have no `horizon`. (6, 32) are business cycles in quarterly data.

        Returns:
            `Draws` of shares between zero and one.

        Examples:
            >>> shares = fit.fevd(8).mean().sel(variable="inflation")
            >>> in_cycles = fit.fevd(periods=(6, 32))
        """
        return structural.fevd(self._reduced, horizon, identification, at, variables, cumulate, periods)

    @one_call
    def historical_decomposition(
        self,
        identification: Identification = _CHOLESKY,
        *,
        at: Dates | None = None,
        variables: Names | None = None,
        split_exog: bool = False,
    ) -> Draws:
        """What each shock has contributed to each series, over `time, variable, shock`.

        In every draw the sum over `shock` is the data. After the identified shocks come "other" (any that are
        not), "noise" (a panel series' own) and "baseline": the path from the initial values, intercepts and
        exogenous regressors alone.

        Args:
            identification: A member of `bv.identify`.
            at: A date, a list, a slice or "all"; by default every date.
            variables: The series to report; by default all.
            split_exog: Whether each exogenous regressor has a part of its own, before "baseline" and no longer in it.

        Returns:
            `Draws` in the units of the data.

        Examples:
            >>> parts = fit.historical_decomposition(variables="inflation")
        """
        return history.decomposition(self._reduced, identification, at, variables, split_exog)

    @one_call
    def shocks(self, identification: Identification = _CHOLESKY, *, at: Dates | None = None) -> Draws:
        """The structural shocks, in standard deviations, over `time` and `shock`.

        Args:
            identification: A member of `bv.identify`.
            at: A date, a list, a slice or "all"; by default every date.

        Returns:
            `Draws` with unit variance.

        Examples:
            >>> policy = fit.shocks().sel(shock="tbill").mean()
        """
        return history.shocks(self._reduced, identification, at)

    @one_call
    def fitted(self, *, at: Dates | None = None, variables: Names | None = None) -> Draws:
        """Each draw's one-step predictions within the sample, over `time` and `variable`.

        Args:
            at: A date, a list, a slice or "all"; by default every date.
            variables: The series to report; by default all.

        Returns:
            `Draws` in the units of the data.

        Examples:
            >>> fitted = fit.fitted(variables="tbill")
        """
        return history.fitted(self._reduced, at, variables)

    @one_call
    def residuals(self, *, at: Dates | None = None, variables: Names | None = None) -> Draws:
        """The data less `fitted`, over `time` and `variable`.

        Args:
            at: A date, a list, a slice or "all"; by default every date.
            variables: The series to report; by default all.

        Returns:
            `Draws` in the units of the data.

        Examples:
            >>> residuals = fit.residuals(at=slice("2008", "2009"))
        """
        return history.residuals(self._reduced, at, variables)

    @one_call
    def simulate(self, *, variables: Names | None = None, seed: int = 0) -> Draws:
        """One replica of the sample for each posterior draw, over `time` and `variable`.

        Each starts from the initial lags and has new shocks. Drifting coefficients, volatilities and outliers' scales
        follow that draw's estimates. A series of lower frequency is aggregated as it is observed.

        Args:
            variables: The series to report; by default all.
            seed: Another seed gives other shocks.

        Returns:
            `Draws` whose `plot` sets replicas beside the data, which are its `history`.

        Examples:
            >>> figure = fit.simulate().plot()
        """
        return replicas(self._reduced, variables, seed)

    @one_call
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

        Returns:
            `Draws` over `[time,] [variable,] [shock]`.

        Examples:
            >>> total = fit.connectedness(10, measure="total").mean()
        """
        return structural.connectedness(self._reduced, horizon, identification, measure, at)

    @one_call
    def volatility(self, *, at: Dates | None = None, variables: Names | None = None) -> Draws:
        """The standard deviation of each series' one-step error, over `time` and `variable`.

        Args:
            at: A date, a list, a slice or "all"; by default every date.
            variables: The series to report; by default all.

        Returns:
            `Draws` in the units of the data.

        Examples:
            >>> sd = fit.volatility(variables="inflation").median()
        """
        return paths.volatility(self._reduced, at, variables)

    @one_call
    def long_run_mean(
        self, *, at: Dates | None = None, variables: Names | None = None, exog: Table | None = None
    ) -> Draws:
        """Where forecasts would settle if the parameters stayed as at each date, over `[time,] variable`.

        Exogenous regressors are held at their sample means, or at the values in the mapping `exog`. Unstable
        draws are left out, and counted in the result's `diagnostics`. Summarise by the median: draws near a unit
        root make the tails heavy.

        Args:
            at: A date, a list, a slice or "all"; by default every date.
            variables: The series to report; by default all.
            exog: The value at which to hold each exogenous regressor, by name.

        Returns:
            `Draws` in the units of the data.

        Examples:
            >>> levels = fit.long_run_mean().median()
        """
        return paths.long_run_mean(self._reduced, at, variables, exog)

    @one_call
    def persistence(
        self, horizon: int | Sequence[int] = (1, 4, 8), *, at: Dates | None = None, variables: Names | None = None
    ) -> Draws:
        """The share of each series' variance that is predictable, R², over `[time,] horizon, variable`.

        `horizon` is a list, or a number for all horizons from 1 to it. Unstable draws are left out, and counted
        in the result's `diagnostics`.

        Args:
            horizon: The numbers of dates ahead.
            at: A date, a list, a slice or "all"; by default every date.
            variables: The series to report; by default all.

        Returns:
            `Draws` of shares between zero and one.

        References:
            Petrova (2019), doi:10.1016/j.jeconom.2019.04.031, section 5.1.

        Examples:
            >>> predictable = fit.persistence([1, 4]).median()
        """
        return paths.persistence(self._reduced, horizon, at, variables)

    @one_call
    def sensitivity(
        self,
        horizon: int = 8,
        identification: Identification = _CHOLESKY,
        *,
        exog: Table | None = None,
        variables: Names | None = None,
        shocks: Names | None = None,
        posterior: bool = False,
    ) -> Sensitivity:
        """The derivatives of the log marginal likelihood, point forecasts and responses by each hyperparameter.

        A closed form gives them exactly. Otherwise the chains run again, and the derivative of a posterior mean is
        its covariance with the prior's score. Parameters stay as at the last date.

        Args:
            horizon: The last horizon.
            identification: A member of `bv.identify`.
            exog: The future path of the exogenous regressors, if the model has any.
            variables: The series to report; by default all.
            shocks: The shocks to report; by default all.
            posterior: Whether to differentiate the posterior means of the forecasts and responses. By default they
                are those of the VAR at the posterior mean of its parameters.

        Returns:
            A `Sensitivity`, by each fixed or optimised hyperparameter. It has `to_frame()` and `plot()`.

        References:
            Chan, Jacobi and Zhu (2020), doi:10.1002/for.2660.

        Examples:
            >>> slope = fit.sensitivity(8).log_marginal_likelihood["lag_var"]
        """
        refuse_updated(self._estimate, "sensitivity")
        return sensitivity(self._reduced, horizon, identification, exog, variables, shocks, posterior)

    def plot_hyperparameters(self) -> "Figure":
        """Each hyperparameter's prior, against its posterior if it was sampled or its optimum if it was optimised.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = fit.plot_hyperparameters()
        """
        from bvarjax.results.plots.hyperparameters import prior_and_posterior

        return prior_and_posterior(self._reduced)

    @one_call
    def extend(self, num_samples: int, *, progress: bool = True) -> "Fit":
        """A new fit whose chains went on from where they stopped. It equals the fit of a run that long from the start.

        Args:
            num_samples: The draws to add to each chain, at the same thinning.
            progress: As in `bv.fit`.

        Returns:
            A `Fit` with the old draws and the new ones.

        Raises:
            ModelError: If an earlier release saved the fit, without the last state of its chains.

        Examples:
            >>> bv.fit(bv.BVAR(2), data, num_samples=500).extend(250).posterior.sizes["draw"]
            750
        """
        refuse_updated(self._estimate, "extend")
        with computing(going_on(self._estimate)):
            longer = extended(self._estimate, num_samples, progress)
        monitoring.warn_if_unconverged(longer)
        return Fit(longer)

    @one_call
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as netCDF, for `bv.load`, xarray and ArviZ. The write is atomic.

        Args:
            path: The file.

        Examples:
            >>> fit.save("fit.nc")
        """
        storage.save(self._estimate, path)

    @one_call
    def to_datatree(self) -> xr.DataTree:
        """The posterior, constants and data as an `xarray.DataTree`, with the names of a saved fit.

        Returns:
            A tree with the groups `posterior`, `constant_data` and `observed_data`.

        Examples:
            >>> coefs = fit.to_datatree()["posterior"]["coefs"]
        """
        return storage.to_datatree(self._estimate, self.posterior)

    def to_arviz(self) -> Any:
        """The groups of `to_datatree` for the installed ArviZ, with the dimension `variable` called `variable1`.

        Returns:
            An `InferenceData` on ArviZ 0.x, and an `xarray.DataTree` on 1.x.

        Examples:
            >>> fit.to_arviz()["posterior"]["cov"].dims
            ('chain', 'draw', 'variable1', 'variable2')
        """
        return storage.to_arviz(self.to_datatree())

    def __repr__(self) -> str:
        dates = self._reduced.dates
        return f"Fit of {self.model!r}, {dates[0]} to {dates[-1]}"


def load(path: str | os.PathLike[str]) -> Any:
    """The fit or forecast that `save` wrote, in this release or an earlier one. Nothing in the file is evaluated.

    Args:
        path: The file.

    Returns:
        The `Fit` or `Forecast`, which gives the same answers as the one that was saved.

    Raises:
        DataError: If the file is absent, damaged, not a saved fit, or in a newer format.

    Examples:
        >>> fit.save("fit.nc")
        >>> bv.load("fit.nc").model
        bv.BVAR(lags=2)
    """
    if forecast_files.is_forecast(path):
        return assembled(*forecast_files.load(path, Fit))
    return Fit(storage.load(path))
