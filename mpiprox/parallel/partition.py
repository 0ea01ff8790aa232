"""Which users and samples each rank holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiprox.common.arrays import Ints, offsets
from mpiprox.common.errors import InputError
from mpiprox.network.network import Network
from mpiprox.parallel.communicator import Communicator


@dataclass(frozen=True, eq=False)
class Group:
    """Consecutive ranks that hold all users between them, for some of the samples."""

    ranks: range
    samples: range
    #: Each user's rank, as numbered in the whole communicator.
    owner: Ints


def possible_groups(ranks: int, users: int, samples: int) -> range:
    """The numbers of groups that give every rank a user, and every group a rank and a sample."""
    fewest = -(-ranks // users)
    if fewest > samples:
        raise InputError(
            f"{ranks} ranks are too many: {users} users with {_counted(samples, 'sample')} give "
            f"work to at most {users * samples}"
        )
    return range(fewest, min(ranks, samples) + 1)


def shares(ranks: int, samples: int, groups: int) -> list[tuple[range, range]]:
    """Each group's ranks and samples. It gets one sample, and the rest go by its ranks."""
    first_rank = [n * ranks // groups for n in range(groups + 1)]
    first_sample = [n + rank * (samples - groups) // ranks for n, rank in enumerate(first_rank)]
    return [(range(*first_rank[n : n + 2]), range(*first_sample[n : n + 2])) for n in range(groups)]


class Partition:
    """Which rank owns which user, and for which samples.

    The ranks form a grid in two directions. The samples, which are independent, are split among
    groups of ranks. Within a group the users are split by graph partitioning, and neighbours'
    messages and network-wide sums stay inside it. By default there is one group, unless there are
    more ranks than users.

    Each (user, sample) has exactly one owner, and every rank owns some. Making a partition is
    collective. Every rank knows all of it, and it never changes.
    """

    def __init__(
        self,
        comm: Communicator,
        network: Network,
        samples: int,
        groups: int | None,
        in_order: bool = False,
    ) -> None:
        """Without a number of `groups`, there are as few as possible. With `in_order`, each rank
        gets consecutive users, whatever the network."""
        #: How many users and samples there are on all ranks together.
        self.users = network.users
        self.samples = samples
        possible = possible_groups(comm.size, self.users, samples)
        if groups is not None and groups not in possible:
            allowed = f"{possible[0]} to {possible[-1]}" if len(possible) > 1 else possible[0]
            raise InputError(
                f"groups is {groups}, but {_counted(comm.size, 'rank')} can form only {allowed} "
                f"with {_counted(self.users, 'user')} and {_counted(samples, 'sample')}: every "
                "group needs a rank and a sample, and every rank a user"
            )
        split = shares(comm.size, samples, groups or possible[0])
        sizes = sorted({len(ranks) for ranks, _ in split})
        owners = {size: _owners(comm, network, size, in_order) for size in sizes}
        self.groups = [Group(ranks, own, ranks.start + owners[len(ranks)]) for ranks, own in split]
        #: This rank's group.
        self.group = next(group for group in self.groups if comm.rank in group.ranks)
        #: The global numbers of this rank's users, ascending. Its arrays by user have this order.
        self.own_users = np.flatnonzero(self.group.owner == comm.rank)

    @cached_property
    def by_rank(self) -> list[tuple[Ints, slice]]:
        """For each rank in order, its users and its samples."""
        found = []
        for group in self.groups:
            samples = slice(group.samples.start, group.samples.stop)
            by_rank = np.argsort(group.owner, kind="stable")
            ends = offsets(np.bincount(group.owner - group.ranks.start))
            found += [(users, samples) for users in np.split(by_rank, ends[1:-1])]
        return found


def _owners(comm: Communicator, network: Network, ranks: int, in_order: bool) -> Ints:
    """Each user's rank within a group of that many. Root works it out, and broadcasts it."""
    if in_order or ranks in (1, network.users):
        return np.arange(network.users) * ranks // network.users
    owner = np.empty(network.users, np.int64)
    if comm.is_root:
        from mpiprox.network.placement import place

        owner[...] = place(network.usual_links, ranks)
    comm.barrier()
    comm.broadcast_array(owner)
    return owner


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
