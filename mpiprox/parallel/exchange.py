"""The point-to-point exchange of estimates along E(k)."""

import itertools
from dataclasses import dataclass

import numpy as np

from mpiprox.arrays import Floats, Ints
from mpiprox.network.graph import distinct
from mpiprox.network.network import Network
from mpiprox.parallel.layout import Layout
from mpiprox.parallel.team import Channel, Team

_LONGEST_KEPT_PERIOD = 32


@dataclass(slots=True)
class Plan:
    """One iteration's messages, and the rows of W(k) that belong to this rank.

    `sources` number the rank's own rows first, then the received ones.
    """

    sources: Ints
    weights: Floats
    #: The tiles that need no message, then those that do, each with where its users' links start.
    interior: list[tuple[int, Ints]]
    boundary: list[tuple[int, Ints]]
    channel: Channel
    received: Floats
    #: The users at the two ends of each entry; the sender of a lost message is its receiver.
    receiver: Ints
    sender: Ints
    user_messages: int
    bytes_sent: int


class Exchange:
    """Each row that another rank needs goes there once, in one message for that rank."""

    def __init__(self, team: Team, layout: Layout, network: Network, d: int, tiles: Ints) -> None:
        """Tile n has this rank's users from place tiles[n] to tiles[n + 1]."""
        self._team, self._owner, self._users = team, layout.group.owner, layout.own_users
        self._owned = self._owner == team.rank
        self._network = network.seen_by(self._owned)
        self._place = np.cumsum(self._owned) - 1
        self._tiles, self._samples = tiles, layout.group.samples
        self._inbox = np.empty((0, len(self._samples), d))
        self._distorts = any(fault.distorts for fault in network.faults)
        rerouted = any(fault.reroutes for fault in network.faults)
        short = network.period is not None and network.period <= _LONGEST_KEPT_PERIOD
        self._period = network.period if short and not rerouted else None
        self._plans: dict[tuple[int, int], Plan] = {}
        self._sending: Channel | None = None

    def start(self, k: int, own: Floats) -> Plan:
        """Post iteration k's messages. `own` holds x(k), then any older estimates, by age.

        It must be one of a few lasting arrays, and stay unchanged until its sends are flushed.
        """
        key = k % (self._period or 1), id(own)
        if (plan := self._plans.get(key)) is None:
            plan = self._plan(k, own)
            if self._period:
                self._plans[key] = plan
        if self._team.size > 1:
            self._team.start(plan.channel.requests)
            if plan.interior:
                self.flush()
        return plan

    def flush(self) -> None:
        """Wait for the last iteration's sends, after which its estimates may be overwritten.

        Leaving this as late as possible saves a wait: mostly the neighbour's reply has come first.
        """
        if self._sending:
            self._team.wait_on(self._sending.sends)
            if not self._period:
                self._team.close(self._sending)
            self._sending = None

    def finish(self, k: int, own: Floats, plan: Plan) -> tuple[Floats, Ints]:
        """Wait for the messages. Returns the received rows, and the sources that go with them."""
        if self._team.size > 1:
            self._team.wait_on(plan.channel.receives)
        self.flush()
        self._sending = plan.channel
        if not self._distorts:
            return plan.received, plan.sources
        # Each link distorts its own copy, whether or not it crossed between ranks.
        real = np.flatnonzero(plan.receiver != plan.sender)
        messages = np.concatenate((own, plan.received))[plan.sources[real]]
        ends = plan.receiver[real], plan.sender[real]
        self._network.distort(k, *ends, messages, self._samples.start)
        sources = plan.sources.copy()
        sources[real] = len(own) + np.arange(len(real))
        return messages, sources

    def _plan(self, k: int, own: Floats) -> Plan:
        links, count, ages = self._network.weights(k), len(self._users), self._network.depth + 1
        origin, age = self._network.delivered(k, links)
        incoming, from_here = self._owned[links.receiver], self._owned[origin]
        # Both ends sort the rows of a message by (age, user); a key also holds the other rank.
        row, span = age * links.users + origin, ages * links.users

        outgoing = from_here & ~incoming
        sent = distinct(self._owner[links.receiver[outgoing]] * span + row[outgoing])
        sent_rows = sent % span // links.users * count + self._place[sent % links.users]
        sends = [(rank, sent_rows[part]) for rank, part in _by_rank(sent // span)]

        receiver, sender, remote = links.receiver[incoming], origin[incoming], ~from_here[incoming]
        keys = self._owner[sender[remote]] * span + row[incoming][remote]
        wanted = distinct(keys)
        if len(wanted) > len(self._inbox):
            self._inbox = np.empty((len(wanted), *self._inbox.shape[1:]))
        sources = age[incoming] * count + self._place[sender]
        sources[remote] = ages * count + np.searchsorted(wanted, keys)

        starts = np.append(np.searchsorted(receiver, self._users), len(receiver))
        waits = np.logical_or.reduceat(remote, starts[self._tiles[:-1]]) | self._distorts
        tiles: tuple[list[tuple[int, Ints]], ...] = [], []
        for n, (first, end) in enumerate(itertools.pairwise(self._tiles.tolist())):
            tiles[int(waits[n])].append((n, starts[first : end + 1]))
        receives = [(rank, self._inbox[part]) for rank, part in _by_rank(wanted // span)]
        return Plan(
            sources,
            links.weight[incoming],
            interior=tiles[0],
            boundary=tiles[1],
            channel=self._team.open(receives, sends, own),
            received=self._inbox[: len(wanted)],
            receiver=receiver,
            sender=sender,
            user_messages=len(receiver) - count,
            bytes_sent=len(sent) * 8 * self._inbox.shape[1] * self._inbox.shape[2],
        )


def _by_rank(ranks: Ints) -> list[tuple[int, slice]]:
    """The stretch of each rank in a sorted list of ranks."""
    if not len(ranks):
        return []
    cuts = [0, *(np.flatnonzero(ranks[1:] != ranks[:-1]) + 1).tolist(), len(ranks)]
    return [(int(ranks[first]), slice(first, end)) for first, end in itertools.pairwise(cuts)]
