"""The loop over a study's runs and their iterations."""

import contextlib
import signal
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpiprox.algorithms.residuals import Residuals
from mpiprox.engine import outcome, signals
from mpiprox.engine.archive import Archive
from mpiprox.engine.block import Block
from mpiprox.engine.progress import Progress
from mpiprox.engine.recorder import record
from mpiprox.errors import Diverged, InputError, Stopped
from mpiprox.parallel.lockstep import OUT_OF_STEP

if TYPE_CHECKING:
    from mpiprox.results.journal import Journal

#: The ranks agree on a number of iterations to go before their next poll. If the machine then
#: slows down, the poll comes late, so they aim at a small share of the delay that can be borne.
_POLLS_IN_A_DELAY = 4
_LONGEST_DELAY_SECONDS = 1.0
_FASTEST_GROWTH = 32


class _Wishes(NamedTuple):
    """What a rank asks for at a poll. Of each number, the largest among the ranks counts."""

    #: The number of a signal that has come, or 0.
    signal: float = 0
    must_stop: float = False
    must_save: float = False
    iterations_to_next_poll: float = 0


class Loop:
    def __init__(
        self,
        block: Block,
        archive: Archive,
        progress: Progress,
        began: float,
        *,
        keeps_diverged: bool = False,
        is_called_off: Callable[[], bool] = lambda: False,
    ) -> None:
        """`began` is the `perf_counter` from which the wall time counts.

        With `keeps_diverged`, which needs a team of one rank, a run that diverges is stored as
        such and the study goes on. The study stops with a checkpoint once it `is_called_off`.
        """
        self._keeps_diverged, self._is_called_off = keeps_diverged, is_called_off
        self.block, self.archive, self.progress = block, archive, progress
        self.team, self.study, self.keys = block.team, block.study, block.study.keys
        self._deadline = began + (self.keys.wall_time or np.inf)
        self._last_saved, self._save_seconds = perf_counter(), 0.0
        self._is_out_of_time = False
        self._to_do = {
            run.name: outcome.iterations_left(archive.stored_runs.get(run.name), self.keys)
            for run in self.study.runs
        }

    def run(self) -> None:
        runs = [run for run in self.study.runs if self._to_do[run.name] is not None]
        if not runs:
            self.progress.note(f"{self.archive.path} is already complete; nothing to do")
        for run in runs:
            journal = self.archive.journal()
            # An overflow is reported once, by the check of the estimates.
            with (
                contextlib.closing(journal) if journal else contextlib.nullcontext(),
                np.errstate(all="ignore"),
            ):
                self.block.begin(run)
                if run.name in self.archive.stored_runs:
                    self.archive.restore(self.block, journal)
                    self.progress.note(f"{run.name}: resuming at iteration {self.block.k}")
                del self._to_do[run.name]
                try:
                    self._iterate(journal)
                except Diverged as error:
                    if not (self._keeps_diverged and journal and len(journal.records)):
                        raise
                    self.archive.save_diverged(self.block, journal, error)
                self.block.end()
            if self._is_out_of_time:
                return

    def _iterate(self, journal: "Journal | None") -> None:
        block, study = self.block, self.study
        recorded = self.team.share(journal.last_iteration() if journal else None)
        self._next_poll, self._polled = block.k, (block.k, perf_counter())
        self._next_test = block.method.next_test(block.k)
        while True:
            k, error, proved = block.k, np.inf, False
            if k == self._next_test:
                self._next_test = block.method.next_test(k)
                with self._timed("diagnostics"):
                    proved = self._judged(block.assess(counted=True)) is not None
            last = proved or k == self.keys.iterations
            if k != recorded and (last or study.records.due(k)):
                with self._timed("diagnostics"):
                    error = record(block, journal)
            may_stop = last or (self.keys.tolerance and study.records.due(k))
            if (may_stop or k >= self._next_poll) and self._poll(journal, error, last):
                return
            stops = self.keys.iterations, study.records.after(k), self._next_poll, self._next_test
            block.advance(min(stop for stop in stops if stop is not None))

    def _poll(self, journal: "Journal | None", error: float, last: bool) -> bool:
        """Decide together whether to save and to stop. Returns whether the run is over."""
        k, iterations = self.block.k, self.keys.iterations
        with self._timed("diagnostics"):
            self.archive.update_function_checksums(self.block)
            lockstep = self.team.lockstep
            calls = (lockstep.rounds + lockstep.sums + lockstep.trace) % 2**50
            error, most, minus_least, *agreed = self.team.poll(
                error, calls, -calls, *self._wishes()
            )
            if most != -minus_least:
                raise InputError(OUT_OF_STEP)
            wishes = _Wishes(*agreed)
            status = self._verdict(error, last, bool(wishes.signal or wishes.must_stop))
            may_diverge = self._keeps_diverged and self.block.method.steps != "none"
            if may_diverge and journal and status == outcome.COMPLETED:
                status = outcome.DIVERGED if outcome.has_blown_up(journal, k) else status
        later = sum(left or 0 for left in self._to_do.values())
        self.progress.update(
            self.block.run.name, k, iterations, iterations - k + later, self.block.latest_residuals
        )
        if wishes.must_save or status != outcome.RUNNING:
            self._save(journal, status)
        if status == outcome.STOPPED:
            stop = self._stopped(int(wishes.signal))
            if wishes.signal or self.archive.lasting:
                raise stop
            # With no output to resume, the caller gets what there is.
            self.progress.warn(str(stop))
            self._is_out_of_time = True
        self._next_poll = k + int(wishes.iterations_to_next_poll)
        self._polled = k, perf_counter()
        return status != outcome.RUNNING

    def _wishes(self) -> _Wishes:
        received = next(iter(signals.received), 0)
        if not self.team.is_root:
            return _Wishes(received)
        now, every = perf_counter(), self.keys.checkpoint_every or np.inf
        delay = min(_LONGEST_DELAY_SECONDS, every / 2)
        # Leave time for one more stretch and for the checkpoint.
        is_late = now + delay + self._save_seconds > self._deadline
        stretch = delay / _POLLS_IN_A_DELAY
        last_k, then = self._polled
        growth = min(stretch / max(now - then, 1e-9), _FASTEST_GROWTH)
        return _Wishes(
            received,
            must_stop=is_late or self._is_called_off(),
            must_save=now + stretch - self._last_saved > every,
            iterations_to_next_poll=max(1, (self.block.k - last_k) * growth),
        )

    def _verdict(self, error: float, last: bool, stop: bool) -> str:
        tolerance, tests_itself = self.keys.tolerance, self._next_test is not None
        agreed = bool(tolerance and error <= tolerance)
        if (tests_itself and last) or (agreed and not tests_itself):
            residuals = self.block.assess()
            if status := self._judged(residuals):
                return status
            # Users that start at one point agree before anything has been done.
            if residuals is None and not tests_itself and self.block.k > 0:
                return outcome.AGREED
        if last:
            return outcome.COMPLETED
        return outcome.STOPPED if stop else outcome.RUNNING

    def _judged(self, residuals: Residuals | None) -> str | None:
        """The status that the residuals establish, if any."""
        if residuals is None or residuals.certificate:
            return residuals.certificate if residuals else None
        tolerance = self.keys.tolerance
        return outcome.OPTIMAL if tolerance and residuals.worst <= tolerance else None

    def _save(self, journal: "Journal | None", status: str) -> None:
        began = perf_counter()
        with self._timed("io"):
            message = self.archive.save(self.block, journal, status)
            self.team.poll()
        self._last_saved = perf_counter()
        self._save_seconds = self._last_saved - began
        if status not in (outcome.RUNNING, outcome.STOPPED):
            self.progress.note(f"{self.block.run.name}: {message}")

    def _stopped(self, signal_number: int) -> Stopped:
        cause = signal.Signals(signal_number).name if signal_number else "the wall time"
        text = f"stopped by {cause} at iteration {self.block.k} of run {self.block.run.name}"
        if self.archive.lasting:
            text += f"; continue with --output {self.archive.path} --resume"
        return Stopped(text)

    @contextlib.contextmanager
    def _timed(self, part: str) -> Iterator[None]:
        tally = self.block.tally
        # A method's network-wide sums count themselves as waiting.
        began = perf_counter() - tally.waiting
        yield
        setattr(tally, part, getattr(tally, part) + perf_counter() - tally.waiting - began)
