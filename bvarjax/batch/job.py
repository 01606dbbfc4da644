"""One item of a batch, and what became of it."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

from bvarjax.core.errors import ConvergenceWarning, DataWarning
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.hyper import as_float64
from bvarjax.core.model import Allowance, Model, Problem
from bvarjax.core.observations import Observations
from bvarjax.core.on_demand import optax
from bvarjax.core.runtime import Caller
from bvarjax.inference.chains import Chain, check_room
from bvarjax.inference.estimate import STOPPED, settle_all
from bvarjax.inference.lengths import OUT_OF_TIME, Goal, Store
from bvarjax.inference.warm_start import Handover, WarmStart
from bvarjax.results.monitoring import USUAL, Forecasts

WARNINGS: dict[str, type[Warning]] = {kind.__name__: kind for kind in (ConvergenceWarning, DataWarning)}
"""The warnings that are gathered by item, instead of being raised in a worker."""


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs for one estimation.

    Attributes:
        name: What messages and checkpoints call it.
        settings: The seed, the numbers of draws and the goal that the user gave; None stands for the model's default.
        conclude: Turns the estimate into the job's result, in the worker.
        tables: Further data that the result depends on, for a checkpoint to compare. Rows may be appended to them.
        options: Further settings, likewise.
        choices: The arguments that cut the observations and tables from the user's data, to name one that changed.
        forecasts: Those that `monitor="forecast"` looks at.
        follows: Under `warm_start`, the name of the job whose chains it goes on from, if any.
        earlier: What that job has handed over, once it has ended.
        device: The argument of that name, for wherever it runs by itself.
        store: Where its chains are saved while they run.
        caller: The user's call that it belongs to. Jobs of one call share their traces.
    """

    name: str
    model: Model
    observations: Observations
    padding: int
    settings: dict[str, Any]
    optimizer: optax.GradientTransformation | None
    conclude: Callable[[Estimate], Any]
    tables: tuple[pd.DataFrame, ...] = ()
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    choices: dict[str, Any] = dataclasses.field(default_factory=dict)
    forecasts: Forecasts = USUAL
    follows: str | None = None
    earlier: Handover | None = None
    device: Any = None
    store: Store | None = None
    caller: Caller = dataclasses.field(default_factory=Caller.current)

    def prepare(self) -> tuple[Problem, Settings, Goal]:
        """Bind the model to the data, and start the clock. Call inside `runtime.computing()`."""
        _, goal = settle_all(Settings(), self.settings)

        def settled(problem: Problem) -> Settings:
            return settle_all(problem.defaults, self.settings, problem.independent)[0]

        def check(problem: Problem) -> None:
            settings = goal.enough_draws(settled(problem))
            check_room(problem, Chain.of(problem, as_float64(problem.model), settings), settings)

        problem = self.model.prepare_within(self.observations, self.padding, Allowance(goal.deadline(), check))
        return problem, settled(problem), goal._replace(forecaster=self.forecasts)

    def warm_start(self) -> WarmStart | None:
        """Its link in a sequence of warm starts, if it is in one."""
        return WarmStart(self.earlier) if self.settings.get("warm_start") else None

    def finish(self, estimate: Estimate, warm: WarmStart | None, outcome: Outcome) -> None:
        """Fill in the outcome. Warm starts are for backtests, whose records hold the diagnostics of their chains."""
        outcome.unfinished = estimate.status.get(STOPPED, "").startswith(OUT_OF_TIME)
        outcome.value = self.conclude(estimate)
        if warm is not None and (ends := estimate.ends) and (worst := outcome.value.get("convergence")):
            sampled = ends.settings.num_chains * (ends.sweeps - ends.settings.num_warmup)
            ess = worst["ess"] if worst["ess"] >= 1 else 1
            outcome.handover = None if outcome.unfinished else warm.handover(ends.states, worst["r_hat"], sampled / ess)


@dataclasses.dataclass
class Outcome:
    """A job's result or its error, and its warnings as (class name, message). `unfinished` if its time ran out."""

    value: Any = None
    error: Exception | None = None
    warnings: list[tuple[str, str]] = dataclasses.field(default_factory=list)
    unfinished: bool = False
    handover: Handover | None = None  # for the job that follows it

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Keep the warnings and the error that this thread raises inside."""
        with collecting_warnings:
            outer, collecting_warnings.local.log = getattr(collecting_warnings.local, "log", None), self.warnings
            try:
                yield
            except Exception as error:
                traceback.clear_frames(error.__traceback__)  # They may hold a fit's draws.
                self.error = error
            finally:
                collecting_warnings.local.log = outer


Finished = Callable[[Job, Outcome], None]
"""Called in the user's own thread as each job ends."""


class Order:
    """The jobs that are `ready` to start. One that follows another among them joins those when that one has ended."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        names = {job.name for job in jobs}
        self.ready = deque(job for job in jobs if job.follows not in names)
        self._waiting = {job.follows: job for job in jobs if job.follows in names}

    def ended(self, job: Job, outcome: Outcome) -> None:
        """Release the job's successor. It starts cold if nothing was handed over, as after a failure."""
        if (successor := self._waiting.pop(job.name, None)) is not None:
            self.ready.append(dataclasses.replace(successor, earlier=outcome.handover))


class _CollectingWarnings:
    """Routes warnings to the thread that raised them, while any caller is inside.

    `warnings.catch_warnings` changes the whole process, so the first thread in sets it up and the last undoes it.
    """

    def __init__(self) -> None:
        self.local = threading.local()
        self._lock = threading.Lock()
        self._inside = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._scope, self._show = warnings.catch_warnings(), warnings.showwarning
                self._scope.__enter__()
                for kind in WARNINGS.values():
                    warnings.simplefilter("always", kind)
                warnings.showwarning = self._route
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._scope.__exit__(None, None, None)

    def _route(self, message: Warning | str, category: type[Warning], *where: Any, **named: Any) -> None:
        log = getattr(self.local, "log", None)
        if log is None or category not in WARNINGS.values():
            self._show(message, category, *where, **named)
        else:
            log.append((category.__name__, str(message)))


collecting_warnings = _CollectingWarnings()
