"""The columns of a sheet as numbers: by Arrow where it can, and otherwise cell by cell."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpiprox.arrays import Floats
from mpiprox.errors import InputError, unknown
from mpiprox.readers.cells import FAILED_FORMULA, TRUTHS, cell_at, is_missing, number
from mpiprox.readers.layout import Layout
from mpiprox.readers.limits import require_room
from mpiprox.readers.sheet import Sheet

MOST_SPELLINGS = 10_000


class BadCell(InputError):
    def __init__(self, message: str, column: int, missing: bool) -> None:
        super().__init__(message)
        self.column, self.missing = column, missing


class Table:
    """Rows are named by their line in the file. They are streamed, and never held."""

    def __init__(self, sheet: Sheet, layout: Layout) -> None:
        self.sheet, self.layout = sheet, layout
        #: For each text column, what stands in it, in the order of first appearance.
        self.spellings: dict[int, dict[str, int]] = {}
        self.rows_left_out = 0
        self.decimal = "."

    def column(self, name: str | int) -> int:
        """The place of a column given by its heading, or by its number from 1."""
        names, wanted = self.layout.names, str(name).strip()
        for plain in str, str.casefold, lambda heading: heading.casefold().lstrip("#% "):
            if places := [c for c, known in enumerate(names) if plain(known) == plain(wanted)]:
                break
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are headed {name!r}; give a number instead")
        if not places and isinstance(name, int) and 1 <= name <= len(names):
            return name - 1
        if not places:
            raise unknown("column", str(name), filter(None, names))
        return places[0]

    def pieces(self, columns: list[int], text: set[int], drop: bool) -> Iterator[Floats]:
        """Some rows at a time, of those columns. A cell of a `text` column is given as its place
        in `spellings`. With `drop`, rows that lack a value are left out."""
        sheet, layout = self.sheet, self.layout
        rows = sheet.estimated_rows()
        require_room(8 * rows * len(columns), f"about {rows:,.0f} rows of {len(columns):,} columns")
        self.decimal = sheet.decimal_mark(layout.first_line, columns)
        self.spellings = {column: {} for column in text}
        for block in sheet.blocks(layout.first_line):
            values = None if sheet.is_small() else self._by_arrow(block, columns, drop)
            yield self._by_cells(block, columns, drop) if values is None else values

    def matrix(self) -> Floats:
        return np.concatenate(list(self.pieces(self.layout.columns, set(), drop=False)))

    def _by_cells(self, block: Any, columns: list[int], drop: bool) -> Floats:
        """The definition of what a table holds, and the way to find a bad cell."""
        width, values = len(self.layout.names), []
        for line, cells in self.sheet.rows_of(block):
            if len(cells) > width:
                raise InputError(f"row {line} has {len(cells)} cells, the table {width}")
            if drop and any(is_missing(cell_at(cells, column)) for column in columns):
                self.rows_left_out += 1
            else:
                values.append([self._value(line, c, cell_at(cells, c)) for c in columns])
        return np.array(values, dtype=np.float64).reshape(len(values), len(columns))

    def _value(self, line: int, column: int, cell: str) -> float:
        if column not in self.spellings:
            value = number(cell, self.decimal)
        else:
            value = self._place(column, cell) if _is_present(cell) else None
        if value is None:
            raise self._bad_cell(line, column, cell)
        return value

    def _place(self, column: int, cell: str) -> int:
        known = self.spellings[column]
        if len(known) == MOST_SPELLINGS and cell not in known:
            fault = f"has over {MOST_SPELLINGS:,} different values, too many to be classes"
            raise BadCell(f"{self._named(column)} {fault}", column, missing=False)
        return known.setdefault(cell, len(known))

    def _named(self, column: int) -> str:
        heading = f" ({self.layout.names[column]})" if self.layout.has_header else ""
        return f"column {column + 1}{heading}"

    def _bad_cell(self, line: int, column: int, cell: str) -> BadCell:
        fault = "the value is missing" if is_missing(cell) else f"{cell!r} is not a number"
        if not self.layout.has_header and line == self._first_row():
            fault += " (set header = true if this row holds the headings)"
        return BadCell(f"row {line}, {self._named(column)}: {fault}", column, is_missing(cell))

    def _first_row(self) -> int:
        return next(self.sheet.rows(self.layout.first_line))[0]

    def _by_arrow(self, block: Any, columns: list[int], drop: bool) -> Floats | None:
        """The same as `_by_cells`, or None if the block holds anything out of the ordinary."""
        first = self.layout.sample[0]
        # Arrow's numbers include neither True nor False.
        as_text = {c for c in columns if c in self.spellings or cell_at(first, c).lower() in TRUTHS}
        types = {c: "string" if c in as_text else "float64" for c in columns}
        parsed = self.sheet.parse(block, len(self.layout.names), types, self.decimal)
        if parsed is None:
            return None
        by_column = np.empty((len(columns), len(parsed)))
        lacking = np.zeros(len(parsed), dtype=bool)
        words = {}
        for place, (column, found) in enumerate(zip(columns, parsed.columns, strict=True)):
            if column in as_text:
                coded = found.fill_null("").combine_chunks().dictionary_encode()
                words[place] = [cell.strip() for cell in coded.dictionary.to_pylist()]
                by_column[place] = codes = np.from_dlpack(coded.indices).astype(np.int64)
                lacking |= np.array([is_missing(cell) for cell in words[place]], dtype=bool)[codes]
            else:
                if found.null_count:
                    lacking |= np.from_dlpack(found.is_null().cast("uint8").combine_chunks()) > 0
                    found = found.fill_null(0.0)
                by_column[place] = np.from_dlpack(found.combine_chunks())
        if lacking.any():
            if not drop or self.sheet.has_blank_rows(block):
                return None
            by_column = by_column[:, ~lacking]
        if not np.isfinite(by_column).all():
            return None
        try:
            for place, cells in words.items():
                by_column[place] = self._decoded(columns[place], cells, by_column[place])
        except BadCell:
            return None
        self.rows_left_out += int(lacking.sum())
        return np.ascontiguousarray(by_column.T)

    def _decoded(self, column: int, cells: list[str], codes: Floats) -> Floats:
        places = codes.astype(np.int64)
        values = np.zeros(len(cells))
        for code in dict.fromkeys(places.tolist()):
            values[code] = self._value(0, column, cells[code])
        return values[places]


def _is_present(cell: str) -> bool:
    return not is_missing(cell) and not FAILED_FORMULA.match(cell)
