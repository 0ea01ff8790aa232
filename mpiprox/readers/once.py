"""Reading a file once for a whole job: root reads, and a courier takes the outcome to the rest."""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")


class Courier:
    """That of a process on its own. `parallel/courier.py` has the one for several ranks."""

    is_root = True
    ranks = 1
    #: How many ranks share root's host.
    ranks_here = 1

    def __init__(self) -> None:
        self.delivered: dict[Hashable, Any] = {}

    def broadcast(self, outcome: Any, kinds: tuple[type, ...]) -> Any:
        """Root's outcome on every rank. It is a dataclass of one of these kinds."""
        return outcome


_current: contextvars.ContextVar[Courier] = contextvars.ContextVar("courier")


def current_courier() -> Courier:
    return _current.get(None) or Courier()


@contextlib.contextmanager
def reading_through(courier: Courier) -> Iterator[None]:
    """Within this block, all ranks must call `once` in the same order."""
    token = _current.set(courier)
    try:
        yield
    finally:
        _current.reset(token)


def once(read: Callable[..., Outcome], kinds: tuple[type, ...], *arguments: Any) -> Outcome:
    """read(*arguments), called on root alone, and only the first time that it is asked for."""
    courier, key = current_courier(), (read, repr(arguments))
    if key not in courier.delivered:
        outcome = read(*arguments) if courier.is_root else None
        courier.delivered[key] = courier.broadcast(outcome, kinds)
    return courier.delivered[key]
