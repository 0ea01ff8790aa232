"""Runs whose solution is far from 1 in size, where the data give no warning of that."""

import cvxpy as cp
import numpy as np
import pytest

import mpiprox as mp
from tests.helpers.runs import OPTIMAL

#: The corners of a triangle with a right angle, and the point with the least sum of distances.
CORNERS, FERMAT = np.array([[0.0, 0], [1, 0], [0, 1]]), np.full(2, (3 - 3**0.5) / 6)


class Disc(mp.ConvexSet):
    """A ball whose size the methods cannot see."""

    def __init__(self, centre, radius):
        self.centre, self.radius = np.array(centre), radius

    def project(self, x):
        away = x - self.centre
        length = np.linalg.norm(away)
        return x if length <= self.radius else self.centre + away * (self.radius / length)


#: The users in some unit, and their solution in that unit.
KINDS = {
    "distances": (lambda u: [mp.User(mp.EuclideanNorm(1, u * c)) for c in CORNERS], FERMAT),
    "a loose box": (
        lambda u: [mp.User(mp.WeightedL1(1, [u * c, -u * c]), mp.Box(-1, 1)) for c in (1, 2, 7)],
        [2, -2],
    ),
    "zero inside": (
        lambda u: [mp.User(mp.Linear([3, 4])), mp.User(sets=Disc([0, 0], 5 * u))],
        [-3, -4],
    ),
    "zero outside": (
        lambda u: [mp.User(mp.EuclideanNorm()), mp.User(sets=Disc([6 * u, 8 * u], 5 * u))],
        [3, 4],
    ),
    "squares": (
        lambda u: [
            mp.User(mp.LeastSquares(np.eye(2), [6 * u, 8 * u])),
            mp.User(sets=Disc([0, 0], 5 * u)),
        ],
        [3, 4],
    ),
}


def solved(users, algorithm):
    keys = {"tolerance": 1e-6, "iterations": 4000, "samples": 1}
    return mp.Experiment(mp.Problem(users, 2), algorithm=algorithm, **keys).run()[algorithm]


@pytest.mark.parametrize("algorithm", ["pdhg", "primal-dual"])
@pytest.mark.parametrize("unit", [1e-9, 1e-12])
def test_a_tiny_solution_is_found_before_a_run_is_called_optimal(algorithm, unit):
    converged = 0
    for kind, (users, solution) in KINDS.items():
        run = solved(users(unit), algorithm)
        np.testing.assert_allclose(run.solution / unit, solution, rtol=1e-3, err_msg=kind)
        assert run.status == OPTIMAL or unit < 1e-9, kind
        converged += run.status == OPTIMAL
    assert converged > len(KINDS) / 2


@pytest.mark.parametrize("algorithm", ["pdhg", "primal-dual"])
def test_a_run_stops_if_the_solution_and_its_value_are_zero(algorithm):
    cone = mp.HalfSpaces([[-1, -0.1], [-0.1, -1]], 0)
    run = solved([mp.User(mp.Linear([1, 2]), start=[1, 2]), mp.User(sets=cone)], algorithm)
    assert run.status == OPTIMAL
    assert np.abs(run.solution).max() < 1e-6


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e3, 1e9])
def test_proxes_and_projections_by_cvxpy_in_any_unit(unit):
    x, turn, point = cp.Variable(2), np.array([[0.6, 0.8], [-0.8, 0.6]]), unit * np.array([3.0, 4])
    user = mp.from_cvxpy(x, cp.norm(turn @ x), [cp.norm(turn @ x) <= unit])
    np.testing.assert_allclose(user.objective.prox(point, unit), 0.8 * point, rtol=1e-4)
    for far in 1, 1000:
        np.testing.assert_allclose(user.sets[0].project(far * point), point / 5, rtol=1e-3)
