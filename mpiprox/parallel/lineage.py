"""Telling a rank from the processes that it starts, which inherit the launcher's variables.

An ancestor with the same variables may be the real rank, or just a wrapper such as a shell script.
It is taken for the rank if it has loaded mpi4py, or holds a socket to the launcher that this
process lacks. This is read from Linux's /proc, as the ancestor need not have imported mpiprox.
"""

import contextlib
import os
import re
import sys
from pathlib import Path

#: The search stops at a launcher: a rank may call mpirun, whose ranks may get the same numbers.
_LAUNCHER = re.compile(rb"\((hydra_|mpiexec|mpirun|prte|orte)")


def is_child_of_a_rank(variables: tuple[str, str]) -> bool:
    """Whether this process cannot be the rank that the launcher's `variables` describe."""
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing and multiprocessing.parent_process():
        return True
    usable_sockets = None, _pmi_socket(os.getpid())
    return any(
        b"/mpi4py/MPI" in _read(ancestor, "maps") or _pmi_socket(ancestor) not in usable_sockets
        for ancestor in _ancestors(variables)
    )


def is_surely_a_rank(variables: tuple[str, str]) -> bool:
    """Whether no process above this one may yet start MPI as the same rank."""
    if not Path("/proc/self").exists() or is_child_of_a_rank(variables):
        return False
    libraries = (_read(ancestor, "maps") for ancestor in _ancestors(variables))
    return not any(re.search(rb"python|/libmpi", loaded) for loaded in libraries)


def _ancestors(variables: tuple[str, str]) -> set[int]:
    """The processes above this one that were started with the same values of the variables."""
    own = {os.fsencode(f"{name}={os.environ[name]}") for name in variables if name in os.environ}

    def is_ancestor(process: int) -> bool:
        has_same = own <= set(_read(process, "environ").split(b"\0"))
        return has_same and not _LAUNCHER.search(_read(process, "stat"))

    # A process in the background may have lost its parent, but keeps its process group.
    found = set(filter(is_ancestor, {os.getpgrp()} - {os.getpid()}))
    parent = os.getppid()
    while is_ancestor(parent) and (status := _read(parent, "stat")):
        found.add(parent)
        parent = int(status.rpartition(b")")[2].split()[1])
    return found


def _pmi_socket(process: int) -> str | None:
    """The socket by which MPICH's launcher or Slurm speaks to a rank. `subprocess` closes it."""
    with contextlib.suppress(OSError, KeyError):
        return os.readlink(f"/proc/{process}/fd/{os.environ['PMI_FD']}")
    return None


def _read(process: int, entry: str) -> bytes:
    try:
        return Path(f"/proc/{process}/{entry}").read_bytes()
    except OSError:
        return b""
