"""A date that a user types means exactly its own span, or is refused."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.data.dates import boundary

DATA = bv.datasets.us_macro()[["inflation", "tbill"]]
PRIOR = bv.priors.Conjugate(0.05, 2, 100, 3, 3)


@pytest.fixture(scope="module")
def fit():
    return bv.fit(bv.BVAR(1, PRIOR), DATA, num_samples=100, transform="level")


@pytest.mark.parametrize(
    ("label", "freq", "first", "last"),
    [
        ("2001", "Q", "2001Q1", "2001Q4"),
        (2001, "M", "2001-01", "2001-12"),
        ("2001Q4", "M", "2001-10", "2001-12"),
        (pd.Period("2001Q4"), "M", "2001-10", "2001-12"),
        (pd.Timestamp("2001-05-15"), "Q", "2001Q2", "2001Q2"),
        ("2001.25", "Q", "2001Q2", "2001Q2"),
        ("2001:3", "Q", "2001Q3", "2001Q3"),
        ("2001Q1", "Q-MAR", "2001Q1", "2001Q1"),
        ("2001", "Y-JUN", "2001", "2001"),
    ],
)
def test_a_label_spans_itself(label, freq, first, last):
    assert [str(boundary(label, freq, how, "at")) for how in ("start", "end")] == [first, last]


def test_a_year_is_its_quarters_and_a_month_is_no_quarter(fit):
    assert fit.residuals(at="2001").draws.equals(fit.residuals(at=slice("2001Q1", "2001Q4")).draws)
    assert fit.residuals(at=slice("2001-01", "2001-06")).draws.sizes["time"] == 2
    for at in "2001-01", ["2001Q1", "2001-06"], slice("2001-02", None), slice(None, "2001-05"):
        with pytest.raises(bv.DataError, match="only a part of 2001Q"):
            fit.residuals(at=at)
    with pytest.raises(bv.DataError, match="only a part of 2010"):
        fit.forecast(5, frequency="Y").sel(time="2010Q4")
    with pytest.raises(bv.DataError, match="only a part of 2008Q4"):
        bv.fit(bv.BVAR(1, PRIOR, bv.volatility.Pandemic("2008-11")), DATA)


@pytest.mark.parametrize("label", ["2010Q1", "2010Q4", pd.Period("2010Q2"), pd.Timestamp("2010-10-01")])
def test_a_quarters_condition_is_not_the_years(fit, label):
    with pytest.raises(bv.DataError, match="only a part of 2010"):
        fit.forecast(5, conditions={"tbill": {label: 3.0}}, frequency="Y")


def test_conditions_may_be_stamped_as_data_are(fit):
    for labels in ["2010-01", "2010-04"], pd.to_datetime(["2010-03-31", "2010-06-30"]):
        found = fit.forecast(3, conditions={"tbill": pd.Series([3.0, 4.0], labels)})
        np.testing.assert_allclose(found.mean().sel(variable="tbill")[1:], [3, 4])
    with pytest.raises(bv.DataError, match="only a part of 2010Q1"):
        fit.forecast(3, conditions={"tbill": {"2010-02": 3.0}})


@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_a_narrative_event_covers_its_whole_year(fit):
    signs = bv.identify.Signs({"policy": {"tbill": "+"}}, narrative=[bv.identify.Event("policy", "2005", "+")])
    shocks = fit.shocks(signs, at="2005").draws
    assert shocks.sizes["time"] == 4 and (shocks > 0).all()


def test_a_backtest_ends_with_the_last_quarter_of_its_year():
    assert str(bv.backtest(bv.OLS(1), DATA, start="2004", end="2005").forecasts["time"].max().item()) == "2005Q4"
