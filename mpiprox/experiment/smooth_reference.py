"""The reference for a smooth problem whose objectives have no conic form.

L-BFGS-B comes near the solution, and Newton's method takes its point to rounding. Since f is known
only by its values and gradients, the point is then tested in ways that neither method uses.
"""

from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Bools, Floats
from mpiprox.common.errors import RunError
from mpiprox.experiment.curvature import Curvature
from mpiprox.experiment.smooth_sum import SmoothSum

#: The limit on d, since the Hessian is a dense matrix.
MOST_COORDINATES = 2000
_MOST_QUASI_NEWTON_GRADIENTS = 1000
_MOST_HESSIANS = 40
_STEPS_PER_HESSIAN = 6
_MOST_TRIES_ON_A_LINE = 200
_MOST_WIDENINGS = 25
_EPSILON = float(np.finfo(np.float64).eps)
#: A gradient or a change of f that is this small, relative to its terms, counts as 0.
_NEGLIGIBLE = 1e-11
_NO_MINIMISER = (
    "f seems to have no minimiser: it goes on falling, or stays level, far out in some direction, "
    "as a loss does on separable data; a ridge penalty would give it one"
)


class Minimum(NamedTuple):
    """z* and f*, with estimates of their absolute errors. That of z* is by coordinate."""

    z: Floats
    value: float
    z_error: Floats
    value_error: float


def minimise(total: SmoothSum, starts: list[Floats]) -> Minimum:
    """From the first of the `starts` at which f is defined. It raises `RunError` if in doubt."""
    with np.errstate(all="ignore"):
        start = _defined_start(total, starts)
        newton = _Newton(total, _quasi_newton(total, start))
        has_settled = newton.run()
        _require_right_gradient(newton)
        if _is_level_far_out(newton, start):
            raise RunError(_NO_MINIMISER)
        if not total.is_surely_smooth and newton.curvature.has_kink():
            raise RunError("f seems to have a kink near its minimiser, so it is not smooth")
        if not has_settled:
            raise RunError(
                "Newton's method did not converge; f may have no minimiser, or not be smooth, or "
                "need its data centred and scaled"
            )
        return newton.minimum()


def _defined_start(total: SmoothSum, starts: list[Floats]) -> Floats:
    points = np.clip(starts, total.lower, total.upper)
    for point in points[:, None]:
        if np.isfinite(total.values(point)).all() and np.isfinite(total.gradients(point)).all():
            return point[0]
    total.require_defined(points[0])
    raise RunError("f or its gradient is not finite at 0; give a user a `start` at which it is")


def _quasi_newton(total: SmoothSum, start: Floats) -> Floats:
    """L-BFGS-B, in the units of the curvature at the start. A coordinate with a kink is written as
    kink + above − below, in which f is smooth."""
    import scipy.optimize

    units = Curvature(total, start).units
    units[units == 0] = 1
    is_kinked = total.weight > 0
    d = total.size

    def point(u: Floats) -> Floats:
        offset = u[:d].copy()
        offset[is_kinked] -= u[d:]
        return np.clip(total.kink + units * offset, total.lower, total.upper)

    def split(z: Floats) -> Floats:
        offset = (z - total.kink) / units
        return np.append(np.where(is_kinked, offset.clip(0), offset), (-offset[is_kinked]).clip(0))

    def value_and_gradient(u: Floats) -> tuple[float, Floats]:
        z = point(u)
        (gradient,), _ = total.gradients(z[None])
        both_sides = 2 * (units * total.weight)[is_kinked] @ np.minimum(u[:d][is_kinked], u[d:])
        slopes = units * (total.weight + gradient), (units * (total.weight - gradient))[is_kinked]
        value = total.values(z[None]).sum() + both_sides
        return value if np.isfinite(value) else np.inf, np.nan_to_num(np.concatenate(slopes))

    ends = split(total.lower), split(total.upper)
    found = scipy.optimize.minimize(
        value_and_gradient,
        split(start),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(np.minimum(*ends), np.maximum(*ends)),
        options={"maxfun": _MOST_QUASI_NEWTON_GRADIENTS, "ftol": 1e-13, "gtol": 0, "maxcor": 20},
    )
    return _defined_start(total, [point(found.x), start])


