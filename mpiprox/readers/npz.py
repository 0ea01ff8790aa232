"""The arrays of an .npz file. np.load would read a whole member, which holds every user's data."""

import functools
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from mpiprox.common.errors import InputError
from mpiprox.readers.limits import require_room
from mpiprox.readers.spool import Spool
from mpiprox.readers.stored_array import StoredArray

#: A member is unpacked once the bytes that were skipped to reach rows are this many times its size.
_MOST_SKIPS = 4
_PIECE = 2**24


def in_npz(path: Path) -> list[StoredArray]:
    archive, arrays = zipfile.ZipFile(path), {}
    for name in (name[:-4] for name in archive.namelist() if name.endswith(".npy")):
        member = _Member(archive, name)
        arrays[name] = StoredArray(path, name, member.shape, member.read)
    if not {"format", "shape", "data"} <= arrays.keys():
        return list(arrays.values())
    shape, entries = tuple(arrays["shape"].rows(0, 2).tolist()), arrays["data"].entries

    @functools.cache
    def whole() -> Any:
        import scipy.sparse

        require_room(24 * entries + 8 * shape[0], f"its {entries:,} entries", dealt=False)
        matrix = scipy.sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return scipy.sparse.csr_array(matrix)

    return [StoredArray(path, path.stem, shape, lambda rows: whole()[rows], entries)]


class _Member:
    """A stream, in which a step back costs a new read from the start."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._name, self._stream = name, archive.open(f"{name}.npy")
        formats = np.lib.format
        old = formats.read_magic(self._stream) == (1, 0)
        read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        self.shape, self._column_major, self._dtype = read_header(self._stream)
        self._origin, self._skipped = self._stream.tell(), 0
        self._size = math.prod(self.shape) * self._dtype.itemsize

    def read(self, rows: slice) -> Any:
        if self._dtype.hasobject:
            raise InputError(f"{self._name} holds pickled Python objects, which are never loaded")
        if self._column_major or self._skipped > _MOST_SKIPS * self._size:
            return self._unpacked[rows]
        start, stop, _ = rows.indices(self.shape[0])
        row_size = math.prod(self.shape[1:]) * self._dtype.itemsize
        offset, now = start * row_size, self._stream.tell() - self._origin
        self._skipped += offset - now if offset >= now else offset
        self._stream.seek(self._origin + offset)
        data = self._stream.read((stop - start) * row_size)
        return np.frombuffer(data, self._dtype).reshape(stop - start, *self.shape[1:])

    @functools.cached_property
    def _unpacked(self) -> Any:
        spool = Spool(np.uint8)
        self._stream.seek(self._origin)
        while data := self._stream.read(min(_PIECE, self._size - spool.length)):
            spool.append(np.frombuffer(data, np.uint8))
        order: Any = "F" if self._column_major else "C"
        return spool.mapped().view(self._dtype).reshape(self.shape, order=order)
