"""The one place where bytes become text."""

import bz2
import codecs
import contextlib
import errno
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from mpiprox.common.errors import Failure, InputError

LARGEST_TEXT_FILE = 2**31
LONGEST_LINE = 2**26
#: The bytes in the first block, which is small because often only the first lines are wanted.
_FIRST_BLOCK = 2**16
#: Later blocks fit in the processor's cache.
_USUAL_BLOCK = 2**21
#: If the lines are long, a block grows to hold enough of them to be worth a call of Arrow.
_LINES_WORTH_A_CALL = 500
_LARGEST_BLOCK = 2**25
#: Below this size, reading cell by cell is quicker than loading Arrow.
SMALL_FILE = 2**18
_COMPRESSED_ENDINGS = ".gz", ".bz2", ".xz", ".zip"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

#: The number of a first line, counted from 1, and whole lines in UTF-8 that each end with \n.
Block = tuple[int, bytes]
#: A line's number, and its text without the line ending.
Line = tuple[int, str]


def suffix(path: Path) -> str:
    """The ending that tells the format, looking past a compression ending."""
    last = path.suffix.lower()
    return Path(path.stem).suffix.lower() if last in _COMPRESSED_ENDINGS else last


def first_bytes(path: Path, count: int = 16) -> bytes:
    """A file's start. Every reader calls this first, so this is where a pipe is refused."""
    if kind := _kind_of_stream(path):
        raise InputError(
            f"this is {kind}, and mpiprox must read its input more than once; save it to a file, "
            "which may be compressed"
        )
    with path.open("rb") as file:
        return file.read(count)


def _kind_of_stream(path: Path) -> str | None:
    """Words for a path that is no file. It is not opened, since a pipe would wait for a writer."""
    if path.is_fifo() or path.is_socket():
        return "a pipe"
    if path.is_char_device():
        return "a device"
    # That is how a shell names <(command).
    if str(path.parent) in ("/dev/fd", "/proc/self/fd") and not path.exists():
        return "the name of a pipe that did not reach this process"
    return None


