"""Conditions in their own frequency, units and shocks; distributions; and floors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvarjax as bv
from bvarjax.analysis.forecast import Start
from bvarjax.results import simulation
from tests.analysis.fits import KINDS, assert_gaussian, dense_future, example, pooled
from tests.analysis.test_forecast import joint
from tests.models.missing.cases import MODEL, as_of, fitted, mixed
from tests.results.test_scenarios import same_distribution
from tests.round.cases import MANY, gaussian, in_growth, levels, same, with_floor

C = bv.Condition


def at(forecast, name, date):
    return pooled(forecast.sel(variable=name, time=date))


def test_conditions_of_any_frequency_and_units_mix_and_reporting_plays_no_part(monkeypatch):
    fit = in_growth()
    conditions = [
        C("c", {"1998Q3": 1.0, pd.Period("1998Q4"): 1.5}),
        C("a", {"1999": 2.5}, units="yoy_pct"),
        C("b", {"1999Q2": 52.0, 2000: bv.Between(50, 51)}, units="level"),
        C({"a": 1, "b": -0.5}, {"2000Q1": 0.25}, units={"a": "annualized_pct"}),
    ]
    base = fit.forecast(10, conditions=conditions)
    yearly = fit.forecast(10, conditions=conditions, frequency="Y", units={"a": "yoy_pct"})
    monkeypatch.setattr(simulation, "simulated", None)
    monkeypatch.setattr(Start, "of", None)
    assert same(base.to("Y", {"a": "yoy_pct"}), yearly) and same(yearly.to(), base)
    assert same(base.to(units={"a": "yoy_pct"}).to("Y"), yearly)

    def level(name):
        ahead = levels()[name]["1998Q2"] * np.exp(pooled(base.sel(variable=name)).cumsum(axis=1) / 400)
        whole = np.hstack([np.tile(levels()[name]["1998Q1":"1998Q2"], (len(ahead), 1)), ahead])
        return whole.reshape(-1, 3, 4)

    a, b = level("a"), level("b")
    np.testing.assert_allclose(100 * (a[:, 1].mean(axis=1) / a[:, 0].mean(axis=1) - 1), 2.5, atol=1e-8)
    np.testing.assert_allclose(b[:, 1, 1], 52.0)
    assert np.all(np.abs(b[:, 2].mean(axis=1) - 50.5) <= 0.5) and b[:, 2].mean(axis=1).std() > 0.1
    rate = 100 * ((a[:, 2, 0] / a[:, 1, 3]) ** 4 - 1)
    np.testing.assert_allclose(rate - 0.5 * at(base, "b", "2000Q1"), 0.25, atol=1e-8)
    assert np.all(at(base, "c", "1998Q4") == 1.5)


def test_a_year_that_the_paths_do_not_complete_is_left_out():
    assert list(map(str, in_growth().forecast(9).to("Y").draws.get_index("time"))) == ["1998", "1999"]
    with pytest.raises(bv.ModelError, match="ends at 1998Q3, before it completes any annual"):
        in_growth().forecast(1).to("Y")


@pytest.mark.parametrize(
    "values",
    [
        [None, 2.0],
        np.array([np.nan, 2.0]),
        pd.Series([np.nan, 2.0]),
        pd.Series([2.0, np.nan], pd.to_datetime(["1997-12-31", "1997-09-30"])),
        pd.DataFrame({"market": [2.0]}, pd.PeriodIndex(["1997Q4"], freq="Q")),
    ],
)
def test_a_condition_is_the_same_as_the_table(values):
    fit = example()
    assert same(fit.forecast(3, conditions=C("c", values)), fit.forecast(3, conditions={"c": {"1997Q4": 2}}))


@pytest.mark.parametrize("kind", KINDS)
def test_a_weighted_sum_gives_the_dense_gaussian_conditional(kind):
    fit, (mean, cov) = gaussian(kind), joint(gaussian(kind), 3)
    width, row = fit.data.shape[1], np.zeros(len(mean))
    row[[width, 2 * width - 1]] = 2.0, -1.0
    result = fit.forecast(3, conditions=[C({fit.data.columns[0]: 2, "c": -1}, {"1992Q2": 4.0})])
    gain = cov @ row / (row @ cov @ row)
    assert_gaussian(pooled(result), mean + gain * (4.0 - row @ mean), cov - np.outer(gain, row @ cov))


@pytest.mark.parametrize("kind", KINDS)
def test_each_condition_moves_only_its_own_shocks(kind):
    fit = example(kind, 4)
    first, width = fit.data.columns[0], fit.data.shape[1]
    conditions = [C("c", [1.0, 2.0], shocks="c"), C(first, [None, None, 3.0], shocks=["a", "b"]), C(first, [0.5])]
    free, found = (pooled(fit.forecast(3, conditions=given)).reshape(4, -1) for given in (None, conditions))
    known = [width - 1, 2 * width - 1, 2 * width, 0]
    for draw in range(4):
        _, by_shock, by_noise = dense_future(fit, 3, draw)
        effects = np.hstack([by_shock.reshape(3 * width, -1), by_noise])
        masks = [np.r_[np.tile(own, 3), np.zeros(3 * width)] for own in ([0, 0, 1], [0, 0, 1], [1, 1, 0])]
        movable = effects[known] * [*masks, np.ones(effects.shape[1])]
        shocks = movable.T @ np.linalg.solve(effects[known] @ movable.T, [1, 2, 3, 0.5] - free[draw, known])
        np.testing.assert_allclose(found[draw], free[draw] + effects @ shocks, atol=1e-8)


def closed_form(mean, cov, places, means, sds):
    """The normal closest to N(mean, cov) with these moments, by adding to the precision's diagonal."""
    from scipy import optimize

    own, stated = cov[np.ix_(places, places)], ~np.isnan(sds)

    def tilted(extra):
        return np.linalg.inv(np.linalg.inv(own) + np.diag(np.bincount(np.flatnonzero(stated), extra, len(sds))))

    def miss(extra):
        return np.diag(tilted(extra))[stated] - sds[stated] ** 2

    wanted = tilted(optimize.fsolve(miss, np.zeros(stated.sum()))) if stated.any() else own
    gain = cov[:, places] @ np.linalg.inv(own)
    return mean + gain @ (means - mean[places]), cov + gain @ (wanted - own) @ gain.T


