"""How a closed-form fit's results depend on its hyperparameters (Chan, Jacobi and Zhu 2020)."""

import dataclasses
import itertools
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.analysis.forecast import Start, simulate
from bvarjax.analysis.responses import series_responses
from bvarjax.analysis.selection import Selection, positions
from bvarjax.core import runtime
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Estimate
from bvarjax.core.hyper import as_float64
from bvarjax.core.model import Model
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.spec import check_choice, check_integer, hyperparameters, with_values
from bvarjax.core.types import Names, Table
from bvarjax.core.var import VAR
from bvarjax.data.observations import future_dates, future_exog
from bvarjax.identify.base import Identification, bound
from bvarjax.results.labelling import MAX_HORIZON, require_finite
from bvarjax.results.report import Report
from bvarjax.results.summary import hyperparameter_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EVIDENCE = "log_marginal_likelihood"
_STEP = 1e-6  # in error standard deviations


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """Derivatives with respect to each hyperparameter, the others held fixed.

    Attributes:
        hyperparameters: The values at which they are taken.
        log_marginal_likelihood: Its derivative, by hyperparameter.
        forecast: That of the forecast at the posterior mean of the parameters, over `hyperparameter, time, variable`.
        irf: That of the responses at that mean, over `hyperparameter, horizon, variable, shock`.

    Examples:
        >>> derivatives = fit.sensitivity(8).forecast.sel(hyperparameter="lag_var")
    """

    hyperparameters: pd.Series
    log_marginal_likelihood: pd.Series
    forecast: xr.DataArray
    irf: xr.DataArray

    def to_frame(self) -> pd.DataFrame:
        """Every derivative: a column for each hyperparameter, a row for each quantity, step ahead and series.

        Returns:
            A DataFrame.

        Examples:
            >>> table = fit.sensitivity(8).to_frame()
        """
        rows: list[tuple[str, ...]] = [("log marginal likelihood", "", "", "")]
        blocks = [self.log_marginal_likelihood.to_numpy()[:, None]]
        for name, array in (("forecast", self.forecast), ("irf", self.irf)):
            keys = itertools.product(*(array.get_index(dim).astype(str) for dim in array.dims[1:]))
            rows += [(name, *key, "")[:4] for key in keys]
            blocks.append(array.to_numpy().reshape(len(array), -1))
        index = pd.MultiIndex.from_tuples(rows, names=["quantity", "step", "variable", "shock"])
        return pd.DataFrame(np.concatenate(blocks, axis=1).T, index, self.hyperparameters.index)

    def plot(
        self, quantity: str = "forecast", *, variables: Names | None = None, shocks: Names | None = None, **options: Any
    ) -> "Figure":
        """The change in the "forecast", the "irf" or the "log_marginal_likelihood" per 1% rise in a hyperparameter.

        `options` are the `ncols`, `figsize` and `title` of `Draws.plot`.

        Args:
            quantity: Which derivatives to show.
            variables: The series to report; by default all.
            shocks: The shocks to report; by default all.
            **options: The figure's layout.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = fit.sensitivity(8).plot("irf", shocks="tbill")
        """
        from bvarjax.results.plots import derivatives
        from bvarjax.results.plots.options import Options

        check_choice("quantity", quantity, ("forecast", "irf", _EVIDENCE))
        per_cent = xr.DataArray(self.hyperparameters / 100)
        return derivatives.plot(xr.DataArray(getattr(self, quantity)) * per_cent, variables, shocks, Options(**options))

    def _report(self) -> Report:
        table = pd.DataFrame({"value": self.hyperparameters, "d log ML": self.log_marginal_likelihood})
        last = self.forecast.isel(time=-1).to_pandas()
        when = self.forecast.get_index("time")[-1]
        tables = {"Hyperparameters": table, f"Derivative of the {when} forecast": last}
        return Report("Prior sensitivity", {"forecasts and responses": "at the posterior mean"}, tables)

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def sensitivity(
    reduced: ReducedForm, horizon: int, identification: Identification, exog: Table, variables: Names, shocks: Names
) -> Sensitivity:
    """The body of `Fit.sensitivity`."""
    check_integer("horizon", horizon, 1, MAX_HORIZON)
    estimate, selection, scheme = reduced.estimate, Selection(reduced, variables), bound(identification, reduced)
    if not identification.exact:
        raise ModelError("Sensitivities need an identification by formula: Cholesky, Generalized or LongRun.")
    values, (mean_coefs, mean_cov), slopes = _differentiate(estimate)
    exog, chosen = future_exog(estimate.observations, exog, horizon), positions(scheme.names, shocks, "shocks")
    numbers = 3 * len(values) * (horizon + 1) * len(selection) * len(chosen)
    runtime.require_memory(numbers, "The responses' derivatives", "Choose variables= or shocks=, or lower horizon.")

    # The posterior means have exact derivatives. What analysis makes of the means is differenced along those.
    sd = np.sqrt(np.diag(mean_cov))
    regressor_sd = np.concatenate([np.ones(int(reduced.intercept)), np.tile(sd, reduced.lags), reduced.exog().std(0)])
    relative = [slopes[1] * regressor_sd[:, None] / sd, slopes[2] / np.outer(sd, sd)]
    speed = np.max([np.abs(slope).max(axis=(1, 2)) for slope in relative], axis=0)
    steps = np.outer([1, -1], _STEP / np.where(speed > 1e-200, speed, 1.0))[..., None, None]
    coefs, cov = np.concatenate(mean_coefs + steps * slopes[1]), np.concatenate(mean_cov + steps * slopes[2])
    var = VAR(coefs, cov, reduced.lags, reduced.intercept)
    with np.errstate(all="ignore"):
        found = scheme.solve(var, estimate.generator("sensitivity"), False)
        if found.source is not None:
            raise ModelError("The posterior mean is on the edge of stability, where the long run has no derivative.")
        paths = simulate([var] * horizon, Start.of(reduced), exog, selection, None)
        impact = found.impact[..., chosen]
        responses = series_responses(var, selection.measurement(var), impact, horizon, selection.sums(False))

    def derivative(name: str, both: np.ndarray, **coords: Any) -> xr.DataArray:
        require_finite(name, both)
        up, down = np.split(both, 2)
        coords = {"hyperparameter": values.index, **coords}
        return xr.DataArray(((up - down).T / (2 * steps[0].ravel())).T, coords, list(coords), name)

    return Sensitivity(
        values,
        pd.Series(slopes[0], values.index, name="log marginal likelihood"),
        derivative("forecast", paths, time=future_dates(reduced.dates, horizon), variable=selection.names),
        derivative(
            "response", responses, horizon=np.arange(horizon + 1), variable=selection.names, shock=scheme.names[chosen]
        ),
    )


