"""Many fits from one compilation."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.batch.job import Job, Outcome
from bvarjax.batch.placement import Device
from bvarjax.batch.plan import BatchError, Plan
from bvarjax.batch.runner import paddings
from bvarjax.core import runtime
from bvarjax.core.errors import DataError, ModelError
from bvarjax.core.estimate import Estimate
from bvarjax.core.model import Model
from bvarjax.core.on_demand import optax
from bvarjax.core.spec import check_kind
from bvarjax.core.types import Table
from bvarjax.data.panels import observe_for
from bvarjax.data.transforms import Codes
from bvarjax.results.fit import Fit
from bvarjax.results.monitoring import warn_if_unconverged

__all__ = ["BatchError", "fit_many"]


@runtime.one_call
def fit_many(
    model: Model | Iterable[Model] | Mapping[Any, Model],
    datasets: Any,
    *,
    exog: Table | None = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_error: str = "raise",
    seed: int = 0,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    thin: int | None = None,
    min_ess: float | None = None,
    max_seconds: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = True,
    transform: Codes | None = None,
    monitor: str = "parameters",
    device: Device = None,
) -> Any:
    """Fit one model to many data sets, many models to one, or the two in pairs.

    Samples of different length, and models that differ only in numbers, share their compiled programs. The
    arguments after `seed` are those of `bv.fit`.

    Args:
        model: A model, or a list or dict of them.
        datasets: A list or dict of tables, or an array over (data set, date, series). With several models, one table.
        exog: One table of exogenous regressors for every item, or a list or dict with one for each.
        executor: A `concurrent.futures` executor or a Dask client. By default items run on a thread to a core, or
            under vmap on accelerators.
        checkpoint: A folder where each fit is saved as it ends. A rerun loads those and computes the rest.
        on_error: "raise" raises a BatchError once the other items have finished; "warn" warns, and gives None in
            the place of each failed fit.
        seed: Each item's seed derives from this and the item's key or position, never from where it ran.
        num_samples: As in `bv.fit`.
        num_warmup: As in `bv.fit`.
        num_chains: As in `bv.fit`.
        thin: As in `bv.fit`.
        min_ess: As in `bv.fit`, for each item.
        max_seconds: As in `bv.fit`, for each item.
        optimizer: As in `bv.fit`.
        progress: As in `bv.fit`.
        transform: As in `bv.fit`, for every data set.
        monitor: As in `bv.fit`.
        device: As in `bv.fit`. On accelerators the items run in step, with an equal share on each device.

    Returns:
        A list of fits in order; or a dict, if the items came in one.

    Raises:
        BatchError: If an item fails. It names the item, and carries the other fits.
        DataError: If the checkpoint is of other data.
        ModelError: If it is of another model or other settings, or an argument cannot be used.

    Examples:
        >>> fits = bv.fit_many(bv.BVAR(2), {"all": data, "to 2005": data.loc[:"2005"]})
        >>> list(fits)
        ['all', 'to 2005']
    """
    settings = {"num_samples": num_samples, "num_warmup": num_warmup, "num_chains": num_chains, "thin": thin}
    goal = {"min_ess": min_ess, "max_seconds": max_seconds, "monitor": monitor}
    plan = Plan(settings | goal | {"seed": seed}, optimizer, executor, checkpoint, on_error, progress, device)
    items, by_key = _items(model, datasets, exog)
    outcomes = {str(key): Outcome() for key in items}
    checked = {}
    for key, (own_model, data, own_exog) in items.items():
        check_kind("model", own_model, Model)
        with outcomes[str(key)].recording():
            checked[str(key)] = (own_model, observe_for(own_model, data, own_exog, transform))
    shapes = [(*found.series.shape, found.exog.shape[1]) for _, found in checked.values()]
    jobs = [
        Job(name, *checked[name], padding, plan.seeded(name), optimizer, _judged)
        for name, padding in zip(checked, paddings(shapes), strict=True)
    ]
    for name, outcome in plan.complete(jobs, "fit_many").items():
        outcomes[name] = Outcome(outcome.value, outcome.error, outcomes[name].warnings + outcome.warnings)

    def build() -> Any:
        fits = [Fit(outcome.value) if outcome.error is None else None for outcome in outcomes.values()]
        if fits and all(fit is None for fit in fits):
            return None
        return dict(zip(items, fits, strict=True)) if by_key else fits

    return plan.deliver(outcomes, build)


def _judged(estimate: Estimate) -> Estimate:
    warn_if_unconverged(estimate)
    return estimate


def _items(model: Any, datasets: Any, exog: Table) -> tuple[dict[Any, tuple[Any, ...]], bool]:
    """Each item's model, data and exogenous regressors by key or position, and whether the user gave keys."""
    given = {"model": model, "datasets": datasets, "exog": exog}
    many = {argument: _several(value) for argument, value in given.items() if not _is_single(value)}
    if not many.keys() & {"model", "datasets"}:
        raise DataError("fit_many needs a list or dict of data sets, or of models. For one of each, use bv.fit.")
    first, *others = many
    for other in others:
        if many[other].keys() != many[first].keys():
            raise ModelError(
                f"{other} has the items {list(many[other])} and {first} has {list(many[first])}. "
                "Give lists of one length, or dicts with the same keys."
            )
    if len({str(key) for key in many[first]}) < len(many[first]):
        raise ModelError(f"Two keys of {first} read the same as text. Rename one.")
    items = {key: tuple(many[a][key] if a in many else value for a, value in given.items()) for key in many[first]}
    return items, isinstance(given[first], Mapping)


def _is_single(value: object) -> bool:
    if isinstance(value, pd.DataFrame | pd.Series | str):
        return True
    if isinstance(value, np.ndarray) or hasattr(value, "__array__"):
        return np.ndim(value) < 3
    return not isinstance(value, Iterable)


def _several(values: Any) -> dict[Any, Any]:
    if isinstance(values, pd.api.typing.DataFrameGroupBy):
        raise DataError("Pass a groupby as a dict: {key: table for key, table in grouped}.")
    return dict(values) if isinstance(values, Mapping) else dict(enumerate(values))
