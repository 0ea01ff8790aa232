"""The reference: the optimum from a central conic solver, with an estimate of its errors.

The solver's answer is polished by Newton's method where that applies (polishing.py), and otherwise
refined by solving for corrections. If the data have nearly parallel columns, the problem is solved
in other variables too (whitening.py), and the better answer is kept. A smooth problem without a
conic form is solved by its gradients instead (smooth_reference.py).

The answer is tested in a way that does not depend on the units. If the error of f* may be above
1e-8 of the size of the objective's terms, or if there is no optimum, the problem is scaled and
solved again. The test and the scaling are heuristics. Whitening takes up to 200 columns, and
polishing up to 2,000 coordinates. Corrections go on until one answer confirms the last. The
distance between those two is `x_error`, which is an estimate and no bound. `mpiprox reference`
replaces a stored reference that lacks it, unless it is marked `in_advance`.
"""

import contextlib
import dataclasses
import itertools
import math
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.console import write
from mpiprox.common.errors import InputError, RunError
from mpiprox.common.status import Status
from mpiprox.experiment.central_program import CentralProgram
from mpiprox.experiment.polishing import polish
from mpiprox.experiment.separable_data import has_separable_data
from mpiprox.experiment.smooth_reference import MOST_COORDINATES, minimise
from mpiprox.experiment.smooth_sum import NotSmooth, SmoothSum
from mpiprox.experiment.whitening import whitening_axes
from mpiprox.operators.conic import Answer, answers, load_cvxpy, solve
from mpiprox.operators.objective import unbatched
from mpiprox.operators.softmax import Softmax
from mpiprox.operators.sums import leaves
from mpiprox.problems.gathered import GatheredProblem
from mpiprox.problems.problem import Problem
from mpiprox.results.reference import Reference
from mpiprox.runtime.own_problem import without_conic_form

#: An error of f*, relative to it, that needs no further correction.
_PRECISE = 1e-8
_MOST_SOLVES = 6
_NO_MINIMISER = (
    "the data are separable, at least in part, so f has no minimiser; f* is its infimum, but the "
    "distance to x* means nothing without a ridge penalty"
)


class _Optimum(NamedTuple):
    """x* with the auxiliaries, and f*; with estimates of the absolute errors of x* and f*."""

    z: Floats
    value: float
    x_error: float
    value_error: float
    prices: Floats | None

    @property
    def is_precise(self) -> bool:
        return self.value_error <= _PRECISE * abs(self.value)


def solve_users(problem: GatheredProblem) -> Reference:
    lacking = (without_conic_form(user.objective, user.sets) for user in problem.users)
    if not (name := next(filter(None, lacking), None)):
        load_cvxpy()
    began = time.perf_counter()
    status, best = _by_gradients(problem, name) if name else _with_conic_forms(problem)
    seconds = time.perf_counter() - began
    if best is None:
        return Reference(status, None, None, seconds)
    x = best.z[: problem.dimension]
    if has_separable_data(problem):
        write(sys.stderr, f"mpiprox: warning: {_NO_MINIMISER}\n")
        best = best._replace(x_error=max(best.x_error, float(np.linalg.norm(x))))
    return Reference(status, x, best.value, seconds, best.x_error, best.value_error, best.prices)


def _with_conic_forms(problem: GatheredProblem) -> tuple[Status, _Optimum | None]:
    """Softmax needs a cone for each row and class, so its gradients are tried first."""
    terms = (unbatched(term) for user in problem.users for term in leaves(user.objective))
    if any(isinstance(term, Softmax) for term in terms):
        with contextlib.suppress(InputError, RunError):
            return _by_gradients(problem, "Softmax")
    return _CentralSolver(problem).solve()


def _by_gradients(problem: GatheredProblem, name: str) -> tuple[Status, _Optimum | None]:
    """For a problem in which the operator of that name has no conic form."""
    try:
        if problem.size > MOST_COORDINATES:
            raise NotSmooth(f"more than {MOST_COORDINATES:,} coordinates")
        total = SmoothSum(problem)
    except NotSmooth as obstacle:
        raise InputError(
            f"{name} defines no conic(x), which the reference needs for a problem with {obstacle}"
        ) from None
    if (total.lower > total.upper).any():
        return Status.INFEASIBLE, None
    try:
        found = minimise(total, _starts(problem))
    except RunError as error:
        raise RunError(f"there is no reference: {error}") from None
    x_error = float(np.linalg.norm(found.z_error[: problem.dimension]))
    return Status.SOLVED_CENTRALLY, _Optimum(found.z, found.value, x_error, found.value_error, None)


