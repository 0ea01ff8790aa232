"""The balls and cones that a constraint on some coordinates may stand for."""

from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.operators.balls import Balls
from mpiprox.operators.calculus import Shifted
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.matrices import NuclearBall, PositiveSemidefinite, symmetric_part
from mpiprox.operators.simple_sets import L1Ball, SecondOrderCone
from mpiprox.problems.cvxpy_models.affine import Affine, Picked
from mpiprox.problems.cvxpy_models.objectives import evenly_picked, is_even, on
from mpiprox.problems.cvxpy_models.pieces import Pieces


def below_zero(pieces: Pieces, rounding: float) -> ConvexSet | None:
    """The set on which the pieces add up to at most zero, if it is one of ours.

    Their constant may be off by `rounding`.
    """
    if pieces.others or len(pieces.known) != 1:
        return None
    (piece,), d = pieces.known, len(pieces.linear)
    found = evenly_picked(piece.inner, signed=piece.kind == "nuclear")
    if piece.kind not in ("norm", "square", "abs", "nuclear"):
        return None
    if not found or not is_even(piece.weights):
        return None
    picked, factor = found
    weight = piece.weights[0] * (factor**2 if piece.kind == "square" else abs(factor))
    if pieces.linear.any():
        return _cone(picked, pieces.linear / weight, pieces.constant / weight, piece.kind)
    radius = 0.0 if 0 < pieces.constant <= rounding else -pieces.constant / weight
    if radius < 0:
        raise InputError(f"no point satisfies a constraint that keeps a norm below {radius:g}")
    ball: Any
    if piece.kind == "abs":
        ball = L1Ball(radius, picked.centre)
    elif piece.kind == "nuclear":
        ball = _around(NuclearBall(piece.setting, radius), picked.centre)
    else:
        ball = Balls(picked.centre, np.sqrt(radius) if piece.kind == "square" else radius)
    return on(ball, picked.coordinates, d)


def _cone(picked: Picked, linear: Floats, constant: float, kind: str) -> ConvexSet | None:
    """‖picked‖ + ⟨linear, x⟩ + constant ≤ 0, if the linear part is minus one other coordinate."""
    (height, *more) = np.flatnonzero(linear)
    if kind != "norm" or more or height in picked.coordinates:
        return None
    if not is_even(np.array([linear[height], -1])):
        return None
    cone = _around(SecondOrderCone(), np.append(picked.centre, constant))
    return on(cone, np.append(picked.coordinates, height), len(linear))


def semidefinite(inner: Affine, order: int, d: int) -> ConvexSet | None:
    """The set on which a matrix of coordinates is positive semidefinite."""
    if not (found := evenly_picked(inner, signed=True)):
        return None
    picked, factor = found
    cone = _Semidefinite(order, np.sign(factor))
    return on(_around(cone, picked.centre), picked.coordinates, d)


def _around(convex_set: Any, centre: Floats) -> Any:
    return Shifted(convex_set, centre) if centre.any() else convex_set


class _Semidefinite(ConvexSet):
    """sign X ⪰ 0 as CVXPY means it, which leaves the antisymmetric part of X free."""

    def __init__(self, order: int, sign: float) -> None:
        self._cone, self._sign, self.dimension = PositiveSemidefinite(order), sign, order**2

    def project(self, x: Floats) -> Floats:
        symmetric = symmetric_part(x.reshape(self._cone.matrix_shape)).ravel()
        return x - symmetric + self._sign * self._cone.project(self._sign * symmetric)

    def conic(self, x: Any) -> list[Any]:
        return [self._sign * x.reshape(self._cone.matrix_shape, order="C") >> 0]
