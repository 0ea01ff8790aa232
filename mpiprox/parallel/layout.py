"""Which users and samples each rank holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiprox.arrays import Ints, offsets
from mpiprox.errors import InputError
from mpiprox.network.network import Network
from mpiprox.parallel.team import Team


@dataclass(frozen=True, eq=False)
class Group:
    """Ranks that hold all users between them, for some of the samples."""

    ranks: range
    samples: range
    owner: Ints


class Layout:
    """One group, unless there are more ranks than users."""

    def __init__(self, team: Team, network: Network, samples: int) -> None:
        self.users, self.samples = network.users, samples
        count = -(-team.size // self.users)
        if count > samples:
            raise InputError(
                f"{team.size} ranks are too many: {self.users} users with {samples} "
                f"sample{'s' * (samples > 1)} give work to at most {self.users * samples}"
            )
        first_rank = np.arange(count + 1) * team.size // count
        # Each group gets one sample, and its share of the rest.
        first_sample = np.arange(count + 1) + first_rank * (samples - count) // team.size
        sizes = np.diff(first_rank).tolist()
        placed = None
        if team.is_root:
            from mpiprox.network.placement import place

            placed = {size: place(network.usual_links, size).tolist() for size in set(sizes)}
        placed = team.share(placed)
        self.groups = [
            Group(
                range(first_rank[n], first_rank[n + 1]),
                range(first_sample[n], first_sample[n + 1]),
                first_rank[n] + np.array(placed[str(size)]),
            )
            for n, size in enumerate(sizes)
        ]
        self.group = next(group for group in self.groups if team.rank in group.ranks)
        self.own_users = np.flatnonzero(self.group.owner == team.rank)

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
