"""What root says while a study runs."""

import sys
import time

from mpiprox.common import console
from mpiprox.runtime.residuals import Residuals

_TERMINAL_SECONDS = 0.2
_FIRST_LOG_SECONDS, _LONGEST_LOG_SECONDS = 2.0, 60.0


class Progress:
    """On a terminal one line is rewritten. Elsewhere, as under most launchers, whole lines are
    flushed, ever more rarely. Warnings are printed even if it is not `verbose`."""

    def __init__(self, is_root: bool, verbose: bool) -> None:
        self._warns, self._verbose = is_root, is_root and verbose
        self._terminal = bool(sys.stderr and not sys.stderr.closed and sys.stderr.isatty())
        self._open_line = False
        self._start: tuple[float, int] | None = None
        self._due = 0.0

    def note(self, text: str) -> None:
        if self._verbose:
            self._line(text)

    def warn(self, text: str) -> None:
        if self._warns:
            self._line(f"warning: {text}")

    def update(
        self, run: str, k: int, iterations: int, left_in_study: int, residuals: Residuals | None
    ) -> None:
        now = time.monotonic()
        if self._start is None:
            self._start, self._due = (now, left_in_study), now + self._pause(0)
        elapsed, done = now - self._start[0], self._start[1] - left_in_study
        if not self._verbose or now < self._due or not done:
            return
        self._due = now + self._pause(elapsed)
        left = _duration(elapsed * left_in_study / done)
        text = f"{run}: iteration {k} of {iterations}, about {left} left in all"
        if residuals:
            sizes = f"primal {residuals.primal:.1e}, dual {residuals.dual:.1e}"
            text = f"{run}: iteration {k} of at most {iterations}, {sizes}, gap {residuals.gap:.1e}"
        self._line(text, stays=not self._terminal)

    def clear(self) -> None:
        if self._open_line:
            self._line("", stays=False)

    def _pause(self, elapsed: float) -> float:
        if self._terminal:
            return _TERMINAL_SECONDS
        return min(max(_FIRST_LOG_SECONDS, elapsed / 4), _LONGEST_LOG_SECONDS)

    def _line(self, text: str, stays: bool = True) -> None:
        erase = "\r\033[K" if self._open_line else ""
        console.write(sys.stderr, erase + text + ("\n" if stays else ""))
        self._open_line = not stays


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
