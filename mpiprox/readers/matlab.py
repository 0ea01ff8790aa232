"""The variables of MATLAB files. None is read before it is asked for, so no other can matter."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mpiprox.common.errors import InputError
from mpiprox.readers.limits import require_room
from mpiprox.readers.stored_array import StoredArray
from mpiprox.readers.text import first_bytes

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
            pieces: list[Any] = [piece for _, piece in scipy.io.matlab.varmats_from_mat(file)]
        else:
            pieces = [path]
    found = []
    for piece in pieces:
        # SciPy cannot even list an object such as a table or a datetime.
        with contextlib.suppress(TypeError):
            for name, shape, kind in scipy.io.whosmat(piece, chars_as_strings=False):
                if name and not name.startswith("__"):
                    load = functools.partial(_load_old, piece, name)
                    found.append(_variable(path, name, shape, kind, load))
    return found


def _load_old(piece: Any, name: str) -> Any:
    import scipy.io

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value = scipy.io.loadmat(piece, variable_names=[name], chars_as_strings=False)[name]
    if isinstance(value, str):  # SciPy puts its complaint in the variable's place
        raise InputError(f"{name} is damaged ({value})")
    return value


def in_hdf5(path: Path, file: Any) -> list[StoredArray]:
    """Version 7.3, which is HDF5 with the axes reversed."""
    found = []

    def visit(name: str, node: Any) -> None:
        if name.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        kind, load = _class_of(node), functools.partial(_load_node, node)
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


def _class_of(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "double")
    return kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)


def _load_node(node: Any) -> Any:
    """As SciPy gives it from an older file."""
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
        for place in np.ndindex(value.shape):
            value[place] = _load_node(node.file[value[place]])
    return value


def _variable(
    path: Path, name: str, shape: tuple[int, ...], kind: str, load: Callable[[], Any]
) -> StoredArray:
    """One that has to be loaded whole."""
    entries = max(shape) if kind in ("sparse", "logical") else math.prod(shape)

    @functools.cache
    def whole() -> Any:
        if kind not in {*_NUMERIC, "sparse", "char", "cell"}:
            raise InputError(
                f"{name} is a MATLAB {kind}; save it as a matrix, or as text with cellstr({name})"
            )
        require_room(8 * entries, f"the {entries:,} entries of {name}", dealt=False)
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
    stored = entries if kind in ("sparse", "logical") else None
    return StoredArray(path, name, tuple(map(int, shape)), lambda rows: whole()[rows], stored)


def _words(letters: Any) -> Any:
    return letters[0] if len(letters) == 1 else np.array(["".join(row) for row in letters])


def _content(name: str, cell: Any) -> str | float:
    if cell.dtype.kind == "U" and cell.size and len(cell) == 1:
        return "".join(cell[0])
    if cell.dtype.kind in "biuf" and cell.size == 1:
        return float(cell.item())
    raise InputError(f"each cell of {name} must hold one word or one number")
