"""Carrying a sweep out. Each combination runs on one rank.

Every rank goes through all combinations, and takes those whose file it can lock. So ranks share
the work out as they become free, and so do separate jobs on one folder.
"""

import contextlib
import dataclasses
import signal
import time
from pathlib import Path

import numpy as np

from mpiprox.engine import signals
from mpiprox.engine.block import Block
from mpiprox.engine.loop import Loop
from mpiprox.engine.progress import Progress
from mpiprox.errors import Failure, InputError, RunError, Stopped
from mpiprox.experiment.launch import build, prepare
from mpiprox.keys import Keys
from mpiprox.parallel.team import Team, on_its_own
from mpiprox.results.lock import Busy, lock_file_of
from mpiprox.results.reference import write as write_reference
from mpiprox.results.store import Store
from mpiprox.sweeps.checking import Checked, Checker, for_one_rank, version_of
from mpiprox.sweeps.combinations import Grid
from mpiprox.sweeps.folder import INDEX, SUMMARY, Entry, write_index
from mpiprox.sweeps.references import References

_SECONDS_BETWEEN_NOTES = 5


class Work:
    """`job` has the folder as its output, and the other keys that steer a job."""

    def __init__(self, team: Team, job: Keys, grid: Grid, progress: Progress) -> None:
        self._team, self._job, self._grid, self._progress = team, job, grid, progress
        self._folder = Path(job.output or "")
        self._deadline = time.perf_counter() + (job.wall_time or np.inf)
        self._last_note = time.perf_counter()
        #: On root, whether the folder has this sweep's index.
        self.has_index = False

    def check(self) -> list[Checked]:
        """Returns the combinations that are unfinished, or lack only their reference."""
        team, checker, own = self._team, Checker(self._folder, self._job.force), []
        if team.is_root:
            self._require_free_folder()
        team.poll()
        for number in range(team.rank, len(self._grid), team.size):
            self._stop_if_asked()
            combination = self._grid[number]
            try:
                with on_its_own() as alone:
                    own.append(vars(checker.check(alone, number, combination)))
            except Failure as error:
                raise type(error)(combination.named(error)) from None
        parts = team.collect([own, list(checker.warnings)])
        for warning in dict.fromkeys(text for _, texts in parts for text in texts):
            self._progress.warn(warning)
        checked = [Checked(**one) for found, _ in parts for one in found]
        checked.sort(key=lambda one: one.number)
        to_do = self._write_index(checked) if team.is_root else []
        return [Checked(**one) for one in team.share([vars(one) for one in to_do])]

    def _require_free_folder(self) -> None:
        folder = self._folder
        if folder.exists() and not folder.is_dir():
            raise InputError(f"the output {folder} is a file; a sweep needs a folder")
        if (folder / SUMMARY).exists() and not ((folder / INDEX).exists() or self._job.force):
            raise InputError(f"{folder / SUMMARY} is not that of a sweep; --force replaces it")

    def _write_index(self, checked: list[Checked]) -> list[Checked]:
        # Combinations that come to the same experiment share the first one's file.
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
                with contextlib.closing(Store(self._folder / one.file)) as store:
                    store.path.unlink(missing_ok=True)
        write_index(self._folder, list(entries.values()))
        self.has_index = True
        to_do = [one for one in first.values() if not one.is_finished]
        runs = sum(len(entry.runs) for entry in entries.values())
        self._progress.note(
            f"combinations {len(entries)}, runs {runs}, left to do {len(to_do)}, ranks "
            f"{self._team.size}\noutput: {self._folder}"
        )
        present = {path.name for path in self._folder.glob("*.h5")}
        if others := present - {one.file for one in checked}:
            self._progress.note(f"result files of other settings, left as they are: {len(others)}")
        return [one for one in first.values() if not one.is_finished or one.lacks_reference]

    def run(self, to_do: list[Checked], with_references: bool) -> None:
        team, references, failures = self._team, References(self._folder), {}
        to_do = [one for one in to_do if with_references or not one.is_finished]
        start = team.rank * len(to_do) // team.size
        for one in to_do[start:] + to_do[:start]:
            self._stop_if_asked()
            path = self._folder / one.file
            if version_of(path) != one.seen and not lock_file_of(path).exists():
                continue
            combination = self._grid[one.number]
            try:
                self._run_one(one, combination.keys, references if with_references else None)
            except Busy:
                continue
            except Stopped:
                self._stop_if_asked()
                raise self._stopped("the wall time") from None
            except Failure as error:
                failures[one.number] = combination.named(error)
            self._note_progress(to_do)
        if number := team.poll(max(signals.received, default=0))[0]:
            raise self._stopped(signal.Signals(int(number)).name)
        parts = team.collect([references.obstacle, list(failures.items())])
        if obstacle := next((text for text, _ in parts if text), None):
            self._progress.warn(f"no optimum to measure against: {obstacle}")
        if failed := {number: text for _, own in parts for number, text in own}:
            count = f"{len(failed)} of {len(self._grid)} combinations failed, the first"
            raise RunError(f"{count} {failed[min(failed)]}")

    def _run_one(self, one: Checked, keys: Keys, references: References | None) -> None:
        began = time.perf_counter()
        left = max(self._deadline - began, 1e-3) if self._job.wall_time else None
        keys = dataclasses.replace(for_one_rank(keys), wall_time=left)
        with contextlib.closing(Store(self._folder / one.file)) as store, on_its_own() as alone:
            study = build(alone, keys)
            reference = references.of(study) if references and study.optimum is None else None
            if one.is_finished:
                if reference:
                    with store.revision(fresh=False) as file:
                        write_reference(file, reference)
                return
            dealt, archive = prepare(alone, study, store, True, reference)
            block = Block(alone, dealt.layout, archive.study, dealt.tiles)
            silent = Progress(is_root=False, verbose=False)
            alarmed = self._team.is_alarmed
            Loop(block, archive, silent, began, keeps_diverged=True, is_called_off=alarmed).run()

    def _stop_if_asked(self) -> None:
        if signals.received:
            raise self._stopped(signal.Signals(next(iter(signals.received))).name)
        self._team.heed_alarm()
        if time.perf_counter() > self._deadline:
            raise self._stopped("the wall time")

    def _stopped(self, cause: str) -> Stopped:
        again = "the same command without --force" if self._job.force else "the same command"
        return Stopped(f"the sweep was stopped by {cause}; {again} continues it")

    def _note_progress(self, to_do: list[Checked]) -> None:
        if self._team.is_root and time.perf_counter() > self._last_note + _SECONDS_BETWEEN_NOTES:
            written = sum(version_of(self._folder / one.file) != one.seen for one in to_do)
            self._progress.note(f"{written} of {len(to_do)} combinations written")
            self._last_note = time.perf_counter()
