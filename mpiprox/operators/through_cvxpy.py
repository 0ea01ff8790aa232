"""Proxes and projections that a conic solver works out, one call at a time."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError, RunError
from mpiprox.common.status import Status
from mpiprox.operators.conic import answers, load_cvxpy
from mpiprox.operators.objective import Objective, Step

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression

#: An error of the cost, relative to 1 + its size, that needs no correction.
_PRECISE = 1e-8
_MOST_SOLVES = 5


class ConicProx:
    """Minimises step f(y) + ‖y − x‖²/2 under some constraints: a prox, or a projection.

    x and the step are CVXPY parameters, so the program is compiled only once.
    """

    def __init__(
        self,
        d: int,
        objective: "Callable[[Expression], Expression | float]" = lambda y: 0,
        constraints: "Callable[[Expression], list[Constraint]]" = lambda y: [],
    ) -> None:
        cvxpy = load_cvxpy()
        self._y = cvxpy.Variable(d)
        self._x = cvxpy.Parameter(d)
        self._step = cvxpy.Parameter(nonneg=True)
        cost = self._step * objective(self._y) + cvxpy.sum_squares(self._y - self._x) / 2
        self._program = cvxpy.Problem(cvxpy.Minimize(cost), constraints(self._y))

    def __call__(self, x: Floats, step: float = 1) -> Floats:
        if not np.isfinite(x).all():
            return np.full(x.shape, np.nan)
        self._x.value = x
        self._step.value = step
        status: Status | None
        try:
            status, nearest = self._solve(float(x @ x))
        except RunError:
            status = None
        if status == Status.INFEASIBLE and self._program.constraints:
            raise InputError("no point satisfies the CVXPY constraints of one user")
        if status != Status.SOLVED_CENTRALLY:
            raise RunError(
                "CVXPY found no reliable prox or projection; scale the data, take a smaller step, "
                "or keep the solution away from where the objective's slope is infinite"
            )
        return nearest

    def _solve(self, size: float) -> tuple[Status, Floats]:
        """Far from the origin an answer may be rough, so it is corrected while that helps."""
        found = answers(self._program, size)
        error = np.inf
        for count, answer in enumerate(itertools.islice(found, _MOST_SOLVES)):
            if count and answer.error > error / 10:
                break
            nearest = np.array(self._y.value)
            error = answer.error
            if answer.status != Status.SOLVED_CENTRALLY or error <= _PRECISE * (
                1 + abs(self._program.value)
            ):
                break
        return answer.status, nearest


class ProxByCvxpy(Objective):
    """An objective whose prox is found from its `conic` form."""

    def __init__(self, conic: "Callable[[Expression], Expression]") -> None:
        self._conic = conic

    def conic(self, x: "Expression") -> "Expression":
        return self._conic(x)

    # A cached property, so that checksums leave the compiled programs out.
    @cached_property
    def _by_dimension(self) -> dict[int, ConicProx]:
        return {}

    def prox(self, x: Floats, step: Step) -> Floats:
        if len(x) not in self._by_dimension:
            self._by_dimension[len(x)] = ConicProx(len(x), objective=self.conic)
        return self._by_dimension[len(x)](x, float(step))
