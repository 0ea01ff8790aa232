"""The output file: one writer at a time, and never anything but a whole, verified version."""

import contextlib
import errno
import glob
import io
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from mpiprox.common.errors import InputError, RunError
from mpiprox.common.file_names import hidden_beside, require_short_enough
from mpiprox.results.datasets import read_through
from mpiprox.results.frozen_file import identity
from mpiprox.results.layout import require_unbroken_seal, seal
from mpiprox.results.lock import Lock

# Version 1.10 of the HDF5 format has checksums on its own structures, except the heap of strings.
_HDF5_FORMAT = ("v110", "v110")


class AtomicFile:
    """An HDF5 output that is only ever replaced whole, by renaming a verified draft over it.

    It holds the output's lock from construction until `close`. Wherever the job is killed, the
    path has the last complete version. `brief` is as for `Lock`.
    """

    def __init__(self, path: Path, *, brief: bool = False) -> None:
        require_short_enough(path)
        self.path = path.resolve()
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"the output {path} is a folder or a device; name a file")
        try:
            self._lock = Lock(self.path, brief=brief)
        except OSError as error:
            cause = "its folder does not exist" if error.errno == errno.ENOENT else error.strerror
            raise InputError(f"cannot write {path}: {cause}") from None
        #: The version that this job last saw or wrote. Any other is not overwritten.
        self._seen = self._identity()
        self._has_published = False
        if self._lock.last_holder_died:
            self._remove_drafts()

    def close(self) -> None:
        self._lock.release()

    def _remove_drafts(self) -> None:
        prefix = _new_draft(self.path).name.rpartition("-")[0]
        for draft in self.path.parent.glob(glob.escape(prefix) + "-*"):
            with contextlib.suppress(OSError):
                draft.unlink()

    def _identity(self) -> tuple[int, int, int] | None:
        with contextlib.suppress(FileNotFoundError):
            return identity(self.path.stat())
        return None

    @contextlib.contextmanager
    def revision(self, *, fresh: bool) -> Iterator[h5py.File]:
        """Yield a draft: a copy of the output, or a `fresh` file. Then verify and publish it."""
        draft = _new_draft(self.path)
        try:
            # Nobody may read the draft who could not read the output.
            draft.touch(0o600 if self.path.exists() else 0o666)
            if not fresh:
                shutil.copyfile(self.path, draft)
                with draft.open("rb") as copy:
                    require_unbroken_seal(copy)
            with (
                _DeferredErrorFile(draft, "w+" if fresh else "r+") as disk,
                h5py.File(disk, "w" if fresh else "r+", libver=_HDF5_FORMAT) as file,
            ):
                yield file
            seal(draft)
            with h5py.File(draft, "r", locking=False) as file:
                read_through(file)
            if self._identity() not in (self._seen, None):
                raise RunError(f"something else has changed {self.path}; it is left as it is")
            _copy_permissions(self.path, draft)
            draft.replace(self.path)
            self._seen = self._identity()
            if not self._has_published:
                # A job that left a draft may still be running. But the output has changed since
                # that job saw it, so it would refuse to publish the draft.
                self._remove_drafts()
                self._has_published = True
            _sync_folder(self.path.parent)
        except OSError as error:
            raise write_failure(self.path, error) from None
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


def _new_draft(path: Path) -> Path:
    return hidden_beside(path, f".draft-{os.urandom(4).hex()}")


def _copy_permissions(old: Path, new: Path) -> None:
    """The group, the mode and any access list, as far as this user may set them."""
    with contextlib.suppress(OSError):
        os.chown(new, -1, old.stat().st_gid)
        os.chown(new, old.stat().st_uid, -1)
    with contextlib.suppress(OSError):
        shutil.copystat(old, new)
        os.utime(new)


def replace_text(path: Path, text: str) -> None:
    """Write a text file atomically: a reader finds the old text or the new, and never a part."""
    draft = _new_draft(path)
    try:
        with draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise write_failure(path, error) from None


def write_failure(path: Path, error: OSError) -> RunError:
    if not path.parent.is_dir():
        return RunError(f"cannot write {path}: its folder has vanished")
    kept = "; the last good version is intact" if path.exists() else ""
    return RunError(f"cannot write {path}: {error.strerror or error}{kept}")


class _DeferredErrorFile(io.FileIO):
    """Hides a failed write from HDF5, which may ignore it or crash, and raises it on exit."""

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
