"""The sentences about a result that the commands and the report share."""

from collections.abc import Sequence

from mpiprox.common.status import Status
from mpiprox.engine.outcome import ADVICE, SEPARATOR, UNMEASURED
from mpiprox.results.reference import Reference
from mpiprox.views.cases import Case
from mpiprox.views.summaries import TARGET_ERROR


def name_of(part: object) -> str:
    """Of a part of a stored experiment, such as its problem."""
    if isinstance(part, dict):
        return name_of(part.get("name") or part.get("file") or part.get("python"))
    return str(part)


def remarks(cases: Sequence[Case]) -> list[str]:
    """What the runs' messages add to their summary table. Each thing is said once, for all the
    runs that it applies to."""
    titles_by_clause: dict[str, list[str]] = {}
    for case in cases:
        for clause in _clauses_beyond_the_table(case):
            titles_by_clause.setdefault(clause, []).append(case.title)
    clauses_by_titles: dict[tuple[str, ...], list[str]] = {}
    for clause, titles in titles_by_clause.items():
        clauses_by_titles.setdefault(tuple(titles), []).append(clause)
    # An unfinished study may have runs that have not begun, so a remark cannot speak for all.
    are_all_there = all(case.status not in (Status.RUNNING, Status.STOPPED) for case in cases)
    lines = []
    for these, clauses in clauses_by_titles.items():
        text = SEPARATOR.join(clauses)
        if are_all_there and len(these) == len(cases):
            lines.append(f"{text[0].upper()}{text[1:]}.")
        else:
            lines.append(f"{_listed(these)}: {text}.")
    return lines


def _listed(titles: Sequence[str]) -> str:
    if len(titles) <= 2 or any("," in title for title in titles):
        return " and ".join(titles)
    return f"{', '.join(titles[:-1])} and {titles[-1]}"


def _clauses_beyond_the_table(case: Case) -> list[str]:
    ending, *clauses = case.run.message.split(SEPARATOR)
    # For these the table says it all. Any other ending is worth saying in words.
    if case.status not in (Status.COMPLETED, Status.AGREED, Status.OPTIMAL):
        clauses.insert(0, ending)
    # The message was written before any reference, which may show that the run has arrived.
    if case.run.has_optimum:
        clauses = [clause for clause in clauses if clause != UNMEASURED]
    if case.last("error") <= TARGET_ERROR:
        clauses = [clause for clause in clauses if not clause.startswith(ADVICE)]
    return clauses


def reference_line(reference: Reference) -> str:
    if reference.status == Status.INFEASIBLE:
        return "The problem is infeasible: no point meets all its constraints."
    if reference.status == Status.UNBOUNDED:
        return "The problem is unbounded: f has no least value on the sets."
    if not reference.seconds:
        return f"The problem gives its solution, where f* = {reference.value:.10g}."
    line = f"The central solver found f* = {reference.value:.10g}"
    if reference.value_error is not None:
        line += f" to about {reference.value_error:.0e}, and x* to about {reference.x_error:.0e},"
    return f"{line} in {reference.seconds:.2g} s."
