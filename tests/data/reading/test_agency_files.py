"""Every value and date of the agencies' files, against pandas told exactly where to look."""

import numpy as np
import pandas as pd
import pytest

from bvarjax.core.errors import DataError
from bvarjax.data.reading import read

pytestmark = pytest.mark.filterwarnings("error::bvarjax.errors.DataWarning", "ignore:The .float_precision")


def check(frame, expected, freq, date_format=None):
    dates = expected.index
    dates = pd.to_datetime(dates, format=date_format).to_period(freq) if date_format else dates
    expected = expected.set_axis(pd.PeriodIndex(dates, freq=freq, name="date")).sort_index().astype(float)
    pd.testing.assert_frame_equal(frame, expected, check_exact=True, check_names=False)


def plain(path, **options):
    return pd.read_csv(path, float_precision="round_trip", **{"index_col": 0, **options})


@pytest.mark.parametrize(
    ("name", "freq", "date_format", "options"),
    [
        ("data/us_three_variables.csv", "Q", None, {}),
        ("data/us_eighteen_variables.csv", "Q", None, {}),
        ("data/fred_qd_2025.csv", "Q", "%m/%d/%Y", {"skiprows": [1, 2]}),
        ("data/fred_md_2024.csv", "M", "%m/%d/%Y", {"skiprows": [1]}),
        ("files/fred_titlerows.csv", "M", "%Y-%m-%d", {"skiprows": 11}),
        ("files/fred_web_dots.csv", "Q", "%Y-%m-%d", {"na_values": "."}),
        ("files/ecb_portal.csv", "Q", None, {"usecols": range(1, 33)}),
        ("files/ecb_sdw.csv", "M", "%Y%b", {"skiprows": [0, 2, 3, 4, 5], "usecols": [0, 1]}),
        ("files/oecd_dp_live.csv", "M", None, {"usecols": ["TIME", "Value"]}),
        (
            "files/bundesbank_usd.csv",
            "D",
            None,
            {"skiprows": range(1, 9), "usecols": [0, 1], "sep": ";", "decimal": ",", "na_values": "."},
        ),
    ],
)
def test_tables(shared, name, freq, date_format, options):
    check(read(shared / name), plain(shared / name, **options), freq, date_format)


def test_undated_panel(shared):
    path = shared / "data/favar_panel.csv"
    pd.testing.assert_frame_equal(read(path), plain(path, index_col=None), check_exact=True)
    with pytest.raises(DataError, match="No dates were found"):
        read(shared / "data/favar_panel_codes.csv")


def test_eurostat(shared):
    path = shared / "files/eurostat.tsv"
    raw = plain(path, sep="\t", dtype=str).T.map(lambda cell: cell.split()[0].replace(":", "nan"))
    check(read(path), raw.rename(index=str.strip, columns=lambda key: key.split(",")[-1]), "M")


def test_ons(shared):
    path = shared / "files/ons_cpih.csv"
    raw = plain(path, skiprows=[0, *range(2, 8)])
    with pytest.raises(DataError, match='frequency="Q"'):
        read(path)
    check(read(path, frequency="Y"), raw[raw.index.str.len() == 4], "Y", "%Y")
    check(read(path, frequency="Q"), raw[raw.index.str.len() == 7].rename(lambda d: d.replace(" ", "")), "Q")
    check(read(path, frequency="M"), raw[raw.index.str.len() == 8], "M", "%Y %b")


@pytest.mark.filterwarnings("ignore:The xlrd engine")
def test_xls_and_stata(shared):
    path = shared / "files/fred_titlerows.xls"
    check(read(path), pd.read_excel(path, skiprows=10, index_col=0), "M")
    path = shared / "files/lutkepohl2.dta"
    check(read(path), pd.read_stata(path, index_col="qtr"), "Q")


def test_fred_codes_reproduce_the_formulas(shared):
    path = shared / "data/fred_qd_2025.csv"
    raw, frame = plain(path, skiprows=[1, 2]), read(path, transform=True)
    np.testing.assert_allclose(frame["GDPC1"], np.log(raw["GDPC1"]).diff())
    np.testing.assert_allclose(frame["CPIAUCSL"], np.log(raw["CPIAUCSL"]).diff().diff())
    np.testing.assert_allclose(frame["NONBORRES"], (raw["NONBORRES"] / raw["NONBORRES"].shift() - 1).diff())
