"""The forecasts of a backtest, and the tables and tests made from them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.analysis import scores as statistics
from bvarjax.analysis.selection import listed
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.on_demand import special
from bvarjax.core.types import Names
from bvarjax.results.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DIMS = ("model", "origin", "horizon", "variable")
_TITLES = {
    "rmsfe": "RMSFE",
    "bias": "Bias (forecast minus outcome)",
    "log_score": "Log score",
    "crps": "CRPS",
    "joint_log_score": "Joint log score",
}
_RATIOS = ("rmsfe", "crps")
_LOSSES = ("rmsfe", "log_score", "crps", "joint_log_score")
_FEWEST = 5  # non-overlapping forecasts for a test


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The result of `bv.backtest`. Averages and tests use the forecasts that every model made.

    Examples:
        >>> table = backtest.table("rmsfe", benchmark="no change")
    """

    _forecasts: xr.Dataset
    _hyperparameters: pd.DataFrame
    _step: int
    _timing: pd.DataFrame | None = None  # by variable: the `delay` of its publication and the rows in its `period`

    @property
    def forecasts(self) -> xr.Dataset:
        """Each forecast and its scores, over `model, origin, horizon, variable`. `time` is the date forecast.

        NaN marks a date after the end, a missing outcome, a value that was already published, or a failed fit.
        `joint_log_score_error` is the Monte Carlo
        standard error of each joint score.
        """
        return self._forecasts.copy(deep=True)

    @property
    def hyperparameters(self) -> pd.DataFrame:
        """Each hyperparameter's fixed value, optimum or posterior median, by model and origin."""
        return self._hyperparameters.copy()

    @functools.cached_property
    def _common(self) -> xr.Dataset:
        """The forecasts that all models made, of those models that made any."""
        made = self._forecasts["log_score"].notnull().any(("origin", "horizon", "variable"))
        kept = self._forecasts.drop_vars(["actual", "time"]).sel(model=made)
        kept = kept.assign(error=kept["forecast"] - self._forecasts["actual"].drop_vars("time"))
        return kept.map(lambda values: values.where(values.notnull().all("model")))

    @property
    def scores(self) -> xr.Dataset:
        """`rmsfe`, `bias`, `log_score` and `crps` over `model, horizon, variable`; `joint_log_score` and `count`."""
        common = self._common
        count = common["error"].isel(model=0, drop=True).count("origin")

        def mean(values: xr.DataArray) -> xr.DataArray:
            return values.sum("origin", min_count=1) / values.count("origin")

        means = {"rmsfe": mean(common["error"] ** 2) ** 0.5, "bias": mean(common["error"])}
        means |= {name: mean(common[name]) for name in ("log_score", "crps", "joint_log_score")}
        return xr.Dataset(means | {"count": count})

    def relative(self, benchmark: str) -> xr.Dataset:
        """The scores against one model's: ratios of `rmsfe` and `crps`, differences of log scores.

        Args:
            benchmark: The name of the model that the others are compared with.

        Returns:
            A Dataset like `scores`.

        Examples:
            >>> ratios = backtest.relative("no change")["rmsfe"]
        """
        scores = self.scores[list(_LOSSES)]
        base = scores.sel(model=self._model("benchmark", benchmark), drop=True)
        return xr.Dataset({n: scores[n] / base[n] if n in _RATIOS else scores[n] - base[n] for n in _LOSSES})

    def table(self, score: str = "rmsfe", benchmark: str | None = None) -> pd.DataFrame:
        """One score with a row per model and horizon, relative to `benchmark` if one is named.

        Args:
            score: "rmsfe", "bias", "log_score", "crps" or "joint_log_score".
            benchmark: The name of the model that the others are compared with.

        Returns:
            A DataFrame with a column per variable.

        Examples:
            >>> table = backtest.table("crps", benchmark="no change")
        """
        check_choice("score", score, _TITLES if benchmark is None else _LOSSES)
        return _wide((self.scores if benchmark is None else self.relative(benchmark))[score])

    def diebold_mariano(self, benchmark: str, score: str = "rmsfe") -> xr.Dataset:
        """The `statistic` and two-sided `p_value` of equal accuracy. A positive statistic favours the model.

        Args:
            benchmark: The model that the others are compared with.
            score: "rmsfe" (squared errors), "log_score", "crps" or "joint_log_score".

        Returns:
            Both, for each model and horizon, and for each variable unless the score is joint.

        References:
            Diebold and Mariano (1995), with the correction of Harvey, Leybourne and Newbold (1997).

        Examples:
            >>> p_values = backtest.diebold_mariano("no change")["p_value"]
        """
        return self._test(statistics.diebold_mariano, self._gain(benchmark, score), strict=True)

    def berkowitz(self) -> xr.Dataset:
        """The `statistic` and `p_value` of the test that the PITs are those of a correct density.

        Returns:
            Both, for each model, horizon and variable.

        References:
            Berkowitz (2001), Testing density forecasts, with applications to risk management.

        Examples:
            >>> p_values = backtest.berkowitz()["p_value"]
        """
        return self._test(statistics.berkowitz, self._common["normal_score"], strict=True)

    def summary(self, benchmark: str | None = None) -> Report:
        """Every score as a table. With a benchmark the other models are relative to it, with stars for the tests.

        Args:
            benchmark: The name of the model that the others are compared with.

        Returns:
            A report, which prints as text and displays as tables.

        Examples:
            >>> report = backtest.summary("no change")
        """
        origins = self._forecasts.indexes["origin"]
        counts = self.scores["count"].max("variable").to_series()
        facts = {
            "origins": f"{origins[0]} to {origins[-1]}",
            "forecasts scored": ", ".join(f"{count} at horizon {horizon}" for horizon, count in counts.items()),
        }
        tables = {title: self.table(score) for score, title in _TITLES.items()}
        if benchmark is not None:
            facts["benchmark"] = f"{benchmark}, in levels; the others are ratios (RMSFE, CRPS) or differences"
            facts["*, **, ***"] = "Diebold-Mariano p-value below 0.1, 0.05, 0.01"
            tables |= {_TITLES[score]: self._starred(score, benchmark) for score in _LOSSES}
        calibration = self._test(statistics.berkowitz, self._common["normal_score"])["p_value"]
        if calibration.notnull().any():
            tables["Berkowitz p-value"] = _wide(calibration).map("{:.3f}".format, na_action="ignore")
        return Report(f"Backtest of {', '.join(self._common.indexes['model'])}", facts, tables)

    def to_frame(self) -> pd.DataFrame:
        """`forecasts` as a table, with a row per model, origin, horizon and variable.

        Returns:
            A DataFrame.

        Examples:
            >>> table = backtest.to_frame()
        """
        return self._forecasts.to_dataframe(_DIMS).dropna(subset="forecast")

    def plot(
        self,
        benchmark: str | None = None,
        score: str = "log_score",
        *,
        horizon: int | None = None,
        variables: Names | None = None,
    ) -> "Figure":
        """Each model's cumulative gain over a benchmark, a panel per variable. A rising line is beating it.

        Args:
            benchmark: By default the first model. A lone model shows its own cumulative score.
            score: "log_score", "joint_log_score", "crps" or "rmsfe" (squared errors).
            horizon: By default the shortest.
            variables: By default the first twelve.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = backtest.plot("no change", score="crps")
        """
        from bvarjax.backtesting import plots

        names = self._common.indexes["model"]
        benchmark = self._model("benchmark", names[0] if benchmark is None else benchmark)
        what = "squared error" if score == "rmsfe" else "CRPS" if score == "crps" else score.replace("_", " ")
        if len(names) == 1:
            values, title = self._loss(score) * (1 if score in _RATIOS else -1), f"Cumulative {what}"
        else:
            values, title = self._gain(benchmark, score), f"Cumulative gain in {what} over {benchmark}"
        horizon = self._horizon(horizon)
        return plots.cumulative(self._panels(values, horizon, variables), f"{title}, horizon {horizon}", names)

    def plot_pits(self, *, horizon: int | None = None, variables: Names | None = None) -> "Figure":
        """The distribution function of each model's PITs. A calibrated model follows the diagonal.

        Args:
            horizon: By default the shortest.
            variables: By default the first twelve.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = backtest.plot_pits(horizon=1)
        """
        from bvarjax.backtesting import plots

        horizon = self._horizon(horizon)
        panels, title = self._panels(self._common["pit"], horizon, variables), f"PITs at horizon {horizon}"
        return plots.pits(panels, title, self._common.indexes["model"], band=self._overlap(horizon) == 1)

    def plot_hyperparameters(self, names: Any = None) -> "Figure":
        """The named hyperparameters by origin; by default the first twelve that change.

        Args:
            names: The hyperparameters to show.

        Returns:
            A matplotlib figure.

        Examples:
            >>> result = bv.backtest({"bvar": bv.BVAR(2)}, data, start="2009Q1", horizons=1)
            >>> figure = result.plot_hyperparameters("lag_var")
        """
        from bvarjax.backtesting import plots

        table = self._hyperparameters
        moving = table.columns[(table.groupby(level="model").nunique() > 1).any()]
        if names is None and moving.empty:
            raise ModelError("No hyperparameter changes between origins. Mark one with bv.Optimize or bv.Sample.")
        chosen = _selected("names", names, table.columns, moving)
        return plots.hyperparameters(table[chosen], self._common.indexes["model"])

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _model(self, argument: str, name: str) -> str:
        check_choice(argument, name, self._common.indexes["model"])
        return name

    def _loss(self, score: str) -> xr.DataArray:
        check_choice("score", score, _LOSSES)
        if score == "rmsfe":
            return self._common["error"] ** 2
        return self._common[score] * (1 if score in _RATIOS else -1)

    def _gain(self, benchmark: str, score: str) -> xr.DataArray:
        loss = self._loss(score)
        gain = loss.sel(model=self._model("benchmark", benchmark), drop=True) - loss
        # Two routes to one forecast differ by rounding, in which a test could find a pattern.
        gain = gain.where(~(abs(gain) <= 1e-9 * abs(loss).sum("origin") / loss.sizes["origin"]), 0.0)
        return gain.drop_sel(model=benchmark).transpose(*loss.dims)

    def _horizon(self, horizon: int | None) -> int:
        horizons = self._forecasts.indexes["horizon"]
        check_choice("horizon", horizon := int(horizons[0]) if horizon is None else horizon, horizons)
        return horizon

    def _panels(self, values: xr.DataArray, horizon: int, variables: Names) -> xr.DataArray:
        """One horizon's values over (variable, time, model)."""
        if "variable" in values.dims:
            names = values.indexes["variable"]
            values = values.sel(variable=_selected("variables", variables, names, names))
        else:
            values = values.expand_dims(variable=["all variables"])
        values = values.sel(horizon=horizon).assign_coords(origin=values.indexes["origin"] + horizon)
        return values.rename(origin="time").transpose("variable", "time", "model")

    def _test(self, test: Callable[..., tuple[float, float]], values: xr.DataArray, strict: bool = False) -> xr.Dataset:
        """A test along the origins. Too short a series is refused if `strict`, and otherwise gives NaN."""
        values = values.transpose("model", "horizon", ..., "origin")
        results = np.full((2, *values.shape[:-1]), np.nan)
        for index in np.ndindex(values.shape[:-1]):
            series, horizon = values.values[index], int(values.indexes["horizon"][index[1]])
            series, overlap = series[~np.isnan(series)], self._overlap(horizon, *index[2:])
            if len(series) >= _FEWEST * overlap:
                results[:, *index] = test(series, overlap)
            elif strict and (len(series) or self._timing is None):
                raise ModelError(
                    f"A test at horizon {horizon} needs {_FEWEST * overlap} forecasts; there are {len(series)}. "
                    "Move start earlier, or leave that horizon out."
                )
        dims = values.dims[:-1]
        coords = {dim: values.indexes[dim] for dim in dims}
        return xr.Dataset({"statistic": (dims, results[0]), "p_value": (dims, results[1])}, coords)

    def _overlap(self, horizon: int, variable: int | slice = slice(None)) -> int:
        """How many successive forecasts share shocks that none of them knew."""
        if self._timing is None:
            return -(-horizon // self._step)
        delay, period = (self._timing[name].to_numpy()[variable] for name in ("delay", "period"))
        return max(int(np.max(-(-(horizon + delay) // np.lcm(self._step, period)))), 1)

    def _starred(self, score: str, benchmark: str) -> pd.DataFrame:
        table = self.table(score, benchmark)
        table.loc[[benchmark]] = self.table(score).loc[[benchmark]]
        tested = self._test(statistics.diebold_mariano, self._gain(benchmark, score))["p_value"]
        p_values = _wide(tested.reindex(model=self._common.indexes["model"]))
        stars = p_values.map(lambda p: ("*" * sum(p < level for level in (0.1, 0.05, 0.01))).ljust(3))
        tiny = 0.01 if score in _RATIOS else 0.0
        return table.map(lambda value: f"{value:.3f}" if abs(value) >= tiny else f"{value:.2e}") + stars


def _wide(values: xr.DataArray) -> pd.DataFrame:
    """A row per model and horizon, and a column per variable, in their own order."""
    values = values.transpose("model", "horizon", ...)
    rows = pd.MultiIndex.from_product([values.indexes["model"], values.indexes["horizon"]])
    columns = list(values.indexes["variable"]) if "variable" in values.dims else ["all variables"]
    return pd.DataFrame(values.to_numpy().reshape(len(rows), len(columns)), rows, columns)


def _selected(argument: str, names: Any, valid: pd.Index, default: pd.Index) -> list[str]:
    chosen = list(default[:12]) if names is None else [str(name) for name in listed(names)]
    for name in chosen or [names]:
        check_choice(argument, name, valid)
    return chosen


def gather(
    records: Mapping[str, Sequence[dict[str, Any] | None]],
    origins: pd.Index,
    horizons: list[int],
    actual: pd.DataFrame,
    timing: pd.DataFrame | None = None,
) -> Backtest | None:
    """The backtest of each model's records by origin, where a failed fit has None; None if all failed."""
    shape = len(records), len(origins), len(horizons), actual.shape[1]
    arrays = {name: np.full(shape[:3] if "joint" in name else shape, np.nan) for name in statistics.Scores._fields}
    tuned = {}
    for i, (model, row) in enumerate(records.items()):
        for j, record in enumerate(row):
            if record is not None:
                tuned[model, origins[j]] = record["hyperparameters"]
                for name, array in arrays.items():
                    if name in record:  # A record of format 1 has no joint_log_score_error.
                        array[i, j, : len(record[name])] = np.array(record[name], float)
    if not tuned:
        return None
    arrays["pit"] = special.ndtr(arrays["normal_score"])
    outcomes = np.stack([actual.reindex(origins + horizon).to_numpy() for horizon in horizons], axis=1)
    variables = {name: (_DIMS[: array.ndim], array) for name, array in arrays.items()} | {
        "actual": (_DIMS[1:], outcomes)
    }
    time = np.stack([np.asarray(origins + horizon) for horizon in horizons], axis=1)
    coords = dict(zip(_DIMS, (list(records), origins, horizons, list(actual.columns)), strict=True))
    hyperparameters = pd.DataFrame(list(tuned.values()), pd.MultiIndex.from_tuples(list(tuned), names=_DIMS[:2]))
    step = actual.index.get_loc(origins[1]) if len(origins) > 1 else 1
    return Backtest(xr.Dataset(variables, coords | {"time": (_DIMS[1:3], time)}), hyperparameters, step, timing)
