"""Building a rank's users into tiles."""

import itertools

import numpy as np

from mpiprox.common.arrays import Bools, Floats, Ints, aligned_zeros
from mpiprox.engine.study import Study
from mpiprox.operators.objective_stack import ObjectiveStack, SeparableStack, stack_objectives
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.separable import Separable
from mpiprox.operators.set_stack import Labels, SetStack, is_in_tables, stack_balls, stack_sets
from mpiprox.parallel.broadcaster import RankBroadcaster
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.partition import Partition
from mpiprox.problems.problem import ProblemOnRows, User
from mpiprox.problems.repeatable import SecondCalls
from mpiprox.problems.user_arrays import UserArrays, UsersFromArrays
from mpiprox.readers.examples import ReceivedRows
from mpiprox.runtime.assumptions import Survey, any_apart
from mpiprox.runtime.draws import Draws
from mpiprox.runtime.method import traits_of
from mpiprox.runtime.tile import Tile

# Large enough to hide the Python calls, and small enough that some tiles need no message.
_TILE_BYTES = 2_000_000
_MOST_USERS_IN_A_TILE = 2048
# Building a tile takes a few times the memory of its users' data.
_MOST_DATA = 64_000_000
_BYTES_WORTH_A_TILE = 100_000
#: The most draws that are made in advance: for one point, and for all of a rank's.
_MOST_DRAWS_AHEAD, _MOST_DRAWS_KEPT = 50, 2**20


def _tile_members(partition: Partition, study: Study) -> list[Ints]:
    """If a rank's users fall into a few stretches with and without neighbours on other ranks, the
    tiles follow these, so that the second kind can be worked on while messages travel."""
    own, graph, owner = partition.own_users, study.network.graph, partition.group.owner
    user_bytes = 8 * len(partition.group.samples) * study.problem.dimension
    waits = np.zeros(graph.users, dtype=bool)
    waits[graph.receiver[owner[graph.receiver] != owner[graph.sender]]] = True
    changes = np.flatnonzero(waits[own[1:]] != waits[own[:-1]]) + 1
    worth_it = len(changes) * _TILE_BYTES <= 8 * len(own) * user_bytes
    fitting = min(_TILE_BYTES // user_bytes, _MOST_DATA // max(study.problem.bytes_per_user, 1))
    size = np.clip(fitting, 1, _MOST_USERS_IN_A_TILE)
    stretches = np.split(own, changes) if worth_it else [own]
    return [part for users in stretches for part in np.array_split(users, -(-len(users) // size))]


def _deal_rows(comm: Communicator, partition: Partition, problem: ProblemOnRows) -> None:
    """Root has read the data, and sends each rank the rows of its own users."""
    broadcaster, source = RankBroadcaster(comm), problem.examples.take
    if comm.is_root:
        for rank in range(1, comm.size):
            for user in partition.holdings[rank][0].tolist():
                if rows := problem.rows_of(user):
                    broadcaster.send(source(*rows), rank)
        return
    assert isinstance(source, ReceivedRows)
    for user in partition.own_users.tolist():
        if rows := problem.rows_of(user):
            source.add(*rows, broadcaster.receive())


def build_tiles(
    comm: Communicator, partition: Partition, study: Study
) -> tuple[list[Tile], Survey]:
    """This rank's tiles; and a survey, which on root is of all ranks' users."""
    if isinstance(study.problem, ProblemOnRows) and comm.size > 1:
        _deal_rows(comm, partition, study.problem)
    builder = _Builder(partition, study)
    for numbers in _tile_members(partition, study):
        if isinstance(study.problem.user, UsersFromArrays):
            builder.add_arrays(numbers, study.problem.user.arrays_of(numbers))
        else:
            builder.add_users(numbers)
    survey = builder.survey
    for found in comm.gather([survey.first, survey.least_chance]):
        survey.absorb(*found)
    return builder.tiles, survey


class _Builder:
    def __init__(self, partition: Partition, study: Study) -> None:
        self._study, self._samples = study, partition.group.samples
        self.survey = Survey({need for run in study.runs for need in run.method.needs})
        self._second_calls = SecondCalls(study.problem)
        self._keeps_users = any(traits_of(run.method).reads_users for run in study.runs)
        self.tiles: list[Tile] = []
        points = len(partition.own_users) * len(self._samples)
        self._ahead = int(np.clip(_MOST_DRAWS_KEPT // points, 2, _MOST_DRAWS_AHEAD))

    def add_users(self, numbers: Ints) -> None:
        users, d = [*map(self._surveyed, numbers.tolist())], self._study.problem.dimension
        for part in _stretches(np.array([*map(_fuses, users)]), 8 * len(self._samples) * d):
            own, labels = dict(enumerate(users[part])), self._labels(numbers[part])
            self._add(
                stack_objectives([user.objective for user in own.values()], d),
                stack_sets([user.sets for user in own.values()], labels, d),
                labels,
                {
                    n: user.probabilities
                    for n, user in own.items()
                    if user.probabilities is not None
                },
                {n: user.start for n, user in own.items() if user.start is not None},
                users[part] if self._keeps_users else [],
            )

    def add_arrays(self, numbers: Ints, arrays: UserArrays) -> None:
        # To the survey, these users differ only in whether their balls meet.
        for place in sorted({0, int(any_apart(arrays.centres, arrays.radii).argmax())}):
            self._surveyed(int(numbers[place]))
        a, b = table = aligned_zeros((2, *arrays.a.shape))
        table[...], labels = (arrays.a, arrays.b), self._labels(numbers)
        sets = stack_balls(arrays.centres, arrays.radii, labels)
        kept = [*map(arrays.user, range(len(numbers)))] if self._keeps_users else []
        self._add(SeparableStack((a, b, None, None), 0.0), sets, labels, {}, {}, kept)

    def _surveyed(self, number: int) -> User:
        user = self._study.problem.build(number)
        self._second_calls.require_same(number, user)
        self.survey.note(self._study.network.graph.name(number), user)
        return user

    def _labels(self, numbers: Ints) -> Labels:
        return Labels(self._study.keys.seed, numbers, self._samples)

    def _add(
        self,
        objective: ObjectiveStack,
        sets: SetStack,
        labels: Labels,
        probabilities: dict[int, Floats],
        starts: dict[int, Floats],
        kept: list[User],
    ) -> None:
        first = self.tiles[-1].rows.stop if self.tiles else 0
        draws = Draws(sets, probabilities, labels, self._study.keys.projections, self._ahead)
        rows = slice(first, first + len(labels.users))
        self.tiles.append(Tile(objective, sets, draws, starts, rows, kept))


def _fuses(user: User) -> bool:
    return is_plain(user.objective, Separable) and all(map(is_in_tables, user.sets))


def _stretches(fuses: Bools, user_bytes: int) -> list[slice]:
    """A few users that the kernels cannot take in one pass get tiles of their own, if the others
    gain more by that pass than the further tiles cost."""
    changes = (np.flatnonzero(fuses[1:] != fuses[:-1]) + 1).tolist()
    if len(changes) * _BYTES_WORTH_A_TILE > fuses.sum() * user_bytes:
        changes = []
    return [slice(*ends) for ends in itertools.pairwise([0, *changes, len(fuses)])]
