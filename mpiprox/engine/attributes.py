"""What a result says of a run as a whole. All ranks take part, and root gets it."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiprox.algorithms.steps import constant
from mpiprox.engine import outcome
from mpiprox.engine.block import Block
from mpiprox.engine.recorder import counted, precise_average
from mpiprox.engine.separation import sets_lie_apart
from mpiprox.needs import Finding
from mpiprox.parallel.gathering import sum_over_users
from mpiprox.tally import COUNTS, MPI_COUNTS, TIME_PARTS

if TYPE_CHECKING:
    from mpiprox.results.journal import Journal


def run_attributes(
    block: Block, journal: "Journal | None", status: str, findings: list[Finding]
) -> dict[str, Any]:
    team, study, run = block.team, block.study, block.run
    counts = dict(zip(COUNTS, counted(block), strict=True))
    tallies = team.collect(asdict(block.tally) | counts | block.users._unserved())
    residuals, value = block.assess(), _value_at_average(block)
    stalled = journal is not None and outcome.has_stalled(journal, block.k)
    apart = status == outcome.COMPLETED and team.share(stalled) and sets_lie_apart(block)
    if journal is None:
        return {}
    from mpiprox.results.migration import total_name

    totals: dict[str, Any] = {name: sum(t[name] for t in tallies) for name in tallies[0]}
    totals |= journal.known([totals[name] for name in COUNTS])
    own_findings = [finding for finding in findings if run.method_name in finding.methods]
    step = constant(1) if block.method.steps == "none" else block.method.step
    tolerance = study.keys.tolerance
    ending = outcome.Ending(
        run, status, block.k, step, tolerance, residuals, own_findings, totals, apart
    )
    attributes = {
        "algorithm": run.method_name,
        "step": block.nominal_step(),
        "status": status,
        "message": outcome.message(ending, journal),
        "iterations": block.k,
        "tolerance": tolerance or 0.0,
        "solution_value": value,
        "metrics": json.dumps(study.problem.figures(journal.last_record()["average"])),
        **{f"seconds_{part}": totals[part] / team.size for part in TIME_PARTS},
        **{name: totals[name] for name in MPI_COUNTS},
        **{total_name(name): totals[name] for name in COUNTS},
    }
    if residuals:
        attributes["primal_residual"], attributes["dual_residual"] = (
            residuals.primal,
            residuals.dual,
        )
        attributes["duality_gap"] = residuals.gap
    return attributes


def _value_at_average(block: Block) -> float:
    """Σ f_i at the users' average in the group's first sample."""
    team, layout = block.team, block.layout
    average = precise_average(block)
    values = [tile.objective.value(np.tile(average, (tile.size, 1, 1))) for tile in block.tiles]
    return sum_over_users(team, layout, np.concatenate(values)[..., None]).item()
