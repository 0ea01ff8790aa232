"""The rule for the primal-dual method's τ. It is a heuristic.

The method's error bound is ‖x − x*‖²/τ + τ ‖y − y*‖², so the best τ is the ratio of the two
distances. How far x and y have lately moved stands in for how far they have yet to go. That alone
can run away, because a larger τ makes x move more; so it is kept within a fixed range below the
same ratio taken over the whole run, which settles as the run converges.
"""

from dataclasses import dataclass

import numpy as np

from mpiprox.algorithms.algorithm import NetworkSum
from mpiprox.algorithms.duals import KeptDuals, StoredDuals
from mpiprox.algorithms.favoured_draws import FavouredDraws
from mpiprox.arrays import Entries, Floats, norms

FIRST_TAU = 0.1
LOWEST_FRACTION = 0.01
_LARGEST_CHANGE, _LARGEST_TAU = 1e4, 1e60


def next_balance(k: int) -> int:
    """Every 10 iterations up to 100, then at hundreds that lie about a fifth apart."""
    due = 10
    while due <= k:
        due += 10 if due < 100 else 100 * max(1, due // 500)
    return due


@dataclass
class Milestones:
    """Where the run began, and where it stood at the last balance."""

    first_x: Floats
    last_x: Floats
    last_z: Floats
    last_slab_duals: KeptDuals
    last_vector_duals: KeptDuals

    @classmethod
    def at_start(cls, x: Floats) -> "Milestones":
        return cls(x.copy(), x.copy(), np.zeros(x.shape), KeptDuals(1), KeptDuals(x.shape[2]))

    def travel(
        self, x: Floats, z: Floats, slabs: StoredDuals, vectors: StoredDuals, draws: FavouredDraws
    ) -> Floats:
        """The squared primal and dual distances since the last call, then since the start.

        The shape is (users, 4, samples). z stands in for the duals of agreement, which are not kept.
        """
        moves = x - self.last_x, z - self.last_z, x - self.first_x, z
        travel = np.stack([norms(move)[..., 0] ** 2 for move in moves], axis=1)
        for duals, kept in (slabs, self.last_slab_duals), (vectors, self.last_vector_duals):
            now = duals.entries()
            for row, (labels, values) in (1, _minus(now, kept.entries())), (3, now):
                users, samples, numbers = labels.T
                lengths = norms(values)[:, 0] / draws.chance(users, samples, numbers)
                np.add.at(travel[:, row], (users, samples), lengths**2)
            kept.restore(now)
        self.last_x[...], self.last_z[...] = x, z
        return travel


def balanced(tau: Floats, travel: Floats, total: NetworkSum) -> Floats:
    """The next τ of each sample: halfway, on a log scale, to what its distances suggest."""
    squared = total(travel.reshape(len(travel), -1, 1)).reshape(4, -1)
    lately, overall = np.sqrt(squared[0::2] / (2 * squared[1::2]))
    aim = np.clip(lately, LOWEST_FRACTION * overall, overall)
    aim = np.clip(aim, tau / _LARGEST_CHANGE, np.minimum(tau * _LARGEST_CHANGE, _LARGEST_TAU))
    # If nothing has moved there is nothing to learn.
    return np.where(np.isnan(aim) | (squared[2] == 0), tau, np.sqrt(tau * aim))


def _minus(now: Entries, before: Entries) -> Entries:
    labels = np.concatenate((now.labels, before.labels))
    keys = np.ravel_multi_index(tuple(labels.T), tuple(labels.max(axis=0, initial=0) + 1))
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    values = np.zeros((len(first), now.values.shape[1]))
    values[place[: len(now.labels)]] = now.values
    values[place[len(now.labels) :]] -= before.values
    return Entries(labels[first], values)
