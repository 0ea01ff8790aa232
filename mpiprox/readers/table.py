"""CSV and TSV tables: a title, a header, row labels and numbers, told apart."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mpiprox.arrays import Floats
from mpiprox.errors import InputError, unknown
from mpiprox.readers.cells import (
    MISSING,
    SAMPLE_ROWS,
    Cells,
    Row,
    commonest_width,
    looks_numeric,
    number,
)


class Table:
    """A table that is streamed, never held. Rows are named by their line in the file."""

    def __init__(self, path: Path, header: bool | None = None, decimal: str | None = None) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {decimal!r}')
        self._cells = Cells(path)
        head = list(itertools.islice(self._cells, SAMPLE_ROWS))
        if not head:
            raise InputError("the file holds no rows")
        self.decimal = decimal or self._cells.decimal_mark()
        body = [cells for _, cells in head[len(head) // 2 :]]
        width = commonest_width(body)
        head = list(itertools.dropwhile(lambda row: _is_title(row[1], width), head))
        if not head:
            raise InputError("the file holds no rows of numbers")
        line, first = head[0]
        self.has_header = _is_header(line, first, body) if header is None else header
        self._first_line = line + self.has_header
        above = self._cells.comment_above
        if header is None and not self.has_header and above and _is_heading_of(above[1], width):
            self.has_header, first = True, above[1]
        elif not self.has_header:
            first = [str(column + 1) for column in range(width)]
        elif len(first) == width - 1 and all(_is_row_label(row[0]) for row in body):
            first = ["", *first]  # R leaves out the heading above its row labels
        self.names = first + [str(column + 1) for column in range(len(first), width)]
        #: The columns that hold data: one without a heading is row labels, or a spacer.
        self.columns = [
            column
            for column, name in enumerate(self.names)
            if name not in ("", "Unnamed: 0") or (column and any(cell_at(r, column) for r in body))
        ]
        if not self.has_header:
            self.columns = [c for c in self.columns if any(cell_at(row, c) for _, row in head)]

    def __iter__(self) -> Iterator[Row]:
        width = len(self.names)
        for line, cells in self._cells:
            if line >= self._first_line:
                if len(cells) > width:
                    raise InputError(f"row {line} has {len(cells)} cells, the table {width}")
                yield line, cells + [""] * (width - len(cells))

    def column(self, name: str | int) -> int:
        """The place of a column given by its heading, or by its number from 1."""
        wanted = str(name).strip().casefold()
        places = [place for place, known in enumerate(self.names) if known.casefold() == wanted]
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are headed {name!r}; give a number instead")
        if not places and isinstance(name, int) and 1 <= name <= len(self.names):
            return name - 1
        if not places:
            raise unknown("column", str(name), filter(None, self.names))
        return places[0]

    def numbers(self, line: int, cells: list[str], columns: Sequence[int]) -> list[float]:
        values = []
        for column in columns:
            if (value := number(cells[column], self.decimal)) is None:
                raise self.bad_cell(line, column, cells[column])
            values.append(value)
        return values

    def bad_cell(self, line: int, column: int, cell: str) -> InputError:
        heading = f" ({self.names[column]})" if self.has_header else ""
        fault = "the value is missing" if cell.lower() in MISSING else f"{cell!r} is not a number"
        if line == self._first_line and not self.has_header:
            fault += " (set header = true if this row holds the headings)"
        return InputError(f"row {line}, column {column + 1}{heading}: {fault}")

    def matrix(self) -> Floats:
        rows = [self.numbers(line, cells, self.columns) for line, cells in self]
        return np.array(rows).reshape(len(rows), len(self.columns))


def cell_at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _is_row_label(cell: str) -> bool:
    return cell.isdigit() or not looks_numeric(cell)


def _is_heading_of(cells: list[str], width: int) -> bool:
    return len(cells) == width > 1 and all(cells) and not any(map(looks_numeric, cells))


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a row above the table is words, too few to be its header."""
    filled = [cell for cell in cells if cell]
    if looks_numeric(filled[0]) or width == 1:
        return False
    if len(filled) == 1:
        return width > 2 or len(cells) == 1
    return len(cells) < width - 1 and not any(map(looks_numeric, filled[2:]))


def _is_header(line: int, first: list[str], body: list[list[str]]) -> bool:
    numeric = [
        column
        for column in range(len(first))
        if 2 * sum(looks_numeric(cell_at(row, column)) for row in body) >= len(body)
    ]
    counting = [str(column) for column in range(len(first))]
    if len(first) > 2 and first == ["", *counting[:-1]]:
        return True
    if len(first) > 2 and first == counting:
        raise InputError(
            f"row {line} could be data or column numbers; set header = true or header = false"
        )
    cells = [first[column] for column in numeric] or first
    return not any(map(looks_numeric, cells)) and not all(c.lower() in MISSING for c in cells)
