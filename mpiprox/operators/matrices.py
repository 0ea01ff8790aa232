"""Operators that take x as a matrix, written out by rows. They rest on LAPACK."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiprox.common.arrays import Floats, checked_shape, nonnegative_array
from mpiprox.common.errors import InputError
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.objective import Objective, Step
from mpiprox.operators.simple_sets import L1Ball

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression


class NuclearNorm(Objective):
    """f(X) = weight ‖X‖_*, the sum of the singular values, which favours a low rank.

    The prox lowers each singular value by step × weight, and stops at zero.

    Args:
        shape: (rows, columns) of X. The methods take X by rows, as rows × columns numbers.
        weight: A number that is not negative.

    >>> NuclearNorm((2, 2)).prox(np.array([3.0, 0, 0, 1]), step=2)
    array([1., 0., 0., 0.])
    """

    lipschitz = True
    _knows_its_smoothness = True
    matrix_shape: tuple[int, ...]

    def __init__(self, shape: Sequence[int], weight: float = 1) -> None:
        self.matrix_shape = _two_axes(shape)
        self.dimension = self.matrix_shape[0] * self.matrix_shape[1]
        self.weight = float(nonnegative_array("weight", weight, 0))

    def value(self, x: Floats) -> Any:
        if not np.isfinite(x).all():
            return np.nan
        return self.weight * np.linalg.svdvals(x.reshape(self.matrix_shape)).sum()

    def subgradient(self, x: Floats) -> Floats:
        left, singular, right = _decomposed(x, self.matrix_shape)
        rounding = max(self.matrix_shape) * np.finfo(float).eps * singular[0]
        return _composed(left, self.weight * (singular > rounding), right)

    def prox(self, x: Floats, step: Step) -> Floats:
        left, singular, right = _decomposed(x, self.matrix_shape)
        return _composed(left, np.maximum(singular - step * self.weight, 0), right)

    def conic(self, x: "Expression") -> "Expression":
        import cvxpy

        return self.weight * cvxpy.normNuc(x.reshape(self.matrix_shape, order="C"))


class NuclearBall(ConvexSet):
    """The matrices with ‖X‖_* ≤ radius, where ‖X‖_* is the sum of the singular values.

    Args:
        shape: (rows, columns) of X. `project` takes X by rows, as rows × columns numbers.
        radius: A number that is not negative.

    >>> NuclearBall((2, 2), radius=3).project(np.array([3.0, 0, 0, 2]))
    array([2., 0., 0., 1.])
    """

    matrix_shape: tuple[int, ...]

    def __init__(self, shape: Sequence[int], radius: float = 1) -> None:
        self.matrix_shape = _two_axes(shape)
        self.dimension = self.matrix_shape[0] * self.matrix_shape[1]
        self.radius = float(nonnegative_array("radius", radius, 0))

    def project(self, x: Floats) -> Floats:
        left, singular, right = _decomposed(x, self.matrix_shape)
        if singular.sum() <= self.radius:
            return x.astype(np.float64)
        return _composed(left, L1Ball(self.radius).project(singular), right)

    def conic(self, x: "Expression") -> "list[Constraint]":
        return [NuclearNorm(self.matrix_shape).conic(x) <= self.radius]


class PositiveSemidefinite(ConvexSet):
    """The symmetric matrices without a negative eigenvalue, X ⪰ 0.

    The projection takes the symmetric part of X, and sets its negative eigenvalues to zero. For
    X ⪰ B, write `Shifted(PositiveSemidefinite(n), B.ravel())`.

    Args:
        order: X is order × order. `project` takes it by rows, as order² numbers.

    >>> PositiveSemidefinite(2).project(np.array([1.0, 0, 0, -1]))
    array([1., 0., 0., 0.])
    """

    matrix_shape: tuple[int, ...]

    def __init__(self, order: int) -> None:
        if not hasattr(order, "__index__") or order < 1:
            raise InputError(f"order is {order!r}; it must be the number of rows of the matrix")
        self.matrix_shape = int(order), int(order)
        self.dimension = int(order) ** 2

    def project(self, x: Floats) -> Floats:
        if not np.isfinite(x).all():
            return np.full(x.shape, np.nan)
        values, axes = np.linalg.eigh(symmetric_part(x.reshape(self.matrix_shape)))
        return symmetric_part(axes * np.maximum(values, 0) @ axes.T).ravel()

    def conic(self, x: "Expression") -> "list[Constraint]":
        import cvxpy

        matrix = x.reshape(self.matrix_shape, order="C")
        if self.dimension == 1:
            return [x >= 0]
        # CVXPY's >> constrains only the symmetric part.
        return [matrix >> 0, cvxpy.upper_tri(matrix - matrix.T) == 0]


def symmetric_part(matrix: Any) -> Any:
    return (matrix + matrix.T) / 2


def _two_axes(shape: Sequence[int]) -> tuple[int, ...]:
    checked = checked_shape(shape)
    if len(checked) != 2:
        raise InputError(f"shape is {checked}; it must be (rows, columns)")
    return checked


def _decomposed(x: Floats, shape: tuple[int, ...]) -> tuple[Floats, Floats, Floats]:
    """The singular value decomposition. An estimate that has diverged gives NaN, and no error."""
    if not np.isfinite(x).all():
        return np.full((shape[0], 1), np.nan), np.full(1, np.nan), np.full((1, shape[1]), np.nan)
    return np.linalg.svd(x.reshape(shape), full_matrices=False)


def _composed(left: Floats, singular: Floats, right: Floats) -> Floats:
    kept = singular != 0
    return (left[:, kept] * singular[kept] @ right[kept]).ravel()
