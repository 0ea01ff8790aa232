"""The terms of a CVXPY objective that act on single coordinates, gathered in one."""

import numpy as np
import scipy.sparse

from mpiprox.common.arrays import Floats, sums_by
from mpiprox.operators.calculus import Shifted
from mpiprox.operators.losses import PositiveParts
from mpiprox.operators.objective import Objective
from mpiprox.operators.separable import Separable
from mpiprox.operators.sums import Sum
from mpiprox.problems.cvxpy_models.affine import Picked


class Coordinatewise:
    """Each term is kept around its own centre, where its value suffers no cancellation."""

    def __init__(self, linear: Floats, constant: float) -> None:
        self._d = len(linear)
        self._linear = linear
        self._constant = constant
        #: rising max(x − kink, 0) + falling max(kink − x, 0)
        self._rising, self._falling, self._kink = np.zeros((3, self._d))
        #: square (x − centre)²/2
        self._square, self._centre = np.zeros((2, self._d))

    def has_room_for_kinks(self, picked: Picked) -> bool:
        own = picked.coordinates
        clashes = (self._rising[own] + self._falling[own] > 0) & (self._kink[own] != picked.centre)
        return picked.are_distinct() and not clashes.any()

    def add_kinks(self, kind: str, picked: Picked, weights: Floats) -> None:
        """Σ weights |picked|, or for the kind "pos", Σ weights max(picked, 0)."""
        own, slopes = picked.coordinates, picked.factors * weights
        is_abs = kind == "abs"
        self._rising[own] += np.abs(slopes) * (is_abs | (slopes > 0))
        self._falling[own] += np.abs(slopes) * (is_abs | (slopes < 0))
        self._kink[own] = picked.centre

    def add_squares(self, picked: Picked, weights: Floats) -> None:
        """Σ weights picked². Squares in one coordinate merge around the mean of their centres."""
        own, squares = picked.coordinates, 2 * weights * picked.factors**2
        is_first = self._square[own] == 0
        self._centre[own[is_first]] = picked.centre[is_first]
        total = self._square + sums_by(own, squares, self._d)
        pull = sums_by(own, squares * (picked.centre - self._centre[own]), self._d)
        mean = self._centre + pull / np.where(total > 0, total, 1)
        self._constant += float(self._square @ (self._centre - mean) ** 2) / 2
        self._constant += float(squares @ (picked.centre - mean[own]) ** 2) / 2
        self._square, self._centre = total, mean

    def terms(self) -> list[Objective]:
        """One term, or none if all are zero."""
        weight, tilt = (self._rising + self._falling) / 2, (self._rising - self._falling) / 2
        if not (weight.any() or self._square.any() or self._linear.any() or self._constant):
            return []
        pull = self._square * self._centre
        constant = self._constant + float(pull @ self._centre / 2 - tilt @ self._kink)
        gathered = Separable(weight, self._kink, self._linear + tilt - pull, self._square, constant)
        if pull.any() or tilt.any():
            gathered._unexpanded = self._unexpanded()
        return [gathered]

    def _unexpanded(self) -> Objective:
        parts: list[Objective] = []
        if (both_ways := np.minimum(self._rising, self._falling)).any():
            parts.append(Separable(both_ways, self._kink))
        if len(tilted := np.flatnonzero(slopes := self._rising - self._falling)):
            rows = scipy.sparse.diags_array(slopes, format="csr")[tilted]
            parts.append(PositiveParts(rows, (slopes * self._kink)[tilted]))
        if self._square.any():
            parts.append(Shifted(Separable(square=self._square), self._centre))
        if self._linear.any() or self._constant:
            parts.append(Separable(linear=self._linear, constant=self._constant))
        return Sum(parts)
