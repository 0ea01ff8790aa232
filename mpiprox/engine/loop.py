"""The loop over a study's runs and their iterations."""

import contextlib
import signal
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpiprox.common.errors import Diverged, InputError, Stopped
from mpiprox.common.status import Status
from mpiprox.engine import outcome, signals
from mpiprox.engine.block import Block
from mpiprox.engine.checkpointer import Checkpointer
from mpiprox.engine.progress import Progress
from mpiprox.engine.recorder import record
from mpiprox.parallel.lockstep import OUT_OF_STEP
from mpiprox.runtime.residuals import Residuals

if TYPE_CHECKING:
    from mpiprox.results.history import History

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
        checkpointer: Checkpointer,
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
        self.block, self.checkpointer, self.progress = block, checkpointer, progress
        self.comm, self.study, self.keys = block.comm, block.study, block.study.keys
        self._deadline = began + (self.keys.wall_time or np.inf)
        self._last_saved, self._save_seconds = perf_counter(), 0.0
        self._is_out_of_time = False
        self._to_do = {
            run.name: outcome.iterations_left(checkpointer.stored_runs.get(run.name), self.keys)
            for run in self.study.runs
        }

    def run(self) -> None:
        runs = [run for run in self.study.runs if self._to_do[run.name] is not None]
        if not runs:
            self.progress.note(f"{self.checkpointer.path} is already complete; nothing to do")
        for run in runs:
            history = self.checkpointer.history()
            # An overflow is reported once, by the check of the estimates.
            with (
                contextlib.closing(history) if history else contextlib.nullcontext(),
                np.errstate(all="ignore"),
            ):
                self.block.begin(run)
                if run.name in self.checkpointer.stored_runs:
                    self.checkpointer.restore(self.block, history)
                    self.progress.note(f"{run.name}: resuming at iteration {self.block.k}")
                del self._to_do[run.name]
                try:
                    self._iterate(history)
                except Diverged as error:
                    if not (self._keeps_diverged and history and len(history.records)):
                        raise
                    self.checkpointer.save_diverged(self.block, history, error)
                self.block.end()
            if self._is_out_of_time:
                return

    def _iterate(self, history: "History | None") -> None:
        block, study = self.block, self.study
        recorded = self.comm.broadcast(history.last_iteration() if history else None)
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
                    error = record(block, history)
            may_stop = last or (self.keys.tolerance and study.records.due(k))
            if (may_stop or k >= self._next_poll) and self._poll(history, error, last):
                return
            stops = self.keys.iterations, study.records.after(k), self._next_poll, self._next_test
            block.advance(min(stop for stop in stops if stop is not None))

    def _poll(self, history: "History | None", error: float, last: bool) -> bool:
        """Decide together whether to save and to stop. Returns whether the run is over."""
        k, iterations = self.block.k, self.keys.iterations
        with self._timed("diagnostics"):
            self.checkpointer.update_function_checksums(self.block)
            calls = self.comm.lockstep.fingerprint()
            error, most, minus_least, *agreed = self.comm.allreduce_max(
                error, calls, -calls, *self._wishes()
            )
            if most != -minus_least:
                raise InputError(OUT_OF_STEP)
            wishes = _Wishes(*agreed)
            status = self._verdict(error, last, bool(wishes.signal or wishes.must_stop))
            may_diverge = self._keeps_diverged and self.block.method.steps != "none"
            if may_diverge and history and status == Status.COMPLETED:
                status = Status.DIVERGED if outcome.has_blown_up(history, k) else status
        later = sum(left or 0 for left in self._to_do.values())
        self.progress.update(
            self.block.run.name, k, iterations, iterations - k + later, self.block.latest_residuals
        )
        if wishes.must_save or status != Status.RUNNING:
            self._save(history, status)
        if status == Status.STOPPED:
            stop = self._stopped(int(wishes.signal))
            if wishes.signal or self.checkpointer.lasting:
                raise stop
            # With no output to resume, the caller gets what there is.
            self.progress.warn(str(stop))
            self._is_out_of_time = True
        self._next_poll = k + int(wishes.iterations_to_next_poll)
        self._polled = k, perf_counter()
        return status != Status.RUNNING

    def _wishes(self) -> _Wishes:
        received = next(iter(signals.received), 0)
        if not self.comm.is_root:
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
                return Status.AGREED
        if last:
            return Status.COMPLETED
        return Status.STOPPED if stop else Status.RUNNING

    def _judged(self, residuals: Residuals | None) -> str | None:
        """The status that the residuals establish, if any."""
        if residuals is None or residuals.certificate:
            return residuals.certificate if residuals else None
        tolerance = self.keys.tolerance
        return Status.OPTIMAL if tolerance and residuals.worst <= tolerance else None

    def _save(self, history: "History | None", status: str) -> None:
        began = perf_counter()
        with self._timed("io"):
            message = self.checkpointer.save(self.block, history, status)
            self.comm.allreduce_max()
        self._last_saved = perf_counter()
        self._save_seconds = self._last_saved - began
        if status not in (Status.RUNNING, Status.STOPPED):
            self.progress.ended(self.block.run.name, message)

    def _stopped(self, signal_number: int) -> Stopped:
        cause = signal.Signals(signal_number).name if signal_number else "the wall time"
        text = f"stopped by {cause} at iteration {self.block.k} of run {self.block.run.name}"
        if self.checkpointer.lasting:
            text += f"; continue with --output {self.checkpointer.path} --resume"
        return Stopped(text)

    @contextlib.contextmanager
    def _timed(self, part: str) -> Iterator[None]:
        counters = self.block.counters
        # A method's network-wide sums count themselves as waiting.
        began = perf_counter() - counters.waiting
        yield
        setattr(counters, part, getattr(counters, part) + perf_counter() - counters.waiting - began)
