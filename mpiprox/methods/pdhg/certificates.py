"""Proofs that a problem has no solution, read off T(z) − z₀, the move since the last restart.

If there is no solution the iterates run off along a ray: the duals along a Farkas certificate, or x
along a direction of endless descent. In floating point such a proof has terms that should be zero
and are not quite, and terms that are known only roughly. It counts if its margin exceeds all those
errors, even at points or duals far larger than the present ones.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats, norms
from mpiprox.methods.pdhg.blocks import Blocks
from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.duals import Multipliers
from mpiprox.methods.pdhg.layout import Layout
from mpiprox.methods.pdhg.propagation import ImpliedBounds
from mpiprox.methods.pdhg.quadratics import Quadratics
from mpiprox.methods.pdhg.reductions import finite_or_zero, maxima, totals
from mpiprox.methods.pdhg.rows import RowMatrix
from mpiprox.methods.pdhg.scaling import Scaling
from mpiprox.methods.pdhg.state import ANCHOR, IMAGE, State
from mpiprox.runtime.optimality import ROUNDING, support

#: A sum that should be zero may be this share of its sizes. An entry of a ray that is this share of
#: the largest is dropped.
_ZERO = 1e-10
#: Some entries of a dual ray vanish only slowly, as at the edge of a cone. So the ray is also tried
#: without those below this share of the largest. Either way the proof is tested in full.
_FADING = 1e-3
#: The margin must be at least this share of its sizes, which is well above what counts as zero.
_LEAST_MARGIN = 1e-9
#: How many times larger than the present ones a far point or dual is.
_FAR = 1e3
#: A projection's error is taken to be this many times the difference between two of them.
_SAFETY_FACTOR = 10


class _HalfSpaces(NamedTuple):
    """By user, a sum of half-spaces ⟨normal, x⟩ ≤ bound, each of which contains one of its sets."""

    normal: Floats
    normal_sizes: Floats
    bound: Floats
    #: At a point x of the sets, the bound may be too low by error + error_per_length ‖x‖.
    error: Floats
    error_per_length: Floats


def infeasibility_proof(
    form: CanonicalForm, scaling: Scaling, state: State, implied: ImpliedBounds
) -> Multipliers | None:
    """Farkas: multipliers that prove it, if the duals' move gives any. They make half-spaces around
    the sets, whose sum misses a box around all feasible points."""
    layout = form.layout
    if form.bounds.contradict:
        crossing = np.where(form.bounds.crosses, 1.0, 0.0)
        of_blocks = [np.zeros_like(blocks.y[:, IMAGE]) for blocks in form.blocks]
        return Multipliers(np.zeros(len(form.rows)), of_blocks, -crossing, crossing)
    x = state.average
    size = layout.norm(x) + min(1, scaling.typical_x * layout.norm(scaling.column_units))
    around_blocks = _around_slabs(form.rows, np.zeros(len(form.rows)))
    normals = [_add_around_blocks(around_blocks, blocks, x, size) for blocks in form.blocks]
    for y in _cleaned_moves(form, scaling, state):
        own = [*map(np.add, _around_slabs(form.rows, y), around_blocks)]
        total = _HalfSpaces(*layout.totals(*own[:2], numbers=tuple(own[2:])))
        # The last box is the smallest. But a huge bound makes a huge error, so the first one may
        # prove what it cannot.
        if _misses(total, implied.boxes[0], layout, x, size):
            return _completed(form, y, normals)
        if len(implied.boxes) > 1 and _misses(total, implied.boxes[-1], layout, x, size):
            return _completed(form, implied.with_their_rows(y), normals)
    return None


def _completed(form: CanonicalForm, y: Floats, normals: list[Floats]) -> Multipliers:
    """With the bounds' multipliers that cancel the others, and scaled so that the largest is 1."""
    aty = form.rows.aty(y)
    largest = form.rows.max_by_user(np.abs(form.unstretched(y) / form.row_lengths))
    for blocks, own in zip(form.blocks, normals, strict=True):
        blocks.add_to(aty, blocks.active, own)
        np.maximum.at(largest, blocks.user[blocks.active], np.abs(own).max(axis=1))
    (scale,) = maxima(form.layout.users, largest)
    (normal,) = form.layout.totals(aty)
    return Multipliers.of(y / scale, [own / scale for own in normals], -normal / scale)


