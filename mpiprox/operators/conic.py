"""Calling the central conic solver."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from mpiprox.common.errors import InputError, RunError
from mpiprox.common.status import Status
from mpiprox.operators.balls import Balls
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.overrides import is_plain

_VERDICTS = {
    "Solved": Status.SOLVED,
    "AlmostSolved": Status.SOLVED,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}
#: The solver's tolerances. It tries the next if one gives no verdict.
_AIMS = 1e-11, 1e-7
_AIMS_OF_A_CORRECTION = 1e-14, 1e-11


def load_cvxpy(purpose: str = "the reference") -> Any:
    try:
        import cvxpy
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cvxpy":
            raise InputError(f"{purpose} needs CVXPY: pip install cvxpy") from None
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"CVXPY is installed, but importing it fails ({cause})") from error
    return cvxpy


def constraints_of(sets: list[ConvexSet], x: Any) -> list[Any]:
    """All balls become one family, because that takes a single cone."""
    balls = [part for part in sets if is_plain(part, Balls, "conic")]
    merged = [part for part in sets if not is_plain(part, Balls, "conic")]
    if balls:
        centres, radii = [part.centres for part in balls], [part.radii for part in balls]
        merged.append(Balls(np.concatenate(centres), np.concatenate(radii)))
    return [constraint for part in merged for constraint in part.conic(x)]


class Answer(NamedTuple):
    status: str
    #: How far the solver's residuals and gap may have moved the optimal value.
    error: float


def solve(program: Any, size: float = 0) -> str:
    """Solve to eleven digits if the solver can, and to seven at least. Returns the status.

    The answer must also hold whatever the units, which may take a second solve. Its error is
    compared with the objective's terms, and with a `size` of the objective that the caller knows.
    """
    return next(answers(program, size)).status


def answers(program: Any, size: float = 0) -> Iterator[Answer]:
    """That of `solve`, and then further ones for as long as the solver finds any.

    Each sets the program's variables. A further one comes from solving for the correction to the
    last, in which large constants have cancelled before the solver sees them.
    """
    from mpiprox.operators.conic_form import checked_answer, corrected

    with _quietly():
        data, chain, inverse = program.get_problem_data("CLARABEL", solver_opts={})
        found = checked_answer(data, functools.partial(_attempt, program, chain, _AIMS), size)
    if found is None:
        raise RunError("the central solver gave no reliable answer; try scaling the data")
    attempt = functools.partial(_attempt, program, chain, _AIMS_OF_A_CORRECTION)
    while found:
        with _quietly():
            program.unpack_results(found, chain, inverse)
        yield Answer(found.verdict, found.error)
        if found.verdict != Status.SOLVED:
            return
        with _quietly():
            found = corrected(data, found, attempt, abs(program.value))


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _attempt(program: Any, chain: Any, aims: tuple[float, ...], data: dict[str, Any]) -> Any:
    """A copy of the solver's answer with its `verdict`, or None if it has none."""
    names = "tol_gap_abs", "tol_gap_rel", "tol_feas"
    for aim in aims:
        options = dict.fromkeys(names, aim) | {f"reduced_{name}": 1e-7 for name in names}
        # A solver that is kept from the last call would make the bits depend on that.
        found = chain.solve_via_data(program, data, warm_start=False, solver_opts=options)
        if verdict := _VERDICTS.get(str(found.status)):
            fields = {name: getattr(found, name) for name in dir(found) if name[0] != "_"}
            fields |= {name: np.array(fields[name]) for name in ("x", "s", "z")}
            return SimpleNamespace(**fields, verdict=verdict, error=np.inf)
    return None
