import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.data.observations import future_exog, observe

DATA = bv.datasets.us_macro().iloc[:60].mul(100).round()


def changed(column, row, value):
    frame = DATA.astype(object) if isinstance(value, str) else DATA.copy()
    frame.loc[frame.index[row], column] = value
    return frame


@pytest.mark.parametrize(
    "form",
    [
        DATA.to_timestamp(),
        DATA.to_timestamp(how="end"),
        DATA.to_timestamp().tz_localize("UTC"),
        DATA.iloc[::-1],
        DATA.reset_index(),
        DATA.to_timestamp().rename_axis("when").reset_index(),
        DATA.set_axis(DATA.index.astype(str)),
        DATA.set_axis(DATA.index.astype(str)).reset_index(),
        *[DATA.astype(dtype) for dtype in ("int64", "float32", "Int64", "Float64", object)],
    ],
)
def test_every_form_of_the_data_is_the_same_table(form):
    pd.testing.assert_frame_equal(observe(form).series, DATA.rename_axis(None))


def test_series_and_arrays_get_names_and_integer_dates():
    assert list(observe(DATA["tbill"]).series) == ["tbill"]
    series = observe(DATA.to_numpy()).series
    assert list(series) == ["y1", "y2", "y3", "y4"]
    assert list(series.index) == list(range(60))


def test_the_callers_table_is_copied():
    values = DATA.to_numpy(copy=True)
    series = observe(values).series
    values[:] = 0
    np.testing.assert_array_equal(series, DATA)


def test_missing_ends_are_trimmed_with_a_notice():
    frame = changed("tbill", 0, np.nan)
    frame.iloc[-2:, 1] = np.nan
    with pytest.warns(bv.DataWarning, match="1959Q3 to 1973Q3: 'tbill' starts late and 'inflation' ends early"):
        assert len(observe(frame).series) == 57
    assert len(observe(frame, allow_missing=True).series) == 60


@pytest.mark.parametrize("model", [bv.BVAR(2), bv.BVAR(2, bv.priors.SSVS()), bv.TVPVAR(1), bv.KernelVAR(1)], ids=repr)
@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (changed("tbill", 4, np.nan), "'tbill' is missing at 1960Q2"),
        (changed("tbill", 4, np.inf), "'tbill' is infinite at 1960Q2"),
        (changed("tbill", 4, "n.a."), "'tbill' holds the text 'n.a.' at 1960Q2"),
        (DATA.drop(DATA.index[4]), "skip 1960Q2"),
        (pd.concat([DATA, DATA.iloc[[4]]]), "1960Q2 is repeated"),
        (pd.concat([DATA, DATA["tbill"] ** 2], axis=1), "Two columns are called 'tbill'"),
        (DATA.assign(flat=3.0), "'flat' is constant"),
        (DATA.assign(blank=np.nan), "'blank' has no values"),
        (DATA.assign(real=DATA.tbill - DATA.inflation + 1), "'real' is perfectly collinear with 'inflation', 'tbill'"),
        (DATA.assign(trend=np.arange(60)), "'trend' is fitted exactly.*exog="),
        (DATA.iloc[:4], "4 rows"),
        (DATA.iloc[:0], "empty"),
        ("data.csv", "bv.read"),
        (np.ones((3, 3, 3)), "dates by series"),
    ],
)
def test_bad_data_is_named_and_nothing_else_is(model, frame, message):
    with pytest.raises(bv.DataError, match=message) as caught:
        bv.fit(model, frame)
    assert "unemployment" not in str(caught.value)


def test_exogenous_rows_are_matched_by_date():
    whole = bv.datasets.us_macro()
    observations = observe(whole[["inflation"]].iloc[10:60], whole[["tbill"]])
    np.testing.assert_array_equal(observations.exog, whole[["tbill"]].iloc[10:60])
    ahead = whole[["tbill"]].iloc[60:62]
    for future in (whole, ahead.to_timestamp(), ahead.to_numpy(), ahead.reset_index(drop=True), ahead.tbill):
        np.testing.assert_array_equal(future_exog(observations, future, 2), ahead)
    with pytest.raises(bv.DataError, match="'tbill' is missing at 1974Q4"):
        future_exog(observations, ahead, 3)
    with pytest.raises(bv.DataError, match="exog has 5 rows"):
        observe(DATA, np.arange(5))
