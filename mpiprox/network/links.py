"""The links of one rank's users, for methods that treat each neighbour on its own."""

from collections.abc import Callable

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Bools, Floats, Ints, offsets
from mpiprox.common.errors import InputError
from mpiprox.network.graph import Graph


class LinkNumbering:
    """Global numbers of all users' links, in order of user and then of neighbour.

    They do not depend on the partition, so both ends of a message can name a link by its number.
    """

    def __init__(self, pairs: Graph, owned: Bools, name: Callable[[int], str]) -> None:
        self._users = pairs.users
        self._name = name
        self._keys = pairs.receiver * pairs.users + pairs.sender
        is_own = owned[pairs.receiver]
        #: The global numbers of this rank's links.
        self.own = np.flatnonzero(is_own)
        #: From the global number of one of this rank's links to its index in arrays by link.
        self.local = np.cumsum(is_own) - 1

    def find(self, user: Ints, neighbour: Ints) -> Ints:
        """The global number of each user's link to that neighbour."""
        keys = user * self._users + neighbour
        numbers = np.searchsorted(self._keys, keys)
        if (unknown := np.append(self._keys, -1)[numbers] != keys).any():
            ends = (self._name(int(end[unknown.argmax()])) for end in (user, neighbour))
            raise InputError(
                f"the schedule links users {' and '.join(ends)} for the first time; a method that "
                "works by link needs every link to occur in the first 256 iterations"
            )
        return numbers


class Links:
    """A user has one link for each other user that it ever sends to or hears from.

    Arrays by link have shape (links, samples, ...), in order of user and then of neighbour.
    """

    #: Each link's user, as an index into arrays by user: `x[links.user]` is an array by link.
    user: Ints
    #: The number of the user at the other end.
    neighbour: Ints

    def __init__(self, graph: Graph, owned: Bools) -> None:
        """`owned` marks this rank's users."""
        pairs = Graph.of(graph.users, graph.sender, graph.receiver, both_ways=True)
        #: For routing and seeding. A method does not need it.
        self.numbering = LinkNumbering(pairs, owned, graph.name)
        own = self.numbering.own
        self.user = (np.cumsum(owned) - 1)[pairs.receiver[own]]
        self.neighbour = pairs.sender[own]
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
