"""Calling a problem's metrics. They are written for solutions and may be undefined elsewhere, so
their errors never end a run."""

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.common.needs import Finding
from mpiprox.problems.problem import Problem

#: Each is the value of all coordinates of a trial point.
_TRIALS = 1.0, 0.0, -1.0, 1000.0


def figures_at(problem: Problem, x: Floats) -> tuple[dict[str, float], Exception | None]:
    """The metrics; or none, and the error that they raised."""
    try:
        with np.errstate(all="ignore"):
            return problem.figures(x.copy()), None
    except Exception as error:
        return {}, error


def metric_names(problem: Problem) -> tuple[list[str], list[Finding]]:
    """Their names, or a warning. A fault should show before the work, and not when it is saved."""
    errors = []
    for value in _TRIALS:
        figures, error = figures_at(problem, np.full(problem.dimension, value))
        if error is None:
            return list(figures), []
        errors.append(error)
    if all(isinstance(error, InputError) for error in errors):
        raise errors[0]
    detail = f"the metrics fail at every trial point ({errors[0]!r}), so the records lack them"
    return [], [Finding("metrics", "fails", detail, binding=False)]
