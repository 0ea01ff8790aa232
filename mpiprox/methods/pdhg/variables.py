"""An exact change of variables x = S x′ that takes the correlations out of the rows of losses."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprox.common.arrays import Bools, Floats, offsets
from mpiprox.methods.pdhg.rows import Rows
from mpiprox.methods.pdhg.sums import or_one, totals
from mpiprox.operators.linear_map import LinearMap
from mpiprox.runtime.optimality import can_whiten
from mpiprox.runtime.users import Users

#: A combination of columns this much shorter than they are is taken for zero.
_DEPENDENT = 1e-11
#: The errors of the axes may put this share of a row into such a combination.
_TRACE = 1e-5


@dataclass(frozen=True)
class Variables:
    """S and its inverse, or None if nothing is changed. Duals change by the transposed inverse."""

    forward: LinearMap | None = None
    inverse: LinearMap | None = None
    is_white: bool = False

    def to_own(self, x: Floats) -> Floats:
        return self.forward(x) if self.forward else x.copy()

    def from_own(self, x: Floats) -> Floats:
        return self.inverse(x) if self.inverse else x.copy()

    def dual_to_own(self, u: Floats) -> Floats:
        return self.inverse.transpose(u) if self.inverse else u.copy()

    def dual_from_own(self, u: Floats) -> Floats:
        return self.forward.transpose(u) if self.forward else u.copy()


def is_worth_whitening(users: int, rows: int, d: int, entries: int) -> bool:
    """Whitening fills the rows, so they must be few, or many and fairly full already."""
    is_small = d <= 100 and rows * d <= 2**22
    return can_whiten(users, d) and (is_small or (rows >= d and 10 * entries >= rows * d))


def change_variables(
    users: Users, rows: Rows, linear: Floats, square: Floats, untouched: Bools, whitens: bool
) -> tuple[Variables, Rows, Floats, Floats]:
    """Returns the change, and the rows and the coefficients after it.

    Unless it `whitens`, only one of the `untouched` coordinates, which no bound, kink or block
    concerns, becomes a mixture.
    """
    variables, rows = Variables(), _in_full(rows) if whitens else rows
    if untouched.any():
        variables, rows = _centred(users, rows, square, untouched)
    if whitens:
        return _whitened(users, variables, rows, linear, square)
    return variables, rows, variables.dual_from_own(linear), square


def _whitened(
    users: Users, before: Variables, rows: Rows, linear: Floats, square: Floats
) -> tuple[Variables, Rows, Floats, Floats]:
    """Makes AᵀA + Q the identity, with Q = diag(Σ square) still diagonal and shared out evenly."""
    own = [rows.dense(user) for user in range(rows.users)]
    gram, total_square = totals(users, np.array([a.T @ a for a in own]), square)
    gram += np.diag(total_square)
    unit = np.sqrt(or_one(gram.diagonal()))
    axes = np.linalg.eigh(gram / unit / unit[:, None])[1] / unit[:, None]
    for a in own:
        a[...] = a @ axes
    # The eigenvalues lose half their digits to the squaring, so measure the new columns again.
    (squared,) = totals(users, np.array([np.einsum("rj,rj->j", a, a) for a in own]))
    lengths = np.sqrt(squared + total_square @ axes**2)
    kept = lengths > _DEPENDENT
    # A combination that is short beside the large rows may still be much of a small one.
    if not kept.all():
        (rows_held,) = totals(users, np.array([_rows_held(a, ~kept) for a in own]))
        kept[~kept] = rows_held > 0
    white = axes[:, kept] / lengths[kept]
    curvatures, turn = np.linalg.eigh(white.T * total_square @ white)
    second = np.eye(rows.d)
    second[np.ix_(kept, kept)] = turn / lengths[kept, None]
    for a in own:
        a[...] = a @ (second * kept)
    matrix = axes @ second
    inverse = np.linalg.inv(second) @ np.linalg.inv(axes * unit[:, None]) * unit
    if before.forward and before.inverse:
        matrix, inverse = before.forward.matrix @ matrix, inverse @ before.inverse.matrix
    variables = Variables(LinearMap(matrix), LinearMap(inverse), is_white=True)

    square = np.zeros(square.shape)
    square[:, kept] = (
        np.where(curvatures > 1e-15 * curvatures.max(initial=0), curvatures, 0) / users.count
    )
    changed = variables.dual_from_own(linear)
    cost, size = totals(users, changed, np.abs(linear))
    # Along a dependent combination, a cost that is only rounding would make the problem unbounded.
    changed[:, ~kept & (np.abs(cost) <= 1e-9 * (size @ np.abs(matrix)))] = 0
    return variables, rows, changed, square


def _rows_held(rows: Floats, columns: Bools) -> Floats:
    """For each of these columns, how many rows have more than a trace of their length in it."""
    lengths = np.sqrt(np.einsum("rj,rj->r", rows, rows))[:, None]
    return (np.abs(rows[:, columns]) > _TRACE * lengths).sum(axis=0, dtype=np.float64)


def _in_full(rows: Rows) -> Rows:
    if rows.columns is None:
        return rows
    full, matrix = copy.copy(rows), np.zeros((len(rows), rows.d))
    matrix[rows.entries()] = rows.values
    full.ends, full.columns, full.values = np.arange(len(rows) + 1) * rows.d, None, matrix.ravel()
    return full


def _centred(users: Users, rows: Rows, square: Floats, untouched: Bools) -> tuple[Variables, Rows]:
    """Makes the columns that are at least half full orthogonal to a full one without a penalty,
    such as an intercept's."""
    import scipy.sparse

    pattern = rows.with_values((rows.values != 0) * 1.0)
    # A row with one entry, such as a kink's, need not have the full column.
    telling = pattern.times(np.ones(rows.d)) > 1
    filled = pattern.combined(telling)[0]
    del pattern
    filled, count, total_square = totals(users, filled, rows.by_user(telling), square)
    candidates = np.flatnonzero(untouched & (total_square == 0) & (filled == count) & (count > 0))
    if not len(candidates):
        return Variables(), rows
    pivot = scipy.sparse.csr_array(([1.0], ([candidates[-1]], [0])), shape=(rows.d, 1))
    column = rows.times(pivot.toarray()[:, 0])
    (products,) = totals(users, rows.combined(column)[0])
    means = np.where(2 * filled >= count, products / products[candidates[-1]], 0)
    means[candidates[-1]] = 0
    shift, eye = pivot @ scipy.sparse.csr_array(means[None]), scipy.sparse.eye_array(rows.d)
    return Variables(LinearMap(eye - shift), LinearMap(eye + shift)), _less(rows, column, means)


