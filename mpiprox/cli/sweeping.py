"""`mpiprox sweep`: its settings, and what it prints."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from mpiprox.cli import flags
from mpiprox.cli.printing import legend_text
from mpiprox.common.errors import InputError
from mpiprox.experiment.experiment import Experiment
from mpiprox.parallel.communicator import Communicator
from mpiprox.sweeps.combinations import swept_values
from mpiprox.sweeps.folder import SUMMARY, Sweep
from mpiprox.sweeps.launch import run_sweep
from mpiprox.views.cases import varying
from mpiprox.views.comparable import cases_in
from mpiprox.views.ranking import with_best_steps
from mpiprox.views.summaries import comparison

_MOST_COMBINATIONS_COMPARED = 200
_MOST_ROWS = 40


def sweep_command(comm: Communicator, arguments: list[str]) -> str | None:
    """Root gets the text to print."""
    settings, values, reference = comm.broadcast(_settings(arguments) if comm.is_root else None)
    base = Experiment.from_settings(settings)
    done = run_sweep(comm, base, values, reference=reference, verbose=True)
    if done is None:
        return None
    return "\n\n".join([*_tables(done), f"Summary: {done.path / SUMMARY}"])


def _settings(arguments: list[str]) -> tuple[dict[str, Any], dict[str, list[Any]], bool]:
    """The experiment's keys, the swept values, and whether to solve each problem centrally."""
    parsed = flags.parser().parse_args(arguments)
    settings = flags.settings_from(parsed)
    if not parsed.file:
        raise InputError("sweep needs an experiment file with a [sweep] table; see --help")
    settings.setdefault("output", Path(parsed.file).stem)
    # A flag overrides the file, its sweep too.
    values = swept_values(settings.pop("sweep", {}))
    values = {key: own for key, own in values.items() if not _is_given(key, parsed)}
    return settings, values, not parsed.no_reference


def _is_given(dotted: str, parsed: Namespace) -> bool:
    """Whether a flag sets this swept key, such as "network" or "schedule.probability"."""
    key, _, option = dotted.partition(".")
    words = getattr(parsed, key)
    if words is None or not isinstance(words, list):
        return words is not None
    if option:
        return any(
            word.replace("-", "_").startswith(f"{option.rpartition('.')[2]}=") for word in words
        )
    return any("=" not in word for word in words)


def _tables(done: Sweep) -> list[str]:
    if len(done) > _MOST_COMBINATIONS_COMPARED or not (cases := cases_in(done)):
        return []
    tables = [comparison(cases)]
    if "step" in varying(cases) and all("error" in case.measures for case in cases):
        best = with_best_steps(cases, "error")
        if len(best) < len(cases):
            tables.append(comparison(best, varying(cases), "The best step of each method"))
    texts = [table.text() for table in tables if len(table.rows) <= _MOST_ROWS]
    return [*texts, legend_text(tables[0])] if texts else []
