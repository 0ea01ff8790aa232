"""CVXPY users that hold only what they mention, against CVXPY's solution of the whole model."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.common.checksums import checksum

x, P = cp.Variable(6, "x"), cp.Variable((3, 4), "P")
WIDE = np.array([[0, 1, 0, 0, 2, 0], [0, 0, 0, 0, -1, 0]])
#: Each expression, and the entries that it mentions.
PICKS = [
    (x[2], [2]),
    (x[-1] - x[1], [1, 5]),
    (x[4:0:-2], [2, 4]),
    (x[[3, 3, 0]], [0, 3]),
    (x[np.arange(6) > 3], [4, 5]),
    (x[1:][[0, 2]], [1, 3]),
    (x[None, :2], [0, 1]),
    (P[1], [4, 5, 6, 7]),
    (P[:, 2], [2, 6, 10]),
    (P.T[3, :2], [3, 7]),
    (P[::2, 1:3].T, [1, 2, 9, 10]),
    (P[[0, 2], [3, 0]], [3, 8]),
    (WIDE @ x, [1, 4]),
    (WIDE[1] @ x, [4]),
    (x @ WIDE.T, [1, 4]),
    (scipy.sparse.csr_array(WIDE) @ x, [1, 4]),
    (x[::-1] @ scipy.sparse.csc_array(WIDE.T), [1, 4]),
    (cp.Parameter((2, 6), value=WIDE) @ x, [1, 4]),
    (WIDE[:, :3] @ P, [4, 5, 6, 7]),
    (P @ WIDE[0, 2:], [2, 6, 10]),
    (np.zeros(6) @ x, [0]),
    (cp.multiply(WIDE[0], x), range(6)),
    ((x + 1)[0], range(6)),
]


@pytest.mark.parametrize(("expression", "entries"), PICKS, ids=range(len(PICKS)))
def test_a_user_holds_the_entries_that_it_mentions(expression, entries):
    (variable,) = expression.variables()
    weights = 1 + np.arange(expression.size).reshape(expression.shape)
    cost = cp.sum_squares(expression - weights)
    users = [mp.from_cvxpy(objective=f) for f in (cost, cp.sum(variable))]
    problem = mp.Problem(users)
    user = problem.build(0)
    assert user.held(variable.size).tolist() == list(entries)
    point = np.random.default_rng(0).normal(size=variable.size)
    problem.unpack(point)
    assert user.objective.value(point[entries]) == pytest.approx(cost.value)


@given(st.integers(0, 10**6))
def test_random_picks_and_products_keep_their_values(seed):
    rng = np.random.default_rng(seed)
    expression = variable = cp.Variable(tuple(rng.integers(2, 6, 2)))
    for _ in range(3):
        rows = expression.shape[0]
        keys = slice(rng.integers(rows), None, 2), slice(None, None, -1), rng.integers(rows, size=3)
        expression = expression[keys[rng.integers(3)]]
        expression = expression.T if rng.random() < 0.5 else expression
    kind = [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix][rng.integers(3)]
    left, right = (rng.normal(size=(2, n)) * (rng.random(n) < 0.6) for n in expression.shape)
    expression = kind(left) @ expression if rng.random() < 0.5 else expression @ kind(right.T)
    users = [mp.from_cvxpy(contribution=own) for own in (expression, variable)]
    user = mp.Problem(users).user(0)
    variable.value = rng.normal(size=variable.shape)
    found = np.zeros(expression.size)
    held = variable.value.ravel()[user.held(variable.size)]
    found[user.contribution.rows] = user.contribution.matrix() @ held
    np.testing.assert_allclose(found, expression.value.ravel(), atol=1e-12)


def random_models(seed):
    """Some users' objectives, constraints and contributions; and the shared variables."""
    rng = np.random.default_rng(seed)
    plans = cp.Variable((4, 3), "plans", bounds=[-rng.random((4, 3)), 1])
    levels = cp.Variable(5, "levels", nonneg=True)
    models = []
    for i in range(rng.integers(2, 5)):
        some = levels[rng.permutation(5)[:2]]
        own = cp.Variable()
        parts = cp.hstack([plans[i], some, own])
        cost = cp.sum_squares(parts - rng.normal(size=6)) + cp.abs(plans[i - 1, 0] - own)
        constraints = [rng.normal(size=(2, 6)) @ parts <= 0.5, cp.norm(plans[i]) <= 0.9]
        contribution = rng.normal(size=(2, 6)) @ parts + np.array([0, rng.normal() / 50])
        models.append((cost, constraints[: rng.integers(3)], contribution))
    return models, [plans, levels]


