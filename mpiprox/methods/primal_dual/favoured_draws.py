"""Draws that go half of the time to the sets whose duals are not zero."""

import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints, offsets
from mpiprox.operators.set_stack import Piece
from mpiprox.runtime.draws import Draws


class FavouredDraws:
    """A point with no favoured sets draws as usual."""

    def __init__(self, draws: Draws) -> None:
        self._draws, self._counts = draws, draws.sets.counts
        self._shape = len(self._counts), len(draws.labels.samples)
        self._first_set = offsets(self._counts)
        self._usual_chance = np.repeat(1 / np.maximum(self._counts, 1), self._counts)
        for user, probabilities in draws.given.items():
            self._usual_chance[self._first_set[user] : self._first_set[user + 1]] = probabilities
        # A user without sets still draws a number, which names nothing.
        self._usual_chance = np.append(self._usual_chance, 1.0)
        self.favour(np.empty((0, 3), np.int64))

    def favour(self, labels: Ints) -> None:
        """The labels are sorted rows of (user, sample, set number)."""
        self._labels = labels
        users, samples, numbers = self._labels.T
        sizes = np.bincount(users * self._shape[1] + samples, minlength=np.prod(self._shape))
        self._sizes = sizes.reshape(self._shape)
        self._starts = offsets(sizes)[:-1].reshape(self._shape)
        self._usual_share = np.where(self._sizes > 0, 0.5, 1)
        self._favoured_chance = 0.5 / np.maximum(self._sizes, 1)
        self._members = np.append(numbers, 0)
        self._is_favoured = np.zeros((len(self._usual_chance), self._shape[1]), dtype=bool)
        self._is_favoured[self._first_set[users] + numbers, samples] = True
        self._ready: list[list[tuple[Piece, Ints, Floats]]] = []
        self._first = 0

    def chance(self, users: Ints, samples: Ints, numbers: Ints) -> Floats:
        sets = self._first_set[users] + numbers
        favoured = self._is_favoured.take(sets * self._shape[1] + samples)
        usual = self._usual_chance.take(sets) * self._usual_share[users, samples]
        return usual + favoured * self._favoured_chance[users, samples]

    def at(self, k: int) -> list[tuple[Piece, Ints, Floats]]:
        """Each piece, with the row that each point draws from it and the probability of that."""
        if not 0 <= k - self._first < len(self._ready):
            self._first, ahead = k, self._draws.ahead
            numbers = self._choose(self._draws.uniform(k, ahead))
            chances = self.chance(
                np.arange(self._shape[0])[:, None], np.arange(self._shape[1]), numbers
            )
            rows = [(piece, piece.rows(numbers)) for piece in self._draws.sets.pieces]
            self._ready = [[(piece, at[t], chances[t]) for piece, at in rows] for t in range(ahead)]
        return self._ready[k - self._first]

    def _choose(self, uniform: Floats) -> Ints:
        # The lower half of the unit interval draws as usual, and the upper among the favoured.
        uniform /= self._usual_share
        favoured = uniform >= 1
        uniform -= favoured
        members = self._members.take(self._starts + (uniform * self._sizes).astype(np.int64))
        return np.where(favoured, members, self._draws.choose(uniform))

    def entries(self) -> Entries:
        return Entries(self._labels, np.ones((len(self._labels), 1)))

    def restore(self, entries: Entries) -> None:
        self.favour(entries.labels)
