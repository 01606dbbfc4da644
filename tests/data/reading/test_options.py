"""Selecting and transforming while reading."""

import numpy as np
import pytest

from bvarjax.core.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error")

FRED = (
    "sasdate,gdp,rate~factors,1,0~transform,5,2"
    "~9/1/1959,-1,3~12/1/1959,100,4~3/1/1960,110,6~6/1/1960,121,5~9/1/1960,130,1~,,"
)


def test_codes_are_kept_when_not_applied(read_text):
    frame = read_text(FRED, columns=["rate", "gdp"], end=1959)
    assert frame.to_dict("list") == {"rate": [3, 4], "gdp": [-1, 100]}
    assert frame.attrs == {"fred_codes": {"rate": 2, "gdp": 5}}


def test_differences_reach_before_the_start_and_no_further(read_text):
    frame = read_text(FRED, transform=True, start="1960Q1", end="1960:2")
    np.testing.assert_allclose(frame, [[np.log(1.1), 2], [np.log(1.1), -1]])
    assert frame.attrs == {"transforms": {"gdp": "log_diff", "rate": "diff"}}
    with pytest.raises(DataError, match="'gdp' is -1 at 1959Q3"):
        read_text(FRED, transform=True, start="1959Q4")


def test_a_mapping_may_cover_series_that_are_not_selected(read_text):
    frame = read_text(FRED, transform={"gdp": "log", "rate": "2*level"}, columns="rate")
    assert frame["rate"].tolist() == [6, 8, 12, 10, 2]


def test_a_sample_beyond_the_file_is_announced(read_text):
    with pytest.warns(DataWarning, match="run from 1959Q3"):
        assert len(read_text(FRED, start="1950Q1")) == 5


def test_numeric_marks_for_missing_values(read_text):
    frame = read_text("date,a~2000,1~2001,-999.0~2002,3", missing=-999)
    np.testing.assert_array_equal(frame["a"], [1, np.nan, 3])


def test_a_bad_series_matters_only_if_selected(read_text):
    assert read_text("date,a,b~2000,1,1~2001,2,?!~2002,3,3", columns=["a"])["a"].tolist() == [1, 2, 3]


def test_business_days_drop_only_empty_weekends(read_text):
    text = "date,a~2024-05-03,1~2024-05-04,.~2024-05-05,.~2024-05-06,2"
    assert read_text(text, frequency="B")["a"].tolist() == [1, 2]
    with pytest.raises(DataError, match="2024-05-04"):
        read_text(text.replace(".", "5"), frequency="B")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["GDP"]}, "Did you mean 'gdp'"),
        ({"columns": []}, "columns must be"),
        ({"transform": {"gpd": 5}}, "no column 'gpd'"),
        ({"start": "1970Q1"}, "nothing lies between"),
        ({"end": "soon"}, "'soon' is not a date"),
        ({"frequency": "Y"}, "does not aggregate"),
        ({"decimal": ";"}, "decimal must be"),
        ({"separator": "ab"}, "separator must be"),
        ({"encoding": "klingon"}, "not known"),
        ({"sheet": 0}, "not an Excel workbook"),
        ({"header": 5}, "not above the data"),
        ({"date_column": "when"}, "not among"),
        ({"name_column": "id"}, "not a column"),
    ],
)
def test_bad_arguments(read_text, options, message):
    with pytest.raises(DataError, match=message):
        read_text(FRED, **options)


def test_transform_true_needs_codes(read_text):
    with pytest.raises(DataError, match="row of codes"):
        read_text("date,a~2000,1~2001,2", transform=True)