def whole(models):
    """The optimal value and the prices. The variables get their values."""
    total = sum(contribution for _, _, contribution in models)
    coupling = [total[0] == 0, total[1] <= 0.2]
    constraints = [constraint for _, own, _ in models for constraint in own]
    program = cp.Problem(cp.Minimize(sum(cost for cost, _, _ in models)), constraints + coupling)
    value = program.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return value, [float(row.dual_value) for row in coupling]


def centrally(problem):
    found = mp.solve_centrally(problem)
    return found.x, found.value, found.prices


def by_pdhg(problem):
    run = mp.Experiment(problem, algorithm="pdhg", tolerance=1e-8, iterations=10**5).run()["pdhg"]
    assert run.status == "optimality-conditions-met"
    return run.solution, run.solution_value, run.prices


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans())
def test_random_models_agree_with_cvxpy(seed, is_listed):
    models, shared = random_models(seed)
    value, prices = whole(models)
    costs = [cost.value for cost, _, _ in models]
    plans = shared[0].value[: len(models)]
    variable = shared if is_listed else None
    users = [mp.from_cvxpy(variable, f, own, contribution=c) for f, own, c in models]
    assert all(user.auxiliaries == is_listed for user in users)
    problem = mp.Problem(users, coupling=mp.Coupling([0, -np.inf], [0, 0.2]))
    for solve in centrally, by_pdhg:
        solution, found_value, found_prices = solve(problem)
        for own in shared:
            own.value = None
        problem.unpack(solution)
        assert found_value == pytest.approx(value, rel=1e-6)
        np.testing.assert_allclose(found_prices, prices, atol=1e-3)
        np.testing.assert_allclose(shared[0].value[: len(models)], plans, atol=1e-3)
        np.testing.assert_allclose([cost.value for cost, _, _ in models], costs, atol=1e-3)


def test_entries_that_nobody_mentions_are_fixed_within_their_bounds():
    y = cp.Variable(
        (2, 2), "y", bounds=[np.array([[-1, 2], [-5, -5]]), np.array([[1, 3], [-4, 5]])]
    )
    users = [
        mp.from_cvxpy(objective=y[0, 0], constraints=[y[0, 0] ** 2 <= 4], contribution=y[0, 0])
    ]
    problem = mp.Problem(users, coupling=mp.Coupling(upper=0))
    np.testing.assert_allclose(mp.solve_centrally(problem).x, [[-1, 2], [-4, 0]], atol=1e-8)
    assert mp.Problem(users).dimension == 4  # The users themselves were left as they were.


def test_a_symmetric_variable_is_held_whole():
    S = cp.Variable((2, 2), PSD=True)
    users = [
        mp.from_cvxpy(objective=S[0, 0] + S[1, 1]),
        mp.from_cvxpy(constraints=[S[0, 1] == 1]),
    ]
    np.testing.assert_allclose(mp.solve_centrally(mp.Problem(users)).x, np.ones((2, 2)), atol=1e-5)


def test_names_and_checksums_do_not_depend_on_serial_numbers():
    def problem():
        variables = [cp.Variable((1, 2), "P"), cp.Variable(), *(cp.Variable(1, "u") for _ in "ab")]
        return mp.Problem([mp.from_cvxpy(objective=cp.sum(own)) for own in reversed(variables)])

    assert problem().names == ["P[0,0]", "P[0,1]", "var2", "u[0]", "u (2)[0]"]
    assert checksum(problem()) == checksum(problem())


def test_users_that_mention_everything_make_an_ordinary_problem():
    problem = mp.Problem([mp.from_cvxpy(objective=cp.sum_squares(P - c)) for c in (1, 3)])
    assert not problem.build(0).is_local
    run = mp.Experiment(problem, algorithm="extra", iterations=200).run().runs[0]
    assert run.named_solution["P[2,3]"] == pytest.approx(2)


def test_translating_a_user_takes_no_memory_for_the_entries_of_others():
    long = cp.Variable((100_000, 2), bounds=[np.zeros((100_000, 2)), 1])
    mp.from_cvxpy(objective=long[0, 0])
    model = cp.sum_squares(long[7] - 1), [long.T[0, 8] <= long[7, 1]]
    tracemalloc.start()
    mp.from_cvxpy(None, *model, contribution=long[7])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * long.size / 10


