"""f(x) = Σ_j a_j |x_j − b_j| + linear_j x_j + square_j x_j² / 2, plus a constant, on kernels."""

from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from mpiprox import kernels
from mpiprox.arrays import Floats, as_block, nonnegative_array, real_array
from mpiprox.errors import InputError
from mpiprox.operators.objective import Objective, Split, Step, is_by_coordinate

Coefficients = tuple[Floats, Floats, Floats | None, Floats | None]


class Separable(Objective):
    """The family of the weighted L1 norm, linear functions and the elastic net.

    Each coefficient is a number or a vector.
    """

    batched = True
    steps_by_coordinate = True

    def __init__(
        self,
        a: ArrayLike = 0,
        b: ArrayLike = 0,
        linear: ArrayLike = 0,
        square: ArrayLike = 0,
        constant: float = 0,
    ) -> None:
        self.a = nonnegative_array("weights", a, 0, 1)
        self.b = real_array("centre", b, 0, 1)
        self.linear = real_array("linear coefficients", linear, 0, 1)
        self.square = nonnegative_array("quadratic weights", square, 0, 1)
        self.constant = float(real_array("constant", constant, 0))
        lengths = {len(part) for part in (self.a, self.b, self.linear, self.square) if part.ndim}
        if len(lengths) > 1:
            raise InputError(f"{type(self).__name__} has vectors of lengths {sorted(lengths)}")
        self.dimension = lengths.pop() if lengths else None
        self.lipschitz = not self.square.any()
        self.smoothness = None if self.a.any() else float(self.square.max())

    def value(self, x: Floats) -> Any:
        block = as_block(x)
        out = np.empty(block.shape[:2])
        kernels.separable_value(block, *coefficients([self], x.shape[-1]), out)
        return out.reshape(x.shape[:-1])[()] + self.constant

    def subgradient(self, x: Floats) -> Floats:
        return self.a * np.sign(x - self.b) + (self.linear + self.square * x)

    def prox(self, x: Floats, step: Step) -> Floats:
        block = as_block(x)
        if is_by_coordinate(step):
            each = np.broadcast_to(step, x.shape).reshape(block.shape)
            moved = prox_with_any_steps(block, each, *coefficients([self], x.shape[-1]))
            return moved.reshape(x.shape)
        steps = np.full((*x.shape[:-1], 1), step, dtype=np.float64).reshape(-1)
        kernels.separable_prox(block, steps, *coefficients([self], x.shape[-1]))
        return block.reshape(x.shape)

    def smooth_and_rest(self) -> Split:
        smooth = Separable(linear=self.linear, square=self.square, constant=self.constant)
        has_smooth = self.linear.any() or self.square.any() or self.constant
        return smooth if has_smooth else None, WeightedL1(self.a, self.b) if self.a.any() else None

    def conic(self, x: Any) -> Any:
        import cvxpy

        a, b, linear, square = (
            np.broadcast_to(part, x.shape) for part in (self.a, self.b, self.linear, self.square)
        )
        total = linear @ x + self.constant
        if len(kinked := np.flatnonzero(a)):
            total += a[kinked] @ cvxpy.abs(x[kinked] - b[kinked])
        if len(curved := np.flatnonzero(square)):
            total += cvxpy.sum_squares(cvxpy.multiply(np.sqrt(square[curved] / 2), x[curved]))
        return total


class WeightedL1(Separable):
    """f(x) = Σ_j weights_j |x_j − centre_j|."""

    def __init__(self, weights: ArrayLike = 1, centre: ArrayLike = 0) -> None:
        super().__init__(a=weights, b=centre)


class Linear(Separable):
    """f(x) = ⟨cost, x⟩ + constant."""

    def __init__(self, cost: ArrayLike, constant: float = 0) -> None:
        super().__init__(linear=cost, constant=constant)


class ElasticNet(Separable):
    """f(x) = Σ_j l1_j |x_j| + l2_j x_j² / 2."""

    def __init__(self, l1: ArrayLike = 1, l2: ArrayLike = 1) -> None:
        super().__init__(a=l1, square=l2)


def on_kernels(f: Objective) -> TypeGuard[Separable]:
    """Whether the kernels compute f: not so for a subclass that redefines a method."""
    methods = "value", "subgradient", "prox"
    return all(getattr(type(f), name) is getattr(Separable, name) for name in methods)


def prox_with_any_steps(
    v: Floats, step: Floats, a: Floats, b: Floats, linear: Floats | None, square: Floats | None
) -> Floats:
    """The prox on a block, for steps that may differ by user, sample and coordinate."""
    threshold = step * a[:, None]
    if linear is not None and square is not None:
        shrink = 1 / (1 + step * square[:, None])
        v, threshold = (v - step * linear[:, None]) * shrink, threshold * shrink
    # Adding zero clears the sign of a zero, which would depend on the block's other users.
    return np.minimum(np.maximum(b[:, None], v - threshold), v + threshold) + 0.0


def coefficients(
    objectives: list[Separable], dimension: int, allocate: Callable[..., Floats] = np.empty
) -> Coefficients:
    """The kernels' four arguments for several users."""
    table = allocate((4, len(objectives), dimension))
    for user, f in enumerate(objectives):
        table[0, user], table[1, user] = f.a, f.b
        table[2, user], table[3, user] = f.linear, f.square
    if table[2:].any():
        return table[0], table[1], table[2], table[3]
    return table[0], table[1], None, None
