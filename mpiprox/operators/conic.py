"""Calling the central conic solver."""

import functools
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np

from mpiprox.errors import InputError, RunError
from mpiprox.operators.balls import Balls
from mpiprox.operators.convex_set import ConvexSet

_VERDICTS = {
    "Solved": "optimal",
    "AlmostSolved": "optimal",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
}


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
    balls = [part for part in sets if type(part) is Balls]
    merged = [part for part in sets if type(part) is not Balls]
    if balls:
        centres, radii = [part.centres for part in balls], [part.radii for part in balls]
        merged.append(Balls(np.concatenate(centres), np.concatenate(radii)))
    return [constraint for part in merged for constraint in part.conic(x)]


def solve(program: Any, size: float = 0) -> str:
    """Solve to eleven digits if the solver can, and to seven at least. Returns the status.

    The answer must also hold whatever the units, which may take a second solve. Its error is
    compared with the objective's terms, and with a `size` of the objective that the caller knows.
    """
    from mpiprox.operators.conic_form import checked_answer

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        data, chain, inverse = program.get_problem_data("CLARABEL", solver_opts={})
        found = checked_answer(data, functools.partial(_attempt, program, chain), size)
        if found is None:
            raise RunError("the central solver gave no reliable answer; try scaling the data")
        program.unpack_results(found, chain, inverse)
    return found.verdict


def _attempt(program: Any, chain: Any, data: dict[str, Any]) -> Any:
    """A copy of the solver's answer with its `verdict`, or None if it has none."""
    names = "tol_gap_abs", "tol_gap_rel", "tol_feas"
    for aim in 1e-11, 1e-7:
        options = dict.fromkeys(names, aim) | {f"reduced_{name}": 1e-7 for name in names}
        # A solver that is kept from the last call would make the bits depend on that.
        found = chain.solve_via_data(program, data, warm_start=False, solver_opts=options)
        if verdict := _VERDICTS.get(str(found.status)):
            fields = {name: getattr(found, name) for name in dir(found) if name[0] != "_"}
            fields |= {name: np.array(fields[name]) for name in ("x", "s", "z")}
            return SimpleNamespace(**fields, verdict=verdict)
    return None
