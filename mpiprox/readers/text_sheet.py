"""Delimited text as a sheet: its delimiter, its decimal mark, and which lines are comments."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from mpiprox.common.errors import InputError
from mpiprox.readers.cells import FAILED_FORMULA, MISSING, Row, cell_at, is_word, looks_numeric
from mpiprox.readers.options import SheetOptions
from mpiprox.readers.sheet import PREVIEW_ROWS, Sheet, ambiguous_row
from mpiprox.readers.splitting import (
    find_delimiter,
    is_quoted,
    split,
    split_record,
    without_empty_end,
)
from mpiprox.readers.text import Block, Line, Text, lines_of

if TYPE_CHECKING:
    import pyarrow

#: A preview of very long rows ends early, after this many characters.
_PREVIEW_CHARACTERS = 2**20
#: The most first cells of skipped lines that are remembered.
_MOST_SKIPPED = 10_000
_NAMED_DELIMITERS = {"tab": "\t", "space": " "}
# In 1,234 and 1.234, the mark could be a decimal mark or a thousands mark.
_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT_START = re.compile(rb"^[ \t]*[#%]", re.MULTILINE)
_MISSING_AS_WRITTEN = [*MISSING, "NA", "N/A", "#N/A", "NaN", "NULL", "<NA>"]


class TextSheet(Sheet[Block]):
    """A sheet of delimited text, such as CSV.

    A line that starts with # or % is a comment only if it could not be one of the rows. Where it
    could be either, reading stops and asks for the option `comments`.
    """

    def __init__(self, text: Text, options: SheetOptions, *, graph: bool = False) -> None:
        super().__init__(text.path, options, graph)
        self._text = text
        given = options.get("delimiter", "")
        self.delimiter = _NAMED_DELIMITERS.get(given, given)
        #: It is 2 if Excel's line `sep=;` comes first.
        self._first_line = 1
        lines = self._first_lines()
        plain = [line for line in lines if not self._starts_like_comment(line[1])]
        if len(plain) < 2 and "comments" not in options and _all_start_like_comments(lines):
            self.options = options | {"comments": False}
            plain = self._first_lines()
        if not plain:
            raise InputError("the file holds no rows")
        self.comments_above = [line for line in lines if line[0] < plain[0][0]]
        if not self.delimiter:
            self.delimiter = find_delimiter([text for _, text in plain], graph=graph)
        rows = self._rows_from(self._lines(1), skip_all_comment_like=True)
        self._set_preview(list(itertools.islice(rows, len(plain))))
        if not self.preview:
            raise InputError("the file holds no rows")
        self._first_cells = {cells[0] for _, cells in self.preview}
        self._last_previewed = plain[-1][1]
        self._bytes_per_row = sum(len(text) + 1 for _, text in plain) / len(plain)

    def _first_lines(self) -> list[Line]:
        """Enough lines to hold some rows below any comments."""
        lines: list[Line] = []
        rows = characters = 0
        for line, text in self._text.lines():
            if line == 1 and (declared := re.fullmatch(r'"?sep=(.)"?', text)):
                self.delimiter = self.delimiter or declared[1]
                self._first_line = 2
            elif text.strip(" \t,;|\f"):
                lines.append((line, text))
                if not self._starts_like_comment(text):
                    rows += 1
                    characters += len(text)
            if rows == PREVIEW_ROWS or (rows > 5 and characters > _PREVIEW_CHARACTERS):
                break
        return lines

    def _starts_like_comment(self, text: str) -> bool:
        # A tab at the start may be an empty first cell.
        text = text.lstrip(" " if self.delimiter in ("", "\t") else " \t")
        if text[:1] not in ("#", "%") or self.options.get("comments") is False:
            return False
        return not FAILED_FORMULA.match(text) and text[1:2] not in (",", ";", "|")

    def _lines(self, first_line: int) -> Iterator[Line]:
        return itertools.islice(self._text.lines(), max(first_line, self._first_line) - 1, None)

    def _rows_from(
        self, lines: Iterator[Line], skip_all_comment_like: bool = False
    ) -> Iterator[Row]:
        """`_is_comment` needs the preview, so the preview skips all that starts like a comment."""
        for line, text in lines:
            is_comment_like = self._starts_like_comment(text)
            if is_comment_like and (skip_all_comment_like or self._is_comment(line, text)):
                continue
            if is_quoted(text, self.delimiter) and not self.is_graph:
                cells = without_empty_end(split_record((line, text), lines, self.delimiter))
            else:
                cells = self.cells(text)
            if cells:
                yield line, cells

    def _is_comment(self, line: int, text: str) -> bool:
        """For a line that starts like a comment: whether it could not be one of the rows."""
        if self.options.get("comments"):
            return True
        cells = self.cells(text)
        first = cells[0]
        bare = first.lstrip("#% ")
        # A remark is usually written "# like this", and a name "#like_this".
        spaced = first[1:2] in ("", " ")
        if not self._has_shape_of_row(text) or not bare or (spaced and self.is_numeric[0]):
            if len(self.skipped) < _MOST_SKIPPED:
                self.skipped.setdefault(first, line)
            return True
        if self.is_numeric[0]:
            raise InputError(
                f"row {line}, column 1: {first!r} is not a number; set comments = true if lines "
                f"that start with {first[0]} are comments, or comments = false if they are not"
            )
        if spaced or line < self.preview[0][0] or bare in self._first_cells:
            raise ambiguous_row(line, "data or a comment", "comments")
        return False

    def _has_shape_of_row(self, text: str) -> bool:
        cells = split(text, self.delimiter, graph=self.is_graph)
        filled = without_empty_end(cells)
        if not 1 < len(filled) <= self.width <= len(cells):
            return False
        in_numeric_columns = [cells[c] for c in range(1, self.width) if self.is_numeric[c]]
        return 2 * sum(map(is_word, in_numeric_columns)) <= len(in_numeric_columns)

    def blocks(self, first_line: int) -> Iterator[Block]:
        first_line = max(first_line, self._first_line)
        waiting: list[Block] = []
        quotes = 0
        for line, content in self._text.blocks(self._bytes_per_row):
            if line < first_line:
                *above, content = content.split(b"\n", first_line - line)
                line += len(above)
            waiting.append((line, content))
            quotes += content.count(b'"') if b'"' in content else 0
            # An open quote means that a cell goes on, so this block is joined to the next.
            if quotes % 2 == 0 or len(waiting) > 1:
                yield _joined(waiting)
                waiting = []
        if waiting:
            yield _joined(waiting)

    def rows_in(self, block: Block) -> Iterator[Row]:
        return self._rows_from(lines_of(block))

    def rows(self, first_line: int = 1) -> Iterator[Row]:
        return self._rows_from(self._lines(first_line))

    def quotes_first_cells(self) -> bool:
        last = self._last_previewed
        return bool(re.match(r'"\d+"', last)) and not re.search(r'"[\d.]+"', last[2:])

    def estimated_rows(self) -> float:
        return self._text.size / self._bytes_per_row

    def is_small(self) -> bool:
        return self._text.is_small

    def parse(
        self, block: Block, width: int, types: dict[int, str], decimal: str, allow_missing: bool
    ) -> pyarrow.Table | None:
        import pyarrow
        from pyarrow import csv

        _, content = block
        delimiter = self.delimiter.encode()
        if self.delimiter == " ":
            content = b"\n".join([b" ".join(line.split()) for line in content.split(b"\n")])
        has_sign = b"#" in content or b"%" in content
        may_have_comments = has_sign and self.options.get("comments") is not False
        if may_have_comments and _COMMENT_START.search(content):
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
                    # Looking for missing values takes a quarter of the time.
                    null_values=_MISSING_AS_WRITTEN if allow_missing or spare else [],
                    decimal_point=decimal,
                ),
            ).select(range(len(types)))
        except pyarrow.ArrowInvalid:
            return None

    def has_blank_rows(self, block: Block) -> bool:
        return bool(re.search(rb'^[ \t,;|"]+$', block[1], re.MULTILINE))

    def decimal_mark(self, first_line: int, columns: list[int]) -> str:
        """From the first number in those columns that shows it beyond doubt."""
        if "decimal" in self.options:
            return self.options["decimal"]
        usual, other = (",", ".") if self.delimiter == ";" else (".", ",")
        doubtful = None
        first_rows = (row for row in self.preview if row[0] >= first_line)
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
        # Looking for one byte is much faster than the pattern, and rules most blocks out.
        byte = mark.encode()
        pattern = re.escape(byte) + rb"\d"
        if mark == self.delimiter:  # It can then stand only within quotes.
            byte = b'"'
            pattern = rb'"[^",\w]*\d*,\d[^",]*"'
        for block in self.blocks(first_line):
            if byte in block[1] and re.search(pattern, block[1]):
                yield from self.rows_in(block)


def _all_start_like_comments(lines: list[Line]) -> bool:
    """Whether every row below the first starts with a name such as #1, which is no comment."""
    return len(lines) > 2 and all(re.match(r"[#%]\w\S*[\s,;|]", text) for _, text in lines[1:])


def _joined(blocks: list[Block]) -> Block:
    return blocks[0][0], b"".join(content for _, content in blocks)


def _has_awkward_quotes(content: bytes, delimiter: bytes) -> bool:
    """Arrow keeps a quote that follows padding, and does not notice one that is left open."""
    if delimiter != b" " and (delimiter + b' "' in content or b'  "' in content):
        return True
    return any(line.count(b'"') % 2 or line[:2] == b' "' for line in content.split(b"\n"))
