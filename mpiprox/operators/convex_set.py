"""What a constraint set is."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats, point_by_point
from mpiprox.common.errors import InputError
from mpiprox.operators.binding import Binding

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression


class ConvexSet:
    """A closed convex set. To make your own, define `project`.

    It gets one point of shape (d,), or with `batched = True` any number at once, shape (..., d).
    It returns a new array.

    >>> class NonNegative(ConvexSet):
    ...     def project(self, x):
    ...         return np.maximum(x, 0)
    >>> NonNegative().project(np.array([2.0, -1]))
    array([2., 0.])
    """

    batched: bool = False
    #: The length of x, if the data fix it.
    dimension: int | None = None
    #: False if `project` is not the nearest point, which the paper's theorems assume.
    exact: bool = True
    #: How many sets the object stands for, each drawn on its own; `project` visits them in turn.
    count: int = 1
    #: The shape of x, if the set takes it as a matrix.
    matrix_shape: tuple[int, ...] | None = None
    #: Words for the part that calls CVXPY at every projection, if any does; a run warns of it.
    _slow: str | None = None
    #: A condition number: a relative error in the set's data moves the set this many times as far.
    _condition: float = 1.0

    def project(self, x: Floats) -> Floats:
        """The point of the set that is nearest to x, in the shape of x."""
        raise InputError(f"{type(self).__name__} defines no project(x)")

    def conic(self, x: "Expression") -> "list[Constraint]":
        """CVXPY constraints that put x in the set, for the reference solution."""
        raise InputError(f"{type(self).__name__} defines no conic(x), which the reference needs")

    def _bind(self, d: int) -> Binding | None:
        return None

    def _placed(self, d: int) -> list["ConvexSet"]:
        """The sets that replace this one once the dimension is known; see set_calculus.py."""
        return [self]


class ObservedSets(ConvexSet):
    """Sets that are never stored: each time one is drawn, `observe` makes it.

    Only `proximal` and `subgradient` can use them. NumPy may change its distributions between
    versions, and with them these sets.

    Args:
        observe: A function that gets a NumPy generator and returns one `ConvexSet`. The generator
            depends on the seed, the user, the sample and the draw.
        probes: On how many such sets, always the same ones, a record measures the feasibility.
    """

    def __init__(
        self, observe: Callable[["np.random.Generator"], ConvexSet], probes: int = 100
    ) -> None:
        if probes < 1:
            raise InputError(f"probes is {probes}; it must be at least 1")
        self.observe = observe
        self.probes = probes

    def conic(self, x: "Expression") -> "list[Constraint]":
        raise InputError("sets that are only observed have no reference solution")


def project_points(convex_set: ConvexSet, x: Floats) -> Floats:
    """Project any number of points, whether or not the set is batched."""
    if convex_set.batched:
        return convex_set.project(x)
    return point_by_point(convex_set.project, x)
