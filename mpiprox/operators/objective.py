"""What an objective is."""

from typing import Any, Literal

import numpy as np

from mpiprox.arrays import Floats, point_by_point
from mpiprox.errors import InputError

Step = float | Floats


class Objective:
    """A convex function f. Define `value`, and `subgradient` or `prox` or both.

    The methods get one point of shape (d,). With `batched = True` they get any number at once,
    shape (..., d), and a step that is a number or has shape (..., 1). They return new arrays.
    """

    batched: bool = False
    #: The length of x, if the data fix it.
    dimension: int | None = None
    #: Whether the subgradients are bounded on the whole space; None if unknown.
    lipschitz: bool | None = None
    #: A Lipschitz constant of the gradient, if f is smooth.
    smoothness: float | None = None

    def value(self, x: Floats) -> Any:
        raise InputError(f"{type(self).__name__} defines no value(x)")

    def subgradient(self, x: Floats) -> Floats:
        raise InputError(
            f"{type(self).__name__} defines no subgradient(x); use the proximal algorithm"
        )

    def prox(self, x: Floats, step: Step) -> Floats:
        """The minimiser over y of f(y) + ‖y − x‖² / (2 step)."""
        raise InputError(
            f"{type(self).__name__} defines no prox(x, step); use the subgradient algorithm"
        )

    def conic(self, x: Any) -> Any:
        """f(x) as a CVXPY expression, for the reference solution."""
        raise InputError(f"{type(self).__name__} defines no conic(x), which the reference needs")

    def require(self, method: Literal["prox", "subgradient"]) -> None:
        """Raise now the error that the method would raise for not being available."""
        if getattr(type(self), method) is getattr(Objective, method):
            self.prox(np.empty(0), 1) if method == "prox" else self.subgradient(np.empty(0))


class _PointByPoint(Objective):
    batched = True

    def __init__(self, inner: Objective) -> None:
        self.inner, self.dimension, self.lipschitz = inner, inner.dimension, inner.lipschitz
        self.smoothness = inner.smoothness

    def value(self, x: Floats) -> Any:
        return point_by_point(self.inner.value, x)

    def subgradient(self, x: Floats) -> Floats:
        return point_by_point(self.inner.subgradient, x)

    def prox(self, x: Floats, step: Step) -> Floats:
        steps = np.broadcast_to(step, (*x.shape[:-1], 1)).reshape(-1)
        return point_by_point(self.inner.prox, x, steps)

    def conic(self, x: Any) -> Any:
        return self.inner.conic(x)

    def require(self, method: Literal["prox", "subgradient"]) -> None:
        self.inner.require(method)


def batched_objective(objective: Objective) -> Objective:
    """The same function, taking any number of points at once."""
    return objective if objective.batched else _PointByPoint(objective)
