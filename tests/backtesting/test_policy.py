"""Backtests in other units, under conditions, with outside forecasts and pools; and the calibration test."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bvarjax as bv
from bvarjax.analysis import calibration, pooling
from bvarjax.cli.main import main
from tests.round.cases import CODES, estimated, levels

MODELS, START = {"ols": bv.OLS(1), "no change": bv.NoChange()}, "1997Q1"


@functools.cache
def plain():
    return bv.backtest(MODELS, levels(), start=START, horizons=2, transform=CODES)


def random_walk(origin):
    """The last values and the covariance of `NoChange` at an origin."""
    data = bv.transform(levels()[:origin], CODES).iloc[1:]
    changes = data.diff().iloc[1:].to_numpy()
    return data, changes.T @ changes / len(changes)


def test_year_on_year_rates_have_their_closed_form():
    found = bv.backtest(bv.NoChange(), levels(), start="1999Q3", horizons=2, transform=CODES, units={"a": "yoy_pct"})
    found = found.forecasts.isel(model=0, origin=0, horizon=1)
    data, cov = random_walk("1999Q2")
    centre, spread = (data["a"].iloc[-2] + 3 * data["a"].iloc[-1]) / 400, np.sqrt(5 * cov[0, 0]) / 400
    law, actual = stats.lognorm(spread, -100, 100 * np.exp(centre)), 100 * levels()["a"].pct_change(4).iloc[-1]
    own = found.sel(variable="a")
    right = [actual, law.mean(), law.std(), law.logpdf(actual), law.cdf(actual)]
    np.testing.assert_allclose([own[name] for name in ("actual", "forecast", "std", "log_score", "pit")], right, 1e-6)
    crps = integrate.quad(lambda x: (law.cdf(x) - (x >= actual)) ** 2, -20, 20, points=[actual])[0]
    assert float(own["crps"]) == pytest.approx(crps, rel=2e-3)
    untouched = plain().forecasts.sel(model="no change", origin="1999Q2", horizon=2, variable="c")
    assert float(found["log_score"].sel(variable="c")) == pytest.approx(float(untouched["log_score"]))


def test_conditions_at_each_origin_give_the_gaussian_conditional():
    def known_rate(origin):
        return [bv.Condition("c", {origin + 1: levels()["c"][origin + 1]})]

    models, columns = {"all": bv.NoChange(), "without": bv.NoChange()}, {"without": ["a", "b"]}
    shared = {"start": "1999Q3", "transform": CODES, "conditions": known_rate}
    found = bv.backtest(models, levels(), columns=columns, **shared).forecasts.isel(origin=0, horizon=0, variable=0)
    data, cov = random_walk("1999Q2")
    mean = data["a"].iloc[-1] + cov[0, 2] / cov[2, 2] * (levels()["c"]["1999Q3"] - data["c"].iloc[-1])
    laws = stats.norm([mean, data["a"].iloc[-1]], np.sqrt([cov[0, 0] - cov[0, 2] ** 2 / cov[2, 2], cov[0, 0]]))
    np.testing.assert_allclose(found["log_score"], laws.logpdf(float(found["actual"])))
    fixed = bv.backtest(bv.NoChange(), levels(), **shared).scores.sel(variable="c").squeeze()
    assert fixed["rmsfe"] < 1e-10 and np.isnan(fixed["log_score"])
    with pytest.raises(bv.ModelError, match="At the origin 1999Q2: conditions names 'cc'"):
        bv.backtest(bv.NoChange(), levels(), **shared | {"conditions": lambda origin: [bv.Condition("cc", [1.0])]})


def test_a_models_record_is_its_own_conditional_forecast(tmp_path):
    conditions = [bv.Condition("a", [bv.Around(3.0, 0.4)]), bv.Condition("c", {"1999": 1.0}, shocks="c")]
    fit = estimated("1998Q2")
    shared = {"start": "1998Q3", "end": "1998Q4", "horizons": 2, "step": 4, "transform": CODES, "num_samples": 1000}
    shared |= {"units": {"a": "yoy_pct"}, "checkpoint": tmp_path}
    found = bv.backtest(fit.model, levels(), conditions={"1998Q2": conditions}, **shared).forecasts.squeeze()
    right = fit.forecast(6, conditions=conditions).to(units={"a": "yoy_pct"}).sel(time="1998")
    error = right.std().to_numpy() * np.sqrt(2 / 2000)
    assert np.all(np.abs(found["forecast"].to_numpy() - right.mean().to_numpy()) < 4 * error)
    assert np.all(np.abs(found["std"].to_numpy() - right.std().to_numpy()) < 4 * error)
    with pytest.raises(bv.ModelError, match="different conditions"):
        bv.backtest(fit.model, levels(), conditions={"1998Q2": conditions[:1]}, **shared)


def test_a_rate_is_worked_out_within_its_own_vintage():
    vintages = {date: levels()[["a"]][: date - 1] * (2 + date.ordinal % 3) for date in levels().index[-6:]}
    shared = {"start": "1999Q2", "horizons": [0], "transform": CODES, "units": {"a": "yoy_pct"}, "variables": "a"}
    found = bv.backtest(bv.NoChange(), levels(), vintages=vintages, release="first", **shared).forecasts
    np.testing.assert_allclose(found["actual"].squeeze()[:3], 100 * levels()["a"].pct_change(4)["1999Q1":"1999Q3"])


def survey(**more):
    origins = levels().index[-11:-1]
    return pd.DataFrame({"origin": origins.astype(str), "date": origins + 1, "variable": "c", "forecast": 0.5, **more})


def test_outside_forecasts_are_a_benchmark_and_cost_the_others_nothing_else():
    result = bv.backtest(
        MODELS | {"spf": bv.Outside(survey()[::-1])}, levels(), start=START, horizons=2, transform=CODES
    )
    errors = plain().forecasts.sel(model="ols", horizon=1, variable="c").isel(origin=slice(-10, None))
    ratio = np.sqrt(np.mean((errors["forecast"] - errors["actual"]) ** 2) / np.mean((0.5 - errors["actual"]) ** 2))
    assert result.table("rmsfe", "spf").loc[("ols", 1), "c"] == pytest.approx(float(ratio))
    pd.testing.assert_frame_equal(result.table("log_score").drop("spf", level="model"), plain().table("log_score"))
    pd.testing.assert_frame_equal(result.table().drop("spf", level="model")[["a", "b"]], plain().table()[["a", "b"]])
    assert "spf" in repr(result.summary("spf")) and list(result.pool().weights) == list(MODELS)
    assert result.plot().axes and result.plot("spf", "rmsfe").axes
    normal = bv.backtest(bv.Outside(survey(std=2.0)), levels(), start=START).scores["log_score"].sel(variable="c")
    assert normal.item() == pytest.approx(stats.norm.logpdf(levels()["c"].iloc[-10:], 0.5, 2).mean())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (survey().drop(columns="date"), "lacks the column 'date'"),
        (survey(forecast="n/a"), "holds 'n/a'"),
        (pd.concat([survey(), survey()]), "two forecasts of 'c'"),
        (survey(variable="gdp"), "forecasts none of what is scored"),
    ],
)
def test_bad_outside_tables_are_named(table, message):
    with pytest.raises(bv.DataError, match=message):
        bv.backtest({"spf": bv.Outside(table)}, levels(), start=START)


def test_a_pools_scores_are_those_of_the_mixture():
    cell = plain().pool({"ols": 3, "no change": 1}).forecasts.isel(origin=3, horizon=1, variable=1)
    laws, weights, actual = (
        stats.norm(cell["forecast"][:2], cell["std"][:2]),
        np.array([0.75, 0.25]),
        float(cell["actual"]),
    )
    crps = integrate.quad(lambda x: (weights @ laws.cdf(x) - (x >= actual)) ** 2, -40, 40, points=[actual])[0]
    right = [weights @ laws.mean(), np.log(weights @ laws.pdf(actual)), weights @ laws.cdf(actual), crps]
    np.testing.assert_allclose([cell[name][2] for name in ("forecast", "log_score", "pit", "crps")], right, rtol=1e-3)
    assert cell["std"][2] ** 2 == pytest.approx(weights @ laws.moment(2) - right[0] ** 2)
    assert cell["joint_log_score"][2] == pytest.approx(np.log(weights @ np.exp(cell["joint_log_score"][:2].to_numpy())))


def test_the_spread_between_skewed_and_heavy_members_is_close():
    laws, weights = [stats.t(3), stats.lognorm(0.6, -0.5)], np.array([0.5, 0.5])
    table = np.array([law.ppf(stats.norm.cdf(pooling.NORMAL_SCORES)) for law in laws])
    right = integrate.quad(lambda x: (laws[0].cdf(x) - laws[1].cdf(x)) ** 2 / 4, -50, 50, points=[0])[0]
    assert pooling.spread_between(table, weights) == pytest.approx(right, rel=0.03)


def test_the_best_weights_meet_the_first_order_conditions():
    outcomes = np.random.default_rng(0).standard_t(4, 500)
    log_scores = stats.norm.logpdf(outcomes[:, None], [0, 0, 6], [0.9, 3, 0.5])
    weights = pooling.best_weights(log_scores)
    ratios = np.mean(np.exp(log_scores) / (np.exp(log_scores) @ weights)[:, None], axis=0)
    assert weights[:2].min() > 0.05 and np.all(ratios < 1 + 1e-5)
    np.testing.assert_allclose(ratios[weights > 1e-6], 1, atol=1e-4)


def test_learned_weights_use_only_what_each_origin_knew():
    def weights(data):
        result = bv.backtest(MODELS, data, start=START, horizons=[1, 2], transform=CODES, publication_lags={"c": 1})
        return result.pool("log_score").weights.loc["pool"]

    changed = levels().copy()
    changed.loc["1998Q3", "c"] += 6
    differs = (weights(levels()) - weights(changed)).abs().max(axis=1).unstack() > 1e-9
    assert not differs[:"1998Q3"].any(axis=None) and differs.loc["1998Q4"].all()
    learned = plain().pool("log_score").weights.loc["pool"]
    known = plain().forecasts["log_score"].sel(horizon=2, origin=slice(None, "1998Q2")).to_numpy().reshape(2, -1)
    np.testing.assert_allclose(learned.loc[pd.Period("1998Q4"), 2], pooling.best_weights(known.T), atol=1e-9)
    assert np.all(learned.loc[pd.Period("1997Q1"), 2] == 0.5)
    suite = dict.fromkeys(MODELS, estimated("1998Q2").forecast(2))
    best = pooling.best_weights(plain().forecasts["log_score"].to_numpy().reshape(2, -1).T)
    np.testing.assert_allclose(list(bv.pool(suite, plain()).diagnostics.values()), best)


def test_without_leaves_out_the_outcomes_at_those_dates():
    table = plain().to_frame().dropna(subset="actual")
    table = table[[date.year != 1998 for date in table["time"]]]
    right = table["log_score"].groupby(level=["model", "horizon", "variable"]).mean()
    for dates in "1998", 1998, slice("1998Q1", "1998Q4"):
        found = plain().without(dates).scores["log_score"].to_series()
        np.testing.assert_allclose(found, right[found.index])
    with pytest.raises(bv.ModelError, match="2020"):
        plain().without("2020")


def test_the_calibration_test_and_its_band_agree():
    tested = plain().rossi_sekhposyan().sel(model="ols", horizon=1, variable="a")
    pits = plain().forecasts["pit"].sel(model="ols", horizon=1, variable="a").to_numpy()
    distance = np.abs(np.mean(pits[:, None] <= (grid := np.linspace(0, 1, 100_001)), axis=0) - grid)
    assert float(tested["statistic"]) == pytest.approx(np.sqrt(len(pits)) * distance.max(), abs=1e-3)
    squares = plain().rossi_sekhposyan("cramer_von_mises")["statistic"].sel(model="ols", horizon=1, variable="a")
    assert float(squares) == pytest.approx(len(pits) * np.mean(distance**2), abs=1e-3)
    assert all(ax.collections for ax in plain().plot_pits(horizon=2).axes)
    assert np.sqrt(400) * calibration.band(np.zeros(400), 1) == pytest.approx(1.34, abs=0.015)
    for overlap in 1, 3:
        for pits in overlapping(np.random.default_rng(overlap), 60, overlap, 20, bias=0.4):
            statistic, p_value = calibration.rossi_sekhposyan(pits, overlap)
            assert (p_value < 0.05) == (statistic > np.sqrt(60) * calibration.band(pits, overlap))


def overlapping(generator, count, overlap, replicas, bias=0.0):
    """PITs of forecasts whose errors are sums of `overlap` shocks, which is as much overlap as there can be."""
    shocks = generator.standard_normal((replicas, count + overlap - 1))
    errors = np.lib.stride_tricks.sliding_window_view(shocks, overlap, axis=1).sum(axis=-1) / np.sqrt(overlap)
    return stats.norm.cdf(errors + bias)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "overlap"), [(100, 1), (40, 4), (100, 4), (100, 8)])
@pytest.mark.study
def test_the_calibration_test_has_its_size_and_some_power(count, overlap):
    generator, replicas = np.random.default_rng(1), 600
    for statistic in calibration.STATISTICS:
        size, power = (
            np.mean([calibration.rossi_sekhposyan(pits, overlap, statistic)[1] < 0.05 for pits in series])
            for series in (overlapping(generator, count, overlap, n, bias) for n, bias in ((replicas, 0), (50, 1)))
        )
        print(count, overlap, statistic, size, power)
        assert abs(size - 0.05) < 3 * np.sqrt(0.05 * 0.95 / replicas) and power > 0.6


def test_a_config_scores_a_survey_and_a_pool(tmp_path):
    levels().to_csv(tmp_path / "levels.csv")
    survey().to_csv(tmp_path / "survey.csv", index=False)
    (tmp_path / "run.toml").write_text(
        '[data]\npath = "levels.csv"\n[models]\nols = { type = "OLS", lags = 1 }\nwalk = { type = "NoChange" }\n'
        'spf = { type = "Outside", table = "survey.csv" }\n[backtest]\nstart = "1997Q1"\nbenchmark = "spf"\n'
        'variables = ["c"]\npool = "log_score"\nwithout = "1998"\nplot = false\n'
    )
    assert main(["run", str(tmp_path / "run.toml"), "--out", str(tmp_path / "out")]) == 0
    scores = pd.read_csv(tmp_path / "out/backtest/scores.csv", index_col=0)
    assert list(scores.index) == ["ols", "walk", "spf", "pool"] and set(scores["count"]) == {6}
