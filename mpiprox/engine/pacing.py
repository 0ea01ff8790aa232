"""When the ranks next meet to decide whether to save and to stop, by the clock.

Ranks cannot each look at their own clock, since all must stop at the same iteration. So at each
meeting root turns its clock into a number of iterations, and all agree on that.
"""

from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import numpy as np

from mpiprox.common.keys import Keys
from mpiprox.engine import signals

#: A signal or the wall time should be answered within this.
_LONGEST_DELAY_SECONDS = 1.0
#: If the machine slows down, a meeting comes late, so several are planned within that delay.
_MEETINGS_IN_A_DELAY = 4
#: The most by which the number of iterations may grow from one meeting to the next.
_FASTEST_GROWTH = 32


class Requests(NamedTuple):
    """What a rank asks for at a meeting. Of each number, the largest among the ranks counts."""

    #: The number of a signal that has come, or 0.
    signal: float = 0
    #: Because of the wall time, or because the job is called off.
    must_end: float = False
    must_save: float = False
    iterations_to_next_meeting: float = 0


class Pacer:
    """Keeps a job's times: its deadline, its last checkpoint and its last meeting."""

    def __init__(
        self, keys: Keys, began: float, is_called_off: Callable[[], bool] = lambda: False
    ) -> None:
        """`began` is the `perf_counter` from which the wall time counts. A job that
        `is_called_off` stops with a checkpoint, as at its deadline."""
        self._deadline = began + (keys.wall_time or np.inf)
        self._seconds_between_saves = keys.checkpoint_every or np.inf
        self._is_called_off = is_called_off
        self._saved_at = perf_counter()
        self._seconds_to_save = 0.0
        self._met_at = perf_counter()
        self._met_at_iteration = 0

    def note_meeting(self, k: int) -> None:
        self._met_at = perf_counter()
        self._met_at_iteration = k

    def note_save(self, began: float) -> None:
        self._saved_at = perf_counter()
        self._seconds_to_save = self._saved_at - began

    def requests(self, k: int, is_root: bool) -> Requests:
        """Any rank may have had a signal. All else is for root to ask."""
        received = next(iter(signals.received), 0)
        if not is_root:
            return Requests(received)
        now = perf_counter()
        delay = min(_LONGEST_DELAY_SECONDS, self._seconds_between_saves / 2)
        interval = delay / _MEETINGS_IN_A_DELAY
        # The next meeting, and the checkpoint after it, must still come before the deadline.
        is_late = now + delay + self._seconds_to_save > self._deadline
        growth = min(interval / max(now - self._met_at, 1e-9), _FASTEST_GROWTH)
        return Requests(
            received,
            must_end=is_late or self._is_called_off(),
            must_save=now + interval - self._saved_at > self._seconds_between_saves,
            iterations_to_next_meeting=max(1, (k - self._met_at_iteration) * growth),
        )
