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
    """Ranks that hold all users between them, for some of the samples."""

    ranks: range
    samples: range
    owner: Ints


def possible_groups(ranks: int, users: int, samples: int) -> range:
    """Every rank needs a user, and every group a rank and a sample."""
    fewest = -(-ranks // users)
    if fewest > samples:
        raise InputError(
            f"{ranks} ranks are too many: {users} users with {_counted(samples, 'sample')} give "
            f"work to at most {users * samples}"
        )
    return range(fewest, min(ranks, samples) + 1)


def shares(ranks: int, samples: int, groups: int) -> list[tuple[range, range]]:
    """Each group's ranks and samples. It gets one sample, and its share of the rest."""
    first_rank = [n * ranks // groups for n in range(groups + 1)]
    first_sample = [n + rank * (samples - groups) // ranks for n, rank in enumerate(first_rank)]
    return [(range(*first_rank[n : n + 2]), range(*first_sample[n : n + 2])) for n in range(groups)]


class Partition:
    def __init__(
        self, comm: Communicator, network: Network, samples: int, groups: int | None
    ) -> None:
        """Without a number of `groups`, there are as few as possible."""
        self.users, self.samples = network.users, samples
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
        placed = {size: _placed(comm, network, size) for size in sizes}
        self.groups = [Group(ranks, own, ranks.start + placed[len(ranks)]) for ranks, own in split]
        self.group = next(group for group in self.groups if comm.rank in group.ranks)
        self.own_users = np.flatnonzero(self.group.owner == comm.rank)

    @cached_property
    def holdings(self) -> list[tuple[Ints, slice]]:
        """Every rank's users and samples."""
        found = []
        for group in self.groups:
            samples = slice(group.samples.start, group.samples.stop)
            by_rank = np.argsort(group.owner, kind="stable")
            ends = offsets(np.bincount(group.owner - group.ranks.start))
            found += [(users, samples) for users in np.split(by_rank, ends[1:-1])]
        return found


def _placed(comm: Communicator, network: Network, ranks: int) -> Ints:
    """Each user's rank within a group of that many."""
    if ranks in (1, network.users):
        return np.arange(network.users) % ranks
    owner = np.empty(network.users, np.int64)
    if comm.is_root:
        from mpiprox.network.placement import place

        owner[...] = place(network.usual_links, ranks)
    comm.allreduce_max()
    comm.broadcast_array(owner)
    return owner


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
