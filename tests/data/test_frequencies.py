"""Combining frequencies, and reading them stacked or by vintage."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.data.frequencies import spacings


def table(start, count, frequency, name):
    return pd.DataFrame({name: np.arange(1.0, count + 1) ** 2}, pd.period_range(start, periods=count, freq=frequency))


def test_each_series_keeps_its_frequency_and_transformation():
    monthly, quarterly = table("2000-02", 25, "M", "m"), table("2000Q1", 8, "Q", "q")
    data = bv.combine(bv.transform(quarterly, "annualized_growth"), monthly.to_timestamp(), table("2000", 2, "Y", "y"))
    assert data.index.equals(pd.period_range("2000-02", "2002-02", freq="M"))
    assert data.loc["2000-06", "q"] == pytest.approx(400 * np.log(4)) and data.loc["2001-12", "y"] == 4
    assert data.attrs["frequencies"] == {"q": "Q-DEC", "m": "M", "y": "Y-DEC"}
    assert data.attrs["transforms"] == {"q": "annualized_growth", "m": "level", "y": "level"}
    afterwards = bv.transform(bv.combine(quarterly, monthly), {"q": "annualized_growth"})
    pd.testing.assert_frame_equal(afterwards, data[["q", "m"]])
    assert bv.combine(data[["q", "m"]], table("2000", 2, "Y", "y")).attrs == data.attrs
    found = spacings(data, {"q": "growth", "y": "mean"})
    np.testing.assert_allclose(found["q"].weights, np.array([1, 2, 3, 2, 1]) / 3)
    np.testing.assert_allclose(found["y"].weights, np.full(12, 1 / 12))


def test_years_among_quarters_need_no_record():
    data = bv.combine(table("2000Q1", 12, "Q", "q"), table("2000", 3, "Y", "y"))
    data.attrs = {}
    assert spacings(data, {"y": "sum"})["y"].weights.tolist() == [1, 1, 1, 1]
    assert spacings(data.reset_index(drop=True), {"y": "last"})["y"].ratio == 4


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        ((table("2000-01-03", 30, "W", "w"), table("2000Q1", 4, "Q", "q")), "'q' is quarterly.*weekly.*do not divide"),
        ((table("2000Q1", 8, "Q", "q"), table("2000", 2, "Y-MAY", "y")), "'y' is annual.*do not divide"),
        ((table("2000Q1", 8, "Q", "q"), table("2000", 2, "Y", "q")), "Two tables have a column 'q'"),
        ((table("2000Q1", 8, "Q", "q").reset_index(drop=True),), "'q' has no dates"),
        (([table("2000Q1", 8, "Q", "q")],), "argument of its own"),
    ],
)
def test_tables_that_cannot_be_combined_are_named(frames, message):
    with pytest.raises(bv.DataError, match=message):
        bv.combine(*frames)


def test_stacked_rows_are_read_as_combined(tmp_path):
    path = tmp_path / "stacked.csv"
    months = "".join(f"2000-{month:02},{month},\n" for month in range(1, 9))
    path.write_text(f"date,ip,gdp\n2000Q1,,10\n2000Q2,,20\n2000Q3,,40\n{months}")
    data = bv.read(path, transform="diff", start="2000-06", end="2000-08")
    np.testing.assert_array_equal(data[["ip", "gdp"]], [[1, 10], [1, np.nan], [1, np.nan]])
    path.write_text(f"date,ip,gdp\n2000,6,100\n2000Q1,2,10\n2000Q2,5,20\n{months}")
    with pytest.raises(bv.DataError, match='frequency="mixed"'):
        bv.read(path)
    data = bv.read(path, frequency="mixed", columns=["gdp", "ip"])
    assert data.attrs["frequencies"] == {"gdp": "Q-DEC", "ip": "M"} and data.loc["2000-03"].tolist() == [10, 3]


@pytest.mark.parametrize(
    ("names", "dates"),
    [
        (["GDP99Q4", "GDP00Q1"], ["1999Q4", "2000Q1"]),
        (["GDP99M11", "GDP00M2"], ["1999-11", "2000-02"]),
        (["GDP_19991028", "GDP_20000128"], ["1999-10-28", "2000-01-28"]),
    ],
)
def test_vintages_are_read_from_the_names_of_columns(tmp_path, names, dates):
    path = tmp_path / "vintages.csv"
    path.write_text(f"DATE,{names[1]},{names[0]}\n1999:Q2,200,100\n1999:Q3,206,101\n1999:Q4,210,#N/A\n")
    vintages = bv.read_vintages(path, transform="diff")
    assert list(map(str, vintages)) == dates
    assert [each["GDP"].dropna().tolist() for each in vintages.values()] == [[1], [6, 4]]
    path.write_text("DATE,GDP\n1999:Q2,100\n1999:Q3,101\n")
    with pytest.raises(bv.DataError, match="'GDP' names no vintage"):
        bv.read_vintages(path)


def test_the_philadelphia_file_is_read_as_published(shared):
    vintages = bv.read_vintages(shared / "data" / "philadelphia_routput_vintages.csv", name="gdp", transform="growth")
    assert list(vintages) == list(pd.period_range("1965Q4", "2024Q1", freq="Q"))
    assert vintages[pd.Period("2009Q1")]["gdp"].last_valid_index() == pd.Period("2008Q4")
