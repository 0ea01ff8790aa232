"""An array in a file, which is read only when, and as far as, its rows are asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mpiprox.common.errors import InputError
from mpiprox.readers.text import reading

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: Rows of an array as a file holds them. Only a file with a sparse matrix imports SciPy.
DenseOrSparse: TypeAlias = "NDArray[Any] | csr_array"


@dataclass(frozen=True)
class StoredArray:
    """A named array in a file. Its shape is known, and making one reads none of its entries."""

    path: Path
    name: str
    shape: tuple[int, ...]
    _read: Callable[[slice], DenseOrSparse]
    #: How many numbers a sparse matrix stores, if that is known without reading it.
    nonzeros: int | None = None

    @property
    def entries(self) -> int:
        return math.prod(self.shape) if self.nonzeros is None else self.nonzeros

    @cached_property
    def is_text(self) -> bool:
        return self.rows(0, 1).dtype.kind in "USO"

    def rows(self, start: int, stop: int) -> DenseOrSparse:
        """Rows as a NumPy array, or as a SciPy one if the file holds a sparse matrix."""
        with reading(self.path, "an array"):
            return self._read(slice(start, stop))

    def numbers(self, start: int, stop: int) -> DenseOrSparse:
        """Rows of finite floats. Any other entry is refused, with its index in the whole array."""
        rows = self.rows(start, stop)
        if rows.dtype.kind not in "biuf":
            kind = "text" if rows.dtype.kind in "US" else rows.dtype
            raise InputError(f"{self.path}: {self.name} holds {kind}, not real numbers")
        rows = rows.astype(np.float64)
        if found := _first_not_finite(rows):
            (row, *rest), value = found
            kind = "NaN" if np.isnan(value) else "infinite"
            index = [int(start + row), *rest]
            raise InputError(f"{self.path}: {self.name}{index} is {kind} (counting from 0)")
        return rows

    def as_vector(self) -> StoredArray:
        """MATLAB has no vectors: take a single row or column as one."""
        if len(self.shape) != 2 or 1 not in self.shape:
            return self

        only_row = cache(lambda: self._read(slice(1)))

        def read(rows: slice) -> NDArray[Any]:
            part = self._read(rows) if self.shape[1] == 1 else only_row()[:, rows]
            return (part.toarray() if hasattr(part, "toarray") else part).reshape(-1)

        return replace(self, shape=(math.prod(self.shape),), _read=read, nonzeros=None)


def _first_not_finite(rows: DenseOrSparse) -> tuple[list[int], float] | None:
    """The index and the value of the first such entry, if there is one."""
    if isinstance(rows, np.ndarray):
        if np.isfinite(rows).all():
            return None
        index = np.argwhere(~np.isfinite(rows))[0].tolist()
        return index, rows[tuple(index)]
    entries = rows.tocoo()
    if np.isfinite(entries.data).all():
        return None
    first = np.flatnonzero(~np.isfinite(entries.data))[0]
    return [int(entries.row[first]), int(entries.col[first])], entries.data[first]
