"""One rank's estimates, of shape (its users, samples, d), and one iteration on them."""

import itertools
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from mpiprox import kernels
from mpiprox.algorithms.algorithm import Algorithm
from mpiprox.algorithms.state import Saved, SavedArray, require_own_memory, saved_parts
from mpiprox.algorithms.tile import Tile
from mpiprox.arrays import Entries, Floats, Ints, aligned_zeros, offsets
from mpiprox.engine.study import PlannedRun, Study
from mpiprox.errors import Diverged, InputError
from mpiprox.kernels import streams
from mpiprox.operators.objective_stack import shaped
from mpiprox.parallel.exchange import Exchange, Plan
from mpiprox.parallel.layout import Layout
from mpiprox.parallel.team import Team


@dataclass(slots=True)
class Tally:
    """What one rank has spent on a run."""

    compute: float = 0
    exchange: float = 0
    waiting: float = 0
    diagnostics: float = 0
    io: float = 0
    user_messages: int = 0
    mpi_messages: int = 0
    mpi_bytes: int = 0


class Block:
    def __init__(self, team: Team, layout: Layout, study: Study, tiles: list[Tile]) -> None:
        self.team, self.layout, self.study, self.tiles = team, layout, study, tiles
        self._cuts = offsets([len(tile.labels.users) for tile in tiles])
        self._parts = [slice(*ends) for ends in itertools.pairwise(self._cuts.tolist())]
        shape = len(layout.own_users), len(layout.group.samples), study.problem.dimension
        self.x, self._next = aligned_zeros(shape), aligned_zeros(shape)
        self._views, self._next_views = ([b[p] for p in self._parts] for b in (self.x, self._next))
        # With delays: x(k), x(k − 1), … one after another.
        depth = study.network.depth
        self._history = np.zeros((depth + 1, *shape)) if depth else None
        self._exchange = Exchange(team, layout, study.network, shape[2], self._cuts)

    def begin(self, run: PlannedRun) -> None:
        """Go to iteration 0 of a run."""
        self.run, self.k, self.tally = run, 0, Tally()
        for tile, x in zip(self.tiles, self._views, strict=True):
            users, samples = tile.labels.users[:, None], tile.labels.samples
            luck = streams.uniform(self.study.seed, "start", users, samples, count=x.shape[2])
            x[...] = 4 * luck.transpose(1, 2, 0) - 2
            for user, start in tile.starts.items():
                x[user] = start
            tile.x = x
            tile.state = run.algorithm.start(tile)
            require_own_memory(parts := saved_parts(tile.state, x.shape[:2]), x)
        self._state_names = parts.keys()

    def advance(self, until: int) -> None:
        """Iterate up to x(until)."""
        algorithm, exchange, tally = self.run.algorithm, self._exchange, self.tally
        ended = perf_counter()
        for k in range(self.k, until):
            own = self.x if self._history is None else self._with_history()
            plan = exchange.start(k, own)
            posted = perf_counter()
            if plan.interior:
                self._update(algorithm, k, plan, plan.interior, own, plan.received, plan.sources)
            overlapped = perf_counter()
            received, sources = exchange.finish(k, own, plan)
            arrived = perf_counter()
            self._update(algorithm, k, plan, plan.boundary, own, received, sources)
            self.x, self._next = self._next, self.x
            self._views, self._next_views = self._next_views, self._views
            if self._history is not None:
                exchange.flush()
                self._history[1:] = self._history[:-1]
            tally.exchange += posted - ended
            ended = perf_counter()
            tally.compute += (overlapped - posted) + (ended - arrived)
            tally.waiting += arrived - overlapped
            tally.user_messages += plan.user_messages
            tally.mpi_messages += len(plan.channel.sends)
            tally.mpi_bytes += plan.bytes_sent
        exchange.flush()
        tally.waiting += perf_counter() - ended
        self.k = until

    def _update(
        self,
        algorithm: Algorithm,
        k: int,
        plan: Plan,
        tiles: list[tuple[int, Ints]],
        own: Floats,
        received: Floats,
        sources: Ints,
    ) -> None:
        for n, starts in tiles:
            tile, v = self.tiles[n], self._next_views[n]
            if algorithm.only_calls_kernels and tile.on_kernels:
                kernels.defer()
            try:
                if not kernels.mix(own, received, starts, sources, plan.weights, v):
                    self._blame(k, own, received, sources, plan, starts)
                updated = algorithm.update(tile, v, k)
            finally:
                finite = kernels.flush()
            if not finite:
                self._blame(k, own, received, sources, plan, starts)
            if updated is not v:
                v[...] = shaped(updated, v.shape, f"{type(algorithm).__name__}.update")
            tile.x = v

    def _with_history(self) -> Floats:
        assert self._history is not None
        self._history[0] = self.x
        return self._history.reshape(-1, *self.x.shape[1:])

    def _blame(
        self, k: int, own: Floats, received: Floats, sources: Ints, plan: Plan, starts: Ints
    ) -> None:
        """A tile's average may not be finite: name the estimate that made it so, if any did."""
        for link in range(starts[0], starts[-1]):
            source = sources[link]
            row = own[source] if source < len(own) else received[source - len(own)]
            if not np.isfinite(row).all():
                raise self._diverged(plan.sender[link], k)

    def _diverged(self, user: int, k: int) -> Diverged:
        return Diverged(self.study.network.graph.name(user), k, self.run.name)

    def require_finite(self) -> None:
        if not (finite := np.isfinite(self.x).all(axis=(1, 2))).all():
            raise self._diverged(self.layout.own_users[finite.argmin()], self.k)

    def averages(self) -> Floats:
        """v(k), by an exchange of its own. It lives until the next iteration."""
        own = self.x if self._history is None else self._with_history()
        plan = self._exchange.start(self.k, own)
        received, sources = self._exchange.finish(self.k, own, plan)
        self._exchange.flush()
        for n, starts in plan.interior + plan.boundary:
            kernels.mix(own, received, starts, sources, plan.weights, self._next_views[n])
        return self._next

    def labelled(self, entries: Entries) -> Entries:
        """Entries of this block under the global numbers of their users and samples."""
        labels = entries.labels.copy()
        labels[:, 0] = self.layout.own_users[labels[:, 0]]
        labels[:, 1] += self.layout.group.samples.start
        return Entries(labels, entries.values)

    def state(self) -> dict[str, Saved]:
        """Everything besides x that the next iterations depend on."""
        each = [saved_parts(tile.state, tile.x.shape[:2]) for tile in self.tiles]
        if any(own.keys() != self._state_names for own in each):
            raise InputError(
                "an algorithm's `start` must make every array that its state will hold"
            )
        parts: dict[str, Saved] = {
            name: _Joined([own[name] for own in each], self._cuts) for name in each[0]
        }
        if self._history is not None:
            parts["past_x"] = SavedArray(self._history[1:].transpose(1, 2, 0, 3))
        return parts


@dataclass
class _Joined:
    """One part of the state of all tiles."""

    parts: list[Saved]
    cuts: Ints

    def entries(self) -> Entries:
        each = [part.entries() for part in self.parts]
        labels = [
            own.labels + np.array([first, 0, 0])
            for own, first in zip(each, self.cuts, strict=False)
        ]
        return Entries(np.concatenate(labels), np.concatenate([own.values for own in each]))

    def restore(self, entries: Entries) -> None:
        ends = np.searchsorted(entries.labels[:, 0], self.cuts)
        for n, part in enumerate(self.parts):
            own = slice(ends[n], ends[n + 1])
            part.restore(Entries(entries.labels[own] - [self.cuts[n], 0, 0], entries.values[own]))
