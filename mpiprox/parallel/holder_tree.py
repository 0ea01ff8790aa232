"""Sums and maxima among the holders of each key, with the same bits on any number of ranks.

A key's holders are the leaves of a tree, in order, and each node adds up its children from left to
right. The tree depends only on the number of holders. A rank works out the nodes whose leaves are
all its own, and sends the highest of those to the other ranks that hold the key. Each then finishes
the tree. So there is one MPI message for each pair of such ranks, however deep the tree is.
"""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Floats, Ints, offsets, ranges
from mpiprox.common.counters import Counters
from mpiprox.network.graph import distinct
from mpiprox.network.holders import FAN_IN, Holders
from mpiprox.parallel.channels import Channel
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.partition import Partition

#: Stands for the rank of a node whose leaves lie on several.
_MIXED = -1


class _Step(NamedTuple):
    """One call of `kernels.combine_nodes`, and the nodes that it fills."""

    starts: Ints
    sources: Ints
    out: slice


class _Workspace(NamedTuple):
    """For values of one width: the nodes, each step's part of them, and the persistent requests."""

    nodes: Floats
    outs: list[list[Floats]]
    channel: Channel


class HolderTree:
    """One rank's holdings, and its plan for reducing an array that has a row for each of them.

    Planning takes no communication. All ranks of a group must make the same calls of `reduce`. A
    key with a single holder is neither read nor sent.
    """

    def __init__(self, comm: Communicator, partition: Partition, holders: Holders) -> None:
        self.holders = holders
        self._comm = comm
        owner = partition.group.owner[holders.user]
        #: The places of this rank's holdings among all. Its arrays by holding have this order.
        self.own = np.flatnonzero(owner == comm.rank)
        #: Of each of them the key, and the user as an index on this rank.
        self.key = holders.key[self.own]
        self.user = np.searchsorted(partition.own_users, holders.user[self.own])
        #: This rank's n-th user has the holdings from starts[n] to starts[n + 1].
        self.starts = offsets(np.bincount(self.user, minlength=len(partition.own_users)))
        #: Whether a holding is the first of its key, among all users.
        self.is_first = np.isin(self.own, holders.firsts)

        self._node_count = 0
        self._plan(_Forest(holders, owner, self.key), comm.rank)
        self._workspaces: dict[int, _Workspace] = {}
        self._rows_sent = sum(part.stop - part.start for _, part in self._sends)

    def __len__(self) -> int:
        return len(self.own)

    def reduce(
        self,
        values: Floats,
        counters: Counters | None = None,
        *,
        by_maximum: bool = False,
        to_mean: bool = False,
    ) -> None:
        """Replace each row of a C-ordered array (holdings, width) by the sum over its key's
        holders; or by their maximum, or their mean. What MPI costs is added to any `counters`."""
        nodes, outs, channel = self._workspaces.get(values.shape[1]) or self._workspace(values)
        before, meanwhile, after = self._phases
        for step, out in zip(before, outs[0], strict=True):
            kernels.combine_nodes(values, nodes, step.starts, step.sources, by_maximum, out)
        if channel.requests:
            self._comm.start(channel.requests)
        for step, out in zip(meanwhile, outs[1], strict=True):
            kernels.combine_nodes(values, nodes, step.starts, step.sources, by_maximum, out)
        if channel.requests:
            began = perf_counter()
            self._comm.wait_on(channel.requests)
            if counters:
                counters.waiting += perf_counter() - began
                counters.mpi_messages += len(channel.sends)
                counters.mpi_bytes += self._rows_sent * nodes.strides[0]
        for step, out in zip(after, outs[2], strict=True):
            kernels.combine_nodes(values, nodes, step.starts, step.sources, by_maximum, out)
        if to_mean:
            nodes /= self._leaves_of_roots
        kernels.spread_nodes(values, nodes, self._shared_places, self._roots)

    def _workspace(self, like: Floats) -> _Workspace:
        nodes = np.zeros((self._node_count, like.shape[1]))
        outs = [[nodes[step.out] for step in phase] for phase in self._phases]
        receives = [(rank, nodes[part]) for rank, part in self._receives]
        sends = [(rank, np.arange(part.start, part.stop)) for rank, part in self._sends]
        made = _Workspace(nodes, outs, self._comm.open(receives, sends, nodes))
        self._workspaces[like.shape[1]] = made
        return made

    def _plan(self, forest: "_Forest", rank: int) -> None:
        held = len(self.own)
        # Where each of the forest's nodes lies: among the values, or after them among `nodes`.
        slot = np.full(len(forest.key), -1)
        own_leaves = np.flatnonzero(forest.owner[: len(forest.leaves)] == rank)
        slot[own_leaves] = np.searchsorted(self.own, forest.leaves[own_leaves])

        def allocate(count: int) -> slice:
            self._node_count += count
            return slice(self._node_count - count, self._node_count)

        def computing(chosen: Ints) -> list[_Step]:
            # A processor predicts the kernel's inner loop if equal lengths come together.
            chosen = chosen[np.argsort(forest.children[chosen], kind="stable")]
            out = allocate(len(chosen))
            slot[chosen] = held + np.arange(out.start, out.stop)
            sources = slot[ranges(forest.first_child[chosen], forest.children[chosen])]
            return [_Step(offsets(forest.children[chosen]), sources, out)] if len(chosen) else []

        is_root = forest.parent < 0
        is_own = forest.owner == rank
        before = []
        for level in forest.levels:
            before += computing(level[is_own[level] & ~is_root[level]])

        is_sent = ~is_root & (forest.owner != _MIXED) & (forest.owner[forest.parent] == _MIXED)
        self._sends: list[tuple[int, slice]] = []
        self._receives: list[tuple[int, slice]] = []
        others = [other for other in distinct(forest.owner).tolist() if other not in (rank, _MIXED)]
        outgoing = np.flatnonzero(is_sent & is_own)
        packed = []
        for other in others:
            is_wanted = np.isin(forest.key[outgoing], forest.key[forest.owner == other])
            packed.append(slot[outgoing[is_wanted]])
            self._sends.append((other, allocate(len(packed[-1]))))
        if others:
            sources = np.concatenate(packed)
            out = slice(self._sends[0][1].start, self._node_count)
            before.append(_Step(np.arange(len(sources) + 1), sources, out))
        for other in others:
            incoming = np.flatnonzero(is_sent & (forest.owner == other))
            self._receives.append((other, part := allocate(len(incoming))))
            slot[incoming] = held + np.arange(part.start, part.stop)

        meanwhile = computing(np.flatnonzero(is_own & is_root))
        after = []
        for level in forest.levels:
            after += computing(level[forest.owner[level] == _MIXED])
        #: The steps before the messages are started, while they travel, and once they have come.
        self._phases = before, meanwhile, after

        roots = np.flatnonzero(is_root)
        roots = roots[np.argsort(forest.key[roots])]
        self._shared_places = np.flatnonzero(self.holders.counts[self.key] > 1)
        of_places = roots[np.searchsorted(forest.key[roots], self.key[self._shared_places])]
        self._roots = slot[of_places] - held
        self._leaves_of_roots = np.ones((self._node_count, 1))
        self._leaves_of_roots[slot[roots] - held, 0] = self.holders.counts[forest.key[roots]]


