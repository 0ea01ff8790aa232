"""Sums and maxima among the holders of each key, with the same bits on any number of ranks.

A key's holders are the leaves of a tree, in order, and each node adds up its children from left to
right. The tree depends only on the number of holders. A rank works out the nodes whose leaves are
all its own, and sends the highest of those to the other ranks that hold the key. Each then finishes
the tree. So there is one MPI message for each pair of such ranks, however deep the tree is.
"""

import numpy as np

from mpiprox.common.arrays import Floats, Ints, offsets, ranges
from mpiprox.common.counters import Counters
from mpiprox.network.holders import FAN_IN, Holders
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.holder_exchange import HolderExchange, Step
from mpiprox.parallel.partition import Partition

#: Stands for the rank of a node whose leaves lie on several.
_MIXED = -1


class HolderTree:
    """One rank's holdings, and its plan for reducing an array that has a row for each of them.

    Planning takes no communication. All ranks of a group must make the same calls of `reduce`. A
    key with a single holder is neither read nor sent.
    """

    def __init__(self, comm: Communicator, partition: Partition, holders: Holders) -> None:
        self.holders = holders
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

        self._exchange = HolderExchange(comm, len(self.own))
        self._plan(_Forest(holders, owner, self.key), comm.rank)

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
        self._exchange.run(values, counters, to_mean, by_maximum)

    def _plan(self, forest: "_Forest", rank: int) -> None:
        exchange = self._exchange
        # Each of the forest's nodes as a source of the exchange, once it is known on this rank.
        source = np.full(len(forest.key), -1)
        own_leaves = np.flatnonzero(forest.owner[: len(forest.leaves)] == rank)
        source[own_leaves] = np.searchsorted(self.own, forest.leaves[own_leaves])
        is_root = forest.parent < 0
        is_own = forest.owner == rank

        def compute(phase: list[Step], chosen: Ints) -> None:
            # A processor predicts the kernel's inner loop if equal lengths come together.
            chosen = chosen[np.argsort(forest.children[chosen], kind="stable")]
            counts = forest.children[chosen]
            sources = source[ranges(forest.first_child[chosen], counts)]
            # For a mean, a root weighs its children by one over the number of holders.
            shares = np.where(is_root[chosen], 1 / self.holders.counts[forest.key[chosen]], 1)
            weights = shares.repeat(counts) if is_root[chosen].any() else None
            source[chosen] = exchange.add_step(phase, offsets(counts), sources, weights)

        for level in forest.levels:
            compute(exchange.before, level[is_own[level] & ~is_root[level]])

        is_sent = ~is_root & (forest.owner != _MIXED) & (forest.owner[forest.parent] == _MIXED)
        outgoing = np.flatnonzero(is_sent & is_own)
        sends = {}
        for other in np.setdiff1d(forest.owner, [rank, _MIXED]).tolist():
            is_theirs = forest.owner == other
            sends[other] = source[outgoing[np.isin(forest.key[outgoing], forest.key[is_theirs])]]
            incoming = np.flatnonzero(is_sent & is_theirs)
            source[incoming] = exchange.add_receive(other, len(incoming))
        exchange.add_sends(sends)

        compute(exchange.meanwhile, np.flatnonzero(is_own & is_root))
        for level in forest.levels:
            compute(exchange.after, level[forest.owner[level] == _MIXED])

        roots = np.flatnonzero(is_root)
        roots = roots[np.argsort(forest.key[roots])]
        shared = np.flatnonzero(self.holders.counts[self.key] > 1)
        exchange.set_results(
            shared, source[roots[np.searchsorted(forest.key[roots], self.key[shared])]]
        )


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
