"""mpiprox as a solver for CVXPY, against CVXPY's own tests and against Clarabel."""

import gc
import json
import tempfile

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.experiment import cone_solving
from tests.helpers.commands import python, succeed

GROUPS = "LPs", "QPs", "SOCPs", "ECPs", "PCPs", "SDPs", "MixedCPs"
#: Before 1.9, CVXPY drops the duals of an infeasible problem, and has fewer standard problems.
IS_RECENT = tuple(map(int, cp.__version__.split(".")[:2])) >= (1, 9)
#: One runs only if the solver SDPA is installed, and the others only with an interface that takes
#: bounds apart from rows. Their problems have a test below.
FOR_OTHER_SOLVERS = "test_lp_7", "test_lp_bound_attr", "test_qp_bound_attr"
STANDARD_TESTS = {
    name: getattr(group, name)
    for group in (getattr(standard, f"StandardTest{kind}") for kind in GROUPS)
    for name in vars(group)
    if name.startswith("test_") and "_mi_" not in name and name not in FOR_OTHER_SOLVERS
}


def solve(problem, users=4, **keys):
    problem.solve(solver=mp.CvxpySolver(users), **{"iterations": 20_000} | keys)
    return problem


@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension greater than 2")
@pytest.mark.parametrize("name", STANDARD_TESTS)
def test_cvxpys_standard_tests(name):
    helper = STANDARD_TESTS[name](mp.CvxpySolver(users=4), iterations=100_000)
    assert helper is None or helper.prob.status in ("optimal", "infeasible", "unbounded")


@pytest.mark.parametrize("name", FOR_OTHER_SOLVERS if IS_RECENT else ["test_lp_7"])
def test_the_problems_of_the_standard_tests_for_other_solvers(name):
    helper = getattr(standard, name.removeprefix("test_"))()
    helper.solve(mp.CvxpySolver(users=4), iterations=100_000)
    assert helper.prob.status == "optimal"
    helper.verify_objective(places=4)
    helper.verify_primal_values(places=4)


if IS_RECENT:
    INFEASIBLE = standard.StandardTestInfeasibleProblems

    @pytest.mark.parametrize("name", [n for n in vars(INFEASIBLE) if n.startswith("test_")])
    def test_cvxpys_standard_infeasible_problems(name):
        getattr(INFEASIBLE, name)(mp.CvxpySolver(users=4))


def random_model(seed, kinds):
    """Strictly convex and strictly feasible, so its solution and its duals are unique."""
    rng = np.random.default_rng(seed)
    x = cp.Variable(12)
    inner = rng.normal(size=12)

    def near(value):
        """An affine expression in a few variables, which has this value at the inner point."""
        columns = rng.choice(12, 4, replace=False)
        return rng.normal(size=(len(value), 4)) @ (x - inner)[columns] + np.array(value)

    makers = {
        "zero": lambda: near([0]) == 0,
        "nonnegative": lambda: near([1, 1]) >= 0,
        "second-order": lambda: cp.SOC(near([1])[0], near([0, 0])),
        "exponential": lambda: cp.ExpCone(near([0]), near([1]), near([2])),
        "power": lambda: cp.PowCone3D(*(near([v])[0] for v in (1, 1, 0)), rng.uniform(0.2, 0.8)),
        "semidefinite": lambda: near([1, 0, 1])[[0, 1, 1, 2]].reshape((2, 2), order="C") >> 0,
    }
    root = np.eye(3) + 0.3 * rng.normal(size=(3, 3))
    cost = cp.quad_form(x[:3], root.T @ root) + cp.sum_squares(x) + 5 * rng.normal(size=12) @ x
    return cp.Problem(cp.Minimize(cost + 7), [makers[kind]() for kind in kinds])


def answer(problem):
    duals = [dual.value for row in problem.constraints for dual in row.dual_variables]
    parts = [problem.solution.opt_val, *(x.value for x in problem.variables()), *duals]
    return np.concatenate([np.ravel(part) for part in parts])


KINDS = "zero", "nonnegative", "second-order", "exponential", "power", "semidefinite"


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.lists(st.sampled_from(KINDS), min_size=3, max_size=7))
def test_values_and_duals_are_those_of_clarabel(seed, kinds):
    problem = random_model(seed, kinds)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    expected = answer(problem)
    assert solve(problem, users=1 + seed % 5, tolerance=1e-8).status == "optimal"
    np.testing.assert_allclose(answer(problem), expected, rtol=1e-3, atol=1e-3)


def test_users_hold_only_their_own_coordinates():
    x = cp.Variable(40)
    links = [cp.SOC(cp.Constant(1), x[j : j + 2]) for j in range(39)]
    problem = solve(cp.Problem(cp.Maximize(cp.sum(x)), links))
    assert problem.value == pytest.approx(20 * np.sqrt(2), rel=1e-5)
    held = [own.shape[1] for own in problem.solver_stats.extra_stats["run"].x]
    assert len(held) == 4
    assert max(held) <= 12


