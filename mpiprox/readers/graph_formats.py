"""Graphs in the formats that have a syntax of their own, read by NetworkX and SciPy."""

import io
import json
import re
from collections.abc import Callable
from typing import Any

from mpiprox.errors import InputError
from mpiprox.readers.cells import cell_at
from mpiprox.readers.limits import refuse_too_many, require_room
from mpiprox.readers.links import EdgeList, Matrix, from_networkx
from mpiprox.readers.text import Text, first_bytes, suffix

_REAL = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
#: What follows the row and the column in each kind of MatrixMarket file.
_VALUES = {
    "real": _REAL,
    "double": _REAL,
    "integer": r"[-+]?\d+",
    "unsigned-integer": r"\d+",
    "pattern": "1?",
}
_BYTES_PER_NODE = 1000


def reader_for(text: Text) -> Callable[[Text], EdgeList | Matrix] | None:
    """By how the text starts, or else by the file's ending. None for rows of cells."""
    start = text.start().lstrip()
    for _, pattern, read in _FORMATS:
        if re.match(pattern, start):
            return read
    return next((read for endings, _, read in _FORMATS if suffix(text.path) in endings), None)


def _xml(text: Text) -> EdgeList:
    import networkx

    declared = re.match(rb"<\?xml[^>]*encoding=.(?!utf)([\w-]+)", first_bytes(text.path, 99), re.I)
    content = text.path.read_text(declared[1].decode()) if declared else text.whole()
    content = re.sub(r"^\s*<\?xml[^>]*>", "", content)
    if "<gexf" in content[:4096]:
        return from_networkx(networkx.read_gexf(io.BytesIO(content.encode())), "label")
    if len(re.findall(r"<graph[\s>]", content)) > 1:
        raise InputError("it holds several graphs, or nested ones; save the one that is meant")
    return from_networkx(networkx.parse_graphml(content), "label")


def _gml(text: Text) -> EdgeList:
    import networkx

    # Published files often have parallel edges without saying so.
    content = re.sub(r"(?m)^\s*multigraph\s+\d", "", text.whole())
    content = re.sub(r"(?m)^\s*graph\s*\[", "graph [ multigraph 1 ", content, count=1)
    # With NumPy 2, NetworkX writes numbers that it cannot read.
    content = re.sub(r"(?<= )NP\.FLOAT\d+\(([^)]*)\)", r"\1", content)
    return from_networkx(networkx.parse_gml(content, label=None), "label")


def _json(text: Text) -> EdgeList:
    import networkx

    data = json.loads(text.whole())
    keys = data.keys() if isinstance(data, dict) else set()
    if {"nodes", "adjacency"} <= keys:
        return from_networkx(networkx.adjacency_graph(data))
    if "elements" in keys:
        return from_networkx(networkx.cytoscape_graph(data))
    if {"id", "children"} <= keys:
        return from_networkx(networkx.tree_graph(data))
    if "nodes" not in keys or keys.isdisjoint({"links", "edges"}):
        raise InputError('a graph in JSON needs "nodes", and "links" or "edges"')
    graph = networkx.node_link_graph(data, edges="links" if "links" in keys else "edges")
    if len(graph) != len(data["nodes"]):
        raise InputError('a link names a node that is not among the "nodes", or an id stands twice')
    return from_networkx(graph)


def _pajek(text: Text) -> EdgeList:
    import networkx

    # NetworkX's reader merges vertices that share a label, and needs a line for each vertex.
    sections: dict[str, list[list[str]]] = {}
    rows: list[list[str]] = []
    count = 0
    for _, line in text.lines():
        if line.lstrip().startswith("*"):
            heading, *rest = line.lower().split()
            rows = sections.setdefault(heading, [])
            count = int(rest[0]) if heading == "*vertices" else count
        elif line.strip() and not line.lstrip().startswith("%"):
            rows.append([cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)])
    filled = {heading for heading, rows in sections.items() if rows} - {"*network", "*vertices"}
    if filled not in (set(), {"*edges"}, {"*arcs"}):
        raise InputError("a Pajek file must have *Vertices, and then either *Edges or *Arcs")
    refuse_too_many(count)
    labels = {row[0]: cell_at(row, 1) for row in sections.get("*vertices", [])}
    graph = networkx.MultiDiGraph() if "*arcs" in filled else networkx.MultiGraph()
    require_room(_BYTES_PER_NODE * count, f"its {count:,} vertices", dealt=False)
    nodes = labels if len(labels) == count else map(str, range(1, count + 1))
    graph.add_nodes_from((node, {"label": labels.get(node)}) for node in nodes)
    for row in sections.get("*arcs") or sections.get("*edges", []):
        if row[0] not in graph or cell_at(row, 1) not in graph:
            raise InputError(f"the link {' '.join(row[:2])} is not between two of the *Vertices")
        graph.add_edge(row[0], row[1], weight=cell_at(row, 2))
    return from_networkx(graph, "label")


