"""How a fit's results depend on its hyperparameters (Chan, Jacobi and Zhu 2020)."""

import dataclasses
import itertools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.analysis.forecast import simulate
from bvarjax.analysis.responses import series_responses
from bvarjax.analysis.selection import Selection, positions
from bvarjax.core import runtime
from bvarjax.core.errors import ModelError, check_choice, check_integer
from bvarjax.core.estimate import Estimate
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.types import Names, Table
from bvarjax.data.observations import future_dates, future_exog
from bvarjax.identify.base import Identification, bound
from bvarjax.results import slopes
from bvarjax.results.evidence import by_element, rebuilt
from bvarjax.results.labelling import MAX_HORIZON, require_finite
from bvarjax.results.report import Report
from bvarjax.results.slopes import Parameters, Slopes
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
        log_marginal_likelihood: Its derivative, by hyperparameter; NaN if the model has none.
        forecast: That of the forecast, over `hyperparameter, time, variable`.
        irf: That of the responses, over `hyperparameter, horizon, variable, shock`.
        coefs: That of the posterior mean of the coefficients at the last date.
        cov: That of the posterior mean of the error covariance there, or of Σ before any known scale.
        standard_error: The Monte Carlo standard errors of those five, by name. They are zero for a closed form.
        posterior: Whether forecasts and responses are posterior means, or are taken at the mean of the parameters.

    Examples:
        >>> derivatives = fit.sensitivity(8).forecast.sel(hyperparameter="lag_var")
    """

    hyperparameters: pd.Series
    log_marginal_likelihood: pd.Series
    forecast: xr.DataArray
    irf: xr.DataArray
    coefs: xr.DataArray
    cov: xr.DataArray
    standard_error: xr.Dataset
    posterior: bool = False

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
        if "forecast" in self.standard_error and self.standard_error["forecast"].any():
            table["standard error"] = self.standard_error[_EVIDENCE].to_numpy()
            tables["Its standard error"] = self.standard_error["forecast"].isel(time=-1).to_pandas()
        meaning = "posterior means" if self.posterior else "at the posterior mean"
        return Report("Prior sensitivity", {"forecasts and responses": meaning}, tables)

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def sensitivity(
    reduced: ReducedForm,
    horizon: int,
    identification: Identification,
    exog: Table,
    variables: Names,
    shocks: Names,
    posterior: bool = False,
) -> Sensitivity:
    """The body of `Fit.sensitivity`."""
    check_integer("horizon", horizon, 1, MAX_HORIZON)
    check_choice("posterior", posterior, (True, False))
    estimate, selection, scheme = reduced.estimate, Selection(reduced, variables), bound(identification, reduced)
    if not identification.exact:
        raise ModelError("Sensitivities need an identification by formula: Cholesky, Generalized or LongRun.")
    exog, chosen = future_exog(estimate.observations, exog, horizon), positions(scheme.names, shocks, "shocks")
    values, order, found = _differentiate(estimate, reduced, posterior, (horizon + 1) * len(selection) * len(chosen))

    def results(parameters: Parameters) -> list[np.ndarray]:
        var = parameters.var(reduced)
        shocks = scheme.solve(var, estimate.generator("sensitivity"), False)
        if shocks.source is not None:
            subject = "Some draws are unstable" if posterior else "The posterior mean is on the edge of stability"
            raise ModelError(f"{subject}, where the long run has no derivative.")
        paths = simulate([var] * horizon, parameters.start, exog, selection, None)
        impact = shocks.impact[..., chosen]
        responses = series_responses(var, selection.measurement(var), impact, horizon, selection.sums(False))
        require_finite("forecast", paths)
        require_finite("response", responses)
        return [paths, responses]

    with np.errstate(all="ignore"):
        of_means = jax.tree.map(found.by_batch, found.draws, found.own)
        paths, responses = _of_results(results, found, of_means, posterior, reduced)
    scores = found.by_batch(np.zeros(1), found.score) * (1.0 if found.has_evidence else np.nan)
    coords, variable = estimate.coords, selection.names
    labelled = {
        _EVIDENCE: (scores, {}),
        "forecast": (paths, {"time": future_dates(reduced.dates, horizon), "variable": variable}),
        "irf": (responses, {"horizon": np.arange(horizon + 1), "variable": variable, "shock": scheme.names[chosen]}),
        "coefs": (of_means.coefs, {"regressor": coords["regressor"], "equation": reduced.variables}),
        "cov": (of_means.cov, dict.fromkeys(("equation", "equation2"), reduced.variables)),
    }
    means, errors = {}, {}
    for name, (batches, own) in labelled.items():
        own, count = {"hyperparameter": values.index, **own}, batches.shape[1]
        means[name] = xr.DataArray(batches[order].mean(axis=1), own, list(own), "response" if name == "irf" else name)
        errors[name] = means[name].copy(data=batches[order].std(axis=1) / np.sqrt(max(count - 1, 1)))
    slope = means.pop(_EVIDENCE).to_series().rename("log marginal likelihood")
    return Sensitivity(values, slope, standard_error=xr.Dataset(errors), posterior=posterior, **means)


def _differentiate(
    estimate: Estimate, reduced: ReducedForm, posterior: bool, size: int
) -> tuple[pd.Series, np.ndarray, Slopes]:
    """The hyperparameters, where each stands among the slopes, and those. A result has `size` numbers."""
    table, cov_name = hyperparameter_table(estimate), None if posterior else slopes.mean_cov_name(estimate)
    if table.empty or (table["set"] == "sampled").all():
        raise ModelError(f"{estimate.model!r} has no fixed or optimised hyperparameter to take a derivative by.")
    copies = estimate.settings.num_chains * estimate.settings.num_samples if posterior else 0
    numbers = size * 3 * (copies + len(table) * (1 if cov_name else slopes.BATCHES))
    runtime.require_memory(numbers, "The responses' derivatives", "Choose variables= or shocks=, or lower horizon.")
    with runtime.computing():
        problem, target = rebuilt(estimate)
        if cov_name is not None:
            found = slopes.exact(reduced, target, cov_name)
        elif target.model.quasi_posterior:
            found = slopes.refitted(estimate, target)
        else:
            found = slopes.scored(estimate, problem, target)
    order = by_element(estimate, target, np.arange(len(found.score))[None]).loc[0].astype(int)
    for name, place in order.items():
        if not all(np.isfinite(leaf[place]).all() for leaf in jax.tree.leaves((found.own, found.score))):
            raise ModelError(f"There is no derivative by {name} at its value. Move it a little.")
    return table["value"][order.index].rename_axis("hyperparameter"), order.to_numpy(), found


def _of_results(
    results: Callable[[Parameters], list[np.ndarray]],
    found: Slopes,
    of_means: Parameters,
    posterior: bool,
    reduced: ReducedForm,
) -> list[np.ndarray]:
    """The derivatives of the results, (element, batch, ...)."""
    at = found.draws if posterior else jax.tree.map(lambda leaf: leaf.mean(axis=0, keepdims=True), found.draws)
    values, each = results(at), []
    for element in range(len(found.score)):
        direction = jax.tree.map(operator.itemgetter(element), found.own if posterior else of_means)
        if posterior and not any(leaf.any() for leaf in jax.tree.leaves(direction)):
            along = [np.zeros(1)] * len(values)
        else:
            along = _along(results, at, direction, reduced)
        one = found._replace(score=found.score[element, None])
        each.append([one.by_batch(*pair)[0] for pair in zip(values, along, strict=True)] if posterior else along)
    return [np.stack(parts) for parts in zip(*each, strict=True)]


def _along(
    results: Callable[[Parameters], list[np.ndarray]], at: Parameters, direction: Parameters, reduced: ReducedForm
) -> list[np.ndarray]:
    """The derivative of the results in one direction of the parameters.

    The analysis runs in NumPy, so this is a finite difference, with a step that is small beside the VAR's errors.
    """
    sd = np.sqrt(np.diag(at.cov.mean(axis=0)))
    regressor_sd = np.concatenate([np.ones(int(reduced.intercept)), np.tile(sd, reduced.lags), reduced.exog().std(0)])
    speed = max(
        np.abs(direction.coefs * regressor_sd[:, None] / sd).max(), np.abs(direction.cov / np.outer(sd, sd)).max()
    )
    step, count = _STEP / (speed if speed > 1e-200 else 1.0), max(map(len, jax.tree.leaves((at, direction))))

    def moved(size: float) -> Parameters:
        return jax.tree.map(lambda x, slope: np.broadcast_to(x + size * slope, (count, *x.shape[1:])), at, direction)

    return [(up - down) / (2 * step) for up, down in zip(results(moved(step)), results(moved(-step)), strict=True)]
