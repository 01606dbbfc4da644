"""Choosing the number of lags by marginal likelihood."""

import dataclasses

import numpy as np
import pandas as pd

from bvarjax.core import runtime
from bvarjax.core.design import MAX_LAGS
from bvarjax.core.errors import ModelError, check_integer, muted
from bvarjax.core.hyper import Optimize, Sample
from bvarjax.core.model import Model
from bvarjax.core.observations import Observations
from bvarjax.core.on_demand import special
from bvarjax.core.spec import check_kind, hyperparameters, with_values
from bvarjax.core.types import Table
from bvarjax.data.observations import observe
from bvarjax.data.regression import check_rows
from bvarjax.data.transforms import Codes
from bvarjax.inference.estimate import constants_at, estimate, settle, tune
from bvarjax.inference.evidence.importance import check_integrand
from bvarjax.models.bvar.model import BVAR
from bvarjax.models.tvp.model import TVPVAR
from bvarjax.results.evidence import check_effort, evidence
from bvarjax.results.summary import hyperparameter_table
from bvarjax.verbs.comparison import check_samples, explained_by


def select_lags(
    model: BVAR | TVPVAR,
    data: Table,
    max_lags: int | None = None,
    *,
    exog: Table | None = None,
    seed: int = 0,
    num_samples: int | None = None,
    effort: float = 1.0,
    transform: Codes | None = None,
) -> pd.DataFrame:
    """The log marginal likelihood of `model` with 1 to `max_lags` lags, all on the dates after the first `max_lags`.

    In a closed form, hyperparameters marked `Optimize` or `Sample` are set to their posterior mode for each number of
    lags. Any other model is fitted for each, and `Fit.evidence` integrates its sampled hyperparameters out. `stable`
    is ignored. A value of lower frequency is left out if it reaches back further than one lag before those dates.

    Args:
        model: A `BVAR` with a proper prior, or a random-walk `TVPVAR`.
        data: As in `bv.fit`.
        max_lags: By default the model's own `lags`.
        exog: Exogenous regressors for the same dates.
        seed: As in `bv.fit`, for a model without a closed form.
        num_samples: Likewise.
        effort: As in `Fit.evidence`.
        transform: As in `bv.fit`.

    Returns:
        One row per number of lags: `log_marginal_likelihood`, the posterior `probability` under equal prior odds,
        the `standard_error` unless there is a closed form, and the hyperparameters that are single numbers.
        `table["probability"].idxmax()` is the choice.

    Examples:
        >>> lags = bv.select_lags(bv.BVAR(2), data)["probability"].idxmax()
    """
    check_kind("model", model, BVAR, TVPVAR)
    max_lags = model.lags if max_lags is None else max_lags
    check_integer("max_lags", max_lags, 1, MAX_LAGS)
    check_effort(effort)
    model = dataclasses.replace(model, stable=False)
    if closed := model.engine().closed_form:
        if not getattr(model.prior, "proper", True):
            raise ModelError(
                f"{model!r} has no closed-form marginal likelihood, nor any other. Use bv.priors.Conjugate()."
            )
        marks = {name: value for name, (value, _) in hyperparameters(model).items() if isinstance(value, Sample)}
        model = with_values(model, {name: Optimize(mark.start, mark.prior) for name, mark in marks.items()})
    observations = observe(data, exog, allow_missing=model.allows_missing, transform=transform)
    check_rows(len(observations.series), max_lags)
    rows = {}
    with runtime.computing():
        if model.allows_missing:
            observations = _shared(dataclasses.replace(model, lags=max_lags), observations)
        for lags in range(max_lags, 0, -1):  # The largest model is the first to be refused.
            common = Observations(
                observations.series.iloc[max_lags - lags :], observations.exog.iloc[max_lags - lags :]
            )
            own = dataclasses.replace(model, lags=lags)
            rows[lags] = _closed(own, common) if closed else _sampled(own, common, seed, num_samples, effort)
    table = pd.DataFrame.from_dict(dict(sorted(rows.items())), orient="index").rename_axis("lags")
    table.insert(1, "probability", special.softmax(table["log_marginal_likelihood"]))
    return table


def _shared(largest: BVAR | TVPVAR, observations: Observations) -> Observations:
    """Without the values of lower frequency that reach too far back for one lag, so that all explain the same."""
    with muted():
        series, dates = observations.series.copy(), len(largest.prepare(observations).coords["time"])
    smallest = dataclasses.replace(largest, lags=1)
    series.iloc[-dates:] = series.iloc[-dates:].where(explained_by(smallest, series, dates).notna())
    check_samples({f"lags={each.lags}": explained_by(each, series, dates) for each in (smallest, largest)})
    return dataclasses.replace(observations, series=series)


def _sampled(model: Model, observations: Observations, seed: int, draws: int | None, effort: float) -> dict[str, float]:
    problem = model.prepare(observations)
    check_integrand(problem)
    fitted = estimate(model, observations, problem, settle(problem.defaults, seed=seed, num_samples=draws))
    found, values = evidence(fitted, effort=effort), hyperparameter_table(fitted)["value"]
    single = {str(name): value for name, value in values.items() if name in hyperparameters(problem.model)}
    return {"log_marginal_likelihood": found.value, "standard_error": found.standard_error, **single}


def _closed(model: BVAR | TVPVAR, observations: Observations) -> dict[str, float]:
    problem = model.prepare(observations)
    tuned, _ = tune(problem)
    found = float(constants_at(problem, tuned)["log_marginal_likelihood"])
    if not np.isfinite(found):
        raise ModelError(f"The marginal likelihood with lags={model.lags} is not finite. Check the hyperparameters.")
    values = {name: float(value) for name, (value, _) in hyperparameters(tuned).items() if not np.ndim(value)}
    return {"log_marginal_likelihood": found, **values}
