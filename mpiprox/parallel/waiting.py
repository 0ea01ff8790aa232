"""Waiting for requests. MPI's own waits hold the core, and cannot be interrupted."""

import os
import time
from collections import Counter
from collections.abc import Callable, Sequence

from mpi4py import MPI

#: After this many seconds a wait is long: it looks for trouble, and frees the core.
PATIENCE = 0.05
_TESTS_BETWEEN_LOOKS = 256
# Sleeping beats sched_yield, which does little between processes of different sessions.
_NAP_PER_RIVAL, _LONGEST_NAP = 40e-6, 0.02


def crowding(ranks: list[tuple[str, list[int]]]) -> list[float]:
    """For each rank, given as its host and usable cores, how many ranks there are to a core."""
    cores: dict[str, set[int]] = {}
    for host, usable in ranks:
        cores.setdefault(host, set()).update(usable)
    count = Counter(host for host, _ in ranks)
    return [count[host] / len(cores[host]) for host, _ in ranks]


def first_guess_of_crowding(size: int) -> float:
    return size / (os.cpu_count() or 1)


def wait_for(
    requests: Sequence[MPI.Request], ranks_per_core: float, look: Callable[[], None] | None = None
) -> None:
    """`look` is called now and then once the wait is long, and may raise."""
    done, crowded = MPI.Request.Testall, ranks_per_core > 1
    # One test takes in one message at most, so make enough of them before giving up the core.
    tests = range(1 + len(requests) if crowded else _TESTS_BETWEEN_LOOKS)
    shortest_nap, since = _NAP_PER_RIVAL * min(ranks_per_core, 100), time.monotonic()
    while True:
        for _ in tests:
            if done(requests):
                return
        waited = time.monotonic() - since
        if look and waited > PATIENCE:
            look()
        if crowded:
            time.sleep(
                min(shortest_nap + waited / 4, 10 * shortest_nap + waited / 20, _LONGEST_NAP)
            )
        elif waited > PATIENCE:
            time.sleep(min(waited / 100, _LONGEST_NAP))
        else:
            os.sched_yield()
