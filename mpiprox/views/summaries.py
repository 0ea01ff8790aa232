"""Tables of how runs ended."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from mpiprox.views.cases import DEFAULT_STEP, Case, grouped, varying
from mpiprox.views.measures import described
from mpiprox.views.table import Cell, Table

_COSTS = "iteration", "bits", "evaluations", "seconds"
#: The error to which a comparison counts the iterations and the bits.
LEVEL = 1e-6


def ending(case: Case) -> dict[str, Cell]:
    """A run's row. Where no step was given, it has the one that the run worked out."""
    row: dict[str, Cell] = {**case.labels, "run": case.run.name, "status": case.status}
    if row["step"] == DEFAULT_STEP:
        row["step"] = case.run.step
    row |= {name: case.axis(name)[-1].item() for name in _COSTS}
    row |= {name: case.last(name) for name in case.measures}
    return row | ({"file": case.file} if case.file else {})


def table_of(name: str, title: str, rows: Iterable[dict[str, Cell]]) -> Table:
    """Its columns are those that any row has."""
    rows = list(rows)
    columns = list(dict.fromkeys(column for row in rows for column in row))
    columns.sort(key=lambda column: column == "file")
    return Table(name, title, columns, [[row.get(column) for column in columns] for row in rows])


def has_content(cases: Sequence[Case], measure: str) -> bool:
    """Not so for the infeasibility of a problem without sets, say."""
    return any(np.nan_to_num(case.measures.get(measure, 0)).any() for case in cases)


def repeats_the_objective(cases: Sequence[Case], measure: str) -> bool:
    """The ready problems have a metric that is the objective at the users' average."""
    pairs = (
        (case.measures.get(measure), case.measures.get("objective_at_average")) for case in cases
    )
    return measure == "objective" and all(
        own is not None and usual is not None and np.allclose(own[:2], usual[:2, :1])
        for own, usual in pairs
    )


def compared_measures(cases: Sequence[Case]) -> list[str]:
    """Those with something to show, without those that say nearly the same as another."""
    names = list(dict.fromkeys(name for case in cases for name in case.measures))
    names = [name for name in names if not repeats_the_objective(cases, name)]
    left_out = {"error", "objective_at_average"}
    if all("worst_user_distance" in case.measures for case in cases):
        left_out.add("distance")
    if all("gap" in case.measures for case in cases):
        left_out.add("total_objective")
    return [name for name in names if name not in left_out and has_content(cases, name)]


def comparison(
    cases: Sequence[Case], keys: Sequence[str] = (), title: str = "The last record of each setting"
) -> Table:
    """A row for each setting, with medians over its seeds."""
    keys, measures, rows = keys or varying(cases) or ["algorithm"], compared_measures(cases), []
    for labels, own in grouped(cases, keys).items():
        row: dict[str, Cell] = dict(zip(keys, labels, strict=True))
        for name in measures:
            digits = 3 if described(name).vanishes else 6
            row[described(name).label] = _median([case.last(name) for case in own], digits)
        for axis, words, digits in ("iteration", "iterations", 10), ("bits", "bits", 3):
            reached = [case.reaches("error", LEVEL, axis) for case in own]
            row[f"{words} to error {LEVEL:g}"] = _median(reached, digits)
        row["seconds"] = _median([case.axis("seconds")[-1] for case in own])
        rows.append(row | {"status": _statuses(own)})
    filled = {column for row in rows for column, cell in row.items() if cell is not None}
    rows = [{column: cell for column, cell in row.items() if column in filled} for row in rows]
    if len(rows) < len(cases):
        title += ", as the median over its seeds"
    return table_of("comparison", title, rows)


def _statuses(cases: Sequence[Case]) -> str:
    statuses = [case.status for case in cases]
    if len(statuses) == 1:
        return statuses[0]
    return ", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses))


def _median(values: list[float], digits: int = 3) -> float | None:
    """Rounded. A run without a value counts as the worst."""
    middle = float(np.median(np.where(np.isnan(values), math.inf, values)))
    return float(f"{middle:.{digits}g}") if math.isfinite(middle) else None
