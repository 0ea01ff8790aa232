"""The reference: the optimum from a central conic solver, with an estimate of its errors.

The solver's answer is polished by Newton's method where that applies (polishing.py), and otherwise
refined by solving for corrections. If the data have nearly parallel columns, the problem is solved
in other variables too (whitening.py), and the better answer is kept.
"""

import dataclasses
import itertools
import math
import time
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import RunError
from mpiprox.common.status import Status
from mpiprox.experiment.polishing import polish
from mpiprox.experiment.whitening import whitening_axes
from mpiprox.operators.conic import Answer, answers, constraints_of, load_cvxpy, solve
from mpiprox.problems.problem import Problem, User
from mpiprox.results.reference import Reference

if TYPE_CHECKING:
    import cvxpy

#: An error of f*, relative to it, that needs no further correction.
_PRECISE = 1e-8
_MOST_SOLVES = 6


def central_program(
    users: list[User], dimension: int, axes: Floats | None = None
) -> "tuple[cvxpy.Problem, cvxpy.Expression]":
    """All users' objectives and sets as one CVXPY problem; and x, as an expression.

    x is the problem's variable, or with `axes`, that matrix times the variable.
    """
    cvxpy = load_cvxpy()
    variable = cvxpy.Variable(dimension)
    x = variable if axes is None else axes @ variable
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY warns of a sum with many terms.
        # The zero term keeps x in the program, even if no user's objective or set mentions it.
        objective = cvxpy.sum([user.objective.conic(x) for user in users]) + 0 * x.sum()
        constraints = constraints_of([part for user in users for part in user.sets], x)
        return cvxpy.Problem(cvxpy.Minimize(objective), constraints), x


class _Optimum(NamedTuple):
    """x* and f*, with estimates of their absolute errors."""

    x: Floats
    value: float
    x_error: float
    value_error: float

    @property
    def is_precise(self) -> bool:
        return self.value_error <= _PRECISE * abs(self.value)


def solve_users(users: list[User], dimension: int) -> Reference:
    load_cvxpy()
    began = time.perf_counter()
    status, best = _CentralSolver(users, dimension).solve()
    seconds = time.perf_counter() - began
    if best is None:
        return Reference(status, None, None, seconds)
    return Reference(status, seconds=seconds, **best._asdict())


class _CentralSolver:
    """All users' problem as one conic program, and the ways to improve the solver's answer."""

    def __init__(self, users: list[User], dimension: int) -> None:
        self._users = users
        self._program, x = central_program(users, dimension)
        self._x = cast("cvxpy.Variable", x)

    def solve(self) -> tuple[Status, _Optimum | None]:
        cvxpy = load_cvxpy()
        found = answers(self._program)
        try:
            first = next(found)
        except RunError:
            if whitened := self._whitened():
                return Status.SOLVED_CENTRALLY, whitened
            raise
        if first.status == Status.UNBOUNDED and self._program.constraints:
            # A ray of descent proves unboundedness only if some point is feasible.
            any_point = cvxpy.Problem(cvxpy.Minimize(0), self._program.constraints)
            if solve(any_point) == Status.INFEASIBLE:
                return Status.INFEASIBLE, None
        if first.status != Status.SOLVED_CENTRALLY:
            return first.status, None
        best = self._refined(itertools.chain([first], found), self._x)
        whitened = self._whitened()
        if whitened and whitened.value + whitened.value_error < best.value:
            best = whitened
        return first.status, best

    def _whitened(self) -> _Optimum | None:
        """The optimum from a solve in whitened variables; None if that is needless or fails."""
        if (axes := whitening_axes(self._users, self._x.size)) is None:
            return None
        program, x = central_program(self._users, self._x.size, axes)
        found = answers(program)
        try:
            first = next(found)
        except RunError:
            return None
        if first.status != Status.SOLVED_CENTRALLY:
            return None
        return self._refined(itertools.chain([first], found), x)

    def _refined(self, found: Iterator[Answer], x: "cvxpy.Expression") -> _Optimum:
        """Polish the first precise answer, or else take answers while each gains a digit.

        The distance between the last two answers then estimates the error of x.
        """
        best: _Optimum | None = None
        for answer in itertools.islice(found, _MOST_SOLVES):
            new = self._with_errors(np.array(x.value), answer.error)
            if best and (best.is_precise or new.value_error > best.value_error / 10):
                distance = np.linalg.norm(np.abs(new.x - best.x) + np.spacing(np.abs(new.x)))
                better = min(best, new, key=lambda own: own.value_error)
                best = better._replace(x_error=float(distance))
                break
            if new.is_precise and (polished := self._polished(new)):
                return polished
            best = new
        assert best
        return self._polished(best) or best

    def _with_errors(self, point: Floats, error: float) -> _Optimum:
        """A single answer. Near a smooth minimum, x has half as many right digits as f."""
        value = self._value_at(point)
        relative_error = math.sqrt(error / max(abs(value), error)) if error else 0
        return _Optimum(point, value, relative_error * float(np.linalg.norm(point)), error)

    def _polished(self, rough: _Optimum) -> _Optimum | None:
        """None if polishing fails or raises the value, as it may if a user's gradient is wrong."""
        if not (found := polish(self._users, rough.x)):
            return None
        value = self._value_at(found.x)
        margin = 10 * rough.value_error + found.value_error + _PRECISE * abs(value)
        if not value <= rough.value + margin:
            return None
        return _Optimum(found.x, value, found.x_error, found.value_error + math.ulp(value))

    def _value_at(self, point: Floats) -> float:
        self._x.value = point
        with np.errstate(all="ignore"):
            return float(self._program.objective.value)


def all_users(problem: Problem) -> list[User]:
    return [problem.build(index) for index in range(problem.users)]


def solve_centrally(problem: Problem) -> Reference:
    """Gather all users' data in this process, and solve the problem with CVXPY.

    Args:
        problem: A `Problem` whose operators all have a `conic` form, as the built-in ones do.

    Returns:
        A `Reference` with the solution and the optimal value.
    """
    found = solve_users(all_users(problem), problem.dimension)
    return found if found.x is None else dataclasses.replace(found, x=problem.shaped(found.x))
