"""Sets that are approached by a map which is not their projection."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpiprox.arrays import Floats, norms, real_array
from mpiprox.errors import InputError
from mpiprox.operators.binding import Bound, bind, bound
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.foreign import adopted
from mpiprox.operators.objective import Objective, batched_objective


class Inequality(ConvexSet):
    """g(x) ≤ level for a convex g, by projecting onto its linearisation at x."""

    batched = True
    exact = False

    def __init__(self, g: Objective, level: float = 0) -> None:
        g = adopted(g)
        if not isinstance(g, Objective):
            raise InputError(f"g must be an Objective, not {type(g).__name__}")
        g.require("subgradient")
        self.g, self.level = batched_objective(g), float(real_array("level", level, 0))
        self.dimension = g.dimension

    def project(self, x: Floats) -> Floats:
        excess = np.maximum(self.g.value(x) - self.level, 0)[..., None]
        slope = self.g.subgradient(x)
        squared = norms(slope) ** 2
        if ((squared == 0) & (excess > 0)).any():
            raise empty_inequality()
        return x - excess / np.where(squared > 0, squared, 1) * slope

    def conic(self, x: Any) -> list[Any]:
        return [self.g.conic(x) <= self.level]

    def _bind(self, d: int) -> Bound | None:
        value, slope = bound(self.g, "value", d), bound(self.g, "subgradient", d)
        return value and slope and bind("inequality", d, value, slope, self.level)


def empty_inequality() -> InputError:
    return InputError("an Inequality is empty: the least value of g is above its level")


class FixedPoints(ConvexSet):
    """The fixed points of a nonexpansive map, which takes the place of the projection.

    Convergence with such a map is unproved. It should be firmly nonexpansive; for any other
    nonexpansive T, pass x ↦ (x + T(x))/2, which has the same fixed points.
    """

    exact = False

    def __init__(self, mapping: Callable[[Floats], Floats]) -> None:
        self.mapping = mapping

    def project(self, x: Floats) -> Floats:
        return self.mapping(x)
