"""Parquet files, in every form that pyarrow writes."""

import datetime
import decimal
import io
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bvarjax as bv
from bvarjax.core.errors import DataError
from bvarjax.data.reading import files, grid, read

QUARTERS = pd.period_range("2000Q1", periods=4, freq="Q")
STAMPS = QUARTERS.to_timestamp()
PLAIN = pd.DataFrame({"a": [1.5, np.nan, 3, 4], "b": [5.0, 6, 7, 8]}, QUARTERS.rename("date"))
DECIMALS = [decimal.Decimal("1.10"), None, decimal.Decimal("-3.333"), decimal.Decimal("1e-9")]
KINDS = pd.DataFrame(
    {
        "double": [0.1, np.nan, np.inf, 4],
        "single": np.float32([0.1, 0.2, np.nan, 3]),
        "unsigned": np.uint64([1, 2, 3, 2**63 + 5]),
        "nullable": pd.array([1, None, 3, 4]),
        "flag": pd.array([True, None, False, True]),
        "decimal": DECIMALS,
        "text": [" a", None, "é", ""],
        "bytes": [b"a", None, b"\xff", b""],
        "nothing": [None] * 4,
        "date": [datetime.date(1, 1, 1), None, datetime.date(1600, 2, 3), datetime.date(9999, 1, 1)],
        "stamp": STAMPS.insert(1, pd.NaT)[:4],
        "east": STAMPS.tz_localize("Asia/Tokyo"),
        "seconds": STAMPS.as_unit("s").tz_localize("+05:30"),
        "fiscal": pd.PeriodIndex(["2000Q1", None, "1950Q1", "2001Q1"], freq="Q-MAR"),
        "month": QUARTERS.asfreq("M"),
        "duration": pd.to_timedelta([1, None, 3, 4], unit="D"),
        "interval": pd.interval_range(0, 4),
        "id": [uuid.UUID(int=3), None] * 2,
        "words": pd.Categorical(["x", None, "y", "x"]),
        "amounts": pd.Categorical(DECIMALS),
    }
)
LAYOUTS = {
    "periods": PLAIN,
    "unnamed, in a time zone": PLAIN.set_axis(STAMPS.tz_localize("Asia/Tokyo")),
    "named as a column": PLAIN.rename_axis("a"),
    "two levels": PLAIN.set_axis(pd.MultiIndex.from_arrays([QUARTERS, list("xyxy")], names=["date", None])),
    "a range of years": PLAIN.set_axis(pd.RangeIndex(1990, 1994)),
    "a named range": PLAIN.set_axis(pd.RangeIndex(4, name="t")),
    "a count from one": PLAIN.set_axis(pd.RangeIndex(1, 5)),
    "dates across": PLAIN.to_timestamp().T,
    "two rows of names": PLAIN.set_axis(pd.MultiIndex.from_tuples([("gdp", "us"), ("gdp", "")]), axis=1),
}


def written(table, **options):
    file = io.BytesIO()
    pq.write_table(table if isinstance(table, pa.Table) else pa.Table.from_pandas(table), file, **options)
    return file.getvalue()


def assert_cells_are_those_of_pandas(content):
    frame = pd.read_parquet(io.BytesIO(content), engine="pyarrow")
    if isinstance(frame.columns, pd.DatetimeIndex):  # Or pandas would call an unnamed index's column NaT.
        frame.columns = frame.columns.astype(object)
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name or frame.index.start > 1:
        frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
    assert files._parquet(content).cells.tolist() == files._frame_grid(frame).cells.tolist()


@pytest.mark.parametrize(
    "options",
    [
        *({"compression": codec} for codec in ("none", "snappy", "gzip", "brotli", "lz4", "zstd")),
        {"row_group_size": 3, "data_page_version": "2.0", "use_dictionary": False},
        {"version": "1.0", "use_deprecated_int96_timestamps": True},
        {"store_decimal_as_integer": True},
    ],
    ids=str,
)
def test_every_kind_of_column_however_it_is_stored(options):
    assert_cells_are_those_of_pandas(written(KINDS, **options))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_indices_and_names(layout):
    assert_cells_are_those_of_pandas(written(LAYOUTS[layout]))


def test_files_whose_notes_are_absent_or_outdated():
    years = pa.Table.from_pandas(LAYOUTS["a range of years"])
    assert_cells_are_those_of_pandas(written(pa.Table.from_pandas(KINDS).replace_schema_metadata()))
    assert_cells_are_those_of_pandas(written(KINDS.drop(columns="id"), store_schema=False))
    assert_cells_are_those_of_pandas(written(years.slice(1)))
    assert_cells_are_those_of_pandas(written(pa.Table.from_pandas(PLAIN).select(["a"])))


def test_the_attrs_that_pandas_saves_are_kept(tmp_path):
    growth = bv.transform(PLAIN, {"b": "growth"})
    growth.attrs["source"] = "survey"
    growth.to_parquet(tmp_path / "data.parquet")
    assert read(tmp_path / "data.parquet").attrs == {"transforms": {"a": "level", "b": "growth"}, "source": "survey"}


@pytest.mark.parametrize(("limit", "message"), [("MAX_CELLS", "11 cells"), ("MAX_UNPACKED_BYTES", "Unpacked")])
def test_limits_apply_before_anything_is_unpacked(tmp_path, monkeypatch, limit, message):
    content = written(PLAIN)
    (tmp_path / "data.parquet").write_bytes(content[:4] + bytes(40) + content[44:])
    with pytest.raises(DataError, match="damaged"):
        read(tmp_path / "data.parquet")
    monkeypatch.setattr(grid, limit, 11)
    with pytest.raises(DataError, match=message):
        read(tmp_path / "data.parquet")


def test_damage_to_a_page_is_an_error_and_never_a_crash(tmp_path, capfd):
    """The run that says which values are present is given a wrong length."""
    table = pa.table({"a": [1.5, 3, 4] * 8})
    content = written(table, compression="none", write_statistics=False, data_page_version="1.0")
    assert content.count(b"\x02\0\0\0\x30\x01") == 1
    (tmp_path / "data.parquet").write_bytes(content.replace(b"\x02\0\0\0\x30\x01", b"\x02\0\0\0\x7f\x01"))
    with pytest.raises(DataError, match="damaged"):
        read(tmp_path / "data.parquet")
    assert not capfd.readouterr().err
