"""Draws that go half of the time to the sets whose duals are not zero."""

import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints, offsets
from mpiprox.operators.set_stack import Piece
from mpiprox.runtime.draws import Draws

#: A piece, with the row that each point draws from it, or −1, and the probability of that draw.
PieceDraw = tuple[Piece, Ints, Floats]


class FavouredDraws:
    """The draws of a tile's points, each of which is one user in one sample.

    Half of a point's draws go evenly to its favoured sets, and half follow the user's usual
    probabilities. A point with no favoured sets draws as usual. Only the labels of the favoured
    sets are state; the rest follows from them and from the seed.
    """

    def __init__(self, draws: Draws) -> None:
        self._draws = draws
        counts = draws.sets.counts
        self._users = len(counts)
        self._samples = len(draws.labels.samples)
        self._first_set = offsets(counts)
        usual = np.repeat(1 / np.maximum(counts, 1), counts)
        for user, probabilities in draws.given.items():
            usual[self._first_set[user] : self._first_set[user + 1]] = probabilities
        #: By set. A user without sets still draws number 0, so one more entry keeps that in range.
        self._usual_probability = np.append(usual, 1.0)

        points = self._users, self._samples
        self._labels: Ints = np.empty((0, 3), np.int64)
        #: The favoured sets' numbers, with a spare one at the end; and each point's part of them.
        self._numbers: Ints = np.zeros(1, np.int64)
        self._starts: Ints = np.zeros(points, np.int64)
        self._counts: Ints = np.zeros(points, np.int64)
        #: By point: the share of usual draws, and what each favoured set gets of the others.
        self._usual_share: Floats = np.ones(points)
        self._extra_probability: Floats = np.zeros(points)
        self._is_favoured = np.zeros((len(self._usual_probability), self._samples), dtype=bool)
        #: Draws made in advance, for the iterations from `_first_ready` on.
        self._ready: list[list[PieceDraw]] = []
        self._first_ready = 0

    def favour(self, labels: Ints) -> None:
        """Favour just these sets. The labels are sorted rows of (user, sample, set number)."""
        self._labels = labels
        users, samples, numbers = labels.T
        counts = np.bincount(users * self._samples + samples, minlength=self._counts.size)
        self._numbers = np.append(numbers, 0)
        self._starts = offsets(counts)[:-1].reshape(self._users, self._samples)
        self._counts = counts.reshape(self._users, self._samples)
        self._usual_share = np.where(self._counts > 0, 0.5, 1)
        self._extra_probability = 0.5 / np.maximum(self._counts, 1)
        self._is_favoured[...] = False
        self._is_favoured[self._first_set[users] + numbers, samples] = True
        self._ready = []

    def probability(self, users: Ints, samples: Ints, numbers: Ints) -> Floats:
        """p_ij for these sets."""
        sets = self._first_set[users] + numbers
        is_favoured = self._is_favoured.take(sets * self._samples + samples)
        usual = self._usual_probability.take(sets) * self._usual_share[users, samples]
        return usual + is_favoured * self._extra_probability[users, samples]

    def at(self, k: int) -> list[PieceDraw]:
        """The draws of iteration k."""
        if not 0 <= k - self._first_ready < len(self._ready):
            self._first_ready = k
            ahead = self._draws.ahead
            numbers = self._choose(self._draws.uniform(k, ahead))
            p = self.probability(np.arange(self._users)[:, None], np.arange(self._samples), numbers)
            rows = [(piece, piece.rows(numbers)) for piece in self._draws.sets.pieces]
            self._ready = [[(piece, at[t], p[t]) for piece, at in rows] for t in range(ahead)]
        return self._ready[k - self._first_ready]

    def _choose(self, uniform: Floats) -> Ints:
        # The lower half of the unit interval draws as usual, and the upper among the favoured.
        uniform /= self._usual_share
        is_favoured = uniform >= 1
        uniform -= is_favoured
        favoured = self._numbers.take(self._starts + (uniform * self._counts).astype(np.int64))
        return np.where(is_favoured, favoured, self._draws.choose(uniform))

    def entries(self) -> Entries:
        return Entries(self._labels, np.ones((len(self._labels), 1)))

    def restore(self, entries: Entries) -> None:
        self.favour(entries.labels)
