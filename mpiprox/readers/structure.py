"""Which rows of a sheet are its title and its header, and which columns only label the rows.

Tables, matrices, edge lists and traces all take these steps. They differ only in their
`HeaderRules`, which header_rules.py holds.
"""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

from mpiprox.common.errors import InputError
from mpiprox.readers.cells import (
    Body,
    Row,
    column_of,
    is_rising,
    is_whole,
    is_word,
    looks_numeric,
    number,
)
from mpiprox.readers.headings import TARGETS, heading_key
from mpiprox.readers.sheet import Sheet, ambiguous_row

# What pandas and R call an index that was saved, read back and saved again.
_OLD_INDEX = re.compile(r"|Unnamed: 0(\.\d+)?|\.\.\.1|__index_level_\d+__")
#: Words that show a line to be a sentence, and not a list of headings.
_PROSE = {"is", "are", "the", "of", "in", "and", "comes", "first", "last", "vs", "by"}
#: In a long comment above the rows, so many lines at either end may be the header.
_HEADER_CANDIDATES = 10


@dataclass(frozen=True)
class HeaderRules:
    """How one kind of file shows its header and its row labels.

    The rules are heuristics. Each answers True, False, or None if both are plausible; reading then
    stops, and asks for the option that decides.
    """

    #: Whether a row is the header of the rows below it.
    is_header: Callable[[list[str], Body], bool | None]
    #: Whether the first column labels the rows, given the header, if there is one.
    has_row_labels: Callable[[list[str] | None, Body], bool | None]
    #: The headings, as `heading_key` gives them, under which a column surely holds row labels.
    label_headings: frozenset[str] = frozenset()


@dataclass(frozen=True)
class SheetStructure:
    """Where a sheet's data are, and what its columns are called. Columns count from 0."""

    #: Each column's heading, or else its number from 1.
    names: list[str]
    has_header: bool
    #: The line at which the data start.
    first_line: int
    #: How many columns at the left label the rows.
    label_columns: int
    #: The columns that hold data.
    columns: list[int]
    #: The first rows of data.
    first_rows: Body


def find_structure(
    sheet: Sheet, rules: HeaderRules, rows: list[Row] | None = None
) -> SheetStructure:
    """Decide from `rows`, if the caller has read them all, or else from the sheet's preview."""
    given = rows or sheet.preview
    rows = below_titles(sheet, given)
    titles = given[: len(given) - len(rows)]
    header, first_line = _header(sheet, rules, rows, titled=bool(titles))
    if header is None and not sheet.is_graph and sheet.options.get("header") is not False:
        header = _header_in_another_style(sheet, titles)
    body = [cells for line, cells in rows if line >= first_line]
    if not body:
        raise InputError(f"there is nothing below the header in row {rows[0][0]}")
    if header is not None and len(header) == sheet.width - 1 and _leaves_out_corner(sheet, body):
        header = ["", *header]
    names = list(header or [])
    names += [str(column + 1) for column in range(len(names), sheet.width)]
    labels = _label_columns(sheet, rules, header, body)
    unnamed = range(len(names)) if header is None else [c for c, n in enumerate(names) if not n]
    left_out = _empty_columns(body, set(unnamed))
    if sheet.options.get("row_labels") is not False:
        left_out |= {c for c, n in enumerate(names) if heading_key(n) in rules.label_headings}
    columns = [column for column in range(labels, len(names)) if column not in left_out]
    return SheetStructure(names, header is not None, first_line, labels, columns, body)


def _empty_columns(body: Body, among: set[int]) -> set[int]:
    for cells in body:
        if not among:
            break
        among.difference_update(column for column, cell in enumerate(cells) if cell)
    return among


def below_titles(sheet: Sheet, rows: list[Row]) -> list[Row]:
    """The rows without any titles, or statement of the size, at their top."""
    start = 0
    while start < len(rows) - 1 and _is_title(sheet, rows[start][1], rows[start + 1][1]):
        sheet.skipped.setdefault(rows[start][1][0], rows[start][0])
        start += 1
    if start < len(rows) - 1 and _states_the_size(sheet, *rows[start]):
        start += 1
    return rows[start:]


def _is_title(sheet: Sheet, cells: list[str], following: list[str]) -> bool:
    """Whether a row starts with a word, and has too few or too many cells for a header or data."""
    filled = [cell for cell in cells if cell]
    if sheet.width == 1 or not is_word(filled[0]):
        return False
    if len(filled) == 1:
        return sheet.width > 2 or len(cells) == 1
    if not sheet.is_numeric[0] and looks_numeric(filled[1]):
        return False
    if len(cells) > sheet.width:
        # It may be a header whose headings hold spaces, so skipping it needs a further sign.
        is_prose = not _PROSE.isdisjoint(cell.lower() for cell in cells)
        is_headed = all(map(is_word, following))
        return (
            sheet.delimiter == " "
            and sheet.is_numeric[0]
            and (is_prose or is_headed or sheet.is_graph)
        )
    if sheet.is_graph and len(cells) == 2 and not set(cells).isdisjoint(following[:2]):
        return False  # an edge without attributes
    return len(cells) < sheet.width - 1 and not any(map(looks_numeric, filled[2:]))


