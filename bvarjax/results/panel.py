"""The results of a panel VAR."""

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.core.errors import ModelError, suggest
from bvarjax.core.estimate import Estimate
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.runtime import one_call
from bvarjax.core.types import Dates
from bvarjax.data.panels import exog_by_unit, naming, separated
from bvarjax.inference import convergence
from bvarjax.models.panel.model import PanelVAR
from bvarjax.results import labelling, monitoring, summary, units
from bvarjax.results.compared import Compared
from bvarjax.results.draws import Draws
from bvarjax.results.fit import Fit
from bvarjax.results.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LISTED = 12


def _in_every_unit(method: Callable[..., Draws]) -> Any:
    """A method of `Fit`, asked of each unit."""

    @one_call
    @functools.wraps(method)
    def stacked(self: "PanelFit", *arguments: Any, **options: Any) -> Draws:
        exog = exog_by_unit(options["exog"], self._units) if "exog" in options else {}

        def result(name: str) -> Draws:
            with naming(name):
                return method(self.unit(name), *arguments, **options | ({"exog": exog[name]} if exog else {}))

        return Compared.of(self.units, map(result, self._units))

    return stacked


class PanelFit(Fit):
    """The `Fit` of a `PanelVAR`. Its forecasts, responses and paths have a dimension `unit`, which plots compare.

    Whatever concerns one VAR, such as `update` or `news`, is asked of `unit(name)` or `typical()`.

    Examples:
        >>> panel = bv.fit(bv.PanelVAR(1), {"early": data[:100], "late": data[100:]})
        >>> figure = panel.irf(12, shocks="tbill").plot()
    """

    @classmethod
    def _suits(cls, estimate: Estimate) -> bool:
        return isinstance(estimate.model, PanelVAR)

    @functools.cached_property
    def _units(self) -> dict[str, Observations]:
        return separated(self._estimate.observations)

    @property
    def units(self) -> pd.Index:
        """The names of the units, as text."""
        return self._estimate.coords["unit"].rename("unit")

    @property
    def data(self) -> pd.DataFrame:
        """The series that were used, indexed by unit and date."""
        return pd.concat({name: own.series for name, own in self._units.items()}, names=["unit", "time"])

    def unit(self, name: Hashable) -> Fit:
        """One unit's VAR, on its own dates and in the units of its own data.

        Args:
            name: The unit.

        Returns:
            An ordinary `Fit`, whose draws have learnt from the other units.

        Examples:
            >>> panel = bv.fit(bv.PanelVAR(1), {"early": data[:100], "late": data[100:]})
            >>> forecast = panel.unit("late").forecast(8)
        """
        if str(name) not in self._units:
            raise ModelError(f"The panel has no unit {name!r}. {suggest(name, self._units)}")
        return Fit(units.of_unit(self._estimate, str(name), self._units[str(name)]))

    def typical(self) -> Fit:
        """The VAR with the common coefficients, or without pooling the mean of the units' standardised ones.

        Its scale is the geometric mean of the units' scales. At that scale its covariance is the mean of their last
        ones, and its data change by the mean of their changes.

        Returns:
            An ordinary `Fit`.

        Examples:
            >>> panel = bv.fit(bv.PanelVAR(1), {"early": data[:100], "late": data[100:]})
            >>> responses = panel.typical().irf(12)
        """
        return Fit(units.of_typical(self._estimate, self._units))

    forecast = _in_every_unit(Fit.forecast)
    irf = _in_every_unit(Fit.irf)
    multipliers = _in_every_unit(Fit.multipliers)
    fevd = _in_every_unit(Fit.fevd)
    shocks = _in_every_unit(Fit.shocks)
    fitted = _in_every_unit(Fit.fitted)
    residuals = _in_every_unit(Fit.residuals)
    simulate = _in_every_unit(Fit.simulate)
    historical_decomposition = _in_every_unit(Fit.historical_decomposition)
    volatility = _in_every_unit(Fit.volatility)
    long_run_mean = _in_every_unit(Fit.long_run_mean)
    persistence = _in_every_unit(Fit.persistence)
    connectedness = _in_every_unit(Fit.connectedness)

    @functools.cached_property
    def _posterior(self) -> xr.Dataset:
        """Outside a unit's sample its paths are NaN."""
        stored, dates, lags = labelling.stored(self._estimate), self._estimate.coords["time"], self._lags
        inside = np.stack([dates.isin(own.series.index[lags:]) for own in self._units.values()])
        dated = [] if inside.all() else [name for name, draws in stored.items() if "time" in draws.dims]
        return stored.assign({name: stored[name].where(xr.DataArray(inside, dims=("unit", "time"))) for name in dated})

    @property
    def _lags(self) -> int:
        return cast(PanelVAR, self.model).lags

    def draws(self, name: str, *, at: Dates | None = None) -> Draws:
        if name not in (valid := {"cov", *self._estimate.draws}):
            raise ModelError(f"The posterior has no {name!r}. {suggest(name, valid)}")
        if "unit" not in self._estimate.dims.get(name, ()):
            return Draws(self._posterior[name])
        return _in_every_unit(Fit.draws)(self, name, at=at)

    def mean(self, name: str) -> xr.DataArray:
        draws = self._posterior[name] if name in self._posterior else self.draws(name).draws
        return draws.mean(("chain", "draw"), skipna=False).rename(name)

    def _facts(self) -> dict[str, Any]:
        status = {name: value for name, value in self._estimate.status.items() if name != "independent draws"}
        return {"draws": summary._sampling(self._estimate)} | status

    @one_call
    def diagnostics(self) -> Report:
        return Report(repr(self.model), self._facts(), monitoring.tables(self._estimate))

    @one_call
    def summary(self) -> Report:
        estimate, typical = self._estimate, self.typical()
        lengths, dates = [len(own.series) - self._lags for own in self._units.values()], estimate.coords["time"]
        facts = {
            "units": ", ".join(self.units[:_MOST_LISTED]) + f", ... ({len(lengths)})" * (len(lengths) > _MOST_LISTED),
            "variables": ", ".join(estimate.coords["variable"]),
            "sample": f"{dates[0]} to {dates[-1]} ({min(lengths)} to {max(lengths)} dates a unit)",
        } | self._facts()
        if len(r_hat := convergence.r_hat(estimate).dropna()):
            facts["largest R-hat"] = f"{r_hat.max():.3f} ({r_hat.idxmax()})"
        coefs = typical.draws("coefs")
        parts = {
            "Coefficients of the typical unit: posterior mean": coefs.mean(),
            "Coefficients of the typical unit: posterior standard deviation": coefs.std(),
            "Error covariance of the typical unit: posterior mean": typical.mean("cov"),
        }
        hyperparameters = summary.hyperparameter_table(units.shared(estimate))
        tables = {title: part.to_pandas().rename_axis(index=None, columns=None) for title, part in parts.items()}
        return Report(repr(self.model), facts, {"Hyperparameters": hyperparameters} | tables)

    def plot_hyperparameters(self) -> "Figure":
        from bvarjax.results.plots.hyperparameters import prior_and_posterior

        return prior_and_posterior(ReducedForm(units.shared(self._estimate), self._lags, True))

    def evidence(self, *, seed: int = 0, effort: float = 1.0) -> Any:
        raise ModelError("A PanelVAR has no marginal likelihood here. Compare poolings with bv.backtest.")

    @functools.wraps(Fit.sensitivity)
    def sensitivity(self, *arguments: Any, **options: Any) -> Any:
        raise ModelError("A PanelVAR has no sensitivities. Fit it again with other hyperparameters, and compare.")

    def __repr__(self) -> str:
        dates = self._estimate.coords["time"]
        return f"Fit of {self.model!r}, {len(self.units)} units, {dates[0]} to {dates[-1]}"
