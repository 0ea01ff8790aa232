"""Named arrays in .npy, .npz, HDF5 and MATLAB files, whose kind is told by their content."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpiprox.common.errors import InputError, unknown
from mpiprox.readers import matlab
from mpiprox.readers.npz import in_npz
from mpiprox.readers.stored_array import StoredArray
from mpiprox.readers.text import first_bytes, reading

if TYPE_CHECKING:
    import h5py

SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".nc", ".mat")
#: The bytes with which such files start.
_NUMPY = b"\x93NUMPY"
_HDF5 = b"\x89HDF"
# What MATLAB's `save -ascii` writes.
_ASCII_MATRIX = re.compile(rb"\s*[-+.\d][-+.\deE\s]*")


def holds_arrays(path: Path) -> bool:
    magic = first_bytes(path, 128)
    is_matlab = magic.startswith(b"MATLAB") and magic.endswith((b"IM", b"MI"))
    if path.suffix.lower() == ".mat" and _ASCII_MATRIX.fullmatch(magic):
        return False
    return path.suffix.lower() in SUFFIXES or is_matlab or magic.startswith((_NUMPY, _HDF5))


def open_arrays(path: Path) -> dict[str, StoredArray]:
    with reading(path, f"a {path.suffix} file"):
        if not holds_arrays(path):
            raise InputError(f"expected one of {', '.join(SUFFIXES)}, in binary form")
        magic = first_bytes(path, 1024)
        is_matlab = magic.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
        if magic.startswith(_NUMPY):
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            found = [StoredArray(path, path.stem, array.shape, array.__getitem__)]
        elif magic.startswith(b"PK") or path.suffix.lower() in (".npz", ".npy"):
            found = in_npz(path)
        elif not is_matlab:
            found = _hdf5(path, open_hdf5(path))
        elif magic.startswith(_HDF5) or magic[512:].startswith(_HDF5):
            found = matlab.in_hdf5(path, open_hdf5(path))
        else:
            found = matlab.in_old_format(path)
    return {array.name: array for array in found}


def pick(arrays: dict[str, StoredArray], name: str) -> StoredArray:
    if name not in arrays:
        raise unknown("array", name, arrays)
    return arrays[name]


def open_hdf5(path: Path) -> h5py.File:
    import h5py

    try:
        # HDF5's locks fail on some NFS mounts, and if another process has the file open to write.
        return h5py.File(path, "r", locking=False)
    except OSError:
        # If the file is open in this process, HDF5 insists on the way of locking chosen there.
        return h5py.File(path, "r")


def _hdf5(path: Path, file: h5py.File) -> list[StoredArray]:
    import h5py

    found = []

    def read(node: h5py.Dataset, rows: slice) -> NDArray[Any]:
        return (node.asstr() if h5py.check_string_dtype(node.dtype) else node)[rows]

    def visit(name: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Dataset) and node.shape:
            found.append(StoredArray(path, name, node.shape, functools.partial(read, node)))

    file.visititems(visit)
    return found
