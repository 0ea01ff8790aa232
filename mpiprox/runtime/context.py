"""The engine's side of a method's `Users`."""

import contextlib
import copy
from collections.abc import Callable, Collection, Iterator

import numpy as np

from mpiprox.common.arrays import Bools, offsets
from mpiprox.common.counters import Counters
from mpiprox.common.errors import Diverged
from mpiprox.common.needs import Need
from mpiprox.network.compression import Compressor
from mpiprox.network.network import Network
from mpiprox.network.timing import Timing
from mpiprox.parallel.clock import Clock
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.exchange import NeighbourExchange
from mpiprox.parallel.partition import Partition
from mpiprox.parallel.ticks import Ticks
from mpiprox.runtime.meter import Meter
from mpiprox.runtime.tile import Tile, in_order_of_user


class RunContext:
    """All that the engine and a method's `Users` share during one run on one rank.

    It owns the run's neighbour exchange and its counters. A method sees only `Users`, whose calls
    act on this; the engine acts only on this, to set the iteration and to read what was done. The
    tiles outlive the run, and belong to the context that was made last.
    """

    def __init__(
        self,
        comm: Communicator,
        partition: Partition,
        network: Network,
        tiles: list[Tile],
        compressor: Compressor | None,
        run_name: str,
        needs: Collection[Need],
        timing: Timing | None = None,
    ) -> None:
        self.comm = comm
        self.partition = partition
        self.network = network
        self.tiles = tiles
        self.compressor = compressor
        self.needs = needs
        self.counters = Counters()
        #: None if time is not simulated.
        self.clock = self._new_clock(timing) if timing else None
        self.meter = Meter(self.counters, self.clock)
        tile_starts = offsets([tile.size for tile in tiles])
        self.exchange = NeighbourExchange(
            comm, partition, network, tile_starts, self.counters, self.clock
        )
        #: Whether the method assumes smooth objectives, so that `gradient` must serve all of each.
        self.all_as_smooth = Need.SMOOTH in needs
        #: What the method has asked for so far, which shows if it ignores a part of the problem.
        self.took_gradients = False
        self.took_subgradients = False
        #: k ↦ which of this rank's users step in iteration k. It is None if all always do, and
        #: must be set before the method starts.
        self.waking: Callable[[int], Bools] | None = None
        if network.has_idle_users:
            own = partition.own_users[:, None, None]
            self.waking = lambda k: network.schedule.awake(k, network.seed, own)
        if isinstance(self.clock, Ticks):
            self.waking = self.clock.awake
        #: Its value during an iteration, of shape (users, 1, 1), and else None.
        self.awake: Bools | None = None
        self._run_name = run_name
        self._streams_used = 0
        for tile in tiles:
            tile.meter = self.meter
            tile.state = None

    def begin_iteration(self, k: int) -> None:
        """The rounds and random numbers that follow are those of iteration k, from the first."""
        self.exchange.k = k
        self.exchange.round = 0
        self._streams_used = 0

    def next_stream(self) -> str:
        """The name of a random stream that this iteration has not used yet."""
        self._streams_used += 1
        return f"{'start' if self.exchange.round < 0 else 'method'} {self._streams_used}"

    @contextlib.contextmanager
    def uncounted(self, k: int) -> Iterator[None]:
        """For the engine's own calls at iteration k. They are no part of the method's cost, and
        leave no trace in later rounds."""
        counters = copy.copy(self.counters)
        self.begin_iteration(k)
        paused = self.clock.paused() if self.clock else contextlib.nullcontext()
        with self.exchange.trial_rounds(), paused:
            yield
        self.counters.copy_from(counters)

    def diverged(self, user: int, k: int, what: str) -> Diverged:
        """The error for a user's estimate or message that is not finite."""
        return Diverged(self.network.graph.name(user), k, self._run_name, what)

    def _new_clock(self, timing: Timing) -> Clock:
        by_tile = [np.maximum(tile.objective.rows_taken(), 1.0) for tile in self.tiles]
        rows = in_order_of_user(self.tiles, by_tile).astype(np.int64)
        kind = Ticks if timing.tick else Clock
        return kind(self.comm, self.partition, self.network, timing, rows)
