"""The one place where bytes become text."""

import codecs
import contextlib
import importlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from mpiprox.errors import InputError

LARGEST_TEXT_FILE = 2**31
LONGEST_LINE = 2**26
_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def suffix(path: Path) -> str:
    """The ending that tells the format, looking past a compression ending."""
    last = path.suffix.lower()
    return Path(path.stem).suffix.lower() if last in _COMPRESSORS else last


@contextlib.contextmanager
def reading(path: Path, what: str = "") -> Iterator[None]:
    """Put the file's name before any complaint, ours or a library's."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (2, 13, 20, 21):
            import os

            raise InputError(f"{path}: {os.strerror(error.errno).lower()}") from None
        raise InputError(f"{path}: cannot be read{what and f' as {what}'} ({error})") from None


def lines(path: Path, *, exact: bool = False) -> Iterator[tuple[int, str]]:
    """Each line with its number from 1, without its line ending.

    A byte that is not UTF-8 becomes an escape such as \\xe9, which no number contains. Where the
    spelling of names matters, `exact` refuses it instead.
    """
    too_large = f"more than {LARGEST_TEXT_FILE >> 30} GiB of text; convert it to HDF5 or .npz"
    with reading(path, "text"):
        if path.stat().st_size > LARGEST_TEXT_FILE:
            raise InputError(too_large)
        with _open_bytes(path) as raw:
            encoding = _encoding(raw.read(4096))
            raw.seek(0)
            errors = "surrogateescape" if exact else "backslashreplace"
            text = io.TextIOWrapper(raw, encoding, errors)
            size = 0
            for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
                size += len(line)
                if size > LARGEST_TEXT_FILE:
                    raise InputError(too_large)
                if len(line) == LONGEST_LINE:
                    raise InputError(f"line {number} is longer than {LONGEST_LINE >> 20} MiB")
                if exact and any("\udc80" <= char <= "\udcff" for char in line):
                    raise InputError(f"line {number} is not UTF-8; save the file as UTF-8")
                yield number, line.lstrip("\ufeff").rstrip("\n\x1a")


def read_text(path: Path, *, exact: bool = False) -> str:
    return "\n".join(line for _, line in lines(path, exact=exact))


def _open_bytes(path: Path) -> IO[bytes]:
    module = _COMPRESSORS.get(path.suffix.lower(), "io")
    return importlib.import_module(module).open(path, "rb")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" not in head:
        return "utf-8"
    for encoding, zeros, others in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[zeros::2].count(0) > 0.4 * len(head) and not head[others::2].count(0):
            return encoding
    raise InputError("this is not a text file (save a spreadsheet as CSV)")
