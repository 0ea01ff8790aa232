"""Stopping a sweep for a signal, the wall time, or another rank's failure."""

import math
import signal
import time

from mpiprox.common.errors import Stopped
from mpiprox.common.keys import Keys
from mpiprox.engine import signals
from mpiprox.parallel.communicator import Communicator


class Watch:
    """Holds the sweep's deadline. Call `stop_if_asked` between combinations."""

    def __init__(self, comm: Communicator, job: Keys) -> None:
        self._comm = comm
        self._job = job
        self._deadline = time.perf_counter() + (job.wall_time or math.inf)

    def seconds_left(self) -> float | None:
        """None if there is no wall time."""
        return max(self._deadline - time.perf_counter(), 1e-3) if self._job.wall_time else None

    def stop_if_asked(self) -> None:
        if signals.received:
            raise self.stopped(signal.Signals(next(iter(signals.received))).name)
        self._comm.raise_if_alarmed()
        if time.perf_counter() > self._deadline:
            raise self.stopped("the wall time")

    def stopped(self, cause: str) -> Stopped:
        again = "the same command without --force" if self._job.force else "the same command"
        return Stopped(f"the sweep was stopped by {cause}; {again} continues it")
