import gc
import io
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from statsmodels.tsa.api import VAR

import bvarjax as bv
from bvarjax.analysis import scores
from bvarjax.backtesting.record import Target
from bvarjax.core import program
from bvarjax.models.bvar.closed_form import ClosedForm
from tests.batch.samples import DIFFUSE, FEW, TUNED, simulated

DATA = simulated(0)


@pytest.fixture(scope="module")
def result():
    models = {"bvar": TUNED, "diffuse": DIFFUSE, "ols": bv.OLS(1), "walk": bv.NoChange()}
    return bv.backtest(models, DATA, start="2010Q1", horizons=[1, 3], num_samples=200, progress=False)


def test_start_is_the_first_date_forecast(result):
    forecasts = result.forecasts
    assert (str(forecasts.indexes["origin"][0]), str(forecasts.indexes["origin"][-1])) == ("2009Q4", "2014Q3")
    assert [str(date) for date in forecasts["time"].values[0]] == ["2010Q1", "2010Q3"]
    np.testing.assert_array_equal(forecasts["actual"].sel(origin="2009Q4", horizon=3), DATA.loc["2010Q3"])
    assert result.scores["count"].sel(variable="a").values.tolist() == [20, 18]
    assert result.scores["rmsfe"].dims == ("model", "horizon", "variable")
    assert len(result.to_frame()) == 4 * 38 * 2


def test_the_benchmarks_match_direct_calculations(result):
    past, outcome = DATA.loc[:"2011Q2"].to_numpy(), DATA.loc["2012Q1"].to_numpy()
    ours, peer = result.forecasts.sel(origin="2011Q2", horizon=3), VAR(past).fit(1)
    mean, cov = peer.forecast(past, 3)[-1], peer.mse(3)[-1]
    np.testing.assert_allclose(ours["forecast"].sel(model="ols"), mean)
    np.testing.assert_allclose(
        ours["joint_log_score"].sel(model="ols"), stats.multivariate_normal.logpdf(outcome, mean, cov)
    )
    walk = stats.norm(past[-1], np.sqrt(3 * np.mean(np.diff(past, axis=0) ** 2, axis=0)))
    np.testing.assert_allclose(ours["pit"].sel(model="walk"), walk.cdf(outcome))
    errors = (DATA.shift(3) - DATA).loc["2010Q3":]
    np.testing.assert_allclose(result.scores["rmsfe"].sel(model="walk", horizon=3), np.sqrt((errors**2).mean()))
    np.testing.assert_allclose(result.scores["bias"].sel(model="walk", horizon=3), errors.mean())


def test_the_one_step_density_is_the_exact_student_t(result):
    past, ours = DATA.loc[:"2011Q2"].to_numpy(), result.forecasts.sel(model="diffuse", origin="2011Q2", horizon=1)
    x = np.column_stack([np.ones(len(past)), past])
    coefs = np.linalg.lstsq(x[:-1], past[1:])[0]
    residuals, df = past[1:] - x[:-1] @ coefs, len(past) - 1 - 3 - 2 + 1
    scale = (1 + x[-1] @ np.linalg.solve(x[:-1].T @ x[:-1], x[-1])) * residuals.T @ residuals / df
    np.testing.assert_allclose(ours["forecast"], x[-1] @ coefs)
    np.testing.assert_allclose(
        ours["joint_log_score"], stats.multivariate_t.logpdf(ours["actual"], x[-1] @ coefs, scale, df)
    )


@pytest.mark.slow
def test_without_the_closed_form_the_mixture_gives_the_same_scores(monkeypatch):
    options = {"start": "2014Q2", "exog": simulated(1, columns="x"), "variables": ["b", "a"], "num_samples": 500}
    exact = bv.backtest(DIFFUSE, DATA, **options).forecasts
    monkeypatch.setattr(ClosedForm, "next_law", lambda self: None)
    runs = xr.concat([bv.backtest(DIFFUSE, DATA, seed=seed, **options).forecasts for seed in range(12)], "run")
    np.testing.assert_allclose(runs["forecast"][0], exact["forecast"])  # The draws are centred on their exact mean.
    for name in ("std", "log_score", "joint_log_score", "crps", "pit"):
        assert (abs(runs[name].mean("run") - exact[name]) < 5 * runs[name].std("run", ddof=1) / np.sqrt(12)).all()


