"""A file as rows of cells: its delimiter, its decimal mark, and which lines are comments."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

from mpiprox.common.errors import InputError
from mpiprox.readers.cells import (
    FAILED_FORMULA,
    MISSING,
    Row,
    cell_at,
    column_of,
    commonest_width,
    is_word,
    looks_numeric,
    mostly_numeric,
)
from mpiprox.readers.options import SheetOptions
from mpiprox.readers.splitting import (
    find_delimiter,
    is_quoted,
    split,
    split_record,
    without_empty_end,
)
from mpiprox.readers.text import Block, Line, Text, lines_of, suffix

SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 2**20
_NAMED_DELIMITERS = {"tab": "\t", "space": " "}
# 1,234 and 1.234 could each be a thousand and more, or one and a bit.
_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_MARKED_LINE = re.compile(rb"^[ \t]*[#%]", re.MULTILINE)
_MISSING_AS_WRITTEN = [*MISSING, "NA", "N/A", "#N/A", "NaN", "NULL", "<NA>"]


class Sheet:
    """Delimited text. In a `graph`, cells may be what NetworkX writes."""

    def __init__(self, text: Text, options: SheetOptions, *, graph: bool = False) -> None:
        self.text, self.path, self.options, self.graph = text, text.path, options, graph
        #: The first cell of each line that was left out as a comment, with its line.
        self.left_out: dict[str, int] = {}
        given = options.get("delimiter", "")
        self.delimiter = _NAMED_DELIMITERS.get(given, given)
        self._first_line = 1
        sample = self._sample()
        plain = [line for line in sample if not self._is_marked(line[1])]
        if len(plain) < 2 and "comments" not in options and _rows_are_marked(sample):
            self.options = options | {"comments": False}
            plain = self._sample()
        if not plain:
            raise InputError("the file holds no rows")
        #: The marked lines above the first row: comments, a header, or data after all.
        self.above = [line for line in sample if line[0] < plain[0][0]]
        if not self.delimiter:
            self.delimiter = find_delimiter([text for _, text in plain], graph=graph)
        #: The first rows, without marked ones.
        self.head = list(itertools.islice(self._records(self._lines(1), judge=False), len(plain)))
        if not self.head:
            raise InputError("the file holds no rows")
        self.describe([cells for _, cells in self.head])
        self._sample_end = plain[-1][1]
        self._bytes_per_row = sum(len(text) + 1 for _, text in plain) / len(plain)

    def describe(self, rows: list[list[str]]) -> None:
        """Learn the columns from rows that are far enough down to be data."""
        body = rows[len(rows) // 2 :]
        self.width = commonest_width(body)
        self.numeric = [mostly_numeric(column_of(body, c)) for c in range(self.width)]
        self._first_cells = {cells[0] for cells in rows}

    def _sample(self) -> list[Line]:
        """Enough lines to hold some rows below any comments."""
        sample: list[Line] = []
        rows = characters = 0
        for line, text in self.text.lines():
            if line == 1 and (declared := re.fullmatch(r'"?sep=(.)"?', text)):
                self.delimiter, self._first_line = self.delimiter or declared[1], 2
            elif text.strip(" \t,;|\f"):
                sample.append((line, text))
                if not self._is_marked(text):
                    rows += 1
                    characters += len(text)
            if rows == SAMPLE_ROWS or (rows > 5 and characters > _SAMPLE_CHARACTERS):
                break
        return sample

    def _is_marked(self, text: str) -> bool:
        """Whether a line starts like a comment."""
        # A tab at the start may be an empty first cell.
        text = text.lstrip(" " if self.delimiter in ("", "\t") else " \t")
        if text[:1] not in ("#", "%") or self.options.get("comments") is False:
            return False
        return not FAILED_FORMULA.match(text) and text[1:2] not in (",", ";", "|")

    def cells(self, text: str) -> list[str]:
        return without_empty_end(split(text, self.delimiter, graph=self.graph))

    def _lines(self, first_line: int) -> Iterator[Line]:
        return itertools.islice(self.text.lines(), max(first_line, self._first_line) - 1, None)

    def _records(self, lines: Iterator[Line], judge: bool = True) -> Iterator[Row]:
        """Unless they are to be judged, all marked lines are left out."""
        for line, text in lines:
            if self._is_marked(text) and (not judge or self._is_comment(line, text)):
                continue
            if is_quoted(text, self.delimiter) and not self.graph:
                cells = without_empty_end(split_record((line, text), lines, self.delimiter))
            else:
                cells = self.cells(text)
            if cells:
                yield line, cells

    def _is_comment(self, line: int, text: str) -> bool:
        """A marked line is a comment only if it could not be one of the rows."""
        if self.options.get("comments"):
            return True
        cells = self.cells(text)
        first, bare = cells[0], cells[0].lstrip("#% ")
        spaced = first[1:2] in ("", " ")
        if not self._has_shape_of_row(text) or not bare or (spaced and self.numeric[0]):
            if len(self.left_out) < 10_000:
                self.left_out.setdefault(first, line)
            return True
        if self.numeric[0]:
            raise InputError(
                f"row {line}, column 1: {first!r} is not a number; set comments = true if lines "
                f"that start with {first[0]} are comments, or comments = false if they are not"
            )
        if spaced or line < self.head[0][0] or bare in self._first_cells:
            raise doubt(line, "data or a comment", "comments")
        return False

    def _has_shape_of_row(self, text: str) -> bool:
        cells = split(text, self.delimiter, graph=self.graph)
        filled = without_empty_end(cells)
        if not 1 < len(filled) <= self.width <= len(cells):
            return False
        due_numbers = [cells[c] for c in range(1, self.width) if self.numeric[c]]
        return 2 * sum(map(is_word, due_numbers)) <= len(due_numbers)

    def blocks(self, first_line: int) -> Iterator[Any]:
        """Stretches of whole rows from a line on, for `rows_of` and `parse`."""
        first_line, waiting, quotes = max(first_line, self._first_line), [], 0
        for line, content in self.text.blocks(self._bytes_per_row):
            if line < first_line:
                pieces = content.split(b"\n", first_line - line)
                line, content = line + len(pieces) - 1, pieces[-1]
            waiting.append((line, content))
            quotes += content.count(b'"') if b'"' in content else 0
            # A quoted cell may go on in the next block.
            if quotes % 2 == 0 or len(waiting) > 1:
                yield _joined(waiting)
                waiting = []
        if waiting:
            yield _joined(waiting)

    def rows_of(self, block: Any) -> Iterator[Row]:
        return self._records(lines_of(block))

    def rows(self, first_line: int = 1) -> Iterator[Row]:
        return self._records(self._lines(first_line))

    def quotes_first_cells(self) -> bool:
        """Whether whole numbers are in quotes at the start of the rows alone, as R's labels are."""
        last = self._sample_end
        return bool(re.match(r'"\d+"', last)) and not re.search(r'"[\d.]+"', last[2:])

    def has_ending(self, *endings: str) -> bool:
        return suffix(self.path) in endings

    def estimated_rows(self) -> float:
        return self.text.size / self._bytes_per_row

    def is_small(self) -> bool:
        return self.text.is_small

    def parse(self, block: Any, width: int, types: dict[int, str], decimal: str, gaps: bool) -> Any:
        """Those columns of a block as an Arrow table, or None if it might differ from `rows_of`.

        Looking for `gaps` takes a quarter of the time; without it, a gap too gives None.
        """
        import pyarrow
        from pyarrow import csv

        content: bytes = block[1]
        delimiter = self.delimiter.encode()
        if self.delimiter == " ":
            content = b"\n".join([b" ".join(line.split()) for line in content.split(b"\n")])
        has_marks = (b"#" in content or b"%" in content) and self.options.get(
            "comments"
        ) is not False
        if has_marks and _MARKED_LINE.search(content):
            return None
        has_quotes = b'"' in content
        if has_quotes and _has_awkward_quotes(content, delimiter):
            return None
        # Cells past the table's width must be empty, as after a delimiter that ends each line.
        first = content[: content.find(b"\n")]
        spare = range(width, first.count(delimiter) + 1 if first.endswith(delimiter) else 0)
        wanted = {str(c): kind for c, kind in types.items()} | {str(c): "null" for c in spare}
        try:
            return csv.read_csv(
                pyarrow.BufferReader(content),
                csv.ReadOptions(
                    use_threads=False,
                    block_size=max(2**18, int(100 * self._bytes_per_row)),
                    column_names=[str(c) for c in range(width + len(spare))],
                ),
                csv.ParseOptions(delimiter=self.delimiter, quote_char='"' if has_quotes else False),
                csv.ConvertOptions(
                    column_types=wanted,
                    include_columns=list(wanted),
                    null_values=_MISSING_AS_WRITTEN if gaps or spare else [],
                    decimal_point=decimal,
                ),
            ).select(range(len(types)))
        except pyarrow.ArrowInvalid:
            return None

    def has_blank_rows(self, block: Any) -> bool:
        return bool(re.search(rb'^[ \t,;|"]+$', block[1], re.MULTILINE))

    def decimal_mark(self, first_line: int, columns: list[int]) -> str:
        """From the first number in those columns that shows it beyond doubt."""
        if "decimal" in self.options:
            return self.options["decimal"]
        usual, other = (",", ".") if self.delimiter == ";" else (".", ",")
        doubtful = None
        first_rows = (row for row in self.head if row[0] >= first_line)
        for line, cells in itertools.chain(first_rows, self._rows_with(other, first_line)):
            for cell in (cell_at(cells, column) for column in columns):
                if cell.count(".") + cell.count(",") != 1 or not looks_numeric(cell):
                    continue
                if not _COULD_BE_THOUSANDS.fullmatch(cell):
                    return "." if "." in cell else ","
                if other in cell:
                    doubtful = doubtful or (line, cell)
        if doubtful:
            raise InputError(
                f"row {doubtful[0]}: {doubtful[1]!r} could have a decimal mark or a thousands "
                'mark; set decimal = "." or decimal = ","'
            )
        return usual

    def _rows_with(self, mark: str, first_line: int) -> Iterator[Row]:
        """At least those rows in which a number has that decimal mark."""
        start, sign = mark.encode(), re.escape(mark.encode()) + rb"\d"
        if mark == self.delimiter:  # It can then stand only within quotes.
            start, sign = b'"', rb'"[^",\w]*\d*,\d[^",]*"'
        for block in self.blocks(first_line):
            if start in block[1] and re.search(sign, block[1]):
                yield from self.rows_of(block)


def doubt(line: int, readings: str, option: str) -> InputError:
    return InputError(f"row {line} could be {readings}; set {option} = true or {option} = false")


def _rows_are_marked(sample: list[Line]) -> bool:
    """As when the rows are labelled #1, #2, …"""
    return len(sample) > 2 and all(re.match(r"[#%]\w\S*[\s,;|]", text) for _, text in sample[1:])


def _joined(blocks: list[Block]) -> Block:
    return blocks[0][0], b"".join(content for _, content in blocks)


def _has_awkward_quotes(content: bytes, delimiter: bytes) -> bool:
    """Arrow keeps a quote that follows padding, and does not notice one that is left open."""
    if delimiter != b" " and (delimiter + b' "' in content or b'  "' in content):
        return True
    return any(line.count(b'"') % 2 or line[:2] == b' "' for line in content.split(b"\n"))
