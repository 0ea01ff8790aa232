"""Completing requests by polling.

MPI_Wait spins, which starves the other ranks on a shared core, and Python cannot handle a signal
during it. So a wait here tests its requests in a loop, and sleeps for a *nap* between tests.
"""

from __future__ import annotations

import os
import time
from collections import Counter
from collections.abc import Callable, Sequence

from mpiprox.parallel.mpi import MPI

#: After this many seconds a wait is long: it checks for failures, and sleeps more and more.
_LONG_WAIT = 0.05
#: For a rank with a core of its own.
_TESTS_BETWEEN_YIELDS = 256
#: In seconds. Ranks that share a core sleep, because Linux's sched_yield does little between
#: processes in different Unix sessions.
_NAP_PER_OTHER_RANK = 100e-6
_LONGEST_NAP = 0.02


def nap_for(ranks_per_core: float) -> float:
    """How long to sleep between tests: long enough for the core's other ranks to run once."""
    if ranks_per_core <= 1:
        return 0
    return min(_NAP_PER_OTHER_RANK * (ranks_per_core - 1), _LONGEST_NAP)


def naps(ranks: list[tuple[str, list[int]]]) -> list[float]:
    """For each rank, given as its host and usable cores, its nap."""
    cores: dict[str, set[int]] = {}
    for host, usable in ranks:
        cores.setdefault(host, set()).update(usable)
    count = Counter(host for host, _ in ranks)
    return [nap_for(count[host] / len(cores[host])) for host, _ in ranks]


def first_nap(size: int) -> float:
    """The nap until the ranks' hosts are known. It assumes that they all share this one."""
    return nap_for(size / (os.cpu_count() or 1))


def wait_for(
    requests: Sequence[MPI.Request], nap: float, on_long_wait: Callable[[], None] | None = None
) -> None:
    """MPI_Waitall. `on_long_wait` is called now and then once the wait is long, and may raise."""
    done = MPI.Request.Testall
    # A test may make progress on only one message, so test once for each before sleeping.
    tests = range(len(requests) + 1 if nap else _TESTS_BETWEEN_YIELDS)
    since = 0.0
    while True:
        for _ in tests:
            if done(requests):
                return
        now = time.monotonic()
        since = since or now
        if now - since > _LONG_WAIT:
            if on_long_wait:
                on_long_wait()
            time.sleep(min(nap + (now - since) / 100, _LONGEST_NAP))
        elif nap:
            time.sleep(nap)
        else:
            os.sched_yield()
