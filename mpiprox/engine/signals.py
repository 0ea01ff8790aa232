"""Turning USR1, TERM, INT and HUP into a request to stop, and losing none of them."""

import contextlib
import importlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType, ModuleType

from mpiprox.common.errors import Stopped

_STOPPING = signal.SIGUSR1, signal.SIGTERM, signal.SIGINT, signal.SIGHUP
#: If one of these is repeated, the process has a few seconds to stop, and is then ended.
_FATAL_IF_REPEATED = signal.SIGTERM, signal.SIGINT
_GRACE_SECONDS = 3
#: A signal to a whole job may reach a rank twice, directly and through its launcher.
_SAME_REQUEST_SECONDS = 0.1

_Handler = Callable[[int, FrameType | None], object] | int | None

#: The signals that have arrived, each with the time at which it first did.
received: dict[int, float] = {}
_earlier_handlers: dict[int, _Handler] = {}
_is_forked = False

# Its handler is in C, so it sees a repeated signal even while a rank is stuck outside Python.
try:
    _repeats: ModuleType | None = importlib.import_module("mpiprox.engine._repeats")
except ImportError:
    _repeats = None


def listen() -> None:
    """It may be called again, after a library has set a handler of its own."""
    for number in _STOPPING:
        if number == signal.SIGHUP and signal.getsignal(number) is signal.SIG_IGN:
            continue  # nohup
        _earlier_handlers.setdefault(number, signal.signal(number, _note))
        if _repeats and number in _FATAL_IF_REPEATED:
            _repeats.watch(number, _SAME_REQUEST_SECONDS, _GRACE_SECONDS)


def _note(number: int, frame: object) -> None:
    since = time.monotonic() - received.setdefault(number, time.monotonic())
    # Without the compiled watch, at least a rank that is stuck in Python can be ended.
    if not _repeats and number in _FATAL_IF_REPEATED and since > _SAME_REQUEST_SECONDS:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)


def _stop_listening() -> list[int]:
    """Returns the signals that arrived."""
    if _repeats:
        _repeats.forget()
    while _earlier_handlers:
        number, handler = _earlier_handlers.popitem()
        signal.signal(number, handler or signal.SIG_DFL)
    arrived = list(received)
    received.clear()
    return arrived


@contextlib.contextmanager
def listening() -> Iterator[None]:
    """A signal ends the `with` with `Stopped`, or else goes on to the handler that it would have
    met without it."""
    if _earlier_handlers or threading.current_thread() is not threading.main_thread():
        yield
        return
    listen()
    is_answered = False
    try:
        yield
    except Stopped:
        is_answered = True
        raise
    finally:
        for number in _stop_listening():
            # A pool would take Stopped for the outcome of a task, and wait for its worker for ever.
            if not is_answered or (number == signal.SIGTERM and _is_worker()):
                signal.raise_signal(number)


def _is_worker() -> bool:
    multiprocessing = sys.modules.get("multiprocessing")
    return _is_forked or bool(multiprocessing and multiprocessing.parent_process())


def _in_forked_process() -> None:
    """It takes no part in its parent's run, so nothing there would answer a signal."""
    global _is_forked
    _is_forked = True
    _stop_listening()


os.register_at_fork(after_in_child=_in_forked_process)
