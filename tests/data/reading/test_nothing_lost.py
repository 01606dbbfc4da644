"""A series is returned or named in a warning, whatever the file's length, and a remedy that is named works."""

import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from bvarjax.core.errors import DataError, DataWarning
from bvarjax.data.reading import read

pytestmark = pytest.mark.filterwarnings("error")


def months(count):
    return pd.period_range("1990-01", periods=count, freq="M", name="date")


def workbook(path, rows, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(path / "data.xlsx")
    return path / "data.xlsx"


HEADS = {
    "dates among the metadata": ",x,y,z~Frequency,Month,Month,Month~Series Start,1960-01-01,1970-01-01,1980-01-01"
    "~Series End,2020-01-01,2021-01-01,2022-01-01~Series ID,a,b,c",
    "a frequency right above the numbers": ",a,b,c~Frequency,Month,Month,Month",
    "an empty row of dates": "Libellé,a,b,c~idBank,001,002,003~Mise à jour,01/02/2021 08:45,02/02/2021,~Période",
}


@pytest.mark.parametrize("level", [1.5, 1500.5, 30000.0])
@pytest.mark.parametrize("count", [2, 3, 14, 70])
@pytest.mark.parametrize("head", HEADS)
def test_metadata_hide_no_series_at_any_length(read_text, head, count, level):
    values = level + np.random.default_rng(0).integers(0, 900, (count, 3))
    expected = pd.DataFrame(values, months(count), ["a", "b", "c"])
    pd.testing.assert_frame_equal(read_text(f"{HEADS[head]}~{expected.to_csv(header=False)}"), expected)


@pytest.mark.parametrize("about", ["Mise à jour;01/02/2021 08:45", "Unit;Percent~Source;INSEE"])
def test_one_series_is_not_named_after_its_metadata(read_text, about):
    assert list(read_text(f"Libellé;Production~idBank;001~{about}~Période;~2020-02;1.5~2020-01;2.5")) == ["Production"]


@pytest.mark.parametrize("name", ["shock_footnote", "a_flags", "time", "quarter", "day"])
def test_a_name_alone_does_not_cost_a_series(read_text, name):
    values = [3.0, 32.0, 1.0] if name in ("quarter", "day") else [1500.5, 1320.25, 1710.0]
    frame = read_text(f"date,{name},b~" + "~".join(f"2000Q{q},{v:g},1" for q, v in enumerate(values, 1)))
    assert frame[name].tolist() == values


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("date,a,a_footnote~2000,1.5,1~2001,2.5,2", "'a_footnote'"),
        (",date,a~105,2000,1~98,2001,2~120,2002,3", "column 1"),
        ("geo,time,value,area~A,2000,1,7~A,2001,2,7~B,2000,3,9~B,2001,4,9", "'area'"),
        ("geo,time,value,debt~A,2000,1,k.A.~B,2000,3,k.A.~A,2001,2,1.5~B,2001,4,1.5~A,2002,2,k.A.", "'debt'"),
        ("name,weight,2000Q1,2000Q2~a,0.3,1,2~b,0.7,3,4", "'weight'"),
        ("Year,Q1,Q2,Q3,Q4,Growth~2000,1,2,3,4,0.1~2001,5,6,7,8,0.2", "'Growth'"),
        ("id,time,value~gdp,2000,1~cpi,2000,2~GDP,2001,3~cpi,2001,4", "'gdp' and 'GDP'"),
    ],
)
def test_a_column_of_numbers_that_is_left_out_is_named(read_text, text, name):
    with pytest.warns(DataWarning, match=name):
        read_text(text)


def test_a_dash_may_stand_for_zero(read_text):
    text = "date;change~2020-01;+0,2~2020-02;-~2020-03;-0,1"
    with pytest.warns(DataWarning, match="zero='-' or missing='-'"):
        read_text(text)
    assert read_text(text, zero="-")["change"].tolist() == [0.2, 0.0, -0.1]
    assert read_text(text, missing="-")["change"].count() == 2


