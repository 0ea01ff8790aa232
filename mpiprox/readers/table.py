"""The columns of a sheet as numbers: by Arrow where it can, and otherwise cell by cell."""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError, unknown
from mpiprox.readers.cells import FAILED_FORMULA, TRUTHS, cell_at, is_missing, is_word, number
from mpiprox.readers.layout import Layout
from mpiprox.readers.limits import require_room
from mpiprox.readers.sheet import Sheet
from mpiprox.readers.splitting import holds_several_numbers

MOST_SPELLINGS = 10_000
_MOST_THREADS = 4
#: The ways to compare a name with the headings, from the strictest.
_COMPARISONS: tuple[Callable[[str], str], ...] = (
    str,
    str.casefold,
    lambda heading: heading.casefold().lstrip("#% "),
)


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
        self._margins: list[int] = []
        self.decimal = "."

    def column(self, name: str | int) -> int:
        """The place of a column given by its heading, or by its number from 1."""
        names, wanted = self.layout.names, str(name).strip()
        for plain, headed in zip(_COMPARISONS, self._places_by_heading, strict=True):
            if places := headed.get(plain(wanted), []):
                break
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are headed {name!r}; give a number instead")
        if not places and isinstance(name, int) and 1 <= name <= len(names):
            return name - 1
        if not places:
            raise unknown("column", str(name), filter(None, names))
        return places[0]

    @cached_property
    def _places_by_heading(self) -> list[dict[str, list[int]]]:
        """For each of the comparisons."""
        indexes: list[dict[str, list[int]]] = [defaultdict(list) for _ in _COMPARISONS]
        for plain, index in zip(_COMPARISONS, indexes, strict=True):
            for place, heading in enumerate(self.layout.names):
                index[plain(heading)].append(place)
        return indexes

    def pieces(self, columns: list[int], text: set[int], drop: bool) -> Iterator[Floats]:
        """Some rows at a time, of those columns. A cell of a `text` column is given as its place
        in `spellings`. With `drop`, rows that lack a value are left out."""
        sheet, layout = self.sheet, self.layout
        rows = sheet.estimated_rows()
        require_room(8 * rows * len(columns), f"about {rows:,.0f} rows of {len(columns):,} columns")
        self.decimal = sheet.decimal_mark(layout.first_line, columns)
        self.spellings = {column: {} for column in text}
        # Arrow's numbers include neither True nor False.
        truths = {c for c in columns if cell_at(layout.sample[0], c).lower() in TRUTHS}
        types = dict.fromkeys(columns, "float64") | dict.fromkeys(text | truths, "string")
        # Columns that looked like margins must stay empty, unless the user has chosen others.
        if "features" not in sheet.options:
            # R's row names are unused too, but have a heading.
            unused = (c for c in range(layout.labels, len(layout.names)) if c not in types)
            self._margins = [c for c in unused if not is_word(layout.names[c])]
        checked = types | dict.fromkeys(self._margins, "null")

        def parse(block: Any) -> Any:
            gaps = drop or bool(self._margins)
            parsed = sheet.parse(block, len(layout.names), checked, self.decimal, gaps)
            return parsed and parsed.select(range(len(types)))

        blocks = sheet.blocks(layout.first_line)
        parsed_blocks = zip(blocks, repeat(None)) if sheet.is_small() else _ahead(parse, blocks)
        for block, parsed in parsed_blocks:
            values = self._from_arrow(block, parsed, types, drop) if parsed else None
            yield self._by_cells(block, columns, drop) if values is None else values

    def matrix(self) -> Floats:
        return np.concatenate(list(self.pieces(self.layout.columns, set(), drop=False)))

    def _by_cells(self, block: Any, columns: list[int], drop: bool) -> Floats:
        """The definition of what a table holds, and the way to find a bad cell."""
        width, values = len(self.layout.names), []
        for line, cells in self.sheet.rows_of(block):
            if len(cells) > width:
                raise InputError(f"row {line} has {len(cells)} cells, the table {width}")
            for column in self._margins:
                if not is_missing(cell_at(cells, column)):
                    fault = "it has no heading, and is empty in the rows above"
                    raise BadCell(
                        f"row {line}, column {column + 1}: {fault}", column, missing=False
                    )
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
        if self.sheet.delimiter == "\t" and holds_several_numbers(cell):
            fault += ' (set delimiter = "space" if spaces separate cells too)'
        elif not self.layout.has_header and line == self._first_row():
            fault += " (set header = true if this row holds the headings)"
        return BadCell(f"row {line}, {self._named(column)}: {fault}", column, is_missing(cell))

    def _first_row(self) -> int:
        return next(self.sheet.rows(self.layout.first_line))[0]

    def _from_arrow(
        self, block: Any, parsed: Any, types: dict[int, str], drop: bool
    ) -> Floats | None:
        """The same as `_by_cells`, or None if the block holds anything out of the ordinary."""
        import pyarrow

        columns = list(types)
        arrays = parsed.columns
        words = {}
        for place in (place for place, kind in enumerate(types.values()) if kind == "string"):
            coded = arrays[place].combine_chunks().dictionary_encode(null_encoding="encode")
            words[place] = [(cell or "").strip() for cell in coded.dictionary.to_pylist()]
            arrays[place] = coded.indices.cast("float64")
        (batch,) = pyarrow.table(arrays, parsed.column_names).combine_chunks().to_batches()
        values = np.asarray(batch.to_tensor(null_to_nan=True))
        unusual = ~np.isfinite(values)
        # What is not finite must be a missing value, and not 'inf'.
        if unusual.any() and unusual.sum() > sum(column.null_count for column in batch):
            return None
        lacking = unusual.any(axis=1)
        for place, cells in words.items():
            lacking |= np.array(list(map(is_missing, cells)))[values[:, place].astype(np.int64)]
        if lacking.any():
            if not drop or self.sheet.has_blank_rows(block):
                return None
            values = values[~lacking]
        if words:
            values = values.copy()  # Arrow's own memory is read-only
        try:
            for place, cells in words.items():
                values[:, place] = self._decoded(columns[place], cells, values[:, place])
        except BadCell:
            return None
        self.rows_left_out += int(lacking.sum())
        return values

    def _decoded(self, column: int, cells: list[str], codes: Floats) -> Floats:
        places = codes.astype(np.int64)
        values = np.zeros(len(cells))
        for code in dict.fromkeys(places.tolist()):
            values[code] = self._value(0, column, cells[code])
        return values[places]


def _is_present(cell: str) -> bool:
    return not is_missing(cell) and not FAILED_FORMULA.match(cell)


def _ahead(parse: Callable[[Any], Any], blocks: Iterator[Any]) -> Iterator[tuple[Any, Any]]:
    """Each block, parsed. While root reads, the other ranks wait, so it may use their cores."""
    from concurrent.futures import ThreadPoolExecutor

    threads, pending = min(os.cpu_count() or 1, _MOST_THREADS), deque[Any]()
    with ThreadPoolExecutor(threads) as pool:
        for block in blocks:
            pending.append((block, pool.submit(parse, block)))
            if len(pending) > 2 * threads:
                block, parsed = pending.popleft()
                yield block, parsed.result()
        for block, parsed in pending:
            yield block, parsed.result()
