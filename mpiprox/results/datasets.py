"""Writing and reading the arrays of a result file.

This uses h5py's low-level API, because the high-level one would take most of a small run's time.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5ds, h5o, h5p, h5s, h5t
from numpy.typing import ArrayLike, DTypeLike, NDArray

#: The size of the pieces in which HDF5 stores a dataset, each with a checksum.
_HDF5_CHUNK_BYTES = 2**18
#: How much of a large array is held in memory at a time.
_CHUNK_BYTES = 2**23
_TEXT = h5py.string_dtype()


def anew(parent: h5py.Group, name: str) -> h5py.Group:
    """An empty group, in place of any that has this name."""
    if name in parent:
        del parent[name]
    return parent.create_group(name)


class Writer:
    """Makes datasets in one group, each with checksums and with named axes.

    An axis is an HDF5 dimension scale, which xarray reads. Datasets that name the same axis share
    its scale, and must agree in its length.
    """

    def __init__(self, group: h5py.Group) -> None:
        self._group = group.id
        self._scales: dict[str, h5d.DatasetID] = {}

    def create(
        self,
        name: str,
        axes: tuple[str, ...],
        shape: tuple[int, ...],
        dtype: DTypeLike = np.float64,
    ) -> h5d.DatasetID:
        dataset = self._checksummed(name, shape, np.dtype(dtype))
        for place, (axis, length) in enumerate(zip(axes, shape, strict=True)):
            h5ds.attach_scale(dataset, self._scale(axis, length), place)
        return dataset

    def write(self, name: str, axes: tuple[str, ...], data: ArrayLike) -> None:
        array = np.asarray(data)
        if array.dtype.kind == "U":
            # Only strings of fixed length can have checksums.
            array = np.char.encode(array, "utf-8", "replace")
        if array.dtype.kind == "S":
            array = array.astype(h5py.string_dtype("utf-8", max(1, array.itemsize)))
        fill(self.create(name, axes, array.shape, array.dtype), array)

    def _scale(self, axis: str, length: int) -> h5d.DatasetID:
        if axis not in self._scales:
            scale = self._scales[axis] = self._checksummed(axis, (length,), np.dtype(np.int64))
            fill(scale, np.arange(length))
            h5ds.set_scale(scale, axis.encode())
        return self._scales[axis]

    def _checksummed(
        self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> h5d.DatasetID:
        options = h5p.create(h5p.DATASET_CREATE)
        options.set_obj_track_times(False)
        if 0 not in shape:
            options.set_chunk(_hdf5_chunk_shape(shape, dtype.itemsize))
            options.set_fletcher32()
        kind = _stored_type(dtype)
        return h5d.create(self._group, name.encode(), kind, h5s.create_simple(shape), options)


def _stored_type(dtype: np.dtype[Any]) -> h5t.TypeID:
    return h5t.py_create(dtype, logical=True)


def _hdf5_chunk_shape(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """The last axes stay whole as far as they fit, and the next is cut into even parts."""
    chunk: list[int] = []
    room = max(1, _HDF5_CHUNK_BYTES // itemsize)
    for length in reversed(shape):
        pieces = -(-length // room)
        chunk.insert(0, -(-length // pieces))
        room = max(1, room // length)
    return tuple(chunk)


def fill(dataset: h5d.DatasetID, data: NDArray[Any], *corner: int) -> None:
    """Write an array with all the dataset's axes, starting at `corner` and at 0 on further axes."""
    if data.size:
        space = dataset.get_space()
        space.select_hyperslab(corner + (0,) * (data.ndim - len(corner)), data.shape)
        dataset.write(h5s.create_simple(data.shape), space, np.ascontiguousarray(data))


def set_attributes(group: h5py.Group, values: Mapping[str, Any]) -> None:
    """Each is text, a number or an array of numbers."""
    for name, value in values.items():
        array = np.array(str(value), _TEXT) if isinstance(value, str) else np.asarray(value)
        if h5a.exists(group.id, name.encode()):
            h5a.delete(group.id, name.encode())
        space = h5s.create_simple(array.shape)
        h5a.create(group.id, name.encode(), _stored_type(array.dtype), space).write(array)


def read_numbers(group: h5py.Group, name: str) -> NDArray[Any] | None:
    """A whole dataset; None if that name holds anything else, such as text, or nothing."""
    if name.encode() not in group.id:
        return None
    dataset = h5o.open(group.id, name.encode())
    if not isinstance(dataset, h5d.DatasetID) or (dtype := dataset.dtype).kind not in "iuf":
        return None
    # Chunks that were never written leave their part as it is.
    values = np.zeros(dataset.shape, dtype)
    if values.size:
        dataset.read(h5s.ALL, h5s.ALL, values)
    return values


def chunks(rows: int, bytes_per_row: int) -> Iterator[slice]:
    """Ranges of rows that are each small enough to hold in memory."""
    stride = max(1, _CHUNK_BYTES // max(1, bytes_per_row))
    return (slice(first, min(rows, first + stride)) for first in range(0, rows, stride))


def read_through(file: h5py.File) -> None:
    """Read every value, so that HDF5 tests every checksum. Opening an object tests that of its
    header, which holds its attributes unless they are many."""
    names = [b"."]
    h5o.visit(file.id, names.append)
    for name in names:
        node = h5o.open(file.id, name)
        if isinstance(node, h5d.DatasetID):
            _read_dataset(node)
        else:
            h5a.iterate(node, lambda name: None)


def _read_dataset(dataset: h5d.DatasetID) -> None:
    if not dataset.get_storage_size():
        return
    shape = dataset.shape
    kind = dataset.get_type()
    if kind.get_class() in (h5t.INTEGER, h5t.FLOAT):
        size = math.prod(shape) * kind.get_size()
        if size <= _CHUNK_BYTES:
            dataset.read(h5s.ALL, h5s.ALL, np.empty(size, np.uint8), kind)
            return
    if not shape:
        return
    whole = h5py.Dataset(dataset)
    for leading in np.ndindex(shape[:-3]):
        row = kind.get_size() * math.prod(shape[len(leading) + 1 :])
        for part in chunks(shape[len(leading)], row):
            whole[(*leading, part)]
