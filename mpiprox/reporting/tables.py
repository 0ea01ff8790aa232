"""The tables of a result."""

import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.counters import COUNTS, TIME_PARTS, UNKNOWN
from mpiprox.common.status import Status
from mpiprox.results.result import Result, Run
from mpiprox.views.summaries import table_of
from mpiprox.views.table import Cell, Table

_MOST_GROUPS = 64


def settings_of(result: Result) -> dict[str, Any]:
    return tomllib.loads(result.experiment)


def name_of(part: Any) -> str:
    return (
        str(part.get("name") or part.get("file") or part.get("python"))
        if isinstance(part, dict)
        else part
    )


def group_sums(per_user: Floats) -> Floats:
    """Over the paper's groups {2, 3, 4}, {5, 6, 7}, …, {m − 1, m, 1}."""
    return np.roll(per_user, -1).reshape(-1, 3).sum(axis=1)


def group_tables(result: Result) -> list[Table]:
    """F and D by group, one table for each algorithm; only the paper's problem has groups."""
    settings = settings_of(result)
    users = settings["users"]
    if name_of(settings["problem"]) != "l1-balls" or users % 3 or users > 3 * _MOST_GROUPS:
        return []
    tables = []
    for algorithm in dict.fromkeys(run.algorithm for run in result.values()):
        columns, values = ["group"], []
        for run in (run for run in result.values() if run.algorithm == algorithm):
            step = run.name.removeprefix(algorithm).replace("-", ", step ", 1)
            columns += [f"F{step}", f"D{step}"]
            values += [group_sums(run.group[name][-1]) for name in ("objective", "feasibility")]
        rows: list[list[Cell]] = [
            [f"G{number}", *row] for number, row in enumerate(np.transpose(values).tolist(), 1)
        ]
        rows.append(["mean", *np.mean(values, axis=1).tolist()])
        title = f"{algorithm}: F and D at the last record, summed over each group of three users"
        tables.append(Table(f"groups-{algorithm}", title, columns, rows))
    return tables


def _ending(run: Run) -> dict[str, Cell]:
    cells: dict[str, Cell] = {
        "run": run.name,
        "status": run.status,
        "k": int(run.iteration[-1]),
        "sum of F": float(run.group["objective"][-1].sum()),
        "worst D": float(run.group["worst_feasibility"][-1].max()),
        "worst disagreement": float(run.group["worst_disagreement"][-1].max()),
    }
    if run.has_optimum:
        cells |= {"gap": float(run.gap[-1].mean()), "worst distance": run.worst_distance}
    return cells | run.metrics | {"seconds": round(sum(seconds(run)), 2)}


def seconds(run: Run) -> list[float]:
    return [getattr(run, f"seconds_{part}") for part in TIME_PARTS]


def summary_table(result: Result) -> Table:
    endings = [_ending(run) for run in result.values()]
    return table_of("summary", "The runs at their last record", endings)


def cost_table(runs: Mapping[str, Run]) -> Table:
    rows: list[list[Cell]] = []
    for label, run in runs.items():
        counts = [int(getattr(run, name)[-1]) for name in COUNTS]
        rows.append([label, *(None if count == UNKNOWN else count for count in counts)])
    columns = ["run", *(name.replace("_", " ") for name in COUNTS)]
    return Table("costs", "What all users have sent and evaluated, in one sample", columns, rows)


def summary_text(result: Result) -> str:
    tables = [*group_tables(result), summary_table(result), cost_table(result)]
    return "\n\n".join(["", *(table.text() for table in tables), f"Result: {result.path}"])[1:]


def reference_line(result: Result) -> str:
    reference = result.reference
    assert reference is not None
    if reference.status == Status.INFEASIBLE:
        return "The problem is infeasible: the sets have no common point."
    if reference.status == Status.UNBOUNDED:
        return "The problem is unbounded: f has no least value on the sets."
    if not reference.seconds:
        return f"The problem gives its solution, where f* = {reference.value:.10g}."
    line = f"The central solver found f* = {reference.value:.10g} in {reference.seconds:.2g} s."
    if reference.value_error is not None:
        line += f" Its error is about {reference.value_error:.0e},"
        line += f" and that of x* about {reference.x_error:.0e}."
    return line
