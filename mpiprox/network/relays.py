"""The holders of each key as a part of a given network, whose links must go both ways."""

from collections import deque
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Ints, offsets, ranges
from mpiprox.network.graph import Graph
from mpiprox.network.holders import Holders


class LinkedHoldings(NamedTuple):
    """The pairs of holdings of one key whose users are neighbours, in both directions.

    They are sorted by receiver and then by sender.
    """

    receiver: Ints
    sender: Ints


def linked_holdings(holders: Holders, graph: Graph) -> LinkedHoldings:
    shared = np.sort(holders.shared)
    counts = np.bincount(holders.user[shared], minlength=holders.users)
    # Each link looks up the keys of its end that has fewer. At a star's hub that saves much.
    once = graph.sender < graph.receiver
    ends = graph.sender[once], graph.receiver[once]
    has_fewer = counts[ends[0]] <= counts[ends[1]]
    near = np.where(has_fewer, *ends)
    far = np.where(has_fewer, *ends[::-1])
    mine = shared[ranges(offsets(counts)[near], counts[near])]
    wanted = holders.key[mine] * holders.users + np.repeat(far, counts[near])

    known = holders.key[holders.shared] * holders.users + holders.user[holders.shared]
    place = np.searchsorted(known, wanted)
    is_held = np.append(known, -1)[place] == wanted
    theirs = holders.shared[place[is_held]]
    receiver = np.concatenate((mine[is_held], theirs))
    sender = np.concatenate((theirs, mine[is_held]))
    order = np.lexsort((sender, receiver))
    return LinkedHoldings(receiver[order], sender[order])


def are_all_linked(holders: Holders, graph: Graph) -> bool:
    """Whether any two holders of a key are neighbours."""
    if len(graph.sender) == graph.users * (graph.users - 1):
        return True
    pairs = int((holders.counts * (holders.counts - 1)).sum())
    return len(linked_holdings(holders, graph).sender) == pairs


def hops_across(holders: Holders, graph: Graph) -> Ints:
    """For each key, how many links among its holders lie between the first and the furthest."""
    from scipy.sparse.csgraph import dijkstra

    hops = dijkstra(_among_holders(holders, graph).matrix(), indices=holders.firsts, min_only=True)
    furthest = np.zeros(holders.keys, np.int64)
    np.maximum.at(furthest, holders.key, np.where(np.isfinite(hops), hops, 0).astype(np.int64))
    return furthest


def with_relays(holders: Holders, graph: Graph) -> Holders:
    """Also give each key to the users on some shortest paths, so that its holders are connected."""
    if len(graph.sender) == graph.users * (graph.users - 1):
        return holders
    component = _among_holders(holders, graph).components()
    parts = np.bincount(holders.key[np.unique(component, return_index=True)[1]])
    if not len(cut_keys := np.flatnonzero(parts > 1)):
        return holders
    ends = offsets(np.bincount(graph.receiver, minlength=graph.users))
    neighbours = [part.tolist() for part in np.split(graph.sender, ends[1:-1])]
    firsts = offsets(holders.counts)
    relays_of: dict[tuple[int, ...], list[int]] = {}
    user: list[int] = []
    key: list[int] = []
    for cut in cut_keys.tolist():
        members = tuple(holders.user[holders.by_key[firsts[cut] : firsts[cut + 1]]].tolist())
        if members not in relays_of:
            relays_of[members] = _joining_users(members, neighbours)
        user += relays_of[members]
        key += [cut] * len(relays_of[members])
    return holders.extended(np.array(user, np.int64), np.array(key, np.int64))


def _among_holders(holders: Holders, graph: Graph) -> Graph:
    """A graph whose nodes are the holdings."""
    return Graph(len(holders), *linked_holdings(holders, graph))


def _joining_users(members: tuple[int, ...], neighbours: list[list[int]]) -> list[int]:
    """The other users of a small tree that joins the members, as far as the network allows.

    It is Mehlhorn's heuristic for a Steiner tree. A region grows from each member, and where two
    meet that are not joined yet, the path between their members is taken.
    """
    came_from = {member: member for member in members}
    origin = dict(came_from)
    depth = dict.fromkeys(members, 0)
    joined_to = dict(came_from)
    joins_left = len(members) - 1
    relays: set[int] = set()

    def group_of(user: int) -> int:
        member = origin[user]
        while joined_to[member] != member:
            joined_to[member] = joined_to[joined_to[member]]
            member = joined_to[member]
        return member

    frontier = deque(members)
    while frontier and joins_left:
        meetings = []
        for _ in range(len(frontier)):
            user = frontier.popleft()
            for other in neighbours[user]:
                if other not in origin:
                    came_from[other] = user
                    origin[other] = origin[user]
                    depth[other] = depth[user] + 1
                    frontier.append(other)
                elif origin[other] != origin[user]:
                    meetings.append((depth[other], user, other))
        for _, user, other in sorted(meetings):
            if group_of(user) == group_of(other):
                continue
            joined_to[group_of(user)] = group_of(other)
            joins_left -= 1
            for step in user, other:
                while depth[step]:
                    relays.add(step)
                    step = came_from[step]
    return sorted(relays)
