"""Writing to standard output and error, which may have been closed by whoever was reading."""

import contextlib
import os
from typing import TextIO


def write(stream: TextIO | None, text: str) -> None:
    """Nobody listening is no reason to lose a run, or to change its exit code."""
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except (OSError, ValueError):
        # Later writes, by a user's code or as Python exits, would fail too.
        with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
