"""A network: a graph, a rule for its weights, a schedule and faults."""

import copy
import functools
import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpiprox.arrays import Bools, Floats, Ints
from mpiprox.errors import InputError
from mpiprox.network.faults import Fault, Traffic
from mpiprox.network.graph import Graph, Weights
from mpiprox.network.schedules import Base, Fixed, FunctionOfK, Schedule
from mpiprox.network.weights import Rule, weigh

#: How far a row or column of W may be from adding up to 1.
STOCHASTIC_TOLERANCE = 1e-9
#: How many graphs of a schedule are looked at to place users and to draw the network.
_LOOK_AHEAD = 256


class Network:
    """`lenient` lets weights that break the assumptions through, for those who study that."""

    def __init__(
        self,
        graph: Graph,
        rule: Rule | None = None,
        schedule: Schedule | None = None,
        faults: Sequence[Fault] = (),
        seed: int = 0,
        lenient: bool = False,
    ) -> None:
        self.graph, self.users, self.faults, self.seed = graph, graph.users, faults, seed
        self.schedule, self.lenient = schedule or Fixed(), lenient
        by_rule = functools.partial(weigh, rule=rule, lenient=lenient)
        # Other schedules bring their own graphs, and take only the users from this one.
        uses_graph = self.schedule.random or isinstance(self.schedule, Fixed)
        weights = (
            by_rule(graph) if uses_graph else weigh(Graph.of(self.users, [], [], both_ways=False))
        )
        self.base = Base(graph, weights, by_rule, seed)
        if self.schedule.random and not weights.symmetric:
            raise InputError(
                "a random schedule keeps W doubly stochastic only on an undirected graph with "
                "symmetric weights; on a directed one, use the loss fault"
            )
        self.schedule.prepare(graph)
        self.period = self.schedule.period
        self.depth = sum(fault.depth for fault in faults)

    def weights(self, k: int) -> Weights:
        try:
            weights = self.schedule.weights(k, self.base)
        except InputError as error:
            raise InputError(f"the graph at k = {k}: {error}") from None
        # No check made in advance can cover every k of a user's function.
        unforeseen = isinstance(self.schedule, FunctionOfK) and not self.lenient
        if unforeseen and (flaw := flaw_in(weights, self.graph)):
            raise InputError(f"the weights at k = {k}: {flaw}")
        return weights

    def fingerprint(self) -> int:
        """A checksum of the base graph and the first few W(k), to single precision."""
        checksum = 0
        for weights in self.base.weights, *map(self.weights, range(min(self.period or 8, 8))):
            for array in weights.receiver, weights.sender, weights.weight.astype("<f4"):
                checksum = zlib.crc32(array.tobytes(), checksum)
        return checksum

    def seen_by(self, owned: Bools) -> "Network":
        """The same network for one rank: its weights may leave out links between others' users."""
        view, links = copy.copy(self), self.base.weights
        nearby = links.subset(owned[links.receiver] | owned[links.sender])
        view.base = replace(self.base, weights=nearby)
        return view

    @functools.cached_property
    def usual_links(self) -> Graph:
        """Every link that the schedule uses, or uses early on."""
        if self.schedule.random or isinstance(self.schedule, Fixed):
            return self.graph
        steps = range(min(self.period or _LOOK_AHEAD, _LOOK_AHEAD))
        union = functools.reduce(
            lambda known, k: Graph.union([known, self.weights(k)]),
            steps,
            Graph.union([self.base.weights]),
        )
        return replace(union, names=self.graph.names)

    def delivered(self, k: int, links: Weights) -> tuple[Ints, Ints]:
        """Whose estimate each entry of W(k) really multiplies, and its age in iterations."""
        lost, age = links.on_diagonal, np.zeros_like(links.sender)
        for place, fault in enumerate(self.faults):
            traffic = Traffic(self.seed, place, k, links.receiver, links.sender)
            lost, age = lost | fault.lost(traffic), age + fault.age(traffic)
        return np.where(lost, links.receiver, links.sender), np.where(lost, 0, np.minimum(age, k))

    def distort(self, k: int, receiver: Ints, sender: Ints, messages: Floats, sample: int) -> None:
        for place, fault in enumerate(self.faults):
            fault.distort(Traffic(self.seed, place, k, receiver, sender), messages, sample)


def stochasticity_errors(weights: Weights) -> Floats:
    """How far each row (first) and each column (second) is from adding up to 1."""
    ends = weights.receiver, weights.sender
    return np.array([np.bincount(end, weights.weight, weights.users) - 1 for end in ends])


def flaw_in(weights: Weights, graph: Graph) -> str | None:
    """What keeps W from being doubly stochastic and positive on its links and diagonal."""
    errors = stochasticity_errors(weights)
    side, user = np.unravel_index(np.abs(errors).argmax(), errors.shape)
    if abs(errors[side, user]) > STOCHASTIC_TOLERANCE:
        line = f"{('row', 'column')[side]} of user {graph.name(int(user))}"
        return f"not doubly stochastic: the {line} adds up to {1 + errors[side, user]:.10g}"
    if weights.weight[entry := weights.weight.argmin()] <= 0:
        receiver, sender = weights.receiver[entry], weights.sender[entry]
        whom = "itself" if receiver == sender else f"user {graph.name(sender)}"
        return f"user {graph.name(receiver)} gives {whom} the weight {weights.weight[entry]:.3g}"
    return None
