"""What a problem's users do at a few fixed points, to tell two problems apart without their code.

That is a heuristic: a change that none of the points feels is missed. Result files hold the sums
of the probes, so their points and weights must stay as they are.
"""

import zlib

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.kernels import streams
from mpiprox.operators.objective_stack import ObjectiveStack, stack_objectives
from mpiprox.operators.set_stack import Labels, SetStack, stack_sets
from mpiprox.problems.coupling import Coupling
from mpiprox.problems.gathered import GatheredProblem
from mpiprox.problems.user import User

#: The points are these multiples of one random direction: near and far, and on opposite sides.
PROBE_SIZES = 0.01, 1, -1, 1000, -1000
#: A library's functions may differ in their last digits from one host to the next.
_TOLERANCE = 1e-8
#: The fractional parts of its multiples are spread evenly, and all differ.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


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


def probe_holdings(user: User, number: int, users: int) -> Floats:
    """For a local problem, more of a user's row: what it holds, and what it contributes."""
    places = [[user.auxiliaries], [-1] if user.coordinates is None else user.coordinates]
    values = constants = np.empty(0)
    if own := user.contribution:
        places += [own.rows, own.ends, own.columns]
        values = own.values
        constants = own.constants
    fingerprint = zlib.crc32(np.concatenate(places, dtype="<i8").tobytes()) / 2**32
    return (1 + number / users) * np.array([fingerprint, *_sizes(values), *_sizes(constants)])


def probe_coupling(coupling: Coupling | None) -> list[float]:
    """For a local problem, what follows the sums over its users."""
    if coupling is None:
        return []
    found = []
    for bounds in coupling.bounds(coupling.rows or 1):
        is_finite = np.isfinite(bounds)
        # Zero and an infinite bound differ only in the second of these.
        found += [*_sizes(np.where(is_finite, bounds, 0)), _sizes(1.0 * is_finite)[0]]
    return found


def _sizes(values: Floats) -> list[float]:
    """The positive and the negative part, each added up with a weight for each position."""
    weighted = values * (1 + np.arange(len(values)) * _GOLDEN_RATIO % 1)
    return [float(weighted[values > 0].sum()), float(np.abs(weighted[values < 0]).sum())]


def probe_users(problem: GatheredProblem, seed: int) -> list[float]:
    """The sums over all users. It is empty if a user's code cannot take the points."""
    users = problem.users
    widths = np.array([user.width(problem.dimension) for user in users])
    rows = []
    try:
        for width in np.unique(widths).tolist():
            numbers = np.flatnonzero(widths == width)
            rows.append(
                probe(*_stacked(users, numbers, width, 1, seed), numbers, len(users), width)
            )
    except Exception:
        return []
    sums = np.concatenate(rows).sum(axis=0).tolist()
    if not problem.is_local:
        return sums
    holdings = [probe_holdings(user, number, len(users)) for number, user in enumerate(users)]
    return [*sums, *np.sum(holdings, axis=0).tolist(), *probe_coupling(problem.coupling)]


def evaluate(users: list[User], points: Floats, seed: int) -> tuple[Floats, Floats]:
    """f_i, and the distance to the user's sets, at points of shape (users, samples, d)."""
    _, samples, d = points.shape
    objective, sets = _stacked(users, np.arange(len(users)), d, samples, seed)
    return objective.value(points), sets.project_cyclically(points)[1]


def _stacked(
    users: list[User], numbers: Ints, d: int, samples: int, seed: int
) -> tuple[ObjectiveStack, SetStack]:
    """Those of the users with these numbers, whose operators all take d coordinates."""
    chosen = [users[number] for number in numbers]
    labels = Labels(seed, numbers, range(samples))
    objective = stack_objectives([user.objective for user in chosen], d)
    return objective, stack_sets([user.sets for user in chosen], labels, d)


def probes_differ(sums: list[float], stored: list[float]) -> bool:
    if not sums or not stored:
        return False
    return len(sums) != len(stored) or not np.allclose(sums, stored, _TOLERANCE, atol=0)
