"""How many groups of ranks would be fastest, by a model of what a study costs.

More groups send fewer and shorter messages. But they share the samples out less evenly, and each
repeats what is done once for a user: building it, and calling its operators in Python.
"""

from dataclasses import dataclass

import numpy as np

from mpiprox.common.arrays import Ints
from mpiprox.engine.memory import memory_shortage
from mpiprox.engine.study import Study
from mpiprox.network.graph import Graph, distinct
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.partition import Partition, possible_groups, shares
from mpiprox.runtime.tile import Tile

# Costs in seconds. Only orders of magnitude matter; the scaling benchmark measures the first four.
_ITERATION = 5e-6
_UPDATING_A_NUMBER = 1e-9
_MESSAGE = 11e-6
_SENDING_A_BYTE = 0.2e-9
_PYTHON_CALL = 5e-6
_BUILDING_A_USER = 50e-6
_BUILDING_A_BYTE = 2e-9
#: More groups are worth a hint if they are faster by this factor, and by this many seconds.
_HINT_FACTOR = 1.5
_HINT_SECONDS = 0.2


@dataclass(frozen=True)
class Forecast:
    """The fastest number of groups, and the seconds that the study should take with it."""

    groups: int
    seconds: float
    #: With the groups as they are.
    seconds_now: float

    def hint(self) -> str | None:
        if self.seconds_now < max(_HINT_FACTOR * self.seconds, self.seconds + _HINT_SECONDS):
            return None
        return (
            f"--groups auto would share the samples out among {self.groups} groups of ranks; that "
            "should be much faster, and the result is the same"
        )


def fastest_groups(
    comm: Communicator, study: Study, partition: Partition, tiles: list[Tile], bytes_per_user: int
) -> Forecast:
    """On root, whose tiles stand for all users."""
    users, samples, _ = study.shape
    model = _CostModel(comm, study, tiles, bytes_per_user)
    now = len(partition.groups)
    possible = possible_groups(comm.size, users, samples)
    seconds = {now: model.seconds(now, partition)}
    for groups in possible:
        is_even = comm.size % groups == 0 or groups == possible[-1]
        if groups <= now or not is_even:
            continue
        if not memory_shortage(comm, study.shape, study.copies, groups, bytes_per_user):
            seconds[groups] = model.seconds(groups, None)
    best = min(seconds, key=seconds.__getitem__)
    return Forecast(best, seconds[best], seconds[now])


class _CostModel:
    """Estimates a study's seconds for any number of groups, from root's own users."""

    def __init__(
        self, comm: Communicator, study: Study, tiles: list[Tile], bytes_per_user: int
    ) -> None:
        self._comm = comm
        self._study = study
        calls = np.sum([tile.python_calls() for tile in tiles], axis=0)
        for_all_samples, for_each_point = calls / sum(tile.size for tile in tiles)
        self._per_user = _PYTHON_CALL * for_all_samples
        self._per_point = (
            _PYTHON_CALL * for_each_point + _UPDATING_A_NUMBER * study.problem.dimension
        )
        self._building = _BUILDING_A_USER + _BUILDING_A_BYTE * bytes_per_user

    def seconds(self, groups: int, partition: Partition | None) -> float:
        """Those of the slowest group. Without a partition, its users are placed in order."""
        users, samples, _ = self._study.shape
        split = shares(self._comm.size, samples, groups)
        slowest = 0.0
        for ranks, own_samples in {(len(ranks), len(own)) for ranks, own in split}:
            owner = np.arange(users) * ranks // users
            if partition:
                group = next(group for group in partition.groups if len(group.ranks) == ranks)
                owner = group.owner - group.ranks.start
            slowest = max(slowest, self._of_group(owner, own_samples))
        return slowest

    def _of_group(self, owner: Ints, samples: int) -> float:
        study = self._study
        users = np.bincount(owner).max()
        messages, estimates = busiest_inbox(study.network.usual_links, owner)
        iteration = _ITERATION + users * (self._per_user + samples * self._per_point)
        if messages:
            # On a shared core, a rank that waits for a message also waits for its next turn.
            iteration += self._comm.nap + messages * _MESSAGE
            iteration += estimates * 8 * samples * study.problem.dimension * _SENDING_A_BYTE
        return float(users * self._building + len(study.runs) * study.keys.iterations * iteration)


def busiest_inbox(links: Graph, owner: Ints) -> tuple[int, int]:
    """The most messages that any rank receives in a round, and the most users' estimates."""
    ranks = owner.max() + 1
    receiving = owner[links.receiver]
    crosses = receiving != owner[links.sender]
    rank, sender = np.divmod(
        distinct((receiving * links.users + links.sender)[crosses]), links.users
    )
    messages = distinct(rank * ranks + owner[sender]) // ranks
    return int(np.bincount(messages).max(initial=0)), int(np.bincount(rank).max(initial=0))
