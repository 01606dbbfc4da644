"""`bv.read` with `unit_column`."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv

WIDE = """year,code,name,gdp,rate
2001,NA,Namibia,110,5
2000,NA,Namibia,100,4
2002,NA,Namibia,121,6
2001,DE,Germany,50,1
2002,DE,Germany,51,
2003,DE,Germany,53,3
"""


def read(tmp_path, text=WIDE, **options):
    (path := tmp_path / "panel.csv").write_text(text)
    return bv.read(path, **{"unit_column": "code"} | options)


def test_each_unit_keeps_its_own_dates(tmp_path):
    panel = read(tmp_path)
    assert panel.index.names == ["code", "date"] and list(panel) == ["gdp", "rate"]
    assert [(unit, date.year) for unit, date in panel.index] == [("NA", 2000 + i) for i in range(3)] + [
        ("DE", 2001 + i) for i in range(3)
    ]
    np.testing.assert_array_equal(panel, [[100, 4], [110, 5], [121, 6], [50, 1], [51, np.nan], [53, 3]])
    assert list(read(tmp_path, columns=["rate", "gdp"])) == ["rate", "gdp"]
    assert read(tmp_path, end="2000").index.unique(0).tolist() == ["NA"]


def test_a_difference_never_crosses_from_one_unit_to_the_next(tmp_path):
    panel = read(tmp_path, columns="gdp", transform="diff", start="2001")
    assert panel["gdp"].groupby(level=0, sort=False).agg(list).to_dict() == {"NA": [10, 11], "DE": [1, 2]}


def test_series_may_be_stacked_too_and_units_may_be_numbers(tmp_path):
    stacked = read(tmp_path).rename(index={"NA": "516", "DE": "276"}).rename_axis(columns="series")
    found = read(tmp_path, stacked.stack(future_stack=True).rename("value").to_csv())
    pd.testing.assert_frame_equal(found, stacked.rename_axis(columns=None))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE, {"unit_column": "cod"}, "unit_column='cod' is not a column.*'code'"),
        (WIDE, {"columns": ["cpi"]}, "no series 'cpi'"),
        (WIDE + "2003,DE,Germany,54,3\n", {}, "unit 'DE' has several rows for 2003"),
        (WIDE + "2003,,Nowhere,54,3\n", {}, "row for 2003 has nothing in 'code'"),
        (WIDE.replace(",50,", ",-50,"), {"transform": "log"}, "unit 'DE'.*'gdp'"),
    ],
)
def test_mistakes_are_named(tmp_path, text, options, message):
    with pytest.raises(bv.DataError, match=message):
        read(tmp_path, text, **options)
