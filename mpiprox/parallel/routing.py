"""Routing: which rows go to which rank in a round along E(k), point to point."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiprox.arrays import Floats, Ints
from mpiprox.network.graph import distinct
from mpiprox.network.links import Links
from mpiprox.network.network import Network
from mpiprox.parallel.layout import Layout
from mpiprox.parallel.team import Channel, Team

#: Messages of shape (users or links, samples, width), followed by any older ones, by age.
Rows = NDArray[Any]


@dataclass(slots=True)
class Plan:
    """One round's MPI messages, and the entries of W(k) that this rank's users hear by.

    `sources` number the rank's own rows first, then the received ones.
    """

    sources: Ints
    weights: Floats
    #: The users at the two ends of each entry; the sender of a lost message is its receiver.
    receiver: Ints
    sender: Ints
    #: The tiles that need no MPI message, then the others, with where their users' entries start.
    interior: list[tuple[int, Ints]]
    boundary: list[tuple[int, Ints]]
    channel: Channel
    received: Rows
    user_messages: int
    bytes_sent: int


class Router:
    """Each row that another rank needs goes there once, in one message for that rank."""

    def __init__(self, team: Team, layout: Layout, network: Network, tiles: Ints) -> None:
        """Tile n has this rank's users from place tiles[n] to tiles[n + 1]."""
        self._team, self._owner, self._users = team, layout.group.owner, layout.own_users
        self._owned = self._owner == team.rank
        self._network, self._tiles = network.seen_by(self._owned), tiles
        self._place = np.cumsum(self._owned) - 1
        self._inboxes: dict[tuple[Any, ...], Rows] = {}

    def plan(self, k: int, turn: int, rows: Rows, links: Links | None) -> Plan:
        """With `links` there is a row for each link, and otherwise one for each user."""
        entries = self._network.weights(k)
        receiver, weights = entries.receiver, entries.weight
        origin, age = self._network.delivered(k, turn, entries)
        user_messages = int(self._owned[receiver].sum()) - len(self._users)
        if links is None:
            number, place, count = origin, self._place, len(self._users)
        else:
            real = origin != receiver
            receiver, origin, age, weights = receiver[real], origin[real], age[real], weights[real]
            number, place, count = links._number(origin, receiver), links._place, len(links)
        incoming, from_here = self._owned[receiver], self._owned[origin]
        # Both ends sort the rows of a message by (age, number); a key also holds the other rank.
        numbers = max(len(place), 1)
        row, span = age * numbers + number, (self._network.depth + 1) * numbers

        outgoing = from_here & ~incoming
        sent = distinct(self._owner[receiver[outgoing]] * span + row[outgoing])
        sent_rows = sent % span // numbers * count + place[sent % numbers]
        sends = [(rank, sent_rows[part]) for rank, part in _by_rank(sent // span)]

        receiver, sender, remote = receiver[incoming], origin[incoming], ~from_here[incoming]
        keys = self._owner[sender[remote]] * span + row[incoming][remote]
        wanted = distinct(keys)
        inbox = self._inbox(len(wanted), rows)
        receives = [(rank, inbox[part]) for rank, part in _by_rank(wanted // span)]
        sources = age[incoming] * count + place[number[incoming]]
        sources[remote] = len(rows) + np.searchsorted(wanted, keys)
        return Plan(
            sources,
            weights[incoming],
            receiver,
            sender,
            *(self._tiles_by_waiting(receiver, remote) if links is None else ([], [])),
            channel=self._team.open(receives, sends, rows),
            received=inbox,
            user_messages=user_messages,
            bytes_sent=len(sent) * rows[:1].nbytes,
        )

    def _inbox(self, count: int, like: Rows) -> Rows:
        kind = like.shape[1:], like.dtype
        if kind not in self._inboxes or len(self._inboxes[kind]) < count:
            self._inboxes[kind] = np.empty((count, *like.shape[1:]), like.dtype)
        return self._inboxes[kind][:count]

    def _tiles_by_waiting(
        self, receiver: Ints, remote: NDArray[np.bool_]
    ) -> tuple[list[tuple[int, Ints]], list[tuple[int, Ints]]]:
        starts = np.append(np.searchsorted(receiver, self._users), len(receiver))
        waits = np.logical_or.reduceat(remote, starts[self._tiles[:-1]])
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
