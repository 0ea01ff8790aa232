"""Pajek's networks and projects.

A file must hold one network, with edges or arcs but not both. A project's partitions and vectors
are ignored. NetworkX's reader is not used, because it merges vertices that share a label, and
needs a line for each vertex.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from mpiprox.common.errors import InputError
from mpiprox.readers.cells import Row, cell_at, is_whole, number
from mpiprox.readers.limits import refuse_too_many, require_room
from mpiprox.readers.links import EdgeList, from_networkx
from mpiprox.readers.text import Text

#: What a project may hold beside networks. These too may have a section *Vertices.
_OTHER_OBJECTS = "*partition", "*vector", "*permutation", "*cluster", "*hierarchy"
_UNDIRECTED = {"*edges", "*edgeslist"}
_DIRECTED = {"*arcs", "*arcslist", "*matrix"}
_BYTES_PER_NODE = 1000
_TIMES = re.compile(r"\[\d[-\d,*]*\]")
#: How such a file starts, below any comments.
OPENING = rf"(?i)\*(vertices|network|{'|'.join(name[1:] for name in _OTHER_OBJECTS)})\s"


@dataclass
class _Section:
    """A heading such as `*Vertices 4`, and the rows below it."""

    line: int
    words: list[str]
    rows: list[Row] = field(default_factory=list)

    @property
    def kind(self) -> str:
        return self.words[0].lower()

    @property
    def relation(self) -> str:
        """The 2 of `*Arcs :2 "dislikes"`, or nothing."""
        stated = re.match(r":\s*(\d+)", " ".join(self.words[1:]))
        return stated[1] if stated else ""


def read_pajek(text: Text) -> EdgeList:
    import networkx

    vertices, *sections = _only_network(_sections(text))
    filled = [section for section in sections if section.rows]
    _require_one_kind_of_link(filled)
    is_directed = any(section.kind in _DIRECTED for section in filled)
    graph = networkx.MultiDiGraph() if is_directed else networkx.MultiGraph()
    labels = _labels(vertices)
    graph.add_nodes_from((node, {"label": label}) for node, label in labels.items())
    for section in filled:
        for line, sender, receiver, weight in _links(section, len(labels)):
            if sender not in labels or receiver not in labels:
                raise InputError(
                    f"line {line}: the link {sender} {receiver} is not between two of the *Vertices"
                )
            graph.add_edge(sender, receiver, weight=weight)
    return from_networkx(graph, "label")


def _sections(text: Text) -> list[_Section]:
    sections: list[_Section] = []
    for line, row in text.lines():
        if row.lstrip().startswith("*"):
            sections.append(_Section(line, row.split()))
        elif sections and row.strip() and not row.lstrip().startswith("%"):
            cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', row)]
            sections[-1].rows.append((line, cells))
    return sections


def _only_network(sections: list[_Section]) -> list[_Section]:
    """The sections of the file's one network: its *Vertices, and then its links."""
    networks: list[list[_Section]] = []
    previous = ""
    in_network = False
    for section in sections:
        if section.kind == "*network" or section.kind in _OTHER_OBJECTS:
            in_network = False
        elif section.kind == "*vertices":
            in_network = previous not in _OTHER_OBJECTS
            if in_network:
                networks.append([section])
        elif in_network:
            networks[-1].append(section)
        elif section.rows:
            raise InputError(
                f"line {section.line}: {section.words[0]} does not follow a network's *Vertices"
            )
        previous = section.kind
    if not networks:
        raise InputError("this Pajek file holds no network")
    if len(networks) > 1:
        raise InputError(f"it holds {len(networks)} networks; save the one that is meant")
    return networks[0]


def _require_one_kind_of_link(sections: list[_Section]) -> None:
    for section in sections:
        if section.kind not in _UNDIRECTED | _DIRECTED:
            raise InputError(
                f"line {section.line}: {section.words[0]} is no section that mpiprox reads"
            )
    if len({section.kind in _DIRECTED for section in sections}) > 1:
        raise InputError("a Pajek network must have either *Edges or *Arcs, not both")
    if (relations := len({section.relation for section in sections})) > 1:
        raise InputError(
            f"it holds {relations} networks, as relations on the same vertices; save the one that "
            "is meant"
        )


def _labels(vertices: _Section) -> dict[str, str]:
    """For each vertex, its label or nothing."""
    if not is_whole(stated := cell_at(vertices.words, 1)):
        raise InputError(f"line {vertices.line}: *Vertices must be followed by their number")
    count = int(stated)
    refuse_too_many(count)
    require_room(_BYTES_PER_NODE * count, f"its {count:,} vertices", distributed=False)
    listed: dict[str, str] = {}
    for line, cells in vertices.rows:
        if cells[0] in listed:
            raise InputError(f"line {line}: vertex {cells[0]} is listed twice")
        listed[cells[0]] = cell_at(cells, 1)
    if len(listed) == count:
        return listed
    labels = dict.fromkeys(map(str, range(1, count + 1)), "") | listed
    if len(labels) != count:
        raise InputError(f"line {vertices.line} announces {count} vertices, but others are listed")
    return labels


def _links(section: _Section, vertices: int) -> Iterator[tuple[int, str, str, str]]:
    """The line, sender, receiver and weight of each."""
    if section.kind == "*matrix":
        yield from _entries(section, vertices)
        return
    for line, cells in section.rows:
        if section.kind.endswith("list"):
            yield from ((line, cells[0], receiver, "") for receiver in cells[1:])
        elif any(map(_TIMES.fullmatch, cells[2:4])):
            raise InputError(
                f"line {line}: the link has times; save the network at the time that is meant"
            )
        else:
            yield line, cells[0], cell_at(cells, 1), cell_at(cells, 2)


def _entries(section: _Section, vertices: int) -> Iterator[tuple[int, str, str, str]]:
    """Pajek's entry (i, j) is an arc from i to j."""
    if len(section.rows) != vertices or any(len(cells) != vertices for _, cells in section.rows):
        raise InputError(
            f"line {section.line}: *Matrix must have {vertices} rows of {vertices} numbers"
        )
    for sender, (line, cells) in enumerate(section.rows, 1):
        for receiver, cell in enumerate(cells, 1):
            if (value := number(cell)) is None:
                raise InputError(f"line {line}: {cell!r} is not a number")
            if value:
                yield line, str(sender), str(receiver), cell
