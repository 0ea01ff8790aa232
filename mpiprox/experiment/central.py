"""The true optimum, from a central conic solver."""

import dataclasses
import itertools
import math
import time
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mpiprox.arrays import Floats
from mpiprox.experiment.polishing import polish
from mpiprox.operators.conic import Answer, answers, constraints_of, load_cvxpy, solve
from mpiprox.problems.problem import Problem, User
from mpiprox.results.reference import Reference

if TYPE_CHECKING:
    from cvxpy import Problem as Program
    from cvxpy import Variable

#: An error of f*, relative to it, that needs no further correction.
_PRECISE = 1e-8
_MOST_SOLVES = 6


def central_program(users: list[User], dimension: int) -> tuple[Any, Any]:
    """All users' objectives and sets as one CVXPY problem, and its variable."""
    cvxpy = load_cvxpy()
    x = cvxpy.Variable(dimension)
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


def solve_users(users: list[User], dimension: int) -> Reference:
    cvxpy, began = load_cvxpy(), time.perf_counter()
    program, x = central_program(users, dimension)
    found = answers(program)
    first = next(found)
    status = first.status
    if status == "unbounded" and program.constraints:
        # The solver has only found a direction of endless descent, and no point to start from.
        any_point = cvxpy.Problem(cvxpy.Minimize(0), program.constraints)
        if solve(any_point) == "infeasible":
            status = "infeasible"
    if status != "optimal":
        return Reference(status, None, None, time.perf_counter() - began)
    best = _refined(users, program, x, itertools.chain([first], found))
    return Reference(status, seconds=time.perf_counter() - began, **best._asdict())


def _refined(
    users: list[User], program: "Program", x: "Variable", found: Iterator[Answer]
) -> _Optimum:
    """Polished if that can be done, and else corrected until an answer confirms the one before."""
    best: _Optimum | None = None
    for answer in itertools.islice(found, _MOST_SOLVES):
        point, value = np.array(x.value), float(program.value)
        if polished := _polished(users, program, x, value + 10 * answer.error):
            return polished
        # Until it is confirmed: where the objective is flat, x has half the digits of its value.
        share = math.sqrt(answer.error / max(abs(value), answer.error)) if answer.error else 0
        new = _Optimum(point, value, share * float(np.linalg.norm(point)), answer.error)
        if best and (
            best.value_error <= _PRECISE * abs(value) or answer.error > best.value_error / 10
        ):
            apart = np.linalg.norm(np.abs(point - best.x) + np.spacing(np.abs(point)))
            return min(best, new, key=lambda own: own.value_error)._replace(x_error=float(apart))
        best = new
    assert best
    return best


def _polished(
    users: list[User], program: "Program", x: "Variable", ceiling: float
) -> _Optimum | None:
    """None also if its value is above the ceiling, as when a user's gradient is wrong."""
    if not (found := polish(users, np.array(x.value))):
        return None
    x.value = found.x
    with np.errstate(all="ignore"):
        value = float(program.objective.value)
    if not value <= ceiling + found.value_error + _PRECISE * abs(value):
        return None
    return _Optimum(found.x, value, found.x_error, found.value_error + math.ulp(value))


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
