"""Checking a combination before any is run, and finding its file."""

import contextlib
import dataclasses
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpiprox.common.checksums import checksum
from mpiprox.common.errors import Failure, InputError
from mpiprox.common.keys import Keys
from mpiprox.engine.distribution import LocalStudy
from mpiprox.engine.resuming import function_checksums, iterations_left, stored_progress
from mpiprox.engine.study import Study
from mpiprox.experiment import files, output
from mpiprox.experiment.build import validated
from mpiprox.experiment.preparation import build, examine, probes_of
from mpiprox.experiment.sameness import (
    Identity,
    InDoubt,
    code_checksums,
    require_same_behaviour,
    require_same_settings,
    with_data,
)
from mpiprox.parallel.communicator import Communicator
from mpiprox.problems.traits import has_own_maker
from mpiprox.results import frozen_file
from mpiprox.results.stored_study import StoredStudy
from mpiprox.sweeps.combinations import Combination
from mpiprox.sweeps.references import References
from mpiprox.views.cases import Labels

#: A file's name ends in this many hex digits of a checksum.
_DIGITS = 12
#: A change in these keys continues the stored runs, so they count for a file's name only if swept.
_EXTENDING = "iterations", "tolerance"


@dataclass
class Checked:
    """What the check of one combination has found. It travels between ranks as JSON."""

    #: Its index in the grid.
    number: int
    labels: Labels
    #: The names of its runs.
    runs: list[str]
    #: Its `code_checksums` from before any code ran.
    code: dict[str, str]
    #: The name that it gets if no stored file is its own.
    new_file: str
    #: The name of the stored file that it continues, or else `new_file`.
    file: str
    is_finished: bool = False
    lacks_reference: bool = False
    #: The file's `version_of` at the check. If that changes, another rank or job has written it.
    seen: list[int] | None = None

    def begun_anew(self) -> "Checked":
        """The same combination without the stored file that it had found."""
        return Checked(self.number, self.labels, self.runs, self.code, self.new_file, self.new_file)


