"""Refusing a run that cannot fit in memory, before anything large is allocated."""

import contextlib
import os
import re
import resource
from pathlib import Path

from mpiprox.errors import InputError

#: The graph, the plans and the draws made in advance.
_BYTES_PER_USER = 600
_BYTES_PER_POINT = 400


def available_bytes() -> int:
    """The least of the host's free memory and the limits of this process's control groups."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError):
        if free := re.search(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text()):
            limits.append(1024 * int(free[1]))
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for level in group, *group.parents:
                for file in f"{level}/memory.max", f"memory/{level}/memory.limit_in_bytes":
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limits)


def require_memory(
    shape: tuple[int, int, int], copies: int, data_per_user: int, ranks: int, ranks_here: int
) -> None:
    """`copies` counts the arrays the size of all estimates; `ranks_here` share this host."""
    users, samples, dimension = shape
    spread = users * (samples * (8 * dimension * copies + _BYTES_PER_POINT) + data_per_user)
    per_rank = spread // ranks + users * _BYTES_PER_USER
    needed, available = per_rank * ranks_here, available_bytes()
    if 0 <= (own_limit := resource.getrlimit(resource.RLIMIT_AS)[0]) < per_rank:
        needed, available = per_rank, own_limit
    if needed > available:
        raise InputError(
            f"{users:,} users × {samples:,} samples × {dimension:,} coordinates need about "
            f"{needed / 2**30:,.1f} GiB of memory on this host, which has "
            f"{available / 2**30:,.1f} GiB; use fewer samples, or more hosts"
        )
