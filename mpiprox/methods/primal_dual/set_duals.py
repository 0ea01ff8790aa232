"""The duals y_ij of a tile's sets: a number for a slab, and a vector for any other set.

A *point* is one user in one sample. A *row* is a set's place in its `Piece`.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats, Ints, aligned_zeros, norms
from mpiprox.kernels.twins import ascend_pooled
from mpiprox.operators.set_stack import BallPiece, Piece, SlabPiece
from mpiprox.runtime.optimality import feasible_duals, support

#: Each point's drawn row and the probability of that draw; each sample's σ/p and τ.
Drawn = tuple[Ints, Floats, Floats, Floats]
#: The users and the samples of some points, as an index into x.
Points = tuple[Ints, Ints]
#: The pool of vectors is shrunk once it is this many times as large as it need be.
_MOST_SPARE = 4


@dataclass
class SetTerms:
    """For each point, what its sets' duals y add to the KKT conditions."""

    #: Σ y and Σ |y|.
    normals: Floats
    sizes: Floats
    #: The sum of the largest values that each ⟨y, ·⟩ takes on its set.
    support: Floats
    #: The sum of each |y_j| times how far coordinate j lies outside the set.
    violation_cost: Floats

    @classmethod
    def zero(cls, shape: tuple[int, ...]) -> "SetTerms":
        return cls(*np.zeros((2, *shape)), *np.zeros((2, *shape[:2], 1)))

    def add(self, at: Points, normals: Floats, support: Floats, violation: Floats) -> None:
        self.normals[at] += normals
        self.sizes[at] += np.abs(normals)
        self.support[at] += support
        self.violation_cost[at] += np.abs(normals * violation).sum(axis=1, keepdims=True)


class SetDuals:
    """The duals of one piece's sets, in all samples. Most are zero, and only the others are saved.

    A subclass says how they are stored and stepped.
    """

    def __init__(self, piece: Piece) -> None:
        self.piece = piece
        self._samples = len(piece.labels.samples)
        self._sets = int(piece.starts[-1])

    def ascend(self, x: Floats, drawn: Drawn, z: Floats, v: Floats) -> None:
        """Step the drawn duals, and let z and v = x − τ z̄ follow."""
        raise NotImplementedError

    def add_terms(self, x: Floats, terms: SetTerms) -> None:
        """Add what the duals contribute to the KKT conditions at x."""
        raise NotImplementedError

    def total(self, shape: tuple[int, ...]) -> Floats:
        """The sum of each point's duals, as vectors."""
        raise NotImplementedError

    def _nonzero(self) -> tuple[Ints, Ints]:
        """The rows and samples of the duals that are not zero."""
        raise NotImplementedError

    def _get(self, rows: Ints, samples: Ints) -> Floats:
        raise NotImplementedError

    def _put(self, rows: Ints, samples: Ints, values: Floats) -> None:
        raise NotImplementedError

    def _batches(self, x: Floats) -> Iterator[tuple[Points, Ints, Floats]]:
        """The duals that are not zero, in batches with at most one for each point, since a piece
        projects each point onto one set. Gives the points, each point's row or −1, and y."""
        rows, samples = self._nonzero()
        values = self._get(rows, samples)
        users = self.piece.user_of(rows)
        for batch in _one_for_each_point(users * self._samples + samples):
            at = users[batch], samples[batch]
            index = np.full(x.shape[:2], -1)
            index[at] = rows[batch]
            yield at, index, values[batch]

    def _projected(self, x: Floats, index: Ints) -> Floats:
        moved = x.copy()
        self.piece.project(moved, index, 0)
        return moved

    def all_labels(self) -> Ints:
        """The labels of all its sets in the first sample."""
        rows = np.arange(self._sets)
        return self._labels(rows, np.zeros_like(rows))

    def _labels(self, rows: Ints, samples: Ints) -> Ints:
        users = self.piece.user_of(rows)
        numbers = rows - self.piece.starts[users] + self.piece.first[users]
        return np.stack((users, samples, numbers), axis=1)

    def sizes(self) -> Entries:
        """One number for each dual that is not zero: its length, with a sign for a slab's."""
        return self.entries()

    def entries(self) -> Entries:
        where = self._nonzero()
        return Entries(self._labels(*where), self._get(*where))

    def restore(self, entries: Entries) -> None:
        """Takes those of the entries that belong to this piece."""
        users, samples, numbers = entries.labels.T
        within = numbers - self.piece.first[users]
        here = (within >= 0) & (within < self.piece.counts[users])
        self._put((within + self.piece.starts[users])[here], samples[here], entries.values[here])


