"""The matrix Q of an MPS file's quadratic cost, xᵀQx/2.

QUADOBJ and QSECTION give each pair of columns once, in either order. QMATRIX gives all of Q. HiGHS
adds up an entry that stands twice, but some writers mean both triangles by that, so it is refused.
"""

from __future__ import annotations

from array import array
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: By how much two mirrored entries may differ, relative to their size.
_ROUNDING = 1e-12


class QuadraticEntries:
    """Collects the entries of Q."""

    def __init__(self) -> None:
        self._rows = array("q")
        self._columns = array("q")
        self._values = array("d")

    def add(self, section: str, first: int, second: int, value: float) -> None:
        self._append(first, second, value)
        if section != "QMATRIX" and first != second:
            self._append(second, first, value)

    def _append(self, row: int, column: int, value: float) -> None:
        self._rows.append(row)
        self._columns.append(column)
        self._values.append(value)

    def matrix(self, names: list[str]) -> csr_array | None:
        """Q for the columns with these names; None if it is zero."""
        import scipy.sparse

        d = len(names)
        rows = np.array(self._rows)
        columns = np.array(self._columns)
        places, counts = np.unique(rows * d + columns, return_counts=True)
        for place in places[counts > 1]:
            raise InputError(
                f"the quadratic term of {names[place // d]} and {names[place % d]} stands twice; "
                "QUADOBJ and QSECTION take one triangle of the matrix, and QMATRIX takes both"
            )
        matrix = scipy.sparse.csr_array((np.array(self._values), (rows, columns)), shape=(d, d))
        is_uneven = abs(matrix - matrix.T) > _ROUNDING * abs(matrix)
        for i, j in zip(*is_uneven.nonzero(), strict=True):
            raise InputError(
                f"QMATRIX is not symmetric: it has {matrix[i, j]} for {names[i]} and {names[j]}, "
                f"but {matrix[j, i]} the other way round; one triangle alone belongs in QUADOBJ"
            )
        symmetric = ((matrix + matrix.T) / 2).tocsr()
        symmetric.eliminate_zeros()
        return symmetric if symmetric.nnz else None
