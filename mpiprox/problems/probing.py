"""What a problem's users do at a few fixed points, to tell two problems apart without their code.

That is a heuristic: a change that none of the points feels is missed. Result files hold the sums
of `probe`, so its points and weights must stay as they are.
"""

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.kernels import streams
from mpiprox.operators.objective_stack import ObjectiveStack, stack_objectives
from mpiprox.operators.set_stack import Labels, SetStack, stack_sets
from mpiprox.problems.problem import User

#: The points are these multiples of one random direction: near and far, and on opposite sides.
PROBE_SIZES = 0.01, 1, -1, 1000, -1000
#: A library's functions may differ in their last digits from one host to the next.
_TOLERANCE = 1e-8


def probe(objective: ObjectiveStack, sets: SetStack, numbers: Ints, users: int, d: int) -> Floats:
    """A row for each user: the size of f_i, and the distance to its sets, at each point."""
    direction = 0.5 + streams.uniform(0, "trial", 0, count=d)
    found = np.zeros((2, len(PROBE_SIZES), len(numbers)))
    for n, size in enumerate(PROBE_SIZES):
        points = np.tile(size * direction, (len(numbers), 1, 1))
        with np.errstate(all="ignore"):
            found[0, n] = objective.value(points)[:, 0]
            found[1, n] = sets.project_cyclically(points)[1][:, 0]
    sizes = np.where(np.isfinite(found), np.abs(found), 0).reshape(-1, len(numbers)).T
    # Each user has its own weight, so that the sums change if two users swap places.
    return (1 + numbers[:, None] / users) * sizes


def probe_users(users: list[User], d: int, seed: int) -> list[float]:
    """The sums over all users. It is empty if a user's code cannot take the points."""
    try:
        rows = probe(*_stacked(users, d, 1, seed), np.arange(len(users)), len(users), d)
    except Exception:
        return []
    return rows.sum(axis=0).tolist()


def evaluate(users: list[User], points: Floats, seed: int) -> tuple[Floats, Floats]:
    """f_i, and the distance to the user's sets, at points of shape (users, samples, d)."""
    objective, sets = _stacked(users, points.shape[2], points.shape[1], seed)
    return objective.value(points), sets.project_cyclically(points)[1]


def _stacked(users: list[User], d: int, samples: int, seed: int) -> tuple[ObjectiveStack, SetStack]:
    labels = Labels(seed, np.arange(len(users)), range(samples))
    objective = stack_objectives([user.objective for user in users], d)
    return objective, stack_sets([user.sets for user in users], labels, d)


def probes_differ(sums: list[float], stored: list[float]) -> bool:
    return bool(sums and stored) and not np.allclose(sums, stored, _TOLERANCE, atol=0)
