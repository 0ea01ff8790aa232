"""Whether rows of cells are a matrix or an adjacency list; if neither, they are edges."""

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.readers.cells import Body, Row, column_of, counts_from, is_whole, is_word, number
from mpiprox.readers.headings import named_ends
from mpiprox.readers.options import GraphForm
from mpiprox.readers.sheet import PREVIEW_ROWS, Sheet
from mpiprox.readers.structure import below_titles

#: The most cells in the row of a usual edge: two nodes, a weight and a time.
_WIDEST_EDGE = 4
_FORM_IN_WORDS = {
    "edges": "a list of edges",
    "adjacency": "an adjacency list",
    "matrix": "a matrix",
}


def _ambiguous(first: GraphForm, second: GraphForm) -> InputError:
    return InputError(
        f"it could be {_FORM_IN_WORDS[first]} or {_FORM_IN_WORDS[second]}; "
        f'set form = "{first}" or form = "{second}"'
    )


def is_adjacency(rows: list[Row]) -> bool:
    body = [cells for _, cells in rows]
    widths = set(map(len, body))
    if widths == {1}:
        raise InputError("no row has two cells; put a space or a comma between an edge's nodes")
    if widths == {2}:
        return False
    if not _could_be_adjacency(body):
        if _are_uneven_lists(body):
            raise _ambiguous("edges", "adjacency")
        return False
    if max(widths) > _WIDEST_EDGE or (min(widths) == 1 and max(widths) > 2):
        return True
    raise _ambiguous("edges", "adjacency")


def _could_be_adjacency(body: Body) -> bool:
    """Each node starts one row, and no row names a neighbour twice."""
    nodes = set(column_of(body, 0))
    return len(nodes) == len(body) and all(
        len(set(cells[1:])) == len(cells) - 1 and nodes.issuperset(cells) for cells in body
    )


def _are_uneven_lists(body: Body) -> bool:
    """Whether it could be an adjacency list without rows for nodes whose links are all listed."""
    first, *rest = body
    if len(set(column_of(body, 0))) < len(body) or not rest:
        return False
    # A first row that shares no name with the others may be a header or a title.
    if all(map(set(first).isdisjoint, rest)) and any(map(is_word, first)):
        body = rest
    widths = set(map(len, body))
    if len(widths) == 1 or max(widths) < 3 or any(len(set(row)) < len(row) for row in body):
        return False
    cells = [cell for row in body for cell in row]
    are_names = all(is_word(cell) and not cell.startswith("{") for cell in cells)
    return are_names or all(map(is_whole, cells))


def is_matrix(sheet: Sheet) -> bool:
    """Numbers are a matrix if they are too wide for edges, or square and with fitting values."""
    rows = [cells for _, cells in below_titles(sheet, sheet.preview)]
    is_ragged = sum(len(cells) != sheet.width for cells in rows[1:]) > max(1, len(rows) // 10)
    if is_ragged or not all(sheet.is_numeric[1:]):
        return False
    if sheet.width > _WIDEST_EDGE:
        return _is_wide_matrix(rows, sheet.width)
    # The square may have a header above it, and labels to its left.
    is_labelled = not sheet.is_numeric[0] or not rows[0][0] or len(rows[0]) < sheet.width
    label_columns = [1] if is_labelled else [0, 1]
    for left in label_columns:
        top = len(rows) - (sheet.width - left)
        if top == 0 or (top == 1 and len(set(rows[0])) == len(rows[0])):
            names_rows = left and top and set(column_of(rows[1:], 0)) <= set(rows[0])
            # pandas numbers the rows and the columns of a short list of edges in just that way.
            is_named = names_rows and is_labelled and not counts_from(0, rows[0][1:])
            if is_named or _is_small_matrix(rows, top, left):
                return True
    return False


def _is_wide_matrix(rows: Body, width: int) -> bool:
    if len(rows) > width + 1 and all(map(is_word, rows[0])):
        return False  # edges with many attributes
    if named_ends(rows[0][:2]) and _names_ends(rows):
        return False
    if len(rows) < PREVIEW_ROWS:
        if _could_be_adjacency(rows):
            return False
        if len(rows) == width and _could_be_edges_with_attributes(_numbers(rows)):
            raise _ambiguous("matrix", "edges")
        return True
    return any(len(set(cells)) < len(cells) for cells in rows) or width >= len(rows)


def _could_be_edges_with_attributes(square: Floats) -> bool:
    """Each row starts with two different whole numbers, and nothing else speaks for a matrix."""
    ends = square[:, :2]
    starts_with_edges = not (ends % 1).any() and (ends[:, 0] != ends[:, 1]).all()
    looks_like_weights = not square.diagonal().any() or (square == square.T).all()
    return bool(starts_with_edges and ends.max() > 1 and not looks_like_weights)


def _is_small_matrix(rows: Body, top: int, left: int) -> bool:
    """For a square as narrow as edges, below `top` header rows and after `left` label columns."""
    square = _numbers([cells[left:] for cells in rows[top:]])
    side = len(square)
    if side < 2 or (side == 2 and (top or left)):
        return False
    known = np.nan_to_num(square)
    if np.isnan(square).sum() > 1 or (top and _names_ends(rows)):
        return False
    # In a list of edges, the first two columns would be whole numbers.
    if ((known >= 0) & (known <= 1)).all() or (known[:, : 2 - left] % 1).any():
        return True
    if side > 2 and (not known.diagonal().any() or (known == known.T).all()):
        if side == _WIDEST_EDGE:
            return True
        raise _ambiguous("matrix", "edges")
    if side == _WIDEST_EDGE and not top:
        raise _ambiguous("matrix", "edges")
    return False


def _names_ends(rows: Body) -> bool:
    headings = [name for name in rows[0] if len(name) > 1]  # u and v may be nodes
    return named_ends(headings) is not None


def _numbers(rows: Body) -> Floats:
    """A square, with NaN for any cell that is missing or no number."""
    square = np.full((len(rows), len(rows)), np.nan)
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells[: len(rows)]):
            square[row, column] = number(cell.replace(",", "."))
    return square