class _Newton:
    """Newton's method on the coordinates that no kink or bound holds, with exact line searches."""

    def __init__(self, total: SmoothSum, z: Floats) -> None:
        self.total = total
        self.curvature = Curvature(total, z)
        self._moves: list[Floats] = []
        self._go_to(z)

    def _go_to(self, z: Floats) -> None:
        self.z = z
        (gradient,), (self._sizes,) = self.total.gradients(z[None])
        self._lower, self._upper, self.slope = self.total.piece_at(z, gradient)
        self._of_kinks = self.slope - gradient
        self.free = ~self._is_blocked(-self.slope)

    def _is_blocked(self, direction: Floats) -> Bools:
        at_lower = self.z <= self._lower
        at_upper = self.z >= self._upper
        return (at_lower & (direction <= 0)) | (at_upper & (direction >= 0))

    @property
    def sizes(self) -> Floats:
        """Of the terms of the gradient, those inside a user's code included."""
        curvature = self.curvature
        inside = np.sqrt(curvature.size * curvature.matrix.diagonal().clip(0))
        return self._sizes + np.abs(curvature.matrix) @ np.abs(self.z) + inside

    def run(self) -> bool:
        """Whether it ends where the gradient is negligible, and a new Hessian changes nothing."""
        for _ in range(_MOST_HESSIANS):
            before = self.z
            self._moves = [self._step() for _ in range(_STEPS_PER_HESSIAN)]
            is_stationary = (np.abs(self.slope) <= _NEGLIGIBLE * self.sizes)[self.free].all()
            is_still = (np.abs(self.z - before) <= 10 * self._rounding()).all()
            if (is_stationary and is_still) or np.array_equal(self.z, before):
                return bool(is_stationary)
            self.curvature = Curvature(self.total, self.z, self.curvature.steps)
        return False

    def _step(self) -> Floats:
        """Returns the move."""
        before = self.z
        self._search_along(self._newton_direction())
        # Where f is straight, only a kink, a bound or a bend further on can stop it.
        flat = self.curvature.flat_axes
        is_straight = self.free & (self.curvature.units == 0)
        downhill = -(flat @ self.slope) @ flat - np.where(is_straight, self.slope, 0)
        if -self.slope @ downhill > _NEGLIGIBLE * self.sizes @ np.abs(downhill):
            self._search_along(np.where(self._is_blocked(downhill), 0, downhill))
        return self.z - before

    def _newton_direction(self) -> Floats:
        free = self.free.copy()
        while True:
            self.curvature.restrict(free)
            direction = -self.curvature.inverse @ self.slope
            if not (leaves := free & self._is_blocked(direction) & (direction != 0)).any():
                return direction
            free &= ~leaves

    def _search_along(self, direction: Floats) -> None:
        """Go to where f stops falling, or to the edge of the piece on which it is smooth."""
        edges = np.where(direction > 0, self._upper, self._lower)
        room = np.where(direction == 0, np.inf, (edges - self.z) / direction)

        def point(t: float) -> Floats:
            return np.where(room <= t, edges, self.z + t * direction)

        def fall(t: float) -> float:
            return -float((self.total.gradients(point(t)[None])[0][0] + self._of_kinks) @ direction)

        first = -float(self.slope @ direction)
        if not first > 0:
            return
        noise = _EPSILON * float(self.sizes @ np.abs(direction))
        short = 0.0
        long = np.inf
        t = min(1.0, room.min())
        for _ in range(_MOST_TRIES_ON_A_LINE):
            if abs(now := fall(t)) <= max(first / 100, noise) or (now > 0 and t == room.min()):
                short = t
                break
            short, long = (t, long) if now > 0 else (short, t)
            t = min(4 * t, room.min()) if long == np.inf else (short + long) / 2
            if not short < t < long:
                break
        else:
            if long == np.inf:
                raise RunError(_NO_MINIMISER)
        self._go_to(point(short))

    def _rounding(self) -> Floats:
        """By coordinate, how far the gradient's rounding errors may move z."""
        self.curvature.restrict(self.free)
        return _EPSILON * (np.abs(self.curvature.inverse) @ self.sizes + np.abs(self.z))

    def _bracket(self) -> Floats:
        """By coordinate, how far z must move along the Hessian's axes for the slope to turn. That
        exceeds what rounding explains if the Hessian vanishes at the solution, as for x⁴."""
        axes = self.curvature.curved_axes
        noise = _EPSILON * np.abs(axes) @ self.sizes
        lengths = noise / self.curvature.eigenvalues
        for _ in range(_MOST_WIDENINGS):
            moves = lengths[:, None] * axes
            ahead, behind = (
                ((self.total.gradients(points)[0] + self._of_kinks) * axes).sum(axis=1)
                for points in (self.z + moves, self.z - moves)
            )
            if not (is_short := (ahead < 0) | (behind > 0)).any():
                break
            lengths[is_short] *= 4
        return lengths @ np.abs(axes)

    def minimum(self) -> Minimum:
        (values,) = self.total.values(self.z[None])
        z_error = np.abs(self._moves).sum(axis=0) + np.maximum(self._rounding(), self._bracket())
        value_error = _EPSILON * (np.abs(values).sum() + self._sizes @ np.abs(self.z))
        of_slope = np.abs(self.slope[self.free]) @ z_error[self.free]
        return Minimum(self.z, float(values.sum()), z_error, float(value_error + of_slope))


