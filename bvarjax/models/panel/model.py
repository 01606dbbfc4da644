"""The panel VAR."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bvarjax.core import runtime
from bvarjax.core.design import Design, Labels, check_lags, lagged
from bvarjax.core.errors import DataWarning, ModelError, check_choice, warn
from bvarjax.core.estimate import Dims, Estimate, Settings
from bvarjax.core.hyper import Hyper, Optimize, Sample, as_float64
from bvarjax.core.marks import marked, require_scalars, start_of
from bvarjax.core.model import Composite, Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.on_demand import dist
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Context, Sampler
from bvarjax.core.shapes import Dated
from bvarjax.core.spec import check_kind, hyper, hyperparameters, with_values
from bvarjax.core.types import Values
from bvarjax.data.panels import naming, separated
from bvarjax.data.regression import regression
from bvarjax.models.panel.sampler import PanelData, Steps
from bvarjax.models.panel.scaling import from_origins, panel_data
from bvarjax.models.var.errors import _ErrorModel
from bvarjax.priors.minnesota import Minnesota
from bvarjax.tails.random_scale import Tails
from bvarjax.volatility.base import Volatility
from bvarjax.volatility.constant import _Constant

_DRAWS, _WARM_UP, _NUMBERS = 2000, 500, 2.5e7  # By default a chain keeps at most so many draws, and so many numbers.
_UNLIKE = 30  # Beyond this factor between two units' relative scales, they are probably in other units.


def _loose() -> Minnesota:
    return Minnesota(own_var=0.25, cross_var=0.1, intercept_var=100.0, lag_decay=2.0, exog_var=10.0)


class PanelVAR(Composite):
    """A VAR for each unit, whose coefficients are drawn about common ones. The data choose how closely.

    The data are a mapping from each unit to its table, or a table indexed by unit and date. Units share their series
    and frequency, and may differ in their dates. Their errors are independent. `exog` is a panel too, or one table for
    all units. `fit.unit(name)` and `fit.typical()` are ordinary fits.

    Args:
        lags: The number of lags.
        pooling: "partial"; "full", where all units have the same lag and exogenous coefficients; or "none", where
            each has its own VAR under `minnesota`. Intercepts and covariances always differ between units.
        volatility: A member of `bv.volatility` other than `Pandemic`, or None for a constant covariance. Each unit
            has its own.
        tails: A member of `bv.tails`, or None for normal errors. Each unit has its own.
        intercept: Whether each unit has an intercept.
        standardize: Whether coefficients are compared with each unit's series in their own residual standard
            deviations, so that their scales may differ. By default they are, except under full pooling.
        minnesota: A `Minnesota` prior for the common coefficients, with numbers for its hyperparameters.
        unit_sd: The standard deviation of a unit's own first lag about the common one, and of an exogenous effect.
            Other series' lags get half of it, and lag l 1 / l.
        unit_intercept_sd: That of a unit's intercept, in residual standard deviations and at its initial values.

    References:
        Jarociński (2010), Responses to monetary policy shocks in the east and the west of Europe: a comparison.

    Examples:
        >>> panel = {"early": data[:100], "late": data[100:]}
        >>> bv.fit(bv.PanelVAR(1), panel).unit("late").forecast(4).mean().shape
        (4, 3)
    """

    takes_panel: ClassVar[bool] = True

    lags: int
    pooling: str = "partial"
    volatility: Volatility | None = None
    _: dataclasses.KW_ONLY
    tails: Tails | None = None
    intercept: bool = True
    standardize: bool | None = None
    minnesota: Minnesota = dataclasses.field(default_factory=_loose)
    unit_sd: Hyper = hyper(default=lambda: Sample(dist.HalfCauchy(0.2), 0.1), closed=True)
    unit_intercept_sd: Hyper = hyper(default=lambda: Sample(dist.HalfCauchy(1.0), 0.3), closed=True)

    def check(self) -> None:
        check_lags(self.lags, self.intercept)
        check_choice("pooling", self.pooling, ("partial", "full", "none"))
        check_choice("standardize", self.standardize, (True, False, None))
        check_kind("volatility", self.volatility, Volatility, type(None))
        check_kind("tails", self.tails, Tails, type(None))
        check_kind("minnesota", self.minnesota, Minnesota)
        require_scalars(self, "unit_sd", "unit_intercept_sd")
        for name in sorted(marked(self, Optimize).keys() - hyperparameters(self.minnesota).keys()):
            raise ModelError(f"{name} cannot be optimised in a PanelVAR. Use bv.Sample, or give it a value.")

    def engine(self) -> "_Panel":
        return _Panel(
            self.lags,
            bool(self.intercept),
            self.pooling == "none",
            self.pooling != "full" if self.standardize is None else bool(self.standardize),
            with_values(self.minnesota, {"k_q": None}),
            _ErrorModel(self.volatility or _Constant(), self.tails),
            self.unit_sd if self.pooling == "partial" else None,
            self.unit_intercept_sd if self.pooling != "none" and self.intercept else None,
        )


class _Panel(Model):
    """`sampler.py` states the model.

    Attributes:
        dated: The names of the errors' arrays that run over time, once the model is bound.
    """

    lags: int
    intercept: bool
    separate: bool
    standardize: bool
    minnesota: Minnesota
    errors: _ErrorModel
    unit_sd: Hyper | None = hyper(default=None, closed=True)
    unit_intercept_sd: Hyper | None = hyper(default=None, closed=True)
    dated: tuple[str, ...] = ()

    def prepare(self, observations: Observations, padding: int = 0) -> Problem:
        units, dates, designs = separated(observations), observations.series.index[self.lags :], []
        for unit, own in units.items():
            with naming(unit):
                design, labels = regression(own, self.lags, self.intercept)
            designs.append(design)
        labels, columns = Labels(labels.variables, labels.regressors, dates), design.columns
        size = columns.count * columns.variables
        runtime.require_memory(6 * len(units) * size**2, f"A sweep over {size:,} coefficients a unit", "Lower lags.")

        def stacked(designs: list[Any]) -> Any:
            padded = [each.padded(len(dates) + padding - len(each.y)) for each in designs]
            return jax.tree.map(lambda *arrays: np.stack(arrays), *padded)

        assert self.errors.volatility is not None
        minnesota = self.minnesota.bind(labels, columns)
        if unset := marked(minnesota, Optimize) | marked(minnesota, Sample):
            raise ModelError(f"In a PanelVAR, minnesota takes only numbers. Give one for {', '.join(unset)}.")
        errors = dataclasses.replace(self.errors.bind(labels), stores_cov=not self.errors.volatility.rebuilds_cov)
        start = dates.get_indexer([own.series.index[self.lags] for own in units.values()])
        samples = stacked(designs), stacked([self.errors.typical(design) for design in designs])
        model = dataclasses.replace(self, minnesota=minnesota, errors=errors)
        data = runtime.call(panel_data, as_float64(model), *samples, start, brief=True)

        sd = np.sqrt(np.diagonal(data.anchor.cov, axis1=1, axis2=2))
        if not self.standardize and not self.separate:
            _warn_if_unlike(pd.DataFrame(sd, list(units), labels.variables))
        dims, coords = _layout(errors, labels)
        coords = labels.coords() | coords | {"unit": pd.Index(list(units))}
        kept = sum(np.prod([len(coords[dim]) for dim in dims[name]]) for name in dims.keys() - _unstored(errors))
        defaults = Settings.keeping(Settings.draws_within(_NUMBERS, float(kept), _DRAWS), _DRAWS, _WARM_UP)
        defaults = defaults._replace(thin=defaults.thin * self.errors.volatility.sweeps_per_draw)
        model = dataclasses.replace(model, dated=tuple(name for name in dims if "time" in dims[name]))
        dims |= minnesota.layout(labels, columns)[0] | {"residual_sd": ("unit", "variable")}
        return Problem(model, data, dims, coords, defaults, constants={"residual_sd": sd})

    def with_series(self, data: PanelData, series: Dated, exog: Values) -> PanelData:
        def of_unit(series: Dated, exog: Values, start: jax.Array) -> Design:
            series, exog = (jnp.roll(each, -start, axis=0) for each in (series, exog))
            return lagged(series, self.lags, self.intercept, exog)

        count = len(data.start)
        series, exog = (jnp.nan_to_num(wide).reshape(len(wide), count, len(wide.T) // count) for wide in (series, exog))
        designs = dataclasses.replace(jax.vmap(of_unit, (1, 1, 0))(series, exog, data.start), mask=data.design.mask)
        return data._replace(design=from_origins(designs, data.scaling))

    def sampler(self, context: Context) -> Sampler:
        tightness = {name: getattr(self, name) for name in ("unit_sd", "unit_intercept_sd")}
        tightness = {name: value for name, value in tightness.items() if value is not None}
        alike = isinstance(self.errors.volatility, _Constant) and self.errors.tails is None
        return Steps(tightness, self.separate, self.errors, self.dated, alike, context).sampler()

    def reduce(self, estimate: Estimate) -> ReducedForm:
        raise ModelError("A panel has a VAR for each unit. Ask this of fit.unit(name), or of fit.typical().")


def _layout(errors: _ErrorModel, labels: Labels) -> tuple[Dims, dict[str, pd.Index]]:
    """The dimensions of the draws. Everything that the errors' block draws is a unit's own."""
    dims, coords = errors.layout(labels)
    given, sampled, coords = hyperparameters(errors), marked(errors, Sample), dict(coords)
    for name in sampled.keys() - dims.keys():
        shape = np.shape(start_of(given[name][0]))
        axes = {f"{name}_dim_{axis}": pd.RangeIndex(size) for axis, size in enumerate(shape)}
        dims, coords = dims | {name: tuple(axes)}, coords | axes
    dims = {name: own if name in given.keys() - sampled.keys() else ("unit", *own) for name, own in dims.items()}
    return dims | {"coefs": ("unit", "regressor", "equation"), "typical_coefs": ("regressor", "equation")}, coords


def _unstored(errors: _ErrorModel) -> set[str]:
    return set() if errors.stores_cov else {"cov"}


def _warn_if_unlike(sd: pd.DataFrame) -> None:
    """Common coefficients make no sense if one unit has a series in other units than the rest."""
    relative = np.log(sd) - np.log(sd).median()
    gaps = relative.max(axis=1) - relative.min(axis=1)
    if gaps.max() > np.log(_UNLIKE):
        own = relative.loc[gaps.idxmax()]
        warn(
            f"In the unit {gaps.idxmax()!r}, {own.idxmax()!r} is {np.exp(gaps.max()):,.0f} times as volatile relative "
            f"to {own.idxmin()!r} as in the median unit. If it is measured in other units, pass standardize=True.",
            DataWarning,
        )
