"""What `run` and `reference` print of a result."""

import dataclasses
import os
import shlex
import textwrap
from pathlib import Path

from mpiprox.reporting import tables
from mpiprox.reporting.wording import reference_line, remarks
from mpiprox.results.result import Result
from mpiprox.views.cases import cases_of
from mpiprox.views.summaries import ACCURACY_COLUMNS, summary
from mpiprox.views.table import Table

_WIDTH = 100


def after_run(result: Result, all_tables: bool) -> str:
    cases = cases_of(result)
    table = _with_common_ending_in_title(summary(cases))
    paragraphs = _all_tables(result) if all_tables else []
    paragraphs += [table.text(), legend_text(table), "\n".join(map(_wrapped, remarks(cases)))]
    paragraphs.append(f"Result: {_short(result.path)}\n{_next_commands(result)}")
    return "\n" + "\n\n".join(filter(None, paragraphs))


def after_reference(result: Result) -> str:
    """Only what the reference adds, since the run has printed the rest."""
    assert result.reference is not None
    paragraphs = [_wrapped(reference_line(result.reference))]
    if result.reference.x is not None:
        table = summary(cases_of(result)).only(lambda own: own.is_key or own in ACCURACY_COLUMNS)
        paragraphs += [table.text(), legend_text(table)]
    return "\n\n".join([*paragraphs, _next_commands(result)])


def _all_tables(result: Result) -> list[str]:
    texts = [table.text() for table in tables.group_tables(result)]
    if texts:
        texts.insert(0, _wrapped(tables.F_AND_D))
    cases = {case.run.name: case for case in cases_of(result)}
    titles = {name: case.title for name, case in cases.items()}
    return [*texts, tables.cost_table(cases, titles).text()]


def _with_common_ending_in_title(table: Table) -> Table:
    """If all runs ended alike, that is said once, which also makes the table narrower."""
    endings = set(zip(table.cells("status"), table.cells("k"), strict=True))
    if len(endings) != 1:
        return table
    ((status, k),) = endings
    narrow = table.only(lambda column: column.name not in ("status", "k"))
    return dataclasses.replace(narrow, title=f"At iteration {k}, with the status {status}:")


def legend_text(table: Table) -> str:
    legend = table.legend()
    width = max(map(len, legend), default=0)
    return "\n".join(f"{heading:<{width}}  {meaning}" for heading, meaning in legend.items())


def _next_commands(result: Result) -> str:
    file = shlex.quote(_short(result.path))
    commands = {f"mpiprox report {file}": "write a page of figures and tables"}
    if result.reference is None:
        commands = {f"mpiprox reference {file}": "see how far from optimal each run is"} | commands
    width = max(map(len, commands))
    lines = [f"  {command:<{width}}  # {purpose}" for command, purpose in commands.items()]
    return "\n".join(["Next:", *lines])


def _short(path: Path) -> str:
    """Without its folder, if that is the current one and the name would not pass for a flag."""
    is_here = os.path.dirname(os.path.abspath(path)) == os.getcwd()
    return path.name if is_here and not path.name.startswith("-") else os.path.abspath(path)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