def _misses(total: _HalfSpaces, box: Floats, layout: Layout, x: Floats, size: float) -> bool:
    # ⟨normal, ·⟩ is least at this corner. Where the box is open, the normal must be zero.
    corner = np.where(total.normal > 0, box[0], box[1])
    should_be_zero = np.abs(total.normal) * np.isinf(corner)
    if layout.any(~(should_be_zero <= _ZERO * total.normal_sizes)):
        return False
    corner = finite_or_zero(corner)
    radius = layout.norm(np.minimum(np.abs(box).max(axis=0), _FAR * size))
    margin = layout.dot(_LEAST_MARGIN * total.normal_sizes, np.abs(corner))
    error = total.error + margin + total.error_per_length * radius
    error += layout.dot(_FAR * should_be_zero + ROUNDING * total.normal_sizes, np.abs(x))
    return bool(layout.dot(total.normal, corner) - total.bound > error)


def _cleaned_moves(form: CanonicalForm, scaling: Scaling, state: State) -> Iterator[Floats]:
    """The move of the sets' rows, without its small entries."""
    rows = form.rows
    y = rows.feasible_duals(state.rows.y[:, IMAGE] - state.rows.y[:, ANCHOR]) * rows.is_slab
    scaled = np.abs(y) / np.sqrt(scaling.row_steps)
    (largest,) = maxima(form.layout.users, rows.max_by_user(scaled))
    for share in _ZERO, _FADING:
        yield rows.cones.to_polar(y * (scaled > share * largest))


def _around_slabs(rows: RowMatrix, y: Floats) -> _HalfSpaces:
    normal, sizes = rows.aty_and_sizes(y)
    bounds = support(y, rows.lower, rows.upper)
    error = _LEAST_MARGIN * rows.sum_by_user(np.abs(bounds))
    return _HalfSpaces(normal, sizes, rows.sum_by_user(bounds), error, np.zeros(rows.users))


def _add_around_blocks(own: _HalfSpaces, blocks: Blocks, x: Floats, size: float) -> Floats:
    """Returns the normal of each active block.

    Go far from x in the direction of a dual's move, and project that point onto the set, to p.
    The difference n is a normal near that direction, and the set has ⟨n, z − p⟩ ≤ 0. If p is wrong
    by δ, the right side becomes δ (‖n‖ + ‖z − p‖).
    """
    move = blocks.y[:, IMAGE] - blocks.y[:, ANCHOR]
    has_moved = blocks.is_set[blocks.active] & (norms(move)[:, 0] > 0)
    sets = blocks.active[has_moved]
    # This factor brings a normal back to the length of the dual's move.
    weight = norms(move[has_moved]) / (_FAR * size)
    far = blocks.points(sets, x) + move[has_moved] / weight
    p = blocks.prox(sets, far, 1)
    normal = far - p
    # If the far point lies in the set, the difference is only the projection's error.
    weight *= norms(normal) > size
    # All points along a normal have the same projection, so a second one shows δ.
    delta = _SAFETY_FACTOR * norms(blocks.prox(sets, p + normal / 3, 1) - p)
    delta += ROUNDING * (norms(far) + blocks.condition_numbers(sets) * norms(p))
    terms = weight * normal * p
    error = _LEAST_MARGIN * np.abs(terms).sum(axis=1)
    error += (weight * delta * (norms(normal) + norms(p)))[:, 0]
    normal *= weight
    blocks.add_to(own.normal, sets, normal)
    blocks.add_to(own.normal_sizes, sets, np.abs(normal))
    own.bound[...] += blocks.sum_by_user(sets, terms.sum(axis=1))
    own.error[...] += blocks.sum_by_user(sets, error)
    own.error_per_length[...] += blocks.sum_by_user(sets, (weight * delta)[:, 0])
    normals = np.zeros_like(move)
    normals[has_moved] = normal
    return normals


