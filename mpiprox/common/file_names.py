"""Making names that a file system takes. Its limit is in bytes, and a letter may need four."""

import os
import zlib
from pathlib import Path

from mpiprox.common.errors import InputError

_USUAL_LIMIT = 255
#: The bytes of a stem that leave room for a number and an ending.
ROOMY_STEM = _USUAL_LIMIT - 15


def fitted(stem: str, room: int) -> str:
    """The stem, or if it has more than `room` bytes, its beginning and a checksum of it all."""
    whole = os.fsencode(stem)
    if len(whole) <= room:
        return stem
    mark = f"-{zlib.crc32(whole):08x}"
    beginning = stem[:room]
    while len(os.fsencode(beginning + mark)) > room:
        beginning = beginning[:-1]
    return beginning + mark


def hidden_beside(path: Path, ending: str) -> Path:
    """The name of a hidden file that belongs to this one, such as its lock."""
    return path.with_name(fitted(f".{path.name}", _limit(path.parent) - len(ending)) + ending)


def require_short_enough(path: Path) -> None:
    limit = _limit(path.parent)
    if (length := max((len(os.fsencode(part)) for part in path.parts), default=0)) > limit:
        raise InputError(
            f"cannot write {path}: a name has {length} bytes, and the limit is {limit}"
        )


def _limit(folder: Path) -> int:
    try:
        stated = os.pathconf(folder, "PC_NAME_MAX")
    except OSError:
        return _USUAL_LIMIT
    return stated if stated > 0 else _USUAL_LIMIT
