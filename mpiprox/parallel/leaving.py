"""What happens when one rank of a script leaves while the others go on to another run.

MPI would have it wait for the others as it exits, and have them wait for it in their next run.
"""

import atexit
import importlib
import os
import signal
import sys
import time
from typing import Any

from mpiprox.common.console import write
from mpiprox.common.errors import RunError
from mpiprox.parallel.lineage import is_surely_a_rank

#: A launcher may kill the rank that prints a message as soon as another one exits with an error.
TIME_TO_PRINT = 3
_TIME_TO_START = 60


class _RollCall:
    """All ranks of the world answer it before each run, and as they exit."""

    def __init__(self, world: Any) -> None:
        from mpi4py import MPI

        from mpiprox.parallel.waiting import first_nap, wait_for

        self._nap, self._process = first_nap(world.size), os.getpid()
        self._comm, request = world.Idup()
        wait_for([request], self._nap)
        #: A rank that is known to have left.
        self.absent: int | None = None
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
            rank, nobody = self._comm.rank, self._comm.size
            first = np.array([rank, nobody] if leaving else [nobody, rank])
            wait_for([self._comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN)], self._nap)
            first_absent, self.first_present = first.tolist()
            self.absent = None if first_absent == nobody else first_absent

    def _leave(self) -> None:
        if os.getpid() == self._process and _mpi_is_running() and not _is_aborting:
            self.answer(leaving=True)


_roll_call: _RollCall | None = None
_is_aborting = _is_hooked = False


def require_all_present(comm: Any) -> None:
    from mpi4py import MPI

    global _roll_call
    if comm != MPI.COMM_WORLD or comm.size == 1:
        return
    if _roll_call is None:
        _roll_call = _RollCall(comm)
    _roll_call.answer(leaving=False)
    if _roll_call.absent is not None:
        error = RunError(f"rank {_roll_call.absent} has left the script, so no run can start")
        error.printed_here, error.raised_everywhere = comm.rank == _roll_call.first_present, True
        raise error


def end_job_on_uncaught_exception() -> None:
    global _is_hooked
    if _is_hooked:
        return
    _is_hooked, usual, process = True, sys.excepthook, os.getpid()

    def hook(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        # Ranks that fail together in a run have agreed on which of them prints.
        prints = getattr(error, "printed_here", None) is not False
        if prints:
            usual(kind, error, trace)
        if os.getpid() == process and not getattr(error, "raised_everywhere", False):
            time.sleep(0 if prints else TIME_TO_PRINT)
            _end_job(getattr(error, "exit_code", 1))

    sys.excepthook = hook


def _end_job(status: int) -> None:
    """As this process exits."""
    global _is_aborting
    is_awaited = "PMI_SIZE" in os.environ and "mpi4py.MPI" not in sys.modules
    if is_awaited and is_surely_a_rank(("PMI_SIZE", "PMI_RANK")):
        # The launchers of MPICH and Intel MPI leave the others waiting for MPI to start, so it has
        # to start before it can be aborted. If they never start it, the alarm ends this process.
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
