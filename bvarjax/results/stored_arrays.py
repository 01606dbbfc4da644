"""One array of a saved file: what the manifest says of it, and reading it only if it is whole."""

from __future__ import annotations

import itertools
import zlib
from typing import Any

import numpy as np

from bvarjax.core.on_demand import h5py

_FLETCHER_BYTES = 4


def entry(name: str, array: np.ndarray) -> dict[str, Any]:
    """The arguments by which `read` finds and checks the array."""
    array = np.asarray(array)
    return {"name": name, "shape": array.shape, "dtype": array.dtype.name, "crc32": _checksum(array)}


def read(file: h5py.File, group: str, name: str, shape: list[int], dtype: str, crc32: int | None = None) -> np.ndarray:
    """The array, or a ValueError if it is not as it was saved. The fits of format 1 have no `crc32`."""
    node = file
    for part in (group, *name.split("/")):
        if not isinstance(node.get(part, getlink=True), h5py.HardLink):
            raise ValueError(f"{group}/{name} is not in the file")
        node = node[part]
    if node.external or node.is_virtual or node.shape != tuple(shape) or np.dtype(dtype).kind not in "biuf":
        raise ValueError(f"{group}/{name} is not as the manifest describes it")
    if node.fletcher32:
        _check_chunks(node)
    array = np.asarray(node[()]).astype(dtype, copy=False)
    if crc32 is not None and crc32 != _checksum(array):
        raise ValueError(f"{group}/{name} fails its checksum")
    return array


def _check_chunks(node: h5py.Dataset) -> None:
    """HDF5 trusts its index of chunks: it fills in for one that is lost, and crashes on one that is too short."""
    found: list[Any] = []
    node.id.chunk_iter(found.append)
    corners = list(itertools.product(*(range(0, *sizes) for sizes in zip(node.shape, node.chunks, strict=True))))
    whole = int(np.prod(node.chunks)) * node.dtype.itemsize
    least, most = (1, 2 * whole) if node.compression else (whole, whole)
    if [chunk.chunk_offset for chunk in found] != corners or any(
        chunk.filter_mask or not least <= chunk.size - _FLETCHER_BYTES <= most for chunk in found
    ):
        raise ValueError(f"{node.name} has a damaged index")
    for corner in corners:
        node.id.read_direct_chunk(corner)  # A search of the index can fail where a walk through it did not.


def _checksum(array: np.ndarray) -> int:
    """The CRC-32 of the values in C order, little-endian and with one kind of NaN. No large array is copied."""
    found, dtype = 0, array.dtype.newbyteorder("<")
    for block in np.nditer(array, ["external_loop", "buffered", "zerosize_ok"], order="C", buffersize=2**16):
        values = np.where(np.isnan(block), np.nan, block) if dtype.kind == "f" else block
        found = zlib.crc32(np.asarray(values, dtype).tobytes(), found)
    return found
