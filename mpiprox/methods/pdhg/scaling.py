"""A step for each row and each coordinate, so that the problem's units do not matter.

PDLP rescales the problem and takes one step size. Diagonal steps give the same iterates, and leave
the problem in its own units. Geometric means and Ruiz's equilibration choose a factor for each row
and column. Pock and Chambolle's rule (ICCV 2011) then gives steps for which the method converges.
The rows of a cone are projected together, so they share one factor and one step.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.methods.pdhg.agreement import agreement_rule
from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.layout import Layout
from mpiprox.methods.pdhg.norms import NORM_MARGIN, largest_eigenvalues
from mpiprox.methods.pdhg.reductions import positive_or_one, totals
from mpiprox.methods.pdhg.rows import RowMatrix
from mpiprox.methods.pdhg.typical_sizes import typical_sizes

#: Each pass takes a network-wide sum or maximum, so there are few.
_GEOMETRIC_PASSES = 12
_RUIZ_PASSES = 4
#: A computed matrix has 1e-17 for 0, which would outweigh the true entries in a geometric mean. So
#: that leaves out the entries below this share of the largest ones.
_NEGLIGIBLE = 1e-10
#: The proof needs a strict inequality, so τ is this share of its limit, as in cuPDLPx.
_STEP_SAFETY_FACTOR = 0.998
#: The agreement's σ grows by this much for each unit of the users' mean `square`, since strongly
#: convex users pull apart harder. The value is a heuristic.
_AGREEMENT_PER_CURVATURE = 3


@dataclass(frozen=True)
class Steps:
    """The step sizes at one primal weight ω."""

    #: 1/τ, by user and coordinate.
    inverse_tau: Floats
    #: The part of it that is in proportion to ω. The rest is for the quadratics.
    weighted_inverse_tau: Floats
    #: σ: by coordinate for the agreement, by row, one for all blocks, and σ_w.
    agreement: Floats
    rows: Floats
    blocks: float
    quadratics: float


class Scaling:
    """The steps at ω = 1, and the typical sizes of x and y. All ranks build theirs together, once.

    The method converges if, as matrices, 1/τ > Aᵀσ_y A + σ_u (I − W). So a user's 1/τ is a sum of
    three diagonal bounds: for its rows, for its active blocks, and for the agreement.

    If the layout averages, there is no u, and all holders of a coordinate have an equal share of
    its 1/τ. The steps are then those that one user would have for the whole problem.
    """

    def __init__(self, form: CanonicalForm) -> None:
        layout = form.layout
        rows = form.rows
        row_factors, column_factors = _scaling_factors(form)

        # Pock and Chambolle: in the scaled matrix, σ and τ are 1 over the row and column sums.
        own_sums = rows.activities_and_sizes(column_factors)[1]
        row_sums = rows.cones.max(own_sums)
        #: A row's size as a share of the largest in its cone; 1 if it is empty, or in no cone.
        self.shares_of_cones = np.where(own_sums > 0, own_sums / positive_or_one(row_sums), 1)
        column_sums = layout.pooled(rows.aty_and_sizes(row_factors)[1]) / column_factors
        #: σ of each row at ω = 1. One over its root is the row's unit.
        self.row_steps = row_factors / positive_or_one(row_sums)
        # That makes ‖√σ A √τ‖ at most 1. Where it is less, τ can be longer.
        root_inverse_tau = np.sqrt(positive_or_one(column_sums))
        if form.variables.is_whitened:
            squared_norms = _exact_squared_norms(rows, self.row_steps, root_inverse_tau)
            shortening = np.minimum(NORM_MARGIN * squared_norms, 1)
        else:
            shortening = _estimated_squared_norms(form, self.row_steps, root_inverse_tau)
        #: The rows' part of 1/τ, by user and coordinate.
        self._inverse_tau_of_rows = column_sums * layout.spread(shortening)

        has_blocks = np.zeros(rows.users)
        for blocks in form.blocks:
            has_blocks[blocks.user] = 1
        of_rows, share_with_blocks = layout.means(
            self._inverse_tau_of_rows, layout.spread(has_blocks)
        )
        pooled_by = layout.holders if layout.averages else 1.0
        #: σ of every block at ω = 1: a block counts as much as an average user's rows.
        self.block_step = _geometric_mean(layout, of_rows * pooled_by)
        # A column that no row or block has gets the typical value of the scaled columns.
        squared_factors = column_factors**2 * pooled_by
        typical = _geometric_mean(layout, of_rows * squared_factors) / squared_factors
        #: The users' mean 1/τ without the agreement, whose σ is set in proportion to it.
        self._mean_inverse_tau = np.where(
            of_rows + share_with_blocks > 0, of_rows + share_with_blocks * self.block_step, typical
        )
        self._mean_square = form.total_square / layout.holders
        self._mean_of_quadratics = (form.total_curvature - form.total_square) / layout.holders
        #: The quadratics' part of 1/τ at σ_w = 1.
        self._inverse_tau_of_quadratics: Floats | float = 0.0
        if form.quadratics:
            bound = layout.pooled(form.quadratics.diagonal_bound())
            self._inverse_tau_of_quadratics = bound / _STEP_SAFETY_FACTOR
        self._agreement = agreement_rule(layout)

        #: A change of x_j by this much moves the scaled activities by about 1.
        self.column_units = 1 / np.sqrt(layout.holders * self._mean_inverse_tau)
        is_empty = row_sums == 0
        #: Guesses at the entries of x* and y* in those units, ω for the first iterations, and the
        #: size by row up to which a bound counts as 0.
        self.typical_x, self.typical_dual, self.initial_primal_weight, self.noise = typical_sizes(
            form, self.row_steps, self.column_units, ~is_empty
        )
        # A row of zeros has no unit of its own, so it takes one in which its bound is typical.
        bounds = positive_or_one(rows.cones.max(rows.combined_bound)[is_empty])
        self.row_steps[is_empty] = (self.typical_x / bounds) ** 2

    def steps_at(self, primal_weight: float, quadratic_step: float, active_blocks: Floats) -> Steps:
        """The steps at that ω and σ_w. `active_blocks` is their number, as a vector by user."""
        rule = self._agreement
        # A quadratic pulls on x only as hard as its dual follows.
        curvature = self._mean_square + quadratic_step * self._mean_of_quadratics
        for_squares = _AGREEMENT_PER_CURVATURE * curvature / primal_weight
        agreement = rule.ratio * self._mean_inverse_tau + for_squares
        agreement *= rule.relative_to_ring
        limit = self._inverse_tau_of_rows + active_blocks * self.block_step
        limit += rule.laplacian_row_sums * agreement
        # A coordinate that needs no agreement may be in no row. Every τ is safe there.
        is_free = (limit == 0) & (self._inverse_tau_of_quadratics == 0)
        weighted = primal_weight * (np.where(is_free, agreement, limit) / _STEP_SAFETY_FACTOR)
        return Steps(
            inverse_tau=weighted + quadratic_step * self._inverse_tau_of_quadratics,
            weighted_inverse_tau=weighted,
            agreement=primal_weight * agreement,
            rows=primal_weight * self.row_steps,
            blocks=primal_weight * self.block_step,
            quadratics=quadratic_step,
        )


def _scaling_factors(form: CanonicalForm) -> tuple[Floats, Floats]:
    """What each row and each column of the matrix would be multiplied by."""
    rows = form.rows
    if not form.variables.is_whitened:
        return _ruiz_factors(form.layout, rows, *_geometric_factors(form))
    # Whitening has scaled the columns, so only the rows are left, to unit length.
    squares = [np.einsum("rj,rj->r", a, a) for a in map(rows.dense, range(rows.users))]
    return 1 / np.sqrt(positive_or_one(np.concatenate(squares))), np.ones(rows.d)


def _geometric_factors(form: CanonicalForm) -> tuple[Floats, Floats]:
    """Factors that bring the geometric mean of each row and column to 1.

    Each pass sets the factors' logarithms: those of the rows, and then those of the columns.
    """
    layout = form.layout
    rows = form.rows
    sizes = _without_negligible(layout, rows)
    pattern = rows.with_values((sizes != 0) * 1.0)
    logarithms = rows.with_values(np.log(positive_or_one(sizes)))
    row_logs = rows.cones.sum(logarithms.activities(np.ones(rows.d)))
    row_counts = positive_or_one(rows.cones.sum(pattern.activities(np.ones(rows.d))))
    ones = np.ones(len(rows))
    column_logs, column_counts = layout.totals(logarithms.aty(ones), pattern.aty(ones))

    def by_row(by_column: Floats) -> Floats:
        return -(row_logs + rows.cones.sum(pattern.activities(by_column))) / row_counts

    by_column = np.zeros(rows.d)
    for _ in range(_GEOMETRIC_PASSES):
        (from_rows,) = layout.totals(pattern.aty(by_row(by_column)))
        by_column = -(column_logs + from_rows) / positive_or_one(column_counts)
    return np.exp(by_row(by_column)), np.exp(by_column)


def _without_negligible(layout: Layout, rows: RowMatrix) -> Floats:
    """The sizes of the entries, with 0 for those that are negligible in both row and column."""
    row, place = rows.positions()
    sizes = np.abs(rows.values)
    of_rows, of_columns = _largest_entries(layout, rows, row, place, sizes)
    is_kept = sizes > _NEGLIGIBLE * of_rows[row]
    is_kept |= sizes > _NEGLIGIBLE * of_columns[place % rows.d]
    return sizes * is_kept


def _ruiz_factors(
    layout: Layout, rows: RowMatrix, by_row: Floats, by_column: Floats
) -> tuple[Floats, Floats]:
    """From the given factors, ones that bring the largest entry of each row and column nearer 1."""
    row, place = rows.positions()
    for _ in range(_RUIZ_PASSES):
        sizes = np.abs(rows.values) * by_row[row]
        sizes *= by_column[place % rows.d]
        of_rows, of_columns = _largest_entries(layout, rows, row, place, sizes)
        by_row = by_row / np.sqrt(positive_or_one(of_rows))
        by_column = by_column / np.sqrt(positive_or_one(of_columns))
    return by_row, by_column


def _largest_entries(
    layout: Layout, rows: RowMatrix, row: Ints, place: Ints, sizes: Floats
) -> tuple[Floats, Floats]:
    """By row and by coordinate, from the positions and the sizes of the entries."""
    by_user = np.zeros(layout.shape)
    np.maximum.at(by_user.reshape(-1), place, sizes)
    return rows.maxima_of_rows(row, sizes), layout.maxima(by_user)[0]


def _exact_squared_norms(rows: RowMatrix, sigma: Floats, root_inverse_tau: Floats) -> Floats:
    """‖√σ A_i √τ‖² for each user, from a d × d matrix. The rows must be dense."""
    squared_norms = np.empty(rows.users)
    for user, root in enumerate(root_inverse_tau):
        a = rows.dense(user) * np.sqrt(sigma[rows.starts[user] : rows.starts[user + 1], None])
        squared_norms[user] = np.linalg.eigvalsh(a.T @ a / root / root[:, None])[-1]
    return squared_norms


def _estimated_squared_norms(
    form: CanonicalForm, sigma: Floats, root_inverse_tau: Floats
) -> Floats:
    """‖√σ A_i √τ‖² for each user, with a margin. If the layout averages, every user gets that of
    the whole matrix."""
    layout = form.layout
    rows = form.rows

    def times(x: Floats) -> Floats:
        product = rows.aty(sigma * rows.activities(x / root_inverse_tau))
        return layout.pooled(product) / root_inverse_tau

    def total(terms: Floats) -> Floats:
        own = layout.sum_by_user(terms)
        return np.full(len(own), totals(layout.users, own)[0]) if layout.averages else own

    # A fixed start with both signs and a mean that is not zero, so that no pattern in the data is
    # likely to be orthogonal to it.
    start = np.tile(layout.uniform() - 0.3, (layout.shape[0], 1))
    if layout.averages:
        start /= np.sqrt(layout.holders)
    return largest_eigenvalues(times, start, total, layout.spread)


def _geometric_mean(layout: Layout, values: Floats) -> float:
    """Of the positive values by coordinate; 1 if there are none."""
    return math.exp(layout.sum(np.log(positive_or_one(values))) / max(layout.sum(values > 0), 1))
