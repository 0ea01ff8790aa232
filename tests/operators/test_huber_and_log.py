"""Huber's loss over rows and the logarithmic utility, in hard cases and in runs."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.operators.conic import solve
from mpiprox.operators.objective_stack import stack_objectives
from tests.helpers.optima import nearest

SEEDS = st.integers(0, 2**32)


def proxes(f, x, step):
    """By the kernels and by NumPy."""
    by_point = np.broadcast_to(step, (1, 1, np.size(step))).copy()
    yield stack_objectives([f], len(x)).prox(x.reshape(1, 1, -1).copy(), by_point)[0, 0]
    yield f.prox(x, step)


def solved(problem, algorithm="pdhg"):
    keys = {"algorithm": algorithm, "tolerance": 1e-7, "iterations": 20_000}
    (run,) = mp.Experiment(problem, **keys).run().values()
    assert run.status == "optimality-conditions-met"
    return run


@given(SEEDS, st.sampled_from([1e-6, 1e-3, 1, 1e9]), st.sampled_from([1e-3, 1, 1e3]))
def test_hubers_prox_with_narrow_bends_large_targets_and_uneven_columns(seed, delta, step):
    rng = np.random.default_rng(seed)
    n, d = rng.integers(1, 80), rng.integers(1, 30)
    rows = rng.normal(size=(n, d)) * 10.0 ** rng.integers(-1, 3, d)
    targets = rows @ rng.normal(size=d) * 10.0 ** rng.integers(4) + rng.standard_cauchy(n)
    x = rng.normal(size=d)
    for y in proxes(mp.HuberLoss(rows, targets, delta), x, step):
        residual = y - x + step * np.clip(rows @ y - targets, -delta, delta) @ rows
        sizes = abs(x) + step * (abs(rows) @ abs(y) + abs(targets)) @ abs(rows)
        assert np.linalg.norm(residual) <= 1e-11 * np.linalg.norm(sizes)


def test_hubers_prox_does_not_go_round_in_a_circle_on_unscaled_data():
    from sklearn.datasets import load_breast_cancer

    table = load_breast_cancer().data
    rows, targets = table[:, 1:], table[:, 0]
    for y in proxes(mp.HuberLoss(rows, targets, 1e-3), np.zeros(29), 1e3):
        residual = y + 1e3 * np.clip(rows @ y - targets, -1e-3, 1e-3) @ rows
        assert np.linalg.norm(residual) <= 1e-9 * np.linalg.norm(rows, axis=1).sum()


@pytest.mark.parametrize("stored", [np.array, scipy.sparse.csr_array])
def test_robust_regression_against_cvxpy(stored):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(90, 5)) * (rng.random((90, 5)) < 0.6)
    targets = rows @ rng.normal(size=5) + rng.standard_cauchy(90)
    deltas = [0.1, 1, 3]
    x = cp.Variable(5)
    losses = [cp.sum(cp.huber(rows[i::3] @ x - targets[i::3], deltas[i])) for i in range(3)]
    solve(program := cp.Problem(cp.Minimize(sum(losses))))
    parts = [2 * mp.HuberLoss(stored(rows[i::3]), targets[i::3], deltas[i]) for i in range(3)]
    problem = mp.Problem([mp.User(f) for f in parts])
    assert mp.solve_centrally(problem).value == pytest.approx(program.value, rel=1e-8)
    for algorithm in "pdhg", "primal-dual":
        np.testing.assert_allclose(solved(problem, algorithm).solution, x.value, atol=1e-4)


def test_the_utility_against_cvxpy():
    weights, shift = np.array([2, 0, 0.1, 1]), np.array([0, 1, -1, 3])
    f, used = mp.LogUtility(weights, shift), [0, 2, 3]

    def expression(x):
        return -weights[used] @ cp.log(x[used] + shift[used])

    for point, step in ([1, -4, 2, 0], 0.05), ([-3, -3, -3, -9], 1), ([0, 0, 1, -3], 20):
        for y in proxes(f, np.array(point, float), step):
            assert f.value(y) == pytest.approx(expression(cp.Constant(y)).value, rel=1e-12)
            np.testing.assert_allclose(f.subgradient(y), (point - y) / step, atol=1e-12)
            for form in expression, f.conic:
                wanted = nearest(np.array(point), lambda x, form=form, step=step: step * form(x))
                np.testing.assert_allclose(y, wanted, atol=1e-4)


@given(SEEDS, st.sampled_from([1, 10, 50]))
def test_the_utilitys_prox_keeps_its_digits_and_stays_in_the_domain(seed, decades):
    rng = np.random.default_rng(seed)
    weights, steps, x, shift = 10 ** rng.uniform(-decades, decades, (4, 50))
    x *= rng.choice([-1, 0, 1], 50)
    for y in proxes(mp.LogUtility(weights), x, steps):
        pull = steps * weights / y
        assert (abs(y - x - pull) <= 1e-15 * (y + abs(x) + pull)).all()
    shifted = mp.LogUtility(weights, shift * rng.choice([-1, 1], 50))
    assert all(np.isfinite(shifted.value(y)) for y in proxes(shifted, x, steps))


def test_the_utility_is_infinite_outside_its_domain():
    f = mp.LogUtility([1, 0], 1)
    points = np.array([[0, -5], [-1, 0], [-2, 0], [np.nan, 0]])
    for values in f.value(points), stack_objectives([f], 2).value(points[None])[0]:
        np.testing.assert_array_equal(values, [0, np.inf, np.inf, np.nan])


@pytest.mark.parametrize(
    "user",
    [mp.User(mp.LogUtility(1, -9)), mp.User(sets=[mp.Box(), mp.Inequality(mp.LogUtility(1, -9))])],
)
def test_a_subgradient_outside_the_domain_gets_a_message(user):
    with pytest.raises(mp.InputError, match=r"LogUtility has no subgradient.*outside its domain"):
        mp.Experiment(mp.Problem(2, 3, lambda i: user), algorithm="subgradient", iterations=2).run()


def test_proportional_fairness_against_cvxpy():
    rng = np.random.default_rng(1)
    routes = (rng.random((9, 6)) < 0.4) | np.eye(9, 6, dtype=bool)
    capacity, weights = rng.uniform(2, 5, 9), rng.uniform(0.1, 3, 6)
    x = cp.Variable(6)
    solve(program := cp.Problem(cp.Minimize(-weights @ cp.log(x)), [routes @ x <= capacity]))

    def source(i):
        links = mp.HalfSpaces(routes[routes[:, i]], capacity[routes[:, i]])
        return mp.User(mp.Sliced(mp.LogUtility(weights[i]), [i]), links)

    problem = mp.Problem(6, 6, source)
    assert mp.solve_centrally(problem).value == pytest.approx(program.value, rel=1e-8)
    run = solved(problem)
    np.testing.assert_allclose(run.solution, x.value, atol=1e-4)
    assert run.solution_value == pytest.approx(program.value, abs=1e-5)
