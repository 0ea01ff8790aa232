"""Starting MPI, and noticing when the launcher belongs to another MPI."""

from __future__ import annotations

import os
import sys
import warnings
from typing import TYPE_CHECKING

from mpiprox.common.errors import InputError
from mpiprox.parallel.lineage import is_child_of_a_rank

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# The launchers' variables for size and rank. Slurm's come last: mpirun itself may use srun.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launcher() -> tuple[str, int, int]:
    """The launcher's variable for the size, that size, and this rank. It does not start MPI."""
    variables = _variables()
    if variables is None or _is_on_its_own():
        return "", 1, 0
    size, rank = variables
    return size, int(os.environ[size]), int(os.environ.get(rank) or 0)


def _variables() -> tuple[str, str] | None:
    return next((pair for pair in _LAUNCHERS if os.environ.get(pair[0], "").isdecimal()), None)


def _is_on_its_own() -> bool:
    """Whether this process has a launcher's variables, but is not one of its ranks."""
    variables = _variables()
    return _is_typed_in_slurms_shell() or bool(variables and is_child_of_a_rank(variables))


def _is_typed_in_slurms_shell() -> bool:
    """`srun -n 2 --pty bash` counts two tasks, but a command in that shell is on its own."""
    environment = os.environ
    by_mpirun = "MPI_LOCALNRANKS" in environment or "OMPI_COMM_WORLD_SIZE" in environment
    is_task = environment.get("SLURM_TASK_PID") == str(os.getpid())
    is_first = environment.get("SLURM_PROCID") == "0"
    return "SLURM_PTY_PORT" in environment and is_first and not (by_mpirun or is_task)


def world() -> Intracomm:
    """MPI_COMM_WORLD, with MPI started. Refuses a launcher that belongs to another MPI."""
    if _is_on_its_own():
        _leave_the_launcher()
    variable, size, _ = launcher()
    # Under Open MPI's launcher MPICH aborts as it starts, so see which library it is first.
    starts_by_hand = variable.startswith("OMPI") and "mpi4py.MPI" not in sys.modules
    try:
        import mpi4py

        if starts_by_hand:
            mpi4py.rc(initialize=False, finalize=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}); load your site's MPI "
            "module, or `pip install mpich`"
        ) from None
    is_mismatched = starts_by_hand and library().startswith("MPICH")
    if starts_by_hand and not is_mismatched:
        MPI.Init_thread()
    if is_mismatched or (size > 1 and MPI.COMM_WORLD.size == 1):
        raise InputError(
            f"the launcher started {size} processes ({variable}), but each is alone in its MPI "
            f"world. Use the mpirun of {library()}, or give srun the right --mpi (pmi2 for MPICH, "
            "pmix for Open MPI)"
        )
    return MPI.COMM_WORLD


def _leave_the_launcher() -> None:
    """Unset the launcher's variables, so that MPI starts alone and waits for no other rank."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        raise InputError(
            "a process that was forked from a rank shares its MPI, and cannot make runs; start it "
            'with multiprocessing.get_context("spawn")'
        )
    for name in list(os.environ):
        if name.startswith(("PMI_", "PMIX_", "OMPI_COMM_WORLD_")):
            del os.environ[name]


def library() -> str:
    """The name and version of the MPI library."""
    from mpi4py import MPI

    return " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0").split())


def usable_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))
