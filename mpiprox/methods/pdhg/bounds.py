"""Boxes, and slabs with a single entry. They become bounds on x that every user applies."""

from dataclasses import dataclass

import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints
from mpiprox.methods.pdhg.layout import Layout
from mpiprox.methods.pdhg.reductions import positive_or_one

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
    #: The number of the box among the user's sets, or that of each slab. The edges of an
    #: objective's domain have −1, and get no multipliers.
    set_numbers: int | Ints
    #: Each slab's one entry, as it was given; None for a box.
    coefficients: Floats | None = None


class Bounds:
    """lower ≤ x ≤ upper: by coordinate, the tightest of all its holders' bounds.

    lower never exceeds upper. The given bounds are kept, so that each can get its multiplier.
    """

    def __init__(self, layout: Layout, given: list[GivenBounds]) -> None:
        self.of_sets = [own for own in given if np.all(own.set_numbers >= 0)]
        self._layout = layout
        lower, negated_upper = np.full((2, *layout.shape), -np.inf)
        for own in given:
            np.maximum.at(layout.of_user(lower, own.user), own.columns, own.lower)
            np.maximum.at(layout.of_user(negated_upper, own.user), own.columns, -own.upper)
        self.lower, negated = layout.maxima(lower, negated_upper)
        self._least_given_upper = -negated
        crossing = self.lower - self._least_given_upper
        #: Where they cross, and whether they do anywhere, which makes the problem infeasible.
        self.crosses = crossing > _CROSSING_BY_ROUNDING * np.abs(self.lower)
        self.contradict = layout.any(self.crosses)
        self.upper = np.maximum(self._least_given_upper, self.lower)
        self.is_free = np.isinf(self.lower) & np.isinf(self.upper)
        #: On this rank.
        self.users_with_bounds = len({own.user for own in self.of_sets})

    def multipliers(self, lower: Floats, upper: Floats) -> tuple[list[Entries], list[Entries]]:
        """The entries of "sets" and of "normals" for `Method.duals`, from the multipliers of the
        lower and upper bounds by coordinate. Each is shared evenly among the tightest bounds."""
        of_lower = self._shares(lower, self.lower, [own.lower for own in self.of_sets])
        of_upper = self._shares(upper, self._least_given_upper, [own.upper for own in self.of_sets])
        sets = []
        normals = []
        for own, values in zip(self.of_sets, map(np.add, of_lower, of_upper), strict=True):
            labels = np.zeros((np.size(own.set_numbers), 3), np.int64)
            labels[:, 0] = own.user
            labels[:, 2] = own.set_numbers
            # Adding 0 turns −0 into 0.
            if own.coefficients is None:
                sets.append(Entries(labels, np.full((1, 1), np.nan)))
                normals.append(self._layout.parts_as_entries(labels, values[None, None] + 0.0))
            else:
                sets.append(Entries(labels, (values / own.coefficients)[:, None] + 0.0))
        return sets, normals

    def _shares(self, multipliers: Floats, tightest: Floats, given: list[Floats]) -> list[Floats]:
        layout = self._layout
        counts = np.zeros(layout.shape)
        takes_part = []
        for own, bounds in zip(self.of_sets, given, strict=True):
            is_tightest = bounds == layout.of_user(tightest, own.user)[own.columns]
            takes_part.append(is_tightest & np.isfinite(bounds))
            np.add.at(layout.of_user(counts, own.user), own.columns, takes_part[-1])
        share = multipliers / positive_or_one(layout.totals(counts)[0])
        return [
            is_taken * layout.of_user(share, own.user)[own.columns]
            for own, is_taken in zip(self.of_sets, takes_part, strict=True)
        ]
