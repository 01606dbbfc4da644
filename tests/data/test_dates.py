import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bvarjax.core.errors import DataError
from bvarjax.data.dates import parse_date, parse_dates, quiet_business_days

seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def serial(day):
    return (day - pd.Timestamp("1899-12-30")).days


STAMPS = [
    lambda day: day,
    lambda day: day.date(),
    lambda day: f"{day:%Y-%m-%d}",
    lambda day: f"{day:%Y-%m-%dT%H:%M:%S}Z",
    lambda day: f"{day:%Y%m%d}",
    lambda day: f"{day.month}/{day.day}/{day.year}",
    lambda day: f"{day:%d/%m/%Y}",
    lambda day: f"{day:%d.%m.%Y}",
    lambda day: f"{day:%d%b%Y}".lower(),
    lambda day: f"{day:%B %d, %Y}",
    serial,
]
LABELS = {
    "Y": ["{y}", "{y}.0", "{y} [YR{y}]"],
    "Q": ["{y}Q{q}", "{y}q{q}", "{y}-Q{q}", "Q{q} {y}", "{y}:{q}", "{y}:0{q}", "{y}.{q}", "{y}{q}", "{q}Q{y}",
          "{y} {r}", "{y}-T{q}", "{f:.2f}"],
    "M": ["{y}M{m:02}", "{y}m{m}", "{y}-{m:02}", "{y}:{m}", "{y}{b}", "{y} {b}", "{b}-{y}", "{m:02}/{y}",
          "{y}{m:02}", "{y}.{m:02}", "{y}.{m}", "{f:.3f}"],
}  # fmt: skip


@st.composite
def runs(draw, units="YQM"):
    start = pd.Period(draw(st.dates(datetime.date(1930, 1, 1), datetime.date(2020, 1, 1))), "D")
    periods = pd.period_range(start.asfreq(draw(st.sampled_from(units))), periods=draw(st.integers(14, 30)))
    return periods[::-1] if draw(st.booleans()) else periods


@seeded
@given(runs(), st.data())
def test_period_labels_round_trip(periods, data):
    form = data.draw(st.sampled_from(LABELS[periods.freqstr[0]]))
    labels = [
        form.format(y=d.year, q=d.quarter, m=d.month, b=f"{d:%b}", f=d.year + (d.month - 1) / 12,
                    r=["I", "II", "III", "IV"][d.quarter - 1])
        for d in periods.start_time
    ]  # fmt: skip
    assert parse_dates(labels).equals(periods)


@seeded
@given(runs(), st.sampled_from(STAMPS), st.sampled_from(["first day", "last month", "last day"]), st.data())
def test_stamps_give_their_period_and_skips_and_repeats_stay(periods, stamp, position, data):
    periods = periods.delete(data.draw(st.integers(2, 10)))
    periods = periods.insert(1, periods[0])
    days = {
        "first day": periods.start_time,
        "last month": periods.asfreq("M", how="end").start_time,
        "last day": periods.end_time.normalize(),
    }[position]
    assert parse_dates([stamp(day) for day in days]).equals(periods)


@seeded
@given(st.lists(st.text("0123456789QMW-/.: Jan", max_size=10) | st.floats() | st.integers(), max_size=4))
def test_anything_else_is_periods_or_a_data_error(values):
    try:
        periods = parse_dates(values)
    except DataError:
        return
    assert len(periods) == len(values) and not periods.hasnans


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["Dez 1999", "März 2000", "juin 2000"], ["1999Q4", "2000Q1", "2000Q2"]),
        ([1974.09, 1974.1, 1974.11], ["1974-09", "1974-10", "1974-11"]),
        (["Dec-99", "Jan-00"], ["1999-12", "2000-01"]),
        (["4Q99", "00Q1"], ["1999Q4", "2000Q1"]),
        (["1974-01", "1974-02", "1974-03"], ["1974-01", "1974-02", "1974-03"]),
        (["1974-01", "1974-04", "1974-07", "1974-08"], ["1974-01", "1974-04", "1974-07", "1974-08"]),
        (["2020-W53", "2021-W01"], ["2020-12-28/2021-01-03", "2021-01-04/2021-01-10"]),
        (["2020-12-26/2021-01-01", "2021-01-02/2021-01-08"],) * 2,
    ],
)
def test_examples(labels, expected):
    assert parse_dates(labels).astype(str).tolist() == expected


def test_two_digit_years_form_one_run():
    years = range(1926, 2021)
    assert parse_dates([f"12/31/{year % 100:02}" for year in years]).year.tolist() == list(years)


def test_weeks_and_days():
    mondays = pd.to_datetime(["2024-05-13", "2024-05-20", "2024-05-28", "2024-06-03"])  # one holiday
    assert np.diff(parse_dates(mondays).asi8).tolist() == [1, 1, 1]
    assert parse_dates(pd.date_range("2024", periods=9, freq="W-FRI")).freqstr == "W-FRI"
    assert parse_dates(pd.date_range("2024", periods=9, tz="Asia/Tokyo"))[0] == pd.Period("2024-01-01", "D")
    with quiet_business_days():
        assert set(np.diff(parse_dates(pd.bdate_range("2024", periods=9)).asi8)) == {1}


def test_fiscal_periods_keep_their_anchor():
    periods = pd.period_range("2000Q1", periods=4, freq="Q-MAR")
    assert parse_dates(list(periods), frequency="Q").equals(periods)


def test_day_order_is_asked_for_when_both_fit():
    labels = [f"{n}/1/2020" for n in range(1, 13)]
    with pytest.raises(DataError, match="dayfirst="):
        parse_dates(labels)
    assert parse_dates(labels, dayfirst=False).freqstr == "M"
    assert parse_dates(labels, dayfirst=True).freqstr == "D"


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["1974Q1", "1974Q5"], {}, "number 2, '1974Q5'"),
        (["1974Q1", None], {}, "number 2"),
        (["1974", "1974Q1"], {}, "mix frequencies"),
        (["1974:1", "1974:2"], {}, "frequency="),
        (["1974Q1"], {"frequency": "M"}, "quarterly"),
        (["1974Q1"], {"frequency": "fortnightly"}, "not known"),
        (["2023-02-30"], {}, "calendar"),
        (["13/1/2020"], {"dayfirst": False}, "13/1/2020"),
        (["2001/02", "2002/03"], {}, "fiscal"),
        (["2020-01-01", "2020-02-01", "2020-03-01", "2020-03-15"], {}, "2020-03-15"),
        ([0, 1, 2], {}, "not a date"),
        ([], {}, "no dates"),
    ],
)
def test_refusals(labels, options, message):
    with pytest.raises(DataError, match=message):
        parse_dates(labels, **options)


@pytest.mark.parametrize(
    "typed",
    ["1975Q3", "q3 1975", "1975:3", "1975-08", "1975-09-30", "01.07.1975", 1975.5, pd.Timestamp("1975-07-04"),
     pd.Period("1975-08")],
)  # fmt: skip
def test_one_typed_date(typed):
    expected = pd.Period("1975Q3")
    assert parse_date(typed, expected.freq) == expected


def test_one_typed_date_that_is_wide_or_ambiguous():
    assert parse_date(1975, "M") == pd.Period("1975-01")
    assert parse_date("1975", "Q", how="end") == pd.Period("1975Q4")
    with pytest.raises(DataError, match="swap"):
        parse_date("6/1/1975", "Q")
