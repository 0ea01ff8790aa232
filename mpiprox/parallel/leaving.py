"""What happens when one rank of a script leaves while the others go on to another run.

It would wait for them in MPI_Finalize, and they for it in their next run. So a rank that leaves
in the ordinary way tells the others, and one that dies of an exception aborts the job.
"""

from __future__ import annotations

import atexit
import importlib
import os
import signal
import sys
import time
from types import TracebackType
from typing import TYPE_CHECKING

from mpiprox.common.console import write
from mpiprox.common.errors import RunError
from mpiprox.parallel.lineage import is_surely_a_rank

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

#: The seconds that other ranks give the one that prints an error. The launcher may kill it as soon
#: as one of them exits.
TIME_TO_PRINT = 3
#: The seconds to wait for MPI to start, when it is started only to be aborted.
_TIME_TO_START = 60


class _RollCall:
    """An allreduce that every rank of the world joins before each run, and once more as it exits.

    One rank's exit thus matches the others' next run, which fails with a message and cannot hang.
    """

    def __init__(self, world: Intracomm) -> None:
        from mpi4py import MPI

        from mpiprox.parallel.waiting import first_nap, wait_for

        self._nap = first_nap(world.size)
        self._process = os.getpid()
        self._comm, request = world.Idup()
        wait_for([request], self._nap)
        #: A rank that is known to have left.
        self.absent: int | None = None
        #: The lowest rank that has not left. It prints the error.
        self.first_present = 0
        atexit.register(self._leave)
        # A script may finalise MPI itself, which first deletes the attributes of COMM_SELF.
        key = MPI.Comm.Create_keyval(delete_fn=lambda *_: self._leave())
        MPI.COMM_SELF.Set_attr(key, None)

    def answer(self, leaving: bool) -> None:
        import numpy as np
        from mpi4py import MPI

        from mpiprox.parallel.waiting import wait_for

        if self.absent is None:
            rank = self._comm.rank
            nobody = self._comm.size
            first = np.array([rank, nobody] if leaving else [nobody, rank])
            wait_for([self._comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN)], self._nap)
            first_absent, self.first_present = first.tolist()
            self.absent = None if first_absent == nobody else first_absent

    def _leave(self) -> None:
        if os.getpid() == self._process and _mpi_is_running() and not _is_aborting:
            self.answer(leaving=True)


_roll_call: _RollCall | None = None
_is_aborting = False
_is_hooked = False


def require_all_present(comm: Intracomm) -> None:
    """Before a run on the whole world, raise if one of its ranks has left the script."""
    from mpi4py import MPI

    global _roll_call
    if comm != MPI.COMM_WORLD or comm.size == 1:
        return
    if _roll_call is None:
        _roll_call = _RollCall(comm)
    _roll_call.answer(leaving=False)
    if _roll_call.absent is not None:
        error = RunError(f"rank {_roll_call.absent} has left the script, so no run can start")
        error.printed_here = comm.rank == _roll_call.first_present
        error.raised_everywhere = True
        raise error


def end_job_on_uncaught_exception() -> None:
    """Extend `sys.excepthook` to abort the job, unless all ranks have raised together."""
    global _is_hooked
    if _is_hooked:
        return
    _is_hooked = True
    usual = sys.excepthook
    process = os.getpid()

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        # Ranks that fail together in a run have agreed on which of them prints.
        prints = getattr(error, "printed_here", None) is not False
        if prints:
            usual(kind, error, trace)
        if os.getpid() == process and not getattr(error, "raised_everywhere", False):
            time.sleep(0 if prints else TIME_TO_PRINT)
            _end_job(getattr(error, "exit_code", 1))

    sys.excepthook = hook


def _end_job(status: int) -> None:
    """Arrange for MPI_Abort to be called as this process exits."""
    global _is_aborting
    is_awaited = "PMI_SIZE" in os.environ and "mpi4py.MPI" not in sys.modules
    if is_awaited and is_surely_a_rank(("PMI_SIZE", "PMI_RANK")):
        # The launchers of MPICH and Intel MPI leave the others waiting for MPI to start, so it has
        # to start before it can be aborted. If they never start it, SIGALRM ends this process.
        write(sys.stdout, "")
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(_TIME_TO_START)
        importlib.import_module("mpi4py.MPI")
    if _mpi_is_running():
        from mpi4py import MPI, run

        if MPI.COMM_WORLD.size > 1:
            _is_aborting = True
            run.set_abort_status(status)


def _mpi_is_running() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and not mpi.Is_finalized())
