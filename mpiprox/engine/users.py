"""Building a rank's users into tiles, and what they show of the paper's assumptions."""

from dataclasses import asdict, dataclass

import numpy as np

from mpiprox.algorithms.tile import Tile
from mpiprox.arrays import Ints
from mpiprox.engine.study import Study
from mpiprox.network.checks import Finding
from mpiprox.operators.balls import Balls
from mpiprox.operators.convex_set import ObservedSets
from mpiprox.operators.set_stack import Labels
from mpiprox.parallel.layout import Layout
from mpiprox.parallel.team import Team
from mpiprox.problems.problem import User

# Large enough to hide the Python calls, and small enough that some tiles need no message.
_TILE_BYTES = 2_000_000
_MOST_USERS_IN_A_TILE = 1024


@dataclass
class _Survey:
    """Each text is about the first user to which it applies."""

    least_chance: float = 1.0
    never_drawn: str = ""
    observed: str = ""
    inexact: str = ""
    unbounded: str = ""
    disjoint: str = ""

    def note(self, name: str, user: User) -> None:
        if user.probabilities is not None and not user.probabilities.all():
            number = user.probabilities.argmin() + 1
            self.never_drawn = self.never_drawn or f"user {name} never draws its set {number}"
        chance = 1 / max(user.count, 1) if user.probabilities is None else user.probabilities.min()
        self.least_chance = min(self.least_chance, float(chance))
        if not user.objective.lipschitz:
            self.unbounded = self.unbounded or f"{type(user.objective).__name__} of user {name}"
        for part in user.sets:
            if isinstance(part, ObservedSets):
                self.observed = self.observed or f"user {name}"
            elif not part.exact:
                self.inexact = self.inexact or f"{type(part).__name__} of user {name}"
            elif isinstance(part, Balls) and part.count > 1 and not self.disjoint:
                apart = np.linalg.norm(part.centres - part.centres[0], axis=1)
                if (apart > (1 + 1e-12) * (part.radii + part.radii[0])).any():
                    self.disjoint = f"two balls of user {name} do not meet"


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


def build_tiles(team: Team, layout: Layout, study: Study) -> tuple[list[Tile], list[Finding]]:
    """This rank's tiles; and on root, the findings about all ranks' users."""
    problem, samples, survey = study.problem, layout.group.samples, _Survey()
    tiles = []
    for numbers in _tile_members(layout, study):
        users = [problem.build(number) for number in numbers.tolist()]
        for number, user in zip(numbers.tolist(), users, strict=True):
            survey.note(study.network.graph.name(number), user)
        labels = Labels(study.seed, numbers, samples)
        tiles.append(Tile(users, labels, problem.dimension, study.projections))
        for run in study.runs:
            run.algorithm.accept_users(tiles[-1])
    surveys = [_Survey(**fields) for fields in team.collect(asdict(survey))]
    return tiles, _findings(surveys) if team.is_root else []


def _findings(surveys: list[_Survey]) -> list[Finding]:
    def first(field: str) -> str:
        return next(filter(None, (getattr(survey, field) for survey in surveys)), "")

    least = min(survey.least_chance for survey in surveys)
    draws = Finding("draws", "holds", f"every set has probability at least {least:.3g}")
    if first("never_drawn"):
        draws = Finding("draws", "fails", first("never_drawn"))
    elif first("observed"):
        draws = Finding("draws", "not checkable", f"the sets of {first('observed')} are observed")

    exact = Finding("projections", "holds", "every set has a metric projection")
    if first("inexact"):
        detail = f"{first('inexact')} is no metric projection; the paper's proof does not cover it"
        exact = Finding("projections", "fails", detail, binding=False)

    bounded = Finding("bounded subgradients", "holds", "every objective is Lipschitz")
    if first("unbounded"):
        detail = f"{first('unbounded')} is not known to be Lipschitz; bounded sets would suffice"
        bounded = Finding("bounded subgradients", "not checkable", detail)

    common = Finding("a common point", "not checkable", "`mpiprox reference` decides it")
    if first("disjoint"):
        detail = f"the sets have no common point: {first('disjoint')}"
        common = Finding("a common point", "fails", detail, binding=False)
    detail = "it holds if all sets are polyhedral, or if their intersection has an interior point"
    return [draws, exact, bounded, common, Finding("regularity", "not checkable", detail)]
