"""Sets whose projection has a closed form."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Floats, first_entry, nonnegative_array, norms, real_array
from mpiprox.common.errors import InputError
from mpiprox.operators.binding import Binding, bind, padded, vector
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.linear_map import LinearMap, MatrixLike

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression


class Box(ConvexSet):
    """The points with lower ≤ x ≤ upper in every coordinate.

    Args:
        lower: A number, or a vector of shape (d,). It may be −inf.
        upper: The same; it may be inf.

    >>> Box(0, 1).project(np.array([-2, 0.5, 3]))
    array([0. , 0.5, 1. ])
    """

    batched = True

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        low = real_array("lower", lower, 0, 1, infinite=True)
        high = real_array("upper", upper, 0, 1, infinite=True)
        if low.ndim and high.ndim and low.shape != high.shape:
            raise InputError(f"the Box has {len(low)} lower and {len(high)} upper bounds")
        self.lower, self.upper = np.broadcast_arrays(low, high)
        self.dimension = len(self.lower) if self.lower.ndim else None
        if (empty := (low > high) | (low == np.inf) | (high == -np.inf)).any():
            sides = first_entry("lower", self.lower, empty), first_entry("upper", self.upper, empty)
            raise InputError(f"the Box is empty: {' and '.join(sides)}")

    def project(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def conic(self, x: Expression) -> list[Constraint]:
        constraints = []
        for sign, side in (-1, self.lower), (1, self.upper):
            bound = np.broadcast_to(side, x.shape)
            if len(finite := np.flatnonzero(np.isfinite(bound))):
                constraints.append(sign * x[finite] <= sign * bound[finite])
        return constraints

    def _bind(self, d: int) -> Binding:
        return bind("box", d, vector(self.lower, d), vector(self.upper, d))


class AffineSubspace(ConvexSet):
    """The points with rows x = levels, as one set.

    Args:
        rows: A NumPy or SciPy sparse matrix of shape (n, d). Its rows may be dependent.
        levels: Of shape (n,), or one number for all.
    """

    batched = True

    def __init__(self, rows: MatrixLike, levels: ArrayLike) -> None:
        given = LinearMap(rows)
        self.dimension = given.columns
        # Unit rows, so that a short one is not mistaken for a dependent one.
        lengths = norms(given.dense)
        lengths[lengths == 0] = 1
        matrix = given.dense / lengths
        wanted = given.one_per_row("levels", levels) / lengths[:, 0]
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
        kept = singular > max(matrix.shape) * np.finfo(float).eps * singular.max(initial=0)
        along = left[:, kept].T @ wanted
        if np.linalg.norm(left[:, kept] @ along - wanted) > 1e-9 * np.linalg.norm(wanted):
            raise InputError("the AffineSubspace is empty: its equations contradict each other")
        self.basis = LinearMap(right[kept])
        self.levels = along / singular[kept]
        self._condition = float(singular.max(initial=1) / singular[kept].min(initial=1))

    def project(self, x: Floats) -> Floats:
        return x - self.basis.transpose(self.basis(x) - self.levels)

    def conic(self, x: Expression) -> list[Constraint]:
        return [self.basis.matrix @ x == self.levels] if self.basis.rows else []

    def _bind(self, d: int) -> Binding:
        return bind("affine_subspace", d, self.basis.binding_with_panels(), padded(self.levels))


class Simplex(ConvexSet):
    """The points with x ≥ 0 and Σ_j x_j = total.

    Args:
        total: A number that is not negative.

    >>> Simplex().project(np.array([1.0, 1, -3]))
    array([0.5, 0.5, 0. ])
    """

    batched = True

    def __init__(self, total: float = 1) -> None:
        self.total = float(nonnegative_array("total", total, 0))

    def project(self, x: Floats) -> Floats:
        return np.maximum(x - _simplex_threshold(x, self.total), 0)

    def conic(self, x: Expression) -> list[Constraint]:
        return [x >= 0, x.sum() == self.total]

    def _bind(self, d: int) -> Binding:
        return bind("simplex", d, self.total)


class L1Ball(ConvexSet):
    """The points with Σ_j |x_j − centre_j| ≤ radius.

    Args:
        radius: A number that is not negative.
        centre: A number, or a vector of shape (d,).
    """

    batched = True

    def __init__(self, radius: float = 1, centre: ArrayLike = 0) -> None:
        self.radius = float(nonnegative_array("radius", radius, 0))
        self.centre = real_array("centre", centre, 0, 1)
        self.dimension = len(self.centre) if self.centre.ndim else None

    def project(self, x: Floats) -> Floats:
        threshold = np.maximum(_simplex_threshold(np.abs(x - self.centre), self.radius), 0)
        return x - np.clip(x - self.centre, -threshold, threshold)

    def conic(self, x: Expression) -> list[Constraint]:
        import cvxpy

        return [cvxpy.norm1(x - self.centre) <= self.radius]

    def _bind(self, d: int) -> Binding:
        return bind("l1_ball", d, self.radius, vector(self.centre, d))


class SecondOrderCone(ConvexSet):
    """The points with ‖x[:-1]‖ ≤ x[-1]: the last coordinate bounds the length of the others."""

    batched = True

    def project(self, x: Floats) -> Floats:
        length = norms(x[..., :-1])
        height = x[..., -1:]
        rim = np.maximum((length + height) / 2, 0)
        on_rim = np.concatenate((x[..., :-1] * rim / np.where(length > 0, length, 1), rim), axis=-1)
        return np.where(length <= height, x, on_rim)

    def conic(self, x: Expression) -> list[Constraint]:
        import cvxpy

        return [cvxpy.norm(x[:-1]) <= x[-1]] if x.size > 1 else [x >= 0]

    def _bind(self, d: int) -> Binding:
        return bind("cone", d)


def _simplex_threshold(x: Floats, total: float) -> Floats:
    """The t with Σ max(x − t, 0) = total."""
    descending = -np.sort(-x, axis=-1)
    candidates = (np.cumsum(descending, axis=-1) - total) / np.arange(1, x.shape[-1] + 1)
    return candidates.max(axis=-1, keepdims=True)