@pytest.mark.parametrize("shares", [(np.nan, np.nan), (0.8, np.nan), (0.7, 0.8)])
@pytest.mark.parametrize("kind", ["constant", "drifting panel"])
def test_setting_and_tilting_agree_with_the_closed_form(kind, shares):
    fit, (mean, cov) = gaussian(kind), joint(gaussian(kind), 3)
    width = fit.data.shape[1]
    places, fixed = [width - 1, 2 * width - 1], 0
    hard = C(fit.data.columns[0], [mean[fixed] + 1])
    mean, cov = mean + cov[fixed] / cov[fixed, fixed], cov - np.outer(cov[fixed], cov[fixed]) / cov[fixed, fixed]
    own = np.sqrt(np.diag(cov)[places])
    means, sds = mean[places] + 0.5 * own, np.array(shares) * own
    soft = C("c", [bv.Around(m, None if np.isnan(sd) else sd) for m, sd in zip(means, sds, strict=True)])
    right_mean, right_cov = closed_form(mean, cov, places, means, sds)
    moved, tilted = fit.forecast(3, conditions=[hard, soft]), fit.forecast(3, conditions=[hard]).tilt([soft])
    assert_gaussian(pooled(moved), right_mean, right_cov)
    np.testing.assert_allclose(pooled(moved).reshape(MANY, -1)[:, places].mean(axis=0), means)
    # Resampling adds a little to the error of the weighted draws, so half the effective draws are counted.
    assert (size := tilted.diagnostics["effective draws"]) > MANY / 2
    draws, variance = pooled(tilted).reshape(MANY, -1), np.maximum(np.diag(right_cov), 0)
    assert np.all(np.abs(draws.mean(axis=0) - right_mean) <= 4 * np.sqrt(2 * variance / size) + 1e-8)
    error = np.sqrt(2 * (np.outer(variance, variance) + right_cov**2) / size)
    assert np.all(np.abs(np.cov(draws.T) - right_cov) <= 4 * error + 1e-8)


