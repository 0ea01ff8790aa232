"""Noticing a method that makes different calls on different ranks, which would wait for ever.

All ranks go through one sequence of rounds, sums and meetings. So of any two ranks' counts of
these, taken at any times, one is at least the other in all three. A rank that has waited long
tells root its counts, and root compares them.
"""

from __future__ import annotations

import time

import numpy as np

from mpiprox.common.errors import InputError
from mpiprox.parallel.mpi import MPI

_LONG_WAIT = 2.0
OUT_OF_STEP = (
    "the method has made different calls on different ranks; all users must mix, exchange and "
    "take network-wide sums together, so let no such call depend on a user's or a sample's numbers"
)


class Lockstep:
    def __init__(self, tag: int) -> None:
        self.rounds = self.sums = self.meetings = 0
        #: The iterations of all rounds added up, which shows rounds made at different times.
        self.trace = 0
        #: What this rank has sent to root.
        self.notices: list[MPI.Request] = []
        #: On root, the error once it is known.
        self.complaint: InputError | None = None
        self._tag, self._place, self._since = tag, (0, 0, 0), np.inf
        self._closed = False
        self._heard: dict[int, tuple[int, ...]] = {}

    def is_broken(self, comm: MPI.Intracomm) -> bool:
        """To be called now and then during a wait."""
        place, now = (self.rounds, self.sums, self.meetings), time.monotonic()
        if place != self._place:
            self._place, self._since = place, now
        if now - self._since > _LONG_WAIT and not self._closed:
            self._since = np.inf
            self.notices = [request for request in self.notices if not request.Test()]
            self.notices.append(comm.Isend(np.array(place, np.int64), 0, self._tag))
        if comm.rank == 0:
            self._hear(comm)
        return self.complaint is not None

    def close(self) -> bool:
        """Send no more notices. Returns whether any may still be on their way."""
        self._closed = True
        return bool(self.notices)

    def _hear(self, comm: MPI.Intracomm) -> None:
        status, place = MPI.Status(), np.empty(3, np.int64)
        while message := comm.Improbe(MPI.ANY_SOURCE, self._tag, status):
            message.Recv(place)
            self._heard[status.source] = tuple(place.tolist())
            if (np.diff(sorted(self._heard.values()), axis=0) < 0).any():
                self.complaint = InputError(OUT_OF_STEP)
