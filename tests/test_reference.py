"""The central reference, whatever the units of x and of the objective."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import linprog

import mpiprox as mp


def normal(rng, *shape):
    return rng.normal(size=shape)


def labels(rng):
    return np.sign(normal(rng, 8))


#: A user whose solution is proportional to the unit, and whose optimal value does not depend on it.
KINDS = {
    "balls": lambda rng, unit: mp.User(
        mp.WeightedL1(rng.random(4) / unit, 3 * unit * normal(rng, 4)),
        mp.Balls(0.1 * unit * normal(rng, 3, 4), np.full(3, unit)),
    ),
    "lasso": lambda rng, unit: mp.User(
        mp.LeastSquares(normal(rng, 8, 4) / unit, normal(rng, 8)) + mp.WeightedL1(0.1 / unit)
    ),
    "lad": lambda rng, unit: mp.User(
        mp.AbsoluteDeviation(normal(rng, 8, 4), unit * normal(rng, 8)) / unit
    ),
    "svm": lambda rng, unit: mp.User(
        mp.Hinge(normal(rng, 8, 4) / unit, labels(rng)) + mp.ElasticNet(0, unit**-2)
    ),
    "logistic": lambda rng, unit: mp.User(
        mp.Logistic(normal(rng, 8, 4) / unit, labels(rng)) + mp.ElasticNet(0, unit**-2)
    ),
    "facility": lambda rng, unit: mp.User(
        mp.EuclideanNorm(1 / unit, unit * normal(rng, 4)), mp.Simplex(unit)
    ),
    "quadratic": lambda rng, unit: mp.User(
        mp.Quadratic(np.diag(1 + rng.random(4)) / unit**2, -rng.random(4) / unit), mp.Box(0, np.inf)
    ),
    "nuclear norm": lambda rng, unit: mp.User(
        mp.NuclearNorm((2, 2), 0.1 / unit) + mp.Huber(unit, unit * normal(rng, 4)) / unit**2
    ),
}


def reference(*users, d=4):
    return mp.solve_centrally(mp.Problem(len(users), d, users.__getitem__))


@pytest.mark.parametrize("kind", KINDS)
def test_a_change_of_units_changes_nothing_else(kind):
    def solved(unit, cost):
        users = [KINDS[kind](np.random.default_rng(i), unit) for i in range(3)]
        return reference(*(mp.User(cost * user.objective, user.sets) for user in users))

    usual = solved(1.0, 1.0)
    for unit, cost in (1, 1e-9), (1, 1e9), (1e-9, 1), (1e3, 1), (1e9, 1), (1e6, 1e12):
        found = solved(float(unit), cost)
        assert found.value / cost == pytest.approx(usual.value, rel=1e-7)
        assert np.linalg.norm(found.x / unit - usual.x) <= 1e-3 * np.linalg.norm(usual.x)


@given(seed=st.integers(0, 1000), length=st.integers(-10, 10), cost=st.integers(-12, 12))
def test_linear_programs_have_the_optimum_of_the_simplex_method(seed, length, cost):
    rng = np.random.default_rng(seed)
    prices, rows, bounds = normal(rng, 4), normal(rng, 12, 4), rng.uniform(1, 2, 12)
    best, unit = linprog(prices, rows, bounds, bounds=(-5, 5)), 10.0**length
    sets = [mp.HalfSpaces(rows, unit * bounds), mp.Box(-5 * unit, 5 * unit)]
    found = reference(mp.User(mp.Linear(10.0**cost * prices), sets))
    assert found.value / (unit * 10.0**cost) == pytest.approx(best.fun, rel=1e-7)


def test_balls_far_from_the_origin():
    place = np.array([5e5, 4e6])
    balls = mp.Balls(place + np.array([[-3, 0], [3, 0]]), [5, 5])
    found = reference(mp.User(mp.EuclideanNorm(1, place + np.array([0, 10])), balls), d=2)
    np.testing.assert_allclose(found.x - place, [0, 4], atol=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_no_optimum_and_an_optimum_of_zero_in_any_unit(unit):
    apart = [mp.Box(unit, 2 * unit), mp.Box(-unit, 0.99 * unit)]
    assert reference(mp.User(sets=apart)).status == "infeasible"
    assert reference(mp.User(mp.WeightedL1(), apart)).status == "infeasible"
    slope = mp.Linear(np.full(4, unit))
    assert reference(mp.User(slope, mp.Box(-np.inf, 1))).status == "unbounded"
    site = unit * np.arange(1.0, 5)
    for f in mp.EuclideanNorm(1, site), mp.LeastSquares(np.eye(4), site):
        np.testing.assert_allclose(reference(mp.User(f)).x, site, rtol=1e-6)


@pytest.mark.parametrize("kind", ["lad", "facility"])
@pytest.mark.parametrize("unit", [1e-9, 1])
@pytest.mark.parametrize("ratio", [1e6, 1e12, 1e16])
def test_a_bound_far_beyond_the_solution_never_gives_a_wrong_answer(kind, unit, ratio):
    objectives = [KINDS[kind](np.random.default_rng(i), unit).objective for i in range(3)]
    free, box = reference(*map(mp.User, objectives)), mp.Box(-ratio * unit, ratio * unit)
    try:
        found = reference(*(mp.User(f, box) for f in objectives))
    except mp.RunError:
        assert ratio > 1e9
    else:
        assert found.value == pytest.approx(free.value, rel=1e-5)


@given(seed=st.integers(0, 10_000))
@example(seed=4).via("no point is feasible, and yet a direction descends without end")
def test_linear_programs_have_the_status_of_the_simplex_method(seed):
    rng = np.random.default_rng(seed)
    prices, rows, bounds = normal(rng, 4), normal(rng, 5, 4), normal(rng, 5)
    rows[:, :2] *= rng.random((5, 2)) < 0.3
    status = "infeasible"
    if linprog(0 * prices, rows, bounds, bounds=(0, None)).success:
        status = "optimal" if linprog(prices, rows, bounds).success else "unbounded"
    units = 10 ** rng.uniform(-3, 3, 4)
    sets = [mp.HalfSpaces(rows / units, bounds), mp.Box(0, np.inf)]
    assert reference(mp.User(mp.Linear(prices / units), sets)).status == status
