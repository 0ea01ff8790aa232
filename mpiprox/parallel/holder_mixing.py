"""Rounds along a given network, in which a link carries only the keys that both its ends hold."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Bools, Floats, Ints, offsets, sums_by
from mpiprox.common.counters import Counters
from mpiprox.common.errors import InputError
from mpiprox.network.graph import Weights, distinct
from mpiprox.network.network import Network
from mpiprox.network.relays import linked_holdings
from mpiprox.network.schedules import FunctionOfK
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.holder_tree import HolderTree
from mpiprox.parallel.partition import Partition
from mpiprox.parallel.routing import cached_period


class _Round(NamedTuple):
    """The pattern of one round on one rank."""

    #: The rows of W for the shared holdings, as `kernels.mix` takes them, each with its own first.
    starts: Ints
    sources: Ints
    weights: Floats
    #: Each other rank, with the holdings that it is sent; and with how many it sends.
    sends: list[tuple[int, Ints]]
    receives: list[tuple[int, int]]
    #: The messages to this rank's users, lost ones included, and the holdings in them.
    messages: int
    numbers: int


class HolderMixer:
    """Averages each key among the neighbours that hold it, with the weights of a symmetric W(k).

    The weight of any other neighbour stays with the user, so each key has a symmetric, stochastic
    matrix of its own. A lost message counts as the user's own.
    """

    def __init__(
        self, comm: Communicator, partition: Partition, network: Network, tree: HolderTree
    ) -> None:
        self._comm = comm
        self._network = network
        self._own = tree.own
        holders = tree.holders
        graph = network.known_links
        receiver, sender = linked_holdings(holders, graph)
        owner = partition.group.owner[holders.user]
        is_near = (owner[receiver] == comm.rank) | (owner[sender] == comm.rank)
        # The next five arrays have an entry for each pair with an end on this rank.
        self._receiver = receiver[is_near]
        self._sender = sender[is_near]
        self._receiving_rank = owner[self._receiver]
        self._sending_rank = owner[self._sender]
        self._links = graph.receiver * graph.users + graph.sender
        ends = holders.user[self._receiver] * graph.users + holders.user[self._sender]
        self._link = np.searchsorted(self._links, ends)
        self._shared = np.flatnonzero(holders.counts[tree.key] > 1)
        self._period = cached_period(network)
        self._rounds: dict[int, _Round] = {}

    def mix(self, values: Floats, k: int, round_number: int, counters: Counters) -> Floats:
        """One round of iteration k, for an array (holdings, samples, width)."""
        pattern = self._round(k, round_number)
        ends = offsets([count for _, count in pattern.receives]).tolist()
        received = np.empty((ends[-1], *values.shape[1:]))
        for place, (rank, _) in enumerate(pattern.receives):
            self._comm.receive(received[ends[place] : ends[place + 1]], rank)
        for rank, rows in pattern.sends:
            self._comm.send(message := values.take(rows, axis=0), rank)
            counters.mpi_messages += 1
            counters.mpi_bytes += message.nbytes
        began = perf_counter()
        self._comm.wait()
        counters.waiting += perf_counter() - began
        counters.messages += pattern.messages
        counters.bits += 64 * pattern.numbers * values.shape[2]

        mixed = values.copy()
        if len(self._shared):
            of_shared = np.empty((len(self._shared), *values.shape[1:]))
            matrix = pattern.starts, pattern.sources, pattern.weights
            kernels.mix(values, received, *matrix, of_shared)
            mixed[self._shared] = of_shared
        return mixed

    def self_weights(self) -> Floats:
        """The diagonal of each key's matrix at k = 0, by holding."""
        pattern = self._round(0, 0)
        diagonal = np.ones(len(self._own))
        diagonal[self._shared] = pattern.weights[pattern.starts[:-1]]
        return diagonal

    def _round(self, k: int, round_number: int) -> _Round:
        if not self._period:
            return self._new_round(k, round_number)
        if k % self._period not in self._rounds:
            self._rounds[k % self._period] = self._new_round(k, round_number)
        return self._rounds[k % self._period]

    def _new_round(self, k: int, round_number: int) -> _Round:
        rank = self._comm.rank
        weight, is_sent = self._by_pair(k, round_number)
        arrives = weight != 0
        to_here = self._receiving_rank == rank
        from_here = self._sending_rank == rank

        sends = []
        leaves = arrives & ~to_here
        for other in distinct(self._receiving_rank[leaves]).tolist():
            holdings = distinct(self._sender[leaves & (self._receiving_rank == other)])
            sends.append((other, np.searchsorted(self._own, holdings)))

        incoming = np.flatnonzero(arrives & to_here)
        sources = np.searchsorted(self._own, self._sender[incoming])
        receives = []
        first = len(self._own)
        for other in distinct(self._sending_rank[arrives & ~from_here]).tolist():
            is_theirs = self._sending_rank[incoming] == other
            holdings, places = np.unique(self._sender[incoming[is_theirs]], return_inverse=True)
            sources[is_theirs] = first + places
            first += len(holdings)
            receives.append((other, len(holdings)))

        rows = len(self._shared)
        row = np.searchsorted(self._own[self._shared], self._receiver[incoming])
        diagonal = 1 - sums_by(row, weight[incoming], rows)
        order = np.argsort(np.concatenate((np.arange(rows), row)), kind="stable")
        return _Round(
            starts=offsets(1 + np.bincount(row, minlength=rows)),
            sources=np.concatenate((self._shared, sources))[order],
            weights=np.concatenate((diagonal, weight[incoming]))[order],
            sends=sends,
            receives=receives,
            messages=len(distinct(self._link[is_sent & to_here])),
            numbers=int(np.count_nonzero(is_sent & to_here)),
        )

    def _by_pair(self, k: int, round_number: int) -> tuple[Floats, Bools]:
        """Each pair's weight, which is 0 unless its message arrives; and whether one is sent."""
        entries = self._network.weights(k)
        if isinstance(self._network.schedule, FunctionOfK) and not entries.symmetric:
            raise InputError(f"the weights at k = {k} are not symmetric, as local variables need")
        origin, _ = self._network.delivered(k, round_number, entries)
        is_link = ~entries.on_diagonal
        link = self._numbers_of(entries.subset(is_link))
        weight = np.zeros(len(self._links))
        weight[link] = (entries.weight * (origin != entries.receiver))[is_link]
        is_up = np.zeros(len(self._links), bool)
        is_up[link] = True
        return weight[self._link], is_up[self._link]

    def _numbers_of(self, entries: Weights) -> Ints:
        ends = entries.receiver * entries.users + entries.sender
        link = np.searchsorted(self._links, ends)
        if (np.append(self._links, -1)[link] != ends).any():
            raise InputError(
                "the schedule brings a new link; with local variables, every link must occur in "
                "the first 256 iterations"
            )
        return link
