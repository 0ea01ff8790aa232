"""The duals y_ij of a tile's sets: a number for a slab, and a vector for any other set."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats, Ints, aligned_zeros, norms
from mpiprox.kernels.twins import ascend_pooled
from mpiprox.operators.set_stack import BallPiece, Piece, SlabPiece

#: Each point's drawn row and the probability of that draw; each sample's σ/p and τ.
Drawn = tuple[Ints, Floats, Floats, Floats]


@dataclass
class Terms:
    """For each point, sums over its sets' duals y."""

    normals: Floats
    sizes: Floats
    #: The most that ⟨y, ·⟩ can be on the set.
    support: Floats
    #: Σ_j |y_j| times how far coordinate j lies outside the set.
    gain: Floats

    @classmethod
    def zero(cls, shape: tuple[int, ...]) -> "Terms":
        return cls(*np.zeros((2, *shape)), *np.zeros((2, *shape[:2], 1)))

    def add(self, at: tuple[Ints, Ints], normals: Floats, support: Floats, outside: Floats) -> None:
        self.normals[at] += normals
        self.sizes[at] += np.abs(normals)
        self.support[at] += support
        self.gain[at] += np.abs(normals * outside).sum(axis=1, keepdims=True)


class Duals:
    """The duals of one piece."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece
        self.shape = len(piece.labels.samples), int(piece.starts[-1])

    def ascend(self, x: Floats, drawn: Drawn, z: Floats, v: Floats) -> None:
        """Step the drawn duals, and let z and v = x − τ z̄ follow."""
        raise NotImplementedError

    def _nonzero(self) -> tuple[Ints, Ints]:
        """The rows and samples of the duals that are not zero."""
        raise NotImplementedError

    def _get(self, rows: Ints, samples: Ints) -> Floats:
        raise NotImplementedError

    def _put(self, rows: Ints, samples: Ints, values: Floats) -> None:
        raise NotImplementedError

    def add_terms(self, x: Floats, terms: Terms) -> None:
        """Add what the duals that are not zero contribute to the optimality conditions at x."""
        raise NotImplementedError

    def total(self, shape: tuple[int, ...]) -> Floats:
        """The sum of each point's duals."""
        raise NotImplementedError

    def _batches(self, x: Floats) -> Iterator[tuple[tuple[Ints, Ints], Ints, Floats]]:
        """Those duals, at most one for each point at a time: their points, an index, and them."""
        rows, samples = self._nonzero()
        values, users = self._get(rows, samples), self.piece.user_of(rows)
        for batch in _one_for_each_point(users * self.shape[0] + samples):
            at, index = (users[batch], samples[batch]), np.full(x.shape[:2], -1)
            index[at] = rows[batch]
            yield at, index, values[batch]

    def _projected(self, x: Floats, index: Ints) -> Floats:
        moved = x.copy()
        self.piece.project(moved, index, 0)
        return moved

    def set_numbers(self) -> Ints:
        """The labels of all its sets in the first sample."""
        rows = np.arange(self.shape[1])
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
        users, samples, numbers = entries.labels.T
        within = numbers - self.piece.first[users]
        here = (within >= 0) & (within < self.piece.counts[users])
        self._put((within + self.piece.starts[users])[here], samples[here], entries.values[here])


class SlabDuals(Duals):
    def __init__(self, piece: SlabPiece) -> None:
        super().__init__(piece)
        self._stored, self._multiples = piece.stored, np.zeros(self.shape)
        self._lengths = piece.lengths

    def ascend(self, x: Floats, drawn: Drawn, z: Floats, v: Floats) -> None:
        kernels.ascend_slabs(x, *drawn, *self._stored, self._multiples, z, v)

    def _nonzero(self) -> tuple[Ints, Ints]:
        return np.divmod(np.flatnonzero(self._multiples != 0), self.shape[1])[::-1]

    def _get(self, rows: Ints, samples: Ints) -> Floats:
        return self._multiples[samples, rows, None]

    def _put(self, rows: Ints, samples: Ints, values: Floats) -> None:
        self._multiples[samples, rows] = values[:, 0]

    def add_terms(self, x: Floats, terms: Terms) -> None:
        bounds = self._stored[3]
        for at, index, y in self._batches(x):
            rows = index[at]
            normals = y * self._unit_normals(rows, x.shape[2])
            support = y * np.where(y > 0, bounds[rows, 1:], bounds[rows, :1])
            terms.add(at, normals, support, (x - self._projected(x, index))[at])

    def _unit_normals(self, rows: Ints, dimension: int) -> Floats:
        ends, columns, normals, _ = self._stored
        found = np.zeros((len(rows), dimension))
        for normal, row in zip(found, rows, strict=True):
            entries = slice(ends[row], ends[row + 1])
            normal[slice(None) if columns is None else columns[entries]] = normals[entries]
        return found

    def multipliers(self) -> Floats:
        """Those of the rows as they were given, in the first sample."""
        return self._multiples[0] / self._lengths

    def take_multipliers(self, multipliers: Floats) -> None:
        """A dual can only push from a side that has a bound."""
        lower, upper = self._stored[3].T
        possible = np.isfinite(np.where(multipliers > 0, upper, lower))
        self._multiples[...] = np.where(possible, multipliers, 0) * self._lengths

    def total(self, shape: tuple[int, ...]) -> Floats:
        total = np.zeros(shape)
        for at, index, y in self._batches(total):
            total[at] += y * self._unit_normals(index[at], shape[2])
        return total


