"""pdhg on models from CVXPY: its solutions and multipliers against those of CVXPY's own solver."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.engine.rank_run import RankRun
from mpiprox.operators.conic import solve
from tests.helpers import cvxpy_models

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(5, 4)), RNG.normal(size=5), RNG.normal(size=(2, 2))
x, X, S = cp.Variable(4), cp.Variable((2, 2)), cp.Variable((2, 2), symmetric=True)
POSITIVE = cp.Variable(4, nonneg=True)
TARGET = np.array([3, -2, 1, 4])

#: No operator of ours stands for any of these.
TERMS = {
    "norm of rows": cp.norm(A @ x - B) + cp.norm_inf(A @ x),
    "logs": -cp.sum(cp.log(1 - A @ x)) - cp.log(2 - x[0]),
    "entropy": cp.log_sum_exp(A @ x) - cp.sum(cp.entr(x)),
    "powers": cp.pnorm(A @ x - B, 3) - cp.geo_mean(x + 3),
    "squared hinge": cp.sum_squares(cp.pos(A @ x + B)) + cp.huber(cp.norm(x)),
    "matrices": cp.lambda_max(S - np.eye(2)) - cp.log_det(S),
}
CONSTRAINTS = {
    "bounds": [x <= [1, 2, 3, 9], 2 * x[1] >= -1, x[3] == 2, x[0] <= 5],
    "rows": [A[:3] @ x <= B[:3] - 4, cp.sum(x) == 1, cp.NonNeg(x[1] - x[2]), x[0] <= np.inf],
    "matrix entries": [X.T <= C + 2, cp.sum(X, axis=0)[0] == 1],
    "split": [cp.abs(x[:2]) <= [1, 3], cp.max(x[2:]) <= 2],
    "balls": [3 * cp.norm(x[:2] - 1) <= 2, cp.sum_squares(2 * x[2:]) <= 9],
    "l1 ball": [cp.norm1(x) <= 4],
    "second-order": [cp.SOC(x[1], x[2:]), cp.SOC(B[:2] + 2, A[:2, :2] @ cp.vstack([x[:2], x[2:]]))],
    "exponential": [cp.ExpCone(x[0], x[2] + 1, x[1] + 3), cp.exp(x[2:]) <= [9, 5]],
    "power": [cp.PowCone3D(x[0], x[1], x[3], 0.3)],
    "long power": [cp.PowConeND(x[:3], x[3], np.array([0.2, 0.3, 0.5]))],
    "semidefinite": [X << np.eye(2)],
    "inequality of matrices": [C.T @ S @ C << np.eye(2) / 4, cp.trace(S) == 0],
    "attributes": [cp.sum(POSITIVE) <= 2, cp.norm(A @ POSITIVE) <= 1],
}


def by_pdhg(problem, **keys):
    keys = {"algorithm": "pdhg", "tolerance": 1e-7, "iterations": 50_000} | keys
    (run,) = mp.Experiment(problem, record_every=keys["iterations"], **keys).run().values()
    assert run.status == "optimality-conditions-met"
    return run


def pull(variable):
    return cp.sum_squares(variable - TARGET.reshape(variable.shape))


def by_cvxpy(models, more=()):
    """The optimal value. The variables and the constraints get their values."""
    constraints = [constraint for _, own in models for constraint in own]
    whole = cp.Problem(cp.Minimize(sum(cost for cost, _ in models)), [*constraints, *more])
    assert solve(whole) == "optimal"
    return whole.value


def assert_same_duals(problem, run, models):
    for user, (_, constraints) in enumerate(models):
        for found, constraint in zip(problem.dual_values(run, user), constraints, strict=True):
            wanted = constraint.dual_value
            pairs = zip(found, wanted, strict=True) if type(wanted) is list else [(found, wanted)]
            for ours, theirs in pairs:
                assert np.shape(ours) == np.shape(theirs)
                np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", TERMS)
def test_a_lifted_term_gives_the_solution_in_the_shape_of_x(name):
    (variable,) = TERMS[name].variables()
    models = [(pull(variable), []), (TERMS[name], [])]
    run = by_pdhg(mp.Problem([mp.from_cvxpy(variable, *model) for model in models]))
    assert run.solution_value == pytest.approx(by_cvxpy(models), rel=1e-6)
    np.testing.assert_allclose(run.solution, variable.value, atol=1e-4)
    assert run.x.shape == (2, 1, 4)
    assert run.objective[-1, 1] == pytest.approx(TERMS[name].value, abs=1e-3)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_each_constraint_has_the_dual_value_of_cvxpy(name):
    (variable,) = CONSTRAINTS[name][0].variables()
    models = [(pull(variable), []), (cp.sum(variable) / 9, CONSTRAINTS[name])]
    problem = mp.Problem([mp.from_cvxpy(variable, *model) for model in models])
    run = by_pdhg(problem)
    by_cvxpy(models)
    assert max(np.abs(own.dual_variables[0].value).max() for own in CONSTRAINTS[name]) > 0.1
    np.testing.assert_allclose(run.solution, variable.value, atol=1e-4)
    assert_same_duals(problem, run, models)


ATOMS = [cp.norm, cp.log_sum_exp, cp.sum_squares, lambda e: cp.sum(cp.exp(e) + cp.huber(e))]
ATOMS += [lambda e: cp.pnorm(e, 3), lambda e: -cp.sum(cp.log(e + 3)), lambda e: cp.sum(e)]


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.sampled_from([None, "path"]), st.booleans())
def test_random_models_agree_with_cvxpy(seed, network, is_local):
    rng = np.random.default_rng(seed)
    y = cp.Variable(6)
    models = []
    for own in y[:3], y[2:5], y[[4, 5, 0]]:
        term, level = (rng.choice(ATOMS)(rng.normal(size=(3, 3)) @ own) for _ in range(2))
        y.value = np.zeros(6)
        bounds = own <= 0.2 + rng.random(3)
        cost = term + cp.sum_squares(own - 2 * rng.normal(size=3))
        models.append((cost, [level <= level.value + 0.5, bounds]))
    problem = mp.Problem([mp.from_cvxpy(None if is_local else y, *model) for model in models])
    run = by_pdhg(problem, **({"network": network} if network else {}))
    assert run.solution_value == pytest.approx(by_cvxpy(models), rel=1e-5, abs=1e-5)
    np.testing.assert_allclose(run.solution, y.value, atol=1e-3)
    assert [own.shape for own in run.x] == [(1, 3 if is_local else 6)] * 3
    assert_same_duals(problem, run, models)


@pytest.mark.parametrize(("algorithm", "needs_cvxpy"), [("pdhg", False), ("primal-dual", True)])
def test_only_other_methods_call_cvxpy_in_an_iteration_or_its_tests(
    algorithm, needs_cvxpy, monkeypatch
):
    solves = []
    during = []
    solver = SolvingChain.solve_via_data

    def counted(*arguments, **keys):
        solves.append(1)
        return solver(*arguments, **keys)

    def watched(call):
        def method(*arguments, **keys):
            before = len(solves)
            found = call(*arguments, **keys)
            during.append(len(solves) - before)
            return found

        return method

    monkeypatch.setattr(SolvingChain, "solve_via_data", counted)
    monkeypatch.setattr(RankRun, "advance", watched(RankRun.advance))
    monkeypatch.setattr(RankRun, "assess", watched(RankRun.assess))
    keys = {"samples": 1, "iterations": 1 if needs_cvxpy else 300, "record_every": 300}
    mp.Experiment(mp.Problem(3, 4, cvxpy_models.user), algorithm=algorithm, **keys).run()
    assert (max(during) > 0) == needs_cvxpy


def test_a_quadratic_form_of_sizes_which_cvxpy_takes_only_as_a_cone():
    form = cp.quad_form(cp.abs(x), np.eye(4) + 1)
    run = by_pdhg(mp.Problem([mp.from_cvxpy(x, form + pull(x))]))
    by_cvxpy([(cp.sum_squares(x) + cp.norm1(x) ** 2 + pull(x), [])])
    np.testing.assert_allclose(run.solution, x.value, atol=1e-4)


@pytest.mark.parametrize("keys", [{}, {"compression": "top-k", "allow_violations": True}])
def test_x_is_sent_as_in_any_run_and_auxiliaries_never(keys):
    def bits(cost):
        problem = mp.Problem([mp.from_cvxpy(x, cost + pull(x))] * 5)
        study = mp.Experiment(problem, algorithm="pdhg", network="ring", iterations=9, **keys)
        run = study.run()["pdhg"]
        return np.diff(run.bits).tolist(), np.diff(run.rounds).tolist()

    assert bits(cp.log_sum_exp(A @ x)) == bits(cp.sum_squares(A @ x))


def test_a_solution_on_the_edge_of_the_domain_has_a_value():
    cost = -cp.sum(cp.entr(x - 1)) + 40 * (x[0] - 1)
    run = by_pdhg(mp.Problem([mp.from_cvxpy(x, cost)] * 2), tolerance=1e-6)
    assert run.solution_value == pytest.approx(-6 / np.e, rel=1e-5)
    assert not run.average[0].any()


def test_lifted_constraints_that_do_not_meet_are_infeasible():
    users = [mp.from_cvxpy(x, None, [cp.norm(A @ (x - centre)) <= 1]) for centre in (0, 9)]
    problem = mp.Problem(users)
    run = mp.Experiment(problem, algorithm="pdhg", record_every=1000).run()["pdhg"]
    assert run.status == "infeasible"
    with pytest.raises(mp.InputError, match="infeasible, so it has no dual values"):
        problem.dual_values(run, 0)


def test_a_warm_start_keeps_the_auxiliaries_and_their_duals(tmp_path):
    problem = mp.Problem(4, 4, cvxpy_models.user)
    cold = by_pdhg(problem, output=tmp_path / "cold.h5")
    warm = by_pdhg(problem, start_from=tmp_path / "cold.h5", tolerance=1e-6)
    assert warm.iteration[-1] == 64 < cold.iteration[-1] / 4


@pytest.mark.parametrize("algorithm", ["pdhg", "primal-dual"])
def test_dual_values_beside_a_coupling_and_in_a_widened_run(algorithm):
    y = cp.Variable(5)
    parts = y[[3, 1]], y[:2]
    models = [(cp.sum_squares(own - 3), [own[0] <= 0.5, cp.norm(own) <= 1]) for own in parts]
    users = [mp.from_cvxpy(None, *models[i], contribution=parts[i][0]) for i in range(2)]
    problem = mp.Problem(users, coupling=mp.Coupling(upper=0.9))
    run = by_pdhg(problem, algorithm=algorithm, samples=1, iterations=3000)
    by_cvxpy(models, [y[3] + y[0] <= 0.9])
    for user in range(2):
        assert problem.dual_values(run, user)[0] == pytest.approx(0, abs=1e-4)
    of_balls = [problem.dual_values(run, user)[1] for user in range(2)]
    np.testing.assert_allclose(of_balls, [own[1].dual_value for _, own in models], rtol=1e-3)


def test_dual_values_with_private_variables_in_a_function_of_i():
    def model(y, i):
        slack = cp.Variable()
        return 3 * slack + pull(y), [cp.norm(A @ y - i) <= slack, cp.sum(y) <= 2 + i]

    def user(i):
        y = cp.Variable(4)
        return mp.from_cvxpy(y, *model(y, i))

    problem = mp.Problem(2, 4, user)
    by_cvxpy(models := [model(x, i) for i in range(2)])
    assert_same_duals(problem, by_pdhg(problem), models)


def test_dual_values_need_a_run_of_the_same_users_from_cvxpy():
    users = [mp.from_cvxpy(x, pull(x), [x <= 1]), mp.User(mp.WeightedL1())]
    run = by_pdhg(mp.Problem(users))
    for others, user, words in [
        (users, 1, "needs a user from from_cvxpy"),
        (users, 2, "from 0 to 1"),
        (users[:1], 0, "the run has 2 users"),
        ([mp.from_cvxpy(x)] * 2, 0, "another problem"),
    ]:
        with pytest.raises(mp.InputError, match=words):
            mp.Problem(others).dual_values(run, user)