@pytest.mark.parametrize("options", [{}, {"date_column": "Date"}])
@pytest.mark.parametrize("count", [3, 20])
def test_dates_that_are_given_again_as_fractions_of_a_year(tmp_path, count, options):
    rows = [[d.year + d.month / 100, 1.5 * d.month, d.year + (d.month - 0.5) / 12] for d in months(count)]
    frame = read(workbook(tmp_path, [[None, "Index", "Date "], ["Date", "P", "Fraction"], *rows]), **options)
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"P": 1.5 * months(count).month}, months(count)))


@pytest.mark.parametrize("across", [False, True])
def test_day_numbers_count_from_the_workbooks_own_epoch(tmp_path, across):
    days = [(date.start_time - datetime.datetime(1904, 1, 1)).days for date in months(5)]
    rows = [["date", "a"], *([day, 1.5] for day in days)]
    path = workbook(tmp_path, zip(*rows, strict=True) if across else rows, CALENDAR_MAC_1904)
    assert read(path).index.equals(months(5))
    quarters = [["date", "a"], *([label, 1.5] for label in (19901, 19902, 19903, 19904, 19911))]
    assert str(read(workbook(tmp_path, quarters, CALENDAR_MAC_1904)).index[0]) == "1990Q1"


def test_repeated_row_names_are_told_apart_by_their_line(read_text):
    frame = read_text("Line,,2020,2020~Line,,Q1,Q2~1,Exports,1,2~2,Goods,3,4~3,Imports,5,6~4,Goods,7,8")
    assert frame.iloc[0].to_dict() == {"Exports": 1, "Goods_2": 3, "Imports": 5, "Goods_4": 7}
    assert list(read_text(",2020Q1,2020Q2~Goods,3,4~Goods,7,8")) == ["Goods_2", "Goods_3"]


def test_what_stands_around_a_table_does_not_change_it(read_text):
    table = "   a   b~199001 1.5 2.5~199002 3.5 4.5"
    pd.testing.assert_frame_equal(read_text(f"{table}~~A footer of more words than columns"), read_text(table))
    pd.testing.assert_frame_equal(read_text("a,b~-,-~1,2~3,4"), read_text("a,b~1,2~3,4"))


@pytest.mark.parametrize("mark", ["y", "Y", "-A1"])
def test_years_may_carry_a_mark(read_text, mark):
    assert list(read_text(f",a~1990{mark},1~1991{mark},2").index.astype(str)) == ["1990", "1991"]


def test_a_stray_byte_spoils_no_other_name(tmp_path):
    (tmp_path / "data.csv").write_bytes("date,Größe,Löhne,".encode() + "é\n2000,1,2,3\n2001,4,5,6".encode("cp1252"))
    with pytest.warns(DataWarning, match="not UTF-8"):
        assert list(read(tmp_path / "data.csv")) == ["Größe", "Löhne", "é"]


def test_the_remedy_that_a_refusal_names_works(read_text):
    def refusal(text):
        with pytest.raises(DataError) as caught:
            read_text(text)
        return str(caught.value)

    text = "name,a,b,c~~date,x,,y~2000,1,2,3~2001,3,4,5"
    assert list(read_text(text, header=int(re.search(r"header=(\d)", refusal(text))[1]))) == ["a", "b", "c"]
    text = "date,a,b~2000,1,k.A.~2001,?,2~2002,3,4"
    assert read_text(text, missing=re.findall("'(.*?)'", refusal(text).split("missing=")[1])).count().sum() == 4
    text = "date,a~2000,9~2000-01-01,1~2000-02-01,2"
    assert 'frequency="M"' in refusal(text) and read_text(text, frequency="M")["a"].tolist() == [1, 2]
    assert "Rename one" in refusal("date,a,date,b~2000Q1,1,1980Q1,1~2000Q2,2,1980Q2,2")
    assert "header=" not in refusal("date,a,a~2000,1,2~2001,3,4")
    assert "Line 3 holds a NUL" in refusal("date,a,note~2000,1,first~2001,2,x\0~2002,3,last")
