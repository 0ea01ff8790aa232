"""The links of one rank's users, for methods that treat each neighbour on its own."""

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Bools, Floats, Ints, offsets
from mpiprox.common.errors import InputError
from mpiprox.network.graph import Graph


class Links:
    """A user has one link for each other user that it ever sends to or hears from.

    Arrays by link have shape (links, samples, ...), in order of user and then of neighbour.
    """

    #: Each link's user, as an index into arrays by user: `x[links.user]` is an array by link.
    user: Ints
    #: The number of the user at the other end.
    neighbour: Ints

    def __init__(self, graph: Graph, owned: Bools) -> None:
        pairs = Graph.of(graph.users, graph.sender, graph.receiver, both_ways=True)
        self._graph, self._keys = graph, pairs.receiver * graph.users + pairs.sender
        own = owned[pairs.receiver]
        self._place = np.cumsum(own) - 1
        self._numbers = np.flatnonzero(own)
        self.user, self.neighbour = (np.cumsum(owned) - 1)[pairs.receiver[own]], pairs.sender[own]
        self._starts = offsets(np.bincount(self.user, minlength=int(owned.sum())))

    def __len__(self) -> int:
        return len(self.user)

    def total(self, values: Floats) -> Floats:
        """The sum over each user's links: from (links, samples, ...) to (users, samples, ...)."""
        values = np.ascontiguousarray(values, dtype=np.float64)
        if values.ndim < 2 or len(values) != len(self):
            raise InputError(f"total needs an array (links, samples, ...), not {values.shape}")
        out = np.empty((len(self._starts) - 1, *values.shape[1:]))
        flat = out.reshape(*out.shape[:2], -1)
        rows = values.reshape(len(self), *flat.shape[1:])
        # The kernel adds in one order, whatever the shapes.
        kernels.mix(rows, rows[:0], self._starts, np.arange(len(self)), np.ones(len(self)), flat)
        return out

    def _number(self, user: Ints, neighbour: Ints) -> Ints:
        """The links' numbers among those of all ranks."""
        keys = user * self._graph.users + neighbour
        numbers = np.searchsorted(self._keys, keys)
        if (unknown := np.append(self._keys, -1)[numbers] != keys).any():
            ends = (self._graph.name(int(end[unknown.argmax()])) for end in (user, neighbour))
            raise InputError(
                f"the schedule links users {' and '.join(ends)} for the first time; a method that "
                "works by link needs every link to occur in the first 256 iterations"
            )
        return numbers