class SlabDuals(SetDuals):
    """The dual of a slab is a multiple of its unit normal, so one number is stored for it."""

    def __init__(self, piece: SlabPiece) -> None:
        super().__init__(piece)
        self._stored = piece.stored
        *_, bounds = piece.stored
        self._lower, self._upper = bounds.T
        self._lengths = piece.lengths
        self._y = np.zeros((self._samples, self._sets))

    def ascend(self, x: Floats, drawn: Drawn, z: Floats, v: Floats) -> None:
        kernels.ascend_slabs(x, *drawn, *self._stored, self._y, z, v)

    def add_terms(self, x: Floats, terms: SetTerms) -> None:
        for at, index, y in self._batches(x):
            rows = index[at]
            normals = y * self._unit_normals(rows, x.shape[2])
            supports = support(y, self._lower[rows, None], self._upper[rows, None])
            terms.add(at, normals, supports, (x - self._projected(x, index))[at])

    def total(self, shape: tuple[int, ...]) -> Floats:
        total = np.zeros(shape)
        for at, index, y in self._batches(total):
            total[at] += y * self._unit_normals(index[at], shape[2])
        return total

    def multipliers(self) -> Floats:
        """The duals of the rows at the lengths that they were given, in the first sample."""
        return self._y[0] / self._lengths

    def take_multipliers(self, multipliers: Floats) -> None:
        self._y[...] = feasible_duals(multipliers, self._lower, self._upper) * self._lengths

    def _nonzero(self) -> tuple[Ints, Ints]:
        samples, rows = np.divmod(np.flatnonzero(self._y != 0), self._sets)
        return rows, samples

    def _get(self, rows: Ints, samples: Ints) -> Floats:
        return self._y[samples, rows, None]

    def _put(self, rows: Ints, samples: Ints, values: Floats) -> None:
        self._y[samples, rows] = values[:, 0]

    def _unit_normals(self, rows: Ints, dimension: int) -> Floats:
        ends, columns, normals, _ = self._stored
        found = np.zeros((len(rows), dimension))
        for normal, row in zip(found, rows, strict=True):
            entries = slice(ends[row], ends[row + 1])
            normal[slice(None) if columns is None else columns[entries]] = normals[entries]
        return found


class VectorDuals(SetDuals):
    """Only the duals that are not zero hold a vector, in a *slot* of a pool that grows as needed.

    The kernels take and return slots themselves, so a slot is kept vacant for every point.
    """

    def __init__(self, piece: Piece, shape: tuple[int, ...]) -> None:
        super().__init__(piece)
        self._points = shape[0] * shape[1]
        #: The slot of each dual, or −1 if it is zero.
        self._slots = np.full((self._samples, self._sets), -1)
        self._pool = np.zeros((0, shape[2]))
        #: A stack of the vacant slots, whose entry 0 is its height.
        self._vacant = np.zeros(1, np.int64)

    def ascend(self, x: Floats, drawn: Drawn, z: Floats, v: Floats) -> None:
        self._reserve(self._points)
        piece = self.piece
        pool = self._slots, self._pool, self._vacant
        if isinstance(piece, BallPiece):
            kernels.ascend_balls(x, *drawn, piece.centres, piece.radii, *pool, z, v)
        else:
            project = functools.partial(piece.project, index=drawn[0], draw=0)
            ascend_pooled(x, *drawn, project, *pool, z, v)

    def add_terms(self, x: Floats, terms: SetTerms) -> None:
        for at, index, y in self._batches(x):
            # y was normal to its set at an older point, which was not kept. Projecting
            # x + t y gives a normal near y together with its point p, and so its support value.
            t = (1 + norms(x[at])) / norms(y)
            shifted = x.copy()
            shifted[at] += t * y
            p = self._projected(shifted, index)[at]
            normals = (shifted[at] - p) / t
            supports = (normals * p).sum(axis=1, keepdims=True)
            terms.add(at, normals, supports, (x - self._projected(x, index))[at])

    def total(self, shape: tuple[int, ...]) -> Floats:
        total = np.zeros(shape)
        for at, _, y in self._batches(total):
            total[at] += y
        return total

    def sizes(self) -> Entries:
        rows, samples = self._nonzero()
        if len(self._pool) > _MOST_SPARE * (len(rows) + self._points):
            # Far from the solution most sets were violated; give that memory back.
            vectors = self._get(rows, samples)
            self._pool = vectors[:0]
            self._vacant = np.zeros(1, np.int64)
            self._put(rows, samples, vectors)
        lengths = np.empty((len(self._pool), 1))
        kernels.distances(self._pool[:, None], np.zeros((1, 1, self._pool.shape[1])), lengths)
        return Entries(self._labels(rows, samples), lengths[self._slots[samples, rows]])

    def _nonzero(self) -> tuple[Ints, Ints]:
        samples, rows = np.divmod(np.flatnonzero(self._slots >= 0), self._sets)
        return rows, samples

    def _get(self, rows: Ints, samples: Ints) -> Floats:
        return self._pool[self._slots[samples, rows]]

    def _put(self, rows: Ints, samples: Ints, values: Floats) -> None:
        self._reserve(len(rows))
        self._vacant[0] -= len(rows)
        taken = self._vacant[self._vacant[0] + 1 :][: len(rows)][::-1]
        self._slots[samples, rows] = taken
        self._pool[taken] = values

    def _reserve(self, count: int) -> None:
        """Make sure of `count` vacant slots."""
        vacancies = self._vacant[0]
        if vacancies >= count:
            return
        old, d = self._pool.shape
        more = count - vacancies + old // 2
        grown = aligned_zeros((old + more, d))
        grown[:old] = self._pool
        self._pool = grown
        # The new slots go to the bottom of the stack, so that memory in use is used again first.
        new = np.arange(old, old + more)[::-1]
        self._vacant = np.concatenate(([vacancies + more], new, self._vacant[1:]))


D = TypeVar("D", bound=SetDuals)


class SavedDuals(Generic[D]):
    """The duals of all of a tile's pieces that have `width` numbers each, for a checkpoint."""

    def __init__(self, parts: Sequence[D], width: int) -> None:
        self.parts = parts
        self._width = width

    def entries(self) -> Entries:
        return Entries.merged([part.entries() for part in self.parts], self._width)

    def restore(self, entries: Entries) -> None:
        for part in self.parts:
            part.restore(entries)


def _one_for_each_point(points: Ints) -> Iterator[Ints]:
    """Batches of places in `points`, each with no point twice."""
    left = np.arange(len(points))
    while len(left):
        first = np.unique(points[left], return_index=True)[1]
        yield left[first]
        left = np.delete(left, first)
