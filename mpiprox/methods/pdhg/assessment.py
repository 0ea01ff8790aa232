"""The residuals of pdhg at the users' average, in the problem's own units.

A dual residual that is small beside its terms in each changed variable is so in each own one too.
"""

import math
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.status import Status
from mpiprox.methods.pdhg.form import Form
from mpiprox.methods.pdhg.scaling import Scaling
from mpiprox.methods.pdhg.state import IMAGE, State, U, X
from mpiprox.methods.pdhg.sums import finite, maxima, or_one, totals
from mpiprox.runtime.optimality import ROUNDING, Evidence, disagreement, worst_ratio
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.users import Users

#: Where a row has no side, or a column no cost, its residual is compared with at least this share
#: of a usual size.
_FLOOR = 1e-3
#: The primal residual at which a point counts as feasible, in a proof of unboundedness.
FEASIBLE = 1e-8
#: A repair of the duals may be cut short by their limits, and is then repeated.
_REPAIRS = 3


class _Point(NamedTuple):
    x: Floats
    #: By row: ⟨row, x⟩, the size of its terms, and how far it lies beyond its slab or kink.
    levels: Floats
    sizes: Floats
    excess: Floats
    #: By block: x less its projection.
    outside: Floats


class Judge:
    def __init__(self, users: Users, form: Form, scaling: Scaling) -> None:
        self._form, self._scaling, rows = form, scaling, form.rows
        self._is_kinked = ~(rows.is_slab | rows.logistic) & (rows.softness == 0)
        (kinked,) = totals(users, rows.by_user(self._is_kinked))
        self._repairs = kinked and form.variables.is_white
        usual = _FLOOR * scaling.dual_size / scaling.column_units
        # In whitened variables a cost is a mixture, which may be small by chance.
        has_own = (form.cost_size > 0) & (not form.variables.is_white)
        self._column_floor = form.cost_size + np.where(has_own, 0, usual)
        self._zero_is_free = _zero_is_free(users, form)

    def residuals(self, users: Users, state: State) -> Residuals:
        form, rows, y = self._form, self._form.rows, state.rows.values[:, IMAGE]
        (total,) = totals(users, state.of(IMAGE, X))
        x = np.clip(total / users.count, form.bounds.lower, form.bounds.upper)
        levels, sizes = rows.times_and_sizes(x)
        point = _Point(x, levels, sizes, rows.excess(levels), form.blocks.outside(x))
        primal = self._primal(users, state, point)
        if state.infeasible:
            return Residuals(primal, math.inf, math.inf, Status.INFEASIBLE)
        if state.ray_at:
            return Residuals(
                primal, math.inf, math.inf, Status.UNBOUNDED if primal <= FEASIBLE else None
            )
        evidence = self._evidence(users, state, point, y)
        found = Residuals(primal, evidence.dual_residual(), evidence.gap())
        if self._repairs and _is_complementary(evidence):
            better = self._repaired(users, y, evidence.slope)
            evidence = self._evidence(users, state, point, better)
            second = Residuals(primal, evidence.dual_residual(), evidence.gap())
            return min(found, second, key=lambda residuals: residuals.worst)
        return found

    def _primal(self, users: Users, state: State, point: _Point) -> float:
        """The worst of all slabs together, each by its own terms, each block, and agreement.

        A side or a coordinate that plays no part in a violation must not make it look small.
        """
        form, rows, blocks, scaling = self._form, self._form.rows, self._form.blocks, self._scaling
        x, violation = point.x, np.abs(point.excess) * rows.is_slab
        side = np.minimum(np.abs(point.levels - point.excess), rows.side) * rows.is_slab
        squares = (rows.by_user((part * form.lengths) ** 2) for part in (violation, side))
        violations, sides = totals(users, *squares)
        together = math.sqrt(violations) / (1 + math.sqrt(sides))

        row_units, largest = 1 / np.sqrt(scaling.row_steps), np.abs(x / scaling.column_units).max()
        own_unit = np.maximum(1 / form.lengths, _FLOOR**2 * largest * row_units)
        floor = np.minimum(_FLOOR * scaling.x_size * row_units, own_unit)
        worst = rows.largest_by_user(violation / (point.sizes + np.where(side > 0, side, floor)))
        own = form.variables.to_own
        worst = np.maximum(worst, disagreement(own(state.of(IMAGE, X)), own(x))[:, 0])
        if len(blocks):
            usual, size = scaling.x_size * np.linalg.norm(scaling.column_units), np.linalg.norm(x)
            sizes = np.abs(x) + min(1, size + _FLOOR * usual) + _FLOOR**2 * size
            np.maximum.at(worst, blocks.user, (np.abs(point.outside) / sizes).max(axis=1))
        return worst_ratio(np.array([together, *maxima(users, worst)]), 1)

    def _evidence(self, users: Users, state: State, point: _Point, y: Floats) -> Evidence:
        form, rows, blocks = self._form, self._form.rows, self._form.blocks
        x, own_x = point.x, state.of(IMAGE, X)
        values = form.separable_values(x) + rows.by_user(rows.losses(point.excess))
        pull, sizes = rows.combined(y)
        bound = -rows.by_user(rows.conjugates(y))
        gain = rows.by_user(np.abs(y * point.excess) * rows.is_slab)
        # The slope of a square is as uncertain as its level, however small the slope is.
        noise = form.square * np.abs(x)
        if rows.has_squares:
            noise += rows.combined((rows.softness > 0) * point.sizes / or_one(rows.softness))[1]
        if len(used := blocks.used):
            # A prox at the average gives a dual that is exact at a point that is known.
            sigma = state.balance * self._scaling.block_step
            pushed = x + blocks.duals[:, IMAGE] / sigma
            touching = blocks.prox(used, pushed, 1 / sigma)
            duals = sigma * (pushed - touching)
            pull += blocks.by_user(used, duals)
            sizes += blocks.by_user(used, np.abs(duals))
            noise += blocks.by_user(used, sigma * np.abs(pushed))
            bound += blocks.by_user(
                used, blocks.values(used, touching) - (duals * touching).sum(axis=1)
            )
            gain += blocks.by_user(used, np.abs(duals * point.outside[used]).sum(axis=1))
            values = values + blocks.by_user(used, blocks.values(used, np.tile(x, (len(used), 1))))
        slope = np.add(*form.nearest_subgradients(own_x, -pull - state.of(IMAGE, U)))
        bound += form.separable_values(own_x) - (slope * own_x).sum(axis=1)
        slope, noise, sizes, *scalars = totals(
            users, slope + pull, noise, sizes, values[:, None], bound[:, None], gain[:, None]
        )
        sizes += form.total_square * np.abs(x) + self._column_floor
        least = np.array([_FLOOR * self._scaling.x_size * self._scaling.dual_size])
        value, bound, gain = scalars
        noise *= ROUNDING
        return Evidence(x, slope, sizes, noise, value, bound, gain, least, self._zero_is_free)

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


def _zero_is_free(users: Users, form: Form) -> bool:
    rows, blocks, zero = form.rows, form.blocks, np.zeros(form.d)
    excess, every = rows.excess(np.zeros(len(rows))), np.arange(len(blocks))
    values = form.separable_values(zero) + rows.by_user(rows.losses(excess))
    values += blocks.by_user(every, blocks.values(every, np.zeros((len(blocks), form.d))))
    outside = rows.by_user(np.abs(excess) * rows.is_slab)
    outside += blocks.by_user(every, np.abs(blocks.outside(zero)).sum(axis=1))
    (objections,) = totals(users, (values != 0) | (outside != 0))
    return not objections and not np.clip(zero, form.bounds.lower, form.bounds.upper).any()


def _is_complementary(evidence: Evidence) -> bool:
    """Whether the gap is small but for r."""
    rest = evidence.value - evidence.bound - evidence.slope @ evidence.x
    return bool(rest <= 1e-4 * np.abs(evidence.value))
