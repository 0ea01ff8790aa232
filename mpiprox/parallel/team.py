"""The ranks of one job: their messages, and how they end together when one of them fails.

A rank that fails joins the next `poll` with its flag raised. Ranks that wait for its messages
would never get there, so it also sends them an alarm, which every wait listens for. Then all
learn the first failure and raise it. Nothing is aborted, so the communicator stays usable.
"""

import contextlib
import json
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from mpiprox.arrays import Floats
from mpiprox.errors import Failure, InputError, RunError, Stopped

_DATA, _ALARM = 0, 1
_POLL_SLOTS = 8
#: Counts above 2³¹ fail in some MPI libraries.
LARGEST_MESSAGE = 2**30
_SPINS_BETWEEN_LOOKS = 64
_PATIENCE = 0.05
_KINDS: dict[str, type[Failure]] = {kind.__name__: kind for kind in (InputError, RunError, Stopped)}


class _Alarmed(BaseException):
    """Another rank has failed, and this one has not yet joined the poll that says so."""


class _Outvoted(BaseException):
    """A poll has shown that another rank failed."""


class Team:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self.rank, self.size = comm.rank, comm.size
        self.is_root = self.rank == 0
        self._sends: list[MPI.Request] = []
        self._receives: list[MPI.Request] = []
        self._group = comm

    def send(self, data: NDArray[Any], rank: int) -> None:
        """Start sending a C-ordered array. It must stay as it is until `wait` returns."""
        for piece in (data,) if data.nbytes <= LARGEST_MESSAGE else _pieces(data):
            self._sends.append(self._comm.Isend(piece, rank, _DATA))

    def receive(self, data: NDArray[Any], rank: int) -> None:
        for piece in (data,) if data.nbytes <= LARGEST_MESSAGE else _pieces(data):
            self._receives.append(self._comm.Irecv(piece, rank, _DATA))

    def wait(self) -> None:
        """Complete everything that was started."""
        requests = self._receives + self._sends
        if not MPI.Request.Testall(requests):
            self._spin(requests, self._listen)
        self._sends, self._receives = [], []

    def _listen(self, waited: float) -> None:
        if self._comm.Iprobe(MPI.ANY_SOURCE, _ALARM):
            raise _Alarmed

    @staticmethod
    def _spin(requests: list[MPI.Request], look: Callable[[float], None] | None = None) -> None:
        """MPI's own waits hold the core, which another rank may need, and hear no alarm."""
        done, since = MPI.Request.Testall, time.monotonic()
        while True:
            for _ in range(_SPINS_BETWEEN_LOOKS):
                if done(requests):
                    return
                os.sched_yield()
            waited = time.monotonic() - since
            if look:
                look(waited)
            if waited > _PATIENCE:
                time.sleep(min(waited / 50, 0.01))

    def poll(self, *values: float) -> list[float]:
        """The largest of each value over all ranks."""
        if self.size == 1:
            return [float(value) for value in values]
        failed, *largest = self._vote(0, values)
        if failed:
            raise _Outvoted
        return largest[: len(values)]

    def _vote(
        self, failed: int, values: tuple[float, ...], look: Callable[[float], None] | None = None
    ) -> list[float]:
        ballot = np.array([failed, *values, *[0] * (_POLL_SLOTS - len(values))], dtype=np.float64)
        self._spin([self._comm.Iallreduce(MPI.IN_PLACE, ballot, MPI.MAX)], look)
        return ballot.tolist()

    def form_groups(self, group: int) -> None:
        """From now on `combine` works among the ranks that give the same number."""
        self.poll()
        self._group = self._comm.Split(group, self.rank)  # type: ignore[assignment]

    def combine(self, data: Floats, *, by_sum: bool) -> None:
        """Replace an array by its sum, or its maximum, over the group. Call `poll` just before."""
        if self._group.size > 1:
            operation = MPI.SUM if by_sum else MPI.MAX
            for piece in _pieces(data):
                self._spin([self._group.Iallreduce(MPI.IN_PLACE, piece, operation)])

    def gather(self, data: NDArray[Any]) -> list[NDArray[Any]]:
        """On root, every rank's array, which may differ in the length of its first axis."""
        if not self.is_root:
            self.send(np.array([len(data)]), 0)
            self.send(np.ascontiguousarray(data), 0)
            self.wait()
            return []
        lengths = np.zeros((self.size, 1), dtype=np.int64)
        for rank in range(1, self.size):
            self.receive(lengths[rank], rank)
        self.wait()
        parts = [np.empty((length, *data.shape[1:]), data.dtype) for length in lengths[1:, 0]]
        for rank, part in enumerate(parts, 1):
            self.receive(part, rank)
        self.wait()
        return [data, *parts]

    def collect(self, value: Any) -> list[Any]:
        """On root, every rank's value, which must be expressible in JSON."""
        return [json.loads(part.tobytes()) for part in self.gather(_encoded(value))]

    def share(self, value: Any) -> Any:
        """Root's value on every rank; it must be expressible in JSON."""
        data = _encoded(value if self.is_root else None)
        (length,) = self.poll(len(data) if self.is_root else 0)
        if not self.is_root:
            data = np.empty(int(length), dtype=np.uint8)
        self._spin([self._comm.Ibcast(data)])
        return json.loads(data.tobytes())

    def _settle(self, error: BaseException) -> Failure:
        """The first failure among all ranks."""
        alarms: list[MPI.Request] = []

        def raise_alarm(waited: float) -> None:
            # Not at once: if all ranks fail together, none needs to be told.
            if waited > _PATIENCE and not alarms and not isinstance(error, _Alarmed):
                alarms.extend(self._comm.Isend(b"", rank, _ALARM) for rank in range(self.size))

        if not isinstance(error, _Outvoted):
            self._vote(1, (), raise_alarm)
        self._drain(alarms)
        own = None if isinstance(error, _Alarmed | _Outvoted) else _described(error, self)
        reports = [report for report in self.collect(own) if report]
        _, kind, message = self.share(min(reports, key=lambda report: report[0], default=None))
        return _KINDS[kind](message)

    def _drain(self, alarms: list[MPI.Request]) -> None:
        """Leave no message in flight: MPI would complain of it, or match it to a later one."""
        for request in filter(None, self._receives):
            request.Cancel()
        unfinished = self._receives + self._sends + alarms
        status = MPI.Status()

        def discard(waited: float) -> None:
            while message := self._comm.Improbe(status=status):
                message.Recv(bytearray(status.Get_count(MPI.BYTE)))

        self._spin(unfinished, discard)
        self._spin([self._comm.Ibarrier()], discard)
        discard(0)
        self._sends, self._receives = [], []
        # A short message may still be on its way, so go on under a new context.
        self._comm = self._comm.Dup()


