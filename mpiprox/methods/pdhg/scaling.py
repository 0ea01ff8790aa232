"""A step for each row and each coordinate, so that the problem's units do not matter.

PDLP rescales the problem and takes one step size. Diagonal steps give the same iterates, and leave
the problem in its own units. Geometric means and Ruiz's equilibration choose a factor for each row
and column. Pock and Chambolle's rule (ICCV 2011) then gives steps for which the method converges.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.kernels import streams
from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.reductions import maxima, means, positive_or_one, totals
from mpiprox.methods.pdhg.rows import RowMatrix
from mpiprox.methods.pdhg.typical_sizes import typical_sizes
from mpiprox.network.spectrum import norm_and_gap
from mpiprox.parallel.gathering import mean_of_total
from mpiprox.runtime.users import Users

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: Each pass takes a network-wide sum or maximum, so there are few.
_GEOMETRIC_PASSES = 12
_RUIZ_PASSES = 4
_POWER_ITERATIONS = 50
#: The margin on a squared norm. Power iteration estimates from below, so this is a heuristic.
_NORM_SAFETY_FACTOR = 1.05
#: The proof needs a strict inequality, so τ is this share of its limit, as in cuPDLPx.
_STEP_SAFETY_FACTOR = 0.998
#: The agreement's σ grows by this much for each unit of the users' mean `square`, since strongly
#: convex users pull apart harder. The value is a heuristic.
_AGREEMENT_PER_CURVATURE = 3
#: 2 (1 − w_ii) on a ring, for which the rules for the agreement's σ were tuned.
_RING_ROW_SUM = 4 / 3
#: A total cost below this share of its sizes is what rounding has left of costs that cancel.
_CANCELLED = 1e-12


@dataclass(frozen=True)
class Steps:
    """The step sizes at one primal weight ω."""

    #: 1/τ, by user and coordinate.
    inverse_tau: Floats
    #: σ: by coordinate for the agreement, by row, and one for all blocks.
    agreement: Floats
    rows: Floats
    blocks: float


class Scaling:
    """The steps at ω = 1, and the typical sizes of x and y. All ranks build theirs together, once.

    The method converges if, as matrices, 1/τ > Aᵀσ_y A + σ_u (I − W). So a user's 1/τ is a sum of
    three diagonal bounds: for its rows, for its active blocks, and for the agreement.
    """

    def __init__(self, users: Users, form: CanonicalForm) -> None:
        self._blocks = form.blocks
        rows = form.rows
        row_factors, column_factors = _scaling_factors(users, form)

        # Pock and Chambolle: in the scaled matrix, σ and τ are 1 over the row and column sums.
        row_sums = rows.activities_and_sizes(column_factors)[1]
        column_sums = rows.aty_and_sizes(row_factors)[1] / column_factors
        #: σ of each row at ω = 1. One over its root is the row's unit.
        self.row_steps = row_factors / positive_or_one(row_sums)
        # That makes ‖√σ A √τ‖ at most 1. Where it is less, τ can be longer.
        estimate = _exact_squared_norms if form.variables.is_whitened else _squared_norms_from_below
        squared_norms = estimate(rows, self.row_steps, np.sqrt(positive_or_one(column_sums)))
        shortening = np.minimum(_NORM_SAFETY_FACTOR * squared_norms, 1)
        #: The rows' part of 1/τ, by user and coordinate.
        self._inverse_tau_of_rows = column_sums * shortening[:, None]

        has_blocks = np.bincount(form.blocks.user, minlength=rows.users) > 0
        of_rows, share_with_blocks = means(users, self._inverse_tau_of_rows, has_blocks)
        #: σ of every block at ω = 1: a block counts as much as an average user's rows.
        self.block_step = _geometric_mean(of_rows)
        # A column that no row or block has gets the typical value of the scaled columns.
        typical = _geometric_mean(of_rows * column_factors**2) / column_factors**2
        #: The users' mean 1/τ without the agreement, whose σ is set in proportion to it.
        self._mean_inverse_tau = np.where(
            of_rows + share_with_blocks > 0, of_rows + share_with_blocks * self.block_step, typical
        )
        self._mean_square = mean_of_total(form.total_square, users.count)

        self._agreement_ratio, *self_weights = users.from_weights(_agreement_ratio_and_diagonal)
        # The absolute row sums of I − W, which as a diagonal matrix bound I − W.
        sums = 2 * (1 - np.array(self_weights))
        self._laplacian_row_sums = sums[users.numbers, None]
        self._relative_to_ring = _RING_ROW_SUM / sums.mean() if sums.any() else 1.0

        #: A change of x_j by this much moves the scaled activities by about 1.
        self.column_units = 1 / np.sqrt(users.count * self._mean_inverse_tau)
        is_empty = row_sums == 0
        #: Guesses at the entries of x* and y* in those units, and ω for the first iterations.
        self.typical_x, self.typical_dual, self.initial_primal_weight = typical_sizes(
            users, form, self.row_steps, self.column_units, ~is_empty
        )
        # A row of zeros has no unit of its own, so it takes one in which its bound is typical.
        bounds = positive_or_one(rows.combined_bound[is_empty])
        self.row_steps[is_empty] = (self.typical_x / bounds) ** 2

    def steps_at(self, primal_weight: float) -> Steps:
        """The steps at that ω, for the blocks that are active at present."""
        blocks = self._blocks
        for_squares = _AGREEMENT_PER_CURVATURE * self._mean_square / primal_weight
        agreement = self._agreement_ratio * self._mean_inverse_tau + for_squares
        agreement *= self._relative_to_ring
        active = np.bincount(blocks.user[blocks.active], minlength=blocks.users)[:, None]
        limit = self._inverse_tau_of_rows + active * self.block_step
        limit += self._laplacian_row_sums * agreement
        # A lone user's coordinate may be in no row. Every τ is safe there.
        inverse_tau = np.where(limit > 0, limit, agreement) / _STEP_SAFETY_FACTOR
        return Steps(
            inverse_tau=primal_weight * inverse_tau,
            agreement=primal_weight * agreement,
            rows=primal_weight * self.row_steps,
            blocks=primal_weight * self.block_step,
        )


def _scaling_factors(users: Users, form: CanonicalForm) -> tuple[Floats, Floats]:
    """What each row and each column of the matrix would be multiplied by."""
    rows = form.rows
    if not form.variables.is_whitened:
        return _ruiz_factors(users, rows, *_geometric_factors(users, form))
    # Whitening has scaled the columns, so only the rows are left, to unit length.
    squares = [np.einsum("rj,rj->r", a, a) for a in map(rows.dense, range(rows.users))]
    return 1 / np.sqrt(positive_or_one(np.concatenate(squares))), np.ones(form.d)


def _geometric_factors(users: Users, form: CanonicalForm) -> tuple[Floats, Floats]:
    """Factors that bring the geometric mean of each row and column to 1. The cost is a row too.

    Each pass sets the factors' logarithms: those of the rows, and then those of the columns.
    """
    rows = form.rows
    pattern = rows.with_values((rows.values != 0) * 1.0)
    logarithms = rows.with_values(np.log(positive_or_one(np.abs(rows.values))))
    row_logs = logarithms.activities(np.ones(form.d))
    row_counts = positive_or_one(pattern.activities(np.ones(form.d)))
    ones = np.ones(len(rows))
    column_logs, column_counts = totals(users, logarithms.aty(ones), pattern.aty(ones))
    cost = np.abs(form.total_linear) + form.total_l1_weight
    # A block has one step for all coordinates, so with blocks the costs must not set their units.
    has_cost = (cost > _CANCELLED * form.total_cost_size) & (not form.has_blocks)
    cost_logs = np.log(positive_or_one(cost))
    by_column = np.zeros(form.d)
    for _ in range(_GEOMETRIC_PASSES):
        by_row = -(row_logs + pattern.activities(by_column)) / row_counts
        by_cost = -(has_cost @ (cost_logs + by_column)) / max(has_cost.sum(), 1)
        (from_rows,) = totals(users, pattern.aty(by_row))
        by_column = -(column_logs + from_rows + has_cost * (cost_logs + by_cost))
        by_column /= positive_or_one(column_counts + has_cost)
    return np.exp(-(row_logs + pattern.activities(by_column)) / row_counts), np.exp(by_column)


def _ruiz_factors(
    users: Users, rows: RowMatrix, by_row: Floats, by_column: Floats
) -> tuple[Floats, Floats]:
    """From the given factors, ones that bring the largest entry of each row and column nearer 1."""
    row, column = rows.positions()
    user_and_column = rows.user[row] * rows.d + column
    for _ in range(_RUIZ_PASSES):
        sizes = np.abs(rows.values) * by_row[row] * by_column[column]
        row_maxima = np.zeros(len(rows))
        np.maximum.at(row_maxima, row, sizes)
        own_maxima = np.zeros(rows.users * rows.d)
        np.maximum.at(own_maxima, user_and_column, sizes)
        (column_maxima,) = maxima(users, own_maxima.reshape(rows.users, rows.d))
        by_row = by_row / np.sqrt(positive_or_one(row_maxima))
        by_column = by_column / np.sqrt(positive_or_one(column_maxima))
    return by_row, by_column


def _exact_squared_norms(rows: RowMatrix, sigma: Floats, root_inverse_tau: Floats) -> Floats:
    """‖√σ A_i √τ‖² for each user, from a d × d matrix. The rows must be dense."""
    squared_norms = np.empty(rows.users)
    for user, root in enumerate(root_inverse_tau):
        a = rows.dense(user) * np.sqrt(sigma[rows.starts[user] : rows.starts[user + 1], None])
        squared_norms[user] = np.linalg.eigvalsh(a.T @ a / root / root[:, None])[-1]
    return squared_norms


def _squared_norms_from_below(rows: RowMatrix, sigma: Floats, root_inverse_tau: Floats) -> Floats:
    """Estimates ‖√σ A_i √τ‖² for each user, by power iteration."""
    # A fixed start with both signs and a mean that is not zero, so that no pattern in the data is
    # likely to be orthogonal to it.
    x = np.tile(streams.uniform(0, "trial", 0, count=rows.d) - 0.3, (rows.users, 1))
    for _ in range(_POWER_ITERATIONS):
        x /= np.sqrt(positive_or_one((x * x).sum(axis=1, keepdims=True)))
        x = rows.aty(sigma * rows.activities(x / root_inverse_tau)) / root_inverse_tau
    return np.sqrt((x * x).sum(axis=1))


def _agreement_ratio_and_diagonal(weights: Callable[[int | None], csr_array]) -> list[float]:
    """The agreement's σ as a multiple of the users' mean 1/τ, and then the diagonal of W.

    A poorly connected network needs a larger σ. The heuristic is 0.4 κ^0.4, from 0.5 to 10, for the
    condition number κ of I − W. It is rounded to quarters, to be the same on any machine.
    """
    matrix = weights(None)
    norm, spectral_gap = norm_and_gap(matrix)
    ratio = min(max(0.4 * (norm / spectral_gap) ** 0.4, 0.5), 10)
    return [round(4 * ratio) / 4, *matrix.diagonal()]


def _geometric_mean(values: Floats) -> float:
    """Of the positive values; 1 if there are none."""
    return math.exp(np.log(positive_or_one(values)).sum() / max(np.count_nonzero(values > 0), 1))
