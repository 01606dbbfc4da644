"""Shocks on top of a forecast, derived series, files, revisions and pools."""

import pickle
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bvarjax as bv
from tests.analysis.fits import KINDS, dense_future, example, pooled
from tests.models.missing.cases import as_of, mixed
from tests.round.cases import estimated, gaussian, in_growth, levels, same

C, SIGNS = bv.Condition, bv.identify.Signs({"policy": {"c": "+", "a": "-"}})


@pytest.mark.parametrize("kind", KINDS)
def test_a_shock_adds_its_dense_response(kind):
    fit = example(kind, 4)
    base = fit.forecast(4, conditions={"c": [1.0]})
    found = pooled(base.shocked({"b": [2, 1], "c": {"1998Q1": -1}}) - base)
    for draw in range(4):
        effects = dense_future(fit, 4, draw)[1]
        np.testing.assert_allclose(found[draw].ravel(), effects[:, :2, 1] @ [2, 1] - effects[:, 2, 2], atol=1e-10)


@pytest.mark.parametrize("identification", [SIGNS, bv.identify.Generalized(), bv.identify.LongRun()], ids=repr)
@pytest.mark.parametrize("kind", ["constant", "panel"])
def test_a_shock_is_the_impulse_response_under_any_identification(kind, identification):
    fit = example(kind)
    base, responses = fit.forecast(5), fit.irf(4, identification)
    scenario = base.shocked({responses.draws.get_index("shock")[0]: 2}, identification)
    np.testing.assert_allclose(pooled(scenario - base), 2 * pooled(responses)[..., 0], atol=1e-10)


def test_chosen_shocks_keep_the_fat_tails_of_the_others():
    fit = example(count=400, spread=0)
    fit._reduced.tails = SimpleNamespace(shared=True, future=lambda estimate: lambda chances: 1 + 9 * (chances < 0.2))
    free, held = pooled(fit.forecast(2)), pooled(fit.forecast(2, conditions={"c": [0.0]}, shocks="c"))
    assert free[:, 0, 0].std() > 3
    np.testing.assert_allclose(held[:, 0, :2], free[:, 0, :2])