def test_tilting_a_mean_costs_half_the_squared_distance():
    base = gaussian().forecast(2)
    values = at(base, "b", "1992Q2")
    found = base.tilt([C("b", {"1992Q2": values.mean() + 0.5 * values.std()})]).diagnostics
    assert found["divergence"] == pytest.approx(0.125, abs=0.005)
    assert found["effective draws"] == pytest.approx(MANY * np.exp(-0.25), rel=0.03)


def test_around_is_normal_whatever_the_parameters_uncertainty():
    fit = example(count=2000, spread=0.15)
    values = at(fit.forecast(4, conditions=[C("a", {"1998Q2": bv.Around(2.0, 0.8)})]), "a", "1998Q2")
    assert stats.kstest(values, stats.norm(2.0, 0.8).cdf).statistic < 0.002
    own, moved = (at(fit.forecast(4, conditions=c), "a", "1998Q2") for c in (None, {"a": {"1998Q2": bv.Around(2.0)}}))
    np.testing.assert_allclose(moved, own - own.mean() + 2.0)


def test_tilting_meets_probabilities_and_counts_copies_once():
    base = gaussian().forecast(3).assign(gap={"a": 1, "c": -1})
    middle = np.median(at(base, "gap", "1992Q2"))
    once = base.tilt([C("gap", {"1992Q2": bv.Between(None, middle, probability=0.8)})])
    assert np.mean(at(once, "gap", "1992Q2") <= middle) == pytest.approx(0.8, abs=1 / MANY)
    assert once.diagnostics["effective draws"] == pytest.approx(MANY / (0.5 * 1.6**2 + 0.5 * 0.4**2))
    assert np.isin(at(once, "a", "1992Q3"), at(base, "a", "1992Q3")).all()
    twice = once.tilt({"gap": {"1992Q2": bv.Between(None, middle)}})
    assert at(twice, "gap", "1992Q2").max() <= middle and twice.diagnostics["effective draws"] <= MANY / 2
    with pytest.warns(bv.ConvergenceWarning, match="not pairs"):
        once - base
    with pytest.warns(bv.ConvergenceWarning, match="effective draws.*'a' at 1992Q1"):
        base.tilt([C("a", [bv.Between(np.sort(at(base, "a", "1992Q1"))[-20])])])


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ([C("b", [0.0]), C("a", [50.0])], "reach the condition on 'a' at 1992Q1, 50.0: the draws run"),
        ([C("a", [bv.Around(2.0, 30.0)])], "reach the condition on 'a'"),
        ([C("a", [bv.Between(50, 60, probability=0.1)])], "reach the condition on 'a'"),
        ([C("a", [2.0]), C("b", [0.0]), C("a", [bv.Between(2.5)])], "on 'a' at 1992Q1, 2.0 and 'a' at 1992Q1, bv"),
        ([C("a", [2.0], shocks="a")], "tilt moves no shocks"),
        ([C("aa", [2.0])], "Did you mean 'a'"),
    ],
)
def test_targets_that_no_weights_meet_are_named(conditions, message):
    with pytest.raises(bv.ModelError, match=message):
        gaussian().forecast(2).tilt(conditions)


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ([C("c", 1.0), C("c", {"1999": 2.0})], "'c' at 1999, 2.0.*contradicts.*1999Q1.*1999Q4, by which it is 1\\."),
        ([C("c", [1.0]), C("c", [bv.Between(2)])], "contradicts the condition on 'c' at 1998Q3"),
        ([C("c", [bv.Between(None, 1)]), C("c", [bv.Between(2)])], "'c' at 1998Q3 contradict each other"),
        ([C("a", [1.0]), C("a", [bv.Around(1.0, 0.5)], units="annualized_pct")], "annualized_pct.*contradicts"),
        ([C("a", [1.0]), C("b", [1.0]), C({"a": 1, "b": -1}, [1.0])], "'a - b' at 1998Q3.*'a' at 1998Q3 and 'b'"),
        ([C("b", [1.0], shocks="a"), C("c", [1.0], shocks="a")], "'c' at 1998Q3 cannot be met.*'b' at 1998Q3"),
        ([C("c", {"2000": 1.0})], "2000, which ends outside.*Raise horizon"),
        ([C("c", {"1997": 1.0})], "within the sample"),
        ([C("c", {"1970Q1": bv.Around(1.0)})], "within the sample"),
        ([C("c", {"1998-07": 1.0})], "only a part of 1998Q3"),
        ([C("c", [1.0] * 9)], "9 values"),
        ([C("c", [bv.Between(0, 1, probability=0.5)])], "only tilt"),
        ([C("c", [1.0], shocks="d")], "shocks names 'd'"),
        ([C("cc", [1.0])], "Did you mean 'c'"),
    ],
)
def test_contradictions_and_mistakes_are_named(conditions, message):
    with pytest.raises((bv.ModelError, bv.DataError), match=message):
        in_growth(count=20).forecast(7, conditions=conditions)


