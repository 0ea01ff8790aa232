"""What root says on standard error while it works."""

import sys
import time

from mpiprox.common import console
from mpiprox.runtime.residuals import Residuals

_TERMINAL_SECONDS = 0.2
_SHORTEST_LOG_SECONDS = 2.0
_LONGEST_LOG_SECONDS = 60.0


class Progress:
    """Prints notes, warnings and how far the work has come. Only root prints anything.

    On a terminal, one line of progress is rewritten. In a log, which is what most launchers give
    their ranks, lines are added ever more rarely. Warnings are printed even if it is not `verbose`.
    """

    def __init__(self, is_root: bool, verbose: bool, *, summary_follows: bool = False) -> None:
        """With `summary_follows`, the caller will say how each run ended."""
        self._warns = is_root
        self._verbose = is_root and verbose
        self._summary_follows = summary_follows
        self._on_terminal = bool(sys.stderr and not sys.stderr.closed and sys.stderr.isatty())
        self._has_open_line = False
        #: The time of the first update, and how much work was left then.
        self._start: tuple[float, int] | None = None
        self._next_line_at = 0.0

    def note(self, text: str) -> None:
        if self._verbose:
            self._line(text)

    def warn(self, text: str) -> None:
        if self._warns:
            self._line(f"warning: {text}")

    def ended(self, run: str, message: str) -> None:
        if not self._summary_follows:
            self.note(f"{run}: {message}")

    def update(
        self, run: str, k: int, iterations: int, left_in_study: int, residuals: Residuals | None
    ) -> None:
        if (seconds := self._seconds_left_if_due(left_in_study)) is None:
            return
        if residuals:
            text = (
                f"of at most {iterations}, primal {residuals.primal:.1e}, "
                f"dual {residuals.dual:.1e}, duality gap {residuals.gap:.1e}"
            )
        else:
            text = f"of {iterations}, about {_duration(seconds)} left in all"
        self._line(f"{run}: iteration {k} {text}", stays=not self._on_terminal)

    def count(self, what: str, done: int, total: int) -> None:
        """For work other than iterations. The first call starts the clock."""
        if (seconds := self._seconds_left_if_due(total - done)) is not None:
            text = f"{what}: {done} of {total}, about {_duration(seconds)} left"
            self._line(text, stays=not self._on_terminal)

    def clear(self) -> None:
        if self._has_open_line:
            self._line("", stays=False)

    def _seconds_left_if_due(self, work_left: int) -> float | None:
        """None unless it is time for another line of progress."""
        now = time.monotonic()
        if self._start is None:
            self._start = now, work_left
            self._next_line_at = now + self._pause(0)
        elapsed = now - self._start[0]
        done = self._start[1] - work_left
        if not self._verbose or now < self._next_line_at or not done or not work_left:
            return None
        self._next_line_at = now + self._pause(elapsed)
        return elapsed * work_left / done

    def _pause(self, elapsed: float) -> float:
        if self._on_terminal:
            return _TERMINAL_SECONDS
        return min(max(_SHORTEST_LOG_SECONDS, 2 * elapsed), _LONGEST_LOG_SECONDS)

    def _line(self, text: str, stays: bool = True) -> None:
        erase = "\r\033[K" if self._has_open_line else ""
        console.write(sys.stderr, erase + text + ("\n" if stays else ""))
        self._has_open_line = not stays


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(1, seconds):.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
