"""Solving a CVXPY program with Clarabel. conic_form.py checks and corrects each answer."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mpiprox.common.errors import InputError, RunError
from mpiprox.common.status import Status
from mpiprox.operators.balls import Balls
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.overrides import is_plain

if TYPE_CHECKING:
    import cvxpy
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.reductions.solvers.solving_chain import SolvingChain

    from mpiprox.operators.conic_form import Solution

_STATUSES = {
    "Solved": Status.SOLVED_CENTRALLY,
    "AlmostSolved": Status.SOLVED_CENTRALLY,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}
#: The solver's tolerances. The second is tried if the first ends without one of those statuses.
_TOLERANCES = 1e-11, 1e-7
_CORRECTION_TOLERANCES = 1e-14, 1e-11


def load_cvxpy(purpose: str = "the reference") -> ModuleType:
    try:
        import cvxpy
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cvxpy":
            raise InputError(f"{purpose} needs CVXPY: pip install cvxpy") from None
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"CVXPY is installed, but importing it fails ({cause})") from error
    return cvxpy


def constraints_of(sets: list[ConvexSet], x: "cvxpy.Expression") -> "list[cvxpy.Constraint]":
    """The sets' constraints on x. All balls become one `Balls`, which needs only one cone."""
    balls = [part for part in sets if is_plain(part, Balls, "conic")]
    merged = [part for part in sets if not is_plain(part, Balls, "conic")]
    if balls:
        centres = [part.centres for part in balls]
        radii = [part.radii for part in balls]
        merged.append(Balls(np.concatenate(centres), np.concatenate(radii)))
    return [constraint for part in merged for constraint in part.conic(x)]


class Answer(NamedTuple):
    """How a solve has ended. The point itself is in the program's variables."""

    status: Status
    #: How far the solver's residuals and duality gap may have moved the optimal value.
    error: float


def solve(program: "cvxpy.Problem", size: float = 0) -> Status:
    """Solve to eleven digits if the solver can, and to seven at least. Returns the status.

    The answer must also hold whatever the units, which may take a second solve. Its error is
    compared with the objective's terms, and with a `size` of the objective that the caller knows.
    """
    return next(answers(program, size)).status


def answers(program: "cvxpy.Problem", size: float = 0) -> Iterator[Answer]:
    """The answer of `solve`, and then refined ones for as long as the solver finds any.

    Each sets the program's variables. As in iterative refinement, the next one comes from solving
    for a correction, so that large constants cancel before the solver sees them.
    """
    from mpiprox.operators.conic_form import checked_answer, corrected

    with _quietly():
        data, chain, inverse = program.get_problem_data(_clarabel(), solver_opts={})
        found = checked_answer(data, functools.partial(_attempt, program, chain, _TOLERANCES), size)
    if found is None:
        raise RunError("the central solver gave no reliable answer; try scaling the data")
    attempt = functools.partial(_attempt, program, chain, _CORRECTION_TOLERANCES)
    while found:
        with _quietly():
            program.unpack_results(found, chain, inverse)
        yield Answer(found.outcome, found.error)
        if found.outcome != Status.SOLVED_CENTRALLY:
            return
        with _quietly():
            found = corrected(data, found, attempt, abs(program.value))


@functools.cache
def _clarabel() -> "ConicSolver":
    """It gets power cones of three entries only, since it fails or crashes on longer ones."""
    from cvxpy import PowConeND
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

    cones = [cone for cone in CLARABEL.SUPPORTED_CONSTRAINTS if cone is not PowConeND]

    class WithShortPowerCones(CLARABEL):
        SUPPORTED_CONSTRAINTS = cones

        def name(self) -> str:
            return "CLARABEL_3D"

    return WithShortPowerCones()


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _attempt(
    program: "cvxpy.Problem",
    chain: "SolvingChain",
    tolerances: tuple[float, ...],
    data: dict[str, Any],
) -> "Solution | None":
    """One call of the solver on compiled data. None if it has no solution and no certificate."""
    from mpiprox.operators.conic_form import Solution

    names = "tol_gap_abs", "tol_gap_rel", "tol_feas"
    for tolerance in tolerances:
        options = dict.fromkeys(names, tolerance) | {f"reduced_{name}": 1e-7 for name in names}
        # A solver that is kept from the last call would make the bits depend on that.
        found = chain.solve_via_data(program, data, warm_start=False, solver_opts=options)
        if outcome := _STATUSES.get(str(found.status)):
            fields = {name: getattr(found, name) for name in dir(found) if name[0] != "_"}
            fields |= {name: np.array(fields[name]) for name in ("x", "s", "z")}
            return Solution(**fields, outcome=outcome, error=np.inf)
    return None
