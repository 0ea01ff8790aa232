"""The `HeaderRules` of tables, matrices and lists of links. None always means "ask the user"."""

import re
from collections.abc import Collection

from mpiprox.readers.cells import (
    Body,
    cell_at,
    column_of,
    could_be_labels,
    counts_from,
    is_rising,
    is_whole,
    is_word,
    looks_numeric,
    mostly_numeric,
    number,
)
from mpiprox.readers.headings import (
    EDGE_HEADINGS,
    INDEX_HEADINGS,
    LIKELY_ROW_NAMES,
    ROW_NAMES,
    TARGETS,
    TIMES,
    WEIGHTS,
    heading_key,
    named_ends,
)
from mpiprox.readers.sheet import Sheet
from mpiprox.readers.structure import HeaderRules


def for_table(sheet: Sheet) -> HeaderRules:
    """A table of features and targets."""

    def has_row_labels(header: list[str] | None, body: Body) -> bool | None:
        first = column_of(body, 0)
        # Where the user lists the features, the answer makes no difference.
        if sheet.width < 3 or "features" in sheet.options:
            return False
        if header is not None:
            return None if _may_head_labels(header, first) else False
        is_from_r = counts_from(1, first) and sheet.quotes_first_cells()
        return None if counts_from(0, first) or is_from_r else False

    return HeaderRules(_is_table_header, has_row_labels, ROW_NAMES)


def _may_head_labels(header: list[str], first: list[str]) -> bool:
    """Whether the first heading, and the `first` column below it, suggest row labels."""
    # R's read.csv heads row labels X; but beside X2 or Y, X is a variable.
    if header[0] == "X":
        is_alone = not any(re.fullmatch(r"X.?\d+|[YZ]", name) for name in header[1:])
        return is_alone and counts_from(1, first)
    key = heading_key(header[0])
    if key in LIKELY_ROW_NAMES:
        return could_be_labels(first)
    return key in INDEX_HEADINGS and is_rising(first)


def _is_table_header(first: list[str], body: Body) -> bool | None:
    """Compare each cell of the `first` row with the column below it."""
    columns = [column_of(body, column) for column in range(len(first))]
    is_numeric = [mostly_numeric(column) for column in columns]
    over_numbers = [cell for cell, numeric in zip(first, is_numeric, strict=True) if numeric]
    over_text = {c: first[c] for c in range(len(first)) if not is_numeric[c] and first[c]}
    words = [cell for cell in over_numbers if is_word(cell)]
    numbers = [cell for cell in over_numbers if looks_numeric(cell)]
    # pandas heads unnamed columns 0, 1, 2, …, and its index with nothing.
    if first[0] == "" and counts_from(0, first[1:]) and all(columns[0]):
        return True
    if counts_from(0, first) and over_text:
        return True if all(is_word(columns[c][0]) for c in over_text) else None
    if words and _are_headings(words, numbers):
        # In 'oops,cat' above other cats, the word is a bad cell.
        recurs = any(cell in columns[c] for c, cell in over_text.items())
        return not (recurs and len(words) == 1)
    if any(cell in columns[c] for c, cell in over_text.items()) or not all(map(is_whole, numbers)):
        return False
    if any(heading_key(cell) in TARGETS for cell in over_text.values()):
        return True
    if not over_numbers:
        return None
    # pandas numbers the columns that have no names, and years head columns too.
    if counts_from(0, numbers):
        return True if words else None
    fractional = [
        first[c]
        for c, column in enumerate(columns)
        if is_whole(first[c]) and is_numeric[c] and not any(map(is_whole, column))
    ]
    return None if fractional == numbers and _could_number_columns(numbers, body) else False


def _are_headings(words: list[str], numbers: list[str]) -> bool:
    """Whether the words above numeric columns are headings, and not bad cells of a row of data.

    `numbers` are the same row's numbers. A few words among them are bad cells, and so is '-,-,-'.
    """
    if not any(re.search(r"\w", word) for word in words):
        return False
    if not numbers:
        return True
    if not all(map(is_whole, numbers)) or len(set(words)) < len(words):
        return False
    if all(looks_numeric(word.strip("%$€£<> ")) for word in words):
        return False
    return len(words) > len(numbers) or any(heading_key(word) in TARGETS for word in words)


def _could_number_columns(numbers: list[str], body: Body) -> bool:
    return len(body) > 1 and (is_rising(numbers) or numbers == ["0"])


