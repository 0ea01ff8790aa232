"""Turning the links of W(k) into the MPI messages of one round, and into indices for mixing."""

import itertools
from collections.abc import Hashable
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

#: Users' messages, of shape (messages, samples, width): floats, or bytes if they are compressed.
#: A rank has one for each of its users or links. With delays, the older ones follow, by age.
Payload = NDArray[Any]
#: Plans are cached for a schedule that repeats within this many iterations.
_LONGEST_CACHED_PERIOD = 32


def cached_period(network: Network) -> int | None:
    """After how many iterations the rounds repeat, if that is soon enough to keep their plans."""
    is_short = network.period is not None and network.period <= _LONGEST_CACHED_PERIOD
    return network.period if is_short and not network.reroutes else None


@dataclass(slots=True)
class Plan:
    """The communication pattern of one round on one rank, as for a sparse matrix-vector product.

    `starts`, `sources` and `weights` are this rank's rows of W(k) in CSR format. Its n-th user
    gets the sum of weights[e] * messages[sources[e]] over starts[n] ≤ e < starts[n + 1], where
    `messages` stands for the local buffer followed by `received`.
    """

    starts: Ints
    sources: Ints
    weights: Floats
    #: The entries of W(k) that the plan was made from, which may include other ranks' rows.
    entries: Weights
    #: For each of those, the user whose message it multiplies: the receiver itself after a loss.
    origin: Ints
    #: Which of those lie in this rank's rows.
    incoming: Bools
    #: Each tile's number and its part of `starts`. Interior tiles need only local messages, so
    #: they can be mixed while MPI works; boundary tiles must wait. A round by link has neither.
    interior: list[tuple[int, Ints]]
    boundary: list[tuple[int, Ints]]
    #: Each source rank, with the part of `received` that it fills.
    receives: list[tuple[int, Payload]]
    #: Each destination rank, with the indices in the local buffer of what it is sent.
    sends: list[tuple[int, Ints]]
    #: The persistent requests for `receives` and `sends`.
    channel: Channel
    #: The halo. Plans share this memory, so it holds only until the next round starts.
    received: Payload
    #: How many messages other users send to this rank's users, lost ones included.
    user_messages: int
    #: What this rank hands to MPI.
    bytes_sent: int

    def ends(self) -> tuple[Ints, Ints]:
        """The receiver and the origin of each entry in this rank's rows."""
        return self.entries.receiver[self.incoming], self.origin[self.incoming]