class Checker:
    """Builds and checks combinations on one rank, and matches each with a file in the folder.

    A checksum of the settings names the file, unless they refer to a user's code, which may have
    been edited. Then every stored file with those settings is a candidate, and must pass the tests
    of a resume in `experiment.sameness`. Nothing is written.
    """

    def __init__(self, folder: Path, force: bool, references: References | None) -> None:
        self._folder = folder
        self._force = force
        self._references = references
        # A file keeps its name when further keys are swept, so it is found by its checksum.
        self._files = {path.stem[-_DIGITS:]: path.name for path in folder.glob("*.h5")}
        #: The `code_checksums` of each combination that has code, by its number.
        self._code: dict[int, dict[str, str]] = {}
        #: What `_stored` has read, by which of the `_EXTENDING` keys are swept.
        self._by_settings: dict[tuple[str, ...], dict[str, list[tuple[Path, Identity]]]] = {}
        #: The failed assumptions that do not stop a run, and the doubts about files, each once.
        self.warnings: dict[str, None] = {}

    def note_code(self, alone: Communicator, number: int, combination: Combination) -> None:
        """Take the checksums of the user's code. Do so for all combinations before any `check`.

        A check runs that code, which may change the data that it refers to, such as a log.
        """
        keys = for_one_rank(combination.keys)
        parts = [keys.problem, keys.algorithm, keys.compression or "", keys.schedule]
        if not files.names_code(files.plain(parts)):
            return
        study = build(alone, keys)
        code = code_checksums(study)
        if "problem" in code and has_own_maker(study.problem):
            code = with_data(code, examine(alone, study, with_checksum=True))
        self._code[number] = code

    def check(self, alone: Communicator, number: int, combination: Combination) -> Checked:
        study = build(alone, for_one_rank(combination.keys))
        local = examine(alone, study)
        study = local.study
        self.warnings |= {f.sentence(): None for f in local.findings if f.verdict == "fails"}
        identity = Identity.of(study)
        identity.code = self._code.get(number, {})
        labels = combination.labels
        name = self._name(identity, labels)
        runs = [run.name for run in study.runs]
        checked = Checked(number, labels, runs, identity.code, name, name)
        output.require_writable(study, self._folder / name)
        if self._force:
            return checked
        if files.names_code(study.settings):
            identity.probes = probes_of(local)
            return self._search(checked, identity, local)
        if not (self._folder / name).exists():
            return checked
        try:
            return self._continuing(checked, self._folder / name, identity, study)[0]
        except InputError as error:
            raise InputError(f"{error}; delete that file to begin it again") from None

    def _name(self, identity: Identity, labels: Labels) -> str:
        """The name of the combination's file; with a user's code, a name for a new file."""
        digest = _settings_checksum(identity, labels)
        if not files.names_code(identity.settings):
            return self._files.setdefault(digest[:_DIGITS], f"{_slug(labels)}{digest[:_DIGITS]}.h5")
        return f"{_slug(labels)}{self._own_endings(identity, labels)[-1]}.h5"

    def _own_endings(self, identity: Identity, labels: Labels) -> list[str]:
        """How the names end of the files that were begun for just this code and these labels; and
        last, the name of the next one. So two combinations never get one name, however alike their
        code looks."""
        digest = _settings_checksum(identity, labels)
        endings: list[str] = []
        while not endings or (endings[-1] in self._files and not self._force):
            endings.append(checksum(digest, identity.code, repr(labels), len(endings))[:_DIGITS])
        return endings

    def _search(self, checked: Checked, identity: Identity, local: LocalStudy) -> Checked:
        """The combination with the first stored file that proves to be its own, if any does."""
        doubts = []
        for path in self._candidates(identity, checked.labels):
            try:
                found, stored = self._continuing(checked, path, identity, local.study)
                require_same_behaviour(local, path, identity, stored)
            except InDoubt as doubt:
                doubts.append(f"results are computed again: {doubt.reason}")
            except Failure:
                continue
            else:
                if identity.has_code_of(stored) or self._has_right_reference(path, local.study):
                    # Taking the file up again brings its names up to date.
                    found.is_finished &= _has_names_of(path, local.study)
                    return found
        self.warnings |= dict.fromkeys(doubts[:1])
        return checked

    def _candidates(self, identity: Identity, labels: Labels) -> list[Path]:
        """The stored files with these settings, the likeliest first.

        One that was made with different code is worth a replay only if it has these labels.
        """
        ranked = []
        own_endings = self._own_endings(identity, labels)
        for path, stored in self._stored(labels).get(_settings_checksum(identity, labels), []):
            is_edited = identity.edited_part(stored) is not None
            has_labels = path.stem[:-_DIGITS] == _slug(labels)
            if has_labels or not is_edited:
                is_own = path.stem[-_DIGITS:] in own_endings
                priority = is_own, identity.has_code_of(stored), has_labels, path.stat().st_mtime_ns
                ranked.append((priority, path))
        return [path for _, path in sorted(ranked, reverse=True)]

    def _stored(self, labels: Labels) -> dict[str, list[tuple[Path, Identity]]]:
        """The folder's readable files, by the checksum of their settings."""
        swept = tuple(key for key in _EXTENDING if key in labels)
        if swept not in self._by_settings:
            found = self._by_settings[swept] = {}
            for path in self._folder.glob("*.h5"):
                with contextlib.suppress(InputError), StoredStudy(path) as file:
                    stored = Identity.stored_in(file)
                    found.setdefault(_settings_checksum(stored, labels), []).append((path, stored))
        return self._by_settings[swept]

    def _continuing(
        self, checked: Checked, path: Path, identity: Identity, study: Study
    ) -> tuple[Checked, Identity]:
        """The combination with this file, and the file's identity. Raises if settings differ."""
        seen = version_of(path)
        stored = require_same_settings(identity, study, path)
        runs = stored_progress(path, study, function_checksums(study))
        left = [iterations_left(runs.get(run.name), study.keys) for run in study.runs]
        is_finished = all(count is None for count in left)
        found = dataclasses.replace(checked, file=path.name, is_finished=is_finished, seen=seen)
        found.lacks_reference = is_finished and not has_reference(path)
        return found, stored

    def _has_right_reference(self, path: Path, study: Study) -> bool:
        """Whether the stored optimum still holds. A replay cannot show an edit to an operator's
        `conic` method, which only the central solve uses, so the problem is solved again."""
        with StoredStudy(path) as file:
            stored = file.reference()
        if stored is None or self._references is None or study.optimum is not None:
            return True
        return self._references.confirms(stored, study)


def _settings_checksum(identity: Identity, swept: Labels) -> str:
    """Stored files are named after it, so it must not change where the settings name no code."""
    settings = {k: v for k, v in identity.settings.items() if k in swept or k not in _EXTENDING}
    digests = identity.data_digests()
    # Files count by their content alone, so that a project can be moved.
    text = json.dumps(files.by_content(settings, digests), sort_keys=True)
    return checksum(text, sorted(map(str, digests.values())))


def _has_names_of(path: Path, study: Study) -> bool:
    with StoredStudy(path) as file:
        return file.has_names_of(study.problem)


def has_reference(path: Path) -> bool:
    with StoredStudy(path) as file:
        return file.has_reference


def for_one_rank(keys: Keys) -> Keys:
    """A combination's keys, checked, and without those that steer the sweep as a whole."""
    job: dict[str, Any] = {"output": None, "force": False, "resume": False, "groups": None}
    return dataclasses.replace(validated(dataclasses.replace(keys, **job)), resume=True)


def version_of(path: Path) -> list[int] | None:
    """Numbers that change whenever the file is replaced; None if there is no file."""
    try:
        return list(frozen_file.identity(path.stat()))
    except FileNotFoundError:
        return None


def _slug(labels: Labels) -> str:
    """Only letters, digits and dots of the values reach a file's name."""
    words = [
        re.sub(r"[^A-Za-z0-9.]+", "-", str(value)).strip(".-")[:24] for value in labels.values()
    ]
    return "".join(f"{word}_" for word in words if word)[:120]
