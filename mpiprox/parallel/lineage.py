"""Telling a rank from the processes that it starts, which inherit the launcher's variables.

Between a launcher and a rank there may be wrappers, such as a shell script, so having such a parent
proves nothing. It all comes from Linux's /proc, because the rank need not have imported mpiprox.
"""

import contextlib
import os
import re
import sys
from pathlib import Path

#: A rank may call mpirun, whose own ranks may happen to get the same numbers.
_STARTS_RANKS = re.compile(rb"\((hydra_|mpiexec|mpirun|prte|orte)")


def is_child_of_a_rank(variables: tuple[str, str]) -> bool:
    """Whether this process cannot be the rank that the launcher's `variables` describe."""
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing and multiprocessing.parent_process():
        return True
    lines_to_join_by = None, _line(os.getpid())
    return any(
        b"/mpi4py/MPI" in _read(elder, "maps") or _line(elder) not in lines_to_join_by
        for elder in _elders(variables)
    )


def is_surely_a_rank(variables: tuple[str, str]) -> bool:
    """Whether no process above this one may yet start MPI as the same rank."""
    if not Path("/proc/self").exists() or is_child_of_a_rank(variables):
        return False
    return not any(re.search(rb"python|/libmpi", _read(e, "maps")) for e in _elders(variables))


def _elders(variables: tuple[str, str]) -> set[int]:
    """The processes above this one that were started with the same values of the variables."""
    own = {os.fsencode(f"{name}={os.environ[name]}") for name in variables if name in os.environ}

    def is_elder(process: int) -> bool:
        has_same = own <= set(_read(process, "environ").split(b"\0"))
        return has_same and not _STARTS_RANKS.search(_read(process, "stat"))

    # A process in the background may have lost its parent, but keeps its group.
    found = set(filter(is_elder, {os.getpgrp()} - {os.getpid()}))
    parent = os.getppid()
    while is_elder(parent) and (status := _read(parent, "stat")):
        found.add(parent)
        parent = int(status.rpartition(b")")[2].split()[1])
    return found


def _line(process: int) -> str | None:
    """The socket by which MPICH's launcher or Slurm speaks to a rank. `subprocess` closes it."""
    with contextlib.suppress(OSError, KeyError):
        return os.readlink(f"/proc/{process}/fd/{os.environ['PMI_FD']}")
    return None


def _read(process: int, entry: str) -> bytes:
    try:
        return Path(f"/proc/{process}/{entry}").read_bytes()
    except OSError:
        return b""
