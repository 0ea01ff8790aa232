"""A rank's exception as a report that can be sent, and the reports as one failure."""

import os

from mpiprox.common.errors import EmptySet, Failure, InputError, RunError, Stopped

#: The iteration in which it happened (or −1), the name of its class, and its message.
Report = tuple[int, str, str]
_KINDS: dict[str, type[Failure]] = {
    kind.__name__: kind for kind in (InputError, EmptySet, RunError, Stopped)
}


def described(error: BaseException, rank: int | None) -> Report:
    """An unexpected exception becomes a RunError that names the last line of the user's own code.

    `rank` is None in a job of one rank.
    """
    # A subclass comes after its base, and must be tried first.
    for name, kind in reversed(_KINDS.items()):
        if isinstance(error, kind):
            return getattr(error, "iteration", -1), name, str(error)
    where = "" if rank is None else f" on rank {rank}"
    if isinstance(error, MemoryError):
        return -1, "RunError", f"out of memory{where}; use fewer samples, or more nodes"
    import traceback

    frames = traceback.extract_tb(error.__traceback__)
    package = os.path.dirname(os.path.dirname(__file__))
    in_own_code = [
        frame
        for frame in frames[1:]
        if package not in frame.filename and "-packages" not in frame.filename
    ]
    frame = (in_own_code or frames)[-1]
    place = f"{frame.filename}, line {frame.lineno}, in {frame.name}"
    return -1, "RunError", f"{type(error).__name__}{where}: {error} ({place})"


def earliest(reports: list[Report | None]) -> Report | None:
    """The report with the lowest iteration, and among those the one from the lowest rank."""
    return min(filter(None, reports), key=lambda report: report[0], default=None)


def as_failure(report: Report) -> Failure:
    _, kind, message = report
    return _KINDS[kind](message)
