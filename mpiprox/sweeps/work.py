"""Carrying a sweep out. Each combination runs on one rank.

Every rank goes through all combinations, and takes those whose file it can lock. So ranks share
the work out as they become free, and so do separate jobs on one folder.
"""

import contextlib
import dataclasses
import signal
import time
from pathlib import Path

from mpiprox.common.errors import Failure, RunError, Stopped
from mpiprox.common.keys import Keys
from mpiprox.engine import signals
from mpiprox.engine.loop import make_runs
from mpiprox.engine.pacing import Pacer
from mpiprox.engine.progress import Progress
from mpiprox.experiment.preparation import build, prepare
from mpiprox.parallel.communicator import Communicator, on_its_own
from mpiprox.results.atomic_file import AtomicFile
from mpiprox.results.lock import Busy, lock_file_of
from mpiprox.results.writing import add_reference_to
from mpiprox.sweeps.checking import Checked, for_one_rank, version_of
from mpiprox.sweeps.combinations import Grid
from mpiprox.sweeps.references import References
from mpiprox.sweeps.watch import Watch

_SECONDS_BETWEEN_NOTES = 5


class Work:
    """One rank's part in running the checked combinations.

    The ranks meet only at the end, so one combination's failure does not stop the others.
    """

    def __init__(
        self, comm: Communicator, folder: Path, grid: Grid, progress: Progress, watch: Watch
    ) -> None:
        self._comm = comm
        self._folder = folder
        self._grid = grid
        self._progress = progress
        self._watch = watch
        self._last_note = time.perf_counter()

    def run(self, to_do: list[Checked], references: References | None) -> None:
        comm = self._comm
        failures = {}
        to_do = [one for one in to_do if references or not one.is_finished]
        # Ranks start at different places in the list, so that they seldom try the same lock.
        start = comm.rank * len(to_do) // comm.size
        for one in to_do[start:] + to_do[:start]:
            self._watch.stop_if_asked()
            path = self._folder / one.file
            if version_of(path) != one.seen and not lock_file_of(path).exists():
                continue  # Another rank or job has had it since the check.
            combination = self._grid[one.number]
            try:
                self._run_one(one, combination.keys, references)
            except Busy:
                continue
            except Stopped:
                self._watch.stop_if_asked()
                raise self._watch.stopped("the wall time") from None
            except Failure as error:
                failures[one.number] = combination.named(error)
            self._note_progress(to_do)
        if number := comm.allreduce_max(max(signals.received, default=0))[0]:
            raise self._watch.stopped(signal.Signals(int(number)).name)
        parts = comm.gather([references and references.obstacle, list(failures.items())])
        if obstacle := next((text for text, _ in parts if text), None):
            self._progress.warn(f"no optimum to measure against: {obstacle}")
        if failed := {number: text for _, own in parts for number, text in own}:
            count = f"{len(failed)} of {len(self._grid)} combinations failed, the first"
            raise RunError(f"{count} {failed[min(failed)]}")

    def _run_one(self, one: Checked, keys: Keys, references: References | None) -> None:
        began = time.perf_counter()
        # The check has already settled any doubt about the code.
        keys = dataclasses.replace(
            for_one_rank(keys), wall_time=self._watch.seconds_left(), accept_edits=True
        )
        with (
            contextlib.closing(AtomicFile(self._folder / one.file)) as output,
            on_its_own() as alone,
        ):
            study = build(alone, keys)
            reference = references.of(study) if references and study.optimum is None else None
            if one.is_finished:
                if reference:
                    add_reference_to(output, reference)
                return
            local, checkpointer = prepare(alone, study, output, True, reference, one.code)
            silent = Progress(is_root=False, verbose=False)
            pacer = Pacer(keys, began, is_called_off=self._comm.is_alarmed)
            make_runs(local, checkpointer, silent, pacer, keeps_diverged=True)

    def _note_progress(self, to_do: list[Checked]) -> None:
        if self._comm.is_root and time.perf_counter() > self._last_note + _SECONDS_BETWEEN_NOTES:
            written = sum(version_of(self._folder / one.file) != one.seen for one in to_do)
            self._progress.note(f"{written} of {len(to_do)} combinations written")
            self._last_note = time.perf_counter()
