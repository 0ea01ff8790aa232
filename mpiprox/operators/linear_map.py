"""A user's matrix, applied so that one point's bits never depend on the other points."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiprox import kernels
from mpiprox.arrays import Floats, as_block, real_array
from mpiprox.errors import InputError

MOST_DENSE_ENTRIES = 2**27


class LinearMap:
    def __init__(self, matrix: Any, name: str = "rows") -> None:
        self.sparse = hasattr(matrix, "tocsr")
        if self.sparse:
            self.matrix = matrix.tocsr().astype(np.float64)
            real_array(f"the stored entries of {name}", self.matrix.data, 1)
        else:
            self.matrix = np.atleast_2d(real_array(name, matrix, 1, 2))
        self.rows, self.columns = self.matrix.shape

    def __call__(self, x: Floats) -> Floats:
        if not self.rows or not self.columns:
            return np.zeros((*x.shape[:-1], self.rows))
        points = as_block(x)[0]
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

    def one_per_row(self, name: str, data: ArrayLike) -> Floats:
        values = real_array(name, data, 0, 1)
        if values.ndim and len(values) != self.rows:
            raise InputError(f"{self.rows} rows need as many {name}, not {len(values)}")
        return np.full(self.rows, values)
