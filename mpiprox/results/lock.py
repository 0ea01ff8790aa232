"""One writer for a file, also where the file system's locks hold on one node only, or not at all.

Besides calling flock, the holder rewrites a note in the lock file every second, as a heartbeat. A
job whose flock succeeds on an existing file watches that note, and takes over only if it has
stopped changing, or if it names a dead process on this host.
"""

import contextlib
import fcntl
import itertools
import os
import threading
import time
from pathlib import Path

from mpiprox.common.errors import InputError
from mpiprox.common.file_names import hidden_beside

_BEAT_SECONDS = 1.0
#: A lock file that misses this many heartbeats is abandoned.
_SILENT_BEATS = 5
#: The note in a lock file is padded to this length, so that one write replaces all of it.
_NOTE_BYTES = 400


class Busy(InputError):
    """Another job holds the lock."""


def lock_file_of(path: Path) -> Path:
    return hidden_beside(path, ".lock")


def is_held_by_another(path: Path) -> bool:
    """Whether another process has taken the file's lock; it may since have been killed."""
    try:
        return not lock_file_of(path).read_text(errors="replace").startswith(_this_process())
    except OSError:
        return False


def _this_process() -> str:
    return f"{os.uname().nodename} {os.getpid()} "


class Lock:
    """The right to write `path`, held from construction to `release`.

    It owns the hidden lock file and the heartbeat's thread. If another process holds the lock, it
    raises `Busy`; but `brief` holders, such as commands that add to a result, wait for each other.
    """

    def __init__(self, path: Path, *, brief: bool = False) -> None:
        self._path = lock_file_of(path)
        self._name = _this_process() + ("brief" if brief else "job")
        #: Whether the last holder is known to have died, and cannot be just slow.
        self.last_holder_died = False
        #: The descriptor of the lock file.
        self._file = -1
        while (holder := self._try_to_acquire()) is not None:
            if not brief or "job" in holder[2:3]:
                raise Busy(f"another job is writing {path}")
            time.sleep(_BEAT_SECONDS / 10)
        self._released = threading.Event()
        self._write(0)
        self._heartbeat = threading.Thread(target=self._beat, daemon=True)
        self._heartbeat.start()

    def _try_to_acquire(self) -> list[str] | None:
        """Take the lock, or return the note of its holder."""
        while True:
            try:
                self._file = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
                is_new = True
            except FileExistsError:
                try:
                    self._file = os.open(self._path, os.O_RDWR)
                    is_new = False
                except FileNotFoundError:
                    continue
            is_free = self._take_system_lock() and (is_new or self._is_abandoned())
            is_current = self._is_current()
            if is_free and is_current:
                return None
            holder = self._note()
            os.close(self._file)
            # The last holder removes the file, perhaps just after it was opened here.
            if is_current:
                return holder

    def _take_system_lock(self) -> bool:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            # A new holder may not have written its note yet.
            time.sleep(0 if self._note() else _BEAT_SECONDS / 10)
            return False
        except OSError:
            pass  # This file system has no locks.
        return True

    def _is_abandoned(self) -> bool:
        note = self._note()
        if len(note) > 1 and note[0] == os.uname().nodename and not _is_alive(note[1]):
            self.last_holder_died = True
            return True
        for _ in range(10 * _SILENT_BEATS):
            time.sleep(_BEAT_SECONDS / 10)
            if self._note() != note or not self._is_current():
                return False
        return True

    def _is_current(self) -> bool:
        """Whether the open file is still the one at the lock's path."""
        try:
            return os.path.samestat(os.fstat(self._file), self._path.stat())
        except OSError:
            return False

    def _note(self) -> list[str]:
        """The holder's host, process, kind and count of beats."""
        try:
            return os.pread(self._file, _NOTE_BYTES, 0).decode(errors="replace").split()
        except OSError:
            return []

    def _write(self, count: int) -> None:
        with contextlib.suppress(OSError):  # A full disk is reported by the writing of results.
            os.pwrite(self._file, f"{self._name} {count}".encode().ljust(_NOTE_BYTES), 0)

    def _beat(self) -> None:
        for count in itertools.count(1):
            if self._released.wait(_BEAT_SECONDS):
                return
            self._write(count)
            with contextlib.suppress(OSError):  # An NFS client would only cache the write.
                os.fsync(self._file)

    def release(self) -> None:
        self._released.set()
        self._heartbeat.join()
        if self._is_current():
            with contextlib.suppress(OSError):
                self._path.unlink()
        os.close(self._file)


def _is_alive(process: str) -> bool:
    try:
        return Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[0] != b"Z"
    except OSError:
        return not Path("/proc/self").exists()
