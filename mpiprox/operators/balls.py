"""Balls ‖x − centre_j‖ ≤ radius_j, on kernels."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiprox import kernels
from mpiprox.common.arrays import Floats, as_block, nonnegative_array, real_array
from mpiprox.common.errors import InputError
from mpiprox.operators.binding import Binding, bind
from mpiprox.operators.convex_set import ConvexSet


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
        block = as_block(x)
        starts, travelled = np.array([0, self.count]), np.zeros(block.shape[:2])
        kernels.sweep_balls(block, starts, self.centres, self.radii, travelled)
        return block.reshape(x.shape)

    def conic(self, x: Any) -> list[Any]:
        import cvxpy

        if self.count == 1:
            return [cvxpy.norm(x - self.centres[0]) <= self.radii[0]]
        # One cone and linear rows solve far faster than a cone for each ball.
        # That cone has a 1 built in, so measure from the smallest ball, in units of its radius.
        smallest = self.radii.argmin()
        origin, unit = self.centres[smallest], self.radii[smallest] or self.radii.max() or 1
        y, centres, squared = (x - origin) / unit, (self.centres - origin) / unit, cvxpy.Variable()
        room = (self.radii / unit) ** 2 - (centres**2).sum(axis=1)
        return [cvxpy.sum_squares(y) <= squared, squared - 2 * centres @ y <= room]

    def _bind(self, d: int) -> Binding | None:
        """For a single ball inside another operator. On their own, balls are kept in tables."""
        return bind("ball", d, float(self.radii[0]), self.centres[0]) if self.count == 1 else None
