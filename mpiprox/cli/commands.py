"""What each command does and prints."""

import argparse
import contextlib
import textwrap
from pathlib import Path

from mpiprox.cli import flags
from mpiprox.errors import InputError
from mpiprox.parallel.world import launcher, world


def dispatch(arguments: list[str]) -> int:
    on_ranks = arguments[:1] in (["run"], ["check"])
    asks_for_help = not {"-h", "--help"}.isdisjoint(arguments)
    if on_ranks and not asks_for_help:
        return _on_ranks(arguments)
    # Only the first process of a launcher prints the help, or does a job for one process.
    if launcher()[2]:
        return 0
    parsed = flags.parser().parse_args(arguments or ["--help"])
    return _reference(parsed) if parsed.command == "reference" else _report(parsed)


def _on_ranks(arguments: list[str]) -> int:
    comm = world()
    from mpiprox.experiment.launch import check_study, launched, run_study

    with launched(comm) as team:
        parsed = flags.parser().parse_args(arguments)
        experiment = flags.experiment_from(parsed)
        if parsed.command == "run":
            result = run_study(team, experiment, verbose=True, folder=Path.cwd())
            if result is not None:
                from mpiprox.analysis.tables import summary_text

                _print(summary_text(result))
            return 0
        findings = check_study(team, experiment)
        for finding in findings:
            start = f"{finding.assumption:<22}{finding.verdict:<15}"
            _print(
                textwrap.fill(
                    finding.detail, 100, initial_indent=start, subsequent_indent=" " * len(start)
                )
            )
        broken = [f.assumption for f in findings if f.verdict == "fails" and f.binding]
        if broken and not experiment.allow_violations:
            raise InputError(f"a run would be refused, for its {' and '.join(broken)}")
    return 0


def _reference(parsed: argparse.Namespace) -> int:
    from mpiprox.analysis.reference import add_reference
    from mpiprox.analysis.tables import reference_line, summary_table
    from mpiprox.experiment.experiment import Experiment

    experiment = Experiment.from_file(parsed.experiment) if parsed.experiment else None
    result = add_reference(parsed.result, experiment)
    _print(f"{reference_line(result)}\n\n{summary_table(result).text()}")
    return 0


def _report(parsed: argparse.Namespace) -> int:
    from mpiprox.analysis.report import write_report

    _print(str(write_report(parsed.results, parsed.output, force=parsed.force)))
    return 0


def _print(text: str) -> None:
    with contextlib.suppress(BrokenPipeError):
        print(text, flush=True)
