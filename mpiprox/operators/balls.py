"""Balls ‖x − centre_j‖ ≤ radius_j, on kernels."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiprox import kernels
from mpiprox.arrays import Floats, as_block, nonnegative_array, real_array
from mpiprox.errors import InputError
from mpiprox.operators.binding import Bound, bind
from mpiprox.operators.convex_set import ConvexSet


class Balls(ConvexSet):
    """One ball for each row of `centres`, or a single one if it is a vector."""

    batched = True

    def __init__(self, centres: ArrayLike, radii: ArrayLike) -> None:
        self.centres = np.atleast_2d(real_array("centres", centres, 1, 2))
        self.count, self.dimension = self.centres.shape
        given = nonnegative_array("radius", radii, 0, 1)
        if given.ndim and len(given) != self.count:
            raise InputError(f"{self.count} centres need as many radii, not {len(given)}")
        self.radii = np.full(self.count, given)

    def project(self, x: Floats) -> Floats:
        block = as_block(x)
        starts, travelled = np.array([0, self.count]), np.zeros(block.shape[:2])
        kernels.sweep_balls(block, starts, self.centres, self.radii, travelled)
        return block.reshape(x.shape)

    def conic(self, x: Any) -> list[Any]:
        import cvxpy

        if self.count == 1:
            return [cvxpy.norm(x - self.centres[0]) <= self.radii[0]]
        # One cone and linear rows solve far faster than a cone for each ball.
        squared = cvxpy.Variable()
        room = self.radii**2 - (self.centres**2).sum(axis=1)
        return [cvxpy.sum_squares(x) <= squared, squared - 2 * self.centres @ x <= room]

    def _bind(self, d: int) -> Bound | None:
        """For a single ball inside another operator. On their own, balls are kept in tables."""
        return bind("ball", d, float(self.radii[0]), self.centres[0]) if self.count == 1 else None
