import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from tests.models.missing.cases import CODES, MODEL, SHORT, as_of, fitted, levels, pooled

DATA = bv.datasets.us_macro()[["gdp_growth", "tbill"]]
OLS = {"ols": bv.OLS(2)}


def forecasts(data=DATA, **arguments):
    return bv.backtest(OLS, data, **{"start": "2007Q1", "horizons": 2} | arguments).forecasts.sel(model="ols")


def test_without_delay_or_revision_nothing_changes():
    plain = forecasts()
    assert forecasts(publication_lags=0).equals(plain)
    assert forecasts(vintages={date: DATA.loc[:date] for date in DATA.index[-14:]}).equals(plain)


def test_a_late_series_moves_a_balanced_models_sample_back():
    late = forecasts(publication_lags={"gdp_growth": 1}, horizons=[0, 1])
    earlier = forecasts(start="2006Q4")
    np.testing.assert_allclose(late["forecast"].sel(horizon=1)[:-1], earlier["forecast"].sel(horizon=2)[:-1])
    np.testing.assert_allclose(late["log_score"][:, 0, 0], earlier["log_score"][:, 0, 0])
    assert late["forecast"].sel(horizon=0, variable="tbill").isnull().all()


def vintages():
    """Each value comes out a quarter late and one too high, and is then revised down by 0.1 in each vintage."""
    growth, dates = DATA["gdp_growth"], DATA.index[-14:]
    return {d: (growth[: d - 1] + np.maximum(1 - 0.1 * np.arange(len(growth[: d - 1])), 0)[::-1]) for d in dates}


@pytest.mark.parametrize(("release", "excess"), [("data", 0), ("first", 1), (3, 0.8)])
def test_the_chosen_release_is_the_outcome(release, excess):
    result = forecasts(vintages=vintages(), release=release, end="2008Q4").sel(origin="2007Q4", horizon=1)
    np.testing.assert_allclose(result["actual"], DATA.loc["2008Q1"] + [excess, 0])
    then = DATA[:"2007Q3"].assign(gdp_growth=vintages()[pd.Period("2007Q4")])
    right = forecasts(pd.concat([then, DATA["2007Q4":]]), start="2007Q4").sel(origin="2007Q3", horizon=2)
    np.testing.assert_allclose(result["forecast"], right["forecast"])


def test_a_model_of_quarterly_series_runs_by_quarter_among_monthly_rows():
    data = bv.combine(bv.datasets.us_mixed()["core_cpi"], DATA)
    arguments = {"columns": {"ols": list(DATA)}, "publication_lags": 1, "horizons": [0, 1, 2], "start": "2001-02"}
    result = bv.backtest(OLS, data, **arguments)
    by_month, by_quarter = result.forecasts.sel(model="ols"), forecasts(start="2001Q1").sel(horizon=1)
    for horizon in range(3):
        np.testing.assert_allclose(by_month["log_score"].sel(horizon=horizon).dropna("origin"), by_quarter["log_score"])
    assert [result._overlap(horizon) for horizon in (0, 2, 3)] == [1, 1, 2]
    assert "Berkowitz" in repr(result.summary())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"publication_lags": {"gdp": 1}}, "gdp_growth"),
        ({"publication_lags": -1}, "at least 0"),
        ({"horizons": [0]}, "published by its origin"),
        ({"release": "first"}, "Give vintages"),
        ({"vintages": vintages(), "start": "2000Q1"}, "first vintage of 'gdp_growth'"),
        ({"vintages": {"2000Q1": DATA["tbill"][:"1999Q4"].rename("rate")}}, "'rate', which is not in the data"),
        ({"vintages": "gdp.csv"}, "read_vintages"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((bv.DataError, bv.ModelError), match=message):
        forecasts(**arguments)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_a_nowcast_is_scored_as_the_fit_to_that_days_data_reports_it(tmp_path):
    data, lags = bv.transform(levels(), CODES).iloc[1:], {"consumption": 1, "gdp": 1}
    arguments = {"start": "2008-12", "end": "2009-03", "horizons": [0, 1, 4], "step": 9, "publication_lags": lags}
    settings = SHORT | {"num_samples": 2000, "thin": 3}
    result = bv.backtest(MODEL, data, checkpoint=tmp_path, **arguments | settings).forecasts.squeeze()
    fit = fitted(MODEL, as_of("2008-11"), **settings)
    quarters = pooled(fit.forecast(4, frequency="Q", variables="gdp"))[..., 0]
    right = np.column_stack([pooled(fit.imputed(at="2008-11"))[:, 0, 0], quarters])
    found = {name: result[name].to_numpy()[[0, 1, 2], [0, 2, 2]] for name in ("forecast", "std")}
    error = 4 * np.sqrt(2 / 500)  # two runs, each with at least 500 effective draws of these
    assert (np.abs(found["forecast"] - right.mean(axis=0)) < error * right.std(axis=0)).all()
    np.testing.assert_allclose(found["std"], right.std(axis=0), rtol=error / 2**0.5)
    assert result["forecast"].sel(horizon=0).isnull().to_numpy().tolist() == [False, True, True]
    assert bv.backtest(MODEL, data, checkpoint=tmp_path, **arguments | settings).forecasts.squeeze().equals(result)
