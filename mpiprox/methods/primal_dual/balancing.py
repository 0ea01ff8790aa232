"""The rules for the primal-dual method's steps. They are heuristics.

The method's error bound is ‖x − x*‖²/τ + τ ‖y − y*‖², so the best τ is the ratio of the two
distances. How far x and y have lately moved stands in for how far they have yet to go. That alone
can run away, because a larger τ makes x move more. So τ rises only slowly while x lies far outside
its sets, and it stays within a range that the whole run sets.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats, label_keys
from mpiprox.methods.primal_dual.favoured_draws import FavouredDraws
from mpiprox.network.spectrum import norm_and_gap

FIRST_TAU = 0.1
FIRST_GAP = 10
LOWEST_FRACTION = 0.01
#: x is astray if it lies outside its sets by this share of its size.
_ASTRAY = 0.03
_LARGEST_CHANGE, _LARGEST_TAU = 1e4, 1e60


def norm_and_share(matrix: Any) -> tuple[float, float]:
    """A bound on ‖I − W‖, and the share of the step budget that goes to agreement.

    Agreement slows with the root of the condition number of I − W, so its share grows with that
    root. Both numbers are rounded so coarsely that they are the same on any machine.
    """
    norm, gap = norm_and_gap(matrix)
    root = math.sqrt(norm / gap)
    return norm, min(max(round(16 * root / (root + 5)) / 16, 0.25), 0.75)


def is_due(k: int) -> bool:
    """Every 10 iterations up to 100, then at hundreds that lie about a fifth apart."""
    if k <= 100:
        return k % FIRST_GAP == 0
    due = 100
    while due < k and k % 100 == 0:
        due += 100 * max(1, due // 500)
    return due == k


@dataclass
class _Sizes:
    kept: Entries

    def entries(self) -> Entries:
        return self.kept

    def restore(self, entries: Entries) -> None:
        self.kept = entries


@dataclass
class Milestones:
    """Where the run began, and where it stood at the last balance."""

    first_x: Floats
    last_x: Floats
    last_z: Floats
    last_dual_sizes: _Sizes

    @classmethod
    def at_start(cls, x: Floats) -> "Milestones":
        return cls(x.copy(), x.copy(), np.zeros(x.shape), _Sizes(Entries.merged([], 1)))

    def travel(
        self, x: Floats, z: Floats, sizes: Entries, draws: FavouredDraws, outside: Floats
    ) -> Floats:
        """The squared primal and dual distances since the last call, then since the start; then
        the squared size of x, and the square of how far it lies `outside` its sets.

        The shape is (users, samples, 6). z stands in for the duals of agreement, and a set's dual
        is known by its size alone, so that neither needs a copy.
        """
        origin, travel = np.zeros((1, *x.shape[1:])), np.empty((6, *x.shape[:2]))
        ends = (x, self.last_x), (z, self.last_z), (x, self.first_x), (z, origin), (x, origin)
        for (now, then), distance in zip(ends, travel[:5], strict=True):
            kernels.distances(now, then, distance)
        travel[5] = outside
        travel **= 2
        for row, (labels, change) in (1, _minus(sizes, self.last_dual_sizes.kept)), (3, sizes):
            users, samples, numbers = labels.T
            weighed = change[:, 0] / draws.chance(users, samples, numbers)
            np.add.at(travel[row], (users, samples), weighed**2)
        self.last_x[...], self.last_z[...], self.last_dual_sizes.kept = x, z, sizes
        return travel.transpose(1, 2, 0)


def balanced(tau: Floats, squared: Floats) -> Floats:
    """The next τ of each sample: halfway, on a log scale, to what its distances suggest.

    `squared` has the six sums of `Milestones.travel`, each with an entry for each sample.
    """
    lately, overall, by_size = np.sqrt(squared[[0, 2, 4]] / (2 * squared[[1, 3, 3]]))
    # A start far from a small solution says nothing of the steps that are needed near it.
    # Nor does a start so near the solution that only the duals have had to move.
    lowest, highest = np.minimum(overall, by_size), np.maximum(overall, by_size)
    aim = np.clip(lately, LOWEST_FRACTION * lowest, highest)
    # Until the sets that x has left have pulled it back, its moves say nothing of the solution.
    moved, size, outside = np.sqrt(squared[[0, 4, 5]])
    is_astray = outside > _ASTRAY * size
    rise = np.maximum(2, _ASTRAY * moved[is_astray] / outside[is_astray])
    aim[is_astray] = np.minimum(aim[is_astray], tau[is_astray] * rise)
    aim = np.clip(aim, tau / _LARGEST_CHANGE, np.minimum(tau * _LARGEST_CHANGE, _LARGEST_TAU))
    # If nothing has moved there is nothing to learn.
    return np.where(np.isnan(aim) | (squared[2] == 0), tau, np.sqrt(tau * aim))


def _minus(now: Entries, before: Entries) -> Entries:
    labels, values = Entries.merged([now, Entries(before.labels, -before.values)], 1)
    first = np.flatnonzero(np.diff(label_keys(labels), prepend=-1))
    return Entries(labels[first], np.add.reduceat(values, first))
