"""The random sets Ω_i(k)."""

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.kernels import streams
from mpiprox.operators.set_stack import Labels, Piece, SetStack


class Draws:
    """Chooses the set onto which each point of a tile is projected.

    Draw number t depends only on the seed, the user, the sample and t. So the draws are the same on
    any partition, and a checkpoint need not hold them. They are made `ahead` at a time, which
    spreads the cost of the NumPy calls.
    """

    def __init__(
        self,
        sets: SetStack,
        probabilities: dict[int, Floats],
        labels: Labels,
        per_iteration: int,
        ahead: int,
    ) -> None:
        self.sets = sets
        #: The probabilities of the users that give any, by their place in the tile.
        self.given = probabilities
        self.labels = labels
        self.per_iteration = per_iteration
        self.ahead = ahead
        self._counts = sets.counts[:, None].astype(np.float64)
        self._cumulative = {user: _cumulative(p) for user, p in self.given.items()}
        #: The results of `at` from draw number `_first` on.
        self._ready: list[list[tuple[Piece, Ints]]] = []
        self._first = 0

    def at(self, t: int) -> list[tuple[Piece, Ints]]:
        """Draw number t: each piece, with the row of it that each point has drawn, or −1."""
        if not 0 <= t - self._first < len(self._ready):
            self._first = t
            numbers = self.choose(self.uniform(t, self.ahead))
            rows = [(piece, piece.rows(numbers)) for piece in self.sets.pieces]
            self._ready = [[(piece, at[n]) for piece, at in rows] for n in range(self.ahead)]
        return self._ready[t - self._first]

    def uniform(self, start: int, count: int) -> Floats:
        """The numbers in [0, 1) behind `count` draws, of shape (count, users, samples)."""
        seed = self.labels.seed
        users = self.labels.users
        samples = self.labels.samples
        each = np.arange(samples.start, samples.stop)
        return streams.uniform(seed, "draw", users[:, None], each, start=start, count=count)

    def choose(self, uniform: Floats) -> Ints:
        """The set numbers that uniform numbers of shape (draws, users, samples) stand for."""
        numbers = (uniform * self._counts).astype(np.int64)
        for user, cumulative in self._cumulative.items():
            numbers[:, user] = np.searchsorted(cumulative, uniform[:, user], side="right")
        return numbers


def _cumulative(probabilities: Floats) -> Floats:
    total = np.cumsum(probabilities)
    return total / total[-1]
