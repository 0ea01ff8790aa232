"""The duals y_ij of a tile's sets: a number for a slab, and a vector for any other set."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from mpiprox import kernels
from mpiprox.arrays import Entries, Floats, Ints, aligned_zeros, norms
from mpiprox.operators.set_stack import Piece, SlabPiece


class Duals:
    """The duals of one piece. Arguments are as for the kernels."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece
        self.shape = int(piece.starts[-1]), len(piece.labels.samples)

    def ascend(
        self, x: Floats, index: Ints, chance: Floats, sigma: Floats, z: Floats, z_bar: Floats
    ) -> None:
        """Δy = σ (q − P(q)) − y with q = x + y/σ; z gains Δy, and z̄ gains Δy + Δy/p."""
        raise NotImplementedError

    def _nonzero(self) -> tuple[Ints, Ints]:
        """The rows and samples of the duals that are not zero."""
        raise NotImplementedError

    def _get(self, rows: Ints, samples: Ints) -> Floats:
        raise NotImplementedError

    def _put(self, rows: Ints, samples: Ints, values: Floats) -> None:
        raise NotImplementedError

    def misfit(self, x: Floats) -> float:
        """The largest ‖x − P(x + y/‖y‖)‖: zero just when each y is normal to its set at x."""
        rows, samples = self._nonzero()
        values = self._get(rows, samples)
        users, worst = self.piece.user_of(rows), 0.0
        for batch in _one_for_each_point(users * self.shape[1] + samples):
            at = users[batch], samples[batch]
            index, moved = np.full(x.shape[:2], -1), x.copy()
            index[at] = rows[batch]
            moved[at] += self._directions(rows[batch], values[batch], x.shape[2])
            self.piece.project(moved, index, 0)
            worst = max(worst, float(norms(moved - x).max()))
        return worst

    def _directions(self, rows: Ints, values: Floats, dimension: int) -> Floats:
        return values / norms(values)

    def _labels(self, rows: Ints, samples: Ints) -> Ints:
        users = self.piece.user_of(rows)
        numbers = rows - self.piece.starts[users] + self.piece.first[users]
        return np.stack((users, samples, numbers), axis=1)

    def support(self) -> Ints:
        """The (user, sample, set number) of each dual that is not zero."""
        return self._labels(*self._nonzero())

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

    def ascend(
        self, x: Floats, index: Ints, chance: Floats, sigma: Floats, z: Floats, z_bar: Floats
    ) -> None:
        kernels.ascend_slabs(x, index, chance, sigma, *self._stored, self._multiples, z, z_bar)

    def _nonzero(self) -> tuple[Ints, Ints]:
        return np.divmod(np.flatnonzero(self._multiples != 0), self.shape[1])

    def _get(self, rows: Ints, samples: Ints) -> Floats:
        return self._multiples[rows, samples, None]

    def _put(self, rows: Ints, samples: Ints, values: Floats) -> None:
        self._multiples[rows, samples] = values[:, 0]

    def _directions(self, rows: Ints, values: Floats, dimension: int) -> Floats:
        ends, columns, normals, _ = self._stored
        directions = np.zeros((len(rows), dimension))
        for direction, row in zip(directions, rows, strict=True):
            entries = slice(ends[row], ends[row + 1])
            direction[slice(None) if columns is None else columns[entries]] = normals[entries]
        return np.sign(values) * directions


class PooledDuals(Duals):
    """Most duals are zero; only the others hold a vector, from a pool that grows as needed."""

    def __init__(self, piece: Piece, block_shape: tuple[int, ...]) -> None:
        super().__init__(piece)
        self._q, self._projected = _scratch(block_shape)
        self._width, self._points = self._q.shape[2], self._q.shape[0] * self._q.shape[1]
        self._slots = np.full(self.shape, -1)
        self._vectors, self._vacant = np.zeros((0, self._width)), np.zeros(0, np.int64)
        self._vacancies = 0

    def _reserve(self, count: int) -> None:
        old = len(self._vectors)
        more = count - self._vacancies + old // 2
        grown = aligned_zeros((old + more, self._width))
        grown[:old] = self._vectors
        # Vacant slots are taken from the end of the list; keep the used part of the pool compact.
        vacant = np.zeros(old + more, np.int64)
        vacant[:more] = np.arange(old, old + more)[::-1]
        vacant[more : more + self._vacancies] = self._vacant[: self._vacancies]
        self._vectors, self._vacant, self._vacancies = grown, vacant, self._vacancies + more

    def ascend(
        self, x: Floats, index: Ints, chance: Floats, sigma: Floats, z: Floats, z_bar: Floats
    ) -> None:
        if self._vacancies < self._points:
            self._reserve(self._points)
        q, projected, slots, vectors = self._q, self._projected, self._slots, self._vectors
        kernels.shift_by_duals(x, index, chance, sigma, slots, vectors, q, projected)
        self.piece.project(projected, index, 0)
        self._vacancies = kernels.ascend_pooled(
            q,
            projected,
            index,
            chance,
            sigma,
            slots,
            vectors,
            self._vacant,
            self._vacancies,
            z,
            z_bar,
        )

    def _nonzero(self) -> tuple[Ints, Ints]:
        return np.divmod(np.flatnonzero(self._slots >= 0), self.shape[1])

    def _get(self, rows: Ints, samples: Ints) -> Floats:
        return self._vectors[self._slots[rows, samples]]

    def _put(self, rows: Ints, samples: Ints, values: Floats) -> None:
        self._reserve(self._vacancies + len(rows))
        taken = self._vacant[self._vacancies - len(rows) : self._vacancies]
        self._slots[rows, samples], self._vectors[taken] = taken, values
        self._vacancies -= len(rows)


@functools.lru_cache(maxsize=4)
def _scratch(shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Shared by all tiles of a shape, so that it stays in cache."""
    return aligned_zeros(shape), aligned_zeros(shape)


class StoredDuals:
    """The duals of all of a tile's pieces that have `width` numbers each, as checkpoint entries."""

    def __init__(self, parts: Sequence[Duals], width: int) -> None:
        self.parts, self._width = parts, width

    def entries(self) -> Entries:
        each = [Entries.none(self._width), *(part.entries() for part in self.parts)]
        labels, values = (np.concatenate(field) for field in zip(*each, strict=True))
        order = np.lexsort(labels.T[::-1])
        return Entries(labels[order], values[order])

    def restore(self, entries: Entries) -> None:
        for part in self.parts:
            part.restore(entries)


class KeptDuals:
    """A copy of some duals as they once were."""

    def __init__(self, width: int) -> None:
        self._entries = Entries.none(width)

    def entries(self) -> Entries:
        return self._entries

    def restore(self, entries: Entries) -> None:
        self._entries = entries


def _one_for_each_point(points: Ints) -> Iterator[Ints]:
    """Batches of places in `points`, each with no point twice."""
    left = np.arange(len(points))
    while len(left):
        first = np.unique(points[left], return_index=True)[1]
        yield left[first]
        left = np.delete(left, first)
