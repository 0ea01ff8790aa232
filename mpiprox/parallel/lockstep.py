"""Detecting a deadlock that comes from a method making different calls on different ranks."""

from __future__ import annotations

import time

import numpy as np

from mpiprox.common.errors import InputError
from mpiprox.parallel.mpi import MPI

#: After this many seconds in one wait, a rank sends its counts to root.
_LONG_WAIT = 2.0
OUT_OF_STEP = (
    "the method has made different calls on different ranks; all users must mix, exchange and "
    "take network-wide sums together, so let no such call depend on a user's or a sample's numbers"
)


class Lockstep:
    """Counts a rank's collective calls, to find out whether all ranks make the same sequence.

    If they do, then a rank that is ahead of another is ahead, or level, in all three counts. So if
    one rank has made more rounds and another more sums, whenever each was counted, their sequences
    differ. A slow rank is therefore never taken for a deadlock.

    A rank that has waited long sends its counts to root, which compares all that it has received.
    Ranks that differ without blocking are found when the engine compares their `fingerprint`.
    The callers increment the counts themselves, which saves a call in each round.
    """

    def __init__(self, tag: int) -> None:
        #: Neighbour exchanges.
        self.rounds = 0
        #: Network-wide reductions and broadcasts.
        self.sums = 0
        #: How often the method has handed back to the engine: after `start`, and after each
        #: stretch of iterations.
        self.stretches = 0
        #: The sum of k over all rounds. It differs if equally many rounds came at different k.
        self.sum_of_k = 0
        #: This rank's sends to root that may not have completed.
        self.sends: list[MPI.Request] = []
        #: On root, the error once a mismatch is found.
        self.error: InputError | None = None
        self._tag = tag
        self._is_closed = False
        self._last_counts = (0, 0, 0)
        #: When the counts were first seen at their last values; infinite once root has been told.
        self._stuck_since = np.inf
        #: On root, the latest counts from each rank.
        self._received: dict[int, tuple[int, ...]] = {}

    def fingerprint(self) -> int:
        """Equal on ranks that have made the same calls, and small enough to be exact as a float."""
        return (self.rounds + self.sums + self.sum_of_k) % 2**50

    def is_broken(self, comm: MPI.Intracomm) -> bool:
        """Call this now and then during a wait. Only root ever finds a mismatch."""
        counts = self.rounds, self.sums, self.stretches
        now = time.monotonic()
        if counts != self._last_counts:
            self._last_counts = counts
            self._stuck_since = now
        if now - self._stuck_since > _LONG_WAIT and not self._is_closed:
            self._stuck_since = np.inf
            self.sends = [request for request in self.sends if not request.Test()]
            self.sends.append(comm.Isend(np.array(counts, np.int64), 0, self._tag))
        if comm.rank == 0:
            self._receive_counts(comm)
        return self.error is not None

    def close(self) -> bool:
        """Send no more counts. Returns whether any may still be in flight."""
        self._is_closed = True
        return bool(self.sends)

    def _receive_counts(self, comm: MPI.Intracomm) -> None:
        status = MPI.Status()
        counts = np.empty(3, np.int64)
        while message := comm.Improbe(MPI.ANY_SOURCE, self._tag, status):
            message.Recv(counts)
            self._received[status.source] = tuple(counts.tolist())
            # With the ranks sorted by progress, no count may fall from one rank to the next.
            if (np.diff(sorted(self._received.values()), axis=0) < 0).any():
                self.error = InputError(OUT_OF_STEP)