def _differentiate(estimate: Estimate) -> tuple[pd.Series, list[np.ndarray], list[np.ndarray]]:
    """The hyperparameters; the means of coefs and cov; and the derivatives of the log ML and of those means."""
    constants, table = estimate.constants, hyperparameter_table(estimate)
    covs = [
        name for name in constants if name.startswith("mean_") and estimate.dims.get(name) == ("variable", "variable2")
    ]
    if not covs or not {_EVIDENCE, "mean_coefs"} <= constants.keys() or table.empty:
        raise ModelError(
            f"The fit of {estimate.model!r} has no closed form for its marginal likelihood. Sensitivities need a "
            "bv.BVAR with a prior such as bv.priors.Conjugate(), whose hyperparameters are fixed or optimised."
        )
    names = [name for name in hyperparameters(estimate.model, unset=True) if name in constants]
    values = {name: np.asarray(constants[name], float) for name in names}
    blocks = np.split(np.eye(len(table)), np.cumsum([value.size for value in values.values()])[:-1], axis=1)
    directions = {name: b.reshape(len(table), *values[name].shape) for name, b in zip(values, blocks, strict=True)}
    with runtime.computing():
        problem = cast(Model, estimate.model).prepare(estimate.observations)
        found = runtime.call(_slopes, as_float64(problem.model), values, directions, problem.data)
    slopes = [found[name] for name in (_EVIDENCE, "mean_coefs", covs[0])]
    for place, name in enumerate(table.index):
        if not all(np.isfinite(slope[place]).all() for slope in slopes):
            raise ModelError(f"There is no derivative by {name} at its value. Move it a little.")
    return table["value"].rename_axis("hyperparameter"), [constants["mean_coefs"], constants[covs[0]]], slopes


def _slopes(model: Model, values: dict[str, Any], directions: dict[str, Any], data: Table) -> dict[str, jax.Array]:
    """The derivatives of the posterior means and the log ML along each direction in the hyperparameters."""

    def closed_forms(point: dict[str, Any]) -> dict[str, jax.Array]:
        found = with_values(model, point).constants(data)
        return {name: value for name, value in found.items() if name.startswith("mean_") or name == _EVIDENCE}

    # One direction at a time: jacfwd would batch the LAPACK calls.
    return jax.lax.map(lambda direction: jax.jvp(closed_forms, (values,), (direction,))[1], directions)
