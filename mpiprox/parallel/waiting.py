"""Waiting for requests. MPI's own waits hold the core, and cannot be interrupted."""

from __future__ import annotations

import os
import time
from collections import Counter
from collections.abc import Callable, Sequence

from mpiprox.parallel.mpi import MPI

#: After this many seconds a wait is long: it looks for trouble, and frees the core.
PATIENCE = 0.05
_TESTS_BETWEEN_LOOKS = 256
# Sleeping beats sched_yield, which does little between processes of different sessions.
_NAP_PER_RIVAL, _LONGEST_NAP = 100e-6, 0.02


def nap_for(ranks_per_core: float) -> float:
    """How long to sleep between tests: about a turn of the core's other ranks, if it has any."""
    return min(_NAP_PER_RIVAL * (ranks_per_core - 1), _LONGEST_NAP) if ranks_per_core > 1 else 0


def naps(ranks: list[tuple[str, list[int]]]) -> list[float]:
    """For each rank, given as its host and usable cores, its nap."""
    cores: dict[str, set[int]] = {}
    for host, usable in ranks:
        cores.setdefault(host, set()).update(usable)
    count = Counter(host for host, _ in ranks)
    return [nap_for(count[host] / len(cores[host])) for host, _ in ranks]


def first_nap(size: int) -> float:
    """Before the ranks' hosts are known."""
    return nap_for(size / (os.cpu_count() or 1))


def wait_for(
    requests: Sequence[MPI.Request], nap: float, look: Callable[[], None] | None = None
) -> None:
    """`look` is called now and then once the wait is long, and may raise."""
    done = MPI.Request.Testall
    # One test takes in one message at most, so make enough of them before giving up the core.
    tests = range(len(requests) + 1 if nap else _TESTS_BETWEEN_LOOKS)
    since = 0.0
    while True:
        for _ in tests:
            if done(requests):
                return
        now = time.monotonic()
        since = since or now
        if now - since > PATIENCE:
            if look:
                look()
            time.sleep(min(nap + (now - since) / 100, _LONGEST_NAP))
        elif nap:
            time.sleep(nap)
        else:
            os.sched_yield()