def _less(rows: Rows, column: Floats, means: Floats) -> Rows:
    """The rows less the outer product; what is left of an entry only by rounding becomes zero."""
    import scipy.sparse

    if rows.columns is None:
        for user in range(rows.users):
            a, own = rows.dense(user), column[rows.starts[user] : rows.starts[user + 1], None]
            left = a - own * means
            a[...] = np.where(np.abs(left) > 1e-13 * np.abs(a), left, 0)
        return rows
    before: Any = scipy.sparse.csr_array(
        (rows.values, rows.columns, rows.ends), (len(rows), rows.d)
    )
    left = before - scipy.sparse.csr_array(column[:, None]) @ scipy.sparse.csr_array(means[None])
    left = left.multiply(abs(left) > 1e-13 * abs(before)).tocsr()
    # Rows that were full stay so, to be summed as they would be on a rank with no sparse rows.
    was_full, entries = np.flatnonzero(np.diff(rows.ends) == rows.d), left.tocoo()
    row = np.append(entries.row, np.repeat(was_full, rows.d))
    col = np.append(entries.col, np.tile(np.arange(rows.d), len(was_full)))
    values = np.append(entries.data, np.zeros(len(row) - entries.nnz))
    left = scipy.sparse.csr_array((values, (row, col)), left.shape)
    changed = rows.with_values(left.data)
    changed.ends, changed.columns = offsets(np.diff(left.indptr)), left.indices.astype(np.int64)
    return changed
