"""The terms of a CVXPY objective that act on single coordinates, gathered in one."""

import numpy as np
import scipy.sparse

from mpiprox.common.arrays import Floats, sums_by
from mpiprox.operators.calculus import Shifted
from mpiprox.operators.losses import PositiveParts
from mpiprox.operators.objective import Objective
from mpiprox.operators.separable import Separable
from mpiprox.operators.sums import Sum
from mpiprox.problems.cvxpy_models.affine import Selection


class SeparableTerms:
    """Collects the linear, kinked and squared terms in single coordinates into one `Separable`.

    Kinks and squares keep their centres until the end, since expanding (x − c)² would lose the
    value to cancellation when c is large.
    """

    def __init__(self, linear: Floats, constant: float) -> None:
        self._d = len(linear)
        self._linear = linear
        self._constant = constant
        #: rising max(x − kink, 0) + falling max(kink − x, 0)
        self._rising, self._falling, self._kink = np.zeros((3, self._d))
        #: square (x − centre)²/2
        self._square, self._centre = np.zeros((2, self._d))

    def add_constant(self, constant: float) -> None:
        self._constant += constant

    def has_room_for_kinks(self, selection: Selection) -> bool:
        """A `Separable` has at most one kink in each coordinate."""
        own = selection.coordinates
        has_kink = self._rising[own] + self._falling[own] > 0
        clashes = has_kink & (self._kink[own] != selection.centre)
        return selection.are_distinct() and not clashes.any()

    def add_kinks(self, kind: str, selection: Selection, weights: Floats) -> None:
        """Σ weights |selection|, or for the kind "pos", Σ weights max(selection, 0)."""
        own = selection.coordinates
        slopes = selection.factors * weights
        is_abs = kind == "abs"
        self._rising[own] += np.abs(slopes) * (is_abs | (slopes > 0))
        self._falling[own] += np.abs(slopes) * (is_abs | (slopes < 0))
        self._kink[own] = selection.centre

    def add_squares(self, selection: Selection, weights: Floats) -> None:
        """Σ weights selection². Squares in one coordinate merge around their mean centre."""
        own = selection.coordinates
        squares = 2 * weights * selection.factors**2
        is_first = self._square[own] == 0
        self._centre[own[is_first]] = selection.centre[is_first]
        total = self._square + sums_by(own, squares, self._d)
        moment = sums_by(own, squares * (selection.centre - self._centre[own]), self._d)
        mean = self._centre + moment / np.where(total > 0, total, 1)
        self._constant += float(self._square @ (self._centre - mean) ** 2) / 2
        self._constant += float(squares @ (selection.centre - mean[own]) ** 2) / 2
        self._square = total
        self._centre = mean

    def terms(self) -> list[Objective]:
        """One term, or none if all are zero."""
        # A kink with two slopes is weight |x − kink| + tilt (x − kink).
        weight = (self._rising + self._falling) / 2
        tilt = (self._rising - self._falling) / 2
        if not (weight.any() or self._square.any() or self._linear.any() or self._constant):
            return []
        cross_term = self._square * self._centre
        constant = self._constant + float(cross_term @ self._centre / 2 - tilt @ self._kink)
        linear = self._linear + tilt - cross_term
        gathered = Separable(weight, self._kink, linear, self._square, constant)
        if cross_term.any() or tilt.any():
            gathered._unexpanded = self._unexpanded()
        return [gathered]

    def _unexpanded(self) -> Objective:
        """The same function with each term around its centre, for accurate values."""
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
