"""True projections onto the intersection X of all users' sets."""

import numpy as np

from mpiprox.common.arrays import Floats, Ints, norms
from mpiprox.common.errors import RunError
from mpiprox.common.status import Status
from mpiprox.operators.balls import Balls
from mpiprox.operators.conic import constraints_of, solve
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.slabs import Slabs

_TOLERANCE = 1e-11
_MOST_ROUNDS = 200


class Intersection:
    """The intersection of some sets, onto which it projects points.

    If all are balls and slabs, a projection takes a few small least-distance problems. Otherwise,
    or if those do not settle, CVXPY solves it.
    """

    def __init__(self, sets: list[ConvexSet], dimension: int) -> None:
        import cvxpy
        import scipy.sparse

        self._x = cvxpy.Variable(dimension)
        self._point = cvxpy.Parameter(dimension)
        distance = cvxpy.Minimize(cvxpy.sum_squares(self._x - self._point))
        self._program = cvxpy.Problem(distance, constraints_of(sets, self._x))
        balls = [part for part in sets if is_plain(part, Balls, "conic")]
        slabs = [part for part in sets if is_plain(part, Slabs, "conic")]
        self._has_only_balls_and_slabs = len(balls) + len(slabs) == len(sets)
        self._centres = np.concatenate([np.empty((0, dimension)), *(b.centres for b in balls)])
        self._radii = np.concatenate([[], *(part.radii for part in balls)])
        normals = [scipy.sparse.csr_array(part.matrix()) for part in slabs]
        rows = scipy.sparse.vstack([scipy.sparse.csr_array((0, dimension)), *normals])
        bounds = np.concatenate([np.empty((0, 2)), *(part.bounds for part in slabs)])
        # Each slab as two half-spaces: normal · x ≤ offset.
        self._normals = scipy.sparse.vstack([-rows, rows], format="csr")
        self._offsets = np.concatenate((-bounds[:, 0], bounds[:, 1]))

    def project(self, point: Floats) -> Floats:
        if self._has_only_balls_and_slabs and (nearest := self._by_working_set(point)) is not None:
            return nearest
        self._point.value = point
        if (status := solve(self._program, float(point @ point))) != Status.SOLVED_CENTRALLY:
            raise RunError(f"a projection onto the intersection of the sets is {status}")
        return np.asarray(self._x.value)

    def _by_working_set(self, point: Floats) -> Floats | None:
        """Newton's method on the optimality conditions, over the sets found violated so far.

        With multipliers λ for the balls, the Lagrangian's curvature is 1 + Σ λ in every direction,
        so each step is a projection onto a polyhedron. None if it does not settle.
        """
        y = point
        curvature = 1.0
        balls = planes = np.empty(0, dtype=np.int64)
        tolerance = _TOLERANCE * (1 + np.linalg.norm(point))
        moved = 0.0
        for _ in range(_MOST_ROUNDS):
            beyond_ball = norms(y - self._centres)[:, 0] - self._radii
            beyond_plane = self._normals @ y - self._offsets
            if max(moved, beyond_ball.max(initial=0), beyond_plane.max(initial=0)) <= tolerance:
                return y
            balls = np.union1d(balls, _worst(beyond_ball, tolerance, len(y)))
            planes = np.union1d(planes, _worst(beyond_plane, tolerance, len(y)))
            away = y - self._centres[balls]
            rows = np.vstack((away, self._normals[planes].toarray()))
            excess = (norms(away)[:, 0] ** 2 - self._radii[balls] ** 2) / 2
            free = (point - y) / curvature
            found = _least_distance(rows, np.append(excess, beyond_plane[planes]) + rows @ free)
            if found is None:
                return None
            step = free - found @ rows
            curvature = 1 + curvature * found[: len(balls)].sum()
            y = y + step
            moved = float(np.linalg.norm(step))
        return None


def _worst(excess: Floats, tolerance: float, most: int) -> Ints:
    violated = np.flatnonzero(excess > tolerance)
    return violated[np.argsort(-excess[violated])[:most]]


def _least_distance(rows: Floats, excess: Floats) -> Floats | None:
    """The multipliers λ ≥ 0 of min ‖s‖ with rows s + excess ≤ 0, where s = −λ rows.

    Lawson and Hanson's reduction to non-negative least squares.
    """
    from scipy.optimize import nnls

    if (scale := excess.max()) <= 0:
        return np.zeros(len(rows))
    try:
        weights, _ = nnls(np.vstack((rows.T, excess / scale)), np.eye(rows.shape[1] + 1)[-1])
    except RuntimeError:
        return None
    room = 1 - weights @ excess / scale
    return scale * weights / room if room > 1e-10 else None
