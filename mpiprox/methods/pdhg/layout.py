"""How the method keeps the users' vectors: as copies of all of x, or as their local variables.

The rest of the method is written once for both. It knows three kinds of array.

                     with copies of x    with local variables
    a vector by user   (users, d)          (1, holdings): the users' parts side by side
    by coordinate      (d,)                (holdings,): each holder has the same number
    a number by user   (users,)            (users,)

So the first two broadcast against each other, and only sums and maxima need the layout. All ranks
must make those together.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiprox.common.arrays import Bools, Entries, Floats, Ints
from mpiprox.kernels import streams
from mpiprox.methods.pdhg import reductions
from mpiprox.methods.pdhg.reductions import ByUser
from mpiprox.runtime.holdings import Holdings
from mpiprox.runtime.users import Users

_Kind = TypeVar("_Kind", np.float64, np.bool_)


class Layout:
    """Every user has all of x."""

    is_local = False
    #: Whether the holders of a coordinate average their Aᵀy exactly. If not, they have a dual u.
    averages = False
    #: What a result file calls u. A warm start takes it only from a layout that stores it alike.
    name_of_u = "agreement"

    def __init__(self, users: Users) -> None:
        self.users = users
        count = len(users.numbers)
        d = users.shape[2]
        #: That of a vector by user.
        self.shape = count, d
        #: In such a vector, flattened, user i has the places from firsts[i] to firsts[i + 1]. Its
        #: operators take the first widths[i] of them.
        self.firsts = np.arange(count + 1) * d
        self.widths = np.full(count, d)
        #: By coordinate, how many users hold it; and the same where that differs, or else 1.
        self.holders: Floats | int = users.count
        self.uneven_holders: Floats | float = 1.0

    # One user's part

    def of_user(self, vector: NDArray[_Kind], user: int) -> NDArray[_Kind]:
        """A view of what the user's operators take, of a vector by user or by coordinate."""
        return vector if vector.ndim == 1 else vector[user]

    def take(self, vector: Floats, users: Ints, width: int) -> Floats:
        """A copy of that for each of some users of equal width."""
        return np.tile(vector, (len(users), 1)) if vector.ndim == 1 else vector[users]

    def add(self, vector: Floats, users: Ints, values: Floats) -> None:
        """Add to those parts of a vector by user. The users must be distinct and ascending."""
        vector[slice(None) if len(users) == len(vector) else users] += values

    def spread(self, numbers: Floats) -> Floats:
        """A number by user, so that it broadcasts against a vector by user."""
        return numbers[:, None]

    def sum_by_user(self, vector: Floats) -> Floats:
        return vector.sum(axis=-1)

    # Over the users

    def totals(self, *vectors: ByUser, numbers: tuple[ByUser, ...] = ()) -> list[Floats]:
        """By coordinate, each vector's sum over the holders; and then the sums of any `numbers` by
        user, which may travel with them."""
        return reductions.totals(self.users, *vectors, *numbers)

    def means(self, *vectors: ByUser) -> list[Floats]:
        return reductions.means(self.users, *vectors)

    def maxima(self, *vectors: ByUser) -> list[Floats]:
        return reductions.maxima(self.users, *vectors)

    def pooled(self, vector: Floats) -> Floats:
        """If the layout `averages`, each holder gets the holders' mean, in place."""
        return vector

    def mixed(self, vector: Floats) -> Floats:
        """One round: W times a vector by user."""
        mixed = self.users.mix(vector[:, None])
        # `mix` repeats our one sample for all.
        return mixed[:, 0] if mixed.shape[1] == 1 else mixed[:, 0].copy()

    # Over the coordinates

    def sum(self, values: Floats | Bools) -> float:
        return float(values.sum())

    def dot(self, first: Floats | Bools, second: Floats) -> float:
        return float(first @ second)

    def norm(self, values: Floats) -> float:
        return math.sqrt(self.dot(values, values))

    def max(self, values: Floats | Bools) -> float:
        """Of values that are not negative."""
        return float(values.max())

    def any(self, values: Bools) -> bool:
        return bool(self.max(values))

    def uniform(self) -> Floats:
        """A fixed random number in [0, 1) for each coordinate."""
        return streams.uniform(0, "trial", 0, count=self.shape[1])

    # For the engine

    def from_estimates(self, x: Floats) -> Floats:
        """The first sample, as a vector by user."""
        return x[:, 0]

    def as_estimates(self, vector: Floats, samples: int) -> Floats:
        return vector[:, None].repeat(samples, axis=1)

    def as_entries(self, vectors: Floats) -> Entries:
        """Some vectors by user, along the first axis."""
        return Entries.of(vectors.swapaxes(0, 1)[:, None])

    def from_entries(self, entries: Entries) -> Floats:
        return entries.values.reshape(self.shape[0], -1, self.shape[1]).swapaxes(0, 1)

    def parts_as_entries(self, labels: Ints, parts: Floats) -> Entries:
        """For an array (n, k, width), which has k vectors of a user's width under each label."""
        return Entries(labels, parts.reshape(len(parts), math.prod(parts.shape[1:])))

    def parts_at(self, entries: Entries, labels: Ints, width: int) -> Floats:
        """The reverse, with zeros for a label that is not there."""
        return entries.at(labels).reshape(len(labels), entries.values.shape[1] // width, width)

    def labels_of_parts(self, entries: Entries) -> Ints:
        return entries.labels

    def entry_width(self, k: int) -> int:
        """How many values such an entry has."""
        return k * self.shape[1]


class LocalLayout(Layout):
    """Each user has what it holds. After its own coordinates come any that it relays, and then any
    that the method has added to `holdings`."""

    is_local = True

    def __init__(self, users: Users, holdings: Holdings, widths: Ints) -> None:
        super().__init__(users)
        self.holdings = holdings
        self.averages = holdings.are_all_linked
        tree = holdings.sharing.tree
        self.shape = 1, len(holdings)
        self.firsts = tree.starts
        self.widths = widths
        self.holders = self.uneven_holders = holdings.holders.ravel()
        self._is_first = tree.is_first
        #: Where one sample of the engine's x lies.
        self._places_of_x = self._find_x()

    def _find_x(self) -> Ints:
        assert isinstance(self.users.holdings, Holdings)
        user, _, place = self.users.holdings.labels.T
        return (self.firsts[user] + place)[:, None]

    def of_user(self, vector: NDArray[_Kind], user: int) -> NDArray[_Kind]:
        first = self.firsts[user]
        return vector.reshape(-1)[first : first + self.widths[user]]

    def take(self, vector: Floats, users: Ints, width: int) -> Floats:
        return vector.reshape(-1)[self.firsts[users, None] + np.arange(width)]

    def add(self, vector: Floats, users: Ints, values: Floats) -> None:
        vector[0, self.firsts[users, None] + np.arange(values.shape[1])] += values

    def spread(self, numbers: Floats) -> Floats:
        return numbers[None, self.holdings.user]

    def sum_by_user(self, vector: Floats) -> Floats:
        return np.add.reduceat(vector.reshape(-1), self.firsts[:-1])

    def totals(self, *vectors: ByUser, numbers: tuple[ByUser, ...] = ()) -> list[Floats]:
        of_vectors = self._among_holders(self.holdings.sum, vectors) if vectors else []
        return of_vectors + (reductions.totals(self.users, *numbers) if numbers else [])

    def means(self, *vectors: ByUser) -> list[Floats]:
        return self._among_holders(self.holdings.mean, vectors)

    def maxima(self, *vectors: ByUser) -> list[Floats]:
        return self._among_holders(self.holdings.max, vectors)

    def _among_holders(
        self, reduce: Callable[[Floats], Floats], vectors: tuple[ByUser, ...]
    ) -> list[Floats]:
        side_by_side = np.stack([vector.reshape(-1, 1) for vector in vectors], axis=2)
        return list(np.ascontiguousarray(reduce(side_by_side.astype(np.float64))[:, 0].T))

    def pooled(self, vector: Floats) -> Floats:
        if self.averages:
            self.holdings.mean(vector.T, in_place=True)
        return vector

    def mixed(self, vector: Floats) -> Floats:
        return np.asarray(self.holdings.mix(vector.T)).T

    def sum(self, values: Floats | Bools) -> float:
        once = np.where(self._is_first, values, 0.0)
        return float(reductions.totals(self.users, self.sum_by_user(once))[0])

    def dot(self, first: Floats | Bools, second: Floats) -> float:
        return self.sum(first * second)

    def max(self, values: Floats | Bools) -> float:
        by_user = np.maximum.reduceat(values, self.firsts[:-1])
        return float(reductions.maxima(self.users, by_user)[0])

    def uniform(self) -> Floats:
        keys = self.holdings.sharing.holders.keys
        return streams.uniform(0, "trial", 0, count=keys)[self.holdings.key.ravel()]

    def from_estimates(self, x: Floats) -> Floats:
        vector = np.zeros(self.shape)
        vector[0, self._places_of_x] = x[:, 0]
        return vector

    def as_estimates(self, vector: Floats, samples: int) -> Floats:
        return vector[0, self._places_of_x][:, None].repeat(samples, axis=1)

    def as_entries(self, vectors: Floats) -> Entries:
        return Entries(self.holdings.labels, vectors[:, 0].T)

    def from_entries(self, entries: Entries) -> Floats:
        return entries.at(self.holdings.labels).T[:, None]

    # Users differ in width and entries do not, so each coordinate of a part is an entry of its own.

    def parts_as_entries(self, labels: Ints, parts: Floats) -> Entries:
        values = parts.swapaxes(1, 2).reshape(-1, parts.shape[1])
        return Entries(_by_coordinate(labels, parts.shape[2]), values)

    def parts_at(self, entries: Entries, labels: Ints, width: int) -> Floats:
        values = entries.at(_by_coordinate(labels, width))
        return values.reshape(len(labels), width, values.shape[1]).swapaxes(1, 2)

    def labels_of_parts(self, entries: Entries) -> Ints:
        labels = entries.labels.copy()
        labels[:, 2], place = np.divmod(labels[:, 2], self.widths[labels[:, 0]])
        return labels[place == 0]

    def entry_width(self, k: int) -> int:
        return k


class LiftedLayout(LocalLayout):
    """Every user has all of x, and some have auxiliaries after it, so the vectors are by holding.
    The result is still that of users with copies of x, and has its blocks' duals in that form."""

    name_of_u = "agreement by holding"

    def __init__(self, users: Users, holdings: Holdings) -> None:
        self._copies = Layout(users)
        super().__init__(users, holdings, self._copies.widths)
        self.averages = False  # Users with copies of x keep to the network's weights.

    def _find_x(self) -> Ints:
        return self.firsts[:-1, None] + np.arange(self.users.shape[2])

    def mixed(self, vector: Floats) -> Floats:
        """x travels as in any run with copies, through the same faults and compressor."""
        mixed = vector.copy()
        mixed[0, self._places_of_x] = self._copies.mixed(vector[0, self._places_of_x])
        return mixed

    def parts_as_entries(self, labels: Ints, parts: Floats) -> Entries:
        return self._copies.parts_as_entries(labels, parts)

    def parts_at(self, entries: Entries, labels: Ints, width: int) -> Floats:
        return self._copies.parts_at(entries, labels, width)

    def labels_of_parts(self, entries: Entries) -> Ints:
        return self._copies.labels_of_parts(entries)

    def entry_width(self, k: int) -> int:
        return self._copies.entry_width(k)


def _by_coordinate(labels: Ints, width: int) -> Ints:
    each = labels.repeat(width, axis=0)
    each[:, 2] = each[:, 2] * width + np.tile(np.arange(width), len(labels))
    return each
