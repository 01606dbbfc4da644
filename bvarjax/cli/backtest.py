"""The `[backtest]` of a config: its dry run and its files."""

import contextlib
import dataclasses
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NoReturn

from bvarjax.backtesting.outside import Outside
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
        pool: The weights of a pool to add, if any.
        without: The dates whose outcomes are left out, if any.
    """

    arguments: dict[str, Any]
    benchmark: str | None
    formats: list[str]
    pool: str | dict[str, float] | None = None
    without: Any = None

    def completed(self, result: Backtest) -> Backtest:
        """The result without those outcomes, and with the pool."""
        result = result if self.without is None else result.without(self.without)
        return result if self.pool is None else result.pool(self.pool)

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
        if len(result.convergence):
            output.write_csv(result.convergence, folder / "convergence.csv")
        if self.pool is not None and "pool" in result.forecasts.indexes["model"]:
            output.write_csv(result.weights, folder / "weights.csv")
        for score in ("rmsfe", "log_score", "crps", "joint_log_score") if self.benchmark else ():
            output.write_csv(result.table(score, self.benchmark), folder / f"relative-{score}.csv")
        return result.summary(self.benchmark)

    def write_figures(self, result: Backtest, folder: Path) -> None:
        """Draw the cumulative scores, the PITs, and the hyperparameters if any of them moves."""
        if self.formats:
            by_point = isinstance(self.arguments["models"].get(self.benchmark), Outside)
            figure = result.plot(self.benchmark, "rmsfe" if by_point else "log_score")
            output.write_figures(figure, {}, folder / "cumulative", self.formats)
            output.write_figures(result.plot_pits(), {}, folder / "pits", self.formats)
            with contextlib.suppress(ModelError):
                output.write_figures(result.plot_hyperparameters(), {}, folder / "hyperparameters", self.formats)
