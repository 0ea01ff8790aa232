"""All the rows of a rank's users, slabs and losses alike, as one compressed matrix."""

import copy
from typing import Any

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Floats, Ints, offsets, sums_by
from mpiprox.methods.pdhg.sums import finite, or_one
from mpiprox.operators.terms import RowTerms


class Rows:
    """The arrays by row are those of `RowTerms`, in order of user."""

    def __init__(self, terms: list[list[RowTerms]], d: int) -> None:
        self.d, self.users = d, len(terms)
        every = [term for own in terms for term in own]
        counts = [sum(len(term.low) for term in own) for own in terms]
        self.starts, self.user = offsets(counts), np.repeat(np.arange(self.users), counts)
        self.low, self.high, self.least, self.most, self.softness = (
            np.concatenate([np.empty(0), *(getattr(term, name) for term in every)])
            for name in ("low", "high", "least", "most", "softness")
        )
        flags = np.array([term.logistic for term in every], dtype=bool)
        self.logistic = np.repeat(flags, [len(term.low) for term in every])
        self.is_slab = np.isinf(self.least) & (self.softness == 0)
        self.has_losses, self.has_squares = not self.is_slab.all(), bool(self.softness.any())
        #: The larger of each row's finite sides.
        self.side = np.maximum(np.abs(finite(self.low)), np.abs(finite(self.high)))
        self._store([_tidy(term.matrix) for term in every])

    def _store(self, matrices: list[Any]) -> None:
        dense = [isinstance(matrix, np.ndarray) for matrix in matrices]
        lengths: list[Any] = [np.empty(0, np.int64)]
        values, columns = [np.empty(0)], lengths.copy()
        for matrix, is_dense in zip(matrices, dense, strict=True):
            lengths.append(np.full(len(matrix), self.d) if is_dense else np.diff(matrix.indptr))
            values.append(matrix.reshape(-1) if is_dense else matrix.data)
            if not all(dense):
                every = np.arange(self.d)
                columns.append(np.tile(every, len(matrix)) if is_dense else matrix.indices)
        self.ends, self.values = offsets(np.concatenate(lengths)), np.concatenate(values)
        self.columns: Ints | None = None if all(dense) else np.concatenate(columns)

    def __len__(self) -> int:
        return len(self.user)

    @property
    def stored(self) -> tuple[Ints, Ints, Ints | None, Floats]:
        return self.starts, self.ends, self.columns, self.values

    def with_values(self, values: Floats) -> "Rows":
        changed = copy.copy(self)
        changed.values = values
        return changed

    def of_user(self, user: int) -> "Rows":
        """For products with one user's rows; arrays by row still have all the rank's."""
        own = copy.copy(self)
        own.users, own.starts = 1, self.starts[user : user + 2]
        return own

    def entries(self) -> tuple[Ints, Ints]:
        """Each stored value's row and column."""
        row = np.repeat(np.arange(len(self)), np.diff(self.ends))
        return row, np.tile(np.arange(self.d), len(self)) if self.columns is None else self.columns

    def dense(self, user: int) -> Floats:
        """A view of a user's rows, if all rows are stored in full."""
        return self.values.reshape(-1, self.d)[self.starts[user] : self.starts[user + 1]]

    def times(self, x: Floats, sizes: Floats | None = None) -> Floats:
        """⟨row, x⟩ for one x or one for each user. `sizes` is filled with ⟨|row|, |x|⟩."""
        points, levels = np.empty((self.users, 1, self.d)), np.empty(len(self))
        points[:, 0] = x
        kernels.rows_times(*self.stored, points, levels, sizes)
        return levels

    def times_and_sizes(self, x: Floats) -> tuple[Floats, Floats]:
        sizes = np.empty(len(self))
        return self.times(x, sizes), sizes

    def combined(self, y: Any) -> tuple[Floats, Floats]:
        """For each user, Σ y_r row_r and Σ |y_r row_r|."""
        sums, sizes = np.empty((2, self.users, 1, self.d))
        kernels.times_rows(*self.stored, np.ascontiguousarray(y, np.float64), sums, sizes)
        return sums[:, 0], sizes[:, 0]

    def curvatures(self) -> Floats:
        """For each user, the diagonal of the Hessian of its squared losses."""
        if not self.has_squares:
            return np.zeros((self.users, self.d))
        is_squared = np.isinf(self.least) & ~self.is_slab
        return self.with_values(self.values**2).combined(is_squared / or_one(self.softness))[0]

    def by_user(self, values: Any) -> Floats:
        return sums_by(self.user, values, self.users)

    def largest_by_user(self, values: Floats) -> Floats:
        largest = np.zeros(self.users)
        np.maximum.at(largest, self.user, values)
        return largest

    def excess(self, levels: Floats) -> Floats:
        """How far each level lies beyond its slab, its kink or its target."""
        return levels - np.clip(levels, self.low, self.high)

    def losses(self, excess: Floats) -> Floats:
        """φ_r, with zero for slabs."""
        if not self.has_losses:
            return np.zeros(len(self))
        slope = np.clip(excess / or_one(self.softness), self.least, self.most)
        slope = np.where(
            self.softness > 0, slope, finite(np.where(excess > 0, self.most, self.least))
        )
        values = slope * (excess - self.softness * slope / 2)
        at = self.logistic
        span = self.most[at] - self.least[at]
        values[at] += span * np.log1p(np.exp(-np.abs(excess[at])))
        return values

    def support(self, y: Floats) -> Floats:
        return y * finite(np.where(y > 0, self.high, self.low))

    def conjugates(self, y: Floats) -> Floats:
        """φ_r*(y_r), for duals that are possible."""
        if not self.has_losses:
            return self.support(y)
        values, at = self.support(y) + self.softness * y * y / 2, self.logistic
        span = self.most[at] - self.least[at]
        for distance in y[at] - self.least[at], self.most[at] - y[at]:
            values[at] += distance * np.log(or_one(distance / span))
        return values

    def possible(self, y: Floats) -> Floats:
        """The nearest duals at which the conjugates are finite."""
        least = np.where(np.isinf(self.low), 0, self.least)
        return np.clip(y, least, np.where(np.isinf(self.high), 0, self.most))


def _tidy(matrix: Any) -> Any:
    """A sparse row with all d entries must have them in order."""
    if isinstance(matrix, np.ndarray):
        return matrix
    matrix = matrix.tocsr(copy=True)
    matrix.sum_duplicates()
    return matrix
