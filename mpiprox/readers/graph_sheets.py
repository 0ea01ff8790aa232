"""Graphs written as rows of cells: edge lists, adjacency lists, matrices and traces."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.readers import evidence
from mpiprox.readers.cells import (
    FAILED_FORMULA,
    Row,
    cell_at,
    is_missing,
    is_whole,
    is_word,
    looks_numeric,
    number,
)
from mpiprox.readers.graph_forms import is_adjacency, is_matrix
from mpiprox.readers.layout import Layout, below_titles, counts_from, find_layout, heading_key
from mpiprox.readers.links import NO_WEIGHTS, EdgeList, GraphMatrix, between_names, refuse_fractions
from mpiprox.readers.options import GraphForm
from mpiprox.readers.sheet import SAMPLE_ROWS, Sheet, doubt
from mpiprox.readers.table import Table

_WRITTEN_WEIGHT = re.compile(r"""[{,]\s*['"]weight['"]:\s*(?:np\.\w+\()?([-+.\deE]+)\)?\s*[,}]""")
_PUNCTUATED = re.compile(r"[\[(]+\d+|\d+[\]):]+|\w+;|<?--?>|--")


def graph_in(sheet: Sheet, form: GraphForm | None, directed: bool | None) -> EdgeList | GraphMatrix:
    told, remarks = form is not None, "\n".join(text for _, text in sheet.above)
    konect = re.match(r"%\s*(sym|asym|bip)\b", remarks)
    if konect and re.match(r"%\s*\w+\s+dynamic", remarks):
        raise InputError("some of its rows remove edges; save the graph at the time that is meant")
    if konect or sheet.has_ending(".edgelist"):
        form = form or "edges"
    if re.search(r"(?m)^# GMT ", remarks) or sheet.has_ending(".adjlist"):  # as NetworkX writes it
        form = form or "adjacency"
    if form == "matrix" or (form is None and is_matrix(sheet)):
        return _matrix(sheet)
    rows = list(sheet.rows(sheet.head[0][0]))
    _refuse_punctuation(rows)
    if form == "adjacency" or (form is None and (_multiline(rows) or is_adjacency(rows))):
        edges = _adjacency(rows)
    else:
        edges = _edges(sheet, rows, told, two_sided=bool(konect and konect[1] == "bip"))
    _refuse_lost_rows(sheet, edges)
    if directed is None and konect:
        directed = konect[1] == "asym"
    if directed is None and _is_called_directed(remarks, rows):
        pairs = set(zip(edges.sender.tolist(), edges.receiver.tolist(), strict=True))
        if any(pair[::-1] not in pairs for pair in pairs):
            raise InputError("it calls itself directed; set directed = true or directed = false")
    return replace(edges, directed=bool(directed))


def _is_called_directed(remarks: str, rows: list[Row]) -> bool:
    """In SNAP's comment, or in Gephi's column of types."""
    in_remarks = re.search(r"(?im)^[#%]\s*directed", remarks)
    return bool(in_remarks) or any("Directed" in cells for _, cells in rows)


def trace_in(sheet: Sheet) -> EdgeList:
    """Rows of (k, sender, receiver)."""
    roles = [evidence.TIMES, evidence.SENDERS, evidence.RECEIVERS]
    _, rows, (time, sender, receiver) = _below_header(
        sheet, list(sheet.rows(sheet.head[0][0])), roles
    )
    times = []
    for (line, _), cell in zip(rows, _cells(rows, time), strict=True):
        k = number(cell)
        if k is None or k < 0 or k != int(k) or k >= 2**32:
            raise InputError(f"row {line}: {cell!r} is not an iteration number")
        times.append(int(k))
    edges = between_names(_cells(rows, sender), _cells(rows, receiver), NO_WEIGHTS, True)
    return replace(edges, time=np.array(times))


def _matrix(sheet: Sheet) -> GraphMatrix:
    head = below_titles(sheet, sheet.head)
    labels = [cells[0] for _, cells in sheet.rows(head[0][0])]
    layout = find_layout(sheet, evidence.of_matrix(sheet, len(labels)))
    entries = Table(sheet, layout).matrix()
    if len(entries) > entries.shape[1]:
        raise InputError(
            f"a matrix must be square, but it has {len(entries)} rows of {entries.shape[1]} "
            'numbers; set form = "edges" if each row starts with two nodes'
        )
    labels = labels[-len(entries) :]
    if not layout.has_header:
        return GraphMatrix(entries, tuple(labels) if layout.labels else None)
    names = [layout.names[column] for column in layout.columns]
    if layout.labels and labels != names and sorted(labels) == sorted(names):
        raise InputError("its rows and its columns list the nodes in different orders")
    refuse_fractions(names)
    return GraphMatrix(entries, tuple(names))


def _multiline(rows: list[Row]) -> EdgeList | None:
    """NetworkX's other form: a node and its degree, and then a line for each neighbour."""
    nodes, senders, links, place = [], [], [], 0
    while place < len(rows):
        cells = rows[place][1]
        if len(cells) != 2 or not cells[1].isdecimal() or len(cells[1]) > 9:
            return None
        degree = int(cells[1])
        below = rows[place + 1 : place + 1 + degree]
        if len(below) < degree or not all(cell_at(row, 1).startswith("{") for _, row in below):
            return None
        nodes.append(cells[0])
        senders += [cells[0]] * degree
        links += below
        place += 1 + degree
    if not links:
        return None
    return between_names(senders, _cells(links, 0), _weights(links, 1), False, nodes)


def _adjacency(rows: list[Row]) -> EdgeList:
    if edges := _multiline(rows):
        return edges
    nodes = _cells(rows, 0)
    senders = [cells[0] for _, cells in rows for _ in cells[1:]]
    receivers = [cell for _, cells in rows for cell in cells[1:]]
    if any(not cell or cell.startswith("{") for cell in receivers):
        raise InputError("an adjacency list holds nothing but the names of nodes")
    return between_names(senders, receivers, NO_WEIGHTS, False, nodes)


def _below_header(
    sheet: Sheet, rows: list[Row], roles: list[frozenset[str]]
) -> tuple[Layout, list[Row], list[int]]:
    """The rows of data, and the column of each role: by its heading, or else in order."""
    layout = find_layout(sheet, evidence.of_links(sheet, list(roles)), rows)
    if layout.first_line < rows[0][0]:
        rows = list(sheet.rows(layout.first_line))
    rows = [row for row in rows if row[0] >= layout.first_line]
    found = [_headed(layout, role) for role in roles[:-2]]
    found += _named_ends(layout, taken=found) or (None, None)
    beside = {*found, _headed(layout, evidence.WEIGHTS), _headed(layout, evidence.TIMES)}
    free = iter([column for column in layout.columns if column not in beside])
    columns = [next(free, len(layout.names)) if column is None else column for column in found]
    return layout, rows, columns


def _named_ends(layout: Layout, taken: Collection[int | None] = ()) -> tuple[int, int] | None:
    free = set(layout.columns).difference(taken)
    headings = [name if column in free else "" for column, name in enumerate(layout.names)]
    return evidence.named_ends(headings)


def _headed(layout: Layout, headings: Collection[str]) -> int | None:
    columns = layout.columns if layout.has_header else []
    return next((c for c in columns if heading_key(layout.names[c]) in headings), None)


def _edges(sheet: Sheet, rows: list[Row], told: bool, two_sided: bool) -> EdgeList:
    roles = [evidence.SENDERS, evidence.RECEIVERS]
    layout, rows, (sender, receiver) = _below_header(sheet, rows, roles)
    senders, receivers = _cells(rows, sender), _cells(rows, receiver)
    names = layout.names[layout.labels :]
    if not layout.has_header or counts_from(0, names) or names[:3] == ["V1", "V2", "V3"]:
        weight = _weights(rows, receiver + 1)
    else:
        column = _headed(layout, evidence.WEIGHTS)
        weight = "no column is headed weight"
        if column is not None and column != receiver:
            weight = _weights(rows, column)
    if heading_key(cell_at(layout.names, sender)) == "start" and sender > layout.labels + 1:
        raise InputError("start and end could be times; head the nodes' columns source and target")
    if not (told or two_sided or _named_ends(layout)):
        _refuse_other_ends(layout, rows, sender, receiver)
    if not told:
        _refuse_further_cells(sheet, layout, rows, receiver)
    if two_sided:  # KONECT numbers each side of a bipartite graph from 1
        senders = [f"left {name}" for name in senders]
        receivers = [f"right {name}" for name in receivers]
    edges = between_names(senders, receivers, weight, directed=False)
    _refuse_gaps_among_numbers(rows, edges.names)
    return edges


def _refuse_other_ends(layout: Layout, rows: list[Row], sender: int, receiver: int) -> None:
    """A time may stand before the two nodes, and a verb between them."""
    third = receiver + 1
    if third >= len(layout.names) or third == _headed(layout, evidence.WEIGHTS):
        return
    names = {c: {cell_at(cells, c) for _, cells in rows} for c in (sender, receiver, third)}
    if names[sender] & names[receiver] or _is_run_of_numbers(names[sender] | names[receiver]):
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


def _is_run_of_numbers(names: set[str]) -> bool:
    """As the nodes of a star or a bipartite graph are, whose weights may look like nodes."""
    if not all(map(is_whole, names)):
        return False
    return max(map(int, names)) - min(map(int, names)) < len(names)


def _refuse_punctuation(rows: list[Row]) -> None:
    """As in '1: 2 3', '1 -- 2', '1 2;' and '[1, 2]', where it would make nodes of its own."""
    last = [cells for _, cells in rows[len(rows) // 2 :][-SAMPLE_ROWS:]]
    found = [name for cells in last for name in cells[:2] if _PUNCTUATED.fullmatch(name)]
    if all(re.match(r"\S*[^\s:]:( |$)", cells[0]) for cells in last):
        found.append(last[0][0])
    if found:
        raise InputError(
            f"{found[0]!r} stands where a node's name should; write the rows without arrows, "
            "brackets, colons or closing semicolons"
        )


def _refuse_further_cells(sheet: Sheet, layout: Layout, rows: list[Row], receiver: int) -> None:
    """After its two nodes an edge may have attributes, but more words suggest another reading."""
    for line, cells in rows:
        if layout.has_header:
            if len(cells) > len(layout.names):
                raise InputError(
                    f"row {line} has {len(cells)} cells, the header {len(layout.names)}"
                )
            continue
        further = cells[receiver + 1 :]
        is_split_name = sheet.delimiter == " " and any(
            is_word(cell) and (place or not cell.startswith("{"))
            for place, cell in enumerate(further)
        )
        if len(further) > 2 or is_split_name or cells[receiver].startswith("{"):
            raise InputError(
                f"row {line} has {len(cells)} cells, too many for an edge. Put names that hold "
                'spaces in quotes; or set form = "edges" to use the first two cells, or '
                'form = "adjacency" if a row lists the neighbours of its first node'
            )


def _refuse_gaps_among_numbers(rows: list[Row], names: tuple[str, ...]) -> None:
    gaps = {name for name in names if is_missing(name) or FAILED_FORMULA.match(name)}
    if gaps and all(looks_numeric(name) for name in names if name not in gaps):
        line, gap = next((line, cell) for line, cells in rows for cell in cells if cell in gaps)
        raise InputError(f"row {line}: {gap!r} stands where a node's number should")


def _refuse_lost_rows(sheet: Sheet, edges: EdgeList) -> None:
    """What was left out as a comment must not start with the name of a node."""
    for name in sheet.left_out.keys() & set(edges.names):
        if name[0] in "#%":
            raise doubt(sheet.left_out[name], "data or a comment", "comments")


def _cells(rows: list[Row], column: int) -> list[str]:
    found = [cell_at(cells, column) for _, cells in rows]
    if not all(found):
        raise InputError(
            f"row {rows[found.index('')][0]}, column {column + 1}: the value is missing"
        )
    return found


def _weights(rows: list[Row], column: int) -> Floats | str:
    """The edges' numbers, bare or as NetworkX writes them; or the first row that has none."""
    values = []
    for line, cells in rows:
        cell = cell_at(cells, column)
        if cell.startswith("{"):
            written = _WRITTEN_WEIGHT.search("{" + re.sub(r"\{[^{}]*\}", "", cell[1:]))
            cell = written[1] if written else ""
        if (value := number(cell.replace(",", "."))) is None:
            fault = f"{cell!r} is not a number" if cell else "the weight is missing"
            return f"row {line}, column {column + 1}: {fault}"
        values.append(value)
    return np.array(values)