x = cp.Variable(3)
SMALL_MODELS = {
    "no constraints": (cp.sum_squares(x - 2) + 1, [], 1),
    "nothing to do": (0 * x[0], [], 0),
    "one row, and a variable in none": (x[0] + x[1] + x[2] ** 2, [x[0] + x[1] >= 2], 2),
    "an infinite bound": (cp.sum(x), [x >= 1, x <= np.inf], 3),
    "an auxiliary that CVXPY bounds wrongly": (
        cp.norm1(np.array([[1, -2, 3], [1, 1, -1]]) @ x / 3),
        [x[0] + x[1] - x[2] == 3],
        1,
    ),
    "a row without x": (cp.sum(x), [x >= 1, 0 * x[0] + 0.1 + 0.2 == 0.3], 3),
    "a cone without x": (cp.sum(x), [x >= 1, cp.SOC(cp.Constant(2), 0 * x + 1)], 3),
    "a huge cone without x": (
        x[0] ** 2,
        [cp.ExpCone(0 * x[0] + 1e12, 1e12, np.e * 1e12 - 1e-3)],
        0,
    ),
    "a normal that rounds to 0": (x[0] ** 2 + x[1], [cp.ExpCone(x[1], 1, 1e-12), x >= -30], -30),
    "a false row without x": (cp.sum(x), [x >= 1, 0 * x[0] >= 1], np.inf),
    "a false cone without x": (cp.sum(x), [x >= 1, cp.SOC(cp.Constant(1), 0 * x + 1)], np.inf),
    "a false equation without x": (cp.sum(x), [0 * x == np.array([1, 0, -1])], np.inf),
    "a negative radius": (0 * x[0], [cp.SOC(cp.Constant(-1), x)], np.inf),
    "a bound that nothing meets": (cp.sum(x), [x >= np.inf], np.inf),
    "rows that contradict": (cp.sum_squares(x), [cp.sum(x) >= 4, x <= 1], np.inf),
    "a plane that misses a ball": (x[0], [cp.norm(x) <= 1, cp.sum(x) == 2], np.inf),
    "a free cost": (x[0] ** 2 + x[1], [], -np.inf),
    "a ray in a cone": (-x[0], [cp.norm(x[1:]) <= x[0]], -np.inf),
}


@pytest.mark.parametrize("name", SMALL_MODELS)
def test_small_and_unsolvable_models(name):
    cost, constraints, value = SMALL_MODELS[name]
    problem = solve(cp.Problem(cp.Minimize(cost), constraints))
    assert problem.status == {np.inf: "infeasible", -np.inf: "unbounded"}.get(value, "optimal")
    assert problem.value == pytest.approx(value, abs=1e-5)
    assert (x.value is None) == np.isinf(value)
    if value == np.inf and name != "a bound that nothing meets":
        assert_farkas_certificate(problem)


def assert_farkas_certificate(problem):
    """With CVXPY's data, b − A x in K is impossible if y is in K*, Aᵀ y = 0 and ⟨b, y⟩ < 0."""
    solver = mp.CvxpySolver()
    data, chain, inverse = problem.get_problem_data(solver)
    raw = chain.solve_via_data(problem, data, solver_opts={"iterations": 20_000})
    duals = solver.invert(raw, inverse[-1]).dual_vars
    y = np.concatenate([np.ravel(dual) for dual in duals.values()])
    np.testing.assert_allclose(data["A"].T @ y, 0, atol=1e-7)
    assert data["b"] @ y < -1e-3
    for constraint in problem.constraints if IS_RECENT else []:
        if isinstance(constraint, cp.SOC):
            head, tail = constraint.dual_value
            assert np.linalg.norm(tail) <= head + 1e-9
        elif isinstance(constraint, cp.constraints.Inequality):
            assert np.min(constraint.dual_value) >= 0


def production():
    rng = np.random.default_rng(0)
    stock = cp.Parameter(15, value=1 + rng.random(15))
    x = cp.Variable(20, nonneg=True)
    return cp.Problem(cp.Maximize(rng.random(20) @ x), [rng.random((15, 20)) @ x <= stock]), stock


@pytest.mark.parametrize(
    "keys",
    [
        {"iterations": 5},
        {"wall_time": 1e-9},
        {"algorithm": "subgradient", "step": 1, "iterations": 50},
    ],
    ids=str,
)
def test_an_unfinished_run_is_not_optimal_and_is_warned_of(keys):
    problem, _ = production()
    with pytest.warns(UserWarning, match="inaccurate"):
        solve(problem, **keys)
    assert problem.status == "user_limit"
    assert np.isfinite(problem.value)
    assert np.isnan(problem.constraints[0].dual_value).all() == ("algorithm" in keys)