class Router:
    """Makes the plans of one rank, and owns their receive buffers.

    A rank sends one MPI message to each neighbouring rank, and it holds each user's message once,
    however many users there need it. Planning takes no communication: W(k) and the faults follow
    from k and the seed, so both ranks work out the same contents in the same order.
    """

    def __init__(
        self, comm: Communicator, partition: Partition, network: Network, tiles: Ints
    ) -> None:
        """Tile n holds this rank's users from index tiles[n] up to tiles[n + 1]."""
        self._comm = comm
        self._tiles = tiles
        self._owner = partition.group.owner
        self._own_users = partition.own_users
        self._is_own = self._owner == comm.rank
        #: From the global number of one of this rank's users to its index on the rank.
        self._local_index = np.cumsum(self._is_own) - 1
        # Leaving out the other ranks' links pays only if there will be many plans.
        is_constant = network.period == 1 and not network.reroutes
        self._network = network if is_constant else network.seen_by(self._is_own)
        self._receive_buffers: dict[Hashable, Payload] = {}

    def plan(self, k: int, round_number: int, buffer: Payload, links: Links | None) -> Plan:
        """The plan for sending `buffer`: a message for each of the `links`, or else each user."""
        entries = self._network.weights(k)
        origin, age = self._network.delivered(k, round_number, entries)
        user_messages = np.count_nonzero(self._is_own[entries.receiver]) - len(self._own_users)
        # Each entry's message has a global `number`: that of the user, or the link, it comes from.
        if links is None:
            number = origin
            local_index = self._local_index
            local_count = len(self._own_users)
        else:
            arrives = origin != entries.receiver
            entries = entries.subset(arrives)
            origin = origin[arrives]
            age = age[arrives]
            number = links.numbering.find(origin, entries.receiver)
            local_index = links.numbering.local
            local_count = len(links)
        to_here = self._is_own[entries.receiver]
        from_here = self._is_own[origin]

        # (other rank, age, number) is packed into one integer. Sorting these keys groups the
        # messages by rank, and puts them in the same order at both ends.
        per_age = max(len(local_index), 1)
        per_rank = (self._network.max_delay + 1) * per_age

        def keys(chosen: Bools, other_end: Ints) -> Ints:
            other_rank = self._owner[other_end[chosen]]
            return other_rank * per_rank + age[chosen] * per_age + number[chosen]

        sent = distinct(keys(from_here & ~to_here, entries.receiver))
        sent_ages = sent % per_rank // per_age
        sent_indices = sent_ages * local_count + local_index[sent % per_age]
        sends = [(rank, sent_indices[part]) for rank, part in _by_rank(sent // per_rank)]

        remote_keys = keys(to_here & ~from_here, origin)
        halo = distinct(remote_keys)
        received = self._receive_buffer(len(halo), buffer)
        receives = [(rank, received[part]) for rank, part in _by_rank(halo // per_rank)]

        sources = local_index[number[to_here]]
        if self._network.max_delay:
            sources += age[to_here] * local_count
        is_remote = ~from_here[to_here]
        sources[is_remote] = len(buffer) + np.searchsorted(halo, remote_keys)
        firsts = np.searchsorted(entries.receiver[to_here], self._own_users)
        starts = np.append(firsts, len(sources))
        interior, boundary = self._split_tiles(starts, is_remote) if links is None else ([], [])
        return Plan(
            starts=starts,
            sources=sources,
            weights=entries.weight[to_here],
            entries=entries,
            origin=origin,
            incoming=to_here,
            interior=interior,
            boundary=boundary,
            receives=receives,
            sends=sends,
            channel=self._comm.open(receives, sends, buffer),
            received=received,
            user_messages=int(user_messages),
            bytes_sent=len(sent) * buffer[:1].nbytes,
        )

    def rebound(self, plan: Plan, buffer: Payload) -> Plan:
        """The same plan, with new requests that send from another buffer of the same shape."""
        return replace(plan, channel=self._comm.open(plan.receives, plan.sends, buffer))

    def _receive_buffer(self, count: int, like: Payload) -> Payload:
        key = like.shape[1:], like.dtype
        if key not in self._receive_buffers or len(self._receive_buffers[key]) < count:
            self._receive_buffers[key] = np.empty((count, *like.shape[1:]), like.dtype)
        return self._receive_buffers[key][:count]

    def _split_tiles(
        self, starts: Ints, is_remote: Bools
    ) -> tuple[list[tuple[int, Ints]], list[tuple[int, Ints]]]:
        """The interior tiles and the boundary tiles."""
        needs_halo = np.logical_or.reduceat(is_remote, starts[self._tiles[:-1]])
        interior = []
        boundary = []
        for n, (first, end) in enumerate(itertools.pairwise(self._tiles.tolist())):
            if needs_halo[n]:
                boundary.append((n, starts[first : end + 1]))
            else:
                interior.append((n, starts[first : end + 1]))
        return interior, boundary


def _by_rank(ranks: Ints) -> list[tuple[int, slice]]:
    """Each rank in a sorted array of ranks, with the slice that it takes up."""
    if not len(ranks):
        return []
    cuts = [0, *(np.flatnonzero(ranks[1:] != ranks[:-1]) + 1).tolist(), len(ranks)]
    return [(int(ranks[first]), slice(first, end)) for first, end in itertools.pairwise(cuts)]