@pytest.mark.parametrize(
    "build",
    [
        lambda: bv.Around("2"),
        lambda: bv.Around(2, -1),
        lambda: bv.Between(0, 1, probability=30),
        lambda: C(["a", "b"], [1.0]),
        lambda: C({"a": 0}, [1.0]),
        lambda: C("a", {"1999": "high"}),
        lambda: C("a", [1.0], units="yoy"),
        lambda: C("a", [1.0], units={"b": "level"}),
    ],
)
def test_bad_conditions_are_refused_when_built(build):
    with pytest.raises((bv.ModelError, bv.DataError)):
        build()


def test_a_condition_that_the_others_imply_does_no_harm():
    fit, path = in_growth(count=20), C("c", 1.0)
    implied = [path, C("c", {"1999": 1.0}), C("c", bv.Between(0, None))]
    assert same(fit.forecast(7, conditions=implied), fit.forecast(7, conditions=[path]))


def test_a_floor_holds_up_what_is_shown_and_the_shadow_goes_on():
    shadow = pooled(gaussian().forecast(4))
    fit = with_floor(floor := np.median(shadow[:, 0, 2]))
    shown = np.maximum(shadow, [-np.inf, -np.inf, floor])
    np.testing.assert_array_equal(pooled(fit.forecast(4)), shown)
    np.testing.assert_array_equal(pooled(fit.forecast(4, variables="var")), shadow)
    with pytest.warns(bv.DataWarning, match="no entry"):
        np.testing.assert_allclose(pooled(fit.forecast(4).to("Y"))[:, 0], shown.mean(axis=1))
    at_floor = pooled(fit.forecast(4, conditions=[C("c", [floor])]))
    assert np.all(at_floor[:, 0, 2] == floor)
    assert same_distribution(at_floor.reshape(MANY, -1), shown[shadow[:, 0, 2] <= floor].reshape(-1, 12))
    with pytest.raises(bv.ModelError, match="'c' at 1992Q1 lies below"):
        fit.forecast(4, conditions={"c": [floor - 0.1]})


@pytest.mark.filterwarnings("ignore:The record of transformations")
@pytest.mark.parametrize("above", [0.0, 0.05, 1.0])
def test_an_average_of_floored_values_is_met(above):
    floor = np.median(pooled(gaussian().forecast(4))[..., 2])
    result = with_floor(floor, 400).forecast(5, conditions=[C("c", {"1992": floor + above})])
    np.testing.assert_allclose(pooled(result)[:, :4, 2].mean(axis=1), floor + above, atol=1e-8)