def _graph6(text: Text) -> EdgeList:
    import networkx
    from networkx.readwrite.graph6 import data_to_n

    graphs = re.sub(r">>(graph|sparse)6<<", "", text.whole()).encode().split()
    if len(graphs) != 1:
        raise InputError(f"it holds {len(graphs)} graphs; save the one that is meant")
    refuse_too_many(data_to_n([byte - 63 for byte in graphs[0].lstrip(b":")[:8]])[0])
    read = networkx.from_sparse6_bytes if graphs[0][:1] == b":" else networkx.from_graph6_bytes
    return from_networkx(read(graphs[0]))


def _dot(text: Text) -> EdgeList:
    import networkx
    from pydot import dot_parser

    # Not graph_from_dot_data, which prints its complaint and returns None.
    graphs = list(dot_parser.GraphParser.parser.parse_string(text.whole(), parse_all=True))
    ends = [end for edge in graphs[0].get_edges() for end in edge.obj_dict["points"]]
    is_plain = all(isinstance(end, str) and (end[-1] == '"' or ":" not in end) for end in ends)
    if len(graphs) > 1 or graphs[0].get_subgraphs() or not is_plain:
        raise InputError("DOT is read only with one graph, and no subgraphs or ports")
    usual = "forward" if graphs[0].get_type() == "digraph" else "none"
    for part in *graphs[0].get_edges(), *graphs[0].get_node("edge"):
        if (way := str(part.get("dir") or usual).strip('"')) != usual:
            raise InputError(f"dir={way} is not read; write each link as an arrow of a digraph")
    return from_networkx(networkx.nx_pydot.from_pydot(graphs[0]))


def _matrix_market(text: Text) -> Matrix:
    import scipy.io

    lines = ((line, row.strip()) for line, row in text.lines() if row.strip())
    kind = re.fullmatch(r"%%?matrixmarket\s+matrix\s+(\w+)\s+(\S+)\s+(\S+)", next(lines)[1].lower())
    if not kind or kind[2] not in _VALUES:
        raise InputError(
            "its first line must declare a real, integer or pattern MatrixMarket matrix"
        )
    content = ((line, row) for line, row in lines if not row.startswith("%"))
    line, size = next(content, (2, ""))
    is_sparse = kind[1] == "coordinate"
    if not re.fullmatch(r"\d+\s+\d+" + (r"\s+\d+" if is_sparse else ""), size):
        raise InputError(f"line {line} must give the matrix's size, but is {size!r}")
    rows, columns, *stored = map(int, size.split())
    refuse_too_many(max(rows, columns, stored[0] if is_sparse else rows * columns))
    # SciPy would read '0,5' as 0, and so too 0.5 in a matrix of integers.
    place = r"\d+\s+\d+(\s+|$)" if is_sparse else ""
    entry = re.compile(place + _VALUES[kind[2]], re.ASCII)
    kept = ["%%MatrixMarket matrix " + " ".join(kind.groups()), size]
    for line, row in content:
        if not entry.fullmatch(row):
            raise InputError(f"line {line} is no entry of a {kind[2]} matrix: {row!r}")
        kept.append(row)
    return Matrix(scipy.io.mmread(io.BytesIO("\n".join([*kept, ""]).encode())))


_FORMATS: list[tuple[tuple[str, ...], str, Callable[[Text], Any]]] = [
    ((".graphml", ".gexf", ".xml"), r"<(\?xml|graphml|gexf)", _xml),
    ((".gml",), r"((Creator|Version).*\s*)*graph\s*\[", _gml),
    ((".json",), r'\{\s*"', _json),
    ((), r"(?i)(%.*\s*)*\*(vertices|network)\s", _pajek),
    ((".g6", ".s6"), r">>(graph|sparse)6<<", _graph6),
    ((".dot", ".gv"), r"(strict\s+)?(di)?graph\b[^{\n]*\s*\{\s*[^'}]", _dot),
    ((".mtx",), r"(?i)%%?MatrixMarket\s+matrix", _matrix_market),
]
