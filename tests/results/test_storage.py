import dataclasses
import errno
import os
import re
import signal
import warnings
import zlib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpyro import distributions as dist

import bvarjax as bv
from bvarjax.core import runtime
from bvarjax.core.estimate import Estimate, Settings
from bvarjax.core.observations import Observations
from bvarjax.results import storage

NAMES = ["=SUM(A1)", "$x_1$", "a/b", "Größe"]


@pytest.fixture(scope="module")
def fit():
    data = bv.datasets.us_macro().set_axis(NAMES, axis=1)
    data.attrs = {"transforms": {"a/b": "log"}}
    prior = bv.priors.Conjugate(0.1, 2.0, 100.0, 3.0, 3.0, own_lag_mean={"a/b": 1})
    return bv.fit(bv.BVAR(1, prior), data[NAMES[:3]], exog=data[NAMES[3:]], num_samples=50, seed=3)


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def assert_same(loaded, original):
    for part in ("model", "settings", "dims", "status"):
        assert getattr(loaded, part) == getattr(original, part)
    for part in ("draws", "constants", "coords"):
        assert list(getattr(loaded, part)) == list(getattr(original, part))
    for name, array in original.draws.items():
        np.testing.assert_array_equal(loaded.draws[name], array, strict=True)
    for name, array in original.constants.items():
        np.testing.assert_array_equal(loaded.constants[name], array, strict=True)
    for name, labels in original.coords.items():
        pd.testing.assert_index_equal(loaded.coords[name], labels, exact=len(labels) > 0)
    for name in ("series", "exog"):
        ours, theirs = getattr(loaded.observations, name), getattr(original.observations, name)
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True, check_column_type=False)
        assert ours.attrs == theirs.attrs


def test_a_loaded_fit_answers_identically_without_preparing(fit, saved, monkeypatch):
    monkeypatch.setattr(bv.BVAR, "prepare", None)
    loaded = bv.load(saved)
    assert_same(loaded._estimate, fit._estimate)
    assert loaded.data.attrs == {"transforms": {"a/b": "log"}}
    assert repr(loaded.summary()) == repr(fit.summary())
    xr.testing.assert_identical(loaded.forecast(3, exog=[1, 2, 3]).draws, fit.forecast(3, exog=[1, 2, 3]).draws)
    xr.testing.assert_identical(loaded.irf(3).draws, fit.irf(3).draws)


@st.composite
def estimates(draw):
    characters = st.characters(exclude_categories=["Cs"])
    names = st.text(characters, max_size=6) | st.sampled_from([*NAMES, "type", "time", "nan", "\0"])
    names = draw(st.lists(names, min_size=1, max_size=4, unique=True))
    count, split = draw(st.integers(1, 4)), draw(st.integers(1, len(names)))
    freq = draw(st.sampled_from(["Y", "Y-JUN", "Q", "Q-MAR", "2Q", "M", "W-FRI", "B", "D", "h", "range", "integers"]))
    start = draw(st.integers(-1900, 1900))
    if freq in ("range", "integers"):
        dates = pd.RangeIndex(start, start + count)
        dates = dates if freq == "range" else pd.Index(list(dates))
    else:
        dates = pd.period_range(pd.Period(ordinal=start, freq=freq), periods=count)
    table = pd.DataFrame(draw(arrays.arrays(float, (count, len(names)))), dates, names)
    series = table.iloc[:, :split]
    series.attrs = {"transforms": dict.fromkeys(names, "log")}
    dtypes = st.sampled_from(["float64", "float32", "bool", "int8", "int32", "int64", "uint32"])
    sample = draw(st.integers(1, 2)), draw(st.integers(1, 3))
    draws = {"path": draw(arrays.arrays(dtypes, (*sample, count, split))), "k_q": draw(arrays.arrays(dtypes, sample))}
    lag_var = bv.Optimize(draw(st.floats(1e-300, 1e300)), dist.Gamma(2, draw(st.floats(1e-3, 1e3))))
    return Estimate(
        model=bv.BVAR(1, bv.priors.Conjugate(lag_var, own_lag_mean={names[0]: 1.0})),
        observations=Observations(series, table.iloc[:, split:]),
        settings=Settings(sample[1], 0, sample[0], 1, draw(st.integers(0, 2**63 - 1))),
        draws=draw(st.sampled_from([draws, draws, {}])),
        constants={
            "unlabelled": draw(arrays.arrays(dtypes, arrays.array_shapes(min_dims=0, min_side=0, max_side=2))),
            "square": np.eye(split),
        },
        dims={"path": ("time", "variable"), "square": ("variable", "variable")},
        coords={"time": dates, "variable": series.columns},
        status={"independent draws": draw(st.booleans()), names[0]: draw(st.floats(allow_nan=False))},
    )


