"""A checksum of all that a user's function of k has given, to compare when a run resumes."""

import zlib
from collections.abc import Callable


class Trail:
    """The function notes each value here as it is called, so it need not be called twice."""

    def __init__(self) -> None:
        self.is_followed = False
        self._noted: dict[int, int] = {}

    def note(self, k: int, value: bytes) -> None:
        self._noted[k] = zlib.crc32(value)

    def extend(self, checksum: int, over: range, call: Callable[[int], object]) -> int:
        """The checksum with those k taken in. `call(k)` makes the function note a missing one."""
        self.is_followed = True
        for k in over:
            if k not in self._noted:
                call(k)
            checksum = zlib.crc32(self._noted.pop(k).to_bytes(4), checksum)
        return checksum
