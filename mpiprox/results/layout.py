"""The format's version, and how every array in it is written."""

import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mpiprox.tally import COUNTS

FORMAT_VERSION = 2
_SEAL = b"mpiprox crc32 "
_CHUNK_BYTES = 2**18
_SLAB_BYTES = 2**23

#: What each record holds, and its axes after the record's own.
RECORD_FIELDS: dict[str, tuple[str, ...]] = {
    "iteration": (),
    **dict.fromkeys(COUNTS, ()),
    "objective": ("user",),
    "feasibility": ("user",),
    "disagreement": ("user",),
    "objective_std": ("user",),
    "feasibility_std": ("user",),
    "disagreement_std": ("user",),
    "total_objective": ("sample",),
    "worst_feasibility": ("sample",),
    "worst_disagreement": ("sample",),
    "average": ("coordinate",),
}
#: The same for what earlier files lack. A run has the last two only if it can measure them.
LATER_FIELDS: dict[str, tuple[str, ...]] = {
    "objective_at_average": ("sample",),
    "worst_user_distance": ("sample",),
    "metric_values": ("metric",),
}
POINT_AXES = ("user", "sample", "coordinate")


def anew(parent: h5py.Group, name: str) -> h5py.Group:
    if name in parent:
        del parent[name]
    return parent.create_group(name)


def create(
    group: h5py.Group,
    name: str,
    axes: tuple[str, ...],
    shape: tuple[int, ...],
    dtype: DTypeLike = np.float64,
) -> h5py.Dataset:
    """A dataset with a checksum on each chunk, and a dimension scale on each axis for xarray."""
    dataset = _checksummed(group, name, shape, dtype)
    for place, (axis, length) in enumerate(zip(axes, shape, strict=True)):
        if axis not in group:
            scale = _checksummed(group, axis, (length,), np.int64)
            scale[...] = np.arange(length)
            scale.make_scale(axis)
        dataset.dims[place].attach_scale(group[axis])
    return dataset


def write(group: h5py.Group, name: str, axes: tuple[str, ...], data: ArrayLike) -> None:
    array = np.asarray(data)
    if array.dtype.kind == "U":
        # Only strings of fixed length can have checksums.
        array = np.char.encode(array, "utf-8", "replace")
    if array.dtype.kind == "S":
        array = array.astype(h5py.string_dtype("utf-8", max(1, array.itemsize)))
    create(group, name, axes, array.shape, array.dtype)[...] = array


def _checksummed(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any) -> h5py.Dataset:
    if 0 in shape:
        return group.create_dataset(name, shape, dtype)
    chunk: list[int] = []
    room = max(1, _CHUNK_BYTES // np.dtype(dtype).itemsize)
    for length in reversed(shape):
        pieces = -(-length // room)
        chunk.insert(0, -(-length // pieces))
        room = max(1, room // length)
    return group.create_dataset(name, shape, dtype, chunks=tuple(chunk), fletcher32=True)


def slabs(rows: int, bytes_per_row: int) -> Iterator[slice]:
    """Ranges of rows that are each small enough to hold in memory."""
    stride = max(1, _SLAB_BYTES // max(1, bytes_per_row))
    return (slice(first, min(rows, first + stride)) for first in range(0, rows, stride))


def read_through(file: h5py.File) -> None:
    """Read every value, so that HDF5 tests every checksum."""

    def read(name: str, node: Any) -> None:
        dict(node.attrs)
        if isinstance(node, h5py.Dataset) and node.shape and node.id.get_storage_size():
            for leading in np.ndindex(node.shape[:-3]):
                rows = node.shape[len(leading)]
                size = node.dtype.itemsize * int(np.prod(node.shape[len(leading) + 1 :]))
                for part in slabs(rows, size):
                    node[(*leading, part)]

    dict(file.attrs)
    file.visititems(read)


def _checksum(file: BinaryIO, length: int) -> bytes:
    file.seek(0)
    checksum = 0
    for part in slabs(length, 1):
        checksum = zlib.crc32(file.read(part.stop - part.start), checksum)
    return _SEAL + b"%08x" % checksum


def seal(path: Path) -> None:
    """Add a checksum of the whole file after its end, and sync it.

    HDF5 has none for its heap of strings, and can loop for ever on a damaged one.
    """
    with path.open("r+b") as file:
        file.write(_checksum(file, file.seek(0, os.SEEK_END)))
        file.flush()
        os.fsync(file.fileno())


def require_unbroken_seal(file: Any) -> None:
    """A file that another program has rewritten has no seal, and passes."""
    length = file.seek(max(0, file.seek(0, os.SEEK_END) - len(_SEAL) - 8))
    if (found := file.read()).startswith(_SEAL) and found != _checksum(file, length):
        raise OSError("its checksum is wrong")