def test_it_starts_warm_after_a_parameter_has_changed(monkeypatch):
    problem, stock = production()
    solve(problem)
    stock.value = stock.value * 1.0001
    warm = solve(problem).solver_stats.num_iters
    value = problem.value
    cold = solve(problem, warm_start=False).solver_stats.num_iters
    assert warm < cold / 2
    assert value == pytest.approx(problem.value, rel=1e-5)

    feasible = stock.value
    stock.value = -feasible
    assert solve(problem).status == "infeasible"
    stock.value = feasible
    assert solve(problem).solver_stats.num_iters < cold / 2

    with monkeypatch.context() as on_another_host:
        on_another_host.setattr(cone_solving, "exists", lambda path: False)
        assert solve(problem).solver_stats.num_iters == cold


def test_statistics_and_no_files_or_text_unless_asked_for(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    problem, _ = production()
    stats = solve(problem, use_quad_obj=False).solver_stats
    assert (stats.solver_name, stats.num_iters) == (
        "MPIPROX",
        stats.extra_stats["run"].iteration[-1],
    )
    assert min(stats.solve_time, stats.setup_time) > 0
    assert capsys.readouterr() == ("", "")
    solve(problem, verbose=True, use_quad_obj=False)
    assert "20 unknowns and 4 users" in "".join(capsys.readouterr())
    del problem, stats
    gc.collect()
    assert list(tmp_path.iterdir()) == []


def test_an_output_is_resumed_only_for_the_same_data(tmp_path):
    problem, stock = production()
    keys = {"output": tmp_path / "plan.h5", "resume": True}
    solve(problem, tolerance=1e-2, **keys)
    resumed = answer(solve(problem, **keys))
    assert resumed.tobytes() == answer(solve(production()[0])).tobytes()
    stock.value = stock.value * 2
    with pytest.raises(mp.InputError, match=r"plan\.h5"):
        solve(problem, **keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"max_iters": 5}, "did you mean 'iterations'"),
        ({"data": "a.csv"}, "`data` has no effect"),
        ({"users": 0}, "at least 1"),
        ({"algorithm": ["pdhg", "primal-dual"]}, "one run"),
    ],
)
def test_wrong_keys_are_refused(keys, words):
    with pytest.raises(mp.InputError, match=words):
        solve(production()[0], **keys)


def test_a_matrix_that_only_cvxpy_takes_for_semidefinite_is_refused_with_a_remedy():
    matrix = np.ones((3, 3)) - 5e-11 * np.eye(3)
    with pytest.raises(mp.InputError, match=r"quad_form .* multiple of the identity"):
        solve(cp.Problem(cp.Minimize(cp.quad_form(x, matrix)), [x >= 1]))
    mended = cp.Problem(cp.Minimize(cp.quad_form(x, matrix + 1e-10 * np.eye(3))), [x >= 1])
    assert solve(mended).value == pytest.approx(9)


def test_integers_are_refused():
    n = cp.Variable(integer=True)
    with pytest.raises(cp.SolverError, match="mixed-integer" if IS_RECENT else "no conic solvers"):
        solve(cp.Problem(cp.Minimize(n), [n >= 0.5]))


MODEL = """
import cvxpy as cp
import numpy as np

def answers(solver, radius=2):
    x = cp.Variable(6)
    total = cp.Parameter(value=1)
    rows = [cp.norm(x[:4]) <= radius, cp.sum(x[2:]) == total, cp.sum(cp.exp(x[4:])) <= 3, x >= -1]
    problem = cp.Problem(cp.Minimize(np.arange(6) @ x + x[5] ** 2), rows)
    found = []
    for total.value in 1, 1.01, -9:
        problem.solve(solver=solver, iterations=20_000)
        duals = [np.ravel(part).tolist() for part in (x.value, *(r.dual_value for r in rows))]
        found.append([problem.status, problem.solver_stats.num_iters, duals])
    empty = cp.Problem(cp.Minimize(0), [cp.SOC(cp.Constant(-1), x)])
    empty.solve(solver=solver)
    return [*found, [empty.status]]
"""
ON_RANKS = """
import json, pathlib, sys
import mpiprox as mp
from mpi4py import MPI

assert mp.CvxpySolver and "cvxpy" not in sys.modules
from model import answers

rank = MPI.COMM_WORLD.rank
try:
    answers(mp.CvxpySolver(users=2), radius=2 + rank)
except mp.InputError as error:
    found = [str(error), answers(mp.CvxpySolver(users=2))]
pathlib.Path(f"{rank}.json").write_text(json.dumps(found))
"""


def test_every_rank_gets_the_same_bits_even_if_it_has_no_user(write, tmp_path):
    write("model.py", MODEL)
    succeed(python(write("script.py", ON_RANKS), ranks=3, cwd=tmp_path))
    exec(MODEL, names := {})
    alone = names["answers"](mp.CvxpySolver(users=2))
    assert [status for status, *_ in alone] == ["optimal", "optimal", "infeasible", "infeasible"]
    for rank in range(3):
        refusal, answers = json.loads((tmp_path / f"{rank}.json").read_text())
        assert "different problems" in refusal
        assert answers == alone
