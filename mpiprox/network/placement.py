"""Which rank owns which user: balanced work, and few links between ranks."""

import numpy as np

from mpiprox.common.arrays import Ints, offsets
from mpiprox.network.graph import Graph

# A user's own step costs about as much as averaging this many more neighbours.
_STEP_COST = 8
_TOLERATED_IMBALANCE = 1.03


def place(graph: Graph, ranks: int) -> Ints:
    """The rank of each user; every rank gets at least one."""
    users = graph.users
    in_order = np.arange(users) * ranks // users
    if ranks in (1, users):
        return in_order
    import pymetis

    work = _STEP_COST + np.bincount(graph.receiver, minlength=users)
    links = Graph.of(users, graph.sender, graph.receiver, both_ways=True)
    starts = offsets(np.bincount(links.receiver, minlength=users))
    adjacency = pymetis.CSRAdjacency(starts, links.sender)
    # METIS prints complaints when one user outweighs a rank's share.
    capped = np.minimum(work, max(1, work.sum() // (2 * ranks)))
    parts = pymetis.part_graph(ranks, adjacency, vweights=capped, recursive=True).vertex_part
    # A tie goes to consecutive users, whose messages need no derived datatype.
    candidates = [in_order, _evened(np.array(parts, dtype=np.int64), work, links, ranks)]

    def cost(owner: Ints) -> float:
        """The busiest rank's work, plus a step for each cut link, shared among the ranks."""
        crossing = (owner[graph.sender] != owner[graph.receiver]).sum()
        return np.bincount(owner, work).max() + _STEP_COST * crossing / ranks

    return min(candidates, key=cost)


def _evened(owner: Ints, work: Ints, links: Graph, ranks: int) -> Ints:
    """Move users to the lightest rank while that helps. METIS balances small graphs badly."""
    while True:
        load = np.bincount(owner, work, ranks)
        lightest = load.argmin()
        heavy = load > _TOLERATED_IMBALANCE * load.mean() if load[lightest] else load > 0
        movable = heavy[owner] & (load[lightest] + work < load[owner])
        if not movable.any():
            return owner
        movable &= load[owner] == load[owner[movable]].max()
        # Move the user for which this cuts the fewest links.
        there = owner[links.sender] == lightest
        here = owner[links.sender] == owner[links.receiver]
        gain = np.bincount(links.receiver, there.astype(float) - here, len(owner))
        owner[np.where(movable, gain, -np.inf).argmax()] = lightest
