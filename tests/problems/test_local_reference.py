"""The reference, the probes and the second call, for users that hold only some coordinates."""

import dataclasses
import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.experiment.central_program import CentralProgram
from mpiprox.problems.coupling import Contribution
from mpiprox.problems.gathered import GatheredProblem
from mpiprox.problems.probing import probe_users, probes_differ
from mpiprox.problems.repeatable import SecondCalls


def random_objective(rng, n):
    rows = rng.normal(size=(3, n))
    targets = rng.normal(size=3)
    choices = [
        mp.WeightedL1(rng.random(n), rng.integers(2, size=n)),
        mp.LeastSquares(scipy.sparse.csr_array(rows), targets),
        mp.AbsoluteDeviation(rows, targets),
        0.7 * mp.Logistic(rows, np.sign(targets)),
        2 * mp.Huber(0.3, rng.normal(size=n)),
        mp.Shifted(mp.Hinge(rows, np.sign(targets)), rng.normal(size=n)),
        mp.EuclideanNorm(centre=rng.normal(size=n)),
        mp.Sliced(mp.Linear([2.0]), [n - 1]),
    ]
    first, second = rng.choice(len(choices), 2)
    ridge = mp.Shifted(mp.ElasticNet(0, 1), 2 * rng.normal(size=n))
    return ridge + choices[first] + choices[second]


def random_sets(rng, n):
    """All hold a neighbourhood of 0."""
    choices = [
        mp.Box(-rng.uniform(0.2, 1, n), np.inf),
        mp.Box(-2, 0.7),
        mp.Slabs(rng.normal(size=(2, n)), -1, [0.5, np.inf]),
        mp.Balls(np.zeros(n), 1),
        mp.L1Ball(1.5),
    ]
    return [part for part in choices if rng.random() < 0.3]


def random_problem(seed, d=6):
    rng = np.random.default_rng(seed)
    held = [[j, *rng.permutation(np.delete(range(d), j))[: rng.integers(3)]] for j in range(d)]
    is_coupled = rng.random() < 0.8
    users = []
    for own in [*held, None][: d + rng.integers(2)]:
        auxiliaries = int(rng.integers(2))
        n = auxiliaries + (d if own is None else len(own))
        user = mp.User(random_objective(rng, n), random_sets(rng, n), coordinates=own)
        user.auxiliaries = auxiliaries
        if is_coupled and (len(users) < 4 or rng.random() < 0.5):
            user.contribution = Contribution.of(rng.normal(size=(4, n)), rng.normal(size=4) / 500)
        users.append(user)
    coupling = mp.Coupling([0, -0.1, -np.inf, -0.1], [0, 0.1, 0.1, np.inf])
    return mp.Problem(users, d, coupling=coupling if is_coupled else None)


def user_by_user(problem, prices=None):
    """x* and f* from CVXPY; with `prices`, for the Lagrangian in place of the coupling."""
    x = cp.Variable(problem.dimension)
    cost = 0
    total = 0
    constraints = []
    for user in map(problem.build, range(problem.users)):
        own = x[user.held(problem.dimension)]
        own = cp.hstack([own, cp.Variable(user.auxiliaries)]) if user.auxiliaries else own
        cost += user.objective.conic(own)
        constraints += [constraint for part in user.sets for constraint in part.conic(own)]
        if user.contribution:
            total += user.contribution.matrix() @ own + user.contribution.constants
    if prices is not None:
        bounds = np.where(prices > 0, problem.coupling.upper, problem.coupling.lower)
        cost += prices @ (total - np.where(np.abs(prices) > 1e-7, bounds, 0))
    elif problem.coupling:
        constraints += [total[0] == 0, total[[1, 3]] >= -0.1, total[[1, 2]] <= 0.1]
    value = cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL")
    return x.value, value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_it_agrees_with_cvxpy_and_its_prices_close_the_duality_gap(seed):
    problem = random_problem(seed)
    found = mp.solve_centrally(problem)
    x, value = user_by_user(problem)
    np.testing.assert_allclose(found.x, x, atol=1e-3)
    assert found.value == pytest.approx(value, rel=1e-6)
    assert (found.prices is None) == (problem.coupling is None)
    if problem.coupling:
        assert user_by_user(problem, found.prices)[1] == pytest.approx(value, rel=1e-6)


def near(targets, coupling):
    users = [
        mp.User(mp.LeastSquares([[1]], [target]), coordinates=[i], contribution=[1])
        for i, target in enumerate(targets)
    ]
    return mp.Problem(users, coupling=coupling)


@pytest.mark.parametrize(
    ("bounds", "price"),
    [((-np.inf, 2), 1), ((8, np.inf), -2), ((2, 2), 1), ((8, 8), -2), ((0, 4 - 2e-6), 1e-6)],
)
def test_polishing_leaves_a_binding_coupling_alone(bounds, price):
    found = mp.solve_centrally(near([1, 3], mp.Coupling(*bounds)))
    assert found.x.sum() <= bounds[1] + 1e-9
    np.testing.assert_allclose(found.prices, [price], atol=5e-7)
    np.testing.assert_allclose(found.x, np.array([1, 3]) - price, atol=5e-7)


