"""Which columns of a sheet of ratings hold the row id, the column id and the value."""

import re

from mpiprox.errors import InputError
from mpiprox.readers.cells import column_of, is_missing, is_word, looks_numeric, number
from mpiprox.readers.evidence import INDEX_HEADINGS
from mpiprox.readers.layout import Body, Evidence, Layout, counts_from, heading_key, is_rising
from mpiprox.readers.sheet import Sheet
from mpiprox.readers.table import Table

_VALUES = re.compile(r".*(rating|score|stars)s?|val(ue)?s?")
_ROWS = re.compile(r"(row|user|customer)(id|index)?")
_COLUMNS = re.compile(r"(col|column|item|movie|film|product|book)(id|index)?")
_TIMES = re.compile(r".*(time|date|stamp).*|ts|(created|rated|updated)at")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")
#: As seconds from 1970, this is in 1973.
_EARLIEST_TIME = 1e8


def evidence_of_ratings(sheet: Sheet) -> Evidence:
    def is_header(first: list[str], body: Body) -> bool | None:
        if first[0] == "" and counts_from(0, first[1:]):
            return True
        if counts_from(0, first):  # as pandas heads columns without names
            return False if sheet.delimiter in (" ", "::") else None
        recurs = any(cell in column_of(body, column) for column, cell in enumerate(first))
        return all(is_word(cell) for cell in first if cell) and not recurs

    def has_labels(header: list[str] | None, body: Body) -> bool | None:
        first = column_of(body, 0)
        if sheet.width < 4 or not is_rising(first):
            return False
        if header is None:
            return False if _are_times(column_of(body, 3)) else None
        beside_times = [name for name in header if not _TIMES.fullmatch(heading_key(name))]
        return len(beside_times) > 3 and heading_key(header[0]) in INDEX_HEADINGS

    return Evidence(is_header, has_labels)


def choose_columns(
    sheet: Sheet, layout: Layout, given: list[str | int] | None, training: tuple[str, ...]
) -> list[int]:
    """`training` are the three headings of the training file, if this is a test file."""
    table = Table(sheet, layout)
    if given is not None:
        chosen = [table.column(name) for name in given]
        if len(chosen) != 3 or len(set(chosen)) != 3:
            raise InputError("`columns` must name three: the row id, the column id and the value")
        return chosen
    if len(layout.columns) < 3:
        raise InputError(
            f"each row needs a row id, a column id and a value, but has {len(layout.columns)} cells"
        )
    keys = {column: heading_key(layout.names[column]) for column in layout.columns}
    by_key = {key: column for column, key in keys.items()}
    if training and layout.has_header and all(heading_key(name) in by_key for name in training):
        return [by_key[heading_key(name)] for name in training]
    chosen = _by_headings(keys) if layout.has_header else _by_content(layout)
    if len(chosen) != 3:
        raise InputError(
            f"it is not clear which of its {len(layout.columns)} columns are the row id, the "
            "column id and the value; name them, as in columns = [1, 2, 3]"
        )
    if training and layout.has_header and heading_key(training[0]) == keys[chosen[1]]:
        return [chosen[1], chosen[0], chosen[2]]
    return chosen


def _by_headings(keys: dict[int, str]) -> list[int]:
    """Those whose headings tell all three; or else all but times, with the values last."""
    named = [[c for c in keys if role.fullmatch(keys[c])] for role in (_ROWS, _COLUMNS, _VALUES)]
    if all(len(columns) == 1 for columns in named):
        return [columns[0] for columns in named]
    free = list(keys)
    if len(free) > 3:
        free = [column for column in free if not _TIMES.fullmatch(keys[column])]
    return sorted(free, key=lambda column: bool(_VALUES.fullmatch(keys[column])))


def _by_content(layout: Layout) -> list[int]:
    """The first two columns, and those others that are not times."""
    ids, others = layout.columns[:2], layout.columns[2:]
    if len(others) > 1:
        others = [c for c in others if not _are_times(column_of(layout.sample, c))]
    return ids + others


def _are_times(cells: list[str]) -> bool:
    return all(_is_time(cell) for cell in cells if not is_missing(cell))


def _is_time(cell: str) -> bool:
    size = number(cell.replace(",", ".")) if looks_numeric(cell) else None
    return bool(_DATE.match(cell)) if size is None else size >= _EARLIEST_TIME
