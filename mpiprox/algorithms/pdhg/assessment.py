"""The residuals of pdhg at the users' average, in the problem's own units.

A dual residual that is small beside its terms in each changed variable is so in each own one too.
"""

import math

import numpy as np

from mpiprox.algorithms.optimality import Evidence, disagreement, worst_ratio
from mpiprox.algorithms.pdhg.form import Form
from mpiprox.algorithms.pdhg.scaling import Scaling
from mpiprox.algorithms.pdhg.state import IMAGE, State, U, X
from mpiprox.algorithms.pdhg.sums import finite, maxima, totals
from mpiprox.algorithms.residuals import Residuals
from mpiprox.algorithms.users import Users
from mpiprox.arrays import Floats

#: Where a row has no side, or a column no cost, its residual is compared with at least this share
#: of a usual size.
_FLOOR = 1e-3
#: The primal residual at which a point counts as feasible, in a proof of unboundedness.
FEASIBLE = 1e-8
#: A repair of the duals may be cut short by their limits, and is then repeated.
_REPAIRS = 3


class Judge:
    def __init__(self, users: Users, form: Form, scaling: Scaling) -> None:
        self._form, self._scaling, rows = form, scaling, form.rows
        sides = rows.side * form.lengths * rows.is_slab
        self._is_kinked = ~(rows.is_slab | rows.logistic) & (rows.softness == 0)
        squared, kinked = totals(users, rows.by_user(sides**2), rows.by_user(1.0 * self._is_kinked))
        self._side_norm, self._repairs = math.sqrt(squared), kinked and form.variables.is_white
        usual = _FLOOR * scaling.x_size / np.sqrt(scaling.row_steps)
        self._row_floor = np.where(rows.side > 0, rows.side, usual)
        usual = _FLOOR * scaling.dual_size / scaling.column_units
        # In whitened variables a cost is a mixture, which may be small by chance.
        has_own = (form.cost_size > 0) & (not form.variables.is_white)
        self._column_floor = form.cost_size + np.where(has_own, 0, usual)

    def residuals(self, users: Users, state: State) -> Residuals:
        form, rows, y = self._form, self._form.rows, state.rows.values[:, IMAGE]
        (total,) = totals(users, state.of(IMAGE, X))
        x = np.clip(total / users.count, form.bounds.lower, form.bounds.upper)
        levels, sizes = rows.times_and_sizes(x)
        excess, outside = rows.excess(levels), form.blocks.outside(x)
        primal = self._primal(users, state, x, np.abs(excess) * rows.is_slab, sizes, outside)
        if state.infeasible:
            return Residuals(primal, math.inf, math.inf, "infeasible")
        if state.ray_at:
            return Residuals(
                primal, math.inf, math.inf, "unbounded" if primal <= FEASIBLE else None
            )
        values = form.separable_values(x) + rows.by_user(rows.losses(excess))
        evidence = self._evidence(users, state, x, y, values, excess, outside)
        found = Residuals(primal, evidence.dual_residual(), evidence.gap())
        if self._repairs and _is_complementary(evidence):
            better = self._repaired(users, y, evidence.slope)
            evidence = self._evidence(users, state, x, better, values, excess, outside)
            second = Residuals(primal, evidence.dual_residual(), evidence.gap())
            return min(found, second, key=lambda residuals: residuals.worst)
        return found

    def _primal(
        self,
        users: Users,
        state: State,
        x: Floats,
        violation: Floats,
        sizes: Floats,
        outside: Floats,
    ) -> float:
        """The worst of all slabs together, each by its own terms, each block, and agreement."""
        form, rows, blocks = self._form, self._form.rows, self._form.blocks
        (squared,) = totals(users, rows.by_user((violation * form.lengths) ** 2))
        worst = rows.largest_by_user(violation / (sizes + self._row_floor))
        own = form.variables.to_own
        worst = np.maximum(worst, disagreement(own(state.of(IMAGE, X)), own(x))[:, 0])
        if len(blocks):
            usual = self._scaling.x_size * np.linalg.norm(self._scaling.column_units)
            size = np.linalg.norm(x) + min(1, _FLOOR * usual)
            np.maximum.at(worst, blocks.user, np.sqrt((outside**2).sum(axis=1)) / size)
        together = math.sqrt(squared) / (1 + self._side_norm)
        return worst_ratio(np.array([together, *maxima(users, worst)]), 1)

    def _evidence(
        self,
        users: Users,
        state: State,
        x: Floats,
        y: Floats,
        values: Floats,
        excess: Floats,
        outside: Floats,
    ) -> Evidence:
        form, rows, blocks, own_x = (
            self._form,
            self._form.rows,
            self._form.blocks,
            state.of(IMAGE, X),
        )
        pull, sizes = rows.combined(y)
        bound = -rows.by_user(rows.conjugates(y))
        gain = rows.by_user(np.abs(y * excess) * rows.is_slab)
        rounding = np.zeros(pull.shape)
        if len(used := blocks.used):
            # A prox at the average gives a dual that is exact at a point that is known.
            sigma = state.balance * self._scaling.block_step
            pushed = x + blocks.duals[:, IMAGE] / sigma
            touching = blocks.prox(used, pushed, 1 / sigma)
            duals = sigma * (pushed - touching)
            pull += blocks.by_user(used, duals)
            sizes += blocks.by_user(used, np.abs(duals))
            rounding += blocks.by_user(used, 2e-16 * sigma * np.abs(pushed))
            bound += blocks.by_user(
                used, blocks.values(used, touching) - (duals * touching).sum(axis=1)
            )
            gain += blocks.by_user(used, np.abs(duals * outside[used]).sum(axis=1))
            values = values + blocks.by_user(used, blocks.values(used, np.tile(x, (len(used), 1))))
        slope = np.add(*form.nearest_subgradients(own_x, -pull - state.of(IMAGE, U)))
        bound += form.separable_values(own_x) - (slope * own_x).sum(axis=1)
        slope, rounding, sizes, *scalars = totals(
            users, slope + pull, rounding, sizes, values[:, None], bound[:, None], gain[:, None]
        )
        sizes += form.total_square * np.abs(x) + self._column_floor
        least = np.array([_FLOOR * self._scaling.x_size * self._scaling.dual_size])
        value, bound, gain = scalars
        return Evidence(x, slope + np.copysign(rounding, slope), sizes, value, bound, gain, least)

    def _repaired(self, users: Users, y: Floats, slope: Floats) -> Floats:
        """Duals for which r is zero, if moving those of the rows at their kinks is enough.

        With many rows those duals settle long after x has; any duals give a valid bound.
        """
        rows = self._form.rows
        y, least, most = y.copy(), finite(rows.least), finite(rows.most)
        inside = np.flatnonzero(self._is_kinked & (y > least) & (y < most))
        by_user = np.split(inside, np.searchsorted(inside, rows.starts[1:-1]))
        matrices = [rows.values.reshape(-1, rows.d)[own] for own in by_user]
        changes = np.zeros((rows.users, rows.d))
        for _ in range(_REPAIRS):
            rooms = [(y[own] - least[own]) * (most[own] - y[own]) for own in by_user]
            grams = np.array([a.T * room @ a for a, room in zip(matrices, rooms, strict=True)])
            gram, change = totals(users, grams, changes)
            ridge = (1e-12 * gram.trace() or 1) * np.eye(rows.d)
            move = np.linalg.solve(gram + ridge, slope + change)
            for user, (own, a, room) in enumerate(zip(by_user, matrices, rooms, strict=True)):
                moved = np.clip(y[own] - room * (a @ move), least[own], most[own])
                changes[user] += (moved - y[own]) @ a
                y[own] = moved
        return y


def _is_complementary(evidence: Evidence) -> bool:
    """Whether the gap is small but for r."""
    rest = evidence.value - evidence.bound - evidence.slope @ evidence.x
    return bool(rest <= 1e-4 * np.abs(evidence.value))
