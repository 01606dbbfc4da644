"""Seeing a batch through: its checkpoint, its progress bar, and one report of its warnings and failures."""

from __future__ import annotations

import dataclasses
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from bvarjax.batch import placement, runner
from bvarjax.batch.checkpoint import Checkpoint
from bvarjax.batch.job import WARNINGS, Job, Outcome
from bvarjax.core.errors import DataError, DataWarning, ModelError, check_choice, warn
from bvarjax.core.estimate import Settings
from bvarjax.core.on_demand import optax
from bvarjax.inference.estimate import settle_all
from bvarjax.inference.progress import Bar

T = TypeVar("T")
_LISTED = 5


class BatchError(DataError, ModelError):
    """Some items of a batch failed. It is raised after all the others have finished.

    Attributes:
        results: What the call would have returned with `on_error="warn"`.
        failures: Each failed item's exception, by name.

    Examples:
        >>> try:
        ...     bv.fit_many(bv.BVAR(2), {"short": data.iloc[:4]})
        ... except bv.BatchError as error:
        ...     print(list(error.failures))
        ['short']
    """

    def __init__(self, message: str, results: Any = None, failures: Mapping[str, Exception] | None = None) -> None:
        super().__init__(message)
        self.results, self.failures = results, dict(failures or {})


@dataclasses.dataclass(frozen=True)
class Plan:
    """The arguments that `fit_many` and `backtest` share, checked."""

    settings: dict[str, Any]
    optimizer: optax.GradientTransformation | None
    executor: Any
    checkpoint: str | os.PathLike[str] | None
    on_error: str
    progress: bool
    device: placement.Device = None

    def __post_init__(self) -> None:
        settle_all(Settings(), self.settings)
        placement.check(self.device)
        check_choice("warm_start", self.settings.get("warm_start", False), (True, False))
        check_choice("on_error", self.on_error, ("raise", "warn"))
        if self.optimizer is not None and not isinstance(self.optimizer, optax.GradientTransformation):
            raise ModelError(f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {self.optimizer!r}.")
        object.__setattr__(self, "executor", runner.as_executor(self.executor))

    def seeded(self, name: str) -> dict[str, Any]:
        """The settings, with the seed that goes with this name."""
        return self.settings | {"seed": runner.item_seed(self.settings["seed"] or 0, name)}

    def complete(self, jobs: Sequence[Job], title: str) -> dict[str, Outcome]:
        """Each job's outcome by name, from the checkpoint or computed now."""
        devices = None if self.executor is not None else runner.placed(jobs, self.device)
        folder = None if self.checkpoint is None else Checkpoint(self.checkpoint)
        outcomes = {} if folder is None else folder.resume(jobs)

        def finished(job: Job, outcome: Outcome) -> None:
            if folder is not None and outcome.error is None and not (outcome.unfinished and job.store):
                folder.store(job, outcome)
            outcomes[job.name] = dataclasses.replace(outcome, handover=None)
            bar.update()

        waiting = [job for job in jobs if job.name not in outcomes]
        if folder is not None:
            waiting = [
                dataclasses.replace(job, earlier=folder.handover(job.follows)) if job.follows in outcomes else job
                for job in waiting
            ]
        if folder is not None and self.executor is None:  # An executor's workers may not see the folder.
            stores = [folder.chains(job, alone=False) for job in waiting]
            waiting = [
                dataclasses.replace(job, store=store, padding=store.padding)
                for job, store in zip(waiting, stores, strict=True)
            ]
        with Bar(title, " fits", len(jobs), len(jobs) - len(waiting), self.progress) as bar:
            if devices is None:
                runner.run_on(waiting, self.executor, self.device, finished)
            else:
                runner.run_here(waiting, devices, finished)
        return {job.name: outcomes[job.name] for job in jobs}

    def deliver(self, outcomes: Mapping[str, Outcome], build: Callable[[], T | None]) -> T:
        """What `build` makes of the outcomes, after warning of doubts and failures. None means nothing was left."""
        results, doubts = build(), defaultdict(list)
        for name, outcome in outcomes.items():
            for kind, message in outcome.warnings:
                doubts[kind].append((name, message))
        for kind, found in doubts.items():
            count = len(dict(found))
            text = f"{count} of {len(outcomes)} items gave a warning.{_listing(found)}"
            warn(text, WARNINGS.get(kind, UserWarning))

        failures = {name: outcome.error for name, outcome in outcomes.items() if outcome.error is not None}
        causes = [(name, f"{type(error).__name__}: {error}") for name, error in failures.items()]
        text = f"{len(failures)} of {len(outcomes)} items failed.{_listing(causes)}"
        if results is None or (failures and self.on_error == "raise"):
            if results is not None:
                text += "\nThe others are in this error's .results; on_error='warn' returns them instead."
            raise BatchError(text, results, failures) from next(iter(failures.values()))
        if failures:
            warn(text, DataWarning)
        return results


def _listing(entries: Sequence[tuple[str, str]]) -> str:
    """A line for each of the first few distinct messages, with the first few items that gave it."""
    names = defaultdict(list)
    for name, message in entries:
        names[message].append(f"item {name!r}")
    lines = [f"{', '.join(_shortened(items))}: {message}" for message, items in names.items()]
    return "".join(f"\n  {line}" for line in _shortened(lines))


def _shortened(parts: list[str]) -> list[str]:
    return parts if len(parts) <= _LISTED + 1 else [*parts[:_LISTED], f"and {len(parts) - _LISTED} more"]
