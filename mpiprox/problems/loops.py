"""Short loops in a graph, of which every other loop is a combination."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Ints, offsets

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def short_loops(ends: Ints, nodes: int) -> csr_array:
    """A cycle basis, with a row for each loop and a column for each edge. An entry is 1 if the loop
    runs from ends[edge, 0] to ends[edge, 1], and −1 if it runs the other way.

    The edges are added in breadth-first order. One whose ends are already connected closes a loop
    with the shortest path between them. No earlier loop has that edge, so they are independent.
    """
    import networkx as nx
    import scipy.sparse

    pairs = ends.tolist()
    graph = nx.empty_graph(nodes)
    components = nx.utils.UnionFind()
    lengths = []
    edges = []
    signs = []
    for edge in _breadth_first(ends, nodes).tolist():
        start, end = pairs[edge]
        if components[start] == components[end]:
            path = nx.bidirectional_shortest_path(graph, end, start)
            lengths.append(len(path))
            edges.append(edge)
            signs.append(1.0)
            for here, there in itertools.pairwise(path):
                edges.append(graph[here][there]["edge"])
                signs.append(1.0 if pairs[edges[-1]][0] == here else -1.0)
        components.union(start, end)
        if not graph.has_edge(start, end):
            graph.add_edge(start, end, edge=edge)
    stored = np.array(signs), np.array(edges, np.int64), offsets(lengths)
    return scipy.sparse.csr_array(stored, shape=(len(lengths), len(ends)))


def _breadth_first(ends: Ints, nodes: int) -> Ints:
    """The edges in the order in which a breadth-first search has seen both their ends."""
    import networkx as nx

    graph = nx.empty_graph(nodes)
    graph.add_edges_from(ends.tolist())
    turns: dict[int, int] = {}
    for source in graph:
        if source not in turns:
            for node in itertools.chain.from_iterable(nx.bfs_layers(graph, source)):
                turns[node] = len(turns)
    turn_of_ends = np.array([turns[node] for node in graph])[ends]
    return np.lexsort((turn_of_ends.min(axis=1), turn_of_ends.max(axis=1)))
