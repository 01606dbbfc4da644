"""The forecasts of a backtest, and the tables and tests made from them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.analysis import calibration
from bvarjax.analysis import scores as statistics
from bvarjax.analysis.pooling import NORMAL_SCORES, best_weights
from bvarjax.analysis.selection import listed
from bvarjax.backtesting import pooled
from bvarjax.core.errors import ModelError, check_choice
from bvarjax.core.on_demand import special
from bvarjax.core.spec import FrozenMapping
from bvarjax.core.types import Dates, Names
from bvarjax.data.observations import future_dates
from bvarjax.results.labelled import date_positions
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
_CONVERGENCE = ("r_hat", "ess", "ess_tail", "sweeps", "num_warmup")
_FEWEST = 5  # non-overlapping forecasts for a test


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The result of `bv.backtest`. Averages and tests use the forecasts that every model made.

    A model that never has some score, or some series and horizon, as a survey may not, costs the others nothing there.

    Examples:
        >>> table = backtest.table("rmsfe", benchmark="no change")
    """

    _forecasts: xr.Dataset
    _hyperparameters: pd.DataFrame
    _convergence: pd.DataFrame
    _step: int
    _timing: pd.DataFrame | None = None  # by variable: the `delay` of its publication and the rows in its `period`
    _quantiles: np.ndarray | None = None  # of each forecast, where its record has them
    _known_from: np.ndarray | None = None  # by origin, horizon and variable: the first origin that knew the outcome
    _pools: Mapping[str, pd.DataFrame] = FrozenMapping()  # each pool's weights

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

    @property
    def convergence(self) -> pd.DataFrame:
        """The worst `r_hat`, `ess` and `ess_tail` of what was monitored, by model and origin.

        `sweeps` is the length of each chain, `num_warmup` included. Models with exact draws have no rows.
        """
        return self._convergence.copy()

    @property
    def weights(self) -> pd.DataFrame:
        """The weight of each model in each pool, by `pool`, `origin` and `horizon`."""
        if not self._pools:
            raise ModelError("This backtest has no pool. Add one with .pool().")
        return pd.concat(self._pools, names=["pool"])

    @functools.cached_property
    def _common(self) -> xr.Dataset:
        """The forecasts that all models made, of those models that made any of their kind."""
        kept = self._forecasts.drop_vars(["actual", "time"])
        kept = kept.assign(error=kept["forecast"] - self._forecasts["actual"].drop_vars("time"))
        kept = kept.sel(model=kept["error"].notnull().any(_DIMS[1:]))
        return kept.map(lambda values: values.where((values.notnull() | values.isnull().all("origin")).all("model")))

    def pool(
        self, weights: str | Mapping[str, float] = "equal", *, models: Names | None = None, name: str = "pool"
    ) -> "Backtest":
        """The backtest with one more model: the mixture of the others' predictive distributions.

        Args:
            weights: "equal", a mapping by model, or "log_score". That takes, at each origin and horizon, the weights
                that maximise the pool's log score over the outcomes published by then, summed over the series.
            models: The models to pool; by default all that have densities and are not pools.
            name: What to call the pool.

        Returns:
            A `Backtest`, whose `weights` holds those that were used.

        References:
            Geweke and Amisano (2011), Optimal prediction pools.

        Examples:
            >>> table = backtest.pool("log_score").table("log_score")
        """
        if name in self._forecasts.indexes["model"]:
            raise ModelError(f"The backtest has a model called {name!r} already. Give the pool another name=.")
        names = self._poolable(list(weights.keys()) if models is None and hasattr(weights, "keys") else models)
        members = self._forecasts.drop_vars(["actual", "time"]).sel(model=names)
        shape = members["joint_log_score"].shape
        assert self._known_from is not None and self._quantiles is not None
        if not isinstance(weights, Mapping | pd.Series):
            check_choice("weights", weights, ("equal", "log_score"))
        if isinstance(weights, str) and weights == "log_score":
            shares = pooled.learned_weights(members, self._known_from)
        else:
            fixed = pooled.fixed_weights(dict.fromkeys(names, 1) if isinstance(weights, str) else weights, names)
            shares = np.broadcast_to(fixed[:, None, None], shape)
        found = pooled.pooled(members, self._quantiles[self._forecasts.indexes["model"].get_indexer(names)], shares)
        forecasts = self._forecasts.reindex(model=[*self._forecasts.indexes["model"], name])
        for score, values in found.items():
            forecasts[score].values[-1] = values
        rows = pd.MultiIndex.from_product([forecasts.indexes["origin"], forecasts.indexes["horizon"]])
        pools = {**self._pools, name: pd.DataFrame(shares.reshape(len(names), -1).T, rows, names)}
        quantiles = np.concatenate([self._quantiles, np.full_like(self._quantiles[:1], np.nan)])
        return dataclasses.replace(self, _forecasts=forecasts, _quantiles=quantiles, _pools=pools)

    def _poolable(self, models: Names | None) -> list[str]:
        scored = self._forecasts["log_score"].notnull().any(_DIMS[1:]).to_series()
        names = [name for name in scored.index[scored] if name not in self._pools] if models is None else listed(models)
        for name in names or [None]:
            check_choice("A model to pool", name, scored.index)
            if not scored[name]:
                raise ModelError(f"{name!r} has no densities in this backtest, so it cannot be pooled.")
        return list(dict.fromkeys(names))

    def _best_weights(self, models: list[str]) -> np.ndarray:
        """The weights that maximise the log score of these models' pool, over all outcomes, horizons and series."""
        log_scores = self._forecasts["log_score"].sel(model=self._poolable(models)).to_numpy()
        return best_weights(log_scores.reshape(len(models), -1).T)

    def without(self, dates: Dates) -> "Backtest":
        """The backtest without the outcomes at these dates. The models still saw them when estimated later.

        Args:
            dates: A date, a list, or a slice that includes both its ends. "2020" stands for all its quarters or months.

        Returns:
            A `Backtest`. A pool that is added afterwards does not learn from those outcomes.

        Examples:
            >>> table = backtest.without(slice("2008Q4", "2009Q2")).table("rmsfe")
        """
        forecasts, time = self.forecasts, self._forecasts["time"].to_numpy()
        every = pd.Index(list(time.ravel())).unique().sort_values()
        every = future_dates(every[:1] - 1, int(np.ptp(getattr(every, "asi8", every))) + 1)
        dropped = np.isin(every.get_indexer(time.ravel()), date_positions(every, dates, "dates")).reshape(time.shape)
        forecasts["actual"].values[dropped] = np.nan
        for name in set(forecasts.data_vars) - {"actual", "forecast", "std"}:
            forecasts[name].values[:, dropped] = np.nan
        if not (forecasts["forecast"] - forecasts["actual"]).notnull().any():
            raise ModelError(f"dates={dates!r} leaves no outcome to score.")
        return dataclasses.replace(self, _forecasts=forecasts)

    @property
    def scores(self) -> xr.Dataset:
        """`rmsfe`, `bias`, `log_score` and `crps` over `model, horizon, variable`; `joint_log_score` and `count`."""
        common = self._common
        count = common["error"].count("origin").max("model")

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

    def rossi_sekhposyan(self, statistic: str = "supremum") -> xr.Dataset:
        """The `statistic` and `p_value` of the test that the PITs are uniform, which allows for their overlap.

        Args:
            statistic: "supremum", the largest distance from the diagonal in `plot_pits` times the root of the number
                of forecasts; or "cramer_von_mises", the mean square of that scaled distance.

        Returns:
            Both, for each model, horizon and variable.

        References:
            Rossi and Sekhposyan (2019), Alternative tests for correct specification of conditional predictive
            densities.

        Examples:
            >>> p_values = backtest.rossi_sekhposyan()["p_value"]
        """
        check_choice("statistic", statistic, calibration.STATISTICS)
        test = functools.partial(calibration.rossi_sekhposyan, statistic=statistic)
        return self._test(test, self._common["pit"], strict=True)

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
            place = self._common.indexes["model"].get_loc(self._model("benchmark", benchmark))
            tables |= {_TITLES[score]: self._starred(score, benchmark) for score in _LOSSES if self._has(score)[place]}
        p_values = self._test(statistics.berkowitz, self._common["normal_score"])["p_value"]
        if p_values.notnull().any():
            tables["Berkowitz p-value"] = _wide(p_values).map("{:.3f}".format, na_action="ignore")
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

        names, has_score = self._common.indexes["model"], self._has(score)
        benchmark = self._model("benchmark", names[has_score.argmax()] if benchmark is None else benchmark)
        if not has_score[names.get_loc(benchmark)]:
            raise ModelError(f'{benchmark!r} has no {score}. Choose another benchmark, or score="rmsfe".')
        what = "squared error" if score == "rmsfe" else "CRPS" if score == "crps" else score.replace("_", " ")
        if has_score.sum() == 1:
            values, title = self._loss(score) * (1 if score in _RATIOS else -1), f"Cumulative {what}"
        else:
            values, title = self._gain(benchmark, score), f"Cumulative gain in {what} over {benchmark}"
        horizon = self._horizon(horizon)
        values = values.sel(model=values.indexes["model"].isin(names[has_score]))
        return plots.cumulative(self._panels(values, horizon, variables), f"{title}, horizon {horizon}", names)

    def plot_pits(self, *, horizon: int | None = None, variables: Names | None = None) -> "Figure":
        """The distribution function of each model's PITs. A calibrated model follows the diagonal.

        A model that leaves the 95% band fails `rossi_sekhposyan`. Where forecasts overlap, each model has its own band,
        which is dotted, and the widest is shaded.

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
        panels = panels.dropna("model", how="all")
        if not panels.size:
            raise ModelError(f"No model has a density at horizon {horizon}, so there are no PITs.")

        def band(pits: np.ndarray, variable: str) -> float:
            overlap = self._overlap(horizon, self._common.indexes["variable"].get_loc(variable))
            return calibration.band(pits, overlap) if len(pits) >= (_FEWEST * overlap if overlap > 1 else 1) else np.nan

        return plots.pits(panels, title, self._common.indexes["model"], band)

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

    def _has(self, score: str) -> np.ndarray:
        """True for each model that has this score anywhere."""
        loss = self._loss(score)
        return loss.notnull().any([dim for dim in loss.dims if dim != "model"]).to_numpy()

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
            elif strict and len(series):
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
        text = table.map(lambda value: f"{value:.3f}" if abs(value) >= tiny else f"{value:.2e}") + stars
        return text.where(table.notna(), "")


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
    out_from: pd.DataFrame | None = None,
) -> Backtest | None:
    """The backtest of each model's records by origin, where a failed fit has None; None if all failed.

    `out_from` is the position in `actual` of the row at whose end each outcome was out; by default its own.
    """
    shape = len(records), len(origins), len(horizons), actual.shape[1]
    arrays = {name: np.full(shape[:3] if "joint" in name else shape, np.nan) for name in statistics.Scores._fields}
    arrays["quantiles"], tuned = np.full((*shape, len(NORMAL_SCORES)), np.nan), {}
    chains = {}
    for i, (model, row) in enumerate(records.items()):
        for j, record in enumerate(row):
            if record is not None:
                tuned[model, origins[j]] = record["hyperparameters"]
                if "convergence" in record:
                    chains[model, origins[j]] = record["convergence"]
                for name, array in arrays.items():
                    if name in record:  # A record of format 1 may lack some.
                        array[i, j, : len(record[name])] = np.array(record[name], float)
    if not tuned:
        return None
    quantiles, arrays["pit"] = arrays.pop("quantiles"), special.ndtr(arrays["normal_score"])
    if out_from is None:
        out_from = pd.DataFrame(np.indices(actual.shape)[0], actual.index)
    rows = np.stack([out_from.reindex(origins + horizon).to_numpy(float) for horizon in horizons], axis=1)
    outcomes = np.stack([actual.reindex(origins + horizon).to_numpy() for horizon in horizons], axis=1)
    variables = {name: (_DIMS[: array.ndim], array) for name, array in arrays.items()} | {
        "actual": (_DIMS[1:], outcomes)
    }
    time = np.stack([np.asarray(origins + horizon) for horizon in horizons], axis=1)
    coords = dict(zip(_DIMS, (list(records), origins, horizons, list(actual.columns)), strict=True))
    step = actual.index.get_loc(origins[1]) if len(origins) > 1 else 1
    forecasts = xr.Dataset(variables, coords | {"time": (_DIMS[1:3], time)})
    convergence = _by_origin(chains).reindex(columns=_CONVERGENCE)
    return Backtest(forecasts, _by_origin(tuned), convergence, step, timing, quantiles, np.ceil(rows / step))


def _by_origin(rows: Mapping[tuple[str, Any], dict[str, float]]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=_DIMS[:2]))
