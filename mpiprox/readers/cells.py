"""Delimited text as rows of cells, and cells as numbers."""

import csv
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from mpiprox.errors import InputError
from mpiprox.readers.text import lines

Row = tuple[int, list[str]]
SAMPLE_ROWS = 200
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "?"})
_TRUTHS = {"true": 1.0, "false": 0.0}
_NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
# 1,234 and 1.234 could each be a thousand and more, or one and a bit.
_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"\s*(#(?!N/A|[,;\t])|%(?![,;\t]))")


class Cells:
    """The non-blank rows of a file, split at the delimiter that it uses."""

    def __init__(self, path: Path, *, exact: bool = False) -> None:
        self.path, self.exact = path, exact
        self.delimiter = ""
        #: The last comment above the first row, where NumPy writes its header.
        self.comment_above: Row | None = None
        head = list(itertools.islice(self._lines(), SAMPLE_ROWS))
        self.delimiter = self.delimiter or _delimiter([line for _, line in head])

    def _lines(self) -> Iterator[tuple[int, str]]:
        previous = ""
        for number, line in lines(self.path, exact=self.exact):
            if number == 1 and (declared := re.fullmatch(r'"?sep=(.)"?', line)):
                self.delimiter = declared[1]
            elif _COMMENT.match(line) and not self._is_like(line, previous):
                if not previous and self.delimiter:
                    self.comment_above = number, next(_split([line.lstrip("#% ")], self.delimiter))
            elif line.strip():
                yield number, (previous := line)

    def _is_like(self, line: str, row: str) -> bool:
        """A row that begins with '#7' is no comment."""
        mark = self.delimiter.strip(" ")
        return bool(mark) and line.count(mark) == row.count(mark) > 0 and line.lstrip()[1:2] != " "

    def __iter__(self) -> Iterator[Row]:
        numbers: list[int] = []

        def texts() -> Iterator[str]:
            for number, line in self._lines():
                numbers.append(number)
                yield line

        for cells in _split(texts(), self.delimiter):
            if cells:
                yield numbers[0], cells
            numbers.clear()

    def decimal_mark(self) -> str:
        """The decimal mark, from the first number that shows it beyond doubt."""
        usual = {",": ".", " ": ".", ";": ","}.get(self.delimiter, ".")
        doubtful = None
        for count, (line, cells) in enumerate(self):
            for cell in cells:
                marks = [mark for mark in ".," if mark in cell]
                if len(marks) != 1 or cell.count(marks[0]) > 1 or not looks_numeric(cell):
                    continue
                if not _COULD_BE_THOUSANDS.fullmatch(cell):
                    return marks[0]
                if marks[0] != usual:
                    doubtful = doubtful or (line, cell)
            if self.delimiter == "," and count > SAMPLE_ROWS and not doubtful:
                break
        if doubtful:
            raise InputError(
                f"row {doubtful[0]}: {doubtful[1]!r} could have a decimal mark or a thousands "
                'mark; set decimal = "." or decimal = ","'
            )
        return usual


def looks_numeric(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(cell))


def number(cell: str, decimal: str = ".") -> float | None:
    """The finite number in a cell, or None."""
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    try:
        value = float(cell.replace("−", "-"))
    except ValueError:
        return _TRUTHS.get(cell.lower())
    return value if math.isfinite(value) and "_" not in cell else None


def commonest_width(rows: Iterable[list[str]]) -> int:
    """The usual number of cells in a row; the larger number if there is a tie."""
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _split(texts: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Trimmed cells, without the empty ones at the end of a row."""
    if delimiter == " ":
        texts = (" ".join(text.split()) for text in texts)
    for row in csv.reader(texts, delimiter=delimiter, skipinitialspace=True):
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _delimiter(head: list[str]) -> str:
    for candidate in "\t;,| ":
        rows = [row for row in _split(head, candidate) if row]
        if commonest_width(rows[len(rows) // 2 :]) > 1:
            return candidate
    return ";" if any(";" in line for line in head) else ","
