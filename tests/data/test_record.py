"""The record of transformations, through what pandas does to a table, and fits that take levels."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.data import record

MODEL = bv.BVAR(1, bv.priors.Conjugate(0.05, 2, 100, 3, 3))
FEW = {"num_samples": 50, "progress": False}
MIXED = bv.datasets.us_mixed()
MONTHS = MIXED.loc["1995":"2006", ["consumption", "unemployed"]]
QUARTERS = MIXED[["gdp", "consumption"]].dropna().loc["1985":"2007-03"]
QUARTERS = pd.DataFrame(QUARTERS.to_numpy(), QUARTERS.index.asfreq("Q"), QUARTERS.columns)
PAST = QUARTERS.loc[:"2006"]

pytestmark = pytest.mark.filterwarnings("error::bvarjax.DataWarning")


def fitted(data, **more):
    return bv.fit(MODEL, data.dropna(), **FEW, **more)


@pytest.fixture(scope="module")
def from_levels():
    return fitted(PAST, transform="annualized_growth")


@pytest.mark.parametrize(
    "dated",
    [
        lambda table: table.set_axis(table.index.astype(str)),
        lambda table: table.to_timestamp(how="end"),
        lambda table: table.rename_axis("date").reset_index(),
        lambda table: table.to_timestamp().rename_axis("when").reset_index(),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_transform_finds_the_dates_that_a_fit_finds(dated, order):
    found = bv.combine(bv.transform(dated(PAST.iloc[::order]), "annualized_growth"))
    np.testing.assert_allclose(found, 400 * np.log(PAST).diff())
    np.testing.assert_allclose(record.of(found, "gdp").levels, PAST["gdp"])


def test_years_are_dates_in_any_order():
    table = pd.DataFrame({"a": [8.0, 4, 2, 1]}, [2004, 2002, 2001, 2000])
    np.testing.assert_array_equal(bv.transform(table, "diff")["a"], [np.nan, 2, 1, np.nan])


def test_a_quarterly_column_among_months_is_differenced_by_quarter():
    sheet = pd.DataFrame(MIXED.to_numpy(), MIXED.index.to_timestamp(), MIXED.columns)
    found = bv.transform(sheet, {"gdp": "annualized_growth"})["gdp"].dropna()
    np.testing.assert_allclose(found, 400 * np.log(MIXED["gdp"].dropna()).diff().dropna())
    with pytest.raises(bv.DataError, match="belongs in its last row"):
        bv.transform(sheet.shift(-2), {"gdp": "growth"})


def test_compounded_units_are_those_that_agencies_publish(from_levels):
    gdp = pd.DataFrame({"gdp": [100, 101, 102, 103, 94.85]}, pd.period_range("2019Q2", periods=5, freq="Q"))
    assert bv.transform(gdp, "annualized_pct")["gdp"].iloc[-1] == pytest.approx(100 * ((94.85 / 103) ** 4 - 1))
    assert bv.transform(gdp, "yoy_pct")["gdp"].iloc[-1] == pytest.approx(-5.15)
    logs, compounded = from_levels.forecast(3).draws, from_levels.forecast(3, units="annualized_pct").draws
    np.testing.assert_allclose(compounded, 100 * np.expm1(logs / 100), atol=1e-9)
    own = fitted(PAST, transform="annualized_pct")
    level = PAST.iloc[-1].to_numpy() * np.cumprod((1 + own.forecast(3).draws / 100) ** 0.25, axis=2)
    np.testing.assert_allclose(own.forecast(3, units="level").draws, level)


@pytest.mark.parametrize(
    ("code", "factor", "times"),
    [("400*log_diff", 1, 1), ("4*growth", 1, 1), ("log_diff", 400, 1), ("growth", 1, 1), ("annualized_growth", 0.25, 1),
     ("annualized_growth", 0.01, 0.01), ("log_diff", 1, 0.01)],
)  # fmt: skip
def test_a_years_growth_does_not_depend_on_how_the_multiplier_was_written(code, factor, times):
    data = bv.transform(PAST, code)
    scaled = data * factor
    scaled.attrs = data.attrs
    fit = fitted(scaled)
    np.testing.assert_allclose(
        fit.forecast(4, frequency="Y").draws, times * fit.forecast(4, frequency="Y", units="growth").draws
    )


def test_a_record_that_is_lost_or_false_is_never_used_in_silence():
    growth = bv.transform(PAST, "annualized_growth")
    with pytest.warns(bv.DataWarning, match="no entry for 'gdp', 'consumption'"):
        fitted(growth[["gdp"]].join(PAST["consumption"])).forecast(4, frequency="Y")
    changed = bv.transform(PAST, {"gdp": "growth"})
    changed["consumption"] = changed["consumption"].diff()
    with pytest.warns(bv.DataWarning, match="no entry for 'consumption',"):
        fitted(changed).forecast(4, frequency="Y")
    resampled = bv.transform(MONTHS, "growth").resample("Q").mean()
    resampled.attrs = bv.transform(MONTHS, "growth").attrs
    for false in resampled, growth.shift(1), growth.assign(gdp=PAST["gdp"]):
        with pytest.raises(bv.DataError, match="was changed after its transformation"):
            fitted(false).forecast(4, units="yoy_growth")
        with pytest.raises(bv.DataError, match="was changed after its transformation"):
            fitted(false).irf(4, cumulate="levels")
    with pytest.warns(bv.DataWarning, match="no longer the 'annualized_growth'"):
        again = bv.transform(growth.assign(gdp=PAST["gdp"]), {"gdp": "growth"})
    assert again.attrs["transforms"]["gdp"] == "growth"


def test_a_fit_of_levels_is_the_fit_of_their_transformation(from_levels, tmp_path):
    plain = fitted(bv.transform(PAST, "annualized_growth"))
    assert from_levels.posterior.equals(plain.posterior)
    [batched] = bv.fit_many(MODEL, [PAST], transform="annualized_growth", **FEW)
    assert batched.data.equals(plain.data)
    from_levels.save(tmp_path / "fit.nc")
    right = plain.update(bv.transform(QUARTERS, "annualized_growth")).forecast(2, units="level").draws
    for new in QUARTERS, QUARTERS[-1:], QUARTERS[:-4:-1], bv.transform(QUARTERS, "annualized_growth"):
        np.testing.assert_allclose(bv.load(tmp_path / "fit.nc").update(new).forecast(2, units="level").draws, right)
    with pytest.raises(bv.DataError, match="takes levels, and 'gdp' is already 'growth'"):
        fitted(bv.transform(PAST, "growth"), transform="growth")
    with pytest.warns(bv.DataWarning, match="its base year"):
        from_levels.update(1.2 * QUARTERS[-3:])


def test_new_rows_in_other_units_are_refused_or_doubted():
    growth = bv.transform(QUARTERS, "annualized_growth")
    fit, bare = fitted(growth[:-1]), pd.DataFrame(growth.to_numpy(), growth.index, growth.columns)
    for levels in QUARTERS, QUARTERS[-1:]:
        with pytest.raises(bv.DataError, match="look like its levels"):
            fit.news(levels, "gdp", "2007Q2")
    with pytest.raises(bv.DataError, match="0.25 times as large"):
        fit.update(bare / 4)
    with pytest.raises(bv.DataError, match="'growth' in the new data"):
        fit.update(bv.transform(QUARTERS, "growth"))
    with pytest.warns(bv.DataWarning, match="taken to be the same"):
        fit.update(bare[-1:])
    for alike in bare, bv.transform(QUARTERS, "400*log_diff"):
        np.testing.assert_allclose(fit.update(alike).data, growth[1:])


@pytest.mark.parametrize("code", ["growth", "diff", "yoy_growth", "log_diff2"])
def test_the_levels_of_two_vintages_are_chain_linked(code):
    """The latest row comes from a vintage whose earlier revisions the fit has not been given."""
    revised = QUARTERS.mul(np.where(QUARTERS.index >= "2006Q3", 1.13, 1.1), axis=0)
    updated = fitted(bv.transform(PAST, code)).update(bv.transform(revised, code)[-1:])
    levels = updated.forecast(1, units="level").history
    np.testing.assert_allclose(levels.iloc[-1], revised.iloc[-1])
    np.testing.assert_allclose(bv.transform(levels, code).iloc[-20:], updated.data.iloc[-20:], atol=1e-8)


def test_a_new_base_year_is_no_revision(from_levels):
    assert set(from_levels.news(1.1 * QUARTERS, "gdp", "2007").to_frame()["kind"]) == {"release"}


@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
@pytest.mark.parametrize("holed", [["consumption"], ["consumption", "unemployed"]])
def test_the_last_level_counts_when_the_one_before_is_missing(holed, tmp_path):
    levels = MONTHS.copy()
    levels.loc["2006-11", holed] = np.nan
    model, short = bv.BVAR(1, MODEL.prior, missing="estimate"), {"num_warmup": 5, "checkpoint": tmp_path, **FEW}
    fit = bv.fit(model, levels, transform="growth", **short)
    total = fit.imputed(at=slice("2006-11", None), variables="consumption").draws.sum("time")
    np.testing.assert_allclose(total, 100 * np.log(MONTHS["consumption"]).diff(2).iloc[-1])
    levels.loc["2006-12", "consumption"] *= 1.05
    with pytest.raises(bv.DataError, match="different data"):
        bv.fit(model, levels, transform="growth", **short)


def test_a_backtest_does_not_see_a_level_before_it_is_out():
    levels = MONTHS.copy()
    levels.loc["2006-10", "consumption"] = np.nan
    other = levels.copy()
    other.loc["2006-11":, "consumption"] *= 2
    model = bv.BVAR(1, MODEL.prior, missing="estimate")
    with warnings.catch_warnings(action="ignore"):
        first, second = (
            bv.backtest(
                model,
                each,
                transform="growth",
                start="2006-12",
                publication_lags={"consumption": 1},
                num_warmup=5,
                **FEW,
            ).forecasts["forecast"]
            for each in (levels, other)
        )
    np.testing.assert_allclose(first, second)


def test_forecasts_in_other_units_are_not_overlaid_in_silence(from_levels):
    quarterly = from_levels.forecast(2)
    from_levels.forecast(2, units="annualized_growth").plot(scenarios={"same": quarterly})
    for other in from_levels.forecast(2, units="yoy_growth"), from_levels.forecast(2, cumulate=True):
        with pytest.warns(bv.DataWarning, match="same units"):
            other.plot(scenarios={"other": quarterly})
