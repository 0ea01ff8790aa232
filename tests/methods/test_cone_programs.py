"""pdhg on sparse quadratic programs and on cone programs, against a conic solver."""

import cvxpy
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp

#: The rows of one cone, and a point inside it.
INSIDE = {
    "second-order": [2, 1, 0, -1],
    "exponential": [0, 1, 2],
    "power": [1, 2, 0.5],
    "semidefinite": [2, 0.5, 0, 1, 0.5, 2],
}
KINDS = list(INSIDE)
D = 6
SEEDS = st.integers(0, 2**32 - 1)


def solve(users, d=D, iterations=20_000, **keys):
    keys = {"algorithm": "pdhg", "tolerance": 1e-7, "samples": 1} | keys
    return mp.Experiment(mp.Problem(users, d), iterations=iterations, **keys).run()["pdhg"]


def cones_around(point, rows, kind):
    """Two cones, which have the point inside."""
    offset = np.tile(INSIDE[kind], 2) - rows @ point
    return mp.Cones(rows, offset, kind, len(INSIDE[kind]), 0.3 if kind == "power" else None)


def random_rows(rng, kind):
    shape = 2 * len(INSIDE[kind]), D
    return rng.normal(size=shape) * (rng.random(shape) < 0.6)


def by_clarabel(objective, sets):
    x = cvxpy.Variable(D)
    problem = cvxpy.Problem(cvxpy.Minimize(objective(x)), [c for s in sets for c in s.conic(x)])
    return problem.solve("CLARABEL")


