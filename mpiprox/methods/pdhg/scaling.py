"""A step for each row and each coordinate, so that the problem's units do not matter.

Geometric means and Ruiz's equilibration choose the units, and Pock and Chambolle's rule the steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprox.common.arrays import Bools, Floats
from mpiprox.kernels import streams
from mpiprox.methods.pdhg.form import Form
from mpiprox.methods.pdhg.rows import Rows
from mpiprox.methods.pdhg.sums import finite, geometric_mean, maxima, or_one, totals
from mpiprox.network.spectrum import norm_and_gap
from mpiprox.runtime.users import Users

_GEOMETRIC_ROUNDS, _RUIZ_ROUNDS, _POWER_ROUNDS = 12, 4, 50
#: The steps take this share of what the proof allows.
_BUDGET = 0.998
#: How much stiffer the agreement is made for each unit of a separable square.
_PER_CURVATURE = 3
_OUTLIER, _DECADES = 1e4, 60


@dataclass(frozen=True)
class Steps:
    """The steps at one balance ω between the primal and the dual side."""

    #: 1/τ by user and coordinate.
    stiffness: Floats
    #: σ by coordinate for the agreement, by row, and for the blocks.
    agreement: Floats
    rows: Floats
    blocks: float


class Scaling:
    def __init__(self, users: Users, form: Form) -> None:
        rows, self._form = form.rows, form
        if form.variables.is_white:
            squares = [np.einsum("rj,rj->r", a, a) for a in map(rows.dense, range(rows.users))]
            by_row, by_column = 1 / np.sqrt(or_one(np.concatenate(squares))), np.ones(form.d)
        else:
            by_row, by_column = _equilibrated(users, rows, *_geometric(users, form))
        row_sums = rows.times_and_sizes(by_column)[1]
        #: σ of each row at ω = 1.
        self.row_steps = by_row / or_one(row_sums)
        stiffness = rows.combined(by_row)[1] / by_column
        squared_norms = _of_few_columns if form.variables.is_white else _by_power_iteration
        norms = squared_norms(rows, self.row_steps, np.sqrt(or_one(stiffness)))
        self._stiffness = stiffness * np.minimum(1.05 * norms, 1)[:, None]

        holders = np.bincount(form.blocks.user, minlength=rows.users) > 0
        mean, holding = (total / users.count for total in totals(users, self._stiffness, holders))
        self.block_step = geometric_mean(mean)
        # A column that no row has gets a usual stiffness, in its own unit.
        usual = geometric_mean(mean * by_column**2) / by_column**2
        self._mean = np.where(mean + holding > 0, mean + holding * self.block_step, usual)
        self._mean_square = form.total_square / users.count

        share, *diagonal = users.from_weights(_share_and_diagonal)
        spread = 2 * (1 - np.array(diagonal))
        # The rules were made for a ring, where the spread is 4/3.
        self._ring_units = 4 / 3 / spread.mean() if spread.any() else 1.0
        self._share, self._spread = share, spread[users.numbers, None]

        #: A change of x_j by this much moves the scaled rows by about 1.
        self.column_units = 1 / np.sqrt(users.count * self._mean)
        # A row of zeros has no units of its own, so it takes the usual ones.
        empty = row_sums == 0
        self._find_sizes(users, ~empty)
        self.row_steps[empty] = (self.x_size / or_one(rows.side[empty])) ** 2

    def _find_sizes(self, users: Users, counted: Bools) -> None:
        """How large x and the duals are likely to be, in the scaled units."""
        form, rows, root = self._form, self._form.rows, np.sqrt(self.row_steps)
        lower, upper = form.blocks.enclosure()
        own_reach = np.maximum(np.abs(finite(lower)), np.abs(finite(upper)))
        (reach,) = maxima(users, np.maximum(own_reach, np.abs(form.kink)))
        for bound in form.bounds.lower, form.bounds.upper:
            reach = np.maximum(reach, np.abs(finite(bound)))
        slopes = np.maximum(-finite(rows.least), finite(rows.most))
        is_squared = np.isinf(rows.least) & ~rows.is_slab
        slopes = np.where(is_squared, rows.side / or_one(rows.softness), slopes)
        # Of a slab's two sides, the further one often only stands for infinity.
        near = np.minimum(np.abs(rows.low), np.abs(rows.high))
        near = np.where(near > 0, finite(near), rows.side)
        near = _without_outliers(users, rows, counted * near * root)
        sides, slopes = totals(
            users,
            _moments(rows, near),
            _moments(rows, counted * slopes / root),
        )

        primal = sides if sides[0] else _moments_of(_capped(reach / self.column_units))
        self.x_size = math.exp(primal[1] / max(primal[2], 1))
        costs = np.abs(form.cost) + form.total_weight + self._block_slope(users)
        dual = slopes + _moments_of(costs * self.column_units)
        if not dual[2]:
            dual = self._slopes_of_squares(users)
        self.dual_size = math.exp(dual[1] / max(dual[2], 1))
        self.first_balance = math.sqrt((dual[0] or 1) / (primal[0] or 1))

    def _slopes_of_squares(self, users: Users) -> Floats:
        """Their moments at an x of the usual size. Squares that are centred at zero have no other
        slope, and the size of the duals must follow the objective's units."""
        form, rows = self._form, self._form.rows
        usual = self.x_size * self.column_units
        is_squared = np.isinf(rows.least) & ~rows.is_slab
        slopes = is_squared * rows.times_and_sizes(usual)[1] / or_one(rows.softness)
        (of_rows,) = totals(users, _moments(rows, slopes / np.sqrt(self.row_steps)))
        return of_rows + _moments_of(form.total_square * usual * self.column_units)

    def _block_slope(self, users: Users) -> float:
        """A guess at the slopes of the objectives that are blocks, from three of their values."""
        blocks = self._form.blocks
        if not self._form.has_blocks:
            return 0.0
        terms = np.flatnonzero(~blocks.is_set)
        uneven = streams.uniform(0, "trial", 0, count=blocks.d) + 0.5
        away = np.tile(self.x_size * self.column_units * uneven, (len(terms), 1))
        behind, here, ahead = (blocks.values(terms, side * away) for side in (-1, 0, 1))
        rise = finite(np.maximum(np.abs(ahead - here), np.abs(behind - here)))
        (total,) = totals(users, blocks.by_user(terms, rise))
        return float(total / (self.x_size * self.column_units.sum()))

    def at(self, balance: float) -> Steps:
        """Each 1/τ is at least what all of its user's duals claim, so that ‖√σ K √τ‖ < 1."""
        blocks = self._form.blocks
        agreement = self._share * self._mean + _PER_CURVATURE * self._mean_square / balance
        agreement *= self._ring_units
        in_use = np.bincount(blocks.user[blocks.used], minlength=blocks.users)[:, None]
        claimed = self._stiffness + in_use * self.block_step + self._spread * agreement
        stiffness = np.where(claimed > 0, claimed, agreement) / _BUDGET
        by_row, by_block = balance * self.row_steps, balance * self.block_step
        return Steps(balance * stiffness, balance * agreement, by_row, by_block)


