"""Fitting one model, and its marginal likelihood as a pure function."""

from __future__ import annotations

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bvarjax.batch import placement
from bvarjax.batch.checkpoint import Checkpoint
from bvarjax.batch.job import Job
from bvarjax.batch.runner import paddings
from bvarjax.core import runtime
from bvarjax.core.design import Labels, lagged
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.model import Model
from bvarjax.core.on_demand import optax
from bvarjax.core.spec import check_kind
from bvarjax.core.types import Table
from bvarjax.data.observations import observe
from bvarjax.data.panels import observe_for
from bvarjax.data.regression import check_exog, check_rows
from bvarjax.data.transforms import Codes
from bvarjax.inference.estimate import estimate
from bvarjax.results import cointegration, panel, regimes  # noqa: F401  (`Fit` chooses among the subclasses that these define)
from bvarjax.results.fit import Fit
from bvarjax.results.monitoring import warn_if_unconverged


@runtime.one_call
def fit(
    model: Model,
    data: Table,
    *,
    exog: Table | None = None,
    seed: int = 0,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    thin: int | None = None,
    min_ess: float | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = True,
    transform: Codes | None = None,
    monitor: str = "parameters",
    device: placement.Device = None,
) -> Fit:
    """Optimise the hyperparameters marked `Optimize`, then draw from the posterior.

    Args:
        model: For example `bv.BVAR(lags=4)`.
        data: A DataFrame, a Series or an array, with one row per date. A `PanelVAR` takes one for each unit.
        exog: Exogenous regressors, matched by date, or by position if either table has no dates.
        seed: The same seed gives the same draws, on one machine and release.
        num_samples: Kept draws per chain. The default suits the model, as do the next two.
        num_warmup: Sweeps discarded at the start of each chain. Proposals adapt only there.
        num_chains: Chains run in parallel, one to a core.
        thin: Sweeps per kept draw. By default one, or more for a large or slowly mixing model whose `num_samples` is
            left to its default.
        min_ess: Go on after `num_samples` until every element of what is monitored has this bulk effective
            sample size and an R-hat under 1.01. The draws are thinned on the way, so that memory stays bounded.
        max_seconds: Stop sampling this long after the call, and return what there is, with a warning.
        checkpoint: A folder where the chains are saved as they run. The same call goes on from there, and ends with
            the draws of an uninterrupted run. `min_ess`, `monitor` and `max_seconds` may change between the calls.
        optimizer: Any optax optimiser; L-BFGS by default. It takes at most 5,000 steps.
        progress: Whether a run of more than a second shows a progress bar. To a file it writes a line each time the
            run has doubled, or hourly.
        transform: As in `bv.transform`. The data are then levels, and so are those given to `update` and `news`.
            The fit keeps them, so that forecasts can be shown in any units.
        monitor: What `min_ess` and the warnings look at: all "parameters", or with "forecast" each draw's predictive
            means and variances 1, 4 and 8 dates ahead. A run for `min_ess` then starts shorter than the default one.
        device: "cpu", "gpu" or a JAX device. By default an accelerator is used only for a job large enough to gain.

    Returns:
        A `Fit`, which holds the draws and answers every further question.

    Raises:
        DataError: If the data cannot be used.
        ModelError: If the model or a setting cannot.

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), doi:10.1214/20-BA1221, for the diagnostics.

    Examples:
        >>> fit = bv.fit(bv.BVAR(2), data, num_samples=500)
        >>> fit.posterior.sizes["draw"]
        500
    """
    check_kind("model", model, Model)
    observations = observe_for(model, data, exog, transform)
    lengths = {"num_samples": num_samples, "num_warmup": num_warmup, "num_chains": num_chains, "thin": thin}
    given = lengths | {"seed": seed, "min_ess": min_ess, "max_seconds": max_seconds, "monitor": monitor}
    job = Job("fit", model, observations, paddings([observations.series.shape])[0], given, optimizer, Fit)
    with runtime.computing(placement.alone(job, device)):
        prepared = job.prepare()
        store = None if checkpoint is None else Checkpoint(checkpoint).chains(job, alone=True)
        result = estimate(
            model, observations, *prepared, optimizer=optimizer, progress=progress, store=store, padding=job.padding
        )
    warn_if_unconverged(result)
    return Fit(result)


def log_marginal_likelihood(model: Model, y: Table, exog: Table | None = None) -> jax.Array:
    """The log density of the data given the first `lags` rows, with the parameters integrated out.

    Pure: it composes with `jit`, `vmap`, `grad` and `hessian`, and needs float64 switched on. A hyperparameter
    marked `Optimize` or `Sample` stands at its starting value, and no hyperprior is added.

    Args:
        model: A `BVAR` with a closed-form prior, or a `TVPVAR` with `volatility=None`.
        y: Dates by series. Traced values cannot be checked, so a missing one gives NaN.
        exog: Exogenous regressors for the same dates.

    Returns:
        A scalar array. Its gradient in `model` is a model whose hyperparameters are the derivatives.

    References:
        Chan, Jacobi and Zhu (2020), doi:10.1002/for.2660.

    Examples:
        >>> model = bv.BVAR(2, bv.priors.Conjugate(lag_var=0.05))
        >>> with jax.enable_x64():
        ...     slope = jax.jit(jax.grad(lambda model: bv.log_marginal_likelihood(model, data)))(model).prior.lag_var
    """
    runtime.require_x64()
    check_kind("model", model, Model)
    if not hasattr(model, "lags") or not hasattr(model, "intercept"):
        raise ModelError(f"{type(model).__name__} has no closed-form marginal likelihood.")
    if traced := isinstance(y, jax.core.Tracer) or isinstance(exog, jax.core.Tracer):
        series, names = _traced(y, "y")
        regressors, exog_names = _traced(np.empty((len(series), 0)) if exog is None else exog, "x")
        dates = pd.RangeIndex(len(series))
    else:
        observations = observe(y, exog)
        series, names, dates = (
            observations.series.to_numpy(),
            observations.series.columns,
            observations.series.index,
        )
        regressors, exog_names = observations.exog.to_numpy(), observations.exog.columns
    check_rows(len(series), model.lags)
    labels = Labels.of(names, exog_names, dates, model.lags, bool(model.intercept))
    design = lagged(series, model.lags, bool(model.intercept), regressors)
    if not traced:
        check_exog(design, labels)
    return model.log_marginal_likelihood(design, labels)


def _traced(table: Any, prefix: str) -> tuple[jax.Array, list[str]]:
    values = jnp.asarray(table.to_numpy() if isinstance(table, pd.DataFrame | pd.Series) else table, float)
    if values.ndim not in (1, 2):
        raise DataError(f"The data must be an array of dates by series; got shape {values.shape}.")
    values = values[:, None] if values.ndim == 1 else values
    return values, list(getattr(table, "columns", [f"{prefix}{i + 1}" for i in range(values.shape[1])]))
