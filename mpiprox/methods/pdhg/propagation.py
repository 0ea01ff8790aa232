"""Bounds that the slabs imply for coordinates that have none, as in the presolve of LP solvers.

They serve only the proof of infeasibility. There the sum of the constraints must be exactly zero in
a coordinate without a bound, which takes long to reach, and only small in one with a bound.
"""

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.methods.pdhg.layout import Layout
from mpiprox.methods.pdhg.reductions import finite_or_zero
from mpiprox.methods.pdhg.rows import RowMatrix

#: A pass takes a network-wide maximum, and follows a chain of rows for one more link.
_MOST_PASSES = 12
#: Each new bound is loosened by this share of its terms, which is far more than their rounding.
_SLACK = 1e-6


def propagated(rows: RowMatrix, layout: Layout, box: Floats) -> Floats:
    """The lower and upper bounds by coordinate, with some of the infinite ones replaced."""
    is_slab = rows.is_slab.copy()
    is_slab[rows.cones.places] = False
    is_new = np.isfinite(box)
    for _ in range(_MOST_PASSES):
        is_open = np.isinf(box)
        if not (layout.any(is_new[0] | is_new[1]) and layout.any(is_open[0] | is_open[1])):
            break
        # By user, the lower bounds and the negated upper ones, so that the tightest is the largest.
        tightest = np.full((2, *layout.shape), -np.inf)
        _note_bounds(tightest, rows, np.where(is_slab, rows.upper, np.inf), box)
        negated = rows.with_values(-rows.values)
        _note_bounds(tightest, negated, np.where(is_slab, -rows.lower, np.inf), box)
        lower, negated_upper = layout.maxima(*tightest)
        found = np.array([lower, -negated_upper])
        is_new = is_open & np.isfinite(found)
        box = np.where(is_new, found, box)
    return box


def _note_bounds(tightest: Floats, rows: RowMatrix, upper: Floats, box: Floats) -> None:
    """From ⟨a, x⟩ ≤ upper: a_j x_j is at most `upper` less the least value of the other terms."""
    row, column = rows.positions()
    place = rows.firsts[rows.user[row]] + column
    is_positive = rows.values > 0
    coordinate = place if rows.shape[0] == 1 else column
    corner = np.where(is_positive, box[0, coordinate], box[1, coordinate])
    is_open = np.isinf(corner) & (rows.values != 0)
    terms = rows.values * finite_or_zero(corner)
    ones = np.ones(rows.d)
    least, sizes = rows.with_values(terms).activities_and_sizes(ones)
    open_terms = rows.with_values(is_open * 1.0).activities(ones)
    room = upper - least + _SLACK * (sizes + np.abs(upper))

    usable = np.flatnonzero((open_terms[row] == is_open) & (rows.values != 0))
    bounds = -(room[row[usable]] + terms[usable]) / np.abs(rows.values[usable])
    np.maximum.at(tightest.reshape(2, -1), (is_positive[usable] * 1, place[usable]), bounds)
