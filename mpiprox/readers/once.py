"""Reading a file once for a whole job: root reads it, and broadcasts the outcome."""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")


class Broadcaster:
    """That of a process on its own. `parallel/broadcaster.py` has the one for several ranks."""

    is_root = True
    ranks = 1
    #: How many ranks share root's host.
    ranks_here = 1

    def __init__(self) -> None:
        self.delivered: dict[Hashable, Any] = {}

    def broadcast(self, outcome: Any, kinds: tuple[type, ...]) -> Any:
        """Root's outcome on every rank. It is a dataclass of one of these kinds."""
        return outcome


_current: contextvars.ContextVar[Broadcaster] = contextvars.ContextVar("broadcaster")


def current_broadcaster() -> Broadcaster:
    return _current.get(None) or Broadcaster()


@contextlib.contextmanager
def reading_through(broadcaster: Broadcaster) -> Iterator[None]:
    """Within this block, all ranks must call `once` in the same order."""
    token = _current.set(broadcaster)
    try:
        yield
    finally:
        _current.reset(token)


def once(read: Callable[..., Outcome], kinds: tuple[type, ...], *arguments: Any) -> Outcome:
    """read(*arguments), called on root alone, and only the first time that it is asked for."""
    broadcaster, key = current_broadcaster(), (read, repr(arguments))
    if key not in broadcaster.delivered:
        outcome = read(*arguments) if broadcaster.is_root else None
        broadcaster.delivered[key] = broadcaster.broadcast(outcome, kinds)
    return broadcaster.delivered[key]
