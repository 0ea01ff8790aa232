"""PyProximal's operators as ours. The package itself is never imported.

Those that we have too become our own, because several of theirs stop their inner solver after a
few digits. The others are called as they are, once they have passed `check_operator`.
"""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.operators import foreign
from mpiprox.operators.balls import Balls
from mpiprox.operators.calculus import Scaled, Shifted
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.linear_map import MOST_DENSE_ENTRIES
from mpiprox.operators.matrices import NuclearBall, NuclearNorm
from mpiprox.operators.norms import EuclideanNorm, Huber
from mpiprox.operators.objective import Objective, Step
from mpiprox.operators.quadratics import LeastSquares, Quadratic
from mpiprox.operators.separable import ElasticNet, Linear, WeightedL1
from mpiprox.operators.simple_sets import AffineSubspace, Box, L1Ball, Simplex
from mpiprox.operators.slabs import HalfSpaces
from mpiprox.operators.sums import Sum
from mpiprox.operators.testing import check_operator
from mpiprox.operators.total_variation import TotalVariation

_INDICATORS = {"EuclideanBall", "GenericIntersectionProx", "Hankel", "Intersection", "_Simplex"}
_NOT_CONVEX = {
    *("L0", "L0Ball", "L01Ball", "L10Ball", "SCAD", "Log", "Log1", "ETP", "Geman"),
    *("QuadraticEnvelopeCard", "QuadraticEnvelopeCardIndicator", "QuadraticEnvelopeRankL2"),
    "RelaxedMumfordShah",
}
_TRIALS = 20
_TOLERANCE = 1e-7


def _adopt(op: Any, as_set: bool) -> Objective | ConvexSet:
    name = type(op).__name__
    is_theirs = type(op).__module__.startswith("pyproximal.")
    if is_theirs and name in _NOT_CONVEX:
        raise InputError(f"PyProximal's {name} is not convex")
    if callable(getattr(op, "sigma", None)):
        raise InputError(f"PyProximal's {name} has a sigma that changes; give it a fixed one")
    if is_theirs and name in _EQUIVALENTS and (ours := _EQUIVALENTS[name](op)):
        return ours
    is_set = as_set or (is_theirs and name in _INDICATORS)
    return _WrappedSet(op) if is_set else _WrappedObjective(op)


def _matrix(linear_operator: Any) -> Any:
    """The entries of a PyLops operator."""
    if type(linear_operator).__name__ == "MatrixMult" and not linear_operator.reshape:
        return linear_operator.A
    if np.prod(linear_operator.shape) > MOST_DENSE_ENTRIES:
        raise InputError(
            f"a PyLops operator of shape {linear_operator.shape} is past the limit of "
            f"{MOST_DENSE_ENTRIES:,} entries; give it as a MatrixMult of a sparse matrix"
        )
    return linear_operator.todense()


def _l2(op: Any) -> Objective | None:
    f: Objective
    if np.ndim(op.sigma):
        return None
    if op.b is None:
        if op.Op is not None:
            raise InputError("PyProximal's L2 ignores its Op unless it has b too; give b")
        f = ElasticNet(0, op.sigma)
    elif op.Op is None:
        f = Shifted(ElasticNet(0, op.sigma), op.b)
    else:
        f = Scaled(LeastSquares(_matrix(op.Op), op.b), op.sigma)
    return f if op.q is None else Sum([f, Linear(op.alpha * op.q)])


def _quadratic(op: Any) -> Objective:
    if op.Op is None:
        return Linear(0 if op.b is None else op.b, op.c)
    return Sum([Quadratic(_matrix(op.Op), op.b), Linear(0, op.c)])


def _scaled(op: Any) -> Objective | ConvexSet:
    inner = _adopt(op.f, as_set=False)
    return inner if isinstance(inner, ConvexSet) else Scaled(inner, op.sigma)


def _simplex(op: Any) -> ConvexSet | None:
    return Simplex(op.radius) if op.dims is None else None


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real)


#: How to make our operator, by the name of their class. It gives None if we lack their options.
_EQUIVALENTS: dict[str, Callable[[Any], Objective | ConvexSet | None]] = {
    "L1": lambda op: WeightedL1(op.sigma, 0 if op.g is None else op.g),
    "L2": _l2,
    "Quadratic": _quadratic,
    "Euclidean": lambda op: EuclideanNorm(op.sigma),
    "Huber": lambda op: Scaled(Huber(op.alpha), 1 / op.alpha),
    "TV": lambda op: TotalVariation(op.sigma) if op.ndim == 1 and not op.kwargs else None,
    "Nuclear": lambda op: NuclearNorm(op.dim, op.sigma) if _is_number(op.sigma) else None,
    "_PostcompositionOperator": _scaled,
    "Box": lambda op: Box(op.lower, op.upper),
    "HalfSpace": lambda op: HalfSpaces(op.w, op.b),
    "AffineSet": lambda op: AffineSubspace(_matrix(op.Op), op.b),
    "EuclideanBall": lambda op: Balls(op.center, op.radius) if np.ndim(op.center) else None,
    "L1Ball": lambda op: L1Ball(op.radius, np.zeros(op.n)),
    "NuclearBall": lambda op: NuclearBall(op.dims, op.radius),
    "_Simplex": _simplex,
    "_Simplex_numba": _simplex,
}


class _Wrapper:
    """A wrapper of a PyProximal operator. It is tested at its first call, which tells d."""

    def __init__(self, op: Any) -> None:
        self.op = op
        self._is_tested = False

    def _prox(self, x: Floats, step: float) -> Floats:
        if not self._is_tested:
            self._test(len(x))
        return np.array(self.op.prox(x.copy(), step)).ravel()

    def _test(self, d: int) -> None:
        # A copy that counts as tested, or the test would call itself.
        trial: Any = type(self)(self.op)
        trial._is_tested = True
        name = type(self.op).__name__
        is_indicator = isinstance(self.op(np.ones(d)), bool | np.bool_)
        if is_indicator and isinstance(self, Objective):
            raise InputError(f"PyProximal's {name} stands for a set; give it among the user's sets")
        if not is_indicator and isinstance(self, ConvexSet):
            raise InputError(f"PyProximal's {name} is a function, and not a set")
        try:
            check_operator(trial, d, trials=_TRIALS, tolerance=_TOLERANCE)
        except InputError as error:
            finding = str(error).removeprefix(type(self).__name__)
            raise InputError(
                f"PyProximal's {name}{finding}. It must be convex, and its prox accurate: raise "
                "its niter or maxiter, and lower its tolerances"
            ) from None
        self._is_tested = True


class _WrappedObjective(_Wrapper, Objective):
    """A PyProximal function, with its value and its prox."""

    def value(self, x: Floats) -> Any:
        return float(self.op(x.copy()))

    def prox(self, x: Floats, step: Step) -> Floats:
        return self._prox(x, float(step))


class _WrappedSet(_Wrapper, ConvexSet):
    """A PyProximal indicator function, whose prox is the projection."""

    def project(self, x: Floats) -> Floats:
        return self._prox(x, 1.0)


foreign.ADAPTERS["pyproximal"] = _adopt
