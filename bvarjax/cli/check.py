"""Finding a config's faults before the long runs start."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import optax

from bvarjax.batch import placement
from bvarjax.cli import output
from bvarjax.cli.config import Config, Job
from bvarjax.core import runtime
from bvarjax.core.errors import DataError, DrawsError, ModelError
from bvarjax.core.estimate import Settings
from bvarjax.data.panels import observe_for
from bvarjax.inference.estimate import settle_all
from bvarjax.results.fit import Fit
from bvarjax.verbs import fitting

_TRIAL: dict[str, Any] = {"num_samples": 10, "num_warmup": 10, "num_chains": 1, "thin": 1, "progress": False}
_TRIAL |= dict.fromkeys(("min_ess", "max_seconds", "checkpoint"))


def check(config: Config) -> None:
    """Bind each model to its data and settings, without sampling."""
    for job in config.jobs:
        with _named(f"models.{job.name}"), runtime.computing():
            settle_all(Settings(), job.settings)
            placement.named(job.settings.get("device"))
            if not isinstance(job.settings.get("optimizer"), optax.GradientTransformation | None):
                raise ModelError('optimizer must be a table such as { type = "optax.adam", learning_rate = 0.05 }.')
            job.model.prepare(observe_for(job.model, *job.data))
    if config.backtest is not None:
        with _named("backtest"):
            placement.named(config.backtest.arguments.get("device"))
            config.backtest.check()


def rehearse(job: Job, needed: bool = False) -> Fit | None:
    """Try the job's analyses on a handful of draws. The full run reuses what this compiles.

    A complaint about the draws themselves, such as that none meets a restriction, says nothing about the full run.
    A job without steps is tried only if its fit is `needed`.
    """
    fit = None
    if not job.steps and not needed:
        return None
    with _unless_about_draws(), _named(f"models.{job.name}"):
        fit = fitting.fit(job.model, job.data.series, exog=job.data.exog, **job.settings | _TRIAL)
        for step in job.steps:
            if step.method == "evidence":  # It takes as long on few draws as on many.
                continue
            with _unless_about_draws(), _named(step.file):
                if not hasattr(fit, step.method):
                    raise ModelError(f"This model has no {step.method}. Choose the step's models with models = [...].")
                result = getattr(fit, step.method)(**step.arguments)
                if isinstance(result, Fit):
                    fit = result
                    continue
                if step.table:
                    output.tables(result, step.table)
                if step.plot and step.formats:
                    with output.figure(result, step.plot):
                        pass
    return fit


@contextlib.contextmanager
def trying(where: str) -> Iterator[None]:
    """Rehearse something else in the same way."""
    with _unless_about_draws(), _named(where):
        yield


@contextlib.contextmanager
def _named(where: str) -> Iterator[None]:
    """Say where an error arose. Warnings are left for the full run to give."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (ValueError, TypeError, LookupError) as error:
        raise (DataError if isinstance(error, DataError) else ModelError)(f"{where}: {error}") from error


@contextlib.contextmanager
def _unless_about_draws() -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        if not isinstance(error.__cause__, DrawsError):
            raise
