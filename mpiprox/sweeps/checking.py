"""Checking a combination before any is run, and finding its file."""

import dataclasses
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpiprox.checksums import checksum
from mpiprox.engine import outcome
from mpiprox.engine.own_functions import OwnFunctions
from mpiprox.engine.resuming import stored_runs
from mpiprox.engine.study import Study
from mpiprox.errors import InputError
from mpiprox.experiment import files, output
from mpiprox.experiment.build import validated
from mpiprox.experiment.central import all_users
from mpiprox.experiment.launch import build, examine
from mpiprox.keys import Keys
from mpiprox.parallel.team import Team
from mpiprox.results.opening import open_result
from mpiprox.results.snapshot import identity
from mpiprox.sweeps.combinations import Combination
from mpiprox.views.cases import Labels

_DIGITS = 12
#: Unless they are swept, a change in these makes the same runs go on.
_EXTENDING = "iterations", "tolerance"


@dataclass
class Checked:
    number: int
    labels: Labels
    file: str
    runs: list[str]
    is_finished: bool
    lacks_reference: bool
    #: The version of the file that was seen, if there was one.
    seen: list[int] | None


class Checker:
    def __init__(self, folder: Path, force: bool) -> None:
        self._folder, self._force = folder, force
        # A file keeps its name when further keys are swept, so it is found by its checksum.
        self._files = {path.stem[-_DIGITS:]: path.name for path in folder.glob("*.h5")}
        self._problems: dict[int, str] = {}
        #: The failed assumptions that do not stop a run, each once.
        self.warnings: dict[str, None] = {}

    def check(self, alone: Team, number: int, combination: Combination) -> Checked:
        study = build(alone, for_one_rank(combination.keys))
        _, findings, _ = examine(alone, study)
        self.warnings |= {f.sentence(): None for f in findings if f.verdict == "fails"}
        mark = self._checksum(study, combination.labels)[:_DIGITS]
        name = self._files.setdefault(mark, f"{_slug(combination.labels)}{mark}.h5")
        path, runs = self._folder / name, [run.name for run in study.runs]
        seen = None if self._force else version_of(path)
        try:
            is_finished = bool(seen) and _is_finished(study, path)
        except InputError as error:
            raise InputError(f"{error}; delete that file to begin it again") from None
        lacks_reference = is_finished and not has_reference(path)
        return Checked(number, combination.labels, name, runs, is_finished, lacks_reference, seen)

    def _checksum(self, study: Study, swept: Labels) -> str:
        """Of all that decides the results, with files and Python objects by their content."""
        settings = {k: v for k, v in study.settings.items() if k in swept or k not in _EXTENDING}
        digests = output.digests(study)
        # Files count by their content alone, so that a project can be moved.
        parts: list[Any] = [json.dumps(files.by_content(settings, digests), sort_keys=True)]
        parts.append(sorted(map(str, digests.values())))
        if _is_python(settings["problem"]):
            parts.append(self._of_problem(study))
        if any(_is_python(settings.get(key)) for key in ("algorithm", "compression")):
            parts += [[run.method for run in study.runs], study.compressor]
        return checksum(*parts)

    def _of_problem(self, study: Study) -> str:
        problem = study.problem
        is_shared = problem is study.keys.problem
        if is_shared and id(problem) in self._problems:
            return self._problems[id(problem)]
        found = checksum(all_users(problem), problem.metrics, problem.solution)
        if is_shared:
            self._problems[id(problem)] = found
        return found


def _is_finished(study: Study, path: Path) -> bool:
    """It refuses a file that could not be resumed."""
    output.header(study, path)
    stored = stored_runs(path, study, {run.name: OwnFunctions(run) for run in study.runs})
    return all(
        outcome.iterations_left(stored.get(run.name), study.keys) is None for run in study.runs
    )


def has_reference(path: Path) -> bool:
    with open_result(path) as file:
        return "reference" in file


def for_one_rank(keys: Keys) -> Keys:
    job: dict[str, Any] = {"output": None, "force": False, "resume": False, "groups": None}
    return dataclasses.replace(validated(dataclasses.replace(keys, **job)), resume=True)


def version_of(path: Path) -> list[int] | None:
    try:
        return list(identity(path.stat()))
    except FileNotFoundError:
        return None


def _is_python(part: Any) -> bool:
    if isinstance(part, dict):
        return "python" in part or any(map(_is_python, part.values()))
    return isinstance(part, list) and any(map(_is_python, part))


def _slug(labels: Labels) -> str:
    """Only letters, digits and dots of the values reach a file's name."""
    words = [
        re.sub(r"[^A-Za-z0-9.]+", "-", str(value)).strip(".-")[:24] for value in labels.values()
    ]
    return "".join(f"{word}_" for word in words if word)[:120]
