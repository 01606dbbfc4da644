"""Carrying a checked config out, keeping whatever finishes."""

import contextlib
import os
import sys
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from bvarjax.backtesting.result import Backtest
from bvarjax.backtesting.run import backtest
from bvarjax.batch.plan import BatchError
from bvarjax.cli import output
from bvarjax.cli.backtest import Comparison
from bvarjax.cli.check import rehearse, trying
from bvarjax.cli.config import Config, Job, Step
from bvarjax.cli.messages import describe
from bvarjax.core.errors import DataError, ModelError
from bvarjax.results.draws import Draws
from bvarjax.results.evidence import Evidence
from bvarjax.results.fit import Fit
from bvarjax.verbs import comparison as by_evidence
from bvarjax.verbs import fitting


class Run:
    """One run's folder, its summary so far, and the steps that failed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.failures: list[str] = []
        self._summary: list[str] = []
        self._where = "data"
        self._evidence: dict[Hashable, tuple[Evidence, pd.DataFrame]] = {}
        self._fits: dict[str, Fit] = {}  # those that a round needs
        self._scored: Backtest | None = None

    def note(self, message: Any, *_: Any, **__: Any) -> None:
        """Show a warning and keep it for the summary; stands in for `warnings.showwarning`."""
        if (text := f"Warning: {self._where}: {message}") not in self._summary:
            self._complain(text)

    def check_folder(self, config: Config, overwrite: bool) -> None:
        """Refuse a folder that cannot be written, or that holds results which are not to be replaced."""
        nearest = next(path for path in (self.folder, *self.folder.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise ModelError(f"{nearest} is not a folder that can be written to. Choose another with --out.")
        names = ["summary.txt", *(job.folder for job in config.jobs), *["backtest"] * bool(config.backtest)]
        names += ["round"] * bool(config.round)
        for path in (self.folder / name for name in names):
            if not overwrite and (path.is_file() or any(path.glob("[!.]*"))):
                raise ModelError(f"{path} exists. Pass --overwrite to replace it, or choose another folder with --out.")

    def carry_out(self, config: Config) -> None:
        """Fit, save and analyse each model, backtest, and run the round. A step that fails does not stop the others."""
        needed, trials = config.round.models if config.round else set(), {}
        for job in config.jobs:
            print(f"Checking {job.name}", flush=True)
            if (trial := rehearse(job, job.name in needed)) is not None and job.name in needed:
                trials[job.name] = trial
        if config.round is not None:
            config.round.carry_out(trials, None, None, trying)
        for job in config.jobs:
            print(f"Fitting {job.name}", flush=True)
            with self._attempt(job.name):
                if (fit := self._fit(job)) is not None and job.name in needed:
                    self._fits[job.name] = fit
        if len(self._evidence) > 1:
            with self._attempt("comparison"):
                self._compare()
        if config.backtest is not None:
            print("Backtesting", flush=True)
            with self._attempt("backtest"):
                self._backtest(config.backtest)
        if config.round is not None:
            print("Forecasting the round", flush=True)
            with self._attempt("round"):
                (folder := self.folder / "round").mkdir(parents=True, exist_ok=True)
                found = config.round.carry_out(self._fits, self._scored, folder, self._attempt)
                self._summary += ["== round ==", *found]

    def _fit(self, job: Job) -> Fit | None:
        """Fit a model and take its steps, and return the fit after any updates."""
        folder = self.folder / job.folder
        folder.mkdir(parents=True, exist_ok=True)
        fit = fitting.fit(job.model, job.data.series, exog=job.data.exog, **job.settings)
        with self._attempt(f"{job.name}/fit.nc"):
            fit.save(folder / "fit.nc")
        with self._attempt(f"{job.name}/summary"):
            summary = fit.summary()
            self._summary.append(f"== {job.name} ==\n\n{summary}")
            output.write_tables(summary.tables, folder, "summary")
            self._summary.append(f"-- {job.name}: diagnostics --\n\n{fit.diagnostics()}")
        for step in job.steps:
            with self._attempt(where := f"{job.name}/{step.file}"):
                fit = self._analyse(fit, step, folder)
            if step.method == "update" and where in self.failures:
                return None  # The later steps would describe the old data.
        return fit

    def _analyse(self, fit: Fit, step: Step, folder: Path) -> Fit:
        """Write one step's result, and return the fit that later steps work on."""
        result = getattr(fit, step.method)(**step.arguments)
        if isinstance(result, Fit):
            result.save(folder / f"{step.file}.nc")
            return result
        if isinstance(result, Evidence):
            self._evidence[folder.name] = result, by_evidence.explained(fit)
        output.write_tables(output.tables(result, step.table), folder, step.file)
        if isinstance(result, Draws) and result.diagnostics:
            self._summary.append(f"-- {self._where} --\n\n{result!r}")
        output.write_figures(result, step.plot, folder / step.file, step.formats)
        return fit

    def _compare(self) -> None:
        """Put the table of `bv.compare` in the summary, or the reason why there is none."""
        try:
            by_evidence.check_samples({name: sample for name, (_, sample) in self._evidence.items()})
        except DataError as error:
            self.note(error)
            return
        table = by_evidence.ranked({name: found for name, (found, _) in self._evidence.items()})
        self._summary.append(f"== comparison ==\n\n{table.to_string()}")

    def _backtest(self, comparison: Comparison) -> None:
        folder = self.folder / "backtest"
        folder.mkdir(parents=True, exist_ok=True)
        try:
            result = backtest(**comparison.arguments)
        except BatchError as error:
            if (result := error.results) is None:
                raise
            self._fail(str(error).rpartition("\n")[0])  # Its last line is advice for Python.
        with self._attempt("backtest"):
            self._scored = result = comparison.completed(result)
        self._summary.append(f"== backtest ==\n\n{comparison.write_tables(result, folder)}")
        comparison.write_figures(result, folder)

    @contextlib.contextmanager
    def _attempt(self, where: str) -> Iterator[None]:
        """Report a failure and go on, and bring the summary on disk up to date."""
        outer, self._where = self._where, where
        try:
            yield
        except Exception as error:
            self._fail(describe(error))
        finally:
            self._where = outer
        if self._summary:
            output.write_text("\n\n".join(self._summary) + "\n", self.folder / "summary.txt")

    def _fail(self, cause: str) -> None:
        self.failures.append(self._where)
        self._complain(f"Error: {self._where}: {cause}")

    def _complain(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)
        self._summary.append(text)
