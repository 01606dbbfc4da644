"""Choosing the number of lags by marginal likelihood."""

import dataclasses

import numpy as np
import pandas as pd
from scipy.special import softmax

from bvarjax.core import runtime
from bvarjax.core.design import MAX_LAGS
from bvarjax.core.errors import ModelError
from bvarjax.core.hyper import Optimize, Sample
from bvarjax.core.observations import Observations
from bvarjax.core.spec import check_integer, check_kind, hyperparameters, with_values
from bvarjax.core.types import Table
from bvarjax.data.observations import observe
from bvarjax.data.regression import check_rows
from bvarjax.inference.estimate import closed_forms, tune
from bvarjax.models.bvar.closed_form import _ClosedFormVAR
from bvarjax.models.bvar.model import BVAR


def select_lags(model: BVAR, data: Table, max_lags: int | None = None, *, exog: Table | None = None) -> pd.DataFrame:
    """The log marginal likelihood of `model` with 1 to `max_lags` lags, all on the dates after the first `max_lags`.

    Hyperparameters marked `Optimize` or `Sample` are set to their posterior mode for each number of lags.
    `stable` is ignored.

    Args:
        model: A `BVAR` with a proper closed-form prior.
        data: As in `bv.fit`.
        max_lags: By default the model's own `lags`.
        exog: Exogenous regressors for the same dates.

    Returns:
        One row per number of lags: `log_marginal_likelihood`, the posterior `probability` under equal prior odds,
        and the hyperparameters that are single numbers. `table["probability"].idxmax()` is the choice.

    Examples:
        >>> lags = bv.select_lags(bv.BVAR(2), data)["probability"].idxmax()
    """
    check_kind("model", model, BVAR)
    max_lags = model.lags if max_lags is None else max_lags
    check_integer("max_lags", max_lags, 1, MAX_LAGS)
    marks = {name: value for name, (value, _) in hyperparameters(model).items() if isinstance(value, Sample)}
    model = with_values(model, {name: Optimize(mark.start, mark.prior) for name, mark in marks.items()})
    if not isinstance(engine := model.engine(), _ClosedFormVAR) or not engine.prior.proper:
        raise ModelError(
            f"{model!r} has no closed-form marginal likelihood. Choose the lags under bv.priors.Conjugate(), "
            "with volatility=None or Pandemic."
        )
    observations = observe(data, exog)
    check_rows(len(observations.series), max_lags)
    rows = {}
    with runtime.computing():
        for lags in range(1, max_lags + 1):
            common = Observations(
                observations.series.iloc[max_lags - lags :], observations.exog.iloc[max_lags - lags :]
            )
            rows[lags] = _evidence(dataclasses.replace(model, lags=lags), common)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("lags")
    table.insert(1, "probability", softmax(table["log_marginal_likelihood"]))
    return table


def _evidence(model: BVAR, observations: Observations) -> dict[str, float]:
    problem = model.prepare(observations)
    tuned, _ = tune(problem)
    evidence = float(runtime.call(closed_forms, tuned, problem.data)["log_marginal_likelihood"])
    if not np.isfinite(evidence):
        raise ModelError(f"The marginal likelihood with lags={model.lags} is not finite. Check the hyperparameters.")
    values = {name: float(value) for name, (value, _) in hyperparameters(tuned).items() if not np.ndim(value)}
    return {"log_marginal_likelihood": evidence, **values}
