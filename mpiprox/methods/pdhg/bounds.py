"""Boxes, and slabs with a single entry. They become bounds on x that every user applies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints
from mpiprox.methods.pdhg.sums import maxima, or_one, totals
from mpiprox.runtime.users import Users


@dataclass(frozen=True)
class Limits:
    """Some of one user's bounds: lower ≤ x[columns] ≤ upper."""

    user: int
    columns: Ints
    lower: Floats
    upper: Floats
    #: The number of the box; or of each slab, with its one entry as it was given.
    numbers: Any
    entries: Floats | None = None


class Bounds:
    def __init__(self, users: Users, limits: list[Limits]) -> None:
        self._limits, self._shape = limits, (users.shape[0], users.shape[2])
        lower, negated_upper = np.full((2, *self._shape), -np.inf)
        for own in limits:
            np.maximum.at(lower[own.user], own.columns, own.lower)
            np.maximum.at(negated_upper[own.user], own.columns, -own.upper)
        self.lower, negated = maxima(users, lower, negated_upper)
        self._given_upper = -negated
        overlap = self.lower - self._given_upper
        #: Whether they cross by more than rounding.
        self.contradict = bool((overlap > 1e-9 * np.abs(self.lower)).any())
        self.upper = np.maximum(self._given_upper, self.lower)
        #: How many of this rank's users have any.
        self.holders = len({own.user for own in limits})
        self.is_free = np.isinf(self.lower) & np.isinf(self.upper)

    def multipliers(self, users: Users, normal: Floats) -> tuple[list[Entries], list[Entries]]:
        """The normal of all bounds, shared evenly among those that are tight: as the entries of
        "sets" and of "normals"."""
        holders, tight = np.zeros(self._shape), []
        for own in self._limits:
            at_upper = own.upper == self._given_upper[own.columns]
            at_lower = own.lower == self.lower[own.columns]
            tight.append(np.where(normal[own.columns] > 0, at_upper, at_lower))
            np.add.at(holders[own.user], own.columns, tight[-1])
        share = normal / or_one(totals(users, holders)[0])
        sets, normals = [], []
        for own, is_tight in zip(self._limits, tight, strict=True):
            labels = np.zeros((np.size(own.numbers), 3), np.int64)
            labels[:, 0], labels[:, 2] = own.user, own.numbers
            values = is_tight * share[own.columns] + 0.0
            if own.entries is None:
                sets.append(Entries(labels, np.full((1, 1), np.nan)))
                normals.append(Entries(labels, values[None]))
            else:
                sets.append(Entries(labels, (values / own.entries)[:, None] + 0.0))
        return sets, normals
