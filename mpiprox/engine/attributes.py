"""What a result says of a run as a whole. All ranks take part, and root gets it."""

import json
import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from mpiprox.common.counters import COUNTS, MPI_COUNTS, TIME_PARTS
from mpiprox.common.errors import Diverged
from mpiprox.common.needs import Finding
from mpiprox.common.status import Status
from mpiprox.engine import outcome
from mpiprox.engine.block import Block
from mpiprox.engine.metrics import figures_at
from mpiprox.engine.recorder import counted, precise_average, total_value
from mpiprox.engine.separation import sets_lie_apart
from mpiprox.runtime.steps import constant

if TYPE_CHECKING:
    from mpiprox.results.history import History


def run_attributes(
    block: Block, history: "History | None", status: str, findings: list[Finding]
) -> dict[str, Any]:
    comm, study, run = block.comm, block.study, block.run
    counts = dict(zip(COUNTS, counted(block), strict=True))
    all_counters = comm.gather(asdict(block.counters) | counts | block.users._unserved())
    residuals = block.assess()
    value = total_value(
        comm, block.partition, block.tiles, precise_average(block)[0], may_fail=True
    )
    stalled = history is not None and outcome.has_stalled(history, block.k)
    apart = status == Status.COMPLETED and comm.broadcast(stalled) and sets_lie_apart(block)
    if history is None:
        return {}
    totals: dict[str, Any] = {name: sum(t[name] for t in all_counters) for name in all_counters[0]}
    totals |= history.known([totals[name] for name in COUNTS])
    own_findings = [finding for finding in findings if run.method_name in finding.methods]
    step = constant(1) if block.method.steps == "none" else block.method.step
    tolerance = study.keys.tolerance
    ending = outcome.Ending(
        run, status, block.k, step, tolerance, residuals, own_findings, totals, apart
    )
    outcome.require_whole_objective(ending)
    message = outcome.message(ending, history)
    figures, error = figures_at(study.problem, history.last_record()["average"])
    if error:
        message += f"; the metrics fail at the users' average ({error!r})"
    attributes = {
        **_common(block, status, totals),
        "message": message,
        "iterations": block.k,
        "solution_value": value,
        "metrics": json.dumps(figures),
    }
    if residuals:
        attributes["primal_residual"] = residuals.primal
        attributes["dual_residual"] = residuals.dual
        attributes["duality_gap"] = residuals.gap
    return attributes


def diverged_attributes(block: Block, history: "History", error: Diverged) -> dict[str, Any]:
    """For a run on one rank. It counts as having ended at its last record."""
    last = history.last_record()
    totals = asdict(block.counters) | {name: int(last[name]) for name in COUNTS}
    return _common(block, Status.DIVERGED, totals) | {
        "message": str(error).removeprefix(f"run {block.run.name}: "),
        "iterations": int(last["iteration"]),
        "solution_value": math.nan,
        "metrics": "{}",
    }


def _common(block: Block, status: str, totals: dict[str, Any]) -> dict[str, Any]:
    from mpiprox.results.migration import total_name

    return {
        "algorithm": block.run.method_name,
        "step": block.nominal_step(),
        "step_name": block.run.step_name,
        "options": json.dumps(block.run.options),
        "status": status,
        "tolerance": block.study.keys.tolerance or 0.0,
        **{f"seconds_{part}": totals[part] / block.comm.size for part in TIME_PARTS},
        **{name: totals[name] for name in MPI_COUNTS},
        **{total_name(name): totals[name] for name in COUNTS},
    }
