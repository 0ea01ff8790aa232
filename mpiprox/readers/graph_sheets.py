"""Graphs written as rows of cells: edge lists, adjacency lists, matrices and traces."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.readers import header_rules
from mpiprox.readers.cells import (
    FAILED_FORMULA,
    Row,
    cell_at,
    counts_from,
    is_missing,
    is_whole,
    is_word,
    looks_numeric,
    number,
)
from mpiprox.readers.form_detection import is_adjacency, is_matrix
from mpiprox.readers.headings import RECEIVERS, SENDERS, TIMES, WEIGHTS, heading_key, named_ends
from mpiprox.readers.links import NO_WEIGHTS, EdgeList, GraphMatrix, edges_between, refuse_fractions
from mpiprox.readers.options import GraphForm
from mpiprox.readers.sheet import PREVIEW_ROWS, Sheet, ambiguous_row
from mpiprox.readers.structure import SheetStructure, below_titles, find_structure
from mpiprox.readers.table import TableReader

_WRITTEN_WEIGHT = re.compile(r"""[{,]\s*['"]weight['"]:\s*(?:np\.\w+\()?([-+.\deE]+)\)?\s*[,}]""")
_PUNCTUATED = re.compile(r"[\[(]+\d+|\d+[\]):]+|\w+;|<?--?>|--")


def graph_from_sheet(
    sheet: Sheet, form: GraphForm | None, directed: bool | None
) -> EdgeList | GraphMatrix:
    """Without a `form`, the file's comments and ending tell it, or else the rows' shape does."""
    is_form_given = form is not None
    remarks = "\n".join(text for _, text in sheet.comments_above)
    konect = re.match(r"%\s*(sym|asym|bip)\b", remarks)
    if konect and re.match(r"%\s*\w+\s+dynamic", remarks):
        raise InputError("some of its rows remove edges; save the graph at the time that is meant")
    if konect or sheet.has_ending(".edgelist"):
        form = form or "edges"
    if re.search(r"(?m)^# GMT ", remarks) or sheet.has_ending(".adjlist"):  # as NetworkX writes it
        form = form or "adjacency"
    if form == "matrix" or (form is None and is_matrix(sheet)):
        return _matrix(sheet)
    rows = list(sheet.rows(sheet.preview[0][0]))
    _refuse_punctuation(rows)
    if form == "adjacency" or (form is None and (_multiline_adjacency(rows) or is_adjacency(rows))):
        edges = _adjacency(rows)
    else:
        edges = _edges(sheet, rows, is_form_given, bipartite=bool(konect and konect[1] == "bip"))
    _refuse_lost_rows(sheet, edges)
    if directed is None and konect:
        directed = konect[1] == "asym"
    if directed is None and _is_called_directed(remarks, rows):
        pairs = set(zip(edges.sender.tolist(), edges.receiver.tolist(), strict=True))
        if any(pair[::-1] not in pairs for pair in pairs):
            raise InputError("it calls itself directed; set directed = true or directed = false")
    return replace(edges, directed=bool(directed))


def _is_called_directed(remarks: str, rows: list[Row]) -> bool:
    """Whether the file says so, as SNAP does in a comment and Gephi in a column of types."""
    in_remarks = re.search(r"(?im)^[#%]\s*directed", remarks)
    return bool(in_remarks) or any("Directed" in cells for _, cells in rows)


def trace_from_sheet(sheet: Sheet) -> EdgeList:
    """Rows of (k, sender, receiver)."""
    roles = [TIMES, SENDERS, RECEIVERS]
    _, rows, (time, sender, receiver) = _below_header(
        sheet, list(sheet.rows(sheet.preview[0][0])), roles
    )
    times = []
    for (line, _), cell in zip(rows, _filled_column(rows, time), strict=True):
        k = number(cell)
        if k is None or k < 0 or k != int(k) or k >= 2**32:
            raise InputError(f"row {line}: {cell!r} is not an iteration number")
        times.append(int(k))
    edges = edges_between(
        _filled_column(rows, sender), _filled_column(rows, receiver), NO_WEIGHTS, True
    )
    return replace(edges, time=np.array(times))


def _matrix(sheet: Sheet) -> GraphMatrix:
    head = below_titles(sheet, sheet.preview)
    labels = [cells[0] for _, cells in sheet.rows(head[0][0])]
    structure = find_structure(sheet, header_rules.for_matrix(sheet, len(labels)))
    entries = TableReader(sheet, structure).matrix()
    if len(entries) > entries.shape[1]:
        raise InputError(
            f"a matrix must be square, but it has {len(entries)} rows of {entries.shape[1]} "
            'numbers; set form = "edges" if each row starts with two nodes'
        )
    labels = labels[-len(entries) :]
    if not structure.has_header:
        return GraphMatrix(entries, tuple(labels) if structure.label_columns else None)
    names = [structure.names[column] for column in structure.columns]
    if structure.label_columns and labels != names and sorted(labels) == sorted(names):
        raise InputError("its rows and its columns list the nodes in different orders")
    refuse_fractions(names)
    return GraphMatrix(entries, tuple(names))


def _multiline_adjacency(rows: list[Row]) -> EdgeList | None:
    """NetworkX's other form: a node and its degree, and then a line for each neighbour."""
    nodes: list[str] = []
    senders: list[str] = []
    links: list[Row] = []
    position = 0
    while position < len(rows):
        cells = rows[position][1]
        if len(cells) != 2 or not cells[1].isdecimal() or len(cells[1]) > 9:
            return None
        degree = int(cells[1])
        below = rows[position + 1 : position + 1 + degree]
        if len(below) < degree or not all(cell_at(row, 1).startswith("{") for _, row in below):
            return None
        nodes.append(cells[0])
        senders += [cells[0]] * degree
        links += below
        position += 1 + degree
    if not links:
        return None
    return edges_between(senders, _filled_column(links, 0), _weights(links, 1), False, nodes)


def _adjacency(rows: list[Row]) -> EdgeList:
    if edges := _multiline_adjacency(rows):
        return edges
    nodes = _filled_column(rows, 0)
    senders = [cells[0] for _, cells in rows for _ in cells[1:]]
    receivers = [cell for _, cells in rows for cell in cells[1:]]
    if any(not cell or cell.startswith("{") for cell in receivers):
        raise InputError("an adjacency list holds nothing but the names of nodes")
    return edges_between(senders, receivers, NO_WEIGHTS, False, nodes)


def _below_header(
    sheet: Sheet, rows: list[Row], roles: list[frozenset[str]]
) -> tuple[SheetStructure, list[Row], list[int]]:
    """The rows of data, and the column of each role: by its heading, or else in order."""
    structure = find_structure(sheet, header_rules.for_links(sheet, list(roles)), rows)
    if structure.first_line < rows[0][0]:
        rows = list(sheet.rows(structure.first_line))
    rows = [row for row in rows if row[0] >= structure.first_line]
    found = [_column_headed(structure, role) for role in roles[:-2]]
    found += _named_ends(structure, taken=found) or (None, None)
    beside = {*found, _column_headed(structure, WEIGHTS), _column_headed(structure, TIMES)}
    free = iter([column for column in structure.columns if column not in beside])
    columns = [next(free, len(structure.names)) if column is None else column for column in found]
    return structure, rows, columns


def _named_ends(
    structure: SheetStructure, taken: Collection[int | None] = ()
) -> tuple[int, int] | None:
    free = set(structure.columns).difference(taken)
    headings = [name if column in free else "" for column, name in enumerate(structure.names)]
    return named_ends(headings)


def _column_headed(structure: SheetStructure, headings: Collection[str]) -> int | None:
    """The first column with one of these headings."""
    columns = structure.columns if structure.has_header else []
    return next((c for c in columns if heading_key(structure.names[c]) in headings), None)


def _edges(sheet: Sheet, rows: list[Row], is_form_given: bool, bipartite: bool) -> EdgeList:
    roles = [SENDERS, RECEIVERS]
    structure, rows, (sender, receiver) = _below_header(sheet, rows, roles)
    senders = _filled_column(rows, sender)
    receivers = _filled_column(rows, receiver)
    names = structure.names[structure.label_columns :]
    if not structure.has_header or counts_from(0, names) or names[:3] == ["V1", "V2", "V3"]:
        weight = _weights(rows, receiver + 1)
    else:
        column = _column_headed(structure, WEIGHTS)
        weight = "no column is headed weight"
        if column is not None and column != receiver:
            weight = _weights(rows, column)
    if (
        heading_key(cell_at(structure.names, sender)) == "start"
        and sender > structure.label_columns + 1
    ):
        raise InputError("start and end could be times; head the nodes' columns source and target")
    if not (is_form_given or bipartite or _named_ends(structure)):
        _refuse_other_ends(structure, rows, sender, receiver)
    if not is_form_given:
        _refuse_further_cells(sheet, structure, rows, receiver)
    if bipartite:  # KONECT numbers each side of a bipartite graph from 1
        senders = [f"left {name}" for name in senders]
        receivers = [f"right {name}" for name in receivers]
    edges = edges_between(senders, receivers, weight, directed=False)
    _refuse_missing_nodes(rows, edges.names)
    return edges


def _refuse_other_ends(
    structure: SheetStructure, rows: list[Row], sender: int, receiver: int
) -> None:
    """Ask if the third column looks more like a node than one of the first two does.

    That happens when a time stands before the two nodes, or a verb between them.
    """
    third = receiver + 1
    if third >= len(structure.names) or third == _column_headed(structure, WEIGHTS):
        return
    names = {c: {cell_at(cells, c) for _, cells in rows} for c in (sender, receiver, third)}
    if names[sender] & names[receiver] or _are_consecutive(names[sender] | names[receiver]):
        return
    for column in sender, receiver:
        shared = len(names[column] & names[third])
        if 2 * shared >= max(len(names[column]), len(names[third])):
            can_skip = column == receiver and sender == 0
            skip = "set row_labels = true to leave out column 1, " if can_skip else ""
            raise InputError(
                f"the nodes could be in columns {column + 1} and {third + 1}; head their columns "
                f'source and target, {skip}or set form = "edges" to use columns {sender + 1} and '
                f"{receiver + 1}"
            )


def _are_consecutive(names: set[str]) -> bool:
    """Senders and receivers that share no name, as in a star, are still nodes if this holds."""
    if not all(map(is_whole, names)):
        return False
    return max(map(int, names)) - min(map(int, names)) < len(names)


def _refuse_punctuation(rows: list[Row]) -> None:
    """In '1: 2 3', '1 -- 2', '1 2;' and '[1, 2]', the punctuation would become part of a node."""
    last = [cells for _, cells in rows[len(rows) // 2 :][-PREVIEW_ROWS:]]
    found = [name for cells in last for name in cells[:2] if _PUNCTUATED.fullmatch(name)]
    if all(re.match(r"\S*[^\s:]:( |$)", cells[0]) for cells in last):
        found.append(last[0][0])
    if found:
        raise InputError(
            f"{found[0]!r} stands where a node's name should; write the rows without arrows, "
            "brackets, colons or closing semicolons"
        )


def _refuse_further_cells(
    sheet: Sheet, structure: SheetStructure, rows: list[Row], receiver: int
) -> None:
    """After its two nodes an edge may have attributes, but more words suggest another reading."""
    for line, cells in rows:
        if structure.has_header:
            if len(cells) > len(structure.names):
                raise InputError(
                    f"row {line} has {len(cells)} cells, the header {len(structure.names)}"
                )
            continue
        further = cells[receiver + 1 :]
        is_split_name = sheet.delimiter == " " and any(
            is_word(cell) and (position or not cell.startswith("{"))
            for position, cell in enumerate(further)
        )
        if len(further) > 2 or is_split_name or cells[receiver].startswith("{"):
            raise InputError(
                f"row {line} has {len(cells)} cells, too many for an edge. Put names that hold "
                'spaces in quotes; or set form = "edges" to use the first two cells, or '
                'form = "adjacency" if a row lists the neighbours of its first node'
            )


def _refuse_missing_nodes(rows: list[Row], names: tuple[str, ...]) -> None:
    missing = {name for name in names if is_missing(name) or FAILED_FORMULA.match(name)}
    if missing and all(looks_numeric(name) for name in names if name not in missing):
        line, name = next((line, cell) for line, cells in rows for cell in cells if cell in missing)
        raise InputError(f"row {line}: {name!r} stands where a node's number should")


def _refuse_lost_rows(sheet: Sheet, edges: EdgeList) -> None:
    """What was left out as a comment must not start with the name of a node."""
    for name in sheet.skipped.keys() & set(edges.names):
        if name[0] in "#%":
            raise ambiguous_row(sheet.skipped[name], "data or a comment", "comments")


def _filled_column(rows: list[Row], column: int) -> list[str]:
    """A column in which no cell may be empty."""
    found = [cell_at(cells, column) for _, cells in rows]
    if not all(found):
        raise InputError(
            f"row {rows[found.index('')][0]}, column {column + 1}: the value is missing"
        )
    return found


def _weights(rows: list[Row], column: int) -> Floats | str:
    """The edges' numbers, bare or as NetworkX writes them; or words that say which has none."""
    values = []
    for line, cells in rows:
        cell = cell_at(cells, column)
        if cell.startswith("{"):
            written = _WRITTEN_WEIGHT.search("{" + re.sub(r"\{[^{}]*\}", "", cell[1:]))
            cell = written[1] if written else ""
        if (value := number(cell.replace(",", "."))) is None:
            complaint = f"{cell!r} is not a number" if cell else "the weight is missing"
            return f"row {line}, column {column + 1}: {complaint}"
        values.append(value)
    return np.array(values)