def is_descent_ray(form: CanonicalForm, scaling: Scaling, state: State, move: Floats) -> bool:
    """Whether going on for ever along the users' total move in x leaves no set, and lowers the
    objective at a steady rate. Nothing is known of a block far out, so with blocks it is no."""
    layout = form.layout
    rows = form.rows
    if form.has_blocks or not layout.any(form.total_linear != 0):
        return False
    # A ray cannot head for a bound, or change a coordinate that has a square.
    lowest = np.where(np.isinf(form.bounds.lower), -np.inf, 0)
    highest = np.where(np.isinf(form.bounds.upper), np.inf, 0)
    direction = layout.totals(move)[0] / layout.uneven_holders
    ray = np.clip(direction, lowest, highest) * (form.total_square == 0)
    scaled = np.abs(ray) / scaling.column_units
    ray *= scaled > _ZERO * layout.max(scaled)

    # Far out, φ_r rises at its extreme slope if the activity heads for a finite bound. That slope
    # is infinite for slabs and squared losses, so their activity must stay as it is. That of a
    # cone must move within the cone.
    activities, sizes = rows.activities_and_sizes(ray)
    outward = activities * np.isfinite(np.where(activities > 0, rows.upper, rows.lower))
    outward = rows.cones.to_polar(outward)
    sizes = rows.cones.max(sizes)
    slope = np.where(activities > 0, rows.dual_upper, rows.dual_lower)
    should_be_zero = np.abs(outward) * np.isinf(slope)
    y = rows.cones.max(np.abs(state.rows.y[:, IMAGE]))
    by_row = (
        np.where(should_be_zero <= _ZERO * sizes, 0.0, 1.0),
        finite_or_zero(slope) * outward,
        y * (_FAR * should_be_zero + ROUNDING * sizes),
        rows.is_squared_loss * rows.conjugate_curvature * y**2,
    )
    by_user = np.array([*map(rows.sum_by_user, by_row)])
    if quadratics := form.quadratics:
        by_user += _along_quadratics(quadratics, ray)
    blocking_rows, rate_of_losses, error, squares = totals(layout.users, *by_user)
    # Costs that cancel are seen only in the original variables.
    original_ray = np.abs(form.variables.to_original(ray))
    error += layout.dot(_LEAST_MARGIN * form.original_cost_size, original_ray)
    # Squared losses may come from factorising a matrix Q. Rounding in Q hides rows of the factor
    # that are as long as the root of that rounding, and those could stop the descent.
    hidden_rows = _FAR * math.sqrt(ROUNDING * squares) * form.original_root_curvature
    error += layout.dot(hidden_rows, original_ray)
    rate = layout.dot(form.total_linear, ray) + layout.dot(form.total_l1_weight, np.abs(ray))
    return bool(not blocking_rows and -(rate + rate_of_losses) > error)


def _along_quadratics(quadratics: Quadratics, ray: Floats) -> Floats:
    """The same four numbers by user as for squared losses. Q times the ray must be zero."""
    direction = quadratics.compact(ray)
    should_be_zero = np.abs(quadratics.times(direction))
    sizes = quadratics.sizes(direction)
    w = quadratics.w[:, IMAGE]
    blocking = quadratics.sum_by_user(np.where(should_be_zero <= _ZERO * sizes, 0.0, 1.0))
    error = quadratics.sum_by_user(np.abs(w) * (_FAR * should_be_zero + ROUNDING * sizes))
    return np.array([blocking, 0 * error, error, np.abs(quadratics.squares(w))])
