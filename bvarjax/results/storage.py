"""Saved fits: an `Estimate` to and from netCDF. docs/saved-format.md defines the format."""

from __future__ import annotations

import contextlib
import errno
import io
import json
import math
import os
import shutil
import sys
import zlib
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.core import runtime
from bvarjax.core.errors import DataError, DataWarning, ModelError, warn
from bvarjax.core.estimate import Ends, Estimate, Settings
from bvarjax.core.model import Model
from bvarjax.core.observations import Observations
from bvarjax.core.on_demand import h5py
from bvarjax.data.dates import quiet_business_days
from bvarjax.inference.states import by_position
from bvarjax.results import codec, stored_arrays
from bvarjax.results.files import replacing

FORMAT = 2
"""The version of the format that `save` writes."""

Arrays = dict[str, dict[str, np.ndarray]]
"""The file's arrays, by group and name."""


def _states_by_name(manifest: dict[str, Any], arrays: Arrays) -> None:
    """Format 1 numbered the arrays of the chains' state. It also held the bound model's, which the constants repeat."""
    ends = arrays[_ENDS]
    leaves = [ends.pop(f"state_{place}") for place in range(sum(name.startswith("state_") for name in ends))]
    ends |= {f"state_{name}": leaf for name, leaf in by_position(leaves).items()}


MIGRATIONS: dict[int, Callable[[dict[str, Any], Arrays], None]] = {1: _states_by_name}
"""For each earlier version, the function that changes its plain manifest and arrays into those of the next."""

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHUNK_NUMBERS, _SAMPLE_NUMBERS = 2**17, 2**14
_ENDS = "chain_ends"


def save(estimate: Estimate, path: str | os.PathLike[str]) -> None:
    """Write the fit as netCDF. An earlier file at `path` stays whole until the new one is complete.

    Raises:
        ModelError: If the model holds something without a plain form, such as a distribution of the user's own.
        OSError: If the file cannot be written.
    """
    tree = _tree(estimate, estimate.draws)
    if estimate.ends is not None:
        tree[_ENDS] = xr.DataTree(_dataset(_end_arrays(estimate.ends), {}, {}))
    text = json.dumps(_manifest(estimate), allow_nan=False)
    tree.attrs |= {"bvarjax_format": FORMAT, "bvarjax_manifest": text, "bvarjax_crc32": zlib.crc32(text.encode())}
    dask = sys.modules.get("dask")  # With a client open, xarray would lock this local write on the cluster.
    local = contextlib.nullcontext() if dask is None else dask.config.set(scheduler="synchronous")
    with local, replacing(path) as temporary:
        _write(tree, temporary)


def load(path: str | os.PathLike[str]) -> Estimate:
    """The fit that `fit.save(path)` wrote, in this release or an earlier one. Nothing in the file is evaluated.

    Raises:
        DataError: If the file is absent, damaged, not a saved fit, or in a newer format.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"load needs the path of a saved fit, not {type(path).__name__}.")
    try:
        with Path(path).expanduser().open("rb") as file:
            start = file.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}.") from None
    if not _HDF5_SIGNATURE.startswith(start):
        raise DataError(f"{path} is not a saved fit. bv.load opens what fit.save wrote; bv.read opens data.")
    try:
        return _estimate(*_read(Path(path).expanduser()))
    except (DataError, ModelError) as error:
        raise DataError(f"{path}: {error}") from None
    except (OSError, RuntimeError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise DataError(f"{path} is truncated or damaged. Copy it again, or fit the model again.") from error


def to_datatree(estimate: Estimate, posterior: xr.Dataset) -> xr.DataTree:
    """The groups `posterior`, `constant_data` and `observed_data`, for ArviZ. Dates are their periods' starts."""
    return _tree(estimate, {str(name): array.to_numpy() for name, array in posterior.data_vars.items()})


def to_arviz(tree: xr.DataTree) -> Any:
    """The tree as the installed ArviZ takes it. ArviZ 1 keeps the name `variable` for a dimension of its own."""
    try:
        import arviz
    except ImportError:
        raise ModelError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
    groups = {
        name: group.to_dataset().rename({"variable": "variable1"} if "variable" in group.dims else {})
        for name, group in tree.children.items()
    }
    renamed = xr.DataTree.from_dict({"/": tree.to_dataset(), **groups})
    return arviz.from_datatree(renamed) if arviz.__version__.startswith("0.") else renamed


