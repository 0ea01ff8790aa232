"""Reading a file once for a whole job: root reads it, and broadcasts the outcome."""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")


class Broadcaster:
    """Gives every rank what root has read, and remembers it so that no file is read twice.

    This class serves a single process. The readers do not know MPI, so the subclass for several
    ranks is `RankBroadcaster` in parallel/.
    """

    is_root = True
    ranks = 1
    #: How many ranks share root's host.
    ranks_here = 1

    def __init__(self) -> None:
        #: What each call of `once` gave, by its function and arguments.
        self.outcomes: dict[Hashable, Any] = {}

    def broadcast(self, outcome: Any, kinds: tuple[type, ...]) -> Any:
        """Root's outcome on every rank. It is an instance of one of these dataclasses."""
        return outcome


_current: contextvars.ContextVar[Broadcaster] = contextvars.ContextVar("broadcaster")


def current_broadcaster() -> Broadcaster:
    return _current.get(None) or Broadcaster()


@contextlib.contextmanager
def reading_through(broadcaster: Broadcaster) -> Iterator[None]:
    """Make `once` use this broadcaster. Meanwhile, all ranks must call `once` in the same order."""
    token = _current.set(broadcaster)
    try:
        yield
    finally:
        _current.reset(token)


def once(read: Callable[..., Outcome], kinds: tuple[type, ...], *arguments: object) -> Outcome:
    """read(*arguments), called on root alone, and only the first time that it is asked for."""
    broadcaster = current_broadcaster()
    key = read, repr(arguments)
    if key not in broadcaster.outcomes:
        outcome = read(*arguments) if broadcaster.is_root else None
        broadcaster.outcomes[key] = broadcaster.broadcast(outcome, kinds)
    return broadcaster.outcomes[key]
