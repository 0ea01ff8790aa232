"""What becomes of a round's messages: each user's weighted sum, or a message for each link."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiprox import kernels
from mpiprox.common.arrays import Bools, Floats, Ints, aligned_zeros
from mpiprox.common.errors import Diverged
from mpiprox.network.compression import Codec
from mpiprox.network.links import Links
from mpiprox.operators.checks import checked_result
from mpiprox.parallel.exchange import NeighbourExchange
from mpiprox.parallel.routing import Payload, Plan
from mpiprox.runtime.tile import Tile, is_fused
from mpiprox.runtime.unaliasing import unalias_arrays

T = TypeVar("T")
TileUpdate = Callable[[Tile, Floats, int], Floats]


class Encoded(NamedTuple):
    """An array as a compressor has shortened it, and the codec that reads it."""

    code: NDArray[np.uint8]
    codec: Codec


@dataclass(slots=True)
class Message:
    """An array that is ready to be sent. Its sender counts it as `value`."""

    value: Floats
    #: What travels in its place, if the run has a compressor.
    encoded: Encoded | None = None


class Inbox(NamedTuple):
    """What came along each link in a round."""

    #: The neighbour's message, or zeros if none came: (links, samples, ...).
    message: Floats
    #: Whether one came, and its weight w_ij(k), or else 0: both (links, 1, 1).
    arrived: Bools
    weight: Floats


class _Buffer:
    """An array of all the rank's estimates, with a ready view of it for each tile."""

    def __init__(self, whole: Floats, tiles: list[Tile]) -> None:
        self.whole = whole
        self.views = [whole[tile.rows] for tile in tiles]


#: What the kernel `mix` averages: this rank's messages, those received, and for each entry of
#: W(k) the index of its message in the two, one after the other.
_Operands = tuple[Floats, Floats, Ints]
#: Some tiles by number, each with the places at which its users' entries of W(k) start.
_TileStarts = list[tuple[int, Ints]]


