"""f(x) = Σ_j a_j |x_j − b_j| + linear_j x_j + square_j x_j² / 2, plus a constant, on kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mpiprox import kernels
from mpiprox.common.arrays import Floats, as_one_user, nonnegative_array, real_array
from mpiprox.common.errors import InputError
from mpiprox.operators.binding import Binding, bind, binding_of
from mpiprox.operators.objective import Objective, Split, Step, Use, is_by_coordinate

if TYPE_CHECKING:
    from cvxpy import Expression

#: a, b, linear and square, each of shape (users, d). The last two are None if all are zero.
Coefficients = tuple[Floats, Floats, Floats | None, Floats | None]


class Separable(Objective):
    """The family of the weighted L1 norm, linear functions and the elastic net.

    Each coefficient is a number or a vector.
    """

    batched = True
    steps_by_coordinate = True
    _knows_its_smoothness = True
    #: If the coefficients come from expanding terms such as (x − c)², the function before that. It
    #: gives the values, which the expanded form would lose to cancellation when c is large.
    _unexpanded: Objective | None = None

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
        if self._unexpanded:
            return self._unexpanded.value(x)
        points = as_one_user(x)
        out = np.empty(points.shape[:2])
        kernels.separable_value(points, *coefficients([self], x.shape[-1]), out)
        return out.reshape(x.shape[:-1])[()] + self.constant

    def subgradient(self, x: Floats) -> Floats:
        return self.a * np.sign(x - self.b) + (self.linear + self.square * x)

    def prox(self, x: Floats, step: Step) -> Floats:
        if is_by_coordinate(step):
            shrink = 1 / (1 + step * self.square)
            v = (x - step * self.linear) * shrink
            threshold = step * self.a * shrink
            return np.minimum(np.maximum(self.b, v - threshold), v + threshold)
        points = as_one_user(x)
        steps = np.full((*x.shape[:-1], 1), step, dtype=np.float64).reshape(-1)
        kernels.separable_prox(points, steps, *coefficients([self], x.shape[-1]))
        return points.reshape(x.shape)

    def smooth_and_rest(self) -> Split:
        smooth = Separable(linear=self.linear, square=self.square, constant=self.constant)
        has_smooth = self.linear.any() or self.square.any() or self.constant
        return smooth if has_smooth else None, WeightedL1(self.a, self.b) if self.a.any() else None

    def conic(self, x: Expression) -> Expression:
        import cvxpy

        if self._unexpanded:
            return self._unexpanded.conic(x)
        a, b, linear, square = (
            np.broadcast_to(part, x.shape) for part in (self.a, self.b, self.linear, self.square)
        )
        total = linear @ x + self.constant
        if len(kinked := np.flatnonzero(a)):
            total += a[kinked] @ cvxpy.abs(x[kinked] - b[kinked])
        if len(curved := np.flatnonzero(square)):
            total += cvxpy.sum_squares(cvxpy.multiply(np.sqrt(square[curved] / 2), x[curved]))
        return total

    def _bind(self, use: Use, d: int) -> Binding | None:
        if use == "value" and self._unexpanded:
            return binding_of(self._unexpanded, use, d)
        own = (None if part is None else part[0] for part in coefficients([self], d))
        return bind("separable", d, *own, self.constant)


class WeightedL1(Separable):
    """f(x) = Σ_j weights_j |x_j − centre_j|.

    The prox moves each x_j towards its centre by step × weights_j, and stops there.

    Args:
        weights: A number, or a vector of shape (d,). None may be negative.
        centre: A number, or a vector of shape (d,).

    >>> WeightedL1().prox(np.array([3, -0.5]), step=1)
    array([2., 0.])
    """

    def __init__(self, weights: ArrayLike = 1, centre: ArrayLike = 0) -> None:
        super().__init__(a=weights, b=centre)


class Linear(Separable):
    """f(x) = ⟨cost, x⟩ + constant.

    Args:
        cost: A vector of shape (d,), or one number for all coordinates.
        constant: A number.
    """

    def __init__(self, cost: ArrayLike, constant: float = 0) -> None:
        super().__init__(linear=cost, constant=constant)


class ElasticNet(Separable):
    """f(x) = Σ_j l1_j |x_j| + l2_j x_j² / 2. With l1 = 0 it is a ridge penalty.

    Args:
        l1: A number, or a vector of shape (d,). None may be negative.
        l2: The same.
    """

    def __init__(self, l1: ArrayLike = 1, l2: ArrayLike = 1) -> None:
        super().__init__(a=l1, square=l2)


def coefficients(
    objectives: list[Separable], dimension: int, allocate: Callable[..., Floats] = np.empty
) -> Coefficients:
    """Several users' coefficients as one table, which the separable kernels take."""
    has_smooth_part = any(f.linear.any() or f.square.any() for f in objectives)
    table = allocate((4 if has_smooth_part else 2, len(objectives), dimension))
    for user, f in enumerate(objectives):
        table[0, user] = f.a
        table[1, user] = f.b
        if has_smooth_part:
            table[2, user] = f.linear
            table[3, user] = f.square
    if has_smooth_part:
        return table[0], table[1], table[2], table[3]
    return table[0], table[1], None, None
