"""One table in many layouts, and the layouts that must be refused."""

import numpy as np
import pandas as pd
import pytest

from bvarjax.core.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error")

EXPECTED = pd.DataFrame(
    {"a": [1.5, 2.5, 3.5], "b": [-4.0, np.nan, 6000.0]},
    index=pd.period_range("1999Q4", periods=3, freq="Q", name="date"),
)
ROWS = "1999Q4,1.5,-4~2000Q1,2.5,~2000Q2,3.5,6000"
LAYOUTS = {
    "titles and footer": f"Table 1~2024-05-01~Exported,2024-05-01~~when,a,b~{ROWS}~~Source: x~2024-05-01",
    "units": f"date,a,b~,%,bn~{ROWS}",
    "groups above names": f",Prices,Output~date,a,b~{ROWS}",
    "metadata below names": f",a,b~Decimals,1,0~~Unit,USD,EUR~Released,1 May 2024,2 May 2024~{ROWS}",
    "identifier row": f"Title,First series,Second series~CDID,a,b~{ROWS}",
    "repeated header": "date,a,b~1999Q4,1.5,-4~date,a,b~2000Q1,2.5,~2000Q2,3.5,6000",
    "newest first, dates last": "a,b,date~3.5,6000,2000Q2~2.5,#N/A,2000Q1~1.5,-4,1999Q4",
    "flag columns": "date,a,a_flag,b,~1999Q4,1.5,e,-4,~2000Q1,2.5,,.,no value~2000Q2,3.5,p,6000,",
    "flags and signs": 'date,a,b~1999Q4,1.5 e,(4)~2000Q1,2.5%,: c~2000Q2,3.5*,"6,000"',
    "german": "sep=;~Datum;a;b~01.12.1999;1,5;\u22124~01.03.2000;2,5;-~01.06.2000;3,5;6.000",
    "aligned": "date    a    b~1999.75 1.5   -4~2000.00 2.5   NA~2000.25 3.5 6000",
    "row names": '"a" "b"~"1999 Q4" 1.5 -4~"2000 Q1" 2.5 NA~"2000 Q2" 3.5 6000',
    "row numbers": ",date,a,b~0,1999Q4,1.5,-4~1,2000Q1,2.5,~2,2000Q2,3.5,6000",
    "serials": ",a,b~36434,1.5,-4~36526,2.5,~36617,3.5,6000",
    "year and quarter": "year,quarter,a,b~1999.0,4,1.5,-4~2000.0,1,2.5,~2000.0,2,3.5,6000",
    "year written once": "Year,Period,a,b~1999,Q4,1.5,-4~2000,Q1,2.5,~,Q2,3.5,6000",
    "year, month and day": "day,month,year,a,b~31,12,1999,1.5,-4~31,3,2000,2.5,~30,6,2000,3.5,6000",
    "dates twice": "date,q,year,a,b~1999-12-31,1999Q4,1999,1.5,-4~2000-03-31,2000Q1,2000,2.5,"
    "~2000-06-30,2000Q2,2000,3.5,6000",
    "across": "Updated,2024-05-01~name,unit,1999Q4,2000Q1,2000Q2~a,%,1.5,2.5,3.5~b,bn,-4,..,6000~Source: x",
    "across, years over quarters": "Line,,1999,2000,~,,Q4,Q1,Q2~1,a,1.5,2.5,3.5~2,b,-4,,6000",
    "year and month's name": ",,a,b~1999,Dezember,1.5,-4~2000,März,2.5,~2000,Juni,3.5,6000",
    "across, names last": "1999Q4,2000Q1,2000Q2,name~1.5,2.5,3.5,a~-4,,6000,b",
    "across, packed keys": "f,geo\\time\t1999-Q4 \t2000-Q1\t2000-Q2~Q,a\t1.5 \t2.5 p\t3.5~Q,b\t-4\t: \t6000",
    "long": "id,label,time,value,decimals,status~a,A,1999Q4,1.5,1,ok~b,B,1999Q4,-4,0,ok~a,A,2000Q1,2.5,1,ok"
    "~a,A,2000Q2,3.5,1,new~b,B,2000Q2,6000,0,ok",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read_text, layout):
    pd.testing.assert_frame_equal(read_text(LAYOUTS[layout]), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (f"date,a,b~1999,0,0~2000,0,0~{ROWS}", 'frequency="Q"', {"frequency": "Q"}),
        ("d;a;b~1999Q4;1.500;-4~2000Q1;2.500;~2000Q2;3.500;6000", "decimal=", {"decimal": "."}),
        ('d,a,b~1999Q4,"1,500",-4~2000Q1,"2,500",~2000Q2,"3,500",6000', "decimal=", {"decimal": ","}),
        (
            "date,a,b~1999Q4,1.5,-4~2000Q1,2.5,k.A.~2000Q2,3.5,6000",
            "line 3, 'b'.*missing=",
            {"missing": "k.A."},
        ),
        (
            "id,date,x~1,1999Q4,1.5~2,1999Q4,-4~1,2000Q1,2.5~1,2000Q2,3.5~2,2000Q2,6000",
            "name_column=",
            {"name_column": "id"},
        ),
        (
            "d,a,b,d2,c~1999Q4,1.5,-4,1980Q1,1~2000Q1,2.5,,1980Q2,1~2000Q2,3.5,6000,1980Q3,1",
            "date_column=",
            {"date_column": "d", "columns": ["a", "b"]},
        ),
        (
            "y,k,a,b~1999,4,1.5,-4~2000,1,2.5,~2000,2,3.5,6000",
            "line 3 and line 4",
            {"date_column": ["y", "k"]},
        ),
        (f"date,x,x~~code,a,b~~{ROWS}".replace("code", "name"), "header=", {"header": 3}),
    ],
)
def test_an_ambiguity_is_refused_then_settled(read_text, text, message, options):
    with pytest.raises(DataError, match=message):
        read_text(text)
    pd.testing.assert_frame_equal(read_text(text, **options).set_axis(["a", "b"], axis=1), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,a~2000Q1,1~2000Q5,2~2000Q3,3", "line 3, '2000Q5' is not a date"),
        ("date,a~2000Q1,1~2000Q2,2~2000Q5,3", "line 4"),
        ("date,a~Q0 2000,1~Q1 2000,2~Q2 2000,3", "line 2"),
        ("date,a~2000Q1,1~,2~2000Q3,3", "line 3, the date is missing"),
        ("date,a~2000Q1,1~2000Q2,2~date,b~2000Q3,3", "second table"),
        ("date,a~2000Q1,1~2000Q2,2~2000Q2,2", "2000Q2 is in both line 3 and line 4"),
        ("date,a~2000Q1,1,5~2000Q2,2,5", "Column 3 .* no name"),
        ("date,a~2000Q1,1.5~2000Q2,2 bn~2000Q3,3", "'2 bn'"),
        ("date,a~2000Q1,1.5~2000Q2,2²~2000Q3,3", "'2²'"),
        ("date;a~2000Q1;1.5~2000Q2;2,5~2000Q3;3.5", "decimal mark"),
        ('date,a~2000Q1,1.125~2000Q2,"2,5"~2000Q3,3.125', "decimal="),
        ('date,a,note~2000Q1,1,~2000Q2,2,"new~2000Q3,3,', "Line 3 opens a quote"),
        ("date,a~2020-12-01,1~13/01/2020,2~14/01/2020,3", "two ways"),
        ("date,a~1/1/2020,1~2/1/2020,2~3/1/2020,3", "dayfirst="),
        ("year,quarter,a~1999,3,1~,4,2~,1,3~2000,2,4", "year is missing in line 4"),
        ("half,a~2000H1,1~2000H2,2", "2000H1"),
        ("date,a~160,1~161,2", "date_column=False"),
        ("date,a", "no numbers"),
        ("", "empty"),
        ("<!DOCTYPE html>~<p>404</p>", "not a table"),
    ],
)
def test_refusals(read_text, text, message):
    with pytest.raises(DataError, match=message):
        read_text(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"date,a,b~{ROWS}~Total,7.5,5996", "line 5 .'Total'"),
        ("date,a,b~1999Q4,1.5,-4~2000Q1,2.5~2000Q2,3.5,6000", "missing from line 3"),
        ("date,a,b,c~1999Q4,1.5,-4,1bn~2000Q1,2.5,,2bn~2000Q2,3.5,6000,3bn", "column 'c'"),
    ],
)
def test_what_is_left_out_is_announced(read_text, text, message):
    with pytest.warns(DataWarning, match=message) as caught:
        pd.testing.assert_frame_equal(read_text(text), EXPECTED)
    assert caught[0].filename.endswith("conftest.py")


