"""The results of a Markov-switching VAR."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.analysis.selection import positions
from bvarjax.analysis.update import brought_forward
from bvarjax.core.errors import ModelError, check_integer
from bvarjax.core.estimate import Estimate
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.runtime import one_call
from bvarjax.core.types import Names
from bvarjax.data.observations import future_dates
from bvarjax.identify import Cholesky
from bvarjax.identify.base import Identification
from bvarjax.models.bvar.extract import _Extract
from bvarjax.models.regimes.model import RegimeVAR
from bvarjax.models.regimes.refiltered import Refiltered
from bvarjax.results import labelling
from bvarjax.results.compared import Compared
from bvarjax.results.draws import Draws
from bvarjax.results.fit import Fit
from bvarjax.results.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHOLESKY = Cholesky()


class RegimeFit(Fit):
    """The `Fit` of a `RegimeVAR`. Its forecasts draw future regimes, and at a date each draw is in its own regime.

    Examples:
        >>> switching = bv.fit(bv.RegimeVAR(1, switching="cov"), data)
    """

    @classmethod
    def _suits(cls, estimate: Estimate) -> bool:
        return isinstance(estimate.model, RegimeVAR)

    @functools.cached_property
    def _posterior(self) -> xr.Dataset:
        """Without `coefs` and `cov` at every date, which only repeat the regimes'."""
        return labelling.stored(self._estimated.estimate)

    @functools.cached_property
    def _reduced(self) -> ReducedForm:
        """After `update`, new data inform the regimes. With gaps or tails those are only forecast."""
        usual = brought_forward(self._estimate, self._estimated)
        if usual is self._estimated or usual.tails is not None or self.model.allows_missing:
            return usual
        return usual if self.data.isna().any(axis=None) else Refiltered(self._estimate, self._estimated)

    @property
    def _regimes(self) -> pd.Index:
        return self._estimate.coords["state"].rename("regime")

    @one_call
    def regime_probabilities(self, horizon: int = 0) -> pd.DataFrame:
        """The probability of each regime at each date, given the whole sample.

        After `update` that includes the new rows, unless the model has tails or the data may have gaps.

        Args:
            horizon: How many dates after that sample to add, as forecasts.

        Returns:
            A DataFrame of dates by regimes, whose rows sum to one.

        Examples:
            >>> switching = bv.fit(bv.RegimeVAR(1, switching="cov"), data)
            >>> turbulent = switching.regime_probabilities()[1]
        """
        check_integer("horizon", horizon, 0, labelling.MAX_HORIZON)
        reduced = self._reduced.filtered if isinstance(self._reduced, Refiltered) else self._estimated
        paths, transition = reduced.estimate.pooled("regime"), reduced.estimate.pooled("transition")
        rows = list(np.column_stack([np.mean(paths == regime, axis=0) for regime in self._regimes]))
        chances, dates = np.eye(len(self._regimes))[paths[:, -1:]], reduced.dates
        for _ in range(horizon):
            chances = chances @ transition
            rows.append(chances.mean(axis=0)[0])
        dates = dates.append(future_dates(dates, horizon)) if horizon else dates
        return pd.DataFrame(rows, dates.rename("time"), self._regimes)

    def plot_regimes(
        self, variable: str | None = None, *, figsize: tuple[float, float] | None = None, title: str | None = None
    ) -> "Figure":
        """Each regime's probability, shaded behind one series.

        Args:
            variable: The series; by default the first.
            figsize: The width and height in inches.
            title: A heading for the figure.

        Returns:
            A matplotlib figure.

        Examples:
            >>> switching = bv.fit(bv.RegimeVAR(1, switching="cov"), data)
            >>> figure = switching.plot_regimes("tbill")
        """
        from bvarjax.results.plots import across
        from bvarjax.results.plots.options import Options

        series = self.data.iloc[:, positions(self.data.columns, variable, "variable")[0]]
        return across.regimes(self.regime_probabilities(), series, Options(figsize=figsize, title=title))

    @one_call
    def durations(self) -> Draws:
        """The expected length of a spell in each regime, in dates, over `regime`. Summarise it by the median.

        Returns:
            `Draws` of 1 / (1 - the probability of staying).

        Examples:
            >>> switching = bv.fit(bv.RegimeVAR(1, switching="cov"), data)
            >>> quarters = switching.durations().median()
        """
        if len(self._regimes) == 1:
            raise ModelError("With regimes=1 the regime never ends, so it has no duration.")
        leaving = np.sum(self._estimate.pooled("transition") * (1 - np.eye(len(self._regimes))), axis=2)
        return Draws(labelling.by_draw(self._estimate, "duration", 1 / leaving, regime=self._regimes))

    def regime(self, regime: int) -> Fit:
        """The VAR that stays in one regime for ever, for its responses, decompositions, long-run means or forecasts.

        Args:
            regime: Its number.

        Returns:
            An ordinary `Fit` with constant coefficients and covariance.

        Examples:
            >>> switching = bv.fit(bv.RegimeVAR(1, switching="cov"), data)
            >>> if_calm = switching.regime(0).forecast(8)
        """
        check_integer("regime", regime, 0, len(self._regimes) - 1)
        estimate, model = self._estimate, cast(RegimeVAR, self.model)
        own = {name: estimate.draws[f"regime_{name}"][:, :, regime] for name in ("coefs", "cov")}
        shared = {n: each for n, each in estimate.draws.items() if not n.startswith("regime") and n != "transition"}
        dims = estimate.dims | {name: estimate.dims[name][1:] for name in own}
        errors: tuple[Any, ...] = None, model.tails, model.allows_missing, model.aggregation
        held = _Extract(f"regime {regime} of {model!r}", model.lags, bool(model.intercept), *errors)
        return Fit(dataclasses.replace(estimate, model=held, draws=own | shared, dims=dims, ends=None))

    @one_call
    def regime_irf(
        self,
        horizon: int,
        identification: Identification = _CHOLESKY,
        *,
        variables: Names | None = None,
        shocks: Names | None = None,
        scale: str = "sd",
        cumulate: Names = False,
    ) -> Draws:
        """Impulse responses while each regime lasts, over `regime, horizon, variable, shock`.

        Args:
            horizon: The last horizon.
            identification: A member of `bv.identify`.
            variables: The series to report.
            shocks: The shocks to report.
            scale: As in `irf`.
            cumulate: As in `irf`.

        Returns:
            `Draws`, whose plot lays the regimes over each other.

        Examples:
            >>> switching = bv.fit(bv.RegimeVAR(1, switching="cov"), data)
            >>> figure = switching.regime_irf(12, shocks="tbill").plot()
        """
        options: dict[str, Any] = {"variables": variables, "shocks": shocks, "scale": scale, "cumulate": cumulate}
        responses = (self.regime(regime).irf(horizon, identification, **options) for regime in self._regimes)
        return Compared.of(self._regimes, responses)

    @one_call
    def summary(self) -> Report:
        """The model, sample and convergence, the transition matrix, and each regime's VAR.

        Returns:
            A report, which prints as text and displays as tables.

        Examples:
            >>> report = bv.fit(bv.RegimeVAR(1, switching="cov"), data).summary()
        """
        usual, regimes = super().summary(), self._regimes
        tables = {title: table for title, table in usual.tables.items() if not title.startswith(("Coef", "Error"))}
        if len(regimes) > 1:
            shares, durations = self.regime_probabilities().mean(), self.durations().median().to_series()
            tables["Regimes"] = pd.DataFrame({"share of dates": shares, "median duration": durations})
            names = ([f"{side} {regime}" for regime in regimes] for side in ("from", "to"))
            tables["Transition probabilities: posterior mean"] = pd.DataFrame(self.mean("transition").values, *names)
        for regime in regimes:
            for name, title in ("regime_coefs", "Coefficients"), ("regime_cov", "Error covariance"):
                table = self.mean(name)[regime].to_pandas().rename_axis(index=None, columns=None)
                tables[f"{title} in regime {regime}: posterior mean"] = table
        return Report(usual.title, usual.facts, tables)
