"""Named arrays in .npy, .npz, HDF5 and MATLAB files, read a few rows at a time."""

import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpiprox.errors import InputError, unknown
from mpiprox.readers.text import reading

SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".nc", ".mat")
_FOLDED_SIZE = 2**26


@dataclass(frozen=True)
class StoredArray:
    path: Path
    name: str
    shape: tuple[int, ...]
    _read: Callable[[slice], Any]

    def rows(self, start: int, stop: int) -> Any:
        """Rows as a NumPy array, or as a SciPy one if the file holds a sparse matrix."""
        with reading(self.path, "an array"):
            return self._read(slice(start, stop))

    def numbers(self, start: int, stop: int) -> Any:
        """Rows of finite floats; any other entry is named by its place in the file."""
        rows = self.rows(start, stop)
        if rows.dtype.kind not in "biuf":
            raise InputError(f"{self.path}: {self.name} holds {rows.dtype}, not real numbers")
        rows = rows.astype(np.float64)
        sparse = hasattr(rows, "tocoo")
        values = (entries := rows.tocoo()).data if sparse else rows
        if not np.isfinite(values).all():
            bad = tuple(np.argwhere(~np.isfinite(values))[0])
            row, *rest = (entries.row[bad], entries.col[bad]) if sparse else bad
            place = [int(start + row), *map(int, rest)]
            value = "NaN" if np.isnan(values[bad]) else "infinite"
            raise InputError(f"{self.path}: {self.name}{place} is {value} (counting from 0)")
        return rows

    def as_vector(self) -> "StoredArray":
        """MATLAB has no vectors: take a single row or column as one."""
        if len(self.shape) != 2 or 1 not in self.shape:
            return self

        def read(rows: slice) -> Any:
            return self._read(rows)[:, 0] if self.shape[1] == 1 else self._read(slice(1))[0, rows]

        return StoredArray(self.path, self.name, (math.prod(self.shape),), read)


def open_arrays(path: Path) -> dict[str, StoredArray]:
    with reading(path, f"a {path.suffix} file"):
        if path.suffix.lower() not in SUFFIXES:
            raise InputError(f"expected one of {', '.join(SUFFIXES)}")
        with path.open("rb") as file:
            magic = file.read(10)
        if magic.startswith(b"\x93NUMPY"):
            found = {path.stem: _in_memory(np.load(path, mmap_mode="r", allow_pickle=False))}
        elif path.suffix.lower() in (".npz", ".npy"):
            found = _npz(path)
        elif path.suffix.lower() == ".mat" and magic != b"MATLAB 7.3" and magic[1:4] != b"HDF":
            found = _old_matlab(path)
        else:
            found = _hdf5(path, reverse=path.suffix.lower() == ".mat")
    return {name: StoredArray(path, name, *parts) for name, parts in found.items()}


def pick(arrays: dict[str, StoredArray], name: str) -> StoredArray:
    if name not in arrays:
        raise unknown("array", name, arrays)
    return arrays[name]


_Parts = tuple[tuple[int, ...], Callable[[slice], Any]]


def _in_memory(array: Any) -> _Parts:
    return array.shape, array.__getitem__


def _npz(path: Path) -> dict[str, _Parts]:
    archive = zipfile.ZipFile(path)
    names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
    if {"format", "shape", "data"} <= set(names):
        import scipy.sparse

        return {path.stem: _in_memory(scipy.sparse.csr_array(scipy.sparse.load_npz(path)))}
    return {name: _npz_member(archive, name) for name in names}


def _npz_member(archive: zipfile.ZipFile, name: str) -> _Parts:
    """np.load would read the whole member, which holds every user's data."""
    member = archive.open(f"{name}.npy")
    formats = np.lib.format
    old = formats.read_magic(member) == (1, 0)
    read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, column_major, dtype = read_header(member)
    origin = member.tell()

    def read(rows: slice) -> Any:
        if dtype.hasobject:
            raise InputError(f"{name} holds pickled Python objects, which are never loaded")
        start, stop, _ = rows.indices(shape[0])
        rest = math.prod(shape[1:])
        if not column_major:
            member.seek(origin + start * rest * dtype.itemsize)
            data = member.read((stop - start) * rest * dtype.itemsize)
            return np.frombuffer(data, dtype).reshape(stop - start, *shape[1:])
        member.seek(origin)
        columns = max(1, _FOLDED_SIZE // (shape[0] * dtype.itemsize))
        pieces = [
            np.frombuffer(data, dtype).reshape(-1, shape[0])[:, rows].copy()
            for data in iter(lambda: member.read(columns * shape[0] * dtype.itemsize), b"")
        ]
        return np.concatenate(pieces).reshape(*shape[:0:-1], stop - start).T

    return shape, read


def _old_matlab(path: Path) -> dict[str, _Parts]:
    import scipy.io
    import scipy.sparse

    return {
        name: _in_memory(scipy.sparse.csr_array(value) if scipy.sparse.issparse(value) else value)
        for name, value in scipy.io.loadmat(path).items()
        if not name.startswith("__")
    }


def _hdf5(path: Path, reverse: bool) -> dict[str, _Parts]:
    import h5py

    found: dict[str, _Parts] = {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Group):
            if "MATLAB_sparse" in node.attrs:
                found[name] = _in_memory(_matlab_sparse(node))
        elif "MATLAB_sparse" in node.parent.attrs or name.startswith("#") or not node.shape:
            return
        elif reverse:
            found[name] = node.shape[::-1], lambda rows: node[..., rows].T
        else:
            text = h5py.check_string_dtype(node.dtype)
            found[name] = node.shape, (node.asstr() if text else node).__getitem__

    h5py.File(path, "r", locking=False).visititems(visit)
    return found


def _matlab_sparse(group: Any) -> Any:
    import scipy.sparse

    starts = group["jc"][()]
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    matrix = scipy.sparse.csc_array((group["data"][()], group["ir"][()], starts), shape=shape)
    matrix.check_format()
    return matrix.tocsr()
