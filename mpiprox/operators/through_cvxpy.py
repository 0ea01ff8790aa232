"""Proxes and projections that a conic solver works out, one call at a time."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError, RunError
from mpiprox.common.status import Status
from mpiprox.operators.conic import answers, load_cvxpy
from mpiprox.operators.objective import Objective, Step

#: An error of the cost, relative to 1 + its size, that needs no correction.
_PRECISE = 1e-8
_MOST_SOLVES = 5


class Nearest:
    """Minimises step f(y) + ‖y − x‖²/2 under some constraints. CVXPY compiles that once."""

    def __init__(
        self,
        d: int,
        objective: Callable[[Any], Any] = lambda y: 0,
        constraints: Callable[[Any], list[Any]] = lambda y: [],
    ) -> None:
        cvxpy = load_cvxpy()
        self._y, self._x = cvxpy.Variable(d), cvxpy.Parameter(d)
        self._step = cvxpy.Parameter(nonneg=True)
        cost = self._step * objective(self._y) + cvxpy.sum_squares(self._y - self._x) / 2
        self._program = cvxpy.Problem(cvxpy.Minimize(cost), constraints(self._y))

    def __call__(self, x: Floats, step: float = 1) -> Floats:
        if not np.isfinite(x).all():
            return np.full(x.shape, np.nan)
        self._x.value, self._step.value = x, step
        try:
            status, nearest = self._solve(float(x @ x))
        except RunError:
            status, nearest = "unsolved", x
        if status == Status.INFEASIBLE and self._program.constraints:
            raise InputError("no point satisfies the CVXPY constraints of one user")
        if status != Status.SOLVED:
            raise RunError(
                "CVXPY found no reliable prox or projection; scale the data, take a smaller step, "
                "or keep the solution away from where the objective's slope is infinite"
            )
        return nearest

    def _solve(self, size: float) -> tuple[str, Floats]:
        """Far from the origin an answer may be rough, so it is corrected while that helps."""
        found, error = answers(self._program, size), np.inf
        for count, answer in enumerate(itertools.islice(found, _MOST_SOLVES)):
            if count and answer.error > error / 10:
                break
            nearest, error = np.array(self._y.value), answer.error
            if answer.status != Status.SOLVED or error <= _PRECISE * (1 + abs(self._program.value)):
                break
        return answer.status, nearest


class ProxByCvxpy(Objective):
    """An objective whose prox is found from its `conic` form."""

    def __init__(self, conic: Callable[[Any], Any]) -> None:
        self._conic = conic

    def conic(self, x: Any) -> Any:
        return self._conic(x)

    @cached_property
    def _by_dimension(self) -> dict[int, Nearest]:
        return {}

    def prox(self, x: Floats, step: Step) -> Floats:
        if len(x) not in self._by_dimension:
            self._by_dimension[len(x)] = Nearest(len(x), objective=self.conic)
        return self._by_dimension[len(x)](x, float(step))
