"""How a run ended, in words that claim no more than was established."""

from typing import TYPE_CHECKING

import numpy as np

from mpiprox.needs import Finding

if TYPE_CHECKING:
    from mpiprox.results.journal import Journal

RUNNING, STOPPED, COMPLETED = "running", "stopped", "completed"
AGREED, OPTIMAL = "agreed-and-feasible", "optimality-conditions-met"

_FEWEST_ITERATIONS_TO_JUDGE = 100


def message(
    status: str, k: int, tolerance: float | None, findings: list[Finding], journal: "Journal"
) -> str:
    """`findings` are those on this run's method."""
    words = _describe(status, k, tolerance)
    doubted = {finding.assumption for finding in findings if finding.verdict != "holds"}
    if status == AGREED and doubted & {"projections", "draws"}:
        words += "; feasibility was judged only by how far maps or sampled sets move a point"
    # Faults and steps that stay large leave an error of their own.
    failed = {finding.assumption for finding in findings if finding.verdict == "fails"}
    judgeable = "a common point" in doubted and failed <= {"a common point"}
    if status == COMPLETED and judgeable and _seems_infeasible(journal, k):
        words += (
            "; D and the disagreement are not falling, so the sets seem to have no common "
            "point; or else the data are badly scaled, or the run is far too short"
        )
    return words


def left_out(totals: dict[str, int]) -> str:
    """Words on the parts of the problem that a method has never looked at."""
    words = ""
    if totals["with_sets"] and not totals["projections"]:
        words += "; the method never projected, so the sets had no effect"
    if totals["with_rest"] and not totals["proxes"]:
        words += "; the method took gradients but no prox, so the nonsmooth terms had no effect"
    return words


def _describe(status: str, k: int, tolerance: float | None) -> str:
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


def _seems_infeasible(journal: "Journal", k: int) -> bool:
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
