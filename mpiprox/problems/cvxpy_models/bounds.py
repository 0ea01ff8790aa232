"""A model's bounds on single coordinates, as one box."""

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.simple_sets import Box
from mpiprox.problems.cvxpy_models.affine import Selection


class Bounds:
    """The tightest lower and upper bound so far on each coordinate.

    Bounds that cross by no more than their rounding errors are taken to meet.
    """

    def __init__(self, d: int) -> None:
        #: The first row has the bounds as given, and the second as loose as rounding allows.
        self._lower = np.full((2, d), -np.inf)
        self._upper = np.full((2, d), np.inf)

    def add(self, selection: Selection, rounding: Floats, is_equation: bool) -> None:
        """selection ≤ 0, or selection = 0."""
        above = (selection.factors > 0) | is_equation
        below = (selection.factors < 0) | is_equation
        slacks = np.zeros_like(rounding), rounding / np.abs(selection.factors)
        for row, slack in enumerate(slacks):
            upper, lower = selection.centre + slack, selection.centre - slack
            np.minimum.at(self._upper[row], selection.coordinates[above], upper[above])
            np.maximum.at(self._lower[row], selection.coordinates[below], lower[below])

    def sets(self) -> list[ConvexSet]:
        lower, lowest = self._lower
        upper, highest = self._upper
        if (lower == -np.inf).all() and (upper == np.inf).all():
            return []
        if (lowest > highest).any():
            j = np.argmax(lowest > highest)
            raise InputError(f"the bounds leave an empty set: {lower[j]} ≤ x[{j}] ≤ {upper[j]}")
        # Where they cross, the one with the smaller rounding error counts.
        with np.errstate(invalid="ignore"):
            surer = np.where(lower - lowest <= highest - upper, lower, upper)
        meeting = np.clip(surer, lowest, highest)
        cross = lower > upper
        return [Box(np.where(cross, meeting, lower), np.where(cross, meeting, upper))]