def test_with_a_slack_coupling_the_solution_is_polished_and_the_price_is_zero():
    found = mp.solve_centrally(near([1 / 3, 3], mp.Coupling(upper=5)))
    np.testing.assert_allclose(found.x, [1 / 3, 3], rtol=1e-15)
    assert found.prices.tolist() == [0]


def test_a_large_centre_costs_the_value_no_digits():
    objectives = [mp.Shifted(mp.ElasticNet(0, 1), 1e7 + offset) for offset in (-1, 1, 0)]
    users = [mp.User(f, coordinates=[j]) for f, j in zip(objectives, [0, 0, 1], strict=True)]
    assert mp.solve_centrally(mp.Problem(users)).value == pytest.approx(1, rel=1e-8)


def test_infeasible_and_unbounded_problems():
    apart = [mp.User(sets=mp.Box(*ends), coordinates=[0]) for ends in ((0, 1), (2, 3))]
    assert mp.solve_centrally(mp.Problem(apart)).status == "infeasible"
    users = [mp.User(mp.Linear(-1), mp.Box(0), coordinates=[i], contribution=[1]) for i in (0, 1)]
    for coupling, status in (mp.Coupling(upper=-1), "infeasible"), (mp.Coupling(1), "unbounded"):
        found = mp.solve_centrally(mp.Problem(users, coupling=coupling))
        assert (found.status, found.prices) == (status, None)


@pytest.mark.parametrize(
    ("user", "keys", "message"),
    [
        (mp.User(coordinates=[0, 2]), {}, "no user holds coordinate 1"),
        (mp.User(coordinates=[0]), {"coupling": mp.Coupling(0)}, "no user has a contribution"),
        (
            mp.User(coordinates=[0], contribution=[[1], [0]]),
            {"coupling": mp.Coupling(1)},
            "no point satisfies row 1",
        ),
    ],
)
def test_what_nobody_holds_gets_a_message(user, keys, message):
    with pytest.raises(mp.InputError, match=message):
        mp.solve_centrally(mp.Problem([user], **keys))


def test_the_program_does_not_grow_with_the_number_of_plain_users():
    def size(users):
        def user(i):
            f = mp.WeightedL1(1, i) + mp.LeastSquares([[1, 2]], [i])
            sets = [mp.Box(0, 1), mp.HalfSpaces([1, 1], 1)]
            return mp.User(f, sets, coordinates=[0, i + 1], contribution=[0, 1])

        problem = mp.Problem(users, users + 1, user, coupling=mp.Coupling(upper=1))
        program = CentralProgram(GatheredProblem(problem)).program
        return len(program.constraints), len(program.variables()), len(program.constants())

    assert size(3) == size(300)


def fleet(coordinates=(2, 3), contribution=((1, 0), (2, 1)), constants=(0, 0), **bounds):
    first = mp.User(mp.Linear(1), coordinates=[0, 1, 2, 3], contribution=np.eye(2, 4))
    second = mp.User(mp.Linear(1), coordinates=coordinates)
    second.contribution = Contribution.of(contribution, np.array(constants, float))
    return mp.Problem([first, second], coupling=mp.Coupling(**{"upper": [1, 2]} | bounds))


USER_CHANGES = [
    {"coordinates": (3, 2)},
    {"coordinates": (1, 3)},
    {"contribution": ((-1, 0), (-2, -1))},
    {"contribution": ((0, 1), (2, 1))},
    {"contribution": ((1, 0), (1, 2))},
    {"constants": (0, 1)},
]
BOUND_CHANGES = [{"upper": [2, 1]}, {"upper": [-1, -2]}, {"lower": 0}, {"lower": [0, -np.inf]}]


def test_the_probes_feel_coordinates_contributions_and_bounds():
    problems = [fleet(**change) for change in [{}, *USER_CHANGES, *BOUND_CHANGES]]
    sums = [probe_users(GatheredProblem(problem), 0) for problem in problems]
    assert not probes_differ(sums[0], probe_users(GatheredProblem(fleet()), 0))
    assert all(probes_differ(*pair) for pair in itertools.combinations(sums, 2))


@pytest.mark.parametrize("change", USER_CHANGES)
def test_a_second_call_must_give_the_same_coordinates_and_contribution(change):
    problem = dataclasses.replace(fleet(), user=lambda i: fleet(**change).user(i))
    SecondCalls(problem, None).require_same(1, problem.build(1))
    with pytest.raises(mp.InputError, match="another user on a second call"):
        SecondCalls(problem, None).require_same(1, fleet().build(1))
