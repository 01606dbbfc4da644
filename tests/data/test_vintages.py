"""One history of revisions in every layout, and vintages that a backtest must refuse."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv

DAYS = ["2021-01-28", "2021-02-25", "2021-04-29", "2021-07-29"]
WIDE = pd.DataFrame(
    [[10, 10, 10, 10], [11, 11, 11, 11.5], [12, 12, 12, 12], [13, 13.25, 13.25, 13.25],
     [None, None, 14, 14.5], [None, None, None, 15]],
    pd.date_range("2020-01-01", periods=6, freq="QS", name="observation_date"),
    DAYS,
    float,
)  # fmt: skip
CHANGES = WIDE.where(WIDE.shift(axis=1) != WIDE)


def long(table, vintage="vintage"):
    return table.rename_axis(columns=vintage).stack().dropna().rename("GDP").reset_index()


def spans(open_end):
    table = long(CHANGES, "realtime_start_date")
    following = pd.to_datetime(table.groupby("observation_date")["realtime_start_date"].shift(-1))
    return table.assign(realtime_end_date=(following - pd.Timedelta(days=1)).dt.strftime("%Y-%m-%d").fillna(open_end))


LAYOUTS = {
    "by column": WIDE.rename(columns=lambda day: f"GDP_{day.replace('-', '')}").reset_index(),
    "changes by column": CHANGES.add_prefix("GDP_").reset_index(),
    "dates over columns": WIDE.reset_index(),
    "by row": WIDE.set_axis(WIDE.index.to_period("Q").astype(str)).T.rename_axis("vintage").reset_index(),
    "by row, unnamed": WIDE.set_axis(WIDE.index.astype(str)).T.rename_axis("").reset_index(),
    "long": long(WIDE),
    "long changes, newest first": long(CHANGES)[::-1],
    "real-time periods": spans(""),
    "real-time periods to 9999": spans("9999-12-31"),
}


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_vintages(tmp_path, layout, suffix):
    path = tmp_path / f"gdp.{suffix}"
    getattr(LAYOUTS[layout], "to_csv" if suffix == "csv" else "to_excel")(path, index=False)
    found = bv.read_vintages(path, name="gdp")
    assert list(map(str, found)) == DAYS
    for day, table in zip(DAYS, found.values(), strict=True):
        assert table["gdp"].tolist() == WIDE[day].dropna().tolist() and str(table.index[0]) == "2020Q1"


def test_the_sheets_of_a_workbook_are_read_together(tmp_path):
    with pd.ExcelWriter(tmp_path / "gdp.xlsx") as book:
        pd.DataFrame({"notes": ["Real GDP"]}).to_excel(book, sheet_name="README")
        for part in DAYS[:2], DAYS[2:]:
            WIDE[part].add_prefix("GDP_").to_excel(book, sheet_name=part[0])
    assert list(map(str, bv.read_vintages(tmp_path / "gdp.xlsx"))) == DAYS


def test_series_of_two_frequencies_in_a_long_table(tmp_path):
    jobs = [("2020-11-01", "jobs", "2021-01-08", 1), ("2020-12-01", "jobs", "2021-01-08", 2)]
    jobs += [("2021-01-01", "jobs", "2021-02-05", 3)]
    rows = [(f"{date:%Y-%m-%d}", "gdp", day, value) for date, day, value in long(CHANGES).to_numpy()]
    pd.DataFrame(rows + jobs, columns=["date", "series", "vintage", "value"]).to_csv(tmp_path / "v.csv", index=False)
    table = bv.read_vintages(tmp_path / "v.csv", transform={"gdp": "diff"})[pd.Period("2021-02-05")]
    assert table.loc["2020-12"].tolist() == [1, 2] and table["jobs"].iloc[-1] == 3
    assert list(bv.read_vintages(tmp_path / "v.csv", columns="jobs")[pd.Period("2021-02-05")]) == ["jobs"]


@pytest.mark.slow
def test_the_weekly_changes_of_nine_series(shared):
    path = shared / "data/vintages_weekly_changes.csv"
    rows, table = pd.read_csv(path), bv.read_vintages(path)[pd.Period("2020-07-31")]
    known = rows[rows["vintage"] <= "2020-07-31"].sort_values("vintage").groupby(["series", "date"])["value"].last()
    for name in table:
        assert table[name].dropna().tolist() == known[name].tolist()


def test_a_value_after_its_publication_is_refused(tmp_path):
    WIDE.set_axis(["GDP20Q3", "GDP20Q4", "GDP21Q1", "GDP21Q2"], axis=1).to_csv(tmp_path / "gdp.csv")
    with pytest.raises(bv.DataError, match="vintage of 2020Q3 has a value of 'GDP' for 2020Q4"):
        bv.read_vintages(tmp_path / "gdp.csv")


GDP = bv.datasets.us_mixed()["gdp"].dropna()["1980":]
GDP = pd.DataFrame({"gdp": GDP.to_numpy()}, GDP.index.asfreq("Q"))
GROWTH = bv.transform(GDP, "annualized_growth")
DATES = pd.period_range("1999Q1", "2009Q3", freq="Q")
REBASED = {date: GDP[: date - 1] * (1 + date.year // 2004) for date in DATES}


def scores(data, vintages, **more):
    return bv.backtest(bv.OLS(1), data, start="2000Q1", vintages=vintages, **more).forecasts


def test_vintages_of_levels_are_transformed_one_by_one():
    right = scores(GROWTH, {date: GROWTH[: date - 1] for date in DATES})
    np.testing.assert_allclose(scores(GDP, REBASED, transform="annualized_growth")["forecast"], right["forecast"])
    alone = scores(None, REBASED, transform="annualized_growth", release="first")
    np.testing.assert_allclose(alone["actual"], right["actual"].isel(origin=slice(-1)))


@pytest.mark.parametrize(
    ("data", "vintages", "message"),
    [
        (GROWTH, {date: GROWTH[: date - 1] for date in DATES[:16]}, "2003Q2, .* 'gdp' is that of 2002Q4"),
        (GROWTH, {date: GROWTH[: date - 1] for date in DATES if date.year != 2003}, "later ones are missing"),
        (GROWTH, {date: GROWTH for date in DATES}, "'gdp' for 2009Q3, which is after its publication"),
        (GROWTH, {date: bv.transform(REBASED[date], "growth") for date in DATES}, "'gdp' .* is 'growth', and the data"),
        (GROWTH, REBASED, "'gdp' .* other units"),
        (GDP, {date: 1.3 * GDP[: date - 1] for date in DATES}, "another base year"),
    ],
)  # fmt: skip
def test_vintages_that_would_give_wrong_scores_are_refused(data, vintages, message):
    with pytest.raises(bv.DataError, match=message):
        scores(data, vintages)
