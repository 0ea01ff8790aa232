"""Graph files as lists of edges, or as matrices."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mpiprox.arrays import Floats, Ints
from mpiprox.errors import InputError
from mpiprox.readers import stored
from mpiprox.readers.cells import Cells, Row, commonest_width, looks_numeric, number
from mpiprox.readers.table import Table
from mpiprox.readers.text import lines, read_text, reading, suffix

Form = Literal["edges", "matrix"]
_SENDERS = {"source", "sender", "from", "src", "tail", "node1", "fromnodeid", "u"}
_RECEIVERS = {"target", "receiver", "to", "dst", "dest", "destination", "head", "node2", "tonodeid"}
_RECEIVERS |= {"v"}
_TIMES = {"k", "t", "time", "iteration", "step"}
_WEIGHTS = {"weight", "w"}


@dataclass(frozen=True)
class EdgeList:
    """Edges from a sender to a receiver, as places in `names`. They may repeat, or be loops."""

    names: tuple[str, ...]
    sender: Ints
    receiver: Ints
    weight: Floats | None
    directed: bool


@dataclass(frozen=True)
class Matrix:
    """Entry (i, j) belongs to the link on which i receives from j."""

    entries: Any
    names: tuple[str, ...] | None = None


def read_graph(
    path: Path, directed: bool | None = None, form: Form | None = None, decimal: str | None = None
) -> EdgeList | Matrix:
    ending = suffix(path)
    with reading(path, "a graph"):
        if ending in (".gml", ".graphml", ".xml"):
            return from_networkx(_read_with_networkx(path, ending), "label")
        if ending == ".mtx":
            return Matrix(_matrix_market(path))
        if ending in stored.SUFFIXES:
            arrays = stored.open_arrays(path)
            array = next(iter(arrays.values())) if len(arrays) == 1 else stored.pick(arrays, "W")
            return Matrix(array.numbers(0, array.shape[0]))
        rows = _rows(path)
        if (form or _form(rows)) == "matrix":
            return _text_matrix(path, rows, decimal)
        return _edge_list(path, rows, directed)


def read_trace(path: Path) -> tuple[Ints, EdgeList]:
    """Rows of (k, sender, receiver): each edge's iteration, and the edges."""
    with reading(path, "a trace"):
        rows, columns = _below_header(_rows(path), (_TIMES, _SENDERS, _RECEIVERS))
        times = []
        for line, cells in rows:
            k = number(_cell(line, cells, columns[0]))
            if k is None or k < 0 or k != int(k) or k >= 2**32:
                raise InputError(f"row {line}: {cells[columns[0]]!r} is not an iteration number")
            times.append(int(k))
        return np.array(times), _edges(rows, columns[1], columns[2], None, directed=True)


def from_networkx(graph: Any, label: str | None = None) -> EdgeList:
    """Nodes are named by their attribute `label` if they have it; a repeated name gets the id."""
    names = [str(data.get(label, node)) for node, data in graph.nodes(data=True)]
    uses = Counter(names)
    unique = [f"{n} [{node}]" if uses[n] > 1 else n for n, node in zip(names, graph, strict=True)]
    place = {node: index for index, node in enumerate(graph)}
    edges = list(graph.edges(data="weight"))
    ends = np.array([(place[u], place[v]) for u, v, _ in edges], dtype=np.int64).reshape(-1, 2)
    weights = [number(str(weight)) for _, _, weight in edges]
    weight = None if None in weights or not edges else np.array(weights)
    return EdgeList(tuple(unique), ends[:, 0], ends[:, 1], weight, graph.is_directed())


