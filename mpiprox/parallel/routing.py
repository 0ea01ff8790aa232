"""Routing: which rows go to which rank in a round along E(k), point to point."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiprox.common.arrays import Bools, Floats, Ints
from mpiprox.network.graph import Weights, distinct
from mpiprox.network.links import Links
from mpiprox.network.network import Network
from mpiprox.parallel.channels import Channel
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.partition import Partition

#: Messages of shape (users or links, samples, width), followed by any older ones, by age.
Rows = NDArray[Any]


@dataclass(slots=True)
class Plan:
    """One round's MPI messages, and the entries of W(k) that this rank's users hear by.

    `sources` number the rank's own rows first, then the received ones.
    """

    #: The rank's n-th user has the entries from starts[n] to starts[n + 1].
    starts: Ints
    sources: Ints
    weights: Floats
    #: The entries of W(k) that the plan was made from, whose message each really multiplies, and
    #: which of them this rank's users hear by.
    entries: Weights
    origin: Ints
    incoming: Bools
    #: The tiles that need no MPI message, then the others, with where their users' entries start.
    interior: list[tuple[int, Ints]]
    boundary: list[tuple[int, Ints]]
    #: Where each rank's message lands, and which own rows go to each rank.
    receives: list[tuple[int, Rows]]
    sends: list[tuple[int, Ints]]
    channel: Channel
    received: Rows
    user_messages: int
    bytes_sent: int

    def ends(self) -> tuple[Ints, Ints]:
        """Each entry's receiver and sender; the sender of a lost message is its receiver."""
        return self.entries.receiver[self.incoming], self.origin[self.incoming]


class Router:
    """Each row that another rank needs goes there once, in one message for that rank."""

    def __init__(
        self, comm: Communicator, partition: Partition, network: Network, tiles: Ints
    ) -> None:
        """Tile n has this rank's users from place tiles[n] to tiles[n + 1]."""
        self._comm, self._owner, self._users = comm, partition.group.owner, partition.own_users
        self._owned = self._owner == comm.rank
        # Leaving out the other ranks' links pays only if there will be many plans.
        is_constant = network.period == 1 and not any(fault.reroutes for fault in network.faults)
        self._network, self._tiles = network if is_constant else network.seen_by(self._owned), tiles
        self._place = np.cumsum(self._owned) - 1
        self._inboxes: dict[tuple[Any, ...], Rows] = {}

    def plan(self, k: int, turn: int, rows: Rows, links: Links | None) -> Plan:
        """With `links` there is a row for each link, and otherwise one for each user."""
        entries = self._network.weights(k)
        origin, age = self._network.delivered(k, turn, entries)
        user_messages = np.count_nonzero(self._owned[entries.receiver]) - len(self._users)
        if links is None:
            number, place, count = origin, self._place, len(self._users)
        else:
            real = origin != entries.receiver
            entries, origin, age = entries.subset(real), origin[real], age[real]
            number, place, count = links._number(origin, entries.receiver), links._place, len(links)
        incoming, from_here = self._owned[entries.receiver], self._owned[origin]
        # Both ends sort the rows of a message by (age, number); a key also holds the other rank.
        numbers = max(len(place), 1)
        span = (self._network.depth + 1) * numbers

        def keys(chosen: Bools, other_end: Ints) -> Ints:
            return self._owner[other_end[chosen]] * span + age[chosen] * numbers + number[chosen]

        sent = distinct(keys(from_here & ~incoming, entries.receiver))
        sent_rows = sent % span // numbers * count + place[sent % numbers]
        sends = [(rank, sent_rows[part]) for rank, part in _by_rank(sent // span)]

        arriving, is_remote = keys(incoming & ~from_here, origin), ~from_here[incoming]
        wanted = distinct(arriving)
        inbox = self._inbox(len(wanted), rows)
        receives = [(rank, inbox[part]) for rank, part in _by_rank(wanted // span)]
        sources = place[number[incoming]]
        if self._network.depth:
            sources += age[incoming] * count
        sources[is_remote] = len(rows) + np.searchsorted(wanted, arriving)
        starts = np.append(np.searchsorted(entries.receiver[incoming], self._users), len(sources))
        return Plan(
            starts,
            sources,
            entries.weight[incoming],
            entries,
            origin,
            incoming,
            *(self._tiles_by_waiting(starts, is_remote) if links is None else ([], [])),
            receives=receives,
            sends=sends,
            channel=self._comm.open(receives, sends, rows),
            received=inbox,
            user_messages=int(user_messages),
            bytes_sent=len(sent) * rows[:1].nbytes,
        )

    def from_other_rows(self, plan: Plan, rows: Rows) -> Plan:
        """The same round from another array of the same form. The two share their tables."""
        return replace(plan, channel=self._comm.open(plan.receives, plan.sends, rows))

    def _inbox(self, count: int, like: Rows) -> Rows:
        kind = like.shape[1:], like.dtype
        if kind not in self._inboxes or len(self._inboxes[kind]) < count:
            self._inboxes[kind] = np.empty((count, *like.shape[1:]), like.dtype)
        return self._inboxes[kind][:count]

    def _tiles_by_waiting(
        self, starts: Ints, is_remote: Bools
    ) -> tuple[list[tuple[int, Ints]], list[tuple[int, Ints]]]:
        waits = np.logical_or.reduceat(is_remote, starts[self._tiles[:-1]])
        interior, boundary = [], []
        for n, (first, end) in enumerate(itertools.pairwise(self._tiles.tolist())):
            if waits[n]:
                boundary.append((n, starts[first : end + 1]))
            else:
                interior.append((n, starts[first : end + 1]))
        return interior, boundary


def _by_rank(ranks: Ints) -> list[tuple[int, slice]]:
    """The stretch of each rank in a sorted list of ranks."""
    if not len(ranks):
        return []
    cuts = [0, *(np.flatnonzero(ranks[1:] != ranks[:-1]) + 1).tolist(), len(ranks)]
    return [(int(ranks[first]), slice(first, end)) for first, end in itertools.pairwise(cuts)]
