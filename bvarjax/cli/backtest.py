"""The `[backtest]` of a config: its dry run and its files."""

import contextlib
import dataclasses
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NoReturn

from bvarjax.backtesting.result import Backtest
from bvarjax.backtesting.run import backtest
from bvarjax.cli import output
from bvarjax.core.errors import ModelError
from bvarjax.results.report import Report


class _Accepted(Exception):
    """The backtest has checked its arguments and wants its first fit."""


class _NoWork(Executor):
    def submit(self, *_: Any, **__: Any) -> NoReturn:
        raise _Accepted


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The arguments of `bv.backtest`, and how to show its result.

    Attributes:
        benchmark: The model that the others are measured against, if any.
        formats: The formats of the figures; none for no figures.
    """

    arguments: dict[str, Any]
    benchmark: str | None
    formats: list[str]

    def check(self) -> None:
        """Let the backtest check its arguments and first windows, and stop it before it samples."""
        dry: dict[str, Any] = {"executor": _NoWork(), "checkpoint": None, "progress": False}
        with contextlib.suppress(_Accepted):
            backtest(**self.arguments | dry)

    def write_tables(self, result: Backtest, folder: Path) -> Report:
        """Write every forecast, score and hyperparameter, and return the summary."""
        output.write_csv(result.to_frame(), folder / "forecasts.csv")
        output.write_csv(result.scores.to_dataframe(["model", "horizon", "variable"]), folder / "scores.csv")
        output.write_csv(result.hyperparameters, folder / "hyperparameters.csv")
        for score in ("rmsfe", "log_score", "crps", "joint_log_score") if self.benchmark else ():
            output.write_csv(result.table(score, self.benchmark), folder / f"relative-{score}.csv")
        return result.summary(self.benchmark)

    def write_figures(self, result: Backtest, folder: Path) -> None:
        """Draw the cumulative scores, the PITs, and the hyperparameters if any of them moves."""
        if self.formats:
            output.write_figures(result.plot(self.benchmark), {}, folder / "cumulative", self.formats)
            output.write_figures(result.plot_pits(), {}, folder / "pits", self.formats)
            with contextlib.suppress(ModelError):
                output.write_figures(result.plot_hyperparameters(), {}, folder / "hyperparameters", self.formats)
