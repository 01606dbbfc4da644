"""Forecasts in other units and at lower frequencies, against levels rebuilt with pandas."""

import functools

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.data import record
from bvarjax.data.units import Conversion
from tests.models.missing import dense
from tests.models.missing.cases import levels, mixed, pooled

CPI = bv.datasets.us_mixed()["core_cpi"].loc["1990":"2008-10"]


def drawn_levels(horizon):
    """Monthly consumption and quarterly GDP in levels, a column for each draw."""
    fit, past = mixed(), levels()
    paths = np.hstack([pooled(fit.imputed()), pooled(fit.forecast(horizon))])
    months = pd.period_range(end=fit.data.index[-1] + horizon, periods=paths.shape[1])
    growth = pd.DataFrame(paths[..., 0].T / 1200, months)
    consumption = np.exp(growth.cumsum() - growth.cumsum().loc["2008-10"]) * past.loc["2008-10", "consumption"]
    growth = pd.DataFrame(dense.aggregated(paths[..., 2], "growth").T / 400, months)[months.month % 3 == 0].iloc[2:]
    return consumption, np.exp(growth.cumsum() - growth.cumsum().loc["2008-09"]) * past.loc["2008-09", "gdp"]


@pytest.mark.parametrize(("frequency", "year"), [("Q", 4), ("Y", 1)])
def test_draws_are_joined_to_the_observed_past(frequency, year):
    for name, level in zip(("consumption", "gdp"), drawn_levels(13), strict=True):
        level = level.groupby(level.index.asfreq(frequency)).mean()
        right = {"level": level, "yoy_growth": 100 * np.log(level).diff(year), None: 100 * year * np.log(level).diff()}
        for units, values in right.items():
            result = mixed().forecast(11, frequency=frequency, units=units, variables=name)
            dates = result.draws.get_index("time")
            assert dates.equals(pd.period_range("2008-12", "2009-12", freq=frequency))
            np.testing.assert_allclose(pooled(result)[..., 0], values.loc[dates].T, rtol=1e-9, atol=1e-9)
            assert result.history.index[-1] == dates[0] - 1
            np.testing.assert_allclose(result.history[name].iloc[-5:], values.loc[: dates[0] - 1, 0].iloc[-5:])


def test_a_quarterly_series_has_a_monthly_level_whose_geometric_mean_is_the_quarters():
    months = pooled(mixed().forecast(4, units={"gdp": "level"}, variables="gdp"))[:, 1:, 0]
    np.testing.assert_allclose(np.exp(np.log(months).mean(axis=1)), drawn_levels(4)[1].loc["2009-03"])


def test_a_late_quarter_comes_first_and_the_fan_chart_follows():
    fit = mixed().update(
        bv.transform(
            levels().loc[:"2009-01"].assign(gdp=levels()["gdp"][:"2008-09"]),
            {"consumption": "annualized_growth", "unemployed": "100*log", "gdp": "annualized_growth"},
        )
    )
    result = fit.forecast(1, frequency="Q", units={"unemployed": "level"})
    assert list(map(str, result.draws.get_index("time"))) == ["2008Q4", "2009Q1"]
    np.testing.assert_allclose(pooled(result)[:, 0, 1], levels().loc["2008-10":"2008-12", "unemployed"].mean())
    assert [ax.get_title() for ax in result.plot().axes] == ["consumption", "unemployed, level", "gdp"]


@pytest.mark.parametrize(
    "code", [*range(1, 8), "pct_change", "yoy_growth", "annualized_pct", "yoy_pct", "100*log", "log then diff"]
)
@pytest.mark.parametrize("factor", [1, 100])
def test_every_transformation_is_undone(code, factor):
    frame = functools.reduce(bv.transform, str(code).split(" then "), CPI.to_frame())
    column, applied = factor * frame["core_cpi"].iloc[14:], frame.attrs["transforms"]["core_cpi"]
    observed = column.where(column.index < "2007-06")
    found = Conversion(observed, record.check(observed, applied), None, "Q", "level").of_paths(column.to_numpy()[None])[
        0
    ]
    right = CPI.groupby(CPI.index.asfreq("Q")).mean().iloc[-len(found) - 1 : -1] * (factor if code == 1 else 1)
    np.testing.assert_allclose(found[1:], right[1:], rtol=1e-9)