def _read_with_networkx(path: Path, ending: str) -> Any:
    import networkx

    if ending != ".gml":
        with path.open("rb") as file:
            declared = re.match(rb"<\?xml[^>]*encoding=.(?!utf)([\w-]+)", file.read(99), re.I)
        text = path.read_text(declared[1].decode()) if declared else read_text(path, exact=True)
        return networkx.parse_graphml(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    # Published files often have parallel edges without saying so.
    text = re.sub(r"(?m)^\s*multigraph\s+\d", "", read_text(path, exact=True))
    text = re.sub(r"(?m)^\s*graph\s*\[", "graph [ multigraph 1 ", text, count=1)
    return networkx.parse_gml(text, label=None)


def _matrix_market(path: Path) -> Any:
    import io

    import scipy.io

    kept = []
    for line, text in lines(path):
        # SciPy would read '0,5' as 0.
        if not text.lstrip().startswith("%") and None in map(number, text.split()):
            raise InputError(f"line {line} holds something other than numbers: {text.strip()!r}")
        if text.strip():
            kept.append(text.strip())
    return scipy.io.mmread(io.BytesIO("\n".join([*kept, ""]).encode()))


def _rows(path: Path) -> list[Row]:
    """The rows, without a title above them or comments behind them."""
    rows = [
        (line, list(itertools.takewhile(lambda cell: not cell.startswith("# "), cells)))
        for line, cells in Cells(path, exact=True)
    ]
    rows = [(line, cells[: cells.index("#")] if "#" in cells else cells) for line, cells in rows]
    body = [cells for _, cells in rows[len(rows) // 2 :]]
    width = commonest_width(body)
    numbered = all(looks_numeric(cells[0]) for cells in body if cells)

    def is_title(row: Row) -> bool:
        cells = row[1]
        if len(cells) < 2:
            return not any(map(looks_numeric, cells))
        return numbered and len(cells) != width and not looks_numeric(cells[0]) and bool(cells[0])

    rows = list(itertools.dropwhile(is_title, rows))
    if not rows:
        raise InputError("the file holds no edges")
    return rows


def _form(rows: list[Row]) -> Form:
    """A table of numbers is a matrix if too wide for edges, or square with fitting values."""
    first = rows[0][1]
    if {cell.lower() for cell in first} & _SENDERS:
        return "edges"
    labelled = not first[0]
    headed = labelled or not any(map(looks_numeric, first))
    body = [cells[labelled:] for _, cells in rows[headed:]]
    width, cells = commonest_width(body), [cell for row in body for cell in row]
    if labelled or 4 * sum(map(looks_numeric, cells)) < 3 * len(cells):
        return "matrix" if labelled and abs(width - len(body)) <= 1 else "edges"
    if width != len(body) or width > 3:
        return "matrix" if width > 4 or width == len(body) else "edges"
    values = [[number(cell.replace(",", ".")) or 0 for cell in row] for row in body]
    if all(0 <= value <= 1 for row in values for value in row):
        return "matrix"
    if width == 2 or any(row[place] for place, row in enumerate(values) if place < len(row)):
        return "edges"
    raise InputError('it could be a matrix or a list of edges; set form = "matrix" or "edges"')


def _text_matrix(path: Path, rows: list[Row], decimal: str | None) -> Matrix:
    table = Table(path, header=None if rows[0][1][0] else True, decimal=decimal)
    if not table.has_header:
        return Matrix(table.matrix())
    names = tuple(table.names[column] for column in table.columns)
    labels = tuple(cells[0] for _, cells in table)
    if labels != names and sorted(labels) == sorted(names):
        raise InputError("its rows and its columns list the nodes in different orders")
    _refuse_fractions(names)
    return Matrix(table.matrix(), names)


def _refuse_fractions(names: Iterable[str]) -> None:
    """They are a sign that weights are being taken for names."""
    for name in names:
        if (number(name.replace(",", ".")) or 0) % 1:
            raise InputError(
                f"{name!r} stands where a node's name should; check for a missing cell, or set "
                'form = "matrix"'
            )


def _below_header(rows: list[Row], roles: tuple[set[str], ...]) -> tuple[list[Row], list[int]]:
    """The rows of data, and the column of each role: by its heading, else in order."""
    line, first = rows[0]
    headings = [cell.lower() for cell in first]
    found = [next((c for c, name in enumerate(headings) if name in role), -1) for role in roles]
    if -1 not in found:
        rows, columns = rows[1:], found
    else:
        columns = list(range(len(roles)))
        worded = not any(map(looks_numeric, first))
        if worded and len(rows) > 1:
            below = [cells for _, cells in rows[1:]]
            if any(all(looks_numeric(row[c]) for row in below if c < len(row)) for c in columns):
                rows = rows[1:]
    if not rows:
        raise InputError(f"there is nothing below the header in row {line}")
    return rows, columns


def _cell(line: int, cells: list[str], column: int) -> str:
    if column >= len(cells) or not cells[column]:
        raise InputError(f"row {line}, column {column + 1}: the value is missing")
    return cells[column]


def _edge_list(path: Path, rows: list[Row], directed: bool | None) -> EdgeList:
    if not rows[0][1][0]:  # pandas and R write row numbers under an empty heading
        rows = [(line, cells[1:]) for line, cells in rows]
    headings = [cell.lower() for cell in rows[0][1]]
    body, (sender, receiver) = _below_header(rows, (_SENDERS, _RECEIVERS))
    if len(body) == len(rows) and len(headings) > 4 and "{" not in "".join(headings):
        raise InputError(f"row {rows[0][0]} has {len(headings)} cells, too many for an edge")
    if len(body) < len(rows):
        column = next((c for c, name in enumerate(headings) if name in _WEIGHTS), None)
    else:
        column = 2
    weight = None if column is None else _weights(body, column)
    edges = _edges(body, sender, receiver, weight, bool(directed))
    head = itertools.islice(lines(path), 5)
    if directed is None and any(re.match(r"[#%]\s*directed", text, re.I) for _, text in head):
        pairs = set(zip(edges.sender.tolist(), edges.receiver.tolist(), strict=True))
        if any(pair[::-1] not in pairs for pair in pairs):
            raise InputError("its comment calls it directed; set directed = true or false")
    return edges


def _weights(rows: list[Row], column: int) -> Floats | None:
    """The edges' numbers, bare or as NetworkX writes them, if every edge has one."""
    values = []
    for _, cells in rows:
        written = re.search(r"'weight':\s*([-+.\deE]+)", " ".join(cells[column:]))
        cell = written[1] if written else "".join(cells[column : column + 1])
        values.append(number(cell.replace(",", ".")))
    return None if None in values else np.array(values)


def _edges(
    rows: list[Row], sender: int, receiver: int, weight: Floats | None, directed: bool
) -> EdgeList:
    ends = [_cell(line, cells, c) for line, cells in rows for c in (sender, receiver)]
    if all(re.fullmatch(r"[-+]?\d+([.,]0*)?", name) for name in set(ends)):
        ends = [str(int(re.split(r"[.,]", name)[0])) for name in ends]
        names = sorted(set(ends), key=int)
    else:
        ends = [unicodedata.normalize("NFC", name) for name in ends]
        _refuse_fractions(names := sorted(set(ends)))
    place = {name: index for index, name in enumerate(names)}
    pairs = np.array([place[name] for name in ends], dtype=np.int64).reshape(-1, 2)
    return EdgeList(tuple(names), pairs[:, 0], pairs[:, 1], weight, directed)
