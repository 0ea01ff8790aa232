"""Guesses at how large the solution and its duals are, from the bounds and the costs.

Their ratio is the initial primal weight, as PDLP's is ‖c‖/‖b‖. They also set the floors of the
termination check. All sizes are in the scaled units of the rows and columns.
"""

import math
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Bools, Floats, Ints
from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.layout import Layout, LocalLayout
from mpiprox.methods.pdhg.reductions import finite_or_zero, maxima, positive_or_one, totals
from mpiprox.methods.pdhg.rows import RowMatrix
from mpiprox.runtime.users import Users

#: Bounds are capped at this many times their median. A huge one often only stands for infinity.
_OUTLIER = 1e4
#: Data that has been computed often has 1e-16 for 0. So a bound counts as 0 if it is below this,
#: both as it stands and as a share of the largest bound.
_NOISE = 1e-12
#: The median of the rows' bounds is found by counting them by decade, from 1e-60 to 1e60.
_DECADES = 60
#: The *moments* of some sizes are three sums over the positive ones, which users can add up: of
#: their squares, of their logarithms, and of ones.
_SQUARES, _LOGARITHMS, _COUNT = range(3)


class TypicalSizes(NamedTuple):
    """Geometric means for the entries of x and of y, and the ratio of their norms, ‖y‖/‖x‖."""

    x: float
    dual: float
    primal_weight: float
    #: By row, in its own units, the size up to which a bound is taken for a rounded zero.
    noise: Floats


def typical_sizes(
    form: CanonicalForm, row_steps: Floats, column_units: Floats, counted: Bools
) -> TypicalSizes:
    """Only the `counted` rows have a say. All ranks get the same result."""
    layout = form.layout
    users = layout.users
    rows = form.rows
    row_scales = np.sqrt(row_steps)
    extent = _extent_of_x(form)

    # Of a slab's two bounds the one nearer to zero is the more telling, unless it is zero.
    bounds = np.minimum(np.abs(rows.lower), np.abs(rows.upper))
    bounds = np.where(bounds > 0, finite_or_zero(bounds), rows.combined_bound)
    bounds = bounds * counted * row_scales
    (largest_bound,) = maxima(users, rows.max_by_user(bounds))
    largest = max(float(largest_bound), layout.max(extent / column_units))
    noise = _NOISE * np.minimum(row_scales, largest)
    bounds[bounds <= noise] = 0
    bounds = np.minimum(bounds, _cap(users, rows.user, bounds * rows.is_counted))
    # The dual of a loss is its slope: the largest one, or for a squared loss the one at x = 0.
    slopes = np.where(
        rows.is_squared_loss,
        rows.combined_bound / positive_or_one(rows.conjugate_curvature),
        np.maximum(-finite_or_zero(rows.dual_lower), finite_or_zero(rows.dual_upper)),
    )
    primal, dual = totals(
        users, _moments_by_user(rows, bounds), _moments_by_user(rows, counted * slopes / row_scales)
    )

    if not primal[_SQUARES]:
        primal = _moments(layout, _capped(layout, extent / column_units))
    typical_x = _geometric_mean(primal)

    costs = np.abs(form.total_linear) + form.total_l1_weight
    costs = costs + _slope_of_blocks(form, typical_x, column_units)
    dual = dual + _moments(layout, costs * column_units)
    if not dual[_COUNT]:
        # Squares that are centred at zero have no slope there, so take theirs at a typical x.
        x = typical_x * column_units
        sizes = rows.activities_and_sizes(x)[1]
        slopes = rows.is_squared_loss * sizes / positive_or_one(rows.conjugate_curvature)
        (of_rows,) = totals(users, _moments_by_user(rows, slopes / row_scales))
        dual = of_rows + _moments(layout, form.total_curvature * x * column_units)
    primal_weight = math.sqrt((dual[_SQUARES] or 1) / (primal[_SQUARES] or 1))
    return TypicalSizes(typical_x, _geometric_mean(dual), primal_weight, noise / row_scales)


def _extent_of_x(form: CanonicalForm) -> Floats:
    """By coordinate, the largest size of any kink, finite bound or bounded set."""
    lower, upper = form.bounds_of_blocks
    own = np.maximum(np.abs(finite_or_zero(lower)), np.abs(finite_or_zero(upper)))
    (extent,) = form.layout.maxima(np.maximum(own, np.abs(form.kink)))
    for bound in form.bounds.lower, form.bounds.upper:
        extent = np.maximum(extent, np.abs(finite_or_zero(bound)))
    return extent


def _slope_of_blocks(form: CanonicalForm, typical_x: float, column_units: Floats) -> float:
    """A guess at the slope of the blocks that are objectives, from their values at 0 and ±x."""
    if not form.has_blocks:
        return 0.0
    layout = form.layout
    # The coordinates differ, since a term such as the total variation is flat where they are equal.
    point = typical_x * column_units * (layout.uniform() + 0.5)
    rises = np.zeros(form.rows.users)
    for blocks in form.blocks:
        terms = np.flatnonzero(~blocks.is_set)
        x = blocks.points(terms, point)
        behind, at_zero, ahead = (blocks.values(terms, sign * x) for sign in (-1, 0, 1))
        rise = finite_or_zero(np.maximum(np.abs(ahead - at_zero), np.abs(behind - at_zero)))
        rises += blocks.sum_by_user(terms, rise)
    (total,) = totals(layout.users, rises)
    return float(total / (typical_x * layout.sum(column_units)))


def _cap(users: Users, user: Ints, sizes: Floats) -> float:
    """A number far above the median of all users' positive sizes. `user` has the owner of each."""
    positive = sizes > 0
    decade = np.clip(np.log10(sizes[positive]) + _DECADES, 0, 2 * _DECADES - 1).astype(np.int64)
    counts = np.zeros((len(users.numbers), 2 * _DECADES))
    np.add.at(counts, (user[positive], decade), 1)
    cumulative = totals(users, counts)[0].cumsum()
    return _OUTLIER * 10.0 ** (np.searchsorted(cumulative, cumulative[-1] / 2) - _DECADES)


def _capped(layout: Layout, sizes: Floats) -> Floats:
    """Sizes by coordinate, capped far above their median."""
    if isinstance(layout, LocalLayout):
        tree = layout.holdings.sharing.tree
        return np.minimum(sizes, _cap(layout.users, tree.user, sizes * tree.is_first))
    ordered = np.sort(sizes[sizes > 0])
    if not len(ordered):
        return sizes
    return np.minimum(sizes, _OUTLIER * ordered[(len(ordered) - 1) // 2])


def _moments(layout: Layout, sizes: Floats) -> Floats:
    logarithms = np.log(positive_or_one(sizes))
    return np.array([layout.dot(sizes, sizes), layout.sum(logarithms), layout.sum(sizes > 0)])


def _moments_by_user(rows: RowMatrix, sizes: Floats) -> Floats:
    terms = sizes**2, np.log(positive_or_one(sizes)), np.where(sizes > 0, 1.0, 0.0)
    return np.stack([rows.sum_by_user(term) for term in terms], axis=1)


def _geometric_mean(moments: Floats) -> float:
    return math.exp(moments[_LOGARITHMS] / max(moments[_COUNT], 1))
