"""Who can send to whom, and the sparse matrix W."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Bools, Floats, Ints, real_array, sums_by
from mpiprox.common.errors import InputError
from mpiprox.readers.limits import refuse_too_many
from mpiprox.readers.links import EdgeList

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Weights:
    """The entries w[receiver, sender] of W, with its diagonal, sorted by receiver and sender."""

    users: int
    receiver: Ints
    sender: Ints
    weight: Floats

    @classmethod
    def completed(cls, graph: Graph, weight: Floats, diagonal: Floats | None = None) -> Weights:
        """The graph's links with these weights; by default the diagonal fills each row to 1."""
        if diagonal is None:
            diagonal = 1.0 - sums_by(graph.receiver, weight, graph.users)
        everyone = np.arange(graph.users)
        receiver = np.concatenate((graph.receiver, everyone))
        sender = np.concatenate((graph.sender, everyone))
        order = np.argsort(receiver * graph.users + sender, kind="stable")
        values = np.concatenate((weight, diagonal))
        return cls(graph.users, receiver[order], sender[order], values[order])

    @cached_property
    def on_diagonal(self) -> Bools:
        return self.receiver == self.sender

    @cached_property
    def symmetric(self) -> bool:
        mirror = np.lexsort((self.receiver, self.sender))
        return bool(
            (self.sender[mirror] == self.receiver).all()
            and (self.receiver[mirror] == self.sender).all()
            and np.allclose(self.weight[mirror], self.weight, rtol=0, atol=1e-14)
        )

    def as_bytes(self) -> bytes:
        """For checksums; to single precision, as the last bits may differ between processors."""
        return self.receiver.tobytes() + self.sender.tobytes() + self.weight.astype("<f4").tobytes()

    def subset(self, keep: Bools) -> Weights:
        return Weights(self.users, self.receiver[keep], self.sender[keep], self.weight[keep])

    def without(self, down: Bools, *, by_columns: bool) -> Weights:
        """W without the entries that are `down`. Their weight moves to the diagonal of their row,
        which keeps the row sums; or, `by_columns`, to that of their column."""
        down = down & ~self.on_diagonal
        diagonal_of = self.sender if by_columns else self.receiver
        freed = np.bincount(diagonal_of[down], self.weight[down], self.users)
        weight = np.where(self.on_diagonal, self.weight + freed[self.receiver], self.weight)
        return Weights(self.users, self.receiver[~down], self.sender[~down], weight[~down])

    def matrix(self) -> csr_array:
        import scipy.sparse

        shape = self.users, self.users
        return scipy.sparse.csr_array((self.weight, (self.receiver, self.sender)), shape=shape)


@dataclass(frozen=True, eq=False)
class Graph:
    """A directed graph without loops or repeated links, sorted by receiver and then by sender.

    An undirected graph has each link in both directions.
    """

    users: int
    receiver: Ints
    sender: Ints
    names: tuple[str, ...] | None = None
    #: Weights that came with the graph, and whether they are used unless a rule is asked for.
    given: Weights | None = None
    prefers_given: bool = False
    #: If no weights came with it, the reason, for the error if they are asked for.
    why_unweighted: str = "the network has no weights of its own"

    @classmethod
    def of(cls, users: int, sender: ArrayLike, receiver: ArrayLike, *, both_ways: bool) -> Graph:
        """From links in any order. Loops and repeats are dropped."""
        tail = np.asarray(sender, dtype=np.int64).reshape(-1)
        head = np.asarray(receiver, dtype=np.int64).reshape(-1)
        if both_ways:
            tail, head = _with_reverses(tail, head)
        keys = distinct((head * users + tail)[head != tail])
        return cls(users, keys // users, keys % users)

    @classmethod
    def union(cls, parts: Iterable[Graph | Weights]) -> Graph:
        parts = list(parts)
        sender = np.concatenate([part.sender for part in parts])
        receiver = np.concatenate([part.receiver for part in parts])
        return cls.of(parts[0].users, sender, receiver, both_ways=False)

    @classmethod
    def from_edges(cls, edges: EdgeList) -> Graph:
        users = len(edges.names)
        graph = cls.of(users, edges.sender, edges.receiver, both_ways=not edges.directed)
        graph = replace(graph, names=edges.names)
        if isinstance(edges.weight, str):
            return replace(graph, why_unweighted=edges.weight)
        return _with_edge_weights(graph, edges, edges.weight)

    @classmethod
    def from_matrix(cls, matrix: Any, names: tuple[str, ...] | None = None) -> Graph:
        """Zeros and ones are an adjacency matrix; anything else is W itself."""
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo(copy=True)
            entries.sum_duplicates()
            entries.eliminate_zeros()
            row, column = entries.row, entries.col
            value = real_array("W", entries.data, 1)
        else:
            matrix = real_array("the network's matrix", matrix, 2)
            row, column = np.nonzero(matrix)
            value = matrix[row, column]
        if matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"the network's matrix must be square, not {matrix.shape}")
        users = matrix.shape[0]
        refuse_too_many(users)
        graph = cls.of(users, column, row, both_ways=False)
        order = np.lexsort((column, row))
        loop = (row == column)[order]
        value = value[order]
        diagonal = sums_by(row[order][loop], value[loop], users)
        given = Weights.completed(graph, value[~loop], diagonal)
        return replace(graph, names=names, given=given, prefers_given=bool((value != 1).any()))

    @cached_property
    def undirected(self) -> bool:
        mirrored = np.sort(self.sender * self.users + self.receiver)
        return bool((mirrored == self.receiver * self.users + self.sender).all())

    def name(self, user: int) -> str:
        return self.names[user] if self.names else str(user + 1)

    def matrix(self) -> csr_array:
        return Weights(self.users, self.receiver, self.sender, np.ones(len(self.sender))).matrix()

    def components(self) -> Ints:
        """A label for each user: equal for users that can reach each other."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.matrix(), connection="strong")[1]


def distinct(keys: Ints) -> Ints:
    """The sorted distinct values; several times faster than np.unique on short arrays."""
    keys = np.sort(keys)
    return np.concatenate((keys[:1], keys[1:][keys[1:] != keys[:-1]]))


def some(words: list[str], total: int, most: int = 5) -> str:
    """The first few of `total` words, as in 'a, b, c and 9 more'."""
    return ", ".join(words[:most]) + (f" and {total - most} more" if total > most else "")


def _with_reverses(sender: Ints, receiver: Ints) -> tuple[Ints, Ints]:
    return np.concatenate((sender, receiver)), np.concatenate((receiver, sender))


def _with_edge_weights(graph: Graph, edges: EdgeList, weight: Floats) -> Graph:
    """The edges' own numbers as W, unless a link has two different ones."""
    sender = edges.sender
    receiver = edges.receiver
    if not edges.directed:
        sender, receiver = _with_reverses(sender, receiver)
        weight = np.tile(weight, 2)
    keys, first, copies = np.unique(
        receiver * graph.users + sender, return_index=True, return_inverse=True
    )
    if (differs := weight[first][copies] != weight).any():
        edge = differs.argmax()
        link = f"the link from {graph.name(sender[edge])} to {graph.name(receiver[edge])}"
        return replace(graph, why_unweighted=f"{link} has two different weights")
    weight = weight[first]
    loop = keys // graph.users == keys % graph.users
    diagonal = 1 - sums_by(graph.receiver, weight[~loop], graph.users)
    diagonal[keys[loop] // graph.users] = weight[loop]
    return replace(graph, given=Weights.completed(graph, weight[~loop], diagonal))
