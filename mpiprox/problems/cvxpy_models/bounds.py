"""A model's bounds on single coordinates, as one box."""

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.simple_sets import Box
from mpiprox.problems.cvxpy_models.affine import Picked


class Bounds:
    """Bounds that cross by no more than their rounding errors are taken to meet."""

    def __init__(self, d: int) -> None:
        #: The first row has the bounds as given, and the second as loose as rounding allows.
        self._lower = np.full((2, d), -np.inf)
        self._upper = np.full((2, d), np.inf)

    def add(self, picked: Picked, rounding: Floats, is_equation: bool) -> None:
        """picked ≤ 0, or picked = 0."""
        above = (picked.factors > 0) | is_equation
        below = (picked.factors < 0) | is_equation
        for row, slack in enumerate((np.zeros_like(rounding), rounding / np.abs(picked.factors))):
            upper, lower = picked.centre + slack, picked.centre - slack
            np.minimum.at(self._upper[row], picked.coordinates[above], upper[above])
            np.maximum.at(self._lower[row], picked.coordinates[below], lower[below])

    def sets(self) -> list[ConvexSet]:
        (lower, lowest), (upper, highest) = self._lower, self._upper
        if (lower == -np.inf).all() and (upper == np.inf).all():
            return []
        if (lowest > highest).any():
            j = np.argmax(lowest > highest)
            raise InputError(f"the bounds leave an empty set: {lower[j]} ≤ x[{j}] ≤ {upper[j]}")
        # Where they cross, the one with the smaller rounding error counts.
        with np.errstate(invalid="ignore"):
            surer = np.where(lower - lowest <= highest - upper, lower, upper)
        meeting, cross = np.clip(surer, lowest, highest), lower > upper
        return [Box(np.where(cross, meeting, lower), np.where(cross, meeting, upper))]