def _states_the_size(sheet: Sheet, line: int, cells: list[str]) -> bool:
    """scikit-learn's own files start with: rows, features, and the names of the classes."""
    if len(cells) < 2 or not is_whole(cells[0]) or cells[1] != str(sheet.width - 1):
        return False
    if not all(map(is_word, cells[2:])) or not all(sheet.is_numeric) or sheet.is_graph:
        return False
    if len(cells) == sheet.width == 2:
        return False
    below = sum(not all(map(is_word, row)) for _, row in sheet.rows(line + 1))
    return int(cells[0]) == below


def _header(
    sheet: Sheet, rules: HeaderRules, rows: list[Row], titled: bool
) -> tuple[list[str] | None, int]:
    """The headings, and the line at which the data start."""
    line, first = rows[0]
    below = [cells for _, cells in rows[1:]]
    wanted = sheet.options.get("header")
    # Without a header, the lines above that start like comments may be data too.
    headless = None, line if titled else 1
    if wanted is False:
        return headless
    verdict = rules.is_header(first, below) if below else not any(map(looks_numeric, first))
    verdict = heading_key(first[0]) in rules.label_headings or verdict
    if not verdict and not titled:
        # NumPy writes its header as a comment.
        for comment_line, cells in _commented_headers(sheet):
            if rules.is_header(cells, [first, *below]):
                return cells, comment_line + 1
    if wanted or verdict:
        return first, line + 1 + sum(cell.count("\n") for cell in first)
    if verdict is None:
        raise ambiguous_row(line, "data or a header", "header")
    return headless


def _commented_headers(sheet: Sheet) -> list[Row]:
    """The comments above the rows that have a cell for each column, the nearest first."""
    comments = ((line, _uncommented(sheet, text)) for line, text in reversed(sheet.comments_above))
    fitting = [(line, cells) for line, cells in comments if len(cells) == sheet.width]
    # Testing one takes a pass over the rows, and no header stands in the middle of a long comment.
    del fitting[_HEADER_CANDIDATES:-_HEADER_CANDIDATES]
    return fitting


def _header_in_another_style(sheet: Sheet, titles: list[Row]) -> list[str] | None:
    """A line above the rows that names the target, but is not split as they are: '# y x1 x2'."""
    above = [text for _, text in sheet.comments_above] + [" ".join(cells) for _, cells in titles]
    if not above:
        return None
    listed = above[-1].rpartition(":")[2].strip("#% ")
    names = re.split(r"[\s,;|]+", listed)
    keys = set(map(heading_key, names))
    fits = len(names) == sheet.width and all(map(is_word, names))
    return names if fits and keys & TARGETS and not keys & _PROSE else None


def _uncommented(sheet: Sheet, text: str) -> list[str]:
    """A comment's cells as headings, or none if it is a sentence. '% fat' keeps its sign."""
    cells = sheet.cells(text)
    if sheet.delimiter == " " and not _PROSE.isdisjoint(cell.lower() for cell in cells):
        return []
    if sheet.delimiter in " \t" and not cells[0].strip("#%") and len(cells) > sheet.width:
        return cells[1:]
    return [cells[0].lstrip("# "), *cells[1:]] if cells[0].strip("#% ") else []


def _leaves_out_corner(sheet: Sheet, body: Body) -> bool:
    """For a header that is one cell short: whether it lacks the first, as R's does above labels."""
    if "row_labels" in sheet.options:
        return sheet.options["row_labels"]
    first = column_of(body, 0)
    if len(set(first)) < len(first) or any(looks_numeric(c) and not is_whole(c) for c in first):
        return False
    if all(map(is_whole, first)) and not (is_rising(first) or sheet.quotes_first_cells()):
        raise _ambiguous_labels()
    return True


def _label_columns(sheet: Sheet, rules: HeaderRules, header: list[str] | None, body: Body) -> int:
    """How many columns at the left label the rows."""
    wanted = sheet.options.get("row_labels")
    first = column_of(body, 0)

    def heads_labels(name: str) -> bool:
        return bool(_OLD_INDEX.fullmatch(name)) or heading_key(name) in rules.label_headings

    labels = len(list(itertools.takewhile(heads_labels, header or [])))
    if header and labels and _repeats_the_labels(header, body, labels):
        labels += 1
    if wanted is not None:
        return max(labels, 1) if wanted else 0
    if header and labels:
        if _OLD_INDEX.fullmatch(header[0]) and any((number(cell) or 0) % 1 for cell in first):
            raise _ambiguous_labels()
        return labels
    if not any(first):
        return 0
    verdict = rules.has_row_labels(header, body)
    if verdict is None:
        raise _ambiguous_labels()
    return int(verdict)


def _repeats_the_labels(header: list[str], body: Body, column: int) -> bool:
    """Whether a column is a copy of the labels, which R heads X and pandas heads index."""
    if len(header) < column + 3 or header[column] not in ("X", "index"):
        return False
    return column_of(body, column) == column_of(body, 0)


def _ambiguous_labels() -> InputError:
    return InputError(
        "column 1 could be data or row labels; set row_labels = true or row_labels = false"
    )