@pytest.mark.filterwarnings("ignore:PeriodDtype.B", "ignore:Period with BDay")
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(estimates())
def test_any_estimate_returns(tmp_path_factory, estimate):
    path = tmp_path_factory.getbasetemp() / "any.nc"
    bv.Fit(estimate).save(path)
    assert_same(bv.load(path)._estimate, estimate)


def test_xarray_and_arviz_open_the_file_and_the_tree(fit, saved):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    with xr.open_datatree(saved) as tree:
        xr.testing.assert_equal(tree["posterior"].to_dataset(), fit.posterior)
        assert tree["observed_data"]["series"].sel(time="1959-04-01", variable="a/b") == fit.data["a/b"].iloc[0]
        assert bv.load(saved).data.equals(fit.data)  # while xarray has the file open
    assert arviz.from_netcdf(saved)["posterior"]["cov"].shape == fit.posterior["cov"].shape
    for source in (bv.load(saved).to_arviz(), fit.to_arviz()):
        means = arviz.summary(source, var_names=["cov"], kind="stats", round_to="none")["mean"]
        assert means["cov[a/b, a/b]"] == pytest.approx(float(fit.posterior["cov"][..., 2, 2].mean()))


def test_a_manifest_of_any_length_and_attrs_of_any_kind(fit, tmp_path):
    series = fit.data
    series.attrs = {"notes": "x" * 200_000, "source": object()}
    observations = dataclasses.replace(fit._estimate.observations, series=series)
    with pytest.warns(bv.DataWarning, match="source"):
        bv.Fit(dataclasses.replace(fit._estimate, observations=observations)).save(tmp_path / "fit.nc")
    assert bv.load(tmp_path / "fit.nc").data.attrs == {"notes": "x" * 200_000}


def test_a_failed_write_leaves_the_old_file_and_nothing_else(fit, saved):
    resource = pytest.importorskip("resource")
    before, limits = saved.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="fit.nc") as caught:
            fit.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == ["fit.nc"]


def test_the_old_file_is_whole_until_the_new_one_is_on_disk(fit, saved, monkeypatch):
    saved.write_bytes(b"old")

    def interrupt(descriptor):
        assert saved.read_bytes() == b"old"  # what a kill would leave
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(saved)
    assert saved.read_bytes() == b"old"


def test_a_fit_too_large_to_copy_in_memory_goes_straight_to_disk(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "available_memory", lambda: 0.0)
    fit.save(tmp_path / "fit.nc")
    assert_same(bv.load(tmp_path / "fit.nc")._estimate, fit._estimate)


