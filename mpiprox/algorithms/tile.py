"""A few users with all their samples: the unit that an algorithm updates."""

from typing import Any

from mpiprox.algorithms.draws import Draws
from mpiprox.arrays import Floats
from mpiprox.operators.objective import Step
from mpiprox.operators.objective_stack import stack_objectives
from mpiprox.operators.set_stack import Labels, PythonPiece, SetStack
from mpiprox.problems.problem import User


class Tile:
    """What an algorithm sees. Arrays have shape (users, samples, d).

    `prox`, `descend` and `project` overwrite their argument and return it.
    """

    #: The current estimates x(k), which must not be changed.
    x: Floats
    #: Whatever the algorithm's `start` returned.
    state: Any

    def __init__(self, users: list[User], labels: Labels, dimension: int, projections: int) -> None:
        self.labels, self.projections = labels, projections
        self.objective = stack_objectives([user.objective for user in users], dimension)
        self.sets = SetStack([user.sets for user in users], labels)
        self.draws = Draws(self.sets, [user.probabilities for user in users], labels)
        in_python = any(isinstance(piece, PythonPiece) for piece in self.sets.pieces)
        self.on_kernels = self.objective.on_kernels and not in_python
        self.starts = {n: user.start for n, user in enumerate(users) if user.start is not None}

    def prox(self, v: Floats, step: Step) -> Floats:
        """prox_{step f_i}(v_i)."""
        return self.objective.prox(v, step)

    def descend(self, v: Floats, step: Step) -> Floats:
        """v_i − step g_i, for a subgradient g_i of f_i at v_i."""
        return self.objective.descend(v, step)

    def project(self, v: Floats, k: int) -> Floats:
        """The projection onto the set Ω_i(k), or onto each of a mini-batch in turn."""
        for draw in range(k * self.projections, (k + 1) * self.projections):
            for piece, index in self.draws.at(draw):
                piece.project(v, index, draw)
        return v
