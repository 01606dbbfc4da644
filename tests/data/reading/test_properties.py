"""Any table, written in any dialect, reads back exactly."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bvarjax.core.errors import DataError, DataWarning
from bvarjax.data.reading import read

seeded = settings(max_examples=120, derandomize=True, deadline=None, database=None)
NAMES = ["gdp", "M1", "Größe", "rate, %", "a;b", "=SUM(A1)", 'the "gap"', "x 2015=100"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "data.txt"


@st.composite
def frames(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True))
    start = pd.Period(str(draw(st.integers(1900, 2020))), draw(st.sampled_from("YQM")))
    index = pd.period_range(start, periods=draw(st.integers(14, 18)), name="date")
    random = np.random.default_rng(draw(st.integers(0, 99)))
    centre, scale = draw(st.sampled_from([(0, 1), (0, 1e-7), (2000, 10), (30000, 1000), (0, 1e17)]))
    values = random.normal(centre, scale, (len(index), len(names)))
    values = values.round(draw(st.sampled_from([0, 1, 2, 20])))
    values[random.random(values.shape) < 0.1] = np.nan
    return pd.DataFrame(values, index, names)


@seeded
@given(frames(), st.data())
def test_round_trip(path, frame, data):
    def choose(*options):
        return data.draw(st.sampled_from(options))

    separator, decimal, missing = choose(*",;\t|"), choose(*".,"), choose("", ".", ":", "NA", "#N/A")
    date_form = choose(None, "%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y")
    dates = frame.index.start_time.strftime(date_form) if date_form else frame.index.astype(str)
    cells = frame.map(lambda value: missing if np.isnan(value) else repr(value).replace(".", decimal))
    rows = [[date, *values] for date, values in zip(dates, cells.values, strict=True)][:: choose(1, -1)]
    table = [[choose("date", "", "Period"), *frame], *rows]
    layout = choose("down", "across", "long")
    if layout == "across":
        table = list(zip(*table, strict=True))
    elif layout == "long" and frame.shape[1] > 1:
        stacked = [[name, row[0], row[n]] for row in rows for n, name in enumerate(frame, 1)]
        table = [["series", "time", "value"], *stacked]
    text = io.StringIO()
    quoting = choose(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=choose("\n", "\r\n"))
    writer.writerows(choose([], [["Table 3"], ["Source", "somewhere"], []]))
    writer.writerows([*table, *choose([], [[], ["Last updated: 1 May 2024"]])])
    path.write_bytes(text.getvalue().encode(choose("utf-8", "utf-8-sig", "utf-16", "utf-16-le")))
    with warnings.catch_warnings(action="error"):
        pd.testing.assert_frame_equal(read(path), frame, check_exact=True)


CELLS = ["date", "year", "quarter", "value", "a", "b", "", ".", "1", "2", "2.5", "2000", "2001",
         "2000Q1", "2000Q2", "Q1", "1/2/2000", "2000-01-01", "transform", '"']  # fmt: skip


@settings(seeded, max_examples=300)
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=5))
def test_any_grid_is_a_frame_or_a_data_error(path, rows):
    path.write_text("\n".join(map(",".join, rows)))
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            frame = read(path)
    except DataError:
        return
    assert frame.size and (frame.dtypes == "float64").all() and frame.columns.is_unique
    assert frame.index.is_monotonic_increasing and frame.index.is_unique
