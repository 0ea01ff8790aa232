"""A user's matrix, applied so that one point's bits never depend on the other points."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mpiprox import kernels
from mpiprox.common.arrays import Floats, Ints, aligned_zeros, as_one_user, real_array
from mpiprox.common.errors import InputError
from mpiprox.network.spectrum import largest_eigenvalue
from mpiprox.operators.binding import LANES, Binding, bind, padded

MOST_DENSE_ENTRIES = 2**27
#: The norm of a larger matrix comes from an iteration, and not from a full SVD.
_MOST_ENTRIES_TO_FACTOR = 2**20
#: With fewer rows, a panel would be mostly padding.
_FEWEST_ROWS_FOR_PANELS = 4
#: A longer row fills the SIMD lanes by itself.
_MOST_COLUMNS_FOR_PANELS = 256


class SparseMatrix(Protocol):
    """Any of SciPy's sparse types, which cannot be named without importing SciPy."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def tocsr(self) -> Any: ...


#: What an argument such as `rows` may be.
MatrixLike = ArrayLike | SparseMatrix


class LinearMap:
    """The map x ↦ A x, for a dense or a sparse A that a user has given.

    It checks A once, and caches what is derived from it. Dense products go through a kernel and not
    through BLAS, whose order of summation changes with the number of points.
    """

    def __init__(self, matrix: Any, name: str = "rows") -> None:
        self.sparse = hasattr(matrix, "tocsr")
        if self.sparse:
            self.matrix = matrix.tocsr().astype(np.float64)
            columns = self.matrix.indices
            if len(columns) and not 0 <= columns.min() <= columns.max() < matrix.shape[1]:
                raise InputError(f"the {name} name a column outside 0 to {matrix.shape[1] - 1}")
            real_array(f"the stored entries of {name}", self.matrix.data, 1)
        else:
            self.matrix = np.atleast_2d(real_array(name, matrix, 1, 2))
        self.rows, self.columns = self.matrix.shape

    def __call__(self, x: Floats) -> Floats:
        if not self.rows or not self.columns:
            return np.zeros((*x.shape[:-1], self.rows))
        points = as_one_user(x)[0]
        if self.sparse:
            product = np.ascontiguousarray((self.matrix @ points.T).T)
        else:
            product = np.empty((len(points), self.rows))
            kernels.multiply(self.matrix, points, product)
        return product.reshape(*x.shape[:-1], self.rows)

    @cached_property
    def transpose(self) -> "LinearMap":
        return LinearMap(self.matrix.T)

    @cached_property
    def dense(self) -> Floats:
        if not self.sparse:
            return self.matrix
        if self.rows * self.columns > MOST_DENSE_ENTRIES:
            raise InputError(
                f"a prox over {self.rows} × {self.columns} rows is past the limit of "
                f"{MOST_DENSE_ENTRIES:,} entries; use more users, or the subgradient algorithm"
            )
        return self.matrix.toarray()

    def binding(self) -> Binding:
        """For the kernels, with no copy of the entries."""
        if not self.sparse:
            return bind("matrix", self.columns, self.matrix, None, None, None, None)
        ends = self.matrix.indptr.astype(np.int64)
        columns = self.matrix.indices.astype(np.int64)
        return bind("matrix", self.columns, None, ends, columns, self.matrix.data, None)

    def binding_with_panels(self) -> Binding:
        """The same, plus a copy of short dense rows in panels: `LANES` rows, stored by columns."""
        suits = self.rows >= _FEWEST_ROWS_FOR_PANELS and self.columns <= _MOST_COLUMNS_FOR_PANELS
        if self.sparse or not suits:
            return self.binding()
        by_panel = padded(self.matrix).reshape(-1, LANES, self.columns).swapaxes(1, 2)
        panels = aligned_zeros(by_panel.shape)
        panels[...] = by_panel
        return bind("matrix", self.columns, self.matrix, None, None, None, panels)

    @cached_property
    def squared_norm(self) -> float:
        """The square of the largest singular value."""
        if self.rows * self.columns <= _MOST_ENTRIES_TO_FACTOR:
            return float(np.linalg.svd(self.dense, full_matrices=False)[1].max(initial=0) ** 2)
        tall = self.matrix if self.rows >= self.columns else self.matrix.T
        unit = float(abs(tall).max()) ** 2 or 1
        return unit * largest_eigenvalue(lambda x: tall.T @ (tall @ x) / unit, tall.shape[1])

    @property
    def longest_squared_row(self) -> float:
        """The largest ‖row‖², or 0 if there are no rows."""
        return float(np.asarray(self.squares().sum(axis=1)).max(initial=0))

    def squares(self) -> Any:
        """The matrix with each entry squared. It is sparse if the matrix is."""
        return self.matrix.multiply(self.matrix) if self.sparse else self.matrix**2

    def sampled_gradient(
        self, x: Floats, uniform: Floats, derivatives: Callable[[Floats, Ints], Floats]
    ) -> Floats:
        """An estimate of the gradient of Σ_r φ_r(⟨row_r, x⟩), from rows drawn with replacement.

        `derivatives(activities, rows)` gives φ_r′ for those rows, at their activities ⟨row_r, x⟩.
        A batch that is as large as the matrix takes every row once.
        """
        gradient = np.zeros(x.shape)
        for point, numbers, out in zip(x, uniform, gradient, strict=True):
            if len(numbers) < self.rows:
                drawn = (numbers * self.rows).astype(np.int64)
            else:
                drawn = np.arange(self.rows)
            batch = self.matrix[drawn]
            out[...] = derivatives(batch @ point, drawn) @ batch * (self.rows / max(len(drawn), 1))
        return gradient

    def one_per_row(self, name: str, data: ArrayLike) -> Floats:
        """A number or a vector, checked, as a vector with an entry for each row."""
        values = real_array(name, data, 0, 1)
        if values.ndim and len(values) != self.rows:
            raise InputError(f"{self.rows} rows need as many {name}, not {len(values)}")
        return np.full(self.rows, values)
