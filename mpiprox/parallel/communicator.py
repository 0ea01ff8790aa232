"""The ranks of one job: their messages, and how they end together when one of them fails.

A rank that fails joins the next `poll` with its flag raised. Ranks that wait for its messages
would never get there, so it also sends them an alarm, which every wait listens for. Then all
learn the first failure and raise it. Nothing is aborted, so the communicator stays usable.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiprox.common.arrays import Ints
from mpiprox.common.errors import Failure
from mpiprox.parallel import failures
from mpiprox.parallel.channels import Channel
from mpiprox.parallel.lockstep import Lockstep
from mpiprox.parallel.mpi import MPI
from mpiprox.parallel.waiting import first_nap, naps, wait_for
from mpiprox.parallel.world import usable_cores

#: The tags. The pieces of the estimates take all from theirs up.
_DATA, _ALARM, _PLACE, _ESTIMATES = range(4)
_POLL_SLOTS = 8
#: Counts above 2³¹ fail in some MPI libraries.
LARGEST_MESSAGE = 2**30
_FAN_OUT, _COMBINED_AT_ONCE = 48, 2**18


class _Alarmed(BaseException):
    """Another rank has failed, and this one has not yet joined the poll that says so."""


class _Outvoted(BaseException):
    """A poll has shown that another rank failed."""


class Communicator:
    def __init__(self, mpi_comm: MPI.Intracomm) -> None:
        self._mpi = mpi_comm
        self.rank, self.size = mpi_comm.rank, mpi_comm.size
        self.is_root = self.rank == 0
        #: On root, each rank's host and usable cores.
        self.places: list[tuple[str, list[int]]] = []
        #: How long a wait sleeps between tests; zero unless ranks share cores.
        self.nap = first_nap(self.size)
        self._channels: set[Channel] = set()
        self._sends: list[MPI.Request] = []
        self._receives: list[MPI.Request] = []
        self._alarms: list[MPI.Request] = []
        self.lockstep = Lockstep(_PLACE)

    def send(self, data: NDArray[Any], rank: int) -> None:
        """Start sending a C-ordered array. It must stay as it is until `wait` returns."""
        for piece in _pieces(data, LARGEST_MESSAGE):
            self._sends.append(self._mpi.Isend(piece, rank, _DATA))

    def receive(self, data: NDArray[Any], rank: int) -> None:
        for piece in _pieces(data, LARGEST_MESSAGE):
            self._receives.append(self._mpi.Irecv(piece, rank, _DATA))

    def wait(self) -> None:
        """Complete everything that was started."""
        self._spin(self._receives + self._sends, self.heed_alarm)
        self._sends, self._receives = [], []

    def open(
        self,
        receives: list[tuple[int, NDArray[Any]]],
        sends: list[tuple[int, Ints]],
        rows: NDArray[Any],
    ) -> Channel:
        channel = Channel(self._mpi, _ESTIMATES, receives, sends, rows, LARGEST_MESSAGE)
        self._channels.add(channel)
        return channel

    def close(self, channel: Channel) -> None:
        self._channels.remove(channel)
        channel.free()

    def close_all(self) -> None:
        for channel in list(self._channels):
            self.close(channel)

    @staticmethod
    def start(requests: list[MPI.Prequest]) -> None:
        MPI.Prequest.Startall(requests)

    def wait_on(self, requests: list[MPI.Prequest]) -> None:
        wait_for(requests, self.nap, self.heed_alarm)

    def is_alarmed(self) -> bool:
        """Whether another rank has failed, and is waiting for this one to join a poll."""
        return self._mpi.Iprobe(MPI.ANY_SOURCE, _ALARM)

    def heed_alarm(self) -> None:
        """If another rank has failed, break off to join it."""
        self._compare_places()
        if self.is_alarmed():
            raise _Alarmed

    def _compare_places(self) -> None:
        if self.lockstep.is_broken(self._mpi):
            self._raise_alarm()

    def _raise_alarm(self) -> None:
        if not self._alarms:
            self._alarms = [self._mpi.Isend(b"", rank, _ALARM) for rank in range(self.size)]

    def _spin(
        self, requests: Sequence[MPI.Request], look: Callable[[], None] | None = None
    ) -> None:
        wait_for(requests, self.nap, look)

    def introduce(self) -> None:
        """Learn where the ranks run."""
        self.places = self.gather([os.uname().nodename, usable_cores()])
        self.nap = self.broadcast(naps(self.places))[self.rank]

    @property
    def ranks_here(self) -> int:
        """On root, how many ranks share its host."""
        return sum(host == self.places[0][0] for host, _ in self.places) or 1

    def within(self) -> contextlib.AbstractContextManager[Communicator]:
        """The same ranks as a new team, for a block after which they go on even if it fails."""
        return together(self._mpi)

    def allreduce_max(self, *values: float) -> list[float]:
        """The largest of each value over all ranks."""
        if self.size == 1:
            return [float(value) for value in values]
        failed, *largest = self._vote(0, values, self._compare_places)
        if failed:
            raise _Outvoted
        return largest[: len(values)]

    def _vote(
        self, failed: int, values: tuple[float, ...], look: Callable[[], None] | None = None
    ) -> list[float]:
        ballot = np.zeros(1 + _POLL_SLOTS)
        ballot[: 1 + len(values)] = failed, *values
        self._spin([self._mpi.Iallreduce(MPI.IN_PLACE, ballot, MPI.MAX)], look)
        return ballot.tolist()

    def allreduce(self, data: NDArray[Any], operation: np.ufunc, ranks: range) -> None:
        """Reduce an array over some ranks, in place on each of them.

        It goes up and down a flat tree. That takes fewer rounds than MPI's all-reduce, and on an
        oversubscribed host a round costs a turn of every rank.
        """
        if len(ranks) == 1:
            return
        place = ranks.index(self.rank)
        children = ranks[_FAN_OUT * place + 1 : _FAN_OUT * (place + 1) + 1]
        for piece in _pieces(data, _COMBINED_AT_ONCE):
            parts = np.empty((len(children), len(piece)), data.dtype)
            for child, part in zip(children, parts, strict=True):
                self.receive(part, child)
            self.wait()
            for part in parts:
                operation(piece, part, out=piece)
            if place:
                parent = ranks[(place - 1) // _FAN_OUT]
                self.send(piece.copy(), parent)
                self.receive(piece, parent)
                self.wait()
            for child in children:
                self.send(piece, child)
            self.wait()

    def gather_array(self, data: NDArray[Any]) -> list[NDArray[Any]]:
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

    def gather(self, value: Any) -> list[Any]:
        """On root, every rank's value, which must be expressible in JSON."""
        return [json.loads(part.tobytes()) for part in self.gather_array(_encoded(value))]

    def broadcast(self, value: Any) -> Any:
        """Root's value on every rank; it must be expressible in JSON."""
        data = _encoded(value if self.is_root else None)
        (length,) = self.allreduce_max(len(data) if self.is_root else 0)
        if not self.is_root:
            data = np.empty(int(length), dtype=np.uint8)
        self.broadcast_array(data)
        return json.loads(data.tobytes())

    def broadcast_array(self, data: NDArray[Any]) -> None:
        """Root's C-ordered array into the others'. All ranks must just have met in a poll."""
        for piece in _pieces(data, LARGEST_MESSAGE):
            self._spin([self._mpi.Ibcast(piece)])

    def send_value(self, value: Any, rank: int) -> None:
        """Start sending something that is expressible in JSON."""
        data = _encoded(value)
        self.send(np.array([len(data)]), rank)
        self.send(data, rank)

    def receive_value(self, rank: int) -> Any:
        self.receive(length := np.zeros(1, dtype=np.int64), rank)
        self.wait()
        self.receive(data := np.empty(length[0], dtype=np.uint8), rank)
        self.wait()
        return json.loads(data.tobytes())

    def broadcast_by_messages(self, value: Any) -> Any:
        """As `share`, but by messages, whose waits can be broken off if a rank never joins."""
        data = _encoded(value) if self.is_root else np.empty(0, np.uint8)
        self.allreduce(length := np.array([len(data)]), np.maximum, range(self.size))
        if not self.is_root:
            data = np.zeros(length[0], np.uint8)
        self.allreduce(data, np.maximum, range(self.size))
        return json.loads(data.tobytes())

    def _settle(self, error: BaseException) -> Failure:
        """The first failure among all ranks."""
        self.lockstep.close()
        if not isinstance(error, _Outvoted):
            # Only after a while: if all ranks fail together, none needs to be told.
            self._vote(1, (), None if isinstance(error, _Alarmed) else self._raise_alarm)
        self._drain()
        error = self.lockstep.error or error
        own = None
        if not isinstance(error, _Alarmed | _Outvoted):
            own = failures.described(error, self.rank if self.size > 1 else None)
        return failures.as_failure(self.broadcast(failures.earliest(self.gather(own))))

    def _drain(self) -> None:
        """Leave no message in flight: MPI would complain of it, or match it to a later one."""
        for channel in self._channels:
            self._receives += channel.receives
            self._sends += channel.sends
        for request in self._receives:
            if not request.Test():
                request.Cancel()
        unfinished = self._receives + self._sends + self._alarms + self.lockstep.sends
        status = MPI.Status()

        def discard() -> None:
            while message := self._mpi.Improbe(status=status):
                message.Recv(bytearray(status.Get_count(MPI.BYTE)))

        self._spin(unfinished, discard)
        self._spin([self._mpi.Ibarrier()], discard)
        discard()
        self._sends, self._receives = [], []
        # A short message may still be on its way, so go on under a new context.
        self._mpi = self._mpi.Dup()


