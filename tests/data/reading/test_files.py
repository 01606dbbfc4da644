"""Formats, encodings and limits."""

import gzip
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from bvarjax.core.errors import DataError, DataWarning
from bvarjax.data.reading import grid, read

FRAME = pd.DataFrame(
    {"a": [1.5, np.nan, 1.234, 4], "b": [1974.0, 1975, 1976, 1977]},
    index=pd.period_range("2000Q1", periods=4, freq="Q", name="date"),
)
STAMPED = FRAME.to_timestamp()
WRITERS = {
    "csv": FRAME.to_csv,
    "csv.gz": FRAME.to_csv,
    "xlsx": STAMPED.to_excel,
    "across.xlsx": lambda path: STAMPED.T.to_excel(path, startrow=2, startcol=1),
    "dta": lambda path: STAMPED.to_stata(path, convert_dates={"date": "tq"}),
    "parquet": FRAME.to_parquet,
    "nullable.parquet": STAMPED.convert_dtypes().reset_index().to_parquet,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_formats_and_their_truncated_copies(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](path)
    pd.testing.assert_frame_equal(read(path), FRAME)
    if suffix != "csv":
        path.write_bytes(path.read_bytes()[:-25])
        with pytest.raises(DataError, match="damaged"):
            read(path)


def test_sheets(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Updated 2024-05-01"]}).to_excel(book, sheet_name="README", index=False)
        STAMPED.to_excel(book, sheet_name="US")
    pd.testing.assert_frame_equal(read(path), FRAME)
    with pd.ExcelWriter(path, mode="a") as book:
        (2 * STAMPED).to_excel(book, sheet_name="UK")
    with pytest.raises(DataError, match="'US', 'UK'.*sheet="):
        read(path)
    pd.testing.assert_frame_equal(read(path, sheet="UK"), 2 * FRAME)
    pd.testing.assert_frame_equal(read(path, sheet=1), FRAME)
    with pytest.raises(DataError, match="Did you mean 'UK'"):
        read(path, sheet="uk")


def test_a_guessed_code_page_is_announced(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("date,Größe\n2000,1\n2001,2\n", encoding="cp1252")
    with pytest.warns(DataWarning, match="encoding="):
        assert list(read(path)) == ["Größe"]
    path.write_text("date,ВВП\n2000,1\n2001,2\n", encoding="cp1251")
    assert list(read(path, encoding="cp1251")) == ["ВВП"]


def test_paths_that_are_no_files(tmp_path):
    for path, message in [
        (tmp_path / "no.csv", "no.csv: There is no such"),
        (tmp_path, "folder"),
        (3, "path"),
    ]:
        with pytest.raises(DataError, match=message):
            read(path)


def test_a_large_file_is_refused(tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(grid.MAX_FILE_BYTES + 1)
    with pytest.raises(DataError, match="limit of 100 MB"):
        read(tmp_path / "large.csv")


def test_limits_apply_to_what_is_unpacked(tmp_path, monkeypatch):
    STAMPED.to_excel(tmp_path / "book.xlsx")
    (tmp_path / "data.gz").write_bytes(gzip.compress(b"1,2\n" * 10_000))
    monkeypatch.setattr(grid, "MAX_FILE_BYTES", 10_000)
    monkeypatch.setattr(grid, "MAX_UNPACKED_BYTES", 10_000)
    for name in ("book.xlsx", "data.gz"):
        with pytest.raises(DataError, match="Unpacked"):
            read(tmp_path / name)


@pytest.mark.parametrize("text", ["1,2~" * 60, "date,a~2000Q1,1~2100Q1,2"])
def test_the_limit_on_cells_counts_skipped_periods_too(read_text, monkeypatch, text):
    monkeypatch.setattr(grid, "MAX_CELLS", 100)
    with pytest.raises(DataError, match="100 cells"):
        read_text(text)


@pytest.mark.parametrize("damage", [b"2018-02-07T 9:49:17-05:00", b"<yesterday"])
def test_a_workbooks_properties_do_not_matter(tmp_path, damage):
    STAMPED.to_excel(tmp_path / "whole.xlsx")
    with zipfile.ZipFile(tmp_path / "whole.xlsx") as whole, zipfile.ZipFile(tmp_path / "odd.xlsx", "w") as odd:
        for name in whole.namelist():
            content = whole.read(name)
            odd.writestr(name, re.sub(rb"\d{4}-\d\d-\d\dT[^<]*", damage, content) if "docProps" in name else content)
    pd.testing.assert_frame_equal(read(tmp_path / "odd.xlsx"), read(tmp_path / "whole.xlsx"))
