"""One version of a result file, which stays readable whatever then happens to its path."""

import atexit
import errno
import io
import os
import resource
import tempfile
import weakref
from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from mpiprox.common.errors import InputError
from mpiprox.results.lock import is_held_by_another

#: Larger files are left on disk, as long as that takes only a small share of the descriptors.
_KEPT_IN_MEMORY, _SHARE_OF_DESCRIPTORS = 2**22, 8
#: HDF5 takes half a megabyte for each open file, so only the last few stay open.
_MOST_OPEN = 8
_PIECE, _ATTEMPTS = 2**23, 5

_on_disk: "weakref.WeakSet[FrozenFile]" = weakref.WeakSet()
#: Each file, under "/", with the groups of it that have been opened.
_open_files: OrderedDict[object, dict[str, Any]] = OrderedDict()
atexit.register(_open_files.clear)


def identity(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns


class _Descriptor:
    """A file as it was when it was opened. It is read by position, so forked processes share it."""

    def __init__(self, path: Path) -> None:
        self._path, self._number = path, os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._number)
        self.identity = identity(os.fstat(self._number))

    def __len__(self) -> int:
        return self.identity[1]

    def __getitem__(self, span: slice) -> bytes:
        start, stop, _ = span.indices(len(self))
        data = os.pread(self._number, max(0, stop - start), start)
        if identity(os.fstat(self._number)) != self.identity:
            raise OSError(errno.ESTALE, "it was overwritten after it was opened")
        return data


class _Reader(io.RawIOBase):
    """For h5py. Given a path instead, HDF5 would insist on the way of locking that any other
    library in this process has chosen for the file."""

    def __init__(self, content: bytes | _Descriptor) -> None:
        self._content, self._place = content, 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._place, os.SEEK_END: len(self._content)}
        self._place = origins[whence] + offset
        return self._place

    def readinto(self, buffer: Any) -> int:
        data = self._content[self._place : self._place + len(buffer)]
        memoryview(buffer).cast("B")[: len(data)] = data
        self._place += len(data)
        return len(data)


class FrozenFile:
    """The bytes of a file: in memory, or behind a descriptor. It can be pickled."""

    def __init__(self, path: Path, *, on_disk: bool = False) -> None:
        """With `on_disk`, the caller sees to it that the file is not replaced while it reads."""
        self.path, self._key = path.absolute(), object()
        #: Whatever has to live as long as this does, such as a temporary folder.
        self.keeps_alive: object = None
        # On NFS, a file that another node replaces is gone even for those who have it open.
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                self._take(_Descriptor(path), on_disk)
                break
            except OSError as error:
                if error.errno != errno.ESTALE or attempt == _ATTEMPTS:
                    raise
        weakref.finalize(self, _open_files.pop, self._key, None)

    def _take(self, file: _Descriptor, on_disk: bool) -> None:
        self._identity, spare = file.identity, resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        may_stay = len(file) > _KEPT_IN_MEMORY and len(_on_disk) < spare // _SHARE_OF_DESCRIPTORS
        self._content: bytes | _Descriptor | None = file
        if on_disk or (may_stay and not is_held_by_another(self.path)):
            _on_disk.add(self)
        else:
            self._content = b"".join(self._pieces())

    def _held(self) -> bytes | _Descriptor:
        if self._content is None:
            raise InputError(f"the result {self.path} is closed; load it again")
        return self._content

    def _pieces(self) -> Iterator[bytes]:
        content = self._held()
        return (content[start : start + _PIECE] for start in range(0, len(content), _PIECE))

    def reader(self) -> io.RawIOBase:
        return _Reader(self._held())

    def file(self) -> h5py.File:
        return self.group("/")

    def group(self, place: str) -> Any:
        groups = _open_files.pop(self._key, None)
        if not (groups and groups["/"]):
            groups = {"/": h5py.File(self.reader(), "r")}
        _open_files[self._key] = groups
        if len(_open_files) > _MOST_OPEN:
            # HDF5 closes it once no group or dataset of it is in use.
            _open_files.popitem(last=False)
        if place not in groups:
            groups[place] = groups["/"][place]
        return groups[place]

    def close(self) -> None:
        _open_files.pop(self._key, None)
        _on_disk.discard(self)
        self._content = self.keeps_alive = None

    def as_file(self) -> Path:
        """A path that holds these bytes: the first if it still does, or else a temporary one."""
        if not self.path.is_file() or identity(self.path.stat()) != self._identity:
            self.keeps_alive = folder = Scratch()
            self.path = folder.path / self.path.name
            with self.path.open("wb") as file:
                file.writelines(self._pieces())
            self._identity = identity(self.path.stat())
        return self.path

    def __getstate__(self) -> tuple[Any, ...]:
        return self.path, self._identity, b"".join(self._pieces())

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.path, self._identity, self._content = state
        self._key, self.keeps_alive = object(), None
        weakref.finalize(self, _open_files.pop, self._key, None)


class Scratch:
    """A temporary folder that lasts as long as this object does in the process that made it."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="mpiprox-"))
        weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(folder: Path, maker: int) -> None:
    import shutil

    if os.getpid() == maker:
        shutil.rmtree(folder, ignore_errors=True)
