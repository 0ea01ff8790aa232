"""Boxes, and slabs with a single entry. They become bounds on x that every user applies."""

from dataclasses import dataclass

import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints
from mpiprox.methods.pdhg.reductions import maxima, positive_or_one, totals
from mpiprox.runtime.users import Users

#: Bounds that cross by less than this share of their size are taken for equal ones, since dividing
#: by a slab's entry has rounded them.
_CROSSING_BY_ROUNDING = 1e-9


@dataclass(frozen=True)
class GivenBounds:
    """One box, or some slabs, of one user: lower ≤ x[columns] ≤ upper."""

    user: int
    columns: Ints
    lower: Floats
    upper: Floats
    #: The number of the box among the user's sets, or that of each slab.
    set_numbers: int | Ints
    #: Each slab's one entry, as it was given; None for a box.
    coefficients: Floats | None = None


class Bounds:
    """lower ≤ x ≤ upper: the tightest of all users' bounds, which are the same on every rank.

    lower never exceeds upper. The given bounds are kept, so that each can get its multiplier.
    """

    def __init__(self, users: Users, given: list[GivenBounds]) -> None:
        self._given = given
        self._shape = users.shape[0], users.shape[2]
        lower, negated_upper = np.full((2, *self._shape), -np.inf)
        for own in given:
            np.maximum.at(lower[own.user], own.columns, own.lower)
            np.maximum.at(negated_upper[own.user], own.columns, -own.upper)
        self.lower, negated = maxima(users, lower, negated_upper)
        self._least_given_upper = -negated
        crossing = self.lower - self._least_given_upper
        #: Whether they alone make the problem infeasible.
        self.contradict = bool((crossing > _CROSSING_BY_ROUNDING * np.abs(self.lower)).any())
        self.upper = np.maximum(self._least_given_upper, self.lower)
        self.is_free = np.isinf(self.lower) & np.isinf(self.upper)
        #: On this rank.
        self.users_with_bounds = len({own.user for own in given})

    def multipliers(
        self, users: Users, reduced_costs: Floats
    ) -> tuple[list[Entries], list[Entries]]:
        """The entries of "sets" and of "normals" for `Method.duals`. Each coordinate's reduced
        cost, which is positive at an upper bound, is shared evenly among the tightest bounds."""
        counts = np.zeros(self._shape)
        tightest = []
        for own in self._given:
            at_upper = own.upper == self._least_given_upper[own.columns]
            at_lower = own.lower == self.lower[own.columns]
            tightest.append(np.where(reduced_costs[own.columns] > 0, at_upper, at_lower))
            np.add.at(counts[own.user], own.columns, tightest[-1])
        share = reduced_costs / positive_or_one(totals(users, counts)[0])
        sets = []
        normals = []
        for own, is_tightest in zip(self._given, tightest, strict=True):
            labels = np.zeros((np.size(own.set_numbers), 3), np.int64)
            labels[:, 0] = own.user
            labels[:, 2] = own.set_numbers
            values = is_tightest * share[own.columns] + 0.0  # Adding 0 turns −0 into 0.
            if own.coefficients is None:
                sets.append(Entries(labels, np.full((1, 1), np.nan)))
                normals.append(Entries(labels, values[None]))
            else:
                sets.append(Entries(labels, (values / own.coefficients)[:, None] + 0.0))
        return sets, normals
