"""Checking all of a sweep's combinations, and writing its index, before any of them is run."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from mpiprox.common.errors import Failure, InputError
from mpiprox.common.keys import Keys
from mpiprox.engine.progress import Progress
from mpiprox.parallel.communicator import Communicator, on_its_own
from mpiprox.results.atomic_file import AtomicFile
from mpiprox.sweeps.checking import Checked, Checker
from mpiprox.sweeps.combinations import Combination, Grid
from mpiprox.sweeps.folder import INDEX, SUMMARY, Entry, write_index
from mpiprox.sweeps.references import References
from mpiprox.sweeps.watch import Watch

T = TypeVar("T")


class Planner:
    """Finds what a sweep has left to do. The ranks share the checks, and root writes the index.

    `job` has the folder as its output, and the other keys that steer a job.
    """

    def __init__(self, comm: Communicator, job: Keys, grid: Grid, progress: Progress) -> None:
        self._comm = comm
        self._job = job
        self._grid = grid
        self._progress = progress
        self._folder = Path(job.output or "")
        #: On root, whether the folder has this sweep's index.
        self.has_index = False

    def check(self, watch: Watch, references: References | None) -> list[Checked]:
        """Returns the combinations that are unfinished, or lack only their reference."""
        comm = self._comm
        checker = Checker(self._folder, self._job.force, references)
        if comm.is_root:
            self._require_free_folder()
        comm.barrier()
        self._for_own_share(checker.note_code, watch)
        own = [vars(one) for one in self._for_own_share(checker.check, watch)]
        parts = comm.gather([own, list(checker.warnings)])
        for warning in dict.fromkeys(text for _, texts in parts for text in texts):
            self._progress.warn(warning)
        checked = [Checked(**one) for found, _ in parts for one in found]
        checked.sort(key=lambda one: one.number)
        to_do = self._write_index(_with_own_files(checked)) if comm.is_root else []
        return [Checked(**one) for one in comm.broadcast([vars(one) for one in to_do])]

    def _for_own_share(
        self, call: Callable[[Communicator, int, Combination], T], watch: Watch
    ) -> list[T]:
        """The call's results for this rank's combinations, which are taken round-robin."""
        found = []
        for number in range(self._comm.rank, len(self._grid), self._comm.size):
            watch.stop_if_asked()
            combination = self._grid[number]
            try:
                with on_its_own() as alone:
                    found.append(call(alone, number, combination))
            except Failure as error:
                raise type(error)(combination.named(error)) from None
        return found

    def _require_free_folder(self) -> None:
        folder = self._folder
        if folder.exists() and not folder.is_dir():
            raise InputError(f"the output {folder} is a file; a sweep needs a folder")
        if (folder / SUMMARY).exists() and not ((folder / INDEX).exists() or self._job.force):
            raise InputError(f"{folder / SUMMARY} is not that of a sweep; --force replaces it")

    def _write_index(self, checked: list[Checked]) -> list[Checked]:
        # A file's name ends in a digest of its experiment. Equal ones share the first one's file.
        first: dict[str, Checked] = {}
        entries: dict[str, Entry] = {}
        for one in checked:
            same = first.setdefault(one.file.rpartition("_")[2], one)
            entries.setdefault(repr(one.labels), Entry(one.labels, same.file, one.runs))
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {self._folder}: {error.strerror}") from None
        if self._job.force:
            for one in first.values():
                with contextlib.closing(AtomicFile(self._folder / one.file)) as output:
                    output.path.unlink(missing_ok=True)
        write_index(self._folder, list(entries.values()))
        self.has_index = True
        to_do = [one for one in first.values() if not one.is_finished]
        runs = sum(len(entry.runs) for entry in entries.values())
        self._progress.note(
            f"combinations {len(entries)}, runs {runs}, left to do {len(to_do)}, ranks "
            f"{self._comm.size}\noutput: {self._folder}"
        )
        present = {path.name for path in self._folder.glob("*.h5")}
        if others := present - {one.file for one in checked}:
            self._progress.note(f"result files of other settings, left as they are: {len(others)}")
        return [one for one in first.values() if not one.is_finished or one.lacks_reference]


def _with_own_files(checked: list[Checked]) -> list[Checked]:
    """If two different combinations with own code match one stored file, the first keeps it."""
    owners: dict[str, str] = {}
    return [
        one if owners.setdefault(one.file, one.new_file) == one.new_file else one.begun_anew()
        for one in checked
    ]