@contextlib.contextmanager
def together(comm: MPI.Intracomm) -> Iterator[Team]:
    """A team whose ranks all leave this block the same way."""
    private, request = comm.Idup()
    Team._spin([request])
    team = Team(private)
    try:
        yield team
        team.poll()
    except BaseException as error:
        if team.size == 1 and isinstance(error, Failure | KeyboardInterrupt):
            raise
        shared = team._settle(error)
        shared.printed_here = team.is_root
        if not team.is_root:
            _leave_to_root(shared)
        raise shared from (None if isinstance(error, _Alarmed | _Outvoted) else error)
    finally:
        if team._group is not private:
            team._group.Free()
        if team._comm is not private:
            team._comm.Free()
        private.Free()


def _pieces(data: NDArray[Any]) -> list[NDArray[Any]]:
    flat, length = data.reshape(-1), LARGEST_MESSAGE // data.itemsize
    return [flat[start : start + length] for start in range(0, len(flat), length)]


def _encoded(value: Any) -> NDArray[np.uint8]:
    return np.frombuffer(bytearray(json.dumps(value).encode()), dtype=np.uint8)


def _described(error: BaseException, team: Team) -> tuple[int, str, str]:
    """When it happened (the earliest is reported), its kind, and its message."""
    for name, kind in reversed(_KINDS.items()):
        if isinstance(error, kind):
            return getattr(error, "iteration", -1), name, str(error)
    where = f" on rank {team.rank}" if team.size > 1 else ""
    if isinstance(error, MemoryError):
        return -1, "RunError", f"out of memory{where}; use fewer samples, or more nodes"
    frames = traceback.extract_tb(error.__traceback__)
    package = os.path.dirname(os.path.dirname(__file__))
    theirs = [f for f in frames[1:] if package not in f.filename and "-packages" not in f.filename]
    frame = (theirs or frames)[-1]
    place = f"{frame.filename}, line {frame.lineno}, in {frame.name}"
    return -1, "RunError", f"{type(error).__name__}{where}: {error} ({place})"


def _leave_to_root(error: Exception) -> None:
    """If a script does not catch the error, let root alone print it."""
    usual = sys.excepthook

    def hook(kind: type[BaseException], raised: BaseException, trace: Any) -> None:
        if raised is not error:
            usual(kind, raised, trace)

    sys.excepthook = hook
