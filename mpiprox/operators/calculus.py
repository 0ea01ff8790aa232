"""New operators from old: scaled, shifted, and on a slice of x."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Floats, nonnegative_array, real_array
from mpiprox.common.errors import InputError
from mpiprox.operators.binding import Binding, bind, binding_of, vector
from mpiprox.operators.checks import checked_coordinates, common_dimension, require_room
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.foreign import adopted
from mpiprox.operators.objective import (
    Objective,
    Split,
    Step,
    Use,
    batched_objective,
    is_by_coordinate,
)
from mpiprox.operators.set_calculus import ShiftedSet, SlicedSet

if TYPE_CHECKING:
    from cvxpy import Expression

Kind = TypeVar("Kind", bound=type)


class Derived(Objective):
    """An objective made from one other, `f`, which is kept in its batched form."""

    batched = True

    def __init__(self, f: Objective) -> None:
        f = adopted(f)
        if not isinstance(f, Objective):
            raise InputError(f"{type(self).__name__} needs an Objective, not {type(f).__name__}")
        self.f = batched_objective(f)
        self.dimension = f.dimension
        self.lipschitz = f.lipschitz
        self.matrix_shape = f.matrix_shape

    @property
    def smoothness(self) -> float | None:  # type: ignore[override]
        return self.f.smoothness

    @property
    def _slow(self) -> str | None:  # type: ignore[override]
        return self.f._slow

    def require(self, method: Literal["prox", "subgradient"]) -> None:
        self.f.require(method)

    def _transformed_parts(self) -> Split:
        """`smooth_and_rest`: this transformation, applied to the smooth part and the rest of f."""
        smooth, rest = self.f.smooth_and_rest()
        return self._transformed(smooth), self._transformed(rest)

    def _transformed(self, part: Objective | None) -> Objective | None:
        if part is None:
            return None
        changed = copy.copy(self)
        changed.f = batched_objective(part)
        return changed


def _for_a_set(make_set: Callable[..., ConvexSet]) -> Callable[[Kind], Kind]:
    """A class decorator: calling the class with a set as f returns `make_set(...)` instead."""

    def decorate(kind: Any) -> Any:
        @functools.wraps(kind.__init__)
        def new(cls: type, *arguments: Any, **named: Any) -> Any:
            f = arguments[0] if arguments else named.get("f")
            if cls is kind and isinstance(adopted(f), ConvexSet):
                return make_set(*arguments, **named)
            return object.__new__(cls)

        kind.__new__ = staticmethod(new)
        return kind

    return decorate


_AS_FOR_F: Any = property(lambda self: self.f.steps_by_coordinate, doc="The same as for f.")


class Scaled(Derived):
    """The objective factor f(x), which `factor * f` also gives.

    Args:
        f: An `Objective`.
        factor: A number that is not negative.
    """

    steps_by_coordinate = _AS_FOR_F
    smooth_and_rest = Derived._transformed_parts

    def __init__(self, f: Objective, factor: float) -> None:
        super().__init__(f)
        self.factor = float(nonnegative_array("factor", factor, 0))

    @property
    def smoothness(self) -> float | None:  # type: ignore[override]
        """That of f, times the factor."""
        return None if self.f.smoothness is None else self.factor * self.f.smoothness

    def value(self, x: Floats) -> Any:
        return self.factor * self.f.value(x)

    def subgradient(self, x: Floats) -> Floats:
        return self.factor * self.f.subgradient(x)

    def batch_gradient(self, x: Floats, uniform: Floats) -> Floats:
        return self.factor * self.f.batch_gradient(x, uniform)

    def prox(self, x: Floats, step: Step) -> Floats:
        return self.f.prox(x, self.factor * step) if self.factor else x.copy()

    def conic(self, x: Expression) -> Expression:
        return self.factor * self.f.conic(x)

    def _bind(self, use: Use, d: int) -> Binding | None:
        inner = binding_of(self.f, use, d)
        return inner and bind("scaled", d, inner, self.factor)


@_for_a_set(ShiftedSet)
class Shifted(Derived):
    """The objective f(x − centre). For a set f, the set of the x for which x − centre lies in f.

    Args:
        f: An `Objective` or a `ConvexSet`. The result is of the same kind.
        centre: A number, or a vector of shape (d,).
    """

    steps_by_coordinate = _AS_FOR_F
    smooth_and_rest = Derived._transformed_parts

    def __init__(self, f: Objective, centre: ArrayLike) -> None:
        super().__init__(f)
        self.centre = real_array("centre", centre, 0, 1)
        if self.centre.ndim:
            self.dimension = common_dimension([self.f.dimension, len(self.centre)])

    def value(self, x: Floats) -> Any:
        return self.f.value(x - self.centre)

    def subgradient(self, x: Floats) -> Floats:
        return self.f.subgradient(x - self.centre)

    def batch_gradient(self, x: Floats, uniform: Floats) -> Floats:
        return self.f.batch_gradient(x - self.centre, uniform)

    def prox(self, x: Floats, step: Step) -> Floats:
        return self.centre + self.f.prox(x - self.centre, step)

    def conic(self, x: Expression) -> Expression:
        return self.f.conic(x - self.centre)

    def _bind(self, use: Use, d: int) -> Binding | None:
        inner = binding_of(self.f, use, d)
        return inner and bind("shifted", d, inner, vector(self.centre, d))


@_for_a_set(SlicedSet)
class Sliced(Derived):
    """The objective f(x[coordinates]). For a set f, the set of the x whose slice lies in f.

    Args:
        f: An `Objective` or a `ConvexSet`. The result is of the same kind.
        coordinates: A range or a list of distinct coordinates, counted from 0.

    >>> Sliced(mp.Simplex(), [0, 1]).project(np.array([2.0, 2, 7]))
    array([0.5, 0.5, 7. ])
    """

    steps_by_coordinate = _AS_FOR_F
    smooth_and_rest = Derived._transformed_parts

    def __init__(self, f: Objective, coordinates: Sequence[int]) -> None:
        super().__init__(f)
        self.coordinates = checked_coordinates(coordinates, self.f.dimension)
        self.dimension = self.matrix_shape = None

    def _slice(self, x: Floats) -> Floats:
        require_room(self.coordinates, x.shape[-1])
        return x.take(self.coordinates, axis=-1)

    def value(self, x: Floats) -> Any:
        return self.f.value(self._slice(x))

    def subgradient(self, x: Floats) -> Floats:
        g = np.zeros(x.shape)
        g[..., self.coordinates] = self.f.subgradient(self._slice(x))
        return g

    def batch_gradient(self, x: Floats, uniform: Floats) -> Floats:
        g = np.zeros(x.shape)
        g[..., self.coordinates] = self.f.batch_gradient(self._slice(x), uniform)
        return g

    def prox(self, x: Floats, step: Step) -> Floats:
        if is_by_coordinate(step):
            step = self._slice(np.asarray(step))
        moved = x.astype(np.float64)
        moved[..., self.coordinates] = self.f.prox(self._slice(x), step)
        return moved

    def conic(self, x: Expression) -> Expression:
        return self.f.conic(x[self.coordinates])

    def _bind(self, use: Use, d: int) -> Binding | None:
        require_room(self.coordinates, d)
        inner = binding_of(self.f, use, len(self.coordinates))
        return inner and bind("sliced", d, inner, self.coordinates.astype(np.int64))
