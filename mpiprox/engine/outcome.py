"""How a run ended, in words that claim no more than was established."""

import itertools
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiprox.common.console import write
from mpiprox.common.errors import InputError
from mpiprox.common.needs import Finding, Need
from mpiprox.common.status import Status
from mpiprox.engine.study import PlannedRun
from mpiprox.runtime.method import traits_of
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.steps import StepRule

if TYPE_CHECKING:
    from mpiprox.results.history import History

_FEWEST_ITERATIONS_TO_JUDGE = 100
_RESTS_LEFT_OUT = "the method took gradients but no prox, so the nonsmooth terms had no effect"


@dataclass(frozen=True)
class Ending:
    """What root knows of a run when it is saved."""

    run: PlannedRun
    status: str
    k: int
    #: The run's steps, or a constant if it takes none.
    step: StepRule
    tolerance: float | None
    residuals: Residuals | None
    #: The findings on this run's method.
    findings: list[Finding]
    #: The counts, and how many users have sets and nonsmooth parts.
    totals: dict[str, Any]
    #: Whether a search for a common point has shown that there is none nearby.
    apart: bool


def message(ending: Ending, history: "History") -> str:
    status, k, tolerance = ending.status, ending.k, ending.tolerance
    if status == Status.OPTIMAL:
        return f"at iteration {k} the optimality conditions hold to within {tolerance:g}"
    if status == Status.INFEASIBLE:
        return f"at iteration {k} the duals prove that the sets have no common point"
    if status == Status.UNBOUNDED:
        return (
            f"at iteration {k} there is a feasible point, and a direction from it in which the "
            "objective falls without end"
        )
    if status == Status.DIVERGED:
        return f"by iteration {k} the estimates have grown a millionfold; try a smaller step"
    if status in (Status.RUNNING, Status.STOPPED):
        what = "stopped" if status == Status.STOPPED else "checkpoint"
        return f"{what} at iteration {k}; {_distance(ending, history)}; --resume continues"
    words = _agreed(ending) if status == Status.AGREED else _completed(ending, history)
    return "; ".join([*words, *_left_out(ending)])


def _agreed(ending: Ending) -> list[str]:
    words = [
        f"at iteration {ending.k} all users agree and are feasible to within {ending.tolerance:g}",
        "this says nothing of optimality",
    ]
    if any(
        f.assumption in ("projections", "draws") and f.verdict != "holds" for f in ending.findings
    ):
        words.append("feasibility was judged only by how far maps or sampled sets move a point")
    return words


def _completed(ending: Ending, history: "History") -> list[str]:
    unmet = f" without meeting the tolerance {ending.tolerance:g}" if ending.tolerance else ""
    words = [f"ran all {ending.k} iterations{unmet}", _distance(ending, history)]
    has_steps = ending.run.method.steps != "none"
    if ending.residuals and ending.residuals.worst <= 1e-6 and not ending.tolerance:
        return words
    if ending.apart:
        return [*words, "the sets seem to have no common point; check them with `mpiprox solve`"]
    is_solver = traits_of(ending.run.method).is_solver
    if _grows(history, ending.k, ending.step):
        words.append("the estimates seem to be growing without bound")
        first, last = next(history.records.pieces())[1][0], history.last_record()
        if has_steps and last["total_objective"][0] > first["total_objective"][0]:
            return [*words, "the objective has risen too, so try a smaller step"]
        words.append("the problem may be unbounded, or its solution far away")
    remedies = ["more iterations with --resume"]
    if has_steps:
        remedies.append("other steps")
    if not is_solver:
        remedies.append("`mpiprox solve`")
    elif ending.run.network.users > 4:
        remedies.append("fewer users")
    return [*words, f"to get nearer, try {', or '.join(remedies)}"]


def _distance(ending: Ending, history: "History") -> str:
    if ending.residuals:
        return f"the relative {ending.residuals}"
    last = history.last_record()
    words = f"the worst disagreement is {last['worst_disagreement'].max():.1e}"
    if ending.totals["with_sets"]:
        words += f" and the worst D {last['worst_feasibility'].max():.1e}"
    return f"{words}, and optimality is not measured"