def test_without_the_levels_only_growth_rates_are_given():
    growth = 100 * np.log(CPI).diff().iloc[1:]
    found = Conversion(growth, record.Checked("growth"), None, None, "yoy_growth").of_paths(growth.to_numpy()[None])
    np.testing.assert_allclose(found[0, 12:], growth.rolling(12).sum()[12:])
    with pytest.raises(bv.DataError, match="level of 'core_cpi'"):
        Conversion(growth, record.Checked("growth"), None, None, "level").of_paths(growth.to_numpy()[None])
    applied = bv.transform(CPI, "growth").attrs["transforms"]["core_cpi"]
    with pytest.raises(bv.DataError, match="'core_cpi' was changed after"):
        record.check(growth - growth.mean(), applied).sound()


def test_conditions_are_met_in_the_reported_units():
    fit, shown = mixed(), {"frequency": "Q", "units": {"consumption": "yoy_growth", "unemployed": "level"}}
    conditions = {"consumption": {"2009Q4": 2.0}, "unemployed": {"2009Q2": bv.Between(11_000, 11_500)}}
    result = fit.forecast(13, conditions=conditions, **shown)
    np.testing.assert_allclose(result.sel(time="2009Q4", variable="consumption").draws, 2.0, atol=1e-8)
    inside = result.sel(time="2009Q2", variable="unemployed")
    assert inside.probability(above=11_000, below=11_500) == 1 and inside.std() > 50


def test_a_linear_condition_in_other_units_is_the_same_scenario():
    fit = mixed()
    own = fit.forecast(3, conditions={"consumption": {"2009-01": 6.0}}, variables="unemployed")
    other = fit.forecast(3, conditions={"consumption": {"2009-01": 0.5}}, units={"consumption": "growth"})
    np.testing.assert_allclose(pooled(other)[..., 1], pooled(own)[..., 0], rtol=1e-10)


@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_a_condition_on_the_unfinished_quarter_informs_its_past_months():
    """Were December alone to meet it, the next quarter would move by more than the quarters' regression says."""
    free = pooled(mixed().forecast(4, frequency="Q", variables="gdp"))[..., 0]
    value, slope = free[:, 0].mean() + free[:, 0].std(), np.polyfit(*free.T, 1)[0]
    result = mixed().forecast(4, frequency="Q", variables="gdp", conditions={"gdp": {"2008Q4": value}})
    error = free[:, 1].std() / result.diagnostics["effective draws after learning"] ** 0.5
    np.testing.assert_allclose(pooled(result)[:, 0], value)
    assert abs(pooled(result)[:, 1].mean() - free[:, 1].mean() - slope * free[:, 0].std()) < 4 * error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frequency": "W"}, "weekly.*do not divide"),
        ({"units": "yoy"}, "yoy_pct"),
        ({"units": {"GDP": "level"}}, "'gdp'"),
        ({"frequency": "Q", "cumulate": True}, "whole paths"),
        ({"frequency": "Q", "conditions": {"gdp": {"2008Q3": 1.0}}}, "outside the forecast"),
        ({"frequency": "M", "conditions": {"consumption": {"2008-11": 1.0}}}, "fit.update"),
        ({"conditions": {"gdp": {"2009Q1": 1.0}}}, "2009Q1"),
    ],
)
def test_bad_units_and_frequencies_are_named(arguments, message):
    with pytest.raises((bv.DataError, bv.ModelError), match=message):
        mixed().forecast(6, **arguments)


def test_probability_is_the_share_of_draws():
    result = mixed().forecast(4, frequency="Q")
    np.testing.assert_array_equal(result.probability(below=0), (pooled(result) < 0).mean(axis=0))
    between = result.probability(below=2, above=-1)
    np.testing.assert_allclose(between, result.probability(above=-1) - result.probability(above=2))
    assert between.dims == ("time", "variable")
    for bad in {}, {"below": "0"}, {"below": -1, "above": 1}, {"above": np.nan}:
        with pytest.raises(bv.ModelError):
            result.probability(**bad)