@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_a_nowcast_of_an_unfinished_quarter_informs_its_past_months_as_tilting_does():
    base = mixed().forecast(4, frequency="Q")
    now = at(base, "gdp", "2008Q4")
    nowcast = [C("gdp", {"2008Q4": bv.Around(now.mean() + 0.7 * now.std(), 0.5 * now.std())})]
    moved, tilted = mixed().forecast(4, frequency="Q", conditions=nowcast), base.tilt(nowcast)
    assert at(moved, "gdp", "2008Q4").std() == pytest.approx(0.5 * now.std())
    past = [
        each._simulation.values("gdp", None, pd.PeriodIndex(["2008-10"], freq="M")) for each in (base, moved, tilted)
    ]
    error = past[0].std() * np.sqrt(2 / tilted.diagnostics["effective draws"] + 2 / len(now))
    assert abs(past[1].mean() - past[2].mean()) < 3 * error < past[2].mean() - past[0].mean()


def test_a_nowcast_of_a_quarter_within_the_rows_is_met_by_reweighting():
    fit = mixed().update(as_of("2009-01", (1, 0, 4)))
    now = at(fit.forecast(2, frequency="Q"), "gdp", "2008Q4")
    law = bv.Around(now.mean() + 0.3 * now.std(), 0.8 * now.std())
    found = at(fit.forecast(2, frequency="Q", conditions=[C("gdp", {"2008Q4": law})]), "gdp", "2008Q4")
    np.testing.assert_allclose([found.mean(), found.std()], [law.mean, law.sd], atol=0.02 * now.std())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
@pytest.mark.parametrize(
    "model",
    [
        bv.BVAR(2, tails=bv.tails.Outliers(), aggregation=MODEL.aggregation),
        bv.DFM(1, 1, 1, MODEL.prior, aggregation=MODEL.aggregation),
        bv.TVPVAR(1),
        bv.KernelVAR(1),
        bv.BVAR(2, trends=bv.Trends(), floor={"saving_rate": 2.5}),
    ],
    ids=["outliers", "factors", "drift", "kernel", "trends"],
)
def test_a_whole_round_runs_on_each_family(model, tmp_path):
    data = bv.datasets.us_mixed().loc["1985":, ["consumption", "saving_rate", "gdp"]]
    if not getattr(model, "aggregation", None):
        data = pd.DataFrame(data.to_numpy(), data.index, data.columns).groupby(data.index.asfreq("Q")).mean()
    codes, rows = dict.fromkeys(("consumption", "gdp"), "annualized_growth"), 3 if len(data) > 200 else 1
    old, new = (fitted(model, data[:end], transform=codes, num_samples=100) for end in ("2007-09", "2007-12"))
    path, survey = C("saving_rate", {"2008Q2": 4.0}), C("gdp", {"2008": bv.Around(2.0, 0.5)}, units="yoy_pct")
    old.forecast(5 * rows, conditions=[survey]).save(tmp_path / "old.nc")
    base = new.forecast(4 * rows, conditions=[path, survey])
    np.testing.assert_allclose(at(base.to("Q"), "saving_rate", "2008Q2"), 4.0)
    np.testing.assert_allclose(at(base.to("Y", {"gdp": "yoy_pct"}), "gdp", "2008").std(), 0.5, rtol=1e-6)
    shock = new.irf(0).draws.get_index("shock")[0]
    scenario = base.shocked({shock: [1.0]})
    parts = scenario.historical_decomposition(at="2008", variables="gdp")
    np.testing.assert_allclose(pooled(parts).sum(axis=-1)[..., 0], pooled(scenario)[..., 2], atol=1e-6)
    found = bv.revision(bv.load(tmp_path / "old.nc"), base, "consumption", "2008").to_frame()["impact"]
    assert found["gdp"] == 0 and found.drop("gdp").all()
    bv.report({"baseline": base, "scenario": scenario}, tmp_path / "pack.html")
