"""The package's communicator, and how all its ranks raise together when one of them fails.

Every `allreduce_max` carries a flag that says "this rank has failed". A rank with an exception
joins the next one with its flag set. Ranks that are waiting for its messages would never get
there, so it also sends every rank an *alarm*, an empty message that long waits probe for. Once
all have seen the flag, they cancel their requests, agree on the earliest failure, and raise it.
Nothing calls MPI_Abort, so a script can catch the error and go on using MPI.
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

_DATA_TAG = 0
_ALARM_TAG = 1
_LOCKSTEP_TAG = 2
#: A channel uses this tag and those above it, one for each chunk of a long message.
_FIRST_CHANNEL_TAG = 3
#: Every `allreduce_max` is padded to this many values, so that a failed rank can join any of them.
_MOST_VALUES = 8
#: In bytes. Counts above 2³¹ fail in some MPI libraries.
LARGEST_MESSAGE = 2**30
#: The children of a rank in `tree_allreduce`, and the bytes that it takes from each at once.
_FAN_OUT = 48
_REDUCTION_CHUNK_BYTES = 2**18


class _AlarmReceived(BaseException):
    """Another rank has failed, and this one must still join the allreduce that says so."""


class _FailureFlagged(BaseException):
    """An allreduce has shown that another rank failed."""


class Communicator:
    """An MPI communicator on which one rank's exception cannot leave the others waiting.

    Get one from `together`. It owns a private duplicate of the caller's communicator, the pending
    requests of `send` and `receive`, and the open channels. Every MPI call is non-blocking, and
    completed by `waiting.wait_for`, so signals are handled during a wait. Nothing is pickled:
    arrays travel as buffers, and other values as JSON. Root is rank 0.

    `allreduce_max`, `barrier` and `broadcast` are MPI collectives, at which all ranks learn of a
    failure. The other reductions and gathers are made of point-to-point messages, and an alarm
    interrupts them.
    """

    def __init__(self, mpi_comm: MPI.Intracomm) -> None:
        self._mpi = mpi_comm
        self.rank = mpi_comm.rank
        self.size = mpi_comm.size
        self.is_root = self.rank == 0
        #: On root, each rank's host and usable cores.
        self.places: list[tuple[str, list[int]]] = []
        #: The seconds that a wait sleeps between tests; zero unless ranks share cores.
        self.nap = first_nap(self.size)
        self.lockstep = Lockstep(_LOCKSTEP_TAG)
        self._channels: set[Channel] = set()
        self._sends: list[MPI.Request] = []
        self._receives: list[MPI.Request] = []
        self._alarms: list[MPI.Request] = []

    def find_places(self) -> None:
        """Gather where the ranks run, and set each one's nap by how crowded its host is."""
        self.places = self.gather([os.uname().nodename, usable_cores()])
        self.nap = self.broadcast(naps(self.places))[self.rank]

    @property
    def ranks_here(self) -> int:
        """On root, how many ranks share its host."""
        return sum(host == self.places[0][0] for host, _ in self.places) or 1

    def duplicate(self) -> contextlib.AbstractContextManager[Communicator]:
        """`together` on the same ranks. This communicator stays usable if that one fails."""
        return together(self._mpi)

    @contextlib.contextmanager
    def first(self, count: int) -> Iterator[Communicator | None]:
        """`together` on the first so many ranks. All must call it, and the others get None."""
        # A split blocks, so no rank may have failed before it.
        self.barrier()
        is_among = self.rank < count
        part = self._mpi.Split(is_among, self.rank)
        try:
            with together(MPI.Intracomm(part)) if is_among else contextlib.nullcontext() as comm:
                yield comm
        finally:
            part.Free()

    # Point to point

    def send(self, data: NDArray[Any], rank: int) -> None:
        """Start sending a C-ordered array. It must stay as it is until `wait` returns."""
        for chunk in _chunks(data, LARGEST_MESSAGE):
            self._sends.append(self._mpi.Isend(chunk, rank, _DATA_TAG))

    def receive(self, data: NDArray[Any], rank: int) -> None:
        """Start receiving into a C-ordered array. It is filled when `wait` returns."""
        for chunk in _chunks(data, LARGEST_MESSAGE):
            self._receives.append(self._mpi.Irecv(chunk, rank, _DATA_TAG))

    def wait(self) -> None:
        """Complete every `send` and `receive`."""
        self._wait_for(self._receives + self._sends, self.raise_if_alarmed)
        self._sends = []
        self._receives = []

    def send_value(self, value: object, rank: int) -> None:
        """Start sending something that is expressible in JSON."""
        data = _encoded(value)
        self.send(np.array([len(data)]), rank)
        self.send(data, rank)

    def receive_value(self, rank: int) -> Any:
        """Wait for what that rank gave to `send_value`."""
        length = np.zeros(1, dtype=np.int64)
        self.receive(length, rank)
        self.wait()
        data = np.empty(length[0], dtype=np.uint8)
        self.receive(data, rank)
        self.wait()
        return json.loads(data.tobytes())

    # Persistent requests, for the neighbour exchange

    def open(
        self,
        receives: list[tuple[int, NDArray[Any]]],
        sends: list[tuple[int, Ints]],
        buffer: NDArray[Any],
    ) -> Channel:
        """A new `Channel`, whose requests are cancelled if a rank fails."""
        channel = Channel(self._mpi, _FIRST_CHANNEL_TAG, receives, sends, buffer, LARGEST_MESSAGE)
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
        wait_for(requests, self.nap, self.raise_if_alarmed)

    # Collectives

    def allreduce_max(self, *values: float) -> list[float]:
        """The largest of each of up to eight values over all ranks. Raises if one has failed."""
        if self.size == 1:
            return [float(value) for value in values]
        failed, *largest = self._allreduce_with_flag(False, values, self._check_lockstep)
        if failed:
            raise _FailureFlagged
        return largest[: len(values)]

    def barrier(self) -> None:
        """Wait for all ranks. Raises if one has failed."""
        self.allreduce_max()

    def tree_allreduce(self, data: NDArray[Any], operation: np.ufunc, ranks: range) -> None:
        """Reduce an array over some ranks, in place on each of them.

        It goes up and down a wide tree, which has fewer stages than MPI's allreduce. On an
        oversubscribed host, each stage lasts until every rank has had a time slice.
        """
        if len(ranks) == 1:
            return
        node = ranks.index(self.rank)
        children = ranks[_FAN_OUT * node + 1 : _FAN_OUT * (node + 1) + 1]
        for chunk in _chunks(data, _REDUCTION_CHUNK_BYTES):
            parts = np.empty((len(children), len(chunk)), data.dtype)
            for child, part in zip(children, parts, strict=True):
                self.receive(part, child)
            self.wait()
            for part in parts:
                operation(chunk, part, out=chunk)
            if node:
                parent = ranks[(node - 1) // _FAN_OUT]
                self.send(chunk.copy(), parent)
                self.receive(chunk, parent)
                self.wait()
            for child in children:
                self.send(chunk, child)
            self.wait()

    def gather_array(self, data: NDArray[Any]) -> list[NDArray[Any]]:
        """On root, every rank's array, whose first axes may differ in length; elsewhere []."""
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

    def gather(self, value: object) -> list[Any]:
        """On root, every rank's value, which must be expressible in JSON; elsewhere []."""
        return [json.loads(part.tobytes()) for part in self.gather_array(_encoded(value))]

    def broadcast(self, value: object) -> Any:
        """Root's value on every rank; it must be expressible in JSON."""
        data = _encoded(value if self.is_root else None)
        (length,) = self.allreduce_max(len(data) if self.is_root else 0)
        if not self.is_root:
            data = np.empty(int(length), dtype=np.uint8)
        self.broadcast_array(data)
        return json.loads(data.tobytes())

    def broadcast_array(self, data: NDArray[Any]) -> None:
        """Root's C-ordered array into the others'.

        An alarm cannot interrupt it, so call it right after a `barrier` or a `broadcast`.
        """
        for chunk in _chunks(data, LARGEST_MESSAGE):
            self._wait_for([self._mpi.Ibcast(chunk)])

    def broadcast_by_messages(self, value: object) -> Any:
        """As `broadcast`, but point to point. It is for a method's calls, which a faulty method may
        make on some ranks only: an MPI collective could not then be cancelled."""
        everyone = range(self.size)
        data = _encoded(value) if self.is_root else np.empty(0, np.uint8)
        length = np.array([len(data)])
        self.tree_allreduce(length, np.maximum, everyone)
        if not self.is_root:
            data = np.zeros(length[0], np.uint8)
        self.tree_allreduce(data, np.maximum, everyone)
        return json.loads(data.tobytes())

    # Failing together

    def is_alarmed(self) -> bool:
        """Whether another rank has failed, and is waiting for this one."""
        return self._mpi.Iprobe(MPI.ANY_SOURCE, _ALARM_TAG)

    def raise_if_alarmed(self) -> None:
        """If another rank has failed, unwind to `together`, which raises that rank's error."""
        self._check_lockstep()
        if self.is_alarmed():
            raise _AlarmReceived

    def _check_lockstep(self) -> None:
        if self.lockstep.is_broken(self._mpi):
            self._send_alarms()

    def _send_alarms(self) -> None:
        if not self._alarms:
            self._alarms = [self._mpi.Isend(b"", rank, _ALARM_TAG) for rank in range(self.size)]

    def _wait_for(
        self, requests: Sequence[MPI.Request], on_long_wait: Callable[[], None] | None = None
    ) -> None:
        wait_for(requests, self.nap, on_long_wait)

    def _allreduce_with_flag(
        self, failed: bool, values: tuple[float, ...], on_long_wait: Callable[[], None] | None
    ) -> list[float]:
        data = np.zeros(1 + _MOST_VALUES)
        data[: 1 + len(values)] = failed, *values
        self._wait_for([self._mpi.Iallreduce(MPI.IN_PLACE, data, MPI.MAX)], on_long_wait)
        return data.tolist()

    def _agree_on_failure(self, error: BaseException) -> Failure:
        """The earliest failure on any rank. Each rank calls this with the exception it caught."""
        self.lockstep.close()
        if not isinstance(error, _FailureFlagged):
            # Alarms go out only after a long wait: if all ranks fail at once, none is needed.
            on_long_wait = None if isinstance(error, _AlarmReceived) else self._send_alarms
            self._allreduce_with_flag(True, (), on_long_wait)
        self._drain()
        error = self.lockstep.error or error
        own = None
        if not isinstance(error, _AlarmReceived | _FailureFlagged):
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

        def discard_incoming() -> None:
            while message := self._mpi.Improbe(status=status):
                message.Recv(bytearray(status.Get_count(MPI.BYTE)))

        self._wait_for(unfinished, discard_incoming)
        self._wait_for([self._mpi.Ibarrier()], discard_incoming)
        discard_incoming()
        self._sends = []
        self._receives = []
        # An eager send completes before it arrives. On a new communicator it can match nothing.
        self._mpi = self._mpi.Dup()


@contextlib.contextmanager
def together(mpi_comm: MPI.Intracomm) -> Iterator[Communicator]:
    """A communicator for a `with` statement that all ranks finish, or leave with one `Failure`."""
    private, request = mpi_comm.Idup()
    wait_for([request], first_nap(mpi_comm.size))
    comm = Communicator(private)
    try:
        comm.find_places()
        yield comm
        (has_stray_messages,) = comm.allreduce_max(comm.lockstep.close())
        if has_stray_messages:
            comm._drain()
    except BaseException as error:
        if comm.size == 1 and isinstance(error, Failure | KeyboardInterrupt):
            raise
        agreed = comm._agree_on_failure(error)
        agreed.printed_here = comm.is_root
        agreed.raised_everywhere = comm.size == MPI.COMM_WORLD.size
        # Only an unexpected exception has a traceback that is worth showing.
        is_expected = isinstance(error, _AlarmReceived | _FailureFlagged | Failure)
        raise agreed from (None if is_expected else error)
    finally:
        comm.close_all()
        if comm._mpi is not private:
            comm._mpi.Free()
        private.Free()


def on_its_own() -> contextlib.AbstractContextManager[Communicator]:
    """`together` on MPI_COMM_SELF."""
    return together(MPI.COMM_SELF)


def _chunks(data: NDArray[Any], most_bytes: int) -> list[NDArray[Any]]:
    flat = data.reshape(-1)
    length = most_bytes // data.itemsize
    return [flat[start : start + length] for start in range(0, len(flat), length)]


def _encoded(value: object) -> NDArray[np.uint8]:
    return np.frombuffer(bytearray(json.dumps(value, default=str).encode()), dtype=np.uint8)
