"""How a run ended, in words that claim no more than was established."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mpiprox.results.journal import Journal

RUNNING, STOPPED, COMPLETED = "running", "stopped", "completed"
AGREED, OPTIMAL = "agreed-and-feasible", "optimality-conditions-met"

_FEWEST_ITERATIONS_TO_JUDGE = 100


def describe(status: str, k: int, tolerance: float | None) -> str:
    if status == AGREED:
        return (
            f"at iteration {k} all users agree and are feasible to within {tolerance:g}; "
            "this says nothing of optimality"
        )
    if status == OPTIMAL:
        return f"at iteration {k} the optimality conditions hold to within {tolerance:g}"
    if status == COMPLETED:
        unmet = f" without meeting the tolerance {tolerance:g}" if tolerance else ""
        return f"ran all {k} iterations{unmet}"
    return (
        f"{'stopped' if status == STOPPED else 'checkpoint'} at iteration {k}; --resume continues"
    )


def seems_infeasible(journal: "Journal", k: int) -> bool:
    """A heuristic: D plus the disagreement is far from rounding level, and has stopped falling."""
    early, late, size = [0.0, 0], [0.0, 0], 0.0
    for _, rows in journal.records.pieces():
        error = (rows["feasibility"] + rows["disagreement"]).mean(axis=1)
        when = rows["iteration"] / max(k, 1)
        for total, window in (early, (when >= 0.05) & (when <= 0.25)), (late, when > 0.5):
            total[0], total[1] = total[0] + error[window].sum(), total[1] + window.sum()
        size = float(np.linalg.norm(rows["average"][-1]))
    if k < _FEWEST_ITERATIONS_TO_JUDGE or not early[1]:
        return False
    before, after = early[0] / early[1], late[0] / late[1]
    return bool(after > 0.9 * before and after > 1e-3 * size + 1e-9)
