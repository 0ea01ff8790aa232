"""The balls and cones that a constraint on some coordinates may stand for."""

from typing import Any

import numpy as np
from cvxpy import Constraint, Expression

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.operators.balls import Balls
from mpiprox.operators.calculus import Shifted
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.matrices import NuclearBall, PositiveSemidefinite, symmetric_part
from mpiprox.operators.simple_sets import L1Ball, SecondOrderCone
from mpiprox.problems.cvxpy_models.affine import Affine, Selection
from mpiprox.problems.cvxpy_models.decomposition import Decomposition
from mpiprox.problems.cvxpy_models.objectives import (
    are_all_equal,
    on_coordinates,
    uniform_selection,
)


def below_zero(decomposition: Decomposition, rounding: float) -> ConvexSet | None:
    """The set on which the expression is at most zero, if it is one of ours.

    Its constant may be off by `rounding`.
    """
    if decomposition.others or len(decomposition.known) != 1:
        return None
    (term,) = decomposition.known
    d = len(decomposition.linear)
    found = uniform_selection(term.inner, signed=term.kind == "nuclear")
    if term.kind not in ("norm", "square", "abs", "nuclear"):
        return None
    if not found or not are_all_equal(term.weights):
        return None
    selection, factor = found
    weight = term.weights[0] * (factor**2 if term.kind == "square" else abs(factor))
    if decomposition.linear.any():
        return _cone(
            selection, decomposition.linear / weight, decomposition.constant / weight, term.kind
        )
    radius = 0.0 if 0 < decomposition.constant <= rounding else -decomposition.constant / weight
    if radius < 0:
        raise InputError(f"no point satisfies a constraint that keeps a norm below {radius:g}")
    ball: Any
    if term.kind == "abs":
        ball = L1Ball(radius, selection.centre)
    elif term.kind == "nuclear":
        ball = _around(NuclearBall(term.setting, radius), selection.centre)
    else:
        ball = Balls(selection.centre, np.sqrt(radius) if term.kind == "square" else radius)
    return on_coordinates(ball, selection.coordinates, d)


def _cone(selection: Selection, linear: Floats, constant: float, kind: str) -> ConvexSet | None:
    """‖selection‖ + ⟨linear, x⟩ + constant ≤ 0, if ⟨linear, x⟩ is −x_j for another j."""
    (height, *more) = np.flatnonzero(linear)
    if kind != "norm" or more or height in selection.coordinates:
        return None
    if not are_all_equal(np.array([linear[height], -1])):
        return None
    cone = _around(SecondOrderCone(), np.append(selection.centre, constant))
    return on_coordinates(cone, np.append(selection.coordinates, height), len(linear))


def semidefinite(inner: Affine, order: int, d: int) -> ConvexSet | None:
    """The set on which a matrix of coordinates is positive semidefinite."""
    if not (found := uniform_selection(inner, signed=True)):
        return None
    selection, factor = found
    cone = _Semidefinite(order, np.sign(factor))
    return on_coordinates(_around(cone, selection.centre), selection.coordinates, d)


def _around(convex_set: Any, centre: Floats) -> Any:
    return Shifted(convex_set, centre) if centre.any() else convex_set


class _Semidefinite(ConvexSet):
    """sign X ⪰ 0 as CVXPY means it, which leaves the antisymmetric part of X free."""

    def __init__(self, order: int, sign: float) -> None:
        self._cone = PositiveSemidefinite(order)
        self._sign = sign
        self.dimension = order**2

    def project(self, x: Floats) -> Floats:
        symmetric = symmetric_part(x.reshape(self._cone.matrix_shape)).ravel()
        return x - symmetric + self._sign * self._cone.project(self._sign * symmetric)

    def conic(self, x: Expression) -> list[Constraint]:
        return [self._sign * x.reshape(self._cone.matrix_shape, order="C") >> 0]
