"""The central reference, whatever the units of x and of the objective."""

import itertools

import numpy as np
import pytest
import scipy.sparse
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


def test_a_bound_far_beyond_the_solution_never_gives_a_wrong_answer():
    solved = []
    for kind, unit in itertools.product(["lad", "facility"], [1e-9, 1]):
        objectives = [KINDS[kind](np.random.default_rng(i), unit).objective for i in range(3)]
        free = reference(*map(mp.User, objectives))
        for ratio in 1e3, 1e6, 1e12, 1e16:
            box = mp.Box(-ratio * unit, ratio * unit)
            try:
                found = reference(*(mp.User(f, box) for f in objectives))
            except mp.RunError:
                assert ratio > 1e9, (kind, unit)
                solved.append(False)
            else:
                assert found.value == pytest.approx(free.value, rel=1e-5), (kind, unit, ratio)
                solved.append(True)
    assert sum(solved) > len(solved) / 2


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


@pytest.mark.parametrize("loss", [mp.LeastSquares, mp.AbsoluteDeviation])
@pytest.mark.parametrize("shift", [1e8, 1e9, 1e11])
def test_a_constant_in_the_targets_moves_only_the_intercept(loss, shift):
    rng = np.random.default_rng(0)
    rows = np.c_[normal(rng, 60, 3), np.ones(60)]
    targets = (rows @ [1, 2, 3, 5] + normal(rng, 60) + shift) - shift
    penalty = mp.User(mp.WeightedL1([1, 1, 1, 0]))
    near, far = (reference(mp.User(loss(rows, targets + own)), penalty) for own in (0, shift))
    assert abs(far.value - near.value) <= far.value_error < 1e-13 * shift
    np.testing.assert_allclose(far.x - [0, 0, 0, shift], near.x, atol=1e-14 * shift)


@pytest.mark.parametrize("loss", [mp.LeastSquares, mp.AbsoluteDeviation])
def test_a_column_of_timestamps_moves_only_the_intercept(loss):
    rng, clock = np.random.default_rng(0), np.array([1.7e9, 0, 0, 0])
    rows = (np.c_[normal(rng, 60, 3), np.ones(60)] + clock) - clock
    targets = rows @ [1, 2, 3, 5] + normal(rng, 60)
    penalty = mp.User(mp.WeightedL1([1, 1, 1, 0]))
    near, far = (reference(mp.User(loss(own, targets)), penalty) for own in (rows, rows + clock))
    assert far.value == pytest.approx(near.value, rel=1e-6)
    np.testing.assert_allclose(far.x[:3], near.x[:3], atol=1e-4)


@pytest.mark.parametrize("kind", [k for k in KINDS if k != "logistic"])
def test_a_change_of_origin_changes_nothing_else(kind):
    users = [KINDS[kind](np.random.default_rng(i), 1.0) for i in range(3)]
    moved = [
        mp.User(mp.Shifted(u.objective, 1e9), [mp.Shifted(s, 1e9) for s in u.sets]) for u in users
    ]
    near, far = reference(*users), reference(*moved)
    assert far.value == pytest.approx(near.value, abs=1e-5)
    np.testing.assert_allclose(far.x - 1e9, near.x, atol=1e-4)


class Softplus(mp.Objective):
    """Known only by its formulas. With a `bias` its gradient is wrong."""

    def __init__(self, bias=0):
        self.bias = bias

    def subgradient(self, x):
        return 1 / (1 + np.exp(-x)) + self.bias

    def conic(self, x):
        import cvxpy

        return cvxpy.sum(cvxpy.logistic(x))


SMOOTH = [
    lambda rng: mp.Logistic(normal(rng, 8, 4), labels(rng)),
    lambda rng: mp.LeastSquares(scipy.sparse.csr_matrix(normal(rng, 8, 4)), normal(rng, 8)),
    lambda rng: 3 * mp.Shifted(mp.Huber(0.5), normal(rng, 4)),
    lambda rng: mp.Sliced(mp.Quadratic([[2, 1], [1, 1]], normal(rng, 2)), [3, 1]),
    lambda rng: Softplus(),
]


@given(
    seed=st.integers(0, 10_000),
    weight=st.sampled_from([0, 0.5]),
    side=st.sampled_from([0.2, np.inf]),
)
def test_smooth_problems_with_l1_and_bounds_are_solved_to_rounding(seed, weight, side):
    rng = np.random.default_rng(seed)
    smooth = [make(rng) for make in rng.choice(SMOOTH, 3)] + [mp.ElasticNet(0, 0.1)]
    rest = mp.User(mp.WeightedL1(weight), [mp.Box(-side, side), mp.Balls(np.zeros(4), 100)])
    found = reference(*map(mp.User, smooth), rest)
    ahead = found.x - sum(f.subgradient(found.x) for f in smooth)
    shrunk = np.sign(ahead) * np.maximum(abs(ahead) - weight, 0)
    np.testing.assert_allclose(np.clip(shrunk, -side, side), found.x, rtol=0, atol=1e-13)
    assert found.x_error < 1e-13


def test_no_polish_leaves_a_set_or_follows_a_wrong_gradient():
    squares = mp.LeastSquares(np.eye(4), 1)
    found = reference(mp.User(squares, mp.Balls(np.zeros(4), 1.999)))
    assert np.linalg.norm(found.x - 1.999 / 2) < 1e-6
    right, wrong = (reference(mp.User(squares), mp.User(Softplus(bias))) for bias in (0, 0.1))
    assert np.linalg.norm(wrong.x - right.x) < 1e-5