@pytest.mark.parametrize("identification", [bv.identify.Cholesky(), SIGNS], ids=["cholesky", "signs"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_decomposition_runs_on_through_a_forecast(kind, identification):
    fit = example(kind, exog=True)
    base = fit.forecast(3, exog=np.arange(3.0), conditions={"c": [1.0]})
    parts = base.historical_decomposition(identification, split_exog=True)
    np.testing.assert_allclose(pooled(parts).sum(axis=-1)[:, -3:], pooled(base), atol=1e-9)
    np.testing.assert_allclose(pooled(parts).sum(axis=-1)[0, :-3], fit.data.iloc[2:], atol=1e-9)
    if identification is not SIGNS:
        np.testing.assert_allclose(pooled(parts)[:, :-3], pooled(fit.historical_decomposition(split_exog=True)))
        scenario = base.shocked({"b": [2, 1]})
        added = pooled(scenario.historical_decomposition(split_exog=True) - parts)[:, -3:]
        np.testing.assert_allclose(added[..., 1], pooled(scenario - base), atol=1e-9)
        shocks = pooled(scenario.shocks() - base.shocks())
        np.testing.assert_allclose(shocks, np.broadcast_to(np.outer([2, 1, 0], [0, 1, 0]), shocks.shape), atol=1e-9)


def test_identities_hold_in_every_draw_of_every_table():
    base = in_growth().forecast(6).assign(real=lambda s: s["c"] - s["a"])
    base = base.to(units={"a": "level", "b": "level"}).assign(total=lambda s: s["a"] + s["b"], half={"total": 0.5})
    for shown in base, base.to("Y"), base.shocked({"a": 1}).to("Y"), base.tilt([C("real", [0.0])]):
        a, b, c, real, total, half = pooled(shown).T
        np.testing.assert_allclose([total, half], [a + b, (a + b) / 2])
        np.testing.assert_allclose(real, c - pooled(shown.to(units={})).T[0])
    whole = levels()["a"] + levels()["b"]
    np.testing.assert_allclose(base.history["total"], whole["1990Q2":"1998Q2"])
    growth, years = base.to("Y", {"total": "yoy_pct"}), pooled(base.to("Y").sel(variable="total"))
    np.testing.assert_allclose(pooled(growth)[:, 0, 4], 100 * (years[:, 0] / whole["1997"].mean() - 1))
    assert growth.history["total"]["1997"] == pytest.approx(100 * (whole["1997"].mean() / whole["1996"].mean() - 1))
    assert base.sel(variable="total").to("Y").draws.shape[2:] == (2, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.assign(x=lambda s: s["aa"]), "'x' uses 'aa'.*Did you mean 'a'"),
        (lambda f: f.assign(x=lambda s: np.diff(s["a"])), "shape of its inputs"),
        (lambda f: f.assign(x=3), "needs a function"),
        (lambda f: f.shocked({"d": 1}), "sizes names 'd'"),
        (lambda f: f.shocked({"a": [1] * 7}), "2000Q1, which is not one of"),
        (lambda f: f.shocked({"a": {"1999": 1}}), "1999, which is not one of"),
        (lambda f: f.shocked({"a": "big"}), "finite numbers"),
        (lambda f: f.shocked([1, 2]), "sizes must map"),
        (lambda f: f - f.to("Y"), "no time in common"),
        (lambda f: f - f.to(units={"a": "level"}), "'a' is 'annualized_growth' in one"),
        (lambda f: f - in_growth(count=8).forecast(6), "same chains, draws"),
        (lambda f: bv.pool({"x": f, "y": f.to("Y")}), "one frequency"),
        (lambda f: bv.pool({"x": f, "y": f.to(units={"a": "level"})}), "same units"),
        (lambda f: bv.pool({"x": f, "y": f}, {"x": 1}), "lacks 'y'"),
        (lambda f: bv.pool({"x": f, "y": f}, {"x": 2, "y": -1}), "none negative"),
        (lambda f: bv.pool([f, f]), "dict of forecasts"),
        (lambda f: bv.revision(f, f, "a", "2000"), "old forecast, which ends at 1999Q4"),
        (lambda f: bv.revision(f, in_growth("1998Q1").forecast(6), "a", "1999Q1"), "earlier round first"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(bv.ModelError, match=message):
        call(in_growth(count=20).forecast(6))


def test_a_saved_forecast_goes_on_as_the_original(tmp_path):
    conditions = [C("c", [0.5, bv.Between(0, 1)], shocks="c"), C("a", {"1999": bv.Around(2, 1)}, units="yoy_pct")]
    base = estimated("1998Q2").forecast(6, conditions=conditions).assign(sum={"a": 1, "b": 1})
    pool = bv.pool({"x": base.tilt([C("b", [bv.Between(0, None, probability=0.5)])]), "y": base.shocked({"a": 1})})
    for original in base, pool:
        original = original.assign(real=lambda s: s["c"] - s["a"]).to(units={"a": "yoy_pct"})
        original.save(tmp_path / "round.nc")
        loaded = bv.load(tmp_path / "round.nc")
        assert same(loaded, original) and loaded.diagnostics == original.diagnostics
        assert loaded.conditions == original.conditions
        assert same(*(each.to("Y", {"real": "diff"}) for each in (loaded, original)))
        with pytest.raises(bv.ModelError, match="function of 'real'.*Assign it again"):
            loaded.shocked({"b": 1})
        again = loaded.assign(real=lambda s: s["c"] - s["a"])
        assert same(again.shocked({"b": 1}), original.shocked({"b": 1}))
    with xr.open_dataset(tmp_path / "round.nc", group="predictions", engine="h5netcdf") as opened:
        np.testing.assert_array_equal(opened["forecast"], original.draws)
    assert same(pickle.loads(pickle.dumps(base)), base)
    content = bytearray((tmp_path / "round.nc").read_bytes())
    with h5py.File(tmp_path / "round.nc") as file:
        at = file["arrays/array_0"].id.get_chunk_info(0).byte_offset
    content[at : at + 64] = bytes(64)
    (tmp_path / "round.nc").write_bytes(content)
    with pytest.raises(bv.DataError, match="damaged"):
        bv.load(tmp_path / "round.nc")


def mean(forecast, name="a", date="1999"):
    return float(forecast.to("Y", {"a": "yoy_pct"}).sel(variable=name, time=date).mean())


def test_a_revision_is_the_chain_of_forecasts_between_two_rounds():
    first, second = estimated("1998Q2"), estimated("1998Q3")
    nowcast, survey = C("a", {"1998Q3": bv.Around(1.0, 0.5)}), C("b", {"1999": bv.Around(0.0)})
    path, new_path = C("c", {"1998Q3": 0.0, "1998Q4": 0.5}), C("c", {"1998Q4": 2.0})
    old = first.forecast(6, conditions=[nowcast, path, survey])
    new = second.forecast(5, conditions=[new_path, survey]).shocked({"b": 1})
    found = bv.revision(old, new, "a", "1999", units="yoy_pct")
    carried = [C("c", {"1998Q4": 0.5}), survey]
    chain = [
        old,
        first.update(levels()[:"1998Q3"]).forecast(5, conditions=carried),
        second.forecast(5, conditions=carried),
        second.forecast(5, conditions=[new_path, survey]),
        new,
    ]
    impact = found.to_frame()["impact"]
    assert list(impact.index) == ["new data", "re-estimation", "a", "c", "b", "b shock"]
    np.testing.assert_allclose(impact.drop(["a", "b"]), np.diff([mean(each) for each in chain]), atol=1e-9)
    assert not impact[["a", "b"]].any() and found.before + impact.sum() == pytest.approx(found.after)
    assert [label.get_text() for label in found.plot().axes[0].get_yticklabels()][1:-1] == list(impact.index)
    published = bv.revision(old, new, "c", "1998Q3").to_frame()["impact"]
    assert published["new data"] == pytest.approx(levels()["c"]["1998Q3"]) and not published.iloc[1:].any()


@pytest.mark.slow
def test_an_updated_fit_has_no_re_estimation_and_agrees_with_news():
    fit, data = estimated("1998Q2"), levels()[:"1998Q3"]
    old, new = fit.forecast(6), fit.update(data).forecast(5)
    impact = bv.revision(old, new, "a", "1999", units="yoy_pct").to_frame()["impact"]
    news = fit.news(data, "a", "1999", units="yoy_pct", groups={"real": ["a", "b"]})
    error = float(old.to("Y", {"a": "yoy_pct"}).sel(variable="a", time="1999").std()) / np.sqrt(2000)
    assert impact["re-estimation"] == 0 and abs(impact["new data"] - news.to_frame()["impact"].sum()) < 5 * error
    assert abs(news.before - mean(old)) < 4 * error and abs(news.after - mean(new)) < 4 * error
    by_series = news.to_frame()["impact"].droplevel("time")
    assert news.by_group()["impact"].to_dict() == pytest.approx({"real": by_series[:2].sum(), "c": by_series["c"]})
    assert {"real", "c"} < {label.get_text() for label in news.plot().axes[0].get_yticklabels()}


@pytest.mark.slow
def test_news_in_other_units_follows_from_news_in_the_datas():
    fit, data = estimated("1998Q2"), levels()[:"1998Q3"].copy()
    data.loc["1998Q1":, "a"] *= 1.01
    quarters = [fit.news(data, "a", date) for date in ("1998Q2", "1998Q3", "1998Q4", "1999Q1")]
    yearly, compounded = (fit.news(data, "a", "1999Q1", units=units) for units in ("yoy_growth", "yoy_pct"))
    np.testing.assert_allclose(
        yearly.to_frame()["impact"], sum(q.to_frame()["impact"] for q in quarters) / 4, atol=1e-9
    )
    ends = np.mean([(each.before, each.after) for each in quarters], axis=0)
    np.testing.assert_allclose([compounded.before, compounded.after], 100 * np.expm1(ends / 100), atol=1e-8)
    level = fit.news(data, "a", "1998Q4", units="level")
    assert level.after == pytest.approx(data["a"].iloc[-1] * np.exp(quarters[2].after / 400))
    assert level.before == pytest.approx(levels()["a"]["1998Q2"] * np.exp(sum(q.before for q in quarters[1:3]) / 400))


@pytest.mark.slow
def test_news_of_a_quarterly_series_in_other_units():
    own, other = (mixed().news(as_of("2008-12"), "gdp", "2008Q4", units=units) for units in (None, "annualized_pct"))
    np.testing.assert_allclose([other.before, other.after], 100 * np.expm1(np.array([own.before, own.after]) / 100))
    level = mixed().news(as_of("2009-01"), "gdp", "2008Q4", units="level")
    known = bv.datasets.us_mixed()["gdp"]
    np.testing.assert_allclose(
        [level.before, level.after], [known["2008-09"] * np.exp(own.before / 400), known["2008-12"]]
    )


def test_a_pool_takes_whole_paths_in_proportion():
    members = {"x": gaussian().forecast(4), "y": gaussian().forecast(3, conditions={"c": [9.0]}, variables=["c", "a"])}
    pool = bv.pool(members, {"x": 3, "y": 1})
    from_y = pooled(pool)[:, 0, 1] == 9
    assert from_y.mean() == 0.25 and list(pool.draws.get_index("variable")) == ["a", "c"]
    np.testing.assert_array_equal(pooled(pool)[~from_y], pooled(members["x"])[~from_y, :3, ::2])
    np.testing.assert_array_equal(pooled(pool)[from_y], pooled(members["y"])[from_y, :, ::-1])
    np.testing.assert_allclose(pooled(pool.shocked({"a": 1}) - pool)[:, 0, 0], 1.0)


def test_a_monthly_and_a_quarterly_model_are_pooled_by_quarter():
    gdp = bv.datasets.us_mixed().loc["1985":"2008-09", ["gdp", "consumption", "unemployed"]].dropna()
    quarters = pd.DataFrame(gdp.to_numpy(), gdp.index.asfreq("Q"), gdp.columns)
    slow = bv.fit(estimated("1998Q2").model, quarters, transform="annualized_growth", num_samples=1000)
    members = {"monthly": mixed().forecast(13, variables="gdp").to("Q"), "quarterly": slow.forecast(5)}
    years = pooled(bv.pool(members).to("Y", "yoy_pct"))[:, 1, 0]
    for each in members.values():
        assert np.isin(years, pooled(each.to("Y", {"gdp": "yoy_pct"}))[:, 1, 0]).mean() == 0.5


def test_a_forecast_that_an_earlier_release_saved_still_opens():
    """The file is never rewritten. It pools a conditional forecast, which has a derived series, with itself."""
    path = Path(__file__).with_name("forecast_format_1.nc")
    loaded = bv.load(path)
    with xr.open_dataset(path, group="predictions", engine="h5netcdf") as opened:
        np.testing.assert_allclose(loaded.draws, opened["forecast"])
    assert mean(loaded, date="1995") == pytest.approx(2.0) and loaded.conditions[1].shocks == "c"
