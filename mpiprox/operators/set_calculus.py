"""What `Shifted` and `Sliced` make of a set.

Once d is known, boxes, slabs, balls and cones become plain ones again where they can, so that they
keep their kernels and each is drawn on its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Floats, Ints, real_array
from mpiprox.operators.balls import Balls
from mpiprox.operators.binding import Binding, bind, binding_of, vector
from mpiprox.operators.checks import checked_coordinates, common_dimension, require_room
from mpiprox.operators.cones import Cones
from mpiprox.operators.convex_set import ConvexSet, ObservedSets, project_points
from mpiprox.operators.foreign import adopted
from mpiprox.operators.linear_map import MatrixLike
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.simple_sets import Box
from mpiprox.operators.slabs import Slabs

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression


class _DerivedSet(ConvexSet):
    """A set made from one other, `inner`."""

    batched = True

    def __init__(self, f: ConvexSet) -> None:
        self.inner: ConvexSet = adopted(f, as_set=True)
        self.count = self.inner.count
        self.exact = self.inner.exact
        self._slow = self.inner._slow
        self._condition = self.inner._condition


class ShiftedSet(_DerivedSet):
    """x − centre lies in the set."""

    def __init__(self, f: ConvexSet, centre: ArrayLike) -> None:
        super().__init__(f)
        self.centre = real_array("centre", centre, 0, 1)
        length = len(self.centre) if self.centre.ndim else None
        self.dimension = common_dimension([self.inner.dimension, length])
        self.matrix_shape = self.inner.matrix_shape

    def project(self, x: Floats) -> Floats:
        return self.centre + project_points(self.inner, x - self.centre)

    def conic(self, x: Expression) -> list[Constraint]:
        return self.inner.conic(x - self.centre)

    def _bind(self, d: int) -> Binding | None:
        inner = binding_of(self.inner, d)
        return inner and bind("shifted", d, inner, vector(self.centre, d))

    def _placed(self, d: int) -> list[ConvexSet]:
        return [self._moved(part, np.full(d, self.centre)) for part in self.inner._placed(d)]

    def _moved(self, part: ConvexSet, centre: Floats) -> ConvexSet:
        if isinstance(part, ObservedSets):
            return ObservedSets(lambda rng: ShiftedSet(part.observe(rng), centre), part.probes)
        if is_plain(part, Box):
            return Box(part.lower + centre, part.upper + centre)
        if is_plain(part, Balls):
            return Balls(part.centres + centre, part.radii)
        if is_plain(part, Slabs):
            rows, lower, upper = part.as_given()
            return Slabs(rows, lower + rows @ centre, upper + rows @ centre)
        if is_plain(part, Cones):
            return part._with_rows(part.matrix, part.offset - part.matrix @ centre)
        return ShiftedSet(part, centre)


class SlicedSet(_DerivedSet):
    """x[coordinates] lies in the set, and the other coordinates are free."""

    def __init__(self, f: ConvexSet, coordinates: Sequence[int] | Ints) -> None:
        super().__init__(f)
        self.coordinates = checked_coordinates(coordinates, self.inner.dimension)

    def project(self, x: Floats) -> Floats:
        require_room(self.coordinates, x.shape[-1])
        moved = x.astype(np.float64)
        moved[..., self.coordinates] = project_points(self.inner, x.take(self.coordinates, axis=-1))
        return moved

    def conic(self, x: Expression) -> list[Constraint]:
        return self.inner.conic(x[self.coordinates])

    def _bind(self, d: int) -> Binding | None:
        require_room(self.coordinates, d)
        inner = binding_of(self.inner, len(self.coordinates))
        return inner and bind("sliced", d, inner, self.coordinates.astype(np.int64))

    def _placed(self, d: int) -> list[ConvexSet]:
        require_room(self.coordinates, d)
        parts = self.inner._placed(len(self.coordinates))
        return [embedded for part in parts for embedded in self._embedded(part, d)]

    def _embedded(self, part: ConvexSet, d: int) -> list[ConvexSet]:
        own = self.coordinates
        if isinstance(part, ObservedSets):
            return [ObservedSets(lambda rng: SlicedSet(part.observe(rng), own), part.probes)]
        if is_plain(part, Box):
            lower, upper = np.full(d, -np.inf), np.full(d, np.inf)
            lower[own], upper[own] = part.lower, part.upper
            return [Box(lower, upper)]
        if is_plain(part, Balls):
            balls = map(Balls, part.centres, part.radii)
            return [SlicedSet(ball, own) for ball in balls]
        if is_plain(part, Slabs):
            rows, *sides = part.as_given()
            return [Slabs(self._widened(rows, d), *sides)]
        if is_plain(part, Cones):
            return [part._with_rows(self._widened(part.matrix, d), part.offset)]
        return [SlicedSet(part, own)]

    def _widened(self, rows: MatrixLike, d: int) -> MatrixLike:
        """Rows in x[coordinates], as sparse rows in x."""
        import scipy.sparse

        spread = scipy.sparse.eye_array(d, format="csr")[self.coordinates]
        return scipy.sparse.csr_array(rows) @ spread
