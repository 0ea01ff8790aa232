"""Sets that are approached by a map which is not their projection."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats, norms, real_array
from mpiprox.common.errors import InputError
from mpiprox.operators.binding import Binding, bind, binding_of
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.foreign import adopted
from mpiprox.operators.objective import Objective, batched_objective

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression


class Inequality(ConvexSet):
    """The points with g(x) ≤ level, for a convex function g.

    `project` moves x onto the half-space in which the tangent of g at x is at most `level`. That is
    not the nearest point of the set, so only `proximal` and `subgradient` can use it.

    Args:
        g: An `Objective` with a subgradient.
        level: A number.
    """

    batched = True
    exact = False

    def __init__(self, g: Objective, level: float = 0) -> None:
        g = adopted(g)
        if not isinstance(g, Objective):
            raise InputError(f"g must be an Objective, not {type(g).__name__}")
        g.require("subgradient")
        self.g = batched_objective(g)
        self.level = float(real_array("level", level, 0))
        self.dimension = g.dimension

    def project(self, x: Floats) -> Floats:
        excess = np.maximum(self.g.value(x) - self.level, 0)[..., None]
        subgradient = self.g.subgradient(x)
        squared = norms(subgradient) ** 2
        if ((squared == 0) & (excess > 0)).any():
            raise InputError("an Inequality is empty: the least value of g is above its level")
        return x - excess / np.where(squared > 0, squared, 1) * subgradient

    def conic(self, x: "Expression") -> "list[Constraint]":
        return [self.g.conic(x) <= self.level]

    def _bind(self, d: int) -> Binding | None:
        value = binding_of(self.g, "value", d)
        subgradient = binding_of(self.g, "subgradient", d)
        return value and subgradient and bind("inequality", d, value, subgradient, self.level)


class FixedPoints(ConvexSet):
    """The points with mapping(x) = x. The mapping takes the place of the projection.

    Only `proximal` and `subgradient` can use it, and their convergence is then unproved.

    Args:
        mapping: A firmly nonexpansive function of a point of shape (d,). For any other
            nonexpansive T, pass x ↦ (x + T(x))/2, which has the same fixed points.
    """

    exact = False

    def __init__(self, mapping: Callable[[Floats], Floats]) -> None:
        self.mapping = mapping

    def project(self, x: Floats) -> Floats:
        return self.mapping(x)
