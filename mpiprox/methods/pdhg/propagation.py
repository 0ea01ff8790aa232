"""Bounds that the slabs imply for coordinates that have none, as in the presolve of LP solvers.

They serve only the proof of infeasibility. There the sum of the constraints must be exactly zero in
a coordinate without a bound, which takes long to reach, and only small in one with a bound.
"""

from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats, Ints, sums_by
from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.reductions import finite_or_zero

#: A pass takes a network-wide maximum, and follows a chain of rows for one more link.
_MOST_PASSES = 12
#: Each new bound is loosened by this share of its terms, which is far more than their rounding.
_SLACK = 1e-6


class _Implications(NamedTuple):
    """One for each entry of the matrix that bounds its coordinate, by one side of its row."""

    entry: Ints
    #: 1 for the row's upper bound, and −1 for its lower one.
    sign: Floats
    #: 0 for a lower bound on the coordinate, and 1 for an upper one.
    side: Ints
    #: The coordinate's place in a flattened vector by user.
    place: Ints
    #: An upper bound is negated, so that the tightest is always the largest.
    bound: Floats


class ImpliedBounds:
    """Boxes around all feasible points. A box has the lower and the upper bounds by coordinate.

    The first of the `boxes` is that of the bounded sets, and each pass adds a smaller one.
    """

    def __init__(self, form: CanonicalForm) -> None:
        self._rows = form.rows
        self._layout = layout = form.layout
        lower, upper = form.bounds_of_blocks
        lower, negated_upper = layout.maxima(lower, -upper)
        box = np.array(
            [np.maximum(lower, form.bounds.lower), np.minimum(-negated_upper, form.bounds.upper)]
        )
        self.boxes = [box]
        for _ in range(_MOST_PASSES if form.has_sets else 0):
            is_open = np.isinf(box)
            if not layout.any(is_open.any(axis=0)):
                break
            lower, negated_upper = self._tightest(self._implications(box))
            found = np.array([lower, -negated_upper])
            is_new = is_open & np.isfinite(found)
            if not layout.any(is_new.any(axis=0)):
                break
            box = np.where(is_new, found, box)
            self.boxes.append(box)

    def with_their_rows(self, y: Floats) -> Floats:
        """From weights of the rows whose sum misses the last box, ones whose sum misses the first.
        Each implied bound that the sum leans on is replaced by the rows that it came from."""
        layout = self._layout
        rows = self._rows
        for earlier, later in zip(self.boxes[-2::-1], self.boxes[:0:-1], strict=True):
            (normal,) = layout.totals(rows.aty(y))
            to_cancel = np.maximum([normal, -normal], 0) * (later != earlier)
            found = self._implications(earlier)
            is_tightest = found.bound == self._at(found, self._tightest(found))
            counts = np.zeros((2, *layout.shape))
            np.add.at(counts.reshape(2, -1), (found.side, found.place), is_tightest)
            shares = to_cancel / np.maximum(layout.totals(*counts), 1)
            weights = is_tightest * self._at(found, shares) / np.abs(rows.values[found.entry])
            by_entry = sums_by(found.entry, found.sign * weights, len(rows.values))
            y = y + rows.with_values(by_entry).activities(np.ones(rows.d))
        return y

    def _at(self, found: _Implications, by_side: Floats) -> Floats:
        """What each implication's coordinate has in an array that is shaped like a box."""
        return by_side[found.side, found.place % self._rows.d]

    def _tightest(self, found: _Implications) -> Floats:
        by_user = np.full((2, *self._layout.shape), -np.inf)
        np.maximum.at(by_user.reshape(2, -1), (found.side, found.place), found.bound)
        return np.array(self._layout.maxima(*by_user))

    def _implications(self, box: Floats) -> _Implications:
        rows = self._rows
        is_slab = rows.is_slab.copy()
        is_slab[rows.cones.places] = False
        of_upper = self._of_one_side(1, np.where(is_slab, rows.upper, np.inf), box)
        of_lower = self._of_one_side(-1, np.where(is_slab, -rows.lower, np.inf), box)
        return _Implications._make(map(np.concatenate, zip(of_upper, of_lower, strict=True)))

    def _of_one_side(self, sign: float, upper: Floats, box: Floats) -> _Implications:
        """With a = sign × row, ⟨a, x⟩ ≤ upper. So a_j x_j is at most `upper` less the least value
        of the other terms."""
        rows = self._rows
        a = sign * rows.values
        row, place = rows.positions()
        coordinate = place % rows.d
        corner = np.where(a > 0, box[0, coordinate], box[1, coordinate])
        is_open = np.isinf(corner) & (a != 0)
        terms = a * finite_or_zero(corner)
        ones = np.ones(rows.d)
        least, sizes = rows.with_values(terms).activities_and_sizes(ones)
        open_terms = rows.with_values(is_open * 1.0).activities(ones)
        room = upper - least + _SLACK * (sizes + np.abs(upper))

        entry = np.flatnonzero((open_terms[row] == is_open) & (a != 0) & np.isfinite(room[row]))
        bound = -(room[row[entry]] + terms[entry]) / np.abs(a[entry])
        side = np.where(a[entry] > 0, 1, 0)
        return _Implications(entry, np.full(len(entry), sign), side, place[entry], bound)
