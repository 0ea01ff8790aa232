"""Messages that can be started again and again, on the same buffers."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

from mpiprox.common.arrays import Ints
from mpiprox.parallel.mpi import MPI


class Channel:
    """Receives from ranks into arrays, and sends ranks some of the `rows` without a copy.

    A long message goes in pieces. Each has a tag of its own, from `first_tag` up, because MPI may
    start a list of requests in any order.
    """

    __slots__ = "receives", "requests", "sends"

    def __init__(
        self,
        comm: MPI.Intracomm,
        first_tag: int,
        receives: list[tuple[int, NDArray[Any]]],
        sends: list[tuple[int, Ints]],
        rows: NDArray[Any],
        largest_message: int,
    ) -> None:
        most = max(1, largest_message // max(1, rows[:1].nbytes))
        self.receives = [
            comm.Recv_init(into[first : first + most], rank, tag)
            for rank, into in receives
            for tag, first in enumerate(range(0, len(into), most), first_tag)
        ]
        self.sends = [
            _send_rows(comm, rows, chosen[first : first + most].tolist(), rank, tag)
            for rank, chosen in sends
            for tag, first in enumerate(range(0, len(chosen), most), first_tag)
        ]
        self.requests = self.receives + self.sends

    def free(self) -> None:
        for request in self.requests:
            request.Free()


def _send_rows(
    comm: MPI.Intracomm, rows: NDArray[Any], chosen: list[int], rank: int, tag: int
) -> MPI.Prequest:
    if chosen[-1] - chosen[0] + 1 == len(chosen):
        return comm.Send_init(rows[chosen[0] : chosen[-1] + 1], rank, tag)
    offsets = [row * rows.strides[0] for row in chosen]
    number = MPI.Datatype.fromcode(rows.dtype.char)
    scattered = number.Create_hindexed_block(rows[0].size, offsets).Commit()
    request = comm.Send_init([rows, 1, scattered], rank, tag)
    scattered.Free()
    return request