class PooledDuals(Duals):
    """Most duals are zero; only the others hold a vector, from a pool that grows as needed."""

    def __init__(self, piece: Piece, block_shape: tuple[int, ...]) -> None:
        super().__init__(piece)
        self._points = block_shape[0] * block_shape[1]
        self._slots = np.full(self.shape, -1)
        self._vectors, self._vacant = np.zeros((0, block_shape[2])), np.zeros(1, np.int64)

    def _reserve(self, count: int) -> None:
        """Make sure of `count` vacant slots."""
        (old, width), vacancies = self._vectors.shape, self._vacant[0]
        if vacancies >= count:
            return
        more = count - vacancies + old // 2
        grown = aligned_zeros((old + more, width))
        grown[:old] = self._vectors
        # Slots are taken from the end of the list; the new ones come last into use.
        vacant = [vacancies + more], np.arange(old, old + more)[::-1], self._vacant[1:]
        self._vectors, self._vacant = grown, np.concatenate(vacant)

    def ascend(self, x: Floats, drawn: Drawn, z: Floats, v: Floats) -> None:
        self._reserve(self._points)
        piece, slots, vectors, vacant = self.piece, self._slots, self._vectors, self._vacant
        if isinstance(piece, BallPiece):
            kernels.ascend_balls(
                x, *drawn, piece.centres, piece.radii, slots, vectors, vacant, z, v
            )
        else:
            project = functools.partial(piece.project, index=drawn[0], draw=0)
            ascend_pooled(x, *drawn, project, slots, vectors, vacant, z, v)

    def add_terms(self, x: Floats, terms: Terms) -> None:
        for at, index, y in self._batches(x):
            # y was normal to its set at an older point. A projection gives a normal that is exact.
            reach, pushed = (1 + norms(x[at])) / norms(y), x.copy()
            pushed[at] += reach * y
            touching = self._projected(pushed, index)[at]
            normals = (pushed[at] - touching) / reach
            support = (normals * touching).sum(axis=1, keepdims=True)
            terms.add(at, normals, support, (x - self._projected(x, index))[at])

    def total(self, shape: tuple[int, ...]) -> Floats:
        total = np.zeros(shape)
        for at, _, y in self._batches(total):
            total[at] += y
        return total

    def _nonzero(self) -> tuple[Ints, Ints]:
        return np.divmod(np.flatnonzero(self._slots >= 0), self.shape[1])[::-1]

    def _get(self, rows: Ints, samples: Ints) -> Floats:
        return self._vectors[self._slots[samples, rows]]

    def sizes(self) -> Entries:
        rows, samples = self._nonzero()
        if len(self._vectors) > 4 * (len(rows) + self._points):
            # Far from the solution most sets are violated; give that memory back.
            vectors = self._get(rows, samples)
            self._vectors, self._vacant = vectors[:0], np.zeros(1, np.int64)
            self._put(rows, samples, vectors)
        lengths = np.empty((len(self._vectors), 1))
        kernels.distances(self._vectors[:, None], np.zeros((1, 1, self._vectors.shape[1])), lengths)
        return Entries(self._labels(rows, samples), lengths[self._slots[samples, rows]])

    def _put(self, rows: Ints, samples: Ints, values: Floats) -> None:
        self._reserve(len(rows))
        self._vacant[0] -= len(rows)
        taken = self._vacant[self._vacant[0] + 1 :][: len(rows)][::-1]
        self._slots[samples, rows], self._vectors[taken] = taken, values


class StoredDuals:
    """The duals of all of a tile's pieces that have `width` numbers each, as checkpoint entries."""

    def __init__(self, parts: Sequence[Duals], width: int) -> None:
        self.parts, self._width = parts, width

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
