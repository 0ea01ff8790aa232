"""One exchange between the holders of keys: combine some rows, send some, and combine again."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.counters import Counters
from mpiprox.parallel.channels import Channel
from mpiprox.parallel.communicator import Communicator


class Step(NamedTuple):
    """One call of `kernels.combine_nodes`, and the nodes that it fills."""

    starts: Ints
    sources: Ints
    #: For a weighted sum; None if all are 1.
    weights: Floats | None
    out: slice


#: A step's starts, sources and weights, and its view of the nodes.
_BoundStep = tuple[Ints, Ints, Floats | None, Floats]


class _Workspace(NamedTuple):
    """For values of one width: the nodes, the steps on them, and the persistent requests."""

    nodes: Floats
    phases: list[list[_BoundStep]]
    channel: Channel


class HolderExchange:
    """It works on an array of *values* with a row for each of a rank's holdings, and on further
    rows of its own, the *nodes*. A *source* numbers the values and then the nodes.

    Its maker plans it: adds steps, sends and receives, and sets which nodes are the results.
    """

    def __init__(self, comm: Communicator, held: int) -> None:
        self._comm = comm
        self._held = held
        self._node_count = 0
        #: The steps before the messages are started, while they travel, and once they have come.
        self.before: list[Step] = []
        self.meanwhile: list[Step] = []
        self.after: list[Step] = []
        self._sends: list[tuple[int, slice]] = []
        self._receives: list[tuple[int, slice]] = []
        self._rows_sent = 0
        self._places = self._results = np.empty(0, np.int64)
        self._workspaces: dict[int, _Workspace] = {}

    def add_step(
        self, phase: list[Step], starts: Ints, sources: Ints, weights: Floats | None = None
    ) -> Ints:
        """Returns its results as sources."""
        out = self._allocate(len(starts) - 1)
        if len(sources):
            phase.append(Step(starts, sources, weights, out))
        return self._as_sources(out)

    def add_sends(self, sources_by_rank: dict[int, Ints]) -> None:
        """The rows are packed by one more step, after those that are in `before` by now."""
        first = self._node_count
        packed = np.concatenate([np.empty(0, np.int64), *sources_by_rank.values()])
        self.add_step(self.before, np.arange(len(packed) + 1), packed)
        for rank, sources in sources_by_rank.items():
            self._sends.append((rank, slice(first, first + len(sources))))
            first += len(sources)
        self._rows_sent += len(packed)

    def add_receive(self, rank: int, count: int) -> Ints:
        """Returns what will arrive as sources."""
        self._receives.append((rank, part := self._allocate(count)))
        return self._as_sources(part)

    def set_results(self, places: Ints, sources: Ints) -> None:
        """In the end these nodes are copied to those rows of the values."""
        self._places = places
        self._results = sources - self._held

    def run(
        self, values: Floats, counters: Counters | None, weighted: bool, by_maximum: bool = False
    ) -> None:
        """In place, on a C-ordered array (holdings, width). What MPI costs goes to `counters`."""
        nodes, phases, channel = self._workspaces.get(values.shape[1]) or self._workspace(values)
        requests = channel.requests
        _, meanwhile, after = phases
        for phase in phases:
            if requests and phase is meanwhile:
                self._comm.start(requests)
            elif requests and phase is after:
                began = perf_counter()
                self._comm.wait_on(requests)
                if counters:
                    counters.waiting += perf_counter() - began
                    counters.mpi_messages += len(channel.sends)
                    counters.mpi_bytes += self._rows_sent * nodes.strides[0]
            for starts, sources, weights, out in phase:
                factors = weights if weighted else None
                kernels.combine_nodes(values, nodes, starts, sources, factors, by_maximum, out)
        kernels.spread_nodes(values, nodes, self._places, self._results)

    def close(self) -> None:
        """Free the persistent requests."""
        while self._workspaces:
            self._comm.close(self._workspaces.popitem()[1].channel)

    def _allocate(self, count: int) -> slice:
        self._node_count += count
        return slice(self._node_count - count, self._node_count)

    def _as_sources(self, nodes: slice) -> Ints:
        return self._held + np.arange(nodes.start, nodes.stop)

    def _workspace(self, like: Floats) -> _Workspace:
        nodes = np.zeros((self._node_count, like.shape[1]))
        phases = [
            [(step.starts, step.sources, step.weights, nodes[step.out]) for step in phase]
            for phase in (self.before, self.meanwhile, self.after)
        ]
        receives = [(rank, nodes[part]) for rank, part in self._receives]
        sends = [(rank, np.arange(part.start, part.stop)) for rank, part in self._sends]
        made = _Workspace(nodes, phases, self._comm.open(receives, sends, nodes))
        self._workspaces[like.shape[1]] = made
        return made
