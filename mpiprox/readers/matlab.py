"""The variables of MATLAB files. Each is read only when asked for, so others may be unreadable."""

from __future__ import annotations

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpiprox.common.errors import InputError
from mpiprox.readers.limits import require_room
from mpiprox.readers.stored_array import DenseOrSparse, StoredArray
from mpiprox.readers.text import first_bytes

if TYPE_CHECKING:
    import h5py

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def in_old_format(path: Path) -> list[StoredArray]:
    """Versions 4 to 7, through SciPy."""
    import scipy.io

    if first_bytes(path).startswith(b"# "):
        raise InputError("this is Octave's text format; save it with `save -v7`")
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0]:
            # A file in memory for each variable, so that one cannot spoil the others.
            sources: list[Path | IO[bytes]] = [
                one for _, one in scipy.io.matlab.varmats_from_mat(file)
            ]
        else:
            sources = [path]
    found = []
    for source in sources:
        # SciPy cannot even list an object such as a table or a datetime.
        with contextlib.suppress(TypeError):
            for name, shape, kind in scipy.io.whosmat(source, chars_as_strings=False):
                if name and not name.startswith("__"):
                    load = functools.partial(_load_old, source, name)
                    found.append(_variable(path, name, shape, kind, load))
    return found


def _load_old(source: Path | IO[bytes], name: str) -> DenseOrSparse:
    import scipy.io

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value = scipy.io.loadmat(source, variable_names=[name], chars_as_strings=False)[name]
    if isinstance(value, str):  # SciPy puts its complaint in the variable's place
        raise InputError(f"{name} is damaged ({value})")
    return value


def in_hdf5(path: Path, file: h5py.File) -> list[StoredArray]:
    """Version 7.3, which is HDF5 with the axes reversed."""
    found = []

    def visit(name: str, node: h5py.HLObject) -> None:
        if name.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        kind = _class_of(node)
        load = functools.partial(_load_node, node)
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            found.append(_variable(path, name, shape, "sparse", load))
        elif not getattr(node, "shape", None) or "MATLAB_empty" in node.attrs:
            return
        elif kind in _NUMERIC:
            found.append(StoredArray(path, name, node.shape[::-1], lambda rows: node[..., rows].T))
        else:
            found.append(_variable(path, name, node.shape[::-1], kind, load))

    file.visititems(visit)
    return found


def _class_of(node: h5py.HLObject) -> str:
    kind = node.attrs.get("MATLAB_class", "double")
    return kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)


def _load_node(node: h5py.HLObject) -> DenseOrSparse:
    """A variable of version 7.3, in the layout that SciPy gives for an older version."""
    if "MATLAB_sparse" in node.attrs:
        import scipy.sparse

        starts = node["jc"][()]
        # A matrix of zeros has no entries to store.
        data, rows = (node[part][()] if part in node else np.zeros(0) for part in ("data", "ir"))
        shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
        return scipy.sparse.csc_array((data, np.array(rows, np.int64), starts), shape=shape)
    if "MATLAB_empty" in node.attrs:
        return np.zeros((0, 0), dtype="U1")
    value = node[()].T
    if _class_of(node) == "char":
        return np.ascontiguousarray(value, dtype=np.uint32).view("U1")
    if _class_of(node) == "cell":
        for index in np.ndindex(value.shape):
            value[index] = _load_node(node.file[value[index]])
    return value


def _variable(
    path: Path, name: str, shape: tuple[int, ...], kind: str, load: Callable[[], DenseOrSparse]
) -> StoredArray:
    """A variable that has to be loaded whole, which happens when its first rows are wanted."""
    entries = max(shape) if kind in ("sparse", "logical") else math.prod(shape)

    @functools.cache
    def whole() -> DenseOrSparse:
        if kind not in {*_NUMERIC, "sparse", "char", "cell"}:
            raise InputError(
                f"{name} is a MATLAB {kind}; save it as a matrix, or as text with cellstr({name})"
            )
        require_room(8 * entries, f"the {entries:,} entries of {name}", distributed=False)
        value = load()
        if hasattr(value, "tocsc"):
            import scipy.sparse

            value.tocsc().check_format()
            return scipy.sparse.csr_array(value)
        if kind == "cell":
            cells = [_content(name, cell) for cell in value.reshape(-1)]
            return np.array(cells).reshape(value.shape)
        return _words(value) if kind == "char" else value

    if kind == "char":
        # Each row is a word; a single row has a letter for each example.
        shape = (shape[0] if shape[0] > 1 else shape[-1],)
    nonzeros = entries if kind in ("sparse", "logical") else None
    return StoredArray(path, name, tuple(map(int, shape)), lambda rows: whole()[rows], nonzeros)


def _words(letters: NDArray[np.str_]) -> NDArray[np.str_]:
    return letters[0] if len(letters) == 1 else np.array(["".join(row) for row in letters])


def _content(name: str, cell: NDArray[Any]) -> str | float:
    if cell.dtype.kind == "U" and cell.size and len(cell) == 1:
        return "".join(cell[0])
    if cell.dtype.kind in "biuf" and cell.size == 1:
        return float(cell.item())
    raise InputError(f"each cell of {name} must hold one word or one number")
