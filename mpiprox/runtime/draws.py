"""The draws Ω_i(k): number t of each (user, sample) is a function of the seed alone."""

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.kernels import streams
from mpiprox.operators.set_stack import Labels, Piece, SetStack


class Draws:
    def __init__(
        self,
        sets: SetStack,
        probabilities: dict[int, Floats],
        labels: Labels,
        per_iteration: int,
        ahead: int,
    ) -> None:
        """`probabilities` are of the users that have them, by place. Making `ahead` draws at once
        spreads the cost of the NumPy calls."""
        self.sets, self.given, self.labels = sets, probabilities, labels
        self.per_iteration, self.ahead = per_iteration, ahead
        self._counts = sets.counts[:, None].astype(np.float64)
        self._thresholds = {user: _thresholds(p) for user, p in self.given.items()}
        self._ready: list[list[tuple[Piece, Ints]]] = []
        self._first = 0

    def at(self, t: int) -> list[tuple[Piece, Ints]]:
        """Each piece, with the row that each point draws from it."""
        if not 0 <= t - self._first < len(self._ready):
            self._first = t
            numbers = self.choose(self.uniform(t, self.ahead))
            rows = [(piece, piece.rows(numbers)) for piece in self.sets.pieces]
            self._ready = [[(piece, at[n]) for piece, at in rows] for n in range(self.ahead)]
        return self._ready[t - self._first]

    def uniform(self, start: int, count: int) -> Floats:
        seed, users, samples = self.labels.seed, self.labels.users, self.labels.samples
        each = np.arange(samples.start, samples.stop)
        return streams.uniform(seed, "draw", users[:, None], each, start=start, count=count)

    def choose(self, uniform: Floats) -> Ints:
        """The set numbers that uniform numbers of shape (draws, users, samples) stand for."""
        numbers = (uniform * self._counts).astype(np.int64)
        for user, thresholds in self._thresholds.items():
            numbers[:, user] = np.searchsorted(thresholds, uniform[:, user], side="right")
        return numbers


def _thresholds(probabilities: Floats) -> Floats:
    total = np.cumsum(probabilities)
    return total / total[-1]
