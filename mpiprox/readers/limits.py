"""Refusing what cannot fit in memory, before the work is done or the memory is taken."""

import contextlib
import os
import re
import resource
from pathlib import Path

from mpiprox.common.errors import InputError
from mpiprox.readers.once import current_broadcaster

#: The most one-way links of a network, and so the most entries of its matrix.
MOST_LINKS = 50_000_000
#: The most classes of a target, and the most different values in a column of text.
MOST_DISTINCT_VALUES = 10_000
#: Fewer bytes are not checked: finding the free memory takes a millisecond, much of a tiny run.
_NEGLIGIBLE = 2**20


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


def shortage(per_rank: float, ranks_here: int) -> str | None:
    """If that many ranks on this host cannot each have that many bytes, words that say so."""
    if per_rank * ranks_here < _NEGLIGIBLE:
        return None
    needed = per_rank * ranks_here
    available = available_bytes()
    if 0 <= (own_limit := resource.getrlimit(resource.RLIMIT_AS)[0]) < per_rank:
        needed = per_rank
        available = own_limit
    if needed <= available:
        return None
    return (
        f"need about {needed / 2**30:,.1f} GiB of memory on this host, which has "
        f"{available / 2**30:,.1f} GiB"
    )


def require_room(size: float, what: str, *, distributed: bool = True) -> None:
    """On root: refuse `size` bytes if they do not fit, shared among the ranks or on root alone."""
    broadcaster = current_broadcaster()
    if distributed:
        complaint = shortage(size / broadcaster.ranks, broadcaster.ranks_here)
    else:
        complaint = shortage(size, 1)
    if complaint:
        raise InputError(f"{what} {complaint}")


def refuse_too_many(links: float) -> None:
    if links > MOST_LINKS:
        raise InputError(f"the network would have {links:,.0f} links; the limit is {MOST_LINKS:,}")
