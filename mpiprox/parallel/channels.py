"""Persistent MPI requests for the messages of one round."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

from mpiprox.common.arrays import Ints
from mpiprox.parallel.mpi import MPI


class Channel:
    """The persistent requests of one round, which can be started any number of times.

    `receives` pairs each source rank with the array that it fills. `sends` pairs each destination
    with sorted indices along the first axis of `buffer`, which are sent without being packed.

    A message above `largest_message` bytes goes in chunks. Each has a tag of its own, from
    `first_tag` up, because MPI_Startall may start the requests in any order.
    """

    __slots__ = "receives", "requests", "sends"

    def __init__(
        self,
        comm: MPI.Intracomm,
        first_tag: int,
        receives: list[tuple[int, NDArray[Any]]],
        sends: list[tuple[int, Ints]],
        buffer: NDArray[Any],
        largest_message: int,
    ) -> None:
        per_chunk = max(1, largest_message // max(1, buffer[:1].nbytes))
        self.receives = [
            comm.Recv_init(into[first : first + per_chunk], rank, tag)
            for rank, into in receives
            for tag, first in enumerate(range(0, len(into), per_chunk), first_tag)
        ]
        self.sends = [
            _send_init(comm, buffer, indices[first : first + per_chunk].tolist(), rank, tag)
            for rank, indices in sends
            for tag, first in enumerate(range(0, len(indices), per_chunk), first_tag)
        ]
        self.requests = self.receives + self.sends

    def free(self) -> None:
        for request in self.requests:
            request.Free()


def _send_init(
    comm: MPI.Intracomm, buffer: NDArray[Any], indices: list[int], rank: int, tag: int
) -> MPI.Prequest:
    """A request for buffer[indices]: a slice if they are consecutive, else a derived datatype."""
    if indices[-1] - indices[0] + 1 == len(indices):
        return comm.Send_init(buffer[indices[0] : indices[-1] + 1], rank, tag)
    offsets = [index * buffer.strides[0] for index in indices]
    element = MPI.Datatype.fromcode(buffer.dtype.char)
    scattered = element.Create_hindexed_block(buffer[0].size, offsets).Commit()
    request = comm.Send_init([buffer, 1, scattered], rank, tag)
    scattered.Free()
    return request
