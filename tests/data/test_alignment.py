import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.data.alignment import places_ahead
from bvarjax.data.observations import future_exog, observe

pytestmark = pytest.mark.filterwarnings("error::bvarjax.DataWarning")

MODEL = bv.BVAR(2, bv.priors.Diffuse())
QUARTERS, YEARS = pd.period_range("1960Q1", periods=64, freq="Q"), pd.period_range("1960", periods=64, freq="Y")
WHOLE = pd.DataFrame(np.random.default_rng(0).normal(size=(64, 3)), QUARTERS, ["a", "b", "x"])
DATA, EXOG = WHOLE[["a", "b"]].iloc[:60], WHOLE[["x"]]
PAST, AHEAD = EXOG.iloc[:60], EXOG.iloc[60:]
SHUFFLE = np.random.default_rng(1).permutation(60)


def on(frame, index):
    return frame.set_axis(index[: len(frame)])


def undated(frame):
    return frame.reset_index(drop=True)


@pytest.mark.parametrize(
    ("data", "exog"),
    [
        (DATA, EXOG[::-1]),
        (DATA[::-1], PAST[::-1].to_numpy()),
        (DATA[::-1], undated(PAST[::-1])),
        (DATA.iloc[SHUFFLE], list(PAST.x.iloc[SHUFFLE])),
        (DATA[::-1].reset_index(names="date"), undated(PAST[::-1])),
        (DATA, on(PAST, range(5, 65))),
        (DATA, on(EXOG, QUARTERS.year * 10 + QUARTERS.quarter)[::-1]),
        (on(DATA, YEARS), on(EXOG, YEARS.year)[::-1]),
        (on(DATA, YEARS.year), on(EXOG, YEARS)[::-1]),
        (on(DATA, YEARS.year), on(EXOG, YEARS).to_timestamp()),
        (on(DATA, YEARS.year)[::-1], PAST[::-1].to_numpy()),
        (on(DATA, YEARS.year), undated(PAST)),
        (undated(DATA).assign(year=YEARS.year[:60]), undated(EXOG).assign(year=YEARS.year)[::-1]),
        (DATA.to_numpy(), PAST),
        (undated(DATA), undated(EXOG)),
    ],
)
def test_each_row_of_exog_meets_its_own_date(data, exog):
    observations = observe(data, exog)
    np.testing.assert_array_equal(observations.series, DATA)
    np.testing.assert_array_equal(observations.exog, PAST)


@pytest.mark.parametrize("rows", [YEARS, YEARS.year, pd.RangeIndex(7, 71)])
def test_labels_that_are_shifted_shorten_the_sample(rows):
    numbers = getattr(rows, "year", rows)
    with pytest.warns(bv.DataWarning, match="'x' starts late"):
        observations = observe(on(DATA, rows), on(EXOG, numbers).iloc[1:61])
    np.testing.assert_array_equal(observations.exog, PAST.iloc[1:])


@pytest.mark.parametrize(
    ("data", "exog", "message"),
    [
        (DATA.to_numpy(), PAST[::-1], "not oldest first"),
        (DATA, EXOG.to_numpy(), "64 rows"),
        (DATA, on(PAST, YEARS.year), "annual"),
        (on(DATA, YEARS.year), PAST, "several values in 1960"),
        (undated(DATA), undated(PAST)[::-1], "another order"),
        (DATA[::-1].reset_index(names="date").sort_values("date"), undated(PAST[::-1]), "another order"),
    ],
)
def test_a_pair_with_two_readings_is_refused(data, exog, message):
    with pytest.raises(bv.DataError, match=message):
        observe(data, exog)


def test_a_guess_about_undated_rows_is_never_silent():
    with pytest.warns(bv.DataWarning, match="rows 0 to 59 are used"):
        observe(DATA.to_numpy(), EXOG.to_numpy())
    with pytest.warns(bv.DataWarning, match="sorted by their numbers"):
        observe(undated(DATA)[::-1])
    with pytest.warns(bv.DataWarning, match="read oldest first"):
        future_exog(observe(DATA[::-1], EXOG), AHEAD.to_numpy(), 4)


@pytest.mark.parametrize("rows", [QUARTERS, YEARS, YEARS.year, pd.RangeIndex(64)])
def test_a_future_path_starts_after_the_sample(rows):
    whole = on(EXOG, rows)
    observations = observe(on(DATA, rows), whole)
    forms = [
        whole,
        whole[::-1],
        whole.iloc[58:],
        whole.to_numpy(),
        undated(whole),
        AHEAD.to_numpy(),
        {"x": list(AHEAD.x)},
    ]
    forms += [on(EXOG, YEARS.year).iloc[57:], on(EXOG, YEARS).iloc[57:]] if rows[0] in (1960, YEARS[0]) else []
    for form in forms:
        np.testing.assert_array_equal(future_exog(observations, form, 4), AHEAD)
    for form in (whole.iloc[:60], whole.iloc[61:], PAST.to_numpy(), whole.to_numpy()[1:], undated(AHEAD)[::-1]):
        with pytest.raises(bv.DataError):
            future_exog(observations, form, 3)


