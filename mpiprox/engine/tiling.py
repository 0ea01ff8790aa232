"""Building a rank's users into tiles."""

import numpy as np

from mpiprox.algorithms.assumptions import Survey
from mpiprox.algorithms.tile import Tile
from mpiprox.arrays import Ints
from mpiprox.engine.study import Study
from mpiprox.operators.set_stack import Labels
from mpiprox.parallel.courier import TeamCourier
from mpiprox.parallel.layout import Layout
from mpiprox.parallel.team import Team
from mpiprox.problems.problem import ProblemOnRows
from mpiprox.readers.examples import Parcels

# Large enough to hide the Python calls, and small enough that some tiles need no message.
_TILE_BYTES = 2_000_000
_MOST_USERS_IN_A_TILE = 1024


def _tile_members(layout: Layout, study: Study) -> list[Ints]:
    """If a rank's users fall into a few stretches with and without neighbours on other ranks, the
    tiles follow these, so that the second kind can be worked on while messages travel."""
    own, graph, owner = layout.own_users, study.network.graph, layout.group.owner
    user_bytes = 8 * len(layout.group.samples) * study.problem.dimension
    waits = np.zeros(graph.users, dtype=bool)
    waits[graph.receiver[owner[graph.receiver] != owner[graph.sender]]] = True
    changes = np.flatnonzero(waits[own[1:]] != waits[own[:-1]]) + 1
    worth_it = len(changes) * _TILE_BYTES <= 8 * len(own) * user_bytes
    size = np.clip(_TILE_BYTES // user_bytes, 1, _MOST_USERS_IN_A_TILE)
    stretches = np.split(own, changes) if worth_it else [own]
    return [part for users in stretches for part in np.array_split(users, -(-len(users) // size))]


def _deal_rows(team: Team, layout: Layout, problem: ProblemOnRows) -> None:
    """Root has read the data, and sends each rank the rows of its own users."""
    courier, source = TeamCourier(team), problem.examples.take
    if team.is_root:
        for rank in range(1, team.size):
            for user in layout.holdings[rank][0].tolist():
                if rows := problem.rows_of(user):
                    courier.send(source(*rows), rank)
        return
    assert isinstance(source, Parcels)
    for user in layout.own_users.tolist():
        if rows := problem.rows_of(user):
            source.add(*rows, courier.receive())


def build_tiles(team: Team, layout: Layout, study: Study) -> tuple[list[Tile], Survey]:
    """This rank's tiles; and a survey, which on root is of all ranks' users."""
    problem, keys, first = study.problem, study.keys, 0
    survey = Survey({need for run in study.runs for need in run.method.needs})
    tiles = []
    if isinstance(problem, ProblemOnRows) and team.size > 1:
        _deal_rows(team, layout, problem)
    for numbers in _tile_members(layout, study):
        users = [problem.build(number) for number in numbers.tolist()]
        for number, user in zip(numbers.tolist(), users, strict=True):
            survey.note(study.network.graph.name(number), user)
        labels, rows = (
            Labels(keys.seed, numbers, layout.group.samples),
            slice(first, first + len(users)),
        )
        tiles.append(Tile(users, labels, rows, problem.dimension, keys.projections))
        first = rows.stop
    for found in team.collect([survey.first, survey.least_chance]):
        survey.absorb(*found)
    return tiles, survey
