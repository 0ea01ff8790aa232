"""Proofs that a problem has no solution, read off the way travelled since the last restart."""

import numpy as np

from mpiprox.algorithms.pdhg.form import Form
from mpiprox.algorithms.pdhg.scaling import Scaling
from mpiprox.algorithms.pdhg.state import ANCHOR, IMAGE, State
from mpiprox.algorithms.pdhg.sums import finite, maxima, totals
from mpiprox.algorithms.users import Users
from mpiprox.arrays import Floats, norms

#: What should be zero may be this share of its terms, and what is gained must be that share.
_ZERO, _GAIN = 1e-10, 1e-9


def enclosure(users: Users, form: Form) -> tuple[Floats, Floats]:
    """Lower and upper bounds on every common point of the sets."""
    lower, upper = form.blocks.enclosure()
    lower, negated = maxima(users, lower, -upper)
    return np.maximum(lower, form.bounds.lower), np.minimum(-negated, form.bounds.upper)


def is_infeasible(
    users: Users, form: Form, scaling: Scaling, state: State, box: tuple[Floats, Floats]
) -> bool:
    """Farkas: normals y of the sets add up to w, and ⟨w, x⟩ exceeds all over the box what those
    sets allow it to be."""
    rows, blocks = form.rows, form.blocks
    y = rows.possible(state.rows.values[:, IMAGE] - state.rows.values[:, ANCHOR]) * rows.is_slab
    scaled = np.abs(y) / np.sqrt(scaling.row_steps)
    y *= scaled > _ZERO * maxima(users, rows.largest_by_user(scaled))[0]
    normal, sizes = rows.combined(y)
    support = rows.support(y)
    allowed, allowed_size = rows.by_user(support), rows.by_user(np.abs(support))
    moved = blocks.duals[:, IMAGE] - blocks.duals[:, ANCHOR]
    if (pushes := blocks.is_set[blocks.used] & moved.any(axis=1)).any():
        # Projecting a far point gives a normal near the direction moved, and where it touches.
        sets, x = blocks.used[pushes], state.average[0]
        reach = 1e3 * (1 + norms(x)) / norms(moved[pushes])
        pushed = x + reach * moved[pushes]
        touching = blocks.prox(sets, pushed, 1)
        exact = (pushed - touching) / reach
        normal += blocks.by_user(sets, exact)
        sizes += blocks.by_user(sets, np.abs(exact))
        allowed += blocks.by_user(sets, (exact * touching).sum(axis=1))
        allowed_size += blocks.by_user(sets, np.abs(exact * touching).sum(axis=1))
    normal, sizes, allowed, allowed_size = totals(users, normal, sizes, allowed, allowed_size)
    corner = np.where(normal > 0, *box)
    if (np.isinf(corner) & ~(np.abs(normal) <= _ZERO * sizes)).any():
        return False
    gain = normal @ finite(corner) - allowed
    return bool(gain > _GAIN * (sizes @ np.abs(finite(corner)) + allowed_size))


def descends_for_ever(users: Users, form: Form, scaling: Scaling, moved: Floats) -> bool:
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
    is_barred = np.isinf(price) & ~(np.abs(beyond) <= _ZERO * sizes)
    barred, losses = totals(
        users, rows.by_user(1.0 * is_barred), rows.by_user(finite(price) * beyond)
    )
    rate = form.cost @ ray + form.total_weight @ np.abs(ray) + losses
    return bool(not barred and -rate > _GAIN * (form.cost_size @ np.abs(ray)))