@contextlib.contextmanager
def reading(path: Path, what: str = "") -> Iterator[None]:
    """Turn any complaint, ours or a library's, into an `InputError` that starts with the path."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}") from None
    except (MemoryError, Failure):
        raise
    except Exception as error:
        about_the_path = errno.ENOENT, errno.EACCES, errno.ENOTDIR, errno.EISDIR
        if isinstance(error, OSError) and error.errno in about_the_path:
            raise InputError(f"{path}: {os.strerror(error.errno).lower()}") from None
        raise InputError(f"{path}: cannot be read{what and f' as {what}'} ({error})") from None


class Text:
    """A text file, perhaps compressed, that is known to be within the limit on size.

    Each pass reads it again, as UTF-8 with \\n for every line ending. A byte that is not UTF-8
    becomes an escape such as \\xe9, which no number contains. Where the spelling of names matters,
    `exact` refuses it instead. If `content` is given, it is read in place of the file.
    """

    def __init__(self, path: Path, *, exact: bool = False, content: bytes | None = None) -> None:
        self.path = path
        self._exact = exact
        self._content = content
        #: In bytes, after unpacking.
        self.size = self._measure()
        self.is_small = self.size < SMALL_FILE
        with self._open() as file:
            self._encoding = _encoding(file.read(4096))

    def _open(self) -> io.BufferedIOBase | IO[bytes]:
        if self._content is not None:
            return io.BytesIO(self._content)
        magic = first_bytes(self.path)
        if magic.startswith(b"\x1f\x8b"):
            return gzip.open(self.path)
        if re.match(rb"BZh\d1AY", magic):
            return bz2.open(self.path)
        if magic.startswith(b"\xfd7zXZ"):
            return lzma.open(self.path)
        if zipfile.is_zipfile(self.path) and magic.startswith(b"PK"):
            return _only_member(self.path)
        return self.path.open("rb")

    def _measure(self) -> int:
        with self._open() as file:
            size = self.path.stat().st_size if isinstance(file, io.BufferedReader) else 0
            if not size:
                while size <= LARGEST_TEXT_FILE and (chunk := file.read(2**20)):
                    size += len(chunk)
        if size > LARGEST_TEXT_FILE:
            raise InputError(
                f"more than {LARGEST_TEXT_FILE >> 30} GiB of text; convert it to HDF5 or .npz"
            )
        return size

    def blocks(self, line_length: float = 0) -> Iterator[Block]:
        """The text in blocks of whole lines, whose size allows for the usual `line_length`."""
        size = min(max(_USUAL_BLOCK, int(_LINES_WORTH_A_CALL * line_length)), _LARGEST_BLOCK)
        line = 1
        rest = b""
        for chunk in self._chunks(size):
            end = chunk.rfind(b"\n") + 1
            if len(rest) + (chunk.find(b"\n") if end else len(chunk)) >= LONGEST_LINE:
                raise InputError(f"line {line} is longer than {LONGEST_LINE >> 20} MiB")
            if not end:
                rest += chunk
                continue
            block = b"".join((rest, memoryview(chunk)[:end]))
            rest = chunk[end:]
            yield line, self._cleaned(line, block)
            line += _line_count(block)
        if rest:
            yield line, self._cleaned(line, rest + b"\n")

    def _chunks(self, largest: int) -> Iterator[bytes]:
        """The file as UTF-8, with \\n for every line ending."""
        decoder = codecs.getincrementaldecoder(self._encoding)("replace")
        size = _FIRST_BLOCK
        after_return = False  # A \r\n may be cut in two.
        with self._open() as file:
            while chunk := file.read(size):
                if self._encoding != "utf-8":
                    chunk = decoder.decode(chunk).encode()
                if after_return:
                    chunk = chunk.removeprefix(b"\n")
                after_return = chunk.endswith(b"\r")
                if b"\r" in chunk:
                    chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                yield chunk
                size = min(4 * size, largest)

    def _cleaned(self, line: int, block: bytes) -> bytes:
        if b"\x1a" in block:  # DOS marks the end of a file with Ctrl-Z.
            block = block.replace(b"\x1a\n", b"\n")
        if block.isascii():
            return block
        try:
            text = block.decode(errors="strict" if self._exact else "backslashreplace")
        except UnicodeDecodeError as error:
            line += block.count(b"\n", 0, error.start)
            raise InputError(f"line {line} is not UTF-8; save the file as UTF-8") from None
        return text.replace("\ufeff", "").encode()

    def lines(self) -> Iterator[Line]:
        for block in self.blocks():
            yield from lines_of(block)

    def lines_without_comments(self) -> Iterator[str]:
        """Trimmed, and without those that are blank or start like a comment."""
        trimmed = (row.strip() for _, row in self.lines())
        return (row for row in trimmed if row and not row.startswith(("#", "%")))

    def count_lines(self) -> int:
        return sum(_line_count(chunk) for chunk in self._chunks(_USUAL_BLOCK))

    def whole(self) -> str:
        return b"".join(block for _, block in self.blocks()).decode()

    def start(self) -> str:
        """The first characters, to tell the format by."""
        with self._open() as file:
            return file.read(4096).decode(self._encoding, "replace").lstrip("\ufeff")


def _line_count(content: bytes) -> int:
    """NumPy counts ten times as fast as bytes.count."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))


def lines_of(block: Block) -> Iterator[Line]:
    first, content = block
    return enumerate(content.decode().split("\n")[:-1], first)


def _only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
        if len(names) != 1:
            raise InputError(f"this archive holds {len(names)} files; unpack the one that is meant")
        return archive.open(names[0])


def _encoding(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if head[:1] == b"\x80" and head[1:2] < b"\6":
        raise InputError(
            "this is a Python pickle, which is never loaded; save it in another format"
        )
    if b"\0" not in head:
        return "utf-8"
    # In UTF-16 without a byte order mark, every other byte of ASCII text is zero.
    for encoding, zeros, others in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[zeros::2].count(0) > 0.4 * len(head) and not head[others::2].count(0):
            return encoding
    raise InputError("this is not a text file, nor in a binary format that mpiprox reads here")
