"""Rules that give a graph doubly stochastic weights, or only column stochastic ones."""

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.errors import InputError
from mpiprox.common.keys import Rule
from mpiprox.network.graph import Graph, Weights, some

_SCALING_ROUNDS = 500


def weigh(
    graph: Graph, rule: Rule | None = None, *, lenient: bool = False, by_columns: bool = False
) -> Weights:
    """The matrix W of a graph, by the rule or by the graph's default.

    If no doubly stochastic weights exist, `lenient` settles for rows that add up to 1.
    With `by_columns`, the default rule for a directed graph is out-degree.
    """
    if rule == "given" or (rule is None and graph.prefers_given):
        if graph.given is None:
            raise InputError(
                f'{graph.why_unweighted}; weights = "given" needs exactly one weight on every link'
            )
        return graph.given
    if rule == "out-degree" or (rule is None and by_columns and not graph.undirected):
        share = 1 / (1 + np.bincount(graph.sender, minlength=graph.users))
        return Weights.completed(graph, share[graph.sender], share)
    degree = np.bincount(graph.receiver, minlength=graph.users)
    if not graph.undirected:
        weight = _balanced(graph, degree, lenient)
    elif rule == "max-degree":
        weight = np.full(len(graph.sender), 1 / (1 + degree.max()))
    else:
        weight = 1 / (1 + np.maximum(degree[graph.receiver], degree[graph.sender]))
    return Weights.completed(graph, weight / 2 if rule == "lazy-metropolis" else weight)


def _balanced(graph: Graph, degree: Ints, lenient: bool) -> Floats:
    """Positive weights for a directed graph, with equal sums into and out of each user."""
    users = graph.users
    sender = graph.sender
    receiver = graph.receiver
    if (degree == np.bincount(sender, minlength=users)).all():
        return np.full(len(sender), 1 / (1 + degree.max()))
    component = graph.components()
    acyclic = np.flatnonzero(component[sender] != component[receiver])
    if len(acyclic) and lenient:
        return 1 / (1 + degree[receiver])
    if len(acyclic):
        links = [f"{graph.name(sender[n])} → {graph.name(receiver[n])}" for n in acyclic[:5]]
        raise InputError(
            "no doubly stochastic weights exist, because no path leads back along these links: "
            + some(links, len(acyclic))
        )
    # Sinkhorn's scaling finds even weights, but may take very long to make them exact.
    column = np.ones(users)
    for _ in range(_SCALING_ROUNDS):
        row = 1 / (column + np.bincount(receiver, column[sender], users))
        column = 1 / (row + np.bincount(sender, row[receiver], users))
    weight = row[receiver] * column[sender]
    # What is left is routed through one root of each component, which makes the sums exact.
    surplus = np.bincount(receiver, weight, users) - np.bincount(sender, weight, users)
    roots = np.unique(component, return_index=True)[1]
    weight += _flow_to_roots(users, sender, receiver, roots, np.maximum(surplus, 0))
    weight += _flow_to_roots(users, receiver, sender, roots, np.maximum(-surplus, 0))
    # Keep at least the diagonal that the scaling found.
    return weight / max(1, (np.bincount(receiver, weight, users) + row * column).max())


def _flow_to_roots(users: int, tail: Ints, head: Ints, roots: Ints, load: Floats) -> Floats:
    """The flow on each link when every user sends its load to a root by a shortest path."""
    import scipy.sparse
    from scipy.sparse.csgraph import dijkstra

    backwards = scipy.sparse.csr_matrix((np.ones(len(tail)), (head, tail)), shape=(users, users))
    hops, onward, _ = dijkstra(backwards, indices=roots, min_only=True, return_predecessors=True)
    for user in np.argsort(-hops, kind="stable")[: users - len(roots)]:
        load[onward[user]] += load[user]
    return np.where(onward[tail] == head, load[tail], 0)
