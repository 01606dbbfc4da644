import numpy as np
import pandas as pd
import pytest

from bvarjax.core.errors import DataError
from bvarjax.data.recipes import differences
from bvarjax.data.transforms import transform

X = np.array([2.0, 3.0, 5.0, 4.0, 8.0, 9.0])
LOG = np.log(X)


@pytest.fixture
def frame():
    return pd.DataFrame({"a": X, "b": X - 4}, index=pd.period_range("2000Q1", periods=6, freq="Q"))


@pytest.mark.parametrize(
    ("code", "name", "expected", "order"),
    [
        (1, "level", X, 0),
        (2, "diff", np.diff(X), 1),
        (3.0, "diff2", np.diff(X, 2), 2),
        ("4", "log", LOG, 0),
        ("Dln", "log_diff", np.diff(LOG), 1),
        (np.int64(5), "log_diff", np.diff(LOG), 1),
        (6, "log_diff2", np.diff(LOG, 2), 2),
        (7, "pct_change_diff", np.diff(X[1:] / X[:-1]), 2),
        ("pct_change", "pct_change", X[1:] / X[:-1] - 1, 1),
        ("100 * log", "100*log", 100 * LOG, 0),
        ("growth", "growth", 100 * np.diff(LOG), 1),
        ("annualised_growth", "annualized_growth", 400 * np.diff(LOG), 1),
        ("yoy_growth", "yoy_growth", 100 * (LOG[4:] - LOG[:-4]), 0),
    ],
)
def test_formulas(frame, code, name, expected, order):
    result = transform(frame, {"a": code})
    np.testing.assert_allclose(result["a"], np.r_[[np.nan] * (6 - len(expected)), expected])
    assert result["b"].equals(frame["b"])
    assert result.attrs["transforms"] == {"a": name, "b": "level"}
    assert differences(name) == order
    assert frame["a"].tolist() == X.tolist() and not frame.attrs


def test_differences_follow_the_dates_not_the_rows(frame):
    shuffled = frame.drop(frame.index[2]).iloc[::-1].to_timestamp()
    np.testing.assert_array_equal(transform(shuffled, "diff")["a"], [1, 4, np.nan, 1, np.nan])


def test_undated_rows_are_taken_in_order(frame):
    undated = frame.reset_index(drop=True)
    np.testing.assert_array_equal(transform(undated, 2)["a"][1:], np.diff(X))
    with pytest.raises(DataError, match="multiplier"):
        transform(undated[["a"]], "annualized_growth")


def test_a_second_transformation_is_recorded_too(frame):
    twice = transform(transform(frame[["a"]], "growth"), "diff")
    assert differences(twice.attrs["transforms"]["a"]) == 2


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ("log", "'b' is -2 at 2000Q1"),
        ({"b": 7}, "'b' is 0 at 2000Q4"),
        ({"c": 1}, "no column 'c'"),
        ({"a": 8}, "8 for column 'a'"),
        ("grwth", "Did you mean 'growth'"),
    ],
)
def test_refusals(frame, codes, message):
    with pytest.raises(DataError, match=message):
        transform(frame, codes)
