"""Which rows of a sheet are its title and its header, and which columns only label the rows.

Tables, matrices, edge lists and traces all take these steps. They differ only in the evidence that
tells a header from data, which `evidence.py` weighs.
"""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

from mpiprox.common.errors import InputError
from mpiprox.readers.cells import (
    Row,
    column_of,
    is_whole,
    is_word,
    looks_numeric,
    number,
)
from mpiprox.readers.sheet import Sheet, doubt

Body = list[list[str]]
# What pandas and R call an index that was saved, read back and saved again.
_OLD_INDEX = re.compile(r"|Unnamed: 0(\.\d+)?|\.\.\.1|__index_level_\d+__")
_PROSE = {"is", "are", "the", "of", "in", "and", "comes", "first", "last", "vs", "by"}
_ENDS_OF_A_BANNER = 10
TARGETS = frozenset({"y", "label", "labels", "target", "class"})


@dataclass(frozen=True)
class Evidence:
    """Two questions about a kind of file. An answer of None means that both are plausible."""

    #: Whether a row is the header of the rows below it.
    is_header: Callable[[list[str], Body], bool | None]
    #: Whether the first column labels the rows, given the header, if there is one.
    has_labels: Callable[[list[str] | None, Body], bool | None]
    #: The keys of the headings that say so beyond doubt.
    label_headings: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Layout:
    #: Each column's heading, or else its number from 1.
    names: list[str]
    has_header: bool
    #: Where the data start.
    first_line: int
    #: How many columns at the left label the rows.
    labels: int
    #: The columns that hold data.
    columns: list[int]
    #: The first rows of data.
    sample: Body


def find_layout(sheet: Sheet, evidence: Evidence, rows: list[Row] | None = None) -> Layout:
    """`rows` are all of the sheet's, if they are at hand; otherwise its first ones decide."""
    given = rows or sheet.head
    rows = below_titles(sheet, given)
    titles = given[: len(given) - len(rows)]
    header, first_line = _header(sheet, evidence, rows, titled=bool(titles))
    if header is None and not sheet.graph and sheet.options.get("header") is not False:
        header = _header_in_another_style(sheet, titles)
    body = [cells for line, cells in rows if line >= first_line]
    if not body:
        raise InputError(f"there is nothing below the header in row {rows[0][0]}")
    if header is not None and len(header) == sheet.width - 1 and _leaves_out_corner(sheet, body):
        header = ["", *header]
    names = list(header or [])
    names += [str(column + 1) for column in range(len(names), sheet.width)]
    labels = _label_columns(sheet, evidence, header, body)
    unnamed = range(len(names)) if header is None else [c for c, n in enumerate(names) if not n]
    left_out = _empty_columns(body, set(unnamed))
    if sheet.options.get("row_labels") is not False:
        left_out |= {c for c, n in enumerate(names) if heading_key(n) in evidence.label_headings}
    columns = [column for column in range(labels, len(names)) if column not in left_out]
    return Layout(names, header is not None, first_line, labels, columns, body)


def _empty_columns(body: Body, among: set[int]) -> set[int]:
    for cells in body:
        if not among:
            break
        among.difference_update(column for column, cell in enumerate(cells) if cell)
    return among


def heading_key(name: str) -> str:
    """A heading without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold()) or name


def below_titles(sheet: Sheet, rows: list[Row]) -> list[Row]:
    start = 0
    while start < len(rows) - 1 and _is_title(sheet, rows[start][1], rows[start + 1][1]):
        sheet.left_out.setdefault(rows[start][1][0], rows[start][0])
        start += 1
    if start < len(rows) - 1 and _states_the_size(sheet, *rows[start]):
        start += 1
    return rows[start:]


def _is_title(sheet: Sheet, cells: list[str], following: list[str]) -> bool:
    """Words that are too few or too many to be the header or a row."""
    filled = [cell for cell in cells if cell]
    if sheet.width == 1 or not is_word(filled[0]):
        return False
    if len(filled) == 1:
        return sheet.width > 2 or len(cells) == 1
    if not sheet.numeric[0] and looks_numeric(filled[1]):
        return False
    if len(cells) > sheet.width:
        # With several words to a heading it would be the header, and the run must not go on blind.
        is_prose = not _PROSE.isdisjoint(cell.lower() for cell in cells)
        is_headed = all(map(is_word, following))
        return (
            sheet.delimiter == " " and sheet.numeric[0] and (is_prose or is_headed or sheet.graph)
        )
    if sheet.graph and len(cells) == 2 and not set(cells).isdisjoint(following[:2]):
        return False  # an edge without attributes
    return len(cells) < sheet.width - 1 and not any(map(looks_numeric, filled[2:]))


def _states_the_size(sheet: Sheet, line: int, cells: list[str]) -> bool:
    """scikit-learn's own files start with: rows, features, and the names of the classes."""
    if len(cells) < 2 or not is_whole(cells[0]) or cells[1] != str(sheet.width - 1):
        return False
    if not all(map(is_word, cells[2:])) or not all(sheet.numeric) or sheet.graph:
        return False
    if len(cells) == sheet.width == 2:
        return False
    below = sum(not all(map(is_word, row)) for _, row in sheet.rows(line + 1))
    return int(cells[0]) == below


