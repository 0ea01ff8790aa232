"""The output file: one writer at a time, and never anything but a whole, verified version."""

import contextlib
import errno
import fcntl
import glob
import io
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from mpiprox.errors import InputError, RunError
from mpiprox.results.layout import read_through, require_unbroken_seal, seal

# Version 1.10 of the HDF5 format has checksums on its own structures, except the heap of strings.
_HDF5_FORMAT = ("v110", "v110")


class Busy(InputError):
    """Another job holds the lock."""


class Store:
    """Holds the lock on an output until it is closed."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self._lock_path = self.path.with_name(f".{self.path.name}.lock")
        self._draft_prefix = f".{self.path.name}.draft-"
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"the output {path} is a folder or a device; name a file")
        try:
            self._lock = self._locked()
        except BlockingIOError:
            raise Busy(f"another job is writing {path}") from None
        except OSError as error:
            cause = "its folder does not exist" if error.errno == errno.ENOENT else error.strerror
            raise InputError(f"cannot write {path}: {cause}") from None
        self._seen = self._identity()

    def _locked(self) -> int:
        while True:
            lock = os.open(self._lock_path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(lock)
                raise
            except OSError:
                return lock  # This file system has no locks; `revision` still notices a rival.
            with contextlib.suppress(FileNotFoundError):
                # The last holder removes the file, perhaps just after it was opened here.
                if os.path.samestat(os.fstat(lock), self._lock_path.stat()):
                    for stale in self.path.parent.glob(glob.escape(self._draft_prefix) + "*"):
                        stale.unlink()
                    return lock
            os.close(lock)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._lock_path.unlink()
        os.close(self._lock)

    def _identity(self) -> tuple[int, int, int] | None:
        with contextlib.suppress(FileNotFoundError):
            found = self.path.stat()
            return found.st_ino, found.st_size, found.st_mtime_ns
        return None

    @contextlib.contextmanager
    def revision(self, *, fresh: bool) -> Iterator[h5py.File]:
        """A copy of the output to change, or a `fresh` file, which then takes its place."""
        draft = self.path.with_name(self._draft_prefix + os.urandom(4).hex())
        try:
            if not fresh:
                shutil.copyfile(self.path, draft)
                require_unbroken_seal(draft)
            with (
                _Patient(draft, "w+" if fresh else "r+") as disk,
                h5py.File(disk, "w" if fresh else "r+", libver=_HDF5_FORMAT) as file,
            ):
                yield file
            seal(draft)
            with h5py.File(draft, "r", locking=False) as file:
                read_through(file)
            if self._identity() not in (self._seen, None):
                raise RunError(f"something else has changed {self.path}; it is left as it is")
            draft.replace(self.path)
            self._seen = self._identity()
            _sync_folder(self.path.parent)
        except OSError as error:
            raise write_failure(self.path, error) from None
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


def write_failure(path: Path, error: OSError) -> RunError:
    if not path.parent.is_dir():
        return RunError(f"cannot write {path}: its folder has vanished")
    kept = "; the last good version is intact" if path.exists() else ""
    return RunError(f"cannot write {path}: {error.strerror or error}{kept}")


class _Patient(io.FileIO):
    """Keeps a failed write from HDF5, which may ignore it or crash, and raises it at the end."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        length = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return length

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0

    def __exit__(self, *details: object) -> None:
        self.close()
        if self.failure:
            raise self.failure


def _sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Not every file system can.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
