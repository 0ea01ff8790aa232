"""Proofs that a problem has no solution, read off the way travelled since the last restart.

A proof has terms that should be zero and are not quite, and terms that are only known roughly. It
counts if its gain outweighs them all, even for points or duals far larger than the present ones.
"""

import math
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats, norms
from mpiprox.methods.pdhg.blocks import Blocks
from mpiprox.methods.pdhg.form import Form
from mpiprox.methods.pdhg.scaling import Scaling
from mpiprox.methods.pdhg.state import ANCHOR, IMAGE, State
from mpiprox.methods.pdhg.sums import finite, maxima, totals
from mpiprox.runtime.optimality import ROUNDING
from mpiprox.runtime.users import Users

#: What should be zero may be this share of its terms, and what is gained must be that share.
_ZERO, _GAIN = 1e-10, 1e-9
#: How many times larger than the present ones a far point or dual is.
_FAR = 1e3


class _HalfSpaces(NamedTuple):
    """For each user, a sum of half-spaces ⟨normal, x⟩ ≤ side that hold its sets."""

    normal: Floats
    side: Floats
    #: The sizes of the terms of the normal.
    sizes: Floats
    #: At a point x of the sets, the side may be too low by doubt + tilt ‖x‖.
    doubt: Floats
    tilt: Floats


def enclosure(users: Users, form: Form) -> tuple[Floats, Floats]:
    """Lower and upper bounds on every common point of the sets."""
    lower, upper = form.blocks.enclosure()
    lower, negated = maxima(users, lower, -upper)
    return np.maximum(lower, form.bounds.lower), np.minimum(-negated, form.bounds.upper)


def is_infeasible(
    users: Users, form: Form, scaling: Scaling, state: State, box: tuple[Floats, Floats]
) -> bool:
    """Farkas: half-spaces that hold the sets add up to one that misses the box."""
    x = state.average[0, 0]
    size = np.linalg.norm(x) + min(1, scaling.x_size * np.linalg.norm(scaling.column_units))
    parts = _around_slabs(users, form, scaling, state), _around_blocks(form.blocks, x, float(size))
    normal, side, sizes, doubt, tilt = totals(users, *map(np.add, *parts))
    corner = np.where(normal > 0, *box)
    left_over = np.abs(normal) * np.isinf(corner)
    if not (left_over <= _ZERO * sizes).all():
        return False
    corner = finite(corner)
    radius = np.linalg.norm(np.minimum(np.abs(box).max(axis=0), _FAR * size))
    doubt += _GAIN * sizes @ np.abs(corner) + tilt * radius
    doubt += (_FAR * left_over + ROUNDING * sizes) @ np.abs(x)
    return bool(normal @ corner - side > doubt)


def _around_slabs(users: Users, form: Form, scaling: Scaling, state: State) -> _HalfSpaces:
    rows = form.rows
    y = rows.possible(state.rows.values[:, IMAGE] - state.rows.values[:, ANCHOR]) * rows.is_slab
    scaled = np.abs(y) / np.sqrt(scaling.row_steps)
    y *= scaled > _ZERO * maxima(users, rows.largest_by_user(scaled))[0]
    normal, sizes = rows.combined(y)
    sides = rows.support(y)
    doubt = _GAIN * rows.by_user(np.abs(sides))
    return _HalfSpaces(normal, rows.by_user(sides), sizes, doubt, np.zeros(rows.users))


def _around_blocks(blocks: Blocks, x: Floats, size: float) -> _HalfSpaces:
    """Projecting a far point p onto t gives a normal n = p − t near the direction of the dual's
    move. If t is wrong by δ, the set has ⟨n, z − t⟩ ≤ δ (‖n‖ + ‖z − t‖)."""
    moved = blocks.duals[:, IMAGE] - blocks.duals[:, ANCHOR]
    pushes = blocks.is_set[blocks.used] & (norms(moved)[:, 0] > 0)
    sets = blocks.used[pushes]
    weight = norms(moved[pushes]) / (_FAR * size)
    pushed = x + moved[pushes] / weight
    touching = blocks.prox(sets, pushed, 1)
    normal = pushed - touching
    # A point that lies in the set moves by error alone, which is no normal.
    weight *= norms(normal) > size
    # All points along a normal have the same projection, so a second one shows the error.
    error = 10 * norms(blocks.prox(sets, touching + normal / 3, 1) - touching)
    error += ROUNDING * (norms(pushed) + blocks.conditions(sets) * norms(touching))
    terms = weight * normal * touching
    doubt = _GAIN * np.abs(terms).sum(axis=1)
    doubt += (weight * error * (norms(normal) + norms(touching)))[:, 0]
    normal *= weight
    by_set = normal, terms.sum(axis=1), np.abs(normal), doubt, (weight * error)[:, 0]
    return _HalfSpaces(*(blocks.by_user(sets, values) for values in by_set))


def descends_for_ever(
    users: Users, form: Form, scaling: Scaling, state: State, moved: Floats
) -> bool:
    """Whether the users' move leaves no set, and lowers the objective at a steady rate.

    Nothing is known of a block far out, so with blocks the answer is no.
    """
    rows, bounds = form.rows, form.bounds
    if form.has_blocks or not form.cost.any():
        return False
    least = np.where(np.isinf(bounds.lower), -np.inf, 0)
    most = np.where(np.isinf(bounds.upper), np.inf, 0)
    ray = np.clip(totals(users, moved)[0], least, most) * (form.total_square == 0)
    scaled = np.abs(ray) / scaling.column_units
    ray *= scaled > _ZERO * scaled.max()
    levels, sizes = rows.times_and_sizes(ray)
    beyond = levels * np.isfinite(np.where(levels > 0, rows.high, rows.low))
    price = np.where(levels > 0, rows.most, rows.least)
    left_over = np.abs(beyond) * np.isinf(price)
    y = np.abs(state.rows.values[:, IMAGE])
    by_row = (
        1.0 * ~(left_over <= _ZERO * sizes),
        finite(price) * beyond,
        y * (_FAR * left_over + ROUNDING * sizes),
        np.isinf(rows.least) * rows.softness * y**2,
    )
    barred, losses, doubt, squares = totals(users, *map(rows.by_user, by_row))
    # Terms that cancel are seen only in the problem's own variables.
    own_ray = np.abs(form.variables.to_own(ray))
    doubt += _GAIN * form.own_cost_size @ own_ray
    # Squares may stem from a Gram matrix. Its rounding hides rows as long as the root of that.
    doubt += _FAR * math.sqrt(ROUNDING * squares) * form.own_root_curvature @ own_ray
    rate = form.cost @ ray + form.total_weight @ np.abs(ray) + losses
    return bool(not barred and -rate > doubt)