def _left_out(ending: Ending) -> list[str]:
    """The parts of the problem that a method has never looked at."""
    words, totals = [], ending.totals
    if ending.k and totals["with_sets"] and not totals["projections"]:
        words.append("the method never projected, so the sets had no effect")
    if _left_out_rests(ending):
        words.append(_RESTS_LEFT_OUT)
    return words


def _left_out_rests(ending: Ending) -> bool:
    return bool(ending.k and ending.totals["with_rest"] and not ending.totals["proxes"])


def require_whole_objective(ending: Ending) -> None:
    """Only at the end is it known that a method takes no prox, since it may take one rarely."""
    if ending.status in (Status.RUNNING, Status.STOPPED) or not _left_out_rests(ending):
        return
    if ending.totals["perhaps_smooth"] and Need.COMPOSITE not in ending.run.method.needs:
        raise InputError(
            f"run {ending.run.name}: users.gradient leaves out an objective that has a prox but no "
            "`smoothness`, and the method took no prox; give the objective a `smoothness`, or call "
            "users.subgradient, or declare Need.COMPOSITE and call users.prox_of_rest"
        )
    write(sys.stderr, f"mpiprox: warning: run {ending.run.name}: {_RESTS_LEFT_OUT}\n")


def _grows(history: "History", k: int, step: StepRule) -> bool:
    """A heuristic: one of the largest coordinates, or the disagreement, has grown by a tenth in
    each of the last two doublings of k, and as fast as ever for the steps taken."""
    if k < _FEWEST_ITERATIONS_TO_JUDGE:
        return False
    when, sizes = [0, 0, k], [np.zeros(0)] * 3
    for _, rows in history.records.pieces():
        for n, until in enumerate((k // 4, k // 2, k)):
            for row in rows[rows["iteration"] <= until][-1:]:
                when[n] = int(row["iteration"])
                sizes[n] = np.append(np.abs(row["average"]), row["worst_disagreement"][0])
    if not 0 < when[0] < when[1]:
        return False
    before, after = np.diff(sizes, axis=0)
    early, late = (
        (end - first) * np.mean([step(int(t)) for t in np.linspace(first, end - 1, 32)])
        for first, end in itertools.pairwise(when)
    )
    is_large = sizes[2] > 0.5 * sizes[2].max()
    return bool(
        (is_large & (before > 0.1 * sizes[1]) & (after / late > 0.9 * before / early)).any()
    )


def has_blown_up(history: "History", k: int) -> bool:
    """A heuristic: the estimates have grown a millionfold, tenfold in the second half alone, and
    the objective has risen."""
    first = half = next(history.records.pieces())[1][0]
    for _, rows in history.records.pieces():
        half = next(iter(rows[rows["iteration"] <= k // 2][-1:]), half)
    last = history.last_record()
    start, middle, end = (
        np.abs(row["average"]).max() + row["worst_disagreement"].max()
        for row in (first, half, last)
    )
    has_fallen = last["total_objective"].max() <= first["total_objective"].max()
    return bool(end > 1e6 * (1 + start) and end >= 10 * middle and not has_fallen)


def has_stalled(history: "History", k: int) -> bool:
    """Whether D plus the disagreement is above rounding level, and has stopped falling."""
    early, late, size = [0.0, 0], [0.0, 0], 0.0
    for _, rows in history.records.pieces():
        error = (rows["feasibility"] + rows["disagreement"]).mean(axis=1)
        when = rows["iteration"] / max(k, 1)
        for total, window in (early, (when >= 0.05) & (when <= 0.25)), (late, when > 0.5):
            total[0], total[1] = total[0] + error[window].sum(), total[1] + window.sum()
        size = float(np.linalg.norm(rows["average"][-1]))
    if k < _FEWEST_ITERATIONS_TO_JUDGE or not early[1]:
        return False
    before, after = early[0] / early[1], late[0] / late[1]
    return bool(after > 0.7 * before and after > 1e-6 * size)
