"""Dealing the rows of a sparse matrix out to users, so that few columns have several holders.

METIS halves the graph that joins each row to its columns, then halves the halves, and so on. Users
with close numbers therefore share the most, so ranks do well to take consecutive users.

A connected block of a quadratic cost's matrix is dealt like a row with an entry in each of its
columns. So it goes whole to one user.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats, Ints, offsets

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The work that a row and a column add to an iteration, where an entry of the matrix adds 1.
_ROW_WORK = 3
_COLUMN_WORK = 4
#: METIS takes whole numbers, so this must be large enough to be divided among a column's edges.
_COLUMN_EDGES_WEIGHT = 120
#: METIS leaves parts empty, and prints complaints, if a part has room for fewer vertices.
_FEWEST_IN_A_PART = 3


@dataclass(frozen=True)
class Dealing:
    """Each row has one user. Each column has at least one, and each user at least one column."""

    #: Each user's rows, ascending. It may have none.
    rows: list[Ints]
    #: Each user's columns, ascending. They include all in which its rows have an entry.
    columns: list[Ints]
    #: For each column, the first user that holds it.
    first_holder: Ints
    #: For each column, the user that has its block of the Hessian. That is its first holder if the
    #: Hessian joins it to no other column.
    block_holder: Ints

    def checksum(self) -> int:
        parts = [*self.rows, *self.columns]
        if (self.block_holder != self.first_holder).any():
            parts.append(self.block_holder)
        return zlib.crc32(np.concatenate([list(map(len, parts)), *parts]).astype("<i8").tobytes())


def deal(matrix: csr_array, users: int, hessian: csr_array | None = None) -> Dealing:
    """The outcome depends only on where the matrices store entries, and on METIS's version."""
    import scipy.sparse

    rows, d = matrix.shape
    pattern = scipy.sparse.csr_array(
        (np.ones(matrix.nnz), matrix.indices, matrix.indptr), (rows, d)
    )
    blocks = _connected_blocks(hessian, d)
    pattern = scipy.sparse.vstack([pattern, blocks], format="csr")
    # A column that is in no row is dealt as if it had a row to itself.
    unused = np.flatnonzero(np.bincount(pattern.indices, minlength=d) == 0)
    alone = scipy.sparse.eye_array(d, format="csr")[unused]
    pattern = scipy.sparse.vstack([pattern, alone], format="csr")

    further_work = np.zeros(pattern.shape[0])
    of_blocks = slice(rows, rows + blocks.shape[0])
    if hessian is not None:
        further_work[of_blocks] = blocks @ (np.diff(hessian.indptr) - 1)
    owner = _owners(pattern, further_work, users)
    columns = _without_idle_users(_columns_of(pattern, owner, users))
    first_holder = np.empty(d, np.int64)
    for user in reversed(range(users)):
        first_holder[columns[user]] = user
    block_holder = first_holder.copy()
    block_holder[blocks.indices] = np.repeat(owner[of_blocks], np.diff(blocks.indptr))
    own_rows = _grouped(np.arange(rows), owner[:rows], users)
    return Dealing(own_rows, columns, first_holder, block_holder)


def work(matrix: csr_array, held: int) -> int:
    """That of an iteration, if the users hold so many columns between them."""
    return matrix.nnz + _ROW_WORK * matrix.shape[0] + _COLUMN_WORK * held


def _connected_blocks(hessian: csr_array | None, d: int) -> csr_array:
    """A row for each connected block of two columns or more, with a 1 in each of them."""
    import scipy.sparse

    if hessian is None:
        return scipy.sparse.csr_array((0, d))
    from scipy.sparse.csgraph import connected_components

    block = connected_components(hessian, directed=False)[1]
    members = scipy.sparse.csr_array((np.ones(d), (block, np.arange(d))))
    return members[np.bincount(block) > 1]


def _owners(pattern: csr_array, further_work: Floats, users: int) -> Ints:
    """The user of each row. A row may bring further work than its pattern shows."""
    rows_of_column = np.bincount(pattern.indices)
    row_work = _ROW_WORK + pattern @ (1 + _COLUMN_WORK / rows_of_column) + further_work
    weights = np.rint(row_work).astype(np.int64)
    parts = min(users, len(weights) // _FEWEST_IN_A_PART)
    part = np.zeros(len(weights), np.int64)
    if parts > 1:
        shared = pattern[:, rows_of_column > 1]
        part = _partitioned(shared, _capped(weights, _FEWEST_IN_A_PART * parts), parts)
    if parts == users:
        return part
    # With so few rows for each user, METIS only puts them in order, and each takes its share.
    order = np.argsort(part, kind="stable")
    owner = np.empty_like(part)
    owner[order] = np.arange(len(order)) * users // len(order)
    return owner


def _capped(weights: Ints, shares: int) -> Ints:
    """With the largest weights cut down until none is more than one of so many equal shares."""
    descending = np.sort(weights)[::-1]
    totals = np.cumsum(descending[::-1])[::-1]
    # The cap that results if the k largest are cut down, for each k.
    caps = totals[:shares] // np.arange(shares, 0, -1)
    return np.minimum(weights, caps[np.argmax(descending[:shares] <= caps)])


def _partitioned(pattern: csr_array, weights: Ints, parts: int) -> Ints:
    """The part of each row. The columns are vertices too, which weigh nothing."""
    import pymetis
    import scipy.sparse

    # Sharing a column costs the same however many rows it has, so its edges divide one weight.
    edge_weights = np.ceil(_COLUMN_EDGES_WEIGHT / np.bincount(pattern.indices))
    edges = pattern @ scipy.sparse.diags_array(edge_weights, shape=(pattern.shape[1],) * 2)
    graph = scipy.sparse.block_array([[None, edges], [edges.T, None]], format="csr")
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    padded = np.pad(weights, (0, pattern.shape[1]))
    found = pymetis.part_graph(
        parts, adjacency, vweights=padded, eweights=graph.data.astype(np.int64), recursive=True
    )
    return np.array(found.vertex_part, dtype=np.int64)[: len(weights)]


def _columns_of(pattern: csr_array, owner: Ints, users: int) -> list[Ints]:
    d = pattern.shape[1]
    pairs = np.unique(np.repeat(owner, np.diff(pattern.indptr)) * d + pattern.indices)
    return _grouped(pairs % d, pairs // d, users)


def _without_idle_users(columns: list[Ints]) -> list[Ints]:
    """A user that has no column shares one with the last user before it that has some."""
    lender = next(own for own in columns if len(own))
    filled = []
    for user, own in enumerate(columns):
        if len(own):
            lender = own
        filled.append(own if len(own) else lender[[user % len(lender)]])
    return filled


def _grouped(values: Ints, owner: Ints, users: int) -> list[Ints]:
    ends = offsets(np.bincount(owner, minlength=users))
    return np.split(values[np.argsort(owner, kind="stable")], ends[1:-1])