def test_skipped_periods_stay_visible(read_text):
    frame = read_text("date,a~2000-01-01,1~2000-04-01,2~2000-10-01,4")
    np.testing.assert_array_equal(frame["a"], [1, 2, np.nan, 4])
    with pytest.warns(DataWarning, match="only 3 of the 41"):
        read_text("date,a~2000Q1,1~2000Q2,2~2010Q1,4")


def test_series_that_do_not_overlap_are_not_spliced(read_text):
    frame = read_text("geo,time,value~DE,2000,1~DE,2001,2~FR,2002,3~FR,2003,4")
    assert frame.count().to_dict() == {"DE": 2, "FR": 2}


def test_one_long_series_comes_without_its_attributes(read_text):
    assert list(read_text("key,freq,time,value,decimals~k,A,2000,1.5,1~k,A,2001,2.5,1")) == ["value"]


def test_money_stocks_are_not_months(read_text):
    frame = read_text("year,series,value~2000,M1,1~2000,M2,2~2001,M1,3~2001,M2,4")
    assert frame.to_dict("list") == {"M1": [1, 3], "M2": [2, 4]}


def test_panels_and_grouped_names(read_text):
    panel = read_text("geo,year,y,p~US,2000,1,2~US,2001,3,4~UK,2000,5,6~UK,2001,7,8")
    grouped = read_text(",US,,UK,~year,y,p,y,p~2000,1,2,5,6~2001,3,4,7,8")
    assert panel.loc["2001"].to_dict() == {"US_y": 3, "US_p": 4, "UK_y": 7, "UK_p": 8}
    pd.testing.assert_frame_equal(panel, grouped)


