"""What a graph file holds: edges between named nodes, or a matrix."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.errors import InputError
from mpiprox.readers.cells import is_whole, looks_numeric, number

if TYPE_CHECKING:
    import networkx

    from mpiprox.readers.stored_array import DenseOrSparse

NO_WEIGHTS = "the edges have no weights"


@dataclass(frozen=True)
class EdgeList:
    """Edges from a sender to a receiver, as indices into `names`. They may repeat, or be loops."""

    names: tuple[str, ...]
    sender: Ints
    receiver: Ints
    #: The weight of each edge; or else words that say which edge has none.
    weight: Floats | str
    directed: bool
    #: In a trace, the iteration of each edge.
    time: Ints | None = None


@dataclass(frozen=True)
class GraphMatrix:
    """SectionLine (i, j) belongs to the link on which i receives from j."""

    entries: DenseOrSparse
    names: tuple[str, ...] | None = None


def edges_between(
    senders: Sequence[str],
    receivers: Sequence[str],
    weight: Floats | str,
    directed: bool,
    others: Iterable[str] = (),
) -> EdgeList:
    """The nodes, `others` among them, are in the order of their names; as numbers, if all are."""
    written = list({*senders, *receivers, *others})
    numbers = [_whole_number(name) for name in written]
    if None in numbers:
        meant = [unicodedata.normalize("NFC", name) for name in written]
        names = sorted(set(meant))
    else:
        meant = [str(each) for each in numbers]
        names = sorted(set(meant), key=int)
    index_of_name = {name: index for index, name in enumerate(names)}
    index_of = {each: index_of_name[name] for each, name in zip(written, meant, strict=True)}
    sender, receiver = (
        np.array([index_of[name] for name in ends], dtype=np.int64) for ends in (senders, receivers)
    )
    refuse_fractions(names)
    return EdgeList(tuple(names), sender, receiver, weight, directed)


def _whole_number(name: str) -> int | None:
    """NumPy and pandas may write node 3 as 3.0, or as 3.000000e+00."""
    if is_whole(name):
        return int(name)
    if not re.fullmatch(r"[-+]?\d+[.,](0*|\d+e\+\d\d)", name):
        return None
    value = number(name.replace(",", "."))
    return None if value is None or value % 1 else int(value)


def refuse_fractions(names: Iterable[str]) -> None:
    """A fraction among the nodes' names is a sign that weights are being taken for names."""
    for name in names:
        if looks_numeric(name) and (number(name.replace(",", ".")) or 0) % 1:
            raise InputError(
                f"{name!r} stands where a node's name should; check for a missing cell, or set "
                'form = "matrix"'
            )


def from_networkx(graph: networkx.Graph, label: str | None = None) -> EdgeList:
    """Nodes are named by their attribute `label` if they have it; a repeated name gets the id."""
    names = [str(data.get(label) or node) for node, data in graph.nodes(data=True)]
    uses = Counter(names)
    unique = [f"{n} [{node}]" if uses[n] > 1 else n for n, node in zip(names, graph, strict=True)]
    index_of = {node: index for index, node in enumerate(graph)}
    edges = list(graph.edges(data="weight"))
    ends = np.array([(index_of[u], index_of[v]) for u, v, _ in edges], dtype=np.int64).reshape(
        -1, 2
    )
    weights = [number(str(weight).strip('"')) for _, _, weight in edges]
    weight: Floats | str = np.array(weights) if edges else NO_WEIGHTS
    if None in weights:
        sender, receiver = (unique[end] for end in ends[weights.index(None)])
        weight = f"the edge from {sender} to {receiver} has no number as its weight"
    return EdgeList(tuple(unique), ends[:, 0], ends[:, 1], weight, graph.is_directed())
