"""The contents of `summary()` and `diagnostics()`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis.outliers import far_residuals
from bvarjax.core.estimate import Estimate
from bvarjax.core.hyper import Optimize
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.spec import hyperparameters
from bvarjax.inference import convergence
from bvarjax.numerics import stability
from bvarjax.results import monitoring
from bvarjax.results.report import Report

_MOST_DATES = 8
_EIGENVALUE_WORK = 2e9  # Draws times the cubed order of the companion matrix: about a second.


def hyperparameter_elements(estimate: Estimate) -> Iterator[tuple[str, tuple[int, ...], str, np.ndarray]]:
    """For each element of each hyperparameter in use: its name, index and label, and its draws or one value."""
    for name in hyperparameters(estimate.model, unset=True):
        if name in estimate.draws or name in estimate.constants:
            values, dims = estimate.pooled(name), estimate.dims.get(name, ())
            for index in np.ndindex(values.shape[1:]):
                labels = ", ".join(str(estimate.coords[dim][i]) for dim, i in zip(dims, index, strict=True))
                yield name, index, f"{name}[{labels}]" if labels else name, values[:, *index]


def hyperparameter_table(estimate: Estimate) -> pd.DataFrame:
    """One row per hyperparameter, or per element of one: its value, how it was set, and a sampled one's range."""
    given, rows = hyperparameters(estimate.model, unset=True), {}
    for name, _, label, values in hyperparameter_elements(estimate):
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
        if name in estimate.draws:
            rows[label] = {"value": middle, "set": "sampled", "5%": low, "95%": high}
        else:
            rows[label] = {"value": middle, "set": "optimised" if isinstance(given[name][0], Optimize) else "fixed"}
    return pd.DataFrame.from_dict(rows, orient="index") if rows else pd.DataFrame({"value": pd.Series(dtype=float)})


def _sampling(estimate: Estimate) -> str:
    settings, draws = estimate.settings, estimate.draws_per_chain
    if estimate.status["independent draws"]:
        return f"{settings.num_chains * draws:,} exact, independent draws; seed {settings.seed}"
    return (
        f"{settings.num_chains} x {draws:,} draws after {settings.num_warmup:,} of warm-up; "
        f"thin {settings.thin}; seed {settings.seed}"
    )


def _health(reduced: ReducedForm) -> dict[str, Any]:
    """The optimiser's outcome, acceptance rates, and the share of draws that are explosive at the last date."""
    estimate, var = reduced.estimate, reduced.at(-1)
    facts = {name: value for name, value in estimate.status.items() if name != "independent draws"}
    for name, draws in estimate.draws.items():
        if name.startswith("accept_"):
            facts[f"acceptance rate, {name.removeprefix('accept_')}"] = float(draws.mean())
    most = max(int(_EIGENVALUE_WORK / (var.lags * var.size) ** 3), 50)
    coefs = var.coefs[:: -(-len(var.coefs) // most)]
    facts["share of unstable draws"] = float(np.mean(~stability.stable_draws(var._replace(coefs=coefs))))
    notes = [f"at {reduced.dates[-1]}"] * reduced.time_varying + [f"in {len(coefs)} draws"] * (
        len(coefs) < len(var.coefs)
    )
    return facts | ({"stability checked": ", ".join(notes)} if notes else {})


def diagnostics(reduced: ReducedForm) -> Report:
    """Whether the numbers can be trusted."""
    estimate = reduced.estimate
    return Report(repr(estimate.model), {"draws": _sampling(estimate), **_health(reduced)}, monitoring.tables(estimate))


def _outliers(reduced: ReducedForm) -> dict[str, str]:
    """The dates of residuals far out in the tails, and what to do about them."""
    if (far := far_residuals(reduced)).empty:
        return {}
    named = ", ".join(f"{date} ({size:.1f} sd)" for date, size in far[:_MOST_DATES].sort_index().items())
    return {
        "outliers": named + f", and {len(far) - _MOST_DATES} more" * (len(far) > _MOST_DATES),
        "remedy": "They widen every band. Give the VAR tails=bv.tails.Outliers(), or a stochastic volatility as well.",
    }


def summary(reduced: ReducedForm) -> Report:
    """What was fitted, and what came out."""
    estimate, dates = reduced.estimate, reduced.dates
    names = ", ".join(reduced.series[:12]) + (
        f", ... ({len(reduced.series)} in all)" if len(reduced.series) > 12 else ""
    )
    facts: dict[str, Any] = {
        "variables": names,
        "sample": f"{dates[0]} to {dates[-1]} ({len(dates)} dates)",
        "draws": _sampling(estimate),
    }
    if "log_marginal_likelihood" in estimate.constants:
        facts["log marginal likelihood"] = float(estimate.constants["log_marginal_likelihood"])
    if not estimate.status["independent draws"] and len(r_hat := convergence.r_hat(estimate).dropna()):
        facts["largest R-hat"] = f"{r_hat.max():.3f} ({r_hat.idxmax()})"

    tables = {}
    if len(table := hyperparameter_table(estimate)):
        tables["Hyperparameters"] = table
    if "own_lag_mean" in estimate.constants:
        means = estimate.constants["own_lag_mean"]
        tables["Prior mean of the own first lag"] = pd.DataFrame([means], ["own_lag_mean"], reduced.variables)
    var, regressors = reduced.at(-1), estimate.coords["regressor"]
    var = var._replace(coefs=var.coefs[:, -len(regressors) :])  # without an intercept that only trends imply
    if "trends" in estimate.draws:
        bands = np.quantile(estimate.pooled("trends")[:, -1], [0.05, 0.5, 0.95], axis=0).T
        tables[f"Trends at {dates[-1]}"] = pd.DataFrame(bands, estimate.coords["trend"], ["5%", "median", "95%"])
    when = f" at {dates[-1]}" if reduced.time_varying else ""
    exact = reduced.mean("coefs") if not reduced.time_varying else None
    mean = var.coefs.mean(axis=0) if exact is None else exact
    spread = np.sqrt(
        np.maximum(np.einsum("dkn,dkn->kn", var.coefs, var.coefs) / len(var.coefs) - var.coefs.mean(0) ** 2, 0)
    )
    tables[f"Coefficients{when}: posterior mean"] = pd.DataFrame(mean, regressors, reduced.variables)
    tables[f"Coefficients{when}: posterior standard deviation"] = pd.DataFrame(spread, regressors, reduced.variables)
    tables[f"Error covariance{when}: posterior mean"] = pd.DataFrame(
        var.cov.mean(0), reduced.variables, reduced.variables
    )
    return Report(repr(estimate.model), facts | _outliers(reduced) | _health(reduced), tables)