@pytest.mark.parametrize("name", ["time", "year", "quarter", "period", "date"])
def test_a_regressor_is_not_taken_for_dates(name):
    exog = undated(EXOG).assign(**{name: np.arange(64.0) % 7})
    observations = observe(DATA, exog.iloc[:60])
    np.testing.assert_array_equal(observations.exog, exog.iloc[:60])
    np.testing.assert_array_equal(future_exog(observations, exog.iloc[60:], 4), exog.iloc[60:])
    with pytest.warns(bv.DataWarning, match="used as a regressor"):
        assert list(observe(DATA, exog.assign(**{name: YEARS.year}).iloc[:60]).exog) == ["x", name]
    assert name in observe(undated(WHOLE).rename(columns={"x": name})).series


def test_an_instrument_follows_the_order_in_which_the_data_were_given(tmp_path):
    instrument = DATA.a + 0.1 * PAST.x

    def impact(fit, values):
        return fit.irf(0, bv.identify.Proxy(values, "a")).draws

    expected = impact(bv.fit(MODEL, DATA, num_samples=20), instrument)
    bv.fit(MODEL, DATA[::-1], num_samples=20).save(tmp_path / "fit.nc")
    for values in (instrument, instrument[::-1].to_numpy(), undated(instrument[::-1]), list(instrument[:1:-1])):
        np.testing.assert_allclose(impact(bv.load(tmp_path / "fit.nc"), values), expected)
    annual = bv.fit(MODEL, on(DATA, YEARS.year), num_samples=20)
    for values in (on(instrument, YEARS)[::-1], on(instrument, YEARS.year), undated(instrument)):
        np.testing.assert_allclose(impact(annual, values), expected)
    with pytest.raises(bv.DataError, match="not in order of time"):
        impact(bv.fit(MODEL, DATA.iloc[SHUFFLE], num_samples=20), instrument.to_numpy())
    with pytest.raises(bv.DataError, match="could start at row 0 or at row 2"):
        impact(bv.fit(MODEL, undated(DATA), num_samples=20), undated(instrument[2:]))


def test_scattered_rows_find_their_places():
    assert list(places_ahead(pd.Index(["1960Q3", pd.Timestamp("1960-05-01")]), QUARTERS, "conditions")) == [2, 1]
    assert list(places_ahead(YEARS[[3, 1]], YEARS.year, "conditions")) == [3, 1]
    assert list(places_ahead(pd.Index([1963, 1900]), YEARS, "conditions")) == [3, -1]
    with pytest.raises(bv.DataError, match="annual"):
        places_ahead(pd.Index([1960, 1961]), QUARTERS, "conditions")


def test_a_backtest_pairs_rows_as_a_fit_does():
    right = bv.backtest(bv.OLS(1), DATA, start="1974Q1", exog=EXOG)
    assert bv.backtest(bv.OLS(1), DATA[::-1], start="1974Q1", exog=PAST[::-1].to_numpy()).scores.equals(right.scores)


def test_a_renamed_series_is_never_silently_left_in_differences():
    renamed = bv.transform(DATA.cumsum(), "diff").iloc[1:].rename(columns={"a": "c"})
    with pytest.warns(bv.DataWarning, match="no entry for 'c'"):
        again = bv.transform(renamed, {"b": "level"})
    for data in (renamed, again):
        with pytest.warns(bv.DataWarning, match="no entry for 'c'"):
            bv.fit(MODEL, data, num_samples=20).irf(2, cumulate="levels")
    renamed.attrs["transforms"]["c"] = "diff"
    fit = bv.fit(MODEL, renamed, num_samples=20)
    assert fit.irf(2, cumulate="levels").draws.equals(fit.irf(2, cumulate=True).draws)


@pytest.mark.parametrize("labels", [[5, 0], [("us", "a"), ("us", "b")]])
def test_a_columns_own_label_selects_it(labels):
    fit, (first, second) = bv.fit(MODEL, DATA.set_axis(pd.Index(labels), axis=1), num_samples=20), labels
    whole = fit.irf(2, bv.identify.Cholesky([second, first]))
    part = fit.irf(2, bv.identify.Cholesky([str(second), str(first)]), variables=first, shocks=second)
    np.testing.assert_allclose(whole.sel(variable=[first], shock=[second]).draws, part.draws)
    assert whole.sel(variable=slice(second, None)).draws.sizes["variable"] == 1
    assert fit.irf(2, cumulate=[first]).draws.attrs["cumulated"] == [str(first)]
    signed = fit.irf(0, bv.identify.Signs({"up": {first: "+"}}), scale="unit").sel(variable=[first])
    np.testing.assert_allclose(signed.draws, 1.0)
