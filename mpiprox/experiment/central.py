"""The true optimum, from a central conic solver."""

import dataclasses
import itertools
import math
import time
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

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
    from cvxpy import Expression

#: An error of f*, relative to it, that needs no further correction.
_PRECISE = 1e-8
_MOST_SOLVES = 6


def central_program(
    users: list[User], dimension: int, axes: Floats | None = None
) -> tuple[Any, Any]:
    """All users' objectives and sets as one CVXPY problem, and x = any `axes` @ its variable."""
    cvxpy = load_cvxpy()
    variable = cvxpy.Variable(dimension)
    x = variable if axes is None else axes @ variable
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY finds a sum over many users long.
        objective = cvxpy.sum([user.objective.conic(x) for user in users]) + 0 * x.sum()
        constraints = constraints_of([part for user in users for part in user.sets], x)
        return cvxpy.Problem(cvxpy.Minimize(objective), constraints), x


class _Optimum(NamedTuple):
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
    status, best = _Central(users, dimension).solve()
    seconds = time.perf_counter() - began
    if best is None:
        return Reference(status, None, None, seconds)
    return Reference(status, seconds=seconds, **best._asdict())


class _Central:
    def __init__(self, users: list[User], dimension: int) -> None:
        self._users = users
        self._program, self._x = central_program(users, dimension)

    def solve(self) -> tuple[str, _Optimum | None]:
        cvxpy, found = load_cvxpy(), answers(self._program)
        try:
            first = next(found)
        except RunError:
            if whitened := self._whitened():
                return Status.SOLVED, whitened
            raise
        if first.status == Status.UNBOUNDED and self._program.constraints:
            # The solver has only found a direction of endless descent, and no point to start from.
            any_point = cvxpy.Problem(cvxpy.Minimize(0), self._program.constraints)
            if solve(any_point) == Status.INFEASIBLE:
                return Status.INFEASIBLE, None
        if first.status != Status.SOLVED:
            return first.status, None
        best = self._refined(itertools.chain([first], found), self._x)
        whitened = self._whitened()
        if whitened and whitened.value + whitened.value_error < best.value:
            best = whitened
        return first.status, best

    def _whitened(self) -> _Optimum | None:
        """A second opinion, if the data have nearly parallel columns."""
        if (axes := whitening_axes(self._users, self._x.size)) is None:
            return None
        program, x = central_program(self._users, self._x.size, axes)
        found = answers(program)
        try:
            first = next(found)
        except RunError:
            return None
        return (
            self._refined(itertools.chain([first], found), x)
            if first.status == Status.SOLVED
            else None
        )

    def _refined(self, found: Iterator[Answer], x: "Expression") -> _Optimum:
        """Polished if that can be done, and else corrected until an answer confirms the last."""
        best: _Optimum | None = None
        for answer in itertools.islice(found, _MOST_SOLVES):
            new = self._unconfirmed(np.array(x.value), answer.error)
            if best and (best.is_precise or new.value_error > best.value_error / 10):
                apart = np.linalg.norm(np.abs(new.x - best.x) + np.spacing(np.abs(new.x)))
                best = min(best, new, key=lambda own: own.value_error)._replace(
                    x_error=float(apart)
                )
                break
            if new.is_precise and (polished := self._polished(new)):
                return polished
            best = new
        assert best
        return self._polished(best) or best

    def _unconfirmed(self, point: Floats, error: float) -> _Optimum:
        """Where the objective is flat, x has half the digits of its value."""
        value = self._value_at(point)
        share = math.sqrt(error / max(abs(value), error)) if error else 0
        return _Optimum(point, value, share * float(np.linalg.norm(point)), error)

    def _polished(self, rough: _Optimum) -> _Optimum | None:
        """None also if that makes the value worse, as when a user's gradient is wrong."""
        if not (found := polish(self._users, rough.x)):
            return None
        value = self._value_at(found.x)
        doubt = 10 * rough.value_error + found.value_error + _PRECISE * abs(value)
        if not value <= rough.value + doubt:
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