def test_truncated_and_damaged_files_are_refused(fit, saved):
    whole = saved.read_bytes()
    with h5py.File(saved) as file:
        at = file["posterior/coefs"].id.get_chunk_info(0).byte_offset
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    relabelled = whole.replace(b'"lags": 1', b'"lags": 2')
    for content in (b"", whole[:5], whole[:600], whole[: len(whole) // 2], whole[:-1], flipped, relabelled):
        saved.write_bytes(content)
        with pytest.raises(bv.DataError, match="fit.nc is truncated or damaged"):
            bv.load(saved)


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize(
    ("at", "written"),
    [(6, bytes(2)), (24, bytes(4)), (24, b"\x10\0"), (28, b"\x01"), (32, b"\x40"), (80, bytes(48))],
    ids=["no chunks", "empty chunk", "short chunk", "checksum skipped", "chunk elsewhere", "last key"],
)
def test_a_damaged_index_of_chunks_neither_crashes_nor_changes_the_draws(saved, released, at, written):
    """`at` counts from the start of the B-tree node that lists the chunk of the coefficients."""
    if released:
        saved.write_bytes((Path(__file__).parents[1] / "fixtures/bvar.nc").read_bytes())
    with h5py.File(saved) as file:
        address = file["posterior/coefs"].id.get_chunk_info(0).byte_offset.to_bytes(8, "little")
    whole = saved.read_bytes()
    node = next(found.start() for found in re.finditer(b"TREE", whole) if whole[found.start() + 72 :][:8] == address)
    saved.write_bytes(whole[: node + at] + written + whole[node + at + len(written) :])
    with pytest.raises(bv.DataError, match="damaged"):
        bv.load(saved)


@pytest.mark.parametrize("name", ["posterior/coefs", "constant_data/lag_var"])
def test_zeros_over_a_whole_array_are_refused(saved, name):
    """Zeros pass Fletcher's checksum, and a scalar has none."""
    with h5py.File(saved) as file:
        stored = file[name].id
        at, size = stored.get_offset() or stored.get_chunk_info(0).byte_offset, file[name].nbytes
        size += 4 * file[name].fletcher32
    whole = saved.read_bytes()
    saved.write_bytes(whole[:at] + bytes(size) + whole[at + size :])
    with pytest.raises(bv.DataError, match="damaged"):
        bv.load(saved)


def test_foreign_and_absent_files_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("date,x\n")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "b.nc", engine="h5netcdf")
    for name, message in {"a.csv": "bv.read", "b.nc": "not one that fit.save", "c.nc": "No such", "": "opened"}.items():
        with pytest.raises(bv.DataError, match=message):
            bv.load(tmp_path / name)


def reword(path, old, new):
    """Make the manifest that another release might have written."""
    with h5py.File(path, "r+") as file:
        text = file.attrs["bvarjax_manifest"].replace(old, new)
        file.attrs.update(bvarjax_manifest=text, bvarjax_crc32=zlib.crc32(text.encode()))


def test_newer_files_are_refused(saved):
    reword(saved, "Conjugate", "PriorOfTheFuture")
    with pytest.raises(bv.DataError, match="PriorOfTheFuture.*upgrade bvarjax"):
        bv.load(saved)
    with h5py.File(saved, "r+") as file:
        file.attrs["bvarjax_format"] = storage.FORMAT + 1
    with pytest.raises(bv.DataError, match=f"format {storage.FORMAT + 1}.*Upgrade"):
        bv.load(saved)


def test_older_files_pass_through_the_migrations(fit, saved, monkeypatch):
    reword(saved, '"lags":', '"order":')

    def rename(manifest, arrays):
        manifest["model"]["lags"] = manifest["model"].pop("order")

    monkeypatch.setitem(storage.MIGRATIONS, storage.FORMAT, rename)
    monkeypatch.setattr(storage, "FORMAT", storage.FORMAT + 1)
    assert bv.load(saved).model == fit.model


def test_a_scale_that_all_series_share_takes_little_room(fit, saved, tmp_path):
    shared = np.repeat(np.random.default_rng(0).gamma(3.0, size=(2, 50, 200, 1)), 15, axis=3)
    estimate = dataclasses.replace(fit._estimate, draws=fit._estimate.draws | {"outlier_scale": shared})
    storage.save(estimate, path := tmp_path / "shared.nc")
    assert path.stat().st_size - saved.stat().st_size < shared.nbytes / 8
    assert_same(storage.load(path), estimate)
    np.testing.assert_array_equal(xr.load_dataset(path, group="posterior")["outlier_scale"], shared)