def _tree(estimate: Estimate, draws: Mapping[str, np.ndarray]) -> xr.DataTree:
    series, exog = estimate.observations.series, estimate.observations.exog
    shape = next((array.shape for array in draws.values()), (0, 0))
    sample = {"chain": pd.RangeIndex(shape[0]), "draw": pd.RangeIndex(shape[1])}
    draw_dims = {name: (*sample, *estimate.dims.get(name, ())) for name in draws}
    groups = {
        "posterior": _dataset(draws, draw_dims, estimate.coords | sample),
        "constant_data": _dataset(estimate.constants, estimate.dims, estimate.coords),
        "observed_data": _dataset(
            _observed(estimate.observations),
            {"series": ("time", "variable"), "exog": ("time", "exog_variable")},
            {"time": series.index, "variable": series.columns, "exog_variable": exog.columns},
        ),
    }
    about = {"inference_library": "bvarjax", "inference_library_version": _release()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=about | {"model": _printable(repr(estimate.model))}), **groups})


def _observed(observations: Observations) -> dict[str, np.ndarray]:
    tables = {"series": observations.series, "exog": observations.exog}
    return {name: table.to_numpy() for name, table in tables.items() if table.shape[1]}


def _dataset(
    arrays: Mapping[str, np.ndarray], dims: Mapping[str, tuple[str, ...]], coords: Mapping[str, pd.Index]
) -> xr.Dataset:
    """The arrays, labelled for other programs. An axis without labels of its length is called NAME_dim_I."""
    variables, used = {}, {}
    for name, array in arrays.items():
        named, axes = dims.get(name, ()), []
        for axis, size in enumerate(np.shape(array)):
            dim = named[axis] if axis < len(named) else ""
            if dim in coords and len(coords[dim]) == size and dim not in axes and dim not in arrays:
                used[dim] = coords[dim]
                axes.append(dim)
            else:
                axes.append(f"{name}_dim_{axis}")
        variables[name] = axes, array
    return xr.Dataset(variables, {dim: _netcdf_labels(pd.Index(labels)) for dim, labels in used.items()})


@quiet_business_days()
def _netcdf_labels(labels: pd.Index) -> np.ndarray:
    """Labels as netCDF holds them: timestamps, numbers or text. The manifest has the exact ones."""
    if isinstance(labels, pd.PeriodIndex) and len(labels) and labels.year.min() > 1678 and labels.year.max() < 2262:
        return labels.to_timestamp(how="start").to_numpy()
    if labels.dtype.kind in "iuf":
        return labels.to_numpy()
    return np.array([_printable(str(label)) for label in labels], dtype=str)


def _printable(text: str) -> str:
    return text.encode("utf-8", "backslashreplace").decode().replace("\0", "\\0")


def _release() -> str:
    try:
        return metadata.version("bvarjax")
    except metadata.PackageNotFoundError:
        return "unknown"


def _manifest(estimate: Estimate) -> dict[str, Any]:
    """Everything but the arrays' values, as plain data."""
    series, exog = estimate.observations.series, estimate.observations.exog
    groups = {
        "posterior": estimate.draws,
        "constant_data": estimate.constants,
        "observed_data": _observed(estimate.observations),
    }
    manifest = {
        "model": estimate.model,
        "settings": estimate.settings._asdict(),
        "status": estimate.status,
        "dims": estimate.dims,
        "coords": estimate.coords,
        "dates": series.index,
        "series": {"columns": series.columns, "attrs": _plain_attrs(series)},
        "exog": {"columns": exog.columns, "attrs": _plain_attrs(exog)},
        "arrays": _entries(groups),
    }
    if (ends := estimate.ends) is not None:
        facts = {key: getattr(ends, key) for key in ("sweeps", "padding", "sample", "recorded")}
        manifest[_ENDS] = facts | {"settings": ends.settings._asdict(), "arrays": _entries({_ENDS: _end_arrays(ends)})}
    return codec.encode(manifest)


def _entries(groups: Arrays) -> list[dict[str, Any]]:
    return [
        {"group": group} | stored_arrays.entry(name, array)
        for group, arrays in groups.items()
        for name, array in arrays.items()
    ]


def _end_arrays(ends: Ends) -> dict[str, np.ndarray]:
    kinds = {"state": ends.states.items(), "withheld": ends.withheld.items()}
    return {f"{kind}_{key}": array for kind, items in kinds.items() for key, array in items}