@pytest.mark.parametrize("is_local", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_and_the_multipliers_of_a_cone_program(kind, is_local):
    rng = np.random.default_rng(0)
    point, cost = rng.normal(size=(2, D))
    sets = [cones_around(point, random_rows(rng, kind), kind) for _ in range(3)]
    box = mp.Box(-50, 50)
    held = {"coordinates": range(D)} if is_local else {}
    run = solve([mp.User(mp.Linear(cost / 3), [box, own], **held) for own in sets])

    assert run.status == "optimality-conditions-met"
    assert run.solution_value == pytest.approx(by_clarabel(lambda x: cost @ x, [box, *sets]), 1e-5)
    gradient = cost.copy()
    for user, own in enumerate(sets):
        of_box, y = run.multipliers(user)
        gradient += of_box + own.matrix.T @ y
        assert y @ (own.matrix @ run.solution + own.offset) == pytest.approx(0, abs=1e-4)
        # Only a point of the polar cone projects to zero.
        own.cones.project(y := y.copy())
        assert y == pytest.approx(0, abs=1e-9)
    assert gradient == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_warm_start_takes_over_the_duals_of_cones_and_quadratics(kind):
    rng = np.random.default_rng(1)
    root = scipy.sparse.csr_array(rng.normal(size=(D, D)))
    users = [
        mp.User(
            mp.Quadratic(root.T @ root, 50 * rng.normal(size=D)),
            [cones_around(np.zeros(D), random_rows(rng, kind), kind)],
        )
        for _ in range(3)
    ]
    keys = {"algorithm": "pdhg", "samples": 1, "iterations": 20_000}
    first = mp.Experiment(mp.Problem(users), tolerance=1e-10, **keys).run()
    assert first["pdhg"].iterations > 200
    assert solve(users, start_from=first).iterations <= 64


@settings(max_examples=25)
@given(SEEDS, st.sampled_from(KINDS), st.sampled_from(["solvable", "infeasible", "unbounded"]))
def test_no_status_is_false_in_any_units(seed, kind, truth):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-3, 3, D)
    point, cost, ray = rng.normal(size=(3, D))
    root = rng.normal(size=(rng.integers(0, D), D))
    matrices = [random_rows(rng, kind) for _ in range(2)]
    matrices.append(matrices[0])  # A repeated cone makes the duals degenerate.
    others = []
    if truth == "unbounded":
        # Along the ray the quadratic is flat, the cost falls, and the rows move into the cones.
        ray[:2] = 1, 0
        root[:, 0] = -root[:, 1:] @ ray[1:]
        cost[0] = -1 - cost[1:] @ ray[1:]
        for rows in matrices:
            rows[:, 0] = np.tile(INSIDE[kind], 2) - rows[:, 1:] @ ray[1:]
    else:
        others = [mp.Box(-9, 9)]
    sets = [cones_around(point, rows, kind) for rows in matrices]
    if truth == "infeasible":
        # The cones are pointed, so v and −v − inside cannot both be in one.
        offset = -sets[0].offset - np.tile(INSIDE[kind], 2)
        sets[2] = sets[0]._with_rows(-matrices[0], offset)

    scaled_root = scipy.sparse.csr_array(root * units)
    f = mp.Quadratic(scaled_root.T @ scaled_root / 3, cost * units / 3)
    users = []
    for own in sets:
        size = 10 ** rng.uniform(-3, 3)
        scaled = own._with_rows(size * own.matrix.toarray() * units, size * own.offset)
        users.append(mp.User(f, [scaled, *(mp.Box(-9 / units, 9 / units) for _ in others)]))
    run = solve(users, iterations=4096)

    right = "optimality-conditions-met" if truth == "solvable" else truth
    assert run.status in (right, "completed")
    if run.status == "optimality-conditions-met":
        best = by_clarabel(
            lambda x: cost @ x + cvxpy.quad_form(x, root.T @ root / 2, True), sets + others
        )
        assert run.solution_value == pytest.approx(best, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_cones_can_be_proved_infeasible_or_unbounded(kind):
    inside = np.array(INSIDE[kind], float)
    size = len(inside)
    powers = 0.3 if kind == "power" else None
    cone = mp.User(mp.Linear(-inside), [mp.Cones(np.eye(size), 0, kind, powers=powers)])
    opposite = mp.User(mp.Linear(0), [mp.Cones(-np.eye(size), -inside, kind, powers=powers)])
    assert solve([cone, cone], size).status == "unbounded"
    assert solve([cone, opposite], size).status == "infeasible"


@pytest.mark.parametrize("users", [1, 4])
def test_a_sparse_quadratic_is_not_factorised_and_may_be_ill_conditioned(users, monkeypatch):
    """The second differences of n points have a condition number of about n²/2."""
    n = 1000 // users
    laplacian = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    f = mp.Quadratic(laplacian, -np.ones(n) / n**2)
    monkeypatch.setattr("mpiprox.operators.terms.sparse_root", None)
    run = solve([mp.User(f)] * users, n, tolerance=1e-8, iterations=40_000)
    assert run.status == "optimality-conditions-met"
    t = np.arange(1, n + 1)
    assert run.solution == pytest.approx(t * (n + 1 - t) / (2 * n**2), abs=1e-6)


@pytest.mark.parametrize(
    ("stored_as", "in_rows", "in_bounds"),
    [(scipy.sparse.csr_array, 0, 1e-16), (scipy.sparse.csr_array, 1e-17, 0), (np.array, 0, 0)],
)
def test_rounded_zeros_do_not_set_the_scale(stored_as, in_rows, in_bounds):
    """Hock and Schittkowski's problem 53. The factor of its dense matrix has such zeros too."""
    root = np.array([[1, -1, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1.0]])
    f = mp.Quadratic(stored_as(2 * root.T @ root), -2 * root.T @ [0, 2, 1, 1])
    rows = np.array([[1, 3, 0, 0, 0], [0, 0, 1, 1, -2], [0, 1, 0, 0, -1]]) + in_rows
    planes = mp.Hyperplanes(rows, in_bounds * np.array([2, 0, -10]))
    run = solve([mp.User(f, [planes, mp.Box(-10, 10)])], 5)
    assert run.iterations < 1000
    assert run.solution == pytest.approx(np.array([-33, 11, 27, -5, 11]) / 43, abs=1e-5)