def chain_user(i):
    """Σ |x_i − x_{i+1}| / 4 + (x_i − i)², with the absolute value as a private bound."""
    pair, bound = cp.Variable(2), cp.Variable()
    step = pair[0] - pair[1]
    cost = bound / 4 + cp.sum_squares(pair - [i, i + 1])
    return mp.from_cvxpy(pair, cost, [step <= bound, -step <= bound], coordinates=[i, i + 1])


def test_a_function_of_i_gives_coordinates_and_makes_its_own_auxiliaries():
    found = mp.solve_centrally(mp.Problem(3, 4, chain_user))
    np.testing.assert_allclose(found.x, [1 / 8, 1, 2, 3 - 1 / 8], atol=1e-7)


def test_a_matrix_keeps_its_shape_beside_auxiliaries_and_may_stand_for_coordinates():
    slack = cp.Variable((2, 2))
    users = [mp.from_cvxpy(P, slack[i, 0], [slack[i, 0] - P >= 0, P - i >= 0]) for i in range(2)]
    assert [user.auxiliaries for user in users] == [1, 1]
    np.testing.assert_allclose(mp.solve_centrally(mp.Problem(users)).x, np.ones((3, 4)), atol=1e-7)
    backwards = np.arange(12)[::-1].reshape(3, 4)
    problem = mp.Problem([mp.from_cvxpy(P, cp.sum_squares(P - backwards), coordinates=backwards)])
    problem.unpack(found := mp.solve_centrally(problem).x)
    np.testing.assert_allclose(found, range(12), atol=1e-7)
    np.testing.assert_allclose(P.value, backwards, atol=1e-7)


def built(user):
    return mp.Problem(2, 6, lambda i: user()).build(0)


def at_two_places():
    return mp.Problem([mp.from_cvxpy(x, coordinates=np.arange(6) + i) for i in range(2)])


REFUSED = {
    "only in a list of users": lambda: built(lambda: mp.from_cvxpy(objective=x[0])),
    "P, which was made outside user": lambda: built(lambda: mp.from_cvxpy(x, P[0, 0])),
    "several users mention the variable P": lambda: mp.Problem(
        [mp.from_cvxpy(x, cp.sum(P[0])), mp.from_cvxpy(x, cp.sum(P[:, 0]))]
    ),
    "several users mention the variable x": lambda: mp.Problem(
        [mp.from_cvxpy(x, coordinates=range(6)), mp.from_cvxpy(P, x[0], coordinates=range(12))]
    ),
    "all must": lambda: mp.Problem([mp.from_cvxpy(x), mp.from_cvxpy(objective=x[0])]),
    "mentions none": lambda: mp.from_cvxpy(objective=1),
    "write objective=": lambda: mp.from_cvxpy(cp.sum(x), [x >= 0]),
    "needs the `variable`": lambda: mp.from_cvxpy(objective=x[0], coordinates=[0]),
    "6 entries need as many coordinates, not 2": lambda: mp.from_cvxpy(x, coordinates=[0, 1]),
    "is `integer`": lambda: mp.from_cvxpy(objective=cp.Variable(3, integer=True)[0]),
    "is not affine": lambda: mp.from_cvxpy(contribution=cp.abs(x)),
    "one CVXPY expression, not ndarray": lambda: mp.from_cvxpy(x, contribution=np.eye(6)),
    "infinite constant": lambda: mp.from_cvxpy(contribution=x[0] + np.inf),
    "contribution holds a NaN": lambda: mp.from_cvxpy(contribution=x[0] + np.nan),
    "has no value": lambda: mp.from_cvxpy(objective=cp.Parameter(6) @ x),
    "dimension is 5": lambda: mp.Problem([mp.from_cvxpy(objective=x[0])], 5),
    "no one value": lambda: at_two_places().unpack(range(7)),
    "x has 6 coordinates, the problem 7": lambda: at_two_places().unpack(range(6)),
    "does not give f": lambda: mp.Problem(3, 4, chain_user, solution=range(4)).build(0),
    "unpack needs": lambda: mp.Problem(3, 4, chain_user).unpack(range(4)),
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_input_is_refused(words):
    with pytest.raises(mp.InputError, match=words):
        REFUSED[words]()