def for_matrix(sheet: Sheet, rows: int) -> HeaderRules:
    """A square matrix in a sheet of that many rows: a spare row is a header, a column labels."""

    def is_header(first: list[str], body: Body) -> bool | None:
        # A border 0, 1, 2, … above and to the left may number the nodes, as MATLAB's
        # [0 ids; ids' A] does. But the distances between points on a line look the same.
        is_bordered = counts_from(0, first) and counts_from(1, column_of(body, 0))
        if is_bordered and len(first) == rows > 3:
            return None
        if _names_the_rows(first, body) or (first[0] == "" and all(column_of(body, 0))):
            return True
        is_spare = rows - 1 == len(first) == len(set(first))
        has_fractions = any((number(cell) or 0) % 1 for cell in first)
        return all(map(is_word, first)) or (is_spare and not has_fractions)

    def has_row_labels(header: list[str] | None, body: Body) -> bool:
        first = column_of(body, 0)
        is_wider = sheet.width == rows + (header is None)
        is_index = is_rising(first) or all(map(is_word, first))
        names_rows = header is not None and _names_the_rows(header, body)
        return is_wider and len(set(first)) == len(first) and (is_index or names_rows)

    return HeaderRules(is_header, has_row_labels)


def _names_the_rows(first: list[str], body: Body) -> bool:
    """Whether a first row is a corner, and then the names that the other rows start with."""
    labels = column_of(body, 0)
    is_distinct = len(set(labels)) == len(labels) > 1
    return not looks_numeric(first[0]) and is_distinct and set(labels) <= set(first[1:])


def for_links(sheet: Sheet, roles: list[Collection[str]]) -> HeaderRules:
    """Rows of sender and receiver, perhaps after a time; `roles` has the headings of each."""
    # pandas writes no comments, and seldom separates by spaces.
    may_be_pandas = sheet.delimiter != " " and not sheet.comments_above

    def is_header(first: list[str], body: Body) -> bool | None:
        if first[0] == "" and all(column_of(body, 0)):
            return True
        keys = set(map(heading_key, first))
        is_known = all(not keys.isdisjoint(role) for role in roles)
        ends = range(len(roles) - 2, len(roles))
        nodes = {cell for column in ends for cell in column_of(body, column)}
        recurs = not nodes.isdisjoint(first[ends.start : ends.stop])
        if _has_word_over_numbers(first, body) and not any(map(looks_numeric, first)):
            # In 'gateway,switch' above 'switch,1', the words may well be nodes.
            is_sure = is_known or not recurs or not keys.isdisjoint(WEIGHTS | TIMES)
            return True if is_sure else None
        if is_known:
            return None if recurs else True
        if counts_from(0, first) and may_be_pandas:
            # If the same edge stands again, nothing is lost by taking this one for a header.
            repeated = any(row[: len(roles)] == first[: len(roles)] for row in body)
            return True if repeated or all(map(is_word, nodes)) else None
        # It may state the numbers of nodes and of edges.
        if len(roles) == 2 and len(body) > 2 and first == [str(len(nodes)), str(len(body))]:
            return None
        if recurs or not all(map(is_word, first)):
            return False
        is_unlike_nodes = set(map(_pattern, first)).isdisjoint(map(_pattern, nodes))
        return True if is_unlike_nodes else None

    def has_row_labels(header: list[str] | None, body: Body) -> bool | None:
        first = column_of(body, 0)
        is_named = header and heading_key(header[0]) in ROW_NAMES and could_be_labels(first)
        if sheet.width <= len(roles) or not (is_named or is_rising(first)):
            return False
        if header is not None:
            is_unsure = heading_key(header[0]) in EDGE_HEADINGS and not named_ends(header)
            return None if is_unsure else False
        if sheet.quotes_first_cells():
            return None
        # If the first column held labels, the ends would be one column further right.
        senders = column_of(body, len(roles) - 1)
        receivers = column_of(body, len(roles))
        if len(roles) == 2 and _is_weighted_cycle(first, senders, receivers):
            return False
        are_nodes = all(map(is_whole, receivers)) or not mostly_numeric(receivers)
        are_weights = receivers[0].startswith("{") or (
            "1" in senders and {number(cell) for cell in receivers} == {1}
        )
        return None if may_be_pandas and are_nodes and not are_weights else False

    return HeaderRules(is_header, has_row_labels)


def _is_weighted_cycle(first: list[str], second: list[str], third: list[str]) -> bool:
    """Two columns hold the same nodes, never side by side, and the third holds other numbers."""
    has_loop = any(one == other for one, other in zip(first, second, strict=True))
    return set(first) == set(second) and not has_loop and not set(third) <= set(first)


def _has_word_over_numbers(first: list[str], body: Body) -> bool:
    return any(
        is_word(cell) and all(looks_numeric(cell_at(cells, column)) for cells in body)
        for column, cell in enumerate(first)
    )


def _pattern(name: str) -> str:
    """Its kinds of characters: the same for 'Rome' and 'Oslo', 'n1' and 'n20', or 'A' and 'B'."""
    kinds = "".join(map(_kind_of_character, name))
    return kinds + "." if len(name) == 1 else re.sub(r"(.)\1+", r"\1", kinds)


def _kind_of_character(char: str) -> str:
    if char.isdigit():
        return "0"
    if char.isupper():
        return "A"
    return "a" if char.isalpha() else char