def test_a_row_for_each_year(read_text):
    frame = read_text("Year,Q1,Q2,Q3,Q4,Annual~2000,1,2,3,4,10~2001,5,6,7,0,18")
    assert frame["value"].tolist() == [1, 2, 3, 4, 5, 6, 7, 0] and str(frame.index[0]) == "2000Q1"


@pytest.mark.parametrize("first", [[1500, 1510, 1530], [15000, 15091, 15185], [1974.3, 1981.7, 1990.2]])
def test_numbers_are_not_mistaken_for_dates(read_text, first):
    frame = read_text("gdp,b~" + "~".join(f"{value},1" for value in first))
    assert isinstance(frame.index, pd.RangeIndex) and frame["gdp"].tolist() == first


def test_files_without_names_or_dates(read_text):
    assert read_text("1,2~3,4").to_dict("list") == {"y1": [1, 3], "y2": [2, 4]}
    assert read_text(",0,1~0,5,6~1,7,8").to_dict("list") == {"0": [5, 7], "1": [6, 8]}
    assert read_text("a,b,c~-,-,bn~1,2,3~4,5,6").shape == (2, 3)
    np.testing.assert_array_equal(read_text("a~1~~3")["a"], [1, np.nan, 3])
    assert list(read_text("year,a~2000,1~2001,2", date_column=False)) == ["year", "a"]


def test_names_stay_as_written(read_text):
    names = ["=SUM(A1)", "$x_1$", "<b>", "a/b", "Größe", "NA", "10"]
    assert list(read_text(f"date,{','.join(names)}~2000Q1{',1' * 7}~2000Q2{',2' * 7}")) == names


@pytest.mark.parametrize(
    ("rows", "first"),
    [
        ("2020;January;1.5~2020;February;2.5~2020;March;3.5", "2020-01"),
        ("2020;Okt;1.5~;Nov;2.5~;Dez;3.5", "2020-10"),
        ("2020;Q2;1.5~2020;Q3;2.5~2020;Q4;3.5", "2020Q2"),
    ],
)
def test_the_months_or_quarters_of_one_year(read_text, rows, first):
    found = read_text(f";;a~{rows}")
    assert found["a"].tolist() == [1.5, 2.5, 3.5] and str(found.index[0]) == first
