"""f(x) = Σ_j a_j |x_j − b_j| + linear_j x_j + square_j x_j² / 2, on kernels."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiprox import kernels
from mpiprox.arrays import Floats, nonnegative_array, real_array
from mpiprox.errors import InputError
from mpiprox.operators.objective import Objective, Step

Coefficients = tuple[Floats, Floats, Floats | None, Floats | None]


class Separable(Objective):
    """The family of the weighted L1 norm, linear functions and the elastic net.

    Each coefficient is a number or a vector.
    """

    batched = True

    def __init__(
        self, a: ArrayLike = 0, b: ArrayLike = 0, linear: ArrayLike = 0, square: ArrayLike = 0
    ) -> None:
        self.a = nonnegative_array("weights", a, 0, 1)
        self.b = real_array("centre", b, 0, 1)
        self.linear = real_array("linear coefficients", linear, 0, 1)
        self.square = nonnegative_array("quadratic weights", square, 0, 1)
        lengths = {len(part) for part in (self.a, self.b, self.linear, self.square) if part.ndim}
        if len(lengths) > 1:
            raise InputError(f"{type(self).__name__} has vectors of lengths {sorted(lengths)}")
        self.dimension = lengths.pop() if lengths else None
        self.lipschitz = not self.square.any()

    def value(self, x: Floats) -> Any:
        block = _as_block(x)
        out = np.empty(block.shape[:2])
        kernels.separable_value(block, *coefficients([self], x.shape[-1]), out)
        return out.reshape(x.shape[:-1])[()]

    def subgradient(self, x: Floats) -> Floats:
        return self.a * np.sign(x - self.b) + (self.linear + self.square * x)

    def prox(self, x: Floats, step: Step) -> Floats:
        block = _as_block(x)
        steps = np.full((*x.shape[:-1], 1), step, dtype=np.float64).reshape(-1)
        kernels.separable_prox(block, steps, *coefficients([self], x.shape[-1]))
        return block.reshape(x.shape)

    def conic(self, x: Any) -> Any:
        import cvxpy

        a, b, linear, square = (
            np.broadcast_to(part, x.shape) for part in (self.a, self.b, self.linear, self.square)
        )
        total = linear @ x
        if len(kinked := np.flatnonzero(a)):
            total += a[kinked] @ cvxpy.abs(x[kinked] - b[kinked])
        if len(curved := np.flatnonzero(square)):
            total += cvxpy.sum_squares(cvxpy.multiply(np.sqrt(square[curved] / 2), x[curved]))
        return total


class WeightedL1(Separable):
    """f(x) = Σ_j weights_j |x_j − centre_j|."""

    def __init__(self, weights: ArrayLike = 1, centre: ArrayLike = 0) -> None:
        super().__init__(a=weights, b=centre)


def coefficients(objectives: list[Separable], dimension: int) -> Coefficients:
    """The kernels' four arguments for several users."""
    table = np.empty((4, len(objectives), dimension))
    for user, f in enumerate(objectives):
        table[0, user], table[1, user] = f.a, f.b
        table[2, user], table[3, user] = f.linear, f.square
    if table[2:].any():
        return table[0], table[1], table[2], table[3]
    return table[0], table[1], None, None


def _as_block(x: Floats) -> Floats:
    return np.array(x, dtype=np.float64, order="C").reshape(1, -1, x.shape[-1])
