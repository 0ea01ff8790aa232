"""The true optimum, from a central conic solver."""

import dataclasses
import time
import warnings
from typing import Any

from mpiprox.operators.conic import constraints_of, load_cvxpy, solve
from mpiprox.problems.problem import Problem, User
from mpiprox.results.reference import Reference


def central_program(users: list[User], dimension: int) -> tuple[Any, Any]:
    """All users' objectives and sets as one CVXPY problem, and its variable."""
    cvxpy = load_cvxpy()
    x = cvxpy.Variable(dimension)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY finds a sum over many users long.
        objective = cvxpy.sum([user.objective.conic(x) for user in users]) + 0 * x.sum()
        constraints = constraints_of([part for user in users for part in user.sets], x)
        return cvxpy.Problem(cvxpy.Minimize(objective), constraints), x


def solve_users(users: list[User], dimension: int) -> Reference:
    cvxpy, began = load_cvxpy(), time.perf_counter()
    program, x = central_program(users, dimension)
    status = solve(program)
    if status == "unbounded" and program.constraints:
        # The solver has only found a direction of endless descent, and no point to start from.
        any_point = cvxpy.Problem(cvxpy.Minimize(0), program.constraints)
        if solve(any_point) == "infeasible":
            status = "infeasible"
    if status != "optimal":
        return Reference(status, None, None, time.perf_counter() - began)
    return Reference(status, x.value, float(program.value), time.perf_counter() - began)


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
