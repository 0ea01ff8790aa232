"""Graphs in the formats that have a syntax of their own, read by NetworkX and SciPy."""

import io
import itertools
import json
import re
from collections.abc import Callable, Iterator

from mpiprox.common.errors import InputError
from mpiprox.readers import pajek
from mpiprox.readers.limits import refuse_too_many
from mpiprox.readers.links import EdgeList, GraphMatrix, from_networkx
from mpiprox.readers.text import Text, first_bytes, suffix

_REAL = r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?"
#: What follows the row and the column in each kind of MatrixMarket file.
_VALUES = {
    "real": _REAL,
    "double": _REAL,
    "integer": r"[-+]?\d+",
    "unsigned-integer": r"\d+",
    "pattern": "1?",
}
_SIZE = re.compile(r"(\d+)\s+(\d+)\s+(\d+)")
#: A string, a comment, or a bracket. What is left open runs to the end.
_DOT_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"?|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*|[<{]', re.DOTALL)
_ANGLE = re.compile("[<>]")
_ONE_PLAIN_GRAPH = "DOT is read only with one graph, and no subgraphs or ports"


def reader_for(text: Text) -> Callable[[Text], EdgeList | GraphMatrix] | None:
    """By how the text starts, or else by the file's ending. None for rows of cells."""
    read = _by_opening(text.start().lstrip()) or _by_opening(_below_comments(text))
    ending = suffix(text.path)
    if read is _matrix_market and ending != ".mtx" and _has_no_size(text):
        return None
    return read or next((read for endings, _, read in _FORMATS if ending in endings), None)


def _by_opening(start: str) -> Callable[[Text], EdgeList | GraphMatrix] | None:
    return next((read for _, pattern, read in _FORMATS if re.match(pattern, start)), None)


def _below_comments(text: Text) -> str:
    """The start of the first lines that are no comments, however many of those there are."""
    return "".join(row[:1000] + "\n" for row in itertools.islice(text.lines_without_comments(), 4))


def _has_no_size(text: Text) -> bool:
    """Whether text with MatrixMarket's first line lacks its row of sizes.

    It is then a list of edges that has kept the comments of the file that it was made from.
    """
    rows = (row.strip() for _, row in text.lines() if row.strip())
    remark = next(rows)
    if "coordinate" not in remark.lower():
        return False
    for row in rows:
        if not row.startswith(("%", "#")):
            below = sum(1 for _ in text.lines_without_comments()) - 1
            size = _SIZE.fullmatch(row)
            if size and size[3] == str(below):
                return False
            old_size = _SIZE.fullmatch(remark.lstrip("%# "))
            is_in_remark = old_size is not None and old_size[3] == str(below + 1)
            return is_in_remark or not size or size[1] != size[2]
        remark = row
    return False


def _xml(text: Text) -> EdgeList:
    import networkx

    declared = re.match(rb"<\?xml[^>]*encoding=.(?!utf)([\w-]+)", first_bytes(text.path, 99), re.I)
    content = text.path.read_text(declared[1].decode()) if declared else text.whole()
    content = re.sub(r"^\s*<\?xml[^>]*>", "", content)
    root = re.search("<(gexf|graphml)", content)
    if root and root[1] == "gexf":
        return from_networkx(networkx.read_gexf(io.BytesIO(content.encode())), "label")
    if len(re.findall(r"<graph[\s>]", content)) > 1:
        raise InputError("it holds several graphs, or nested ones; save the one that is meant")
    return from_networkx(networkx.parse_graphml(content), "label")


def _gml(text: Text) -> EdgeList:
    import networkx

    # NetworkX would take a quotation mark in a comment for the start of a string.
    content = re.sub(r"(?m)^#.*", "", text.whole())
    # Published files often have parallel edges without saying so.
    content = re.sub(r"(?m)^[^\S\n]*multigraph\s+\d", "", content)
    content = re.sub(r"(?m)^[^\S\n]*graph\s*\[", "graph [ multigraph 1 ", content, count=1)
    # With NumPy 2, NetworkX writes numbers that it cannot read.
    content = re.sub(r"(?<= )NP\.FLOAT\d+\(([^()]*)\)", r"\1", content)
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
    """Subgraphs, ports, and a `dir` that changes a link's direction are refused."""
    import networkx
    from pydot import dot_parser

    content = text.whole()
    # The parser's time doubles with each level of braces.
    if sum(token == "{" for token in _dot_tokens(content)) > 1:
        raise InputError(_ONE_PLAIN_GRAPH)
    # Not graph_from_dot_data, which prints its complaint and returns None.
    graphs = list(dot_parser.GraphParser.parser.parse_string(content, parse_all=True))
    ends = [end for edge in graphs[0].get_edges() for end in edge.obj_dict["points"]]
    is_plain = all(isinstance(end, str) and (end[-1] == '"' or ":" not in end) for end in ends)
    if not is_plain:
        raise InputError(_ONE_PLAIN_GRAPH)
    usual = "forward" if graphs[0].get_type() == "digraph" else "none"
    for part in *graphs[0].get_edges(), *graphs[0].get_node("edge"):
        if (way := str(part.get("dir") or usual).strip('"')) != usual:
            raise InputError(f"dir={way} is not read; write each link as an arrow of a digraph")
    return from_networkx(networkx.nx_pydot.from_pydot(graphs[0]))


def _dot_tokens(content: str) -> Iterator[str]:
    """The matches of `_DOT_TOKEN` that stand outside HTML labels."""
    at = depth = 0
    while token := (_ANGLE if depth else _DOT_TOKEN).search(content, at):
        at = token.end()
        depth += (token[0] == "<") - (token[0] == ">")
        if not depth:
            yield token[0]


def _matrix_market(text: Text) -> GraphMatrix:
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
    indices = r"\d+\s+\d+(\s+|$)" if is_sparse else ""
    entry = re.compile(indices + _VALUES[kind[2]], re.ASCII)
    kept = ["%%MatrixMarket matrix " + " ".join(kind.groups()), size]
    for line, row in content:
        if not entry.fullmatch(row):
            raise InputError(f"line {line} is no entry of a {kind[2]} matrix: {row!r}")
        kept.append(row)
    return GraphMatrix(scipy.io.mmread(io.BytesIO("\n".join([*kept, ""]).encode())))


#: For each format: its file endings, a pattern for how its text starts, and its reader.
_FORMATS: list[tuple[tuple[str, ...], str, Callable[[Text], EdgeList | GraphMatrix]]] = [
    ((".graphml", ".gexf", ".xml"), r"<(\?xml|graphml|gexf)", _xml),
    ((".gml",), r"((Creator|Version)\b.*\n\s*)*((Creator|Version)\b.*)?graph\s*\[", _gml),
    ((".json",), r'\{\s*"', _json),
    ((), pajek.OPENING, pajek.read_pajek),
    ((".g6", ".s6"), r">>(graph|sparse)6<<", _graph6),
    ((".dot", ".gv"), r"(strict\s+)?(di)?graph\b[^{\n]*+\s*\{\s*[^'}]", _dot),
    ((".mtx",), r"(?i)%%?MatrixMarket\s+matrix", _matrix_market),
]