def _header(
    sheet: Sheet, evidence: Evidence, rows: list[Row], titled: bool
) -> tuple[list[str] | None, int]:
    """The headings, and the line at which the data start."""
    (line, first), below = rows[0], [cells for _, cells in rows[1:]]
    wanted = sheet.options.get("header")
    # Without a header, the marked lines above may be data too.
    headless = None, line if titled else 1
    if wanted is False:
        return headless
    verdict = evidence.is_header(first, below) if below else not any(map(looks_numeric, first))
    verdict = heading_key(first[0]) in evidence.label_headings or verdict
    if not verdict and not titled:
        # NumPy writes its header as a comment.
        for marked_line, cells in _marked_candidates(sheet):
            if evidence.is_header(cells, [first, *below]):
                return cells, marked_line + 1
    if wanted or verdict:
        return first, line + 1 + sum(cell.count("\n") for cell in first)
    if verdict is None:
        raise doubt(line, "data or a header", "header")
    return headless


def _marked_candidates(sheet: Sheet) -> list[Row]:
    """The marked lines above the rows that are as wide as they are, from the nearest."""
    marked = ((line, _without_mark(sheet, text)) for line, text in reversed(sheet.above))
    fitting = [(line, cells) for line, cells in marked if len(cells) == sheet.width]
    # Each is weighed against all rows, and no header stands deep within a banner.
    del fitting[_ENDS_OF_A_BANNER:-_ENDS_OF_A_BANNER]
    return fitting


def _header_in_another_style(sheet: Sheet, titles: list[Row]) -> list[str] | None:
    """A line above the rows that names the target, but is not split as they are: '# y x1 x2'."""
    above = [text for _, text in sheet.above] + [" ".join(cells) for _, cells in titles]
    if not above:
        return None
    listed = above[-1].rpartition(":")[2].strip("#% ")
    names = re.split(r"[\s,;|]+", listed)
    keys = set(map(heading_key, names))
    fits = len(names) == sheet.width and all(map(is_word, names))
    return names if fits and keys & TARGETS and not keys & _PROSE else None


def _without_mark(sheet: Sheet, text: str) -> list[str]:
    """The cells of a marked line that may be a header. '% fat' keeps its sign."""
    cells = sheet.cells(text)
    if sheet.delimiter == " " and not _PROSE.isdisjoint(cell.lower() for cell in cells):
        return []
    if sheet.delimiter in " \t" and not cells[0].strip("#%") and len(cells) > sheet.width:
        return cells[1:]
    return [cells[0].lstrip("# "), *cells[1:]] if cells[0].strip("#% ") else []


def _leaves_out_corner(sheet: Sheet, body: Body) -> bool:
    """R writes no heading above its row labels. But the last heading may be the missing one."""
    if "row_labels" in sheet.options:
        return sheet.options["row_labels"]
    first = column_of(body, 0)
    if len(set(first)) < len(first) or any(looks_numeric(c) and not is_whole(c) for c in first):
        return False
    if all(map(is_whole, first)) and not (is_rising(first) or sheet.quotes_first_cells()):
        raise _doubt_on_labels()
    return True


def _label_columns(sheet: Sheet, evidence: Evidence, header: list[str] | None, body: Body) -> int:
    wanted, first = sheet.options.get("row_labels"), column_of(body, 0)

    def heads_labels(name: str) -> bool:
        return bool(_OLD_INDEX.fullmatch(name)) or heading_key(name) in evidence.label_headings

    labels = len(list(itertools.takewhile(heads_labels, header or [])))
    if header and labels and _repeats_the_labels(header, body, labels):
        labels += 1
    if wanted is not None:
        return max(labels, 1) if wanted else 0
    if header and labels:
        if _OLD_INDEX.fullmatch(header[0]) and any((number(cell) or 0) % 1 for cell in first):
            raise _doubt_on_labels()
        return labels
    if not any(first):
        return 0
    verdict = evidence.has_labels(header, body)
    if verdict is None:
        raise _doubt_on_labels()
    return int(verdict)


def _repeats_the_labels(header: list[str], body: Body, column: int) -> bool:
    """R's read.csv heads old row labels X, and pandas' reset_index heads them index."""
    if len(header) < column + 3 or header[column] not in ("X", "index"):
        return False
    return column_of(body, column) == column_of(body, 0)


def _doubt_on_labels() -> InputError:
    return InputError(
        "column 1 could be data or row labels; set row_labels = true or row_labels = false"
    )


def is_rising(cells: list[str]) -> bool:
    """As an index is, even after rows were filtered out."""
    if len(cells) < 2 or not all(map(is_whole, cells)):
        return False
    return all(int(a) < int(b) for a, b in itertools.pairwise(cells))


def could_be_labels(cells: list[str]) -> bool:
    """As an index is, even after rows were shuffled: all different, and none a fraction."""
    are_names = all(is_whole(cell) or is_word(cell) for cell in cells)
    return are_names and len(set(cells)) == len(cells) > 1


def counts_from(start: int, cells: list[str]) -> bool:
    return len(cells) > 1 and all(cell == str(start + n) for n, cell in enumerate(cells))
