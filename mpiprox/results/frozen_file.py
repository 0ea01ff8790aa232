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

import h5py

from mpiprox.common.errors import InputError
from mpiprox.results.lock import is_held_by_another

#: A file of more bytes than this is left on disk, and read through a descriptor that stays open.
_KEPT_IN_MEMORY = 2**22
#: Such files may take one in this many of the descriptors that the process can have.
_SHARE_OF_DESCRIPTORS = 8
#: HDF5 takes half a megabyte for each open file, so only the last few stay open.
_MOST_OPEN = 8
_CHUNK_BYTES = 2**23
_ATTEMPTS = 5

#: A file's inode, size and time of change. They differ once it is replaced or overwritten.
Identity = tuple[int, int, int]

_on_disk: "weakref.WeakSet[FrozenFile]" = weakref.WeakSet()
#: Each file, under "/", with the groups of it that have been opened.
_open_files: OrderedDict[object, dict[str, h5py.Group]] = OrderedDict()
atexit.register(_open_files.clear)


def identity(status: os.stat_result) -> Identity:
    return status.st_ino, status.st_size, status.st_mtime_ns


class _Descriptor:
    """A file as it was when it was opened. It is read by position, so forked processes share it."""

    def __init__(self, path: Path) -> None:
        self._number = os.open(path, os.O_RDONLY)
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
        self._content = content
        self._place = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._place, os.SEEK_END: len(self._content)}
        self._place = origins[whence] + offset
        return self._place

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self._content[self._place : self._place + len(buffer)]
        memoryview(buffer).cast("B")[: len(data)] = data
        self._place += len(data)
        return len(data)


def _chunks(content: bytes | _Descriptor) -> Iterator[bytes]:
    for start in range(0, len(content), _CHUNK_BYTES):
        yield content[start : start + _CHUNK_BYTES]


def _take(path: Path, on_disk: bool) -> tuple[Identity, bytes | _Descriptor]:
    file = _Descriptor(path)
    most_on_disk = resource.getrlimit(resource.RLIMIT_NOFILE)[0] // _SHARE_OF_DESCRIPTORS
    may_stay = len(file) > _KEPT_IN_MEMORY and len(_on_disk) < most_on_disk
    if on_disk or (may_stay and not is_held_by_another(path)):
        return file.identity, file
    return file.identity, b"".join(_chunks(file))


def _take_with_retries(path: Path, on_disk: bool) -> tuple[Identity, bytes | _Descriptor]:
    """On NFS, a file that another node replaces is gone even for those who have it open."""
    for _ in range(_ATTEMPTS - 1):
        try:
            return _take(path, on_disk)
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
    return _take(path, on_disk)


class FrozenFile:
    """The bytes of a file as they were when it was opened.

    It holds them in memory, or behind a descriptor if they are many, so replacing or removing the
    file changes nothing. It opens them with HDF5 on demand. A pickle of it has all the bytes.
    """

    def __init__(self, path: Path, *, on_disk: bool = False) -> None:
        """With `on_disk`, the caller sees to it that the file is not replaced while it reads."""
        self.path = path.absolute()
        #: Whatever has to live as long as this does, such as a temporary folder.
        self.keeps_alive: object = None
        self._identity, content = _take_with_retries(self.path, on_disk)
        #: None once it is closed.
        self._content: bytes | _Descriptor | None = content
        if isinstance(content, _Descriptor):
            _on_disk.add(self)
        #: Its place in `_open_files`, which must not keep it alive.
        self._key = object()
        weakref.finalize(self, _open_files.pop, self._key, None)

    def _held(self) -> bytes | _Descriptor:
        if self._content is None:
            raise InputError(f"the result {self.path} is closed; load it again")
        return self._content

    def reader(self) -> io.RawIOBase:
        return _Reader(self._held())

    def file(self) -> h5py.File:
        return self.group("/")

    def group(self, place: str) -> h5py.Group:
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
                file.writelines(_chunks(self._held()))
            self._identity = identity(self.path.stat())
        return self.path

    def __getstate__(self) -> tuple[Path, Identity, bytes]:
        return self.path, self._identity, b"".join(_chunks(self._held()))

    def __setstate__(self, state: tuple[Path, Identity, bytes]) -> None:
        self.path, self._identity, self._content = state
        self.keeps_alive = None
        self._key = object()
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
