"""The duals y_ij of a tile's sets: a number for a slab, and a vector for any other set."""

from collections.abc import Iterator

import numpy as np

from mpiprox import kernels
from mpiprox.arrays import Entries, Floats, Ints, aligned_zeros, norms
from mpiprox.operators.set_stack import Piece, SlabPiece


class Duals:
    """The duals of one piece. Arguments are as for the kernels."""

    #: The numbers in one dual.
    width: int

    def __init__(self, piece: Piece) -> None:
        self.piece = piece
        self.shape = int(piece.starts[-1]), len(piece.labels.samples)

    def ascend(
        self, x: Floats, index: Ints, chance: Floats, sigma: Floats, z: Floats, z_bar: Floats
    ) -> None:
        """Δy = σ (q − P(q)) − y with q = x + y/σ; z gains Δy, and z̄ gains Δy + Δy/p."""
        raise NotImplementedError

    def nonzero(self) -> tuple[Ints, Ints, Floats]:
        """The rows, samples and values of the duals that are not zero."""
        raise NotImplementedError

    def put(self, rows: Ints, samples: Ints, values: Floats) -> None:
        raise NotImplementedError

    def misfit(self, x: Floats, reach: float) -> float:
        """The largest ‖x − P(x + reach y/‖y‖)‖: zero just when each y is normal to its set at x."""
        rows, samples, values = self.nonzero()
        users, worst = self.piece.user_of(rows), 0.0
        for batch in _one_for_each_point(users * self.shape[1] + samples):
            at = users[batch], samples[batch]
            index, moved = np.full(x.shape[:2], -1), x.copy()
            index[at] = rows[batch]
            moved[at] += reach * self._directions(rows[batch], values[batch], x.shape[2])
            self.piece.project(moved, index, 0)
            worst = max(worst, float(norms(moved - x).max()))
        return worst

    def _directions(self, rows: Ints, values: Floats, dimension: int) -> Floats:
        return values / norms(values)

    def entries(self) -> Entries:
        rows, samples, values = self.nonzero()
        users = self.piece.user_of(rows)
        numbers = rows - self.piece.starts[users] + self.piece.first[users]
        return Entries(np.stack((users, samples, numbers), axis=1), values)

    def restore(self, entries: Entries) -> None:
        users, samples, numbers = entries.labels.T
        within = numbers - self.piece.first[users]
        here = (within >= 0) & (within < self.piece.counts[users])
        self.put((within + self.piece.starts[users])[here], samples[here], entries.values[here])


class SlabDuals(Duals):
    width = 1

    def __init__(self, piece: SlabPiece) -> None:
        super().__init__(piece)
        self._stored, self._multiples = piece.stored, np.zeros(self.shape)

    def ascend(
        self, x: Floats, index: Ints, chance: Floats, sigma: Floats, z: Floats, z_bar: Floats
    ) -> None:
        kernels.ascend_slabs(x, index, chance, sigma, *self._stored, self._multiples, z, z_bar)

    def nonzero(self) -> tuple[Ints, Ints, Floats]:
        rows, samples = np.nonzero(self._multiples)
        return rows, samples, self._multiples[rows, samples, None]

    def put(self, rows: Ints, samples: Ints, values: Floats) -> None:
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

    def __init__(self, piece: Piece, scratch: tuple[Floats, Floats]) -> None:
        super().__init__(piece)
        self._q, self._projected = scratch
        self.width, self._points = self._q.shape[2], self._q.shape[0] * self._q.shape[1]
        self._slots = np.full(self.shape, -1)
        self._vectors, self._vacant = np.zeros((0, self.width)), np.zeros(0, np.int64)
        self._vacancies = 0

    def _reserve(self, count: int) -> None:
        old = len(self._vectors)
        more = count - self._vacancies + old // 2
        grown = aligned_zeros((old + more, self.width))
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

    def nonzero(self) -> tuple[Ints, Ints, Floats]:
        rows, samples = np.nonzero(self._slots >= 0)
        return rows, samples, self._vectors[self._slots[rows, samples]]

    def put(self, rows: Ints, samples: Ints, values: Floats) -> None:
        self._reserve(self._vacancies + len(rows))
        taken = self._vacant[self._vacancies - len(rows) : self._vacancies]
        self._slots[rows, samples], self._vectors[taken] = taken, values
        self._vacancies -= len(rows)


def _one_for_each_point(points: Ints) -> Iterator[Ints]:
    """Batches of places in `points`, each with no point twice."""
    left = np.arange(len(points))
    while len(left):
        first = np.unique(points[left], return_index=True)[1]
        yield left[first]
        left = np.delete(left, first)