@contextlib.contextmanager
def together(mpi_comm: MPI.Intracomm) -> Iterator[Communicator]:
    """A team whose ranks all leave this block the same way."""
    private, request = mpi_comm.Idup()
    wait_for([request], first_nap(mpi_comm.size))
    comm = Communicator(private)
    try:
        comm.introduce()
        yield comm
        if comm.allreduce_max(comm.lockstep.close())[0]:
            comm._drain()
    except BaseException as error:
        if comm.size == 1 and isinstance(error, Failure | KeyboardInterrupt):
            raise
        shared = comm._settle(error)
        shared.printed_here = comm.is_root
        shared.raised_everywhere = comm.size == MPI.COMM_WORLD.size
        raise shared from (None if isinstance(error, _Alarmed | _Outvoted | Failure) else error)
    finally:
        comm.close_all()
        if comm._mpi is not private:
            comm._mpi.Free()
        private.Free()


def on_its_own() -> contextlib.AbstractContextManager[Communicator]:
    """A team of this rank alone."""
    return together(MPI.COMM_SELF)


def _pieces(data: NDArray[Any], size: int) -> list[NDArray[Any]]:
    flat, length = data.reshape(-1), size // data.itemsize
    return [flat[start : start + length] for start in range(0, len(flat), length)]


def _encoded(value: Any) -> NDArray[np.uint8]:
    return np.frombuffer(bytearray(json.dumps(value, default=str).encode()), dtype=np.uint8)
