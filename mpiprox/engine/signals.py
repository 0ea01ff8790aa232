"""Turning USR1, TERM and INT into a request to stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

_STOPPING = signal.SIGUSR1, signal.SIGTERM, signal.SIGINT
#: The signals that have arrived.
received: list[int] = []


def listen() -> list[Any]:
    """Returns the handlers that were replaced."""
    return [signal.signal(number, _note) for number in _STOPPING]


@contextlib.contextmanager
def listening() -> Iterator[None]:
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGUSR1) is _note:
        yield
        return
    earlier = listen()
    try:
        yield
    finally:
        received.clear()
        for number, handler in zip(_STOPPING, earlier, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)


def _note(number: int, frame: object) -> None:
    received.append(number)
