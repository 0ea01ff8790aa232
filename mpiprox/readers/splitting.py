"""Lines to cells: which delimiter a file uses, and what its quotes and brackets hold together."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator

from mpiprox.common.errors import InputError
from mpiprox.readers.cells import commonest_width, looks_numeric
from mpiprox.readers.text import Line

#: In the order in which they are trusted. A space stands for any run of spaces and tabs.
DELIMITERS = "\t;,| "
# NetworkX writes a node (0, 1), and an edge's {'weight': 2, 'colour': 'red'}, without quotes.
# An unclosed brace matches the rest of the line, or else many of them would take quadratic time.
_BRACKETED = re.compile(r"(?<![^\s,;|])(?:(\{.*\}|\((?:[^()]|\([^()]*\))*\))(?![^\s,;|])|\{.*)")
# While a line is split, these characters are swapped within brackets for Unicode non-characters.
_BREAKING = DELIMITERS + '"#'
_STAND_INS = "".join(chr(0xFDD0 + index) for index in range(len(_BREAKING)))
_HIDE = str.maketrans(_BREAKING, _STAND_INS)
_SHOW = str.maketrans(_STAND_INS, _BREAKING)
_REMARK_AFTER_NUMBERS = re.compile(r"([-+\d.eE\s,;|]*\d)\s+#.*")
_IN_THOUSANDS = re.compile(r"[-+]?\d{1,3}( \d{3})+([.,]\d+)?")


def split(line: str, delimiter: str, *, graph: bool = False) -> list[str]:
    """The trimmed cells of a line. In a `graph`, none is split in brackets, and # ends the line."""
    hides = graph and ("{" in line or "(" in line)
    if hides:
        line = _BRACKETED.sub(lambda found: found[0].translate(_HIDE if found[1] else {}), line)
    if graph and "#" in line and (before := _REMARK_AFTER_NUMBERS.fullmatch(line)):
        line = before[1]
    if is_quoted(line, delimiter):
        cells = next(_reader([line], delimiter))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    if graph and delimiter == " " and "#" in cells[1:]:
        cells = cells[: cells.index("#", 1)]
    return [(cell.translate(_SHOW) if hides else cell).strip() for cell in cells]


def is_quoted(line: str, delimiter: str) -> bool:
    """Whether quotes may hold cells together. With MovieLens' `::`, they are plain characters."""
    return '"' in line and delimiter != "::"


def split_record(first: Line, following: Iterator[Line], delimiter: str) -> list[str]:
    """The cells of a row with quotes, which takes in further lines while a quote is open."""
    line, text = first
    taken = [text]

    def further() -> Iterator[str]:
        for _, more in following:
            taken.append(more)
            yield more
        raise csv.Error

    try:
        cells = next(_reader(itertools.chain([text], further()), delimiter))
        if len(taken) > 1:
            # A stray quote would swallow the rows up to the next one.
            next(_reader(taken, delimiter, strict=True))
    except csv.Error:
        raise InputError(f'row {line} opens a quotation mark (") that is not closed') from None
    return [cell.strip() for cell in cells]


def _reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)


def without_empty_end(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def find_delimiter(lines: list[str], *, graph: bool) -> str:
    """From a file's first lines: the delimiter that gives several columns, and most numbers."""
    data = lines[len(lines) // 2 :][-20:]
    rows = {mark: [split(line, mark, graph=graph) for line in data] for mark in DELIMITERS}
    fitting = [
        mark
        for mark in DELIMITERS
        if commonest_width(filter(None, map(without_empty_end, rows[mark]))) > 1
    ]
    if not fitting:
        # One column; or an adjacency list, whose later rows may hold one node each.
        seen = (
            mark
            for mark in DELIMITERS
            for line in (lines if graph else data)
            if len(split(line, mark, graph=graph)) > 1
        )
        return next(seen, ",")
    if " " in fitting and _are_spaced_numbers(rows[" "], rows[fitting[0]]):
        return " "
    if fitting[0] == "\t" and _hides_numbers(rows["\t"]):
        raise InputError(
            'its cells could be split at tabs alone, or at spaces too; set delimiter = "tab" or '
            'delimiter = "space"'
        )
    if fitting[0] in "\t ":
        return fitting[0]
    numbers = {mark: sum(map(looks_numeric, itertools.chain(*rows[mark]))) for mark in fitting}
    return max((mark for mark in fitting if mark != " "), key=numbers.__getitem__)


def _hides_numbers(by_tabs: list[list[str]]) -> bool:
    """Whether splitting at tabs leaves all numbers inside cells, as in '1.5 2 3.1<tab>cart'."""
    if any(map(looks_numeric, itertools.chain(*by_tabs))):
        return False
    has_numbers = (any(map(holds_several_numbers, row)) for row in by_tabs)
    return 2 * sum(has_numbers) > len(by_tabs)


def holds_several_numbers(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and all(map(looks_numeric, words)) and not _IN_THOUSANDS.fullmatch(cell)


def _are_spaced_numbers(by_spaces: list[list[str]], otherwise: list[list[str]]) -> bool:
    """Whether spaces separate numbers, though another delimiter fits too.

    They do in '1 2<tab>0.5' and '1,5 2,5', but not in '1, 2' or the thousands of '1 200<tab>7'.
    """
    if len(set(map(len, by_spaces))) > 1:
        return False
    if not all(looks_numeric(cell) and cell[-1] != "," for row in by_spaces for cell in row):
        return False
    spaced = [cell for row in otherwise for cell in row if len(cell.split()) > 1]
    return not all(map(_IN_THOUSANDS.fullmatch, spaced))
