"""What becomes of a round's messages: each user's weighted sum, or a message for each link."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from mpiprox.runtime.state import unalias_arrays
from mpiprox.runtime.tile import Tile, is_fused

TileUpdate = Callable[[Tile, Floats, int], Floats]


@dataclass(frozen=True)
class Message:
    """An array that is ready to be sent. Its sender counts it as `value`."""

    value: Floats
    _code: NDArray[np.uint8] | None = None
    _codec: Codec | None = None


class Inbox(NamedTuple):
    """What came along each link in a round."""

    #: The neighbour's message, or zeros if none came: (links, samples, ...).
    message: Floats
    #: Whether one came, and its weight w_ij(k), or else 0: both (links, 1, 1).
    arrived: Bools
    weight: Floats


class _Buffer:
    def __init__(self, whole: Floats, tiles: list[Tile]) -> None:
        self.whole, self.views = whole, [whole[tile.rows] for tile in tiles]


#: The rows that a plan's entries multiply, as the kernel `mix` takes them: own, received, sources.
_Rows = tuple[Floats, Floats, Ints]


class Mixer:
    def __init__(
        self,
        exchange: NeighbourExchange,
        tiles: list[Tile],
        diverged: Callable[[int, int, str], Diverged],
    ) -> None:
        """`diverged(user, k, what)` makes the error for a message that is not finite."""
        self._exchange, self._tiles, self._diverged = exchange, tiles, diverged
        self._buffers: tuple[_Buffer, _Buffer] | None = None
        self._update: TileUpdate | None = None
        self._fused = False

    def mix(self, messages: list[Message]) -> list[Floats]:
        values = [_flat(message.value) for message in messages]
        mixed = self.mix_flat(values, messages if messages[0]._codec else [])
        return [part.reshape(own.value.shape) for part, own in zip(mixed, messages, strict=True)]

    def mix_flat(self, parts: Sequence[Floats], coded: list[Message]) -> list[Floats]:
        """The parts are (users, samples, width); `coded` has them compressed, or is empty."""
        if self._exchange.is_direct and not coded:
            return self._mix_directly(parts)
        own = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
        self._out = np.empty(own.shape)
        self._round(own, coded, self._average, lasting=False)
        mixed, first = [], 0
        for part in parts:
            mixed.append(np.ascontiguousarray(self._out[..., first : first + part.shape[2]]))
            first += part.shape[2]
        return mixed

    def _mix_directly(self, parts: Sequence[Floats]) -> list[Floats]:
        width, mixed = 0, []
        for own in parts:
            width += own.shape[2]
        plan = self._exchange.count_direct(parts[0], width)
        for own in parts:
            mixed.append(out := np.empty(own.shape))
            if not kernels.mix(own, own, plan.starts, plan.sources, plan.weights, out):
                self._blame(plan, plan.starts, (own, own, plan.sources), "message")
        return mixed

    def _average(self, plan: Plan, tiles: list[tuple[int, Ints]], rows: _Rows) -> None:
        for n, starts in tiles:
            v = self._out[self._tiles[n].rows]
            if not kernels.mix(rows[0], rows[1], starts, rows[2], plan.weights, v):
                self._blame(plan, starts, rows, "message")

    def mix_tiles(self, x: Floats, coded: list[Message], update: TileUpdate) -> Floats:
        """`coded` is x as a compressed message, or empty."""
        if update != self._update:
            self._update, self._fused = update, is_fused(update)
        if not self._fused:
            self._x, self._next = _Buffer(x, self._tiles), _Buffer(np.empty(x.shape), self._tiles)
            self._round(x, coded, self._update_copies, lasting=False)
            return self._next.whole
        if self._buffers is None:
            first, second = (_Buffer(aligned_zeros(x.shape), self._tiles) for _ in range(2))
            self._buffers = first, second
        self._x, self._next = self._buffers
        self._buffers = self._next, self._x
        if x is not self._x.whole:
            self._x.whole[...] = x
        self._round(self._x.whole, coded, self._update_in_place, lasting=True)
        return self._next.whole

    def _round(
        self,
        own: Floats,
        coded: list[Message],
        work: Callable[[Plan, list[tuple[int, Ints]], _Rows], None],
        lasting: bool,
    ) -> None:
        exchange = self._exchange
        if coded or exchange.distorts:
            plan, real, heard = self._altered(own, coded, None)
            sources = plan.sources.copy()
            sources[real] = len(own) + np.arange(len(real))
            work(plan, plan.interior + plan.boundary, (own, heard, sources))
            return
        plan, sent = exchange.send(own, None, lasting)
        rows = sent, plan.received, plan.sources
        if plan.interior:
            work(plan, plan.interior, rows)
        exchange.receive(plan)
        if plan.boundary:
            work(plan, plan.boundary, rows)

    def _altered(
        self, own: Floats, coded: list[Message], links: Links | None
    ) -> tuple[Plan, Ints, Floats]:
        codes: list[Any] = [message._code for message in coded]
        codecs: list[Any] = [message._codec for message in coded]
        wire: Payload = np.concatenate(codes, axis=2) if coded else own
        plan, sent = self._exchange.send(wire, links)
        self._exchange.receive(plan)
        return plan, *self._exchange.as_delivered(plan, sent, codecs)

    def _update_in_place(self, plan: Plan, tiles: list[tuple[int, Ints]], rows: _Rows) -> None:
        update, (own, received, sources) = self._update, rows
        assert update is not None
        for n, starts in tiles:
            tile = self._tiles[n]
            tile.x = self._x.views[n]
            tile.average = v = self._next.views[n]
            if tile.fuses:
                kernels.defer()
            try:
                if not kernels.mix(own, received, starts, sources, plan.weights, v):
                    self._blame(plan, starts, rows, "estimate")
                updated = update(tile, v, self._exchange.k)
            finally:
                finite = kernels.flush()
            if not finite:
                self._blame(plan, starts, rows, "estimate")
            if updated is not v:
                v[...] = checked_result(updated, v.shape, _name(update))

    def _update_copies(self, plan: Plan, tiles: list[tuple[int, Ints]], rows: _Rows) -> None:
        """Whatever the function keeps of what it is given stays its own."""
        update, (own, received, sources) = self._update, rows
        assert update is not None
        for n, starts in tiles:
            tile = self._tiles[n]
            tile.x = self._x.views[n].copy()
            tile.average = v = np.empty(tile.shape)
            if not kernels.mix(own, received, starts, sources, plan.weights, v):
                self._blame(plan, starts, rows, "estimate")
            updated = update(tile, v, self._exchange.k)
            self._next.views[n][...] = checked_result(updated, v.shape, _name(update))
            unalias_arrays(getattr(tile, "state", None))

    def _blame(self, plan: Plan, starts: Ints, rows: _Rows, what: str) -> None:
        """A tile's average may not be finite: name the row that made it so, if any did."""
        own, received, sources = rows
        for entry in range(starts[0], starts[-1]):
            source = sources[entry]
            row = own[source] if source < len(own) else received[source - len(own)]
            if not np.isfinite(row).all():
                raise self._diverged(int(plan.ends()[1][entry]), self._exchange.k, what)

    def exchange(self, message: Message, links: Links) -> Inbox:
        own = _flat(message.value)
        plan, _, heard = self._altered(own, [message] if message._codec else [], links)
        places = links.numbering.local[links.numbering.find(*plan.ends())]
        inbox, weight = np.zeros(own.shape), np.zeros((len(links), 1, 1))
        arrived = np.zeros(weight.shape, dtype=bool)
        inbox[places], weight[places, 0, 0], arrived[places] = heard, plan.weights, True
        return Inbox(inbox.reshape(message.value.shape), arrived, weight)


def _flat(array: Floats) -> Floats:
    """As (rows, samples, width)."""
    return array if array.ndim == 3 else array.reshape(*array.shape[:2], width_of(array))


def width_of(array: Floats) -> int:
    return int(np.prod(array.shape[2:]))


def _name(update: TileUpdate) -> str:
    return getattr(update, "__qualname__", "update")
