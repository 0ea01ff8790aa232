"""The tables of a result, and their forms as text, CSV and LaTeX."""

import csv
import io
import math
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprox.arrays import Floats
from mpiprox.results.result import Result, Run
from mpiprox.tally import COUNTS, TIME_PARTS, UNKNOWN

Cell = str | int | float | None
_MOST_GROUPS = 64
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
    "*": "{*}",
    "Σ": r"$\Sigma$",
    "α": r"$\alpha$",
}
_LATEX |= {
    "∪": r"$\cup$",
    "∩": r"$\cap$",
    "∞": r"$\infty$",
    "²": "$^2$",
    "≤": r"$\le$",
    "→": r"$\to$",
}
_LATEX |= {"γ": r"$\gamma$", "‖": r"$\|$", "−": "$-$"}


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    columns: list[str]
    rows: list[list[Cell]]

    def shown(self) -> list[list[str]]:
        return [[_shown(cell) for cell in row] for row in self.rows]

    def numeric(self) -> list[bool]:
        """For each column, whether it holds no text."""
        columns = zip(*self.rows, strict=True)
        return [not any(isinstance(cell, str) for cell in column) for column in columns]

    def text(self) -> str:
        lines = [self.columns, *self.shown()]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        sides = [">" if numeric else "<" for numeric in self.numeric()]
        body = [
            "  ".join(
                f"{c:{side}{width}}" for c, side, width in zip(line, sides, widths, strict=True)
            )
            for line in lines
        ]
        return "\n".join([self.title, *(line.rstrip() for line in body)])

    def csv(self) -> str:
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(map(_csv_cell, self.columns))
        writer.writerows(map(_csv_cell, row) for row in self.rows)
        return out.getvalue()

    def latex(self) -> str:
        sides = "".join("r" if numeric else "l" for numeric in self.numeric())
        head, *body = (
            " & ".join(map(_latex, row)) + r" \\" for row in [self.columns, *self.shown()]
        )
        return "\n".join(
            [
                rf"\begin{{tabular}}{{{sides}}}",
                r"\hline",
                head,
                r"\hline",
                *body,
                r"\hline",
                r"\end{tabular}",
                "",
            ]
        )


def _shown(cell: Cell) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "–"
    return f"{cell:.6g}" if isinstance(cell, float) else str(cell)


def _csv_cell(cell: Cell) -> Cell:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell


def _latex(text: str) -> str:
    return "".join(_LATEX.get(char) or re.sub(r"([&%$#_{}])", r"\\\1", char) for char in text)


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


def _ending(run: Run, has_optimum: bool) -> dict[str, Cell]:
    cells: dict[str, Cell] = {
        "run": run.name,
        "status": run.status,
        "k": int(run.iteration[-1]),
        "sum of F": float(run.group["objective"][-1].sum()),
        "worst D": float(run.group["worst_feasibility"][-1].max()),
        "worst disagreement": float(run.group["worst_disagreement"][-1].max()),
    }
    if has_optimum:
        cells |= {"gap": float(run.gap[-1].mean()), "worst distance": run.worst_distance}
    return cells | run.metrics | {"seconds": round(sum(seconds(run)), 2)}


def seconds(run: Run) -> list[float]:
    return [getattr(run, f"seconds_{part}") for part in TIME_PARTS]


def has_optimum(result: Result) -> bool:
    return result.reference is not None and result.reference.x is not None


def summary_table(result: Result) -> Table:
    endings = [_ending(run, has_optimum(result)) for run in result.values()]
    columns = list(dict.fromkeys(column for ending in endings for column in ending))
    rows = [[ending.get(column) for column in columns] for ending in endings]
    return Table("summary", "The runs at their last record", columns, rows)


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
    if reference.status == "infeasible":
        return "The problem is infeasible: the sets have no common point."
    if reference.status == "unbounded":
        return "The problem is unbounded: f has no least value on the sets."
    return f"The central solver found f* = {reference.value:.10g} in {reference.seconds:.2g} s."
