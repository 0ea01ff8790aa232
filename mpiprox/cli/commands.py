"""What each command does and prints."""

import gc
import sys
from pathlib import Path
from typing import Any

from mpiprox.cli import solving
from mpiprox.common import console
from mpiprox.common.errors import InputError
from mpiprox.common.needs import Finding
from mpiprox.engine import signals
from mpiprox.parallel.world import launcher, world


def dispatch(arguments: list[str]) -> int:
    on_ranks = arguments[:1] in (["run"], ["solve"], ["sweep"], ["check"])
    asks_for_help = not {"-h", "--help"}.isdisjoint(arguments)
    if on_ranks and not asks_for_help:
        return _on_ranks(arguments)
    if launcher()[2] and (asks_for_help or not is_a_job_of_each_process(arguments)):
        return 0
    from mpiprox.cli import flags

    parsed = flags.parser().parse_args(arguments or ["--help"])
    return _reference(parsed) if parsed.command == "reference" else _report(parsed)


def is_a_job_of_each_process(arguments: list[str]) -> bool:
    """The processes of a launcher may well have been given different files."""
    return arguments[:1] in (["reference"], ["report"])


def _on_ranks(arguments: list[str]) -> int:
    # What the imports make lives to the end; searching it for garbage only slows the start.
    gc.disable()
    comm = world()
    if arguments[0] != "check":
        signals.listen()  # again, because UCX takes HUP for itself as MPI starts
    from mpiprox.common.keys import Keys, require_keys_of_a_run
    from mpiprox.experiment.launch import check_study, run_study
    from mpiprox.parallel.communicator import together

    gc.freeze()
    gc.enable()
    with together(comm) as communicator:
        if arguments[0] == "sweep":
            from mpiprox.cli import sweeping

            if text := sweeping.sweep_command(communicator, arguments):
                _print(text)
            return 0
        given = _settings(arguments, communicator.size) if communicator.is_root else None
        settings, solution = communicator.broadcast(given)
        require_keys_of_a_run(settings)
        experiment = Keys(**settings)
        if arguments[0] == "check":
            _print_findings(check_study(communicator, experiment), experiment.allow_violations)
            return 0
        result = run_study(communicator, experiment, verbose=True, folder=Path.cwd())
        if result is not None and arguments[0] == "solve":
            (run,) = result.values()
            _print(f"{solving.answer(run, solution and Path(solution))}\n\nResult: {result.path}")
        elif result is not None:
            from mpiprox.reporting.tables import summary_text

            _print(summary_text(result))
    return 0


def _settings(arguments: list[str], ranks: int) -> tuple[dict[str, Any], Path | None]:
    """The experiment's keys, and the file for the solution."""
    from mpiprox.cli import flags

    parsed = flags.parser().parse_args(arguments)
    settings = flags.settings_from(parsed)
    if parsed.command != "solve":
        return settings, None
    settings = solving.with_defaults(settings, ranks)
    solving.require_sound(settings, parsed.solution)
    return settings, parsed.solution


def _print_findings(findings: list[Finding], allowed: bool) -> None:
    import textwrap

    everyone = {method for finding in findings for method in finding.methods}
    for finding in findings:
        start, detail = f"{finding.assumption:<22}{finding.verdict:<15}", finding.sentence()
        if set(finding.methods) != everyone:
            detail += f" [{', '.join(finding.methods)}]"
        _print(textwrap.fill(detail, 100, initial_indent=start, subsequent_indent=" " * len(start)))
    broken = list(dict.fromkeys(finding.assumption for finding in findings if finding.refuses))
    if broken and not allowed:
        raise InputError(f"a run would be refused, for the checks of {' and '.join(broken)}")


def _reference(parsed: Any) -> int:
    from mpiprox.experiment.experiment import Experiment
    from mpiprox.reporting.reference import add_reference
    from mpiprox.reporting.tables import reference_line, summary_table

    experiment = Experiment.from_file(parsed.experiment) if parsed.experiment else None
    result = add_reference(parsed.result, experiment)
    _print(f"{reference_line(result)}\n\n{summary_table(result).text()}")
    return 0


def _report(parsed: Any) -> int:
    from mpiprox.reporting.report import write_report, write_report_once

    write = write_report_once if launcher()[1] > 1 else write_report
    _print(str(write(parsed.results, parsed.output, force=parsed.force)))
    return 0


def _print(text: str) -> None:
    console.write(sys.stdout, text + "\n")
