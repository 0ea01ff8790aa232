"""An array in a file, which is read only when, and as far as, its rows are asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mpiprox.common.errors import InputError
from mpiprox.readers.text import reading


@dataclass(frozen=True)
class StoredArray:
    path: Path
    name: str
    shape: tuple[int, ...]
    _read: Callable[[slice], Any]
    #: How many numbers a sparse matrix stores, if that is known without reading it.
    stored: int | None = None

    @property
    def entries(self) -> int:
        return math.prod(self.shape) if self.stored is None else self.stored

    @cached_property
    def is_text(self) -> bool:
        return self.rows(0, 1).dtype.kind in "USO"

    def rows(self, start: int, stop: int) -> Any:
        """Rows as a NumPy array, or as a SciPy one if the file holds a sparse matrix."""
        with reading(self.path, "an array"):
            return self._read(slice(start, stop))

    def numbers(self, start: int, stop: int) -> Any:
        """Rows of finite floats; any other entry is named by its place in the file."""
        rows = self.rows(start, stop)
        if rows.dtype.kind not in "biuf":
            kind = "text" if rows.dtype.kind in "US" else rows.dtype
            raise InputError(f"{self.path}: {self.name} holds {kind}, not real numbers")
        rows = rows.astype(np.float64)
        sparse = hasattr(rows, "tocoo")
        entries = rows.tocoo() if sparse else rows
        values = entries.data if sparse else rows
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

        only_row = cache(lambda: self._read(slice(1)))

        def read(rows: slice) -> Any:
            part = self._read(rows) if self.shape[1] == 1 else only_row()[:, rows]
            return (part.toarray() if hasattr(part, "toarray") else part).reshape(-1)

        return replace(self, shape=(math.prod(self.shape),), _read=read, stored=None)