def _ends(facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> Ends:
    def of(kind: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(kind): array for name, array in arrays.items() if name.startswith(kind)}

    facts["settings"] = Settings(**facts["settings"])
    return Ends(**facts, states=of("state_"), withheld=of("withheld_"))


def _plain_attrs(table: pd.DataFrame) -> dict[Any, Any]:
    """The table's attrs that can be stored. The others are not worth losing a fit for."""
    kept = {}
    for key, value in table.attrs.items():
        try:
            codec.encode({key: value})
        except ModelError:
            warn(f"The data's attrs[{key!r}] is not plain data, and is not saved.", DataWarning)
        else:
            kept[key] = value
    return kept


def _write(tree: xr.DataTree, path: Path) -> None:
    """HDF5 can crash the process when a write fails, so it writes to memory, or else to a disk known to have room."""
    encoding = {
        node.path: {
            name: {"fletcher32": True, "chunksizes": _chunks(array.shape)} | _compression(array.to_numpy())
            for name, array in node.data_vars.items()
            if array.ndim and array.size
        }
        for node in tree.children.values()
    }
    room = 1.5 * tree.nbytes
    if room < runtime.available_memory() / 2:
        buffer = io.BytesIO()
        tree.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
        path.write_bytes(buffer.getbuffer())
    elif room < shutil.disk_usage(path).free:
        tree.to_netcdf(path, engine="h5netcdf", encoding=encoding)
    else:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _compression(array: np.ndarray) -> dict[str, Any]:
    """Deflate an array that repeats itself, such as a scale that all series share. Other draws would hardly shrink."""
    sample = array.flat[:_SAMPLE_NUMBERS].tobytes()
    repeats = (
        array.size > _SAMPLE_NUMBERS and array.dtype.kind in "biuf" and len(zlib.compress(sample, 1)) < len(sample) / 3
    )
    return {"zlib": True, "complevel": 1, "shuffle": False} if repeats else {}


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Runs of whole draws, about a megabyte long and even, since a part-filled chunk takes a whole one's space."""
    chunks, budget = [], _CHUNK_NUMBERS
    for size in reversed(shape):
        chunks.append(math.ceil(size / math.ceil(size / budget)))
        budget = max(budget // size, 1)
    return tuple(reversed(chunks))


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """An HDF5 file to read. Python opens it, since HDF5's own locks fail on some disks and while xarray has it open."""
    with Path(path).expanduser().open("rb") as stream, h5py.File(stream, "r") as file:
        yield file


def _read(path: Path) -> tuple[dict[str, Any], Arrays]:
    """The plain manifest and the arrays, brought up to the present format."""
    with opened(path) as file:
        if "bvarjax_format" not in file.attrs:
            raise DataError("This is a netCDF or HDF5 file, but not one that fit.save wrote. Open it with xarray.")
        version = int(np.asarray(file.attrs["bvarjax_format"]).item())
        if version > FORMAT:
            raise DataError(f"The fit is in format {version}, and this release reads up to {FORMAT}. Upgrade bvarjax.")
        text = np.asarray(file.attrs["bvarjax_manifest"]).item()
        if zlib.crc32(text.encode()) != file.attrs["bvarjax_crc32"]:
            raise ValueError("the manifest fails its checksum")
        manifest = json.loads(text)
        entries = manifest.pop("arrays") + manifest.get(_ENDS, {}).pop("arrays", [])
        numbers = sum(np.prod(entry["shape"], dtype=float) for entry in entries)
        runtime.require_memory(numbers, "The saved draws", "Open the file with xarray, which reads parts on demand.")
        arrays: Arrays = {"posterior": {}, "constant_data": {}, "observed_data": {}, _ENDS: {}}
        for entry in entries:
            arrays[entry["group"]][entry["name"]] = stored_arrays.read(file, **entry)
    for earlier in range(version, FORMAT):
        MIGRATIONS[earlier](manifest, arrays)
    return manifest, arrays


@quiet_business_days()
def _estimate(manifest: dict[str, Any], arrays: Arrays) -> Estimate:
    try:
        parts = codec.decode(manifest)
    except ModelError as error:
        raise DataError(f"{error} If a later release saved the fit, upgrade bvarjax.") from None
    if not isinstance(parts["model"], Model):
        raise ValueError("the manifest holds no model")
    tables = {}
    for name in ("series", "exog"):
        columns = parts[name]["columns"]
        values = arrays["observed_data"][name] if len(columns) else np.empty((len(parts["dates"]), 0))
        tables[name] = pd.DataFrame(values, parts["dates"], columns)
        tables[name].attrs = parts[name]["attrs"]
    return Estimate(
        model=parts["model"],
        observations=Observations(**tables),
        settings=Settings(**parts["settings"]),
        draws=arrays["posterior"],
        constants=arrays["constant_data"],
        dims={name: tuple(dims) for name, dims in parts["dims"].items()},
        coords=parts["coords"],
        status=parts["status"],
        ends=_ends(parts[_ENDS], arrays[_ENDS]) if _ENDS in parts else None,
    )
