"""Balls ‖x − centre_j‖ ≤ radius_j, on kernels."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mpiprox import kernels
from mpiprox.common.arrays import Floats, as_one_user, nonnegative_array, real_array
from mpiprox.common.errors import InputError
from mpiprox.operators.binding import Binding, bind
from mpiprox.operators.convex_set import ConvexSet

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression


class Balls(ConvexSet):
    """The balls ‖x − centres_j‖ ≤ radii_j. Each is a set of its own.

    A method that draws a set at random draws one of the balls, and projects onto that alone. But
    `project` visits the balls in turn. With several balls, that need not give the nearest point
    of their intersection, or any point of it.

    Args:
        centres: Of shape (n, d), or (d,) for a single ball.
        radii: Of shape (n,), or one number for all.

    >>> Balls([0, 0], 5).project(np.array([6.0, 8]))
    array([3., 4.])
    """

    batched = True

    def __init__(self, centres: ArrayLike, radii: ArrayLike) -> None:
        self.centres = np.atleast_2d(real_array("centres", centres, 1, 2))
        self.count, self.dimension = self.centres.shape
        given = nonnegative_array("radius", radii, 0, 1)
        if given.ndim and len(given) != self.count:
            raise InputError(f"{self.count} centres need as many radii, not {len(given)}")
        self.radii = np.full(self.count, given)

    def project(self, x: Floats) -> Floats:
        """Project x, of shape (..., d), onto the first ball, then the second, and so on."""
        points = as_one_user(x)
        starts = np.array([0, self.count])
        travelled = np.zeros(points.shape[:2])
        kernels.sweep_balls(points, starts, self.centres, self.radii, travelled)
        return points.reshape(x.shape)

    def conic(self, x: Expression) -> list[Constraint]:
        import cvxpy

        if self.count == 1:
            return [cvxpy.norm(x - self.centres[0]) <= self.radii[0]]
        # With t ≥ ‖y‖², each ball is a linear inequality, which solves far faster than a cone.
        # CVXPY writes ‖y‖² ≤ t as a cone that holds the constant 1, and is accurate only for t
        # near 1. So y is measured from the smallest ball, in units of its radius.
        smallest = self.radii.argmin()
        origin = self.centres[smallest]
        unit = self.radii[smallest] or self.radii.max() or 1
        y = (x - origin) / unit
        centres = (self.centres - origin) / unit
        squared = cvxpy.Variable()
        room = (self.radii / unit) ** 2 - (centres**2).sum(axis=1)
        return [cvxpy.sum_squares(y) <= squared, squared - 2 * centres @ y <= room]

    def _bind(self, d: int) -> Binding | None:
        """Only a ball inside `Shifted` or `Sliced` needs this; others go into a `BallPiece`."""
        return bind("ball", d, float(self.radii[0]), self.centres[0]) if self.count == 1 else None