def test_each_origin_is_a_fit_to_its_own_window_from_one_compilation(result):
    compilations = program.programs_built
    later = bv.backtest({"bvar": TUNED}, DATA, start="2012Q1", **FEW)
    assert program.programs_built == compilations
    np.testing.assert_allclose(later.hyperparameters, result.hyperparameters.loc["bvar"].iloc[8:], rtol=1e-6)
    rolling = bv.backtest({"bvar": TUNED}, DATA, start="2010Q1", end="2011Q1", window=31, step=2, **FEW)
    assert [str(origin) for origin in rolling.forecasts.indexes["origin"]] == ["2009Q4", "2010Q2", "2010Q4"]
    alone = bv.fit(TUNED, DATA.loc[:"2010Q4"].tail(31), **FEW)
    np.testing.assert_allclose(rolling.hyperparameters.iloc[-1], alone.hyperparameters, rtol=1e-6)


def test_draws_are_dropped_as_each_origin_is_scored(monkeypatch):
    score, estimates, alive = Target.score, [], []

    def watched(self, estimate):
        estimates.append(weakref.ref(estimate))
        if len(estimates) == 6:
            gc.collect()
            alive.extend(reference() is not None for reference in estimates)
        return score(self, estimate)

    monkeypatch.setattr(Target, "score", watched)
    with ThreadPoolExecutor(1) as pool:
        bv.backtest(DIFFUSE, DATA, start="2013Q3", executor=pool, **FEW)
    assert alive == [False] * 5 + [True]


def test_models_may_have_their_own_series_and_settings():
    wide = DATA.assign(c=simulated(1)["a"])
    models, options = {"small": DIFFUSE, "large": bv.OLS(1)}, {"start": "2014Q1", "horizons": 2}
    both = bv.backtest(models, wide, columns={"small": ["a", "b"]}, settings={"small": {"num_samples": 20}}, **options)
    alone = bv.backtest({"small": DIFFUSE}, DATA, **options, **FEW)
    xr.testing.assert_identical(both.forecasts.sel(model=["small"]), alone.forecasts)
    chosen = bv.backtest({"large": bv.OLS(1)}, wide, variables="b", **options).scores
    xr.testing.assert_allclose(chosen["crps"], both.scores["crps"].sel(model=["large"], variable=["b"]))


def test_data_without_dates_and_a_dummy_that_switches_on_late():
    dummy = (np.arange(60) == 57) * 1.0
    plain = bv.backtest(bv.OLS(1), DATA.to_numpy(), start=55).forecasts["forecast"]
    with_dummy = bv.backtest(bv.OLS(1), DATA.to_numpy(), start=55, exog=dummy).forecasts["forecast"]
    xr.testing.assert_equal(with_dummy.sel(origin=slice(56)), plain.sel(origin=slice(56)))
    assert (with_dummy.sel(origin=57) != plain.sel(origin=57)).all()


def test_a_failed_origin_is_named_and_left_out_for_every_model(monkeypatch):
    score = Target.score

    def failing(self, estimate):
        if str(self.actual.index[0]) == "2014Q2":
            raise FloatingPointError("no luck")
        return score(self, estimate)

    monkeypatch.setattr(Target, "score", failing)
    with pytest.raises(bv.BatchError, match="'bvar at 2014Q1': FloatingPointError: no luck") as caught:
        bv.backtest({"bvar": DIFFUSE, "walk": bv.NoChange()}, DATA, start="2014Q1", **FEW)
    partial, errors = caught.value.results, (-DATA.diff()).loc[["2014Q1", "2014Q3", "2014Q4"]]
    assert (partial.scores["count"] == 3).all()
    np.testing.assert_allclose(partial.scores["bias"].sel(model="walk", horizon=1), errors.mean())


