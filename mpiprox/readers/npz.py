"""The arrays of an .npz file. np.load would read a whole member, which holds every user's data."""

import functools
import math
import zipfile
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mpiprox.common.errors import InputError
from mpiprox.readers.limits import require_room
from mpiprox.readers.spool import Spool
from mpiprox.readers.stored_array import DenseOrSparse, StoredArray

#: A member is unpacked once the bytes that were skipped to reach rows are this many times its size.
_MOST_SKIPS = 4
_CHUNK_BYTES = 2**24


def in_npz(path: Path) -> list[StoredArray]:
    """Its members, or the one sparse matrix that SciPy has saved as several."""
    archive = zipfile.ZipFile(path)
    arrays = {}
    for name in (name[:-4] for name in archive.namelist() if name.endswith(".npy")):
        member = _Member(archive, name)
        arrays[name] = StoredArray(path, name, member.shape, member.read)
    if not {"format", "shape", "data"} <= arrays.keys():
        return list(arrays.values())
    shape = tuple(arrays["shape"].rows(0, 2).tolist())
    entries = arrays["data"].entries

    @functools.cache
    def whole() -> DenseOrSparse:
        import scipy.sparse

        require_room(24 * entries + 8 * shape[0], f"its {entries:,} entries", distributed=False)
        matrix = scipy.sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return scipy.sparse.csr_array(matrix)

    return [StoredArray(path, path.stem, shape, lambda rows: whole()[rows], entries)]


class _Member:
    """One array of the archive, read as a stream in which a step back starts again at the top.

    If it is stored by columns, or its rows are often wanted out of order, it is unpacked into a
    `Spool` instead.
    """

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._name = name
        self._stream = archive.open(f"{name}.npy")
        formats = np.lib.format
        old = formats.read_magic(self._stream) == (1, 0)
        read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        self.shape, self._column_major, self._dtype = read_header(self._stream)
        self._origin = self._stream.tell()
        self._skipped = 0
        self._size = math.prod(self.shape) * self._dtype.itemsize

    def read(self, rows: slice) -> NDArray[Any]:
        if self._dtype.hasobject:
            raise InputError(f"{self._name} holds pickled Python objects, which are never loaded")
        if self._column_major or self._skipped > _MOST_SKIPS * self._size:
            return self._unpacked[rows]
        start, stop, _ = rows.indices(self.shape[0])
        row_size = math.prod(self.shape[1:]) * self._dtype.itemsize
        offset = start * row_size
        now = self._stream.tell() - self._origin
        self._skipped += offset - now if offset >= now else offset
        self._stream.seek(self._origin + offset)
        data = self._stream.read((stop - start) * row_size)
        return np.frombuffer(data, self._dtype).reshape(stop - start, *self.shape[1:])

    @functools.cached_property
    def _unpacked(self) -> NDArray[Any]:
        spool = Spool(np.uint8)
        self._stream.seek(self._origin)
        while data := self._stream.read(min(_CHUNK_BYTES, self._size - spool.length)):
            spool.append(np.frombuffer(data, np.uint8))
        order: Literal["F", "C"] = "F" if self._column_major else "C"
        return spool.mapped().view(self._dtype).reshape(self.shape, order=order)