class Mixer:
    """Makes the rounds of one run on one rank, and forms Σ_j w_ij(k) a_j from what arrives.

    The neighbour exchange moves the messages. This overlaps the work with that: tiles whose
    neighbours are all on this rank are averaged while the other tiles' messages travel. Neighbours
    are added in the order of their numbers, so the bits do not depend on the partition.

    For a fused update it owns two buffers, which take turns as x(k) and x(k + 1).
    """

    def __init__(
        self,
        exchange: NeighbourExchange,
        tiles: list[Tile],
        diverged: Callable[[int, int, str], Diverged],
    ) -> None:
        """`diverged(user, k, what)` makes the error for a message that is not finite."""
        self._exchange = exchange
        self._tiles = tiles
        self._diverged = diverged
        self._buffers: tuple[_Buffer, _Buffer] | None = None
        #: The function that `mix_tiles` was last given, and whether it is marked `fused`.
        self._update: TileUpdate | None = None
        self._is_fused = False

    def mix(self, messages: list[Message]) -> list[Floats]:
        """One round, with messages of any shape."""
        values = tuple(_flat(message.value) for message in messages)
        mixed = self.mix_flat(values, [own.encoded for own in messages if own.encoded])
        return [part.reshape(own.value.shape) for part, own in zip(mixed, messages, strict=True)]

    def mix_flat(self, parts: tuple[Floats, ...], encoded: list[Encoded]) -> list[Floats]:
        """The parts are (users, samples, width), and travel side by side as one message.
        `encoded` has them compressed, or is empty."""
        if self._exchange.is_direct and not encoded:
            # Nothing leaves the rank, so each part is read where it lies.
            width = 0
            for own in parts:
                width += own.shape[2]
            plan = self._exchange.count_direct(parts[0], width)
            mixed, are_finite = kernels.mix_each(parts, plan.starts, plan.sources, plan.weights)
            if not are_finite:
                for own in parts:
                    self._blame(plan, plan.starts, (own, own, plan.sources), "message")
            return mixed
        own = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
        out = np.empty(own.shape)
        self._round(own, encoded, self._average, out)
        mixed = []
        first = 0
        for part in parts:
            mixed.append(np.ascontiguousarray(out[..., first : first + part.shape[2]]))
            first += part.shape[2]
        return mixed

    def mix_tiles(self, x: Floats, encoded: list[Encoded], update: TileUpdate) -> Floats:
        """One round that sends x, and then x(k + 1) = update(tile, v, k) for each tile."""
        if update != self._update:
            self._update = update
            self._is_fused = is_fused(update)
        if not self._is_fused:
            following = np.empty(x.shape)
            self._round(x, encoded, self._update_copies, (update, x, following))
            return following
        if self._buffers is None:
            first, second = (_Buffer(aligned_zeros(x.shape), self._tiles) for _ in range(2))
            self._buffers = first, second
        now, then = self._buffers
        self._buffers = then, now
        if x is not now.whole:
            now.whole[...] = x
        self._round(now.whole, encoded, self._update_in_place, (update, now, then), zero_copy=True)
        return then.whole

    def exchange(self, message: Message, links: Links) -> Inbox:
        """One round with a message for each link."""
        own = _flat(message.value)
        encoded = [message.encoded] if message.encoded else []
        plan, entries, delivered = self._deliver_by_link(own, encoded, links)
        ends = plan.ends()
        weights = plan.weights
        if (ticks := self._exchange.ticks) and ticks.is_ticking:
            heard = ticks.links
            ends = heard.receiver[entries], heard.sender[entries]
            weights = heard.weight[entries]
        places = links.numbering.local[links.numbering.find(*ends)]
        inbox = np.zeros(own.shape)
        inbox[places] = delivered
        weight = np.zeros((len(links), 1, 1))
        weight[places, 0, 0] = weights
        arrived = np.zeros(weight.shape, dtype=bool)
        arrived[places] = True
        return Inbox(inbox.reshape(message.value.shape), arrived, weight)

    def _round(
        self,
        own: Floats,
        encoded: list[Encoded],
        work: Callable[[Plan, _TileStarts, _Operands, T], None],
        target: T,
        zero_copy: bool = False,
    ) -> None:
        """Send `own`, and call `work` on each tile as soon as all its messages are there. `target`
        is passed on to it, and `zero_copy` to the exchange."""
        exchange = self._exchange
        if encoded or exchange.copies_by_link:
            plan, from_neighbours, delivered = self._deliver_by_link(own, encoded, None)
            # Where nothing is delivered, a user takes its own message.
            sources = np.arange(len(own)).repeat(np.diff(plan.starts))
            sources[from_neighbours] = len(own) + np.arange(len(from_neighbours))
            work(plan, plan.interior + plan.boundary, (own, delivered, sources), target)
            return
        plan, sent = exchange.send(own, None, zero_copy)
        operands = sent, plan.received, plan.sources
        if plan.interior:
            work(plan, plan.interior, operands, target)
        exchange.receive(plan)
        if plan.boundary:
            work(plan, plan.boundary, operands, target)

    def _deliver_by_link(
        self, own: Floats, encoded: list[Encoded], links: Links | None
    ) -> tuple[Plan, Ints, Floats]:
        """A whole round in which each link has its own copy of a message, decoded and distorted.

        Returns the plan, those of its entries that bring a neighbour's message, and the messages.
        """
        payload: Payload = own
        if encoded:
            payload = np.concatenate([part.code for part in encoded], axis=2)
        plan, sent = self._exchange.send(payload, links)
        self._exchange.receive(plan)
        codecs = [part.codec for part in encoded]
        return plan, *self._exchange.as_delivered(plan, sent, codecs, by_link=links is not None)

    def _average(self, plan: Plan, tiles: _TileStarts, operands: _Operands, out: Floats) -> None:
        own, received, sources = operands
        for n, starts in tiles:
            v = out[self._tiles[n].rows]
            if not kernels.mix(own, received, starts, sources, plan.weights, v):
                self._blame(plan, starts, operands, "message")

    def _update_in_place(
        self,
        plan: Plan,
        tiles: _TileStarts,
        operands: _Operands,
        target: tuple[TileUpdate, _Buffer, _Buffer],
    ) -> None:
        """The average v is written where x(k + 1) will be, and the update overwrites it there."""
        own, received, sources = operands
        update, now, then = target
        for n, starts in tiles:
            tile = self._tiles[n]
            tile.x = now.views[n]
            tile.mixed = v = then.views[n]
            if tile.fuses:
                # From here to `flush` the kernels only note their calls, to make one pass of all.
                kernels.defer()
            try:
                if not kernels.mix(own, received, starts, sources, plan.weights, v):
                    self._blame(plan, starts, operands, "estimate")
                updated = update(tile, v, self._exchange.k)
            finally:
                is_finite = kernels.flush()
            if not is_finite:
                self._blame(plan, starts, operands, "estimate")
            if updated is not v:
                v[...] = checked_result(updated, v.shape, _name(update))

    def _update_copies(
        self,
        plan: Plan,
        tiles: _TileStarts,
        operands: _Operands,
        target: tuple[TileUpdate, Floats, Floats],
    ) -> None:
        """An update that is not fused gets new arrays, since it may keep what it is given."""
        own, received, sources = operands
        update, x, following = target
        for n, starts in tiles:
            tile = self._tiles[n]
            tile.x = x[tile.rows].copy()
            tile.mixed = v = np.empty(tile.shape)
            if not kernels.mix(own, received, starts, sources, plan.weights, v):
                self._blame(plan, starts, operands, "estimate")
            updated = update(tile, v, self._exchange.k)
            following[tile.rows] = checked_result(updated, v.shape, _name(update))
            unalias_arrays(tile.state)

    def _blame(self, plan: Plan, starts: Ints, operands: _Operands, what: str) -> None:
        """A tile's average is not finite: raise the error of the sender that made it so. If the
        sum has merely overflowed, the next round finds that."""
        own, received, sources = operands
        for entry in range(starts[0], starts[-1]):
            source = sources[entry]
            message = own[source] if source < len(own) else received[source - len(own)]
            if not np.isfinite(message).all():
                senders = plan.ends()[1]
                raise self._diverged(int(senders[entry]), self._exchange.k, what)


def _flat(array: Floats) -> Floats:
    """As (users or links, samples, width)."""
    return array if array.ndim == 3 else array.reshape(*array.shape[:2], width_of(array))


def width_of(array: Floats) -> int:
    return int(np.prod(array.shape[2:]))


def _name(update: TileUpdate) -> str:
    return getattr(update, "__qualname__", "update")