def _without_outliers(users: Users, rows: Rows, sides: Any) -> Floats:
    """Capped far above their median, which a count by decades finds, so that a side which is
    never reached does not set the scale."""
    counts, positive = np.zeros((rows.users, 2 * _DECADES)), sides > 0
    decade = np.clip(np.log10(sides[positive]) + _DECADES, 0, 2 * _DECADES - 1).astype(np.int64)
    np.add.at(counts, (rows.user[positive], decade), 1)
    below = totals(users, counts)[0].cumsum()
    median = 10.0 ** (np.searchsorted(below, below[-1] / 2) - _DECADES)
    return np.minimum(sides, _OUTLIER * median)


def _capped(sizes: Floats) -> Floats:
    """The same for sizes that all users know."""
    known = np.sort(sizes[sizes > 0])
    return np.minimum(sizes, _OUTLIER * known[(len(known) - 1) // 2]) if len(known) else sizes


def _moments(rows: Rows, values: Any) -> Floats:
    """For each user, the sum of the squares, and the sum and the count of the logarithms."""
    terms = values**2, np.log(or_one(values)), (values > 0) * 1.0
    return np.stack([rows.by_user(term) for term in terms], axis=1)


def _moments_of(values: Floats) -> Floats:
    return np.array([values @ values, np.log(or_one(values)).sum(), (values > 0).sum()])


def _geometric(users: Users, form: Form) -> tuple[Floats, Floats]:
    """Factors that bring the geometric mean of each row and column to 1. The cost is a row too."""
    rows, ones = form.rows, np.ones(len(form.rows))
    pattern = rows.with_values((rows.values != 0) * 1.0)
    logarithms = rows.with_values(np.log(or_one(np.abs(rows.values))))
    row_logs, row_counts = logarithms.times(np.ones(form.d)), or_one(pattern.times(np.ones(form.d)))
    column_logs, column_counts = totals(
        users, logarithms.combined(ones)[0], pattern.combined(ones)[0]
    )
    cost = np.abs(form.cost) + form.total_weight
    # What is left where the users' costs cancel says nothing of the units.
    priced = (cost > 1e-12 * form.cost_size) & (not form.has_blocks)
    cost_logs, by_column = np.log(or_one(cost)), np.zeros(form.d)
    for _ in range(_GEOMETRIC_ROUNDS):
        by_row = -(row_logs + pattern.times(by_column)) / row_counts
        by_cost = -(priced @ (cost_logs + by_column)) / max(priced.sum(), 1)
        (from_rows,) = totals(users, pattern.combined(by_row)[0])
        by_column = -(column_logs + from_rows + priced * (cost_logs + by_cost))
        by_column /= or_one(column_counts + priced)
    return np.exp(-(row_logs + pattern.times(by_column)) / row_counts), np.exp(by_column)


def _equilibrated(
    users: Users, rows: Rows, by_row: Floats, by_column: Floats
) -> tuple[Floats, Floats]:
    """Factors that bring the largest entry of each row and column nearer to 1."""
    row, column = rows.entries()
    place = rows.user[row] * rows.d + column
    for _ in range(_RUIZ_ROUNDS):
        sizes = np.abs(rows.values) * by_row[row] * by_column[column]
        in_row, in_column = np.zeros(len(rows)), np.zeros(rows.users * rows.d)
        np.maximum.at(in_row, row, sizes)
        np.maximum.at(in_column, place, sizes)
        (largest,) = maxima(users, in_column.reshape(rows.users, rows.d))
        by_row, by_column = by_row / np.sqrt(or_one(in_row)), by_column / np.sqrt(or_one(largest))
    return by_row, by_column


def _of_few_columns(rows: Rows, row_steps: Floats, root: Floats) -> Floats:
    """The squared norm of each user's rows, scaled by their steps and by its columns' `root`."""
    norms = np.empty(rows.users)
    for user in range(rows.users):
        a = rows.dense(user) * np.sqrt(row_steps[rows.starts[user] : rows.starts[user + 1], None])
        norms[user] = np.linalg.eigvalsh(a.T @ a / root[user] / root[user, :, None])[-1]
    return norms


def _by_power_iteration(rows: Rows, row_steps: Floats, root: Floats) -> Floats:
    """The same, a little low."""
    x = np.tile(streams.uniform(0, "trial", 0, count=rows.d) - 0.3, (rows.users, 1))
    for _ in range(_POWER_ROUNDS):
        x /= np.sqrt(or_one((x * x).sum(axis=1, keepdims=True)))
        x = rows.combined(row_steps * rows.times(x / root))[0] / root
    return np.sqrt((x * x).sum(axis=1))


def _share_and_diagonal(weights: Callable[[int | None], Any]) -> list[float]:
    """The agreement's share of the stiffness grows with the condition number of I − W. It is
    rounded so coarsely that it is the same on any machine."""
    matrix = weights(None)
    norm, gap = norm_and_gap(matrix)
    share = min(max(0.4 * (norm / gap) ** 0.4, 0.5), 10)
    return [round(4 * share) / 4, *matrix.diagonal()]