def test_relative_tables_and_tests(result):
    levels, table = result.scores.sel(horizon=3, variable="b"), result.table("rmsfe", "walk")
    assert table.loc[("ols", 3), "b"] == levels["rmsfe"].sel(model="ols") / levels["rmsfe"].sel(model="walk")
    gain = levels["log_score"].sel(model="ols") - levels["log_score"].sel(model="walk")
    assert result.table("log_score", "walk").loc[("ols", 3), "b"] == gain
    series = result.forecasts.sel(horizon=3, variable="b").dropna("origin")
    squared = (series["forecast"] - series["actual"]) ** 2
    expected = scores.diebold_mariano((squared.sel(model="walk") - squared.sel(model="ols")).values, 3)
    cell = {"model": "ols", "horizon": 3, "variable": "b"}
    np.testing.assert_allclose(result.diebold_mariano("walk").sel(cell).to_dataarray(), expected)
    assert np.sign(result.diebold_mariano("walk", "log_score")["statistic"].sel(cell)) == np.sign(gain)
    assert (result.diebold_mariano("ols")["p_value"].sel(model="diffuse", horizon=1) == 1).all()
    assert result.diebold_mariano("walk", "joint_log_score")["p_value"].shape == (3, 2)
    expected = scores.berkowitz(stats.norm.ppf(series["pit"].sel(model="ols")), 3)
    np.testing.assert_allclose(result.berkowitz().sel(cell).to_dataarray(), expected)
    assert result.summary("walk").tables["RMSFE"].loc[("ols", 3), "b"].startswith(f"{table.loc[('ols', 3), 'b']:.3f}")
    assert "Berkowitz" in repr(result) and "<table" in result._repr_html_()


def test_plots_show_the_numbers(result):
    figure = result.plot("walk", horizon=3)
    total = 18 * result.table("log_score", "walk").loc[("bvar", 3), "a"]
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(total)
    tuned = result.plot_hyperparameters()
    assert [ax.get_title() for ax in tuned.axes] == ["lag_var"]
    np.testing.assert_array_equal(tuned.axes[0].lines[0].get_ydata(), result.hyperparameters.loc["bvar", "lag_var"])
    for drawn in (figure, tuned, result.plot_pits(variables="b"), result.plot(score="joint_log_score")):
        drawn.savefig(io.BytesIO(), dpi=30)


def test_one_variable_and_one_origin():
    lone = bv.backtest(bv.NoChange(), DATA["a"], start="2014Q4")
    assert lone.scores["bias"].item() == pytest.approx(-DATA["a"].diff().iloc[-1])
    assert "NoChange" in repr(lone) and lone.summary("NoChange").tables and len(lone.plot().axes) == 1
    with pytest.raises(bv.ModelError, match="needs 5 forecasts"):
        lone.berkowitz()
    with pytest.raises(bv.ModelError, match="No hyperparameter changes"):
        lone.plot_hyperparameters()
    with pytest.raises(bv.ModelError, match="benchmark cannot be 'ols'"):
        lone.relative("ols")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": "2030Q1"}, "outside the sample"),
        ({"start": "2000Q1"}, "leaves no data"),
        ({"start": "2001Q2"}, "Model 'm', on the data up to 2001Q1: Diffuse needs"),
        ({"end": "2009Q1"}, "before start"),
        ({"horizons": [0]}, "horizons"),
        ({"horizons": []}, "horizons"),
        ({"horizons": 30}, "Move start earlier"),
        ({"window": 41}, "longer than the 40 rows"),
        ({"variables": ["A"]}, "Did you mean 'a'"),
        ({"columns": ["a"]}, "names of models"),
        ({"columns": {"n": ["a"]}}, "A key of columns"),
        ({"settings": {"m": {"samples": 5}}}, "num_samples"),
        ({"models": [DIFFUSE]}, "dict of models"),
        ({"models": {"m": "ols"}}, "bv.OLS"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises((bv.ModelError, bv.DataError), match=message):
        bv.backtest(**{"models": {"m": DIFFUSE}, "data": DATA, "start": "2010Q1"} | change)