def _starts(problem: GatheredProblem) -> list[Floats]:
    """Zero; and in case f is not defined there, the users' own starts, or else ones."""
    given = np.ones(problem.size)
    for index, user in enumerate(problem.users):
        if user.start is not None:
            given[problem.places(index)] = user.start
    return [np.zeros(problem.size), given]


class _CentralSolver:
    """All users' problem as one conic program, and the ways to improve the solver's answer."""

    def __init__(self, problem: GatheredProblem) -> None:
        self._problem = problem
        self._central = CentralProgram(problem)

    def solve(self) -> tuple[Status, _Optimum | None]:
        cvxpy = load_cvxpy()
        program = self._central.program
        found = answers(program)
        try:
            first = next(found)
        except RunError:
            if whitened := self._whitened():
                return Status.SOLVED_CENTRALLY, whitened
            raise
        if first.status == Status.UNBOUNDED and program.constraints:
            # A ray of descent proves unboundedness only if some point is feasible.
            any_point = cvxpy.Problem(cvxpy.Minimize(0), program.constraints)
            if solve(any_point) == Status.INFEASIBLE:
                return Status.INFEASIBLE, None
        if first.status != Status.SOLVED_CENTRALLY:
            return first.status, None
        best = self._refined(itertools.chain([first], found), self._central)
        whitened = self._whitened()
        if whitened and whitened.value + whitened.value_error < best.value:
            best = whitened
        return first.status, best

    def _whitened(self) -> _Optimum | None:
        """The optimum from a solve in whitened variables; None if that is needless or fails."""
        if (axes := whitening_axes(self._central.terms(), self._problem.size)) is None:
            return None
        whitened = CentralProgram(self._problem, axes)
        found = answers(whitened.program)
        try:
            first = next(found)
        except RunError:
            return None
        if first.status != Status.SOLVED_CENTRALLY:
            return None
        return self._refined(itertools.chain([first], found), whitened)

    def _refined(self, found: Iterator[Answer], central: CentralProgram) -> _Optimum:
        """Polish the first precise answer, or else take answers while each gains a digit.

        The distance between the last two answers then estimates the error of x.
        """
        best: _Optimum | None = None
        for answer in itertools.islice(found, _MOST_SOLVES):
            new = self._with_errors(np.array(central.z.value), answer.error, central.prices())
            if best and (best.is_precise or new.value_error > best.value_error / 10):
                change = np.abs(new.z - best.z) + np.spacing(np.abs(new.z))
                distance = np.linalg.norm(change[: self._problem.dimension])
                better = min(best, new, key=lambda own: own.value_error)
                best = better._replace(x_error=float(distance))
                break
            if new.is_precise and (polished := self._polished(new)):
                return polished
            best = new
        assert best
        return self._polished(best) or best

    def _with_errors(self, point: Floats, error: float, prices: Floats | None) -> _Optimum:
        """A single answer. Near a smooth minimum, x has half as many right digits as f."""
        value = self._central.value_at(point)
        relative_error = math.sqrt(error / max(abs(value), error)) if error else 0
        return _Optimum(point, value, relative_error * float(np.linalg.norm(point)), error, prices)

    def _polished(self, rough: _Optimum) -> _Optimum | None:
        """None if polishing fails or raises the value, as it may if a user's gradient is wrong.

        Polishing ignores the coupling. So its point stands only if it meets the coupling anyway,
        and the prices are then 0.
        """
        if not (found := polish(self._central.terms(), self._central.sets(), rough.z)):
            return None
        prices = None
        if rows := self._problem.coupled_rows:
            sums = rows.matrix @ found.x
            if not ((rows.lower <= sums) & (sums <= rows.upper)).all():
                return None
            prices = np.zeros(len(sums))
        value = self._central.value_at(found.x)
        margin = 10 * rough.value_error + found.value_error + _PRECISE * abs(value)
        if not value <= rough.value + margin:
            return None
        return _Optimum(found.x, value, found.x_error, found.value_error + math.ulp(value), prices)


def solve_centrally(problem: Problem) -> Reference:
    """Gather all users' data in this process, and solve the problem there.

    Args:
        problem: A `Problem` whose operators all have a `conic` form, as the built-in ones do.
            Objectives that are smooth need none, if the rest is L1 norms and boxes.

    Returns:
        A `Reference` with the solution, the optimal value and a coupling's prices.
    """
    found = solve_users(GatheredProblem(problem))
    return found if found.x is None else dataclasses.replace(found, x=problem.shaped(found.x))