def _require_right_gradient(newton: _Newton) -> None:
    """A convex s lies above its tangent. That is tested a little way along each axis."""
    total = newton.total
    z = newton.z[None]
    moves = np.diag(1e3 * newton.curvature.steps)
    points = np.clip(z + np.vstack((moves, -moves)), total.lower, total.upper)
    here = total.values(z)
    of_kinks = (np.abs(points - total.kink) - np.abs(z - total.kink)) @ total.weight
    rise = (total.values(points) - here).sum(axis=1) - of_kinks
    (gradient,), _ = total.gradients(z)
    allowed = _NEGLIGIBLE * (np.abs(here).sum() + np.abs(points) @ newton.sizes)
    if (rise < (points - z) @ gradient - allowed).any():
        raise RunError(
            "the values of f do not fit its gradients, so a `subgradient` is wrong or f is not "
            "convex; mpiprox.check_operator tests an objective"
        )


def _is_level_far_out(newton: _Newton, start: Floats) -> bool:
    """Whether, along some line, f has fallen on the way to the point and does not rise beyond it.

    The lines are the way from the start, its part in which f is straight, each of its coordinates,
    and together all those in which f does not rise ahead. Along a line of minimisers, f is level
    to both sides.
    """
    total = newton.total
    curvature = newton.curvature
    curvature.restrict(newton.free)
    way = np.where(newton.free, newton.z - start, 0)
    flat = curvature.flat_axes
    in_units = np.divide(way, curvature.units**2, out=np.zeros_like(way), where=curvature.units > 0)
    ends = total.values(np.array([newton.z, start]))
    negligible = _NEGLIGIBLE * np.abs(ends).sum()

    def rises(moves: Floats) -> Floats:
        return (total.values(newton.z + moves) - ends[0]).sum(axis=1)

    is_level = rises(100 * np.diag(way)) <= negligible
    moves = np.vstack((way, (flat @ in_units) @ flat, np.diag(way), np.where(is_level, way, 0)))
    beyond = newton.z + 100 * moves
    is_inside = ((total.lower <= beyond) & (beyond <= total.upper)).all(axis=1)
    behind = rises(-moves)
    stays_low = rises(100 * moves) < _NEGLIGIBLE * behind
    return bool((is_inside & (behind > negligible) & stays_low).any())