class _Forest:
    """The trees of those of a rank's keys that have several holders. Nodes are numbered level by
    level from the leaves up, so two ranks list the nodes of their common keys in one order."""

    def __init__(self, holders: Holders, owner: Ints, own_keys: Ints) -> None:
        """`owner` has the rank of every holding."""
        #: The holdings that are the leaves.
        self.leaves = holders.shared[np.isin(holders.key[holders.shared], own_keys)]
        #: The nodes of each level above the leaves. The other arrays have an entry for each node.
        self.levels: list[Ints] = []
        self.key = holders.key[self.leaves]
        self.owner = owner[self.leaves]
        self.parent = np.full(len(self.leaves), -1)
        self.first_child = np.zeros(len(self.leaves), np.int64)
        self.children = np.zeros(len(self.leaves), np.int64)
        level = np.arange(len(self.leaves))
        while len(level):
            level = self._add_parents(level)

    def _add_parents(self, nodes: Ints) -> Ints:
        """Returns those of the new nodes that are no roots."""
        key = self.key[nodes]
        place = np.arange(len(key)) - np.searchsorted(key, key)
        firsts = np.flatnonzero(place % FAN_IN == 0)
        children = np.diff(firsts, append=len(key))
        parents = len(self.key) + np.arange(len(firsts))
        lowest = np.minimum.reduceat(self.owner[nodes], firsts)
        highest = np.maximum.reduceat(self.owner[nodes], firsts)

        self.levels.append(parents)
        self.parent[nodes] = np.repeat(parents, children)
        self.parent = np.append(self.parent, np.full(len(parents), -1))
        self.key = np.append(self.key, key[firsts])
        self.owner = np.append(self.owner, np.where(lowest == highest, lowest, _MIXED))
        self.first_child = np.append(self.first_child, nodes[firsts])
        self.children = np.append(self.children, children)
        return parents[np.bincount(key[firsts])[key[firsts]] > 1]
