"""Slabs lower_j ≤ ⟨a_j, x⟩ ≤ upper_j, with half-spaces and hyperplanes, on kernels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mpiprox import kernels
from mpiprox.common.arrays import Floats, Ints, as_one_user, real_array, sums_by
from mpiprox.common.errors import InputError
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.linear_map import MatrixLike

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression


class Slabs(ConvexSet):
    """The slabs lower_j ≤ ⟨rows_j, x⟩ ≤ upper_j. Each is a set of its own, drawn on its own.

    `project` visits the slabs in turn, which need not give a point of their intersection.

    Args:
        rows: A NumPy or SciPy sparse matrix of shape (n, d), or a vector for a single slab.
        lower: Of shape (n,), or one number for all. It may be −inf.
        upper: The same; it may be inf.

    >>> Slabs([0, 2], -2, 2).project(np.array([5.0, 3]))
    array([5., 1.])
    """

    batched = True

    def __init__(self, rows: Any, lower: ArrayLike, upper: ArrayLike) -> None:
        # The rows are stored as in CSR: row j has the entries ends[j] to ends[j + 1] of `normals`,
        # in these columns. Dense rows need no columns.
        self.columns: Ints | None = None
        if hasattr(rows, "tocsr"):
            matrix = rows.reshape(-1, rows.shape[-1]).tocsr(copy=True)
            if ((matrix.indices < 0) | (matrix.indices >= matrix.shape[1])).any():
                raise InputError(f"the rows name a column outside 0 to {matrix.shape[1] - 1}")
            matrix.sum_duplicates()
            entries = real_array("the stored entries of rows", matrix.data, 1)
            self.ends = matrix.indptr.astype(np.int64)
            self.columns = matrix.indices.astype(np.int64)
        else:
            matrix = np.atleast_2d(real_array("rows", rows, 1, 2))
            entries = matrix.reshape(-1)
            self.ends = np.arange(len(matrix) + 1) * matrix.shape[1]
        self.count, self.dimension = matrix.shape
        bounds = np.empty((self.count, 2))
        bounds[:, 0] = self._checked_bound("lower", lower)
        bounds[:, 1] = self._checked_bound("upper", upper)
        row_of_entry = np.arange(self.count).repeat(self.ends[1:] - self.ends[:-1])
        lengths = np.sqrt(sums_by(row_of_entry, entries**2, self.count))
        if not np.isfinite(lengths).all():
            raise InputError(f"row {np.argmax(lengths)} is too long to scale to unit length")
        _refuse_empty(bounds, lengths)
        lengths[lengths == 0] = 1
        #: The rows' norms as given. `normals` and `bounds` are divided by them.
        self.lengths = lengths
        self.normals = entries / lengths[row_of_entry]
        self.bounds = bounds / lengths[:, None]

    def _checked_bound(self, name: str, data: ArrayLike) -> Floats:
        bound = real_array(f"{name} bound", data, 0, 1, infinite=True)
        if bound.ndim and len(bound) != self.count:
            raise InputError(f"{self.count} rows need as many {name} bounds, not {len(bound)}")
        return bound

    def project(self, x: Floats) -> Floats:
        """Project x, of shape (..., d), onto the first slab, then the second, and so on."""
        if x.shape[-1] != self.dimension:
            raise InputError(f"the rows have dimension {self.dimension}, and x {x.shape[-1]}")
        points = as_one_user(x)
        starts = np.array([0, self.count])
        travelled = np.zeros(points.shape[:2])
        stored = self.ends, self.columns, self.normals, self.bounds
        kernels.sweep_slabs(points, starts, *stored, travelled)
        return points.reshape(x.shape)

    def matrix(self) -> Any:
        """The unit normals as a NumPy or SciPy matrix."""
        if self.columns is None:
            return self.normals.reshape(self.count, self.dimension or 0)
        import scipy.sparse

        parts = self.normals, self.columns, self.ends
        return scipy.sparse.csr_array(parts, shape=(self.count, self.dimension))

    def as_given(self) -> tuple[Any, Floats, Floats]:
        """The rows at their own lengths, and their lower and upper bounds."""
        rows = self.matrix() * self.lengths[:, None]
        lower, upper = self.bounds.T * self.lengths
        return rows if self.columns is None else rows.tocsr(), lower, upper

    def conic(self, x: Expression) -> list[Constraint]:
        matrix = self.matrix()
        lower, upper = self.bounds.T
        is_equation = lower == upper
        constraints = []
        if is_equation.any():
            constraints.append(matrix[is_equation] @ x == upper[is_equation])
        if (rows := ~is_equation & np.isfinite(lower)).any():
            constraints.append(matrix[rows] @ x >= lower[rows])
        if (rows := ~is_equation & np.isfinite(upper)).any():
            constraints.append(matrix[rows] @ x <= upper[rows])
        return constraints


class HalfSpaces(Slabs):
    """The half-spaces ⟨rows_j, x⟩ ≤ bounds_j. Each is a set of its own, drawn on its own.

    `project` visits them in turn, which need not give a point of their intersection.

    Args:
        rows: A NumPy or SciPy sparse matrix of shape (n, d), or a vector for a single one.
        bounds: Of shape (n,), or one number for all.
    """

    def __init__(self, rows: MatrixLike, bounds: ArrayLike) -> None:
        super().__init__(rows, -np.inf, bounds)


class Hyperplanes(Slabs):
    """The hyperplanes ⟨rows_j, x⟩ = levels_j. Each is a set of its own, drawn on its own.

    `project` visits them in turn. `AffineSubspace` projects onto all of them at once.

    Args:
        rows: A NumPy or SciPy sparse matrix of shape (n, d), or a vector for a single one.
        levels: Of shape (n,), or one number for all.
    """

    def __init__(self, rows: MatrixLike, levels: ArrayLike) -> None:
        super().__init__(rows, levels, levels)


def _refuse_empty(bounds: Floats, lengths: Floats) -> None:
    lower, upper = bounds.T
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    empty |= (lengths == 0) & ((lower > 0) | (upper < 0))
    if empty.any():
        row = int(np.argmax(empty))
        middle = "⟨row, x⟩" if lengths[row] else "0 (the row is all zero)"
        raise InputError(
            f"no point satisfies row {row}: {lower[row]:g} ≤ {middle} ≤ {upper[row]:g}"
        )
