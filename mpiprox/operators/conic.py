"""Calling the central conic solver."""

import contextlib
import warnings
from typing import Any

import numpy as np

from mpiprox.errors import InputError, RunError
from mpiprox.operators.balls import Balls
from mpiprox.operators.convex_set import ConvexSet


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


def solve(program: Any) -> str:
    """Solve to eleven digits if the solver can, and to seven at least. Returns the status."""
    cvxpy, names = load_cvxpy(), ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    for aim in 1e-11, 1e-7:
        options = dict.fromkeys(names, aim) | {f"reduced_{name}": 1e-7 for name in names}
        with warnings.catch_warnings(), contextlib.suppress(cvxpy.SolverError):
            warnings.simplefilter("ignore")
            # A solver that is kept from the last call would make the bits depend on that.
            program.solve("CLARABEL", warm_start=False, **options)
            if program.status in ("optimal", "optimal_inaccurate", "infeasible", "unbounded"):
                return program.status.removesuffix("_inaccurate")
    raise RunError("the central solver gave no reliable answer; try scaling the data")
