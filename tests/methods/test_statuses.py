"""What a run says of itself. Each optimality condition is broken on its own, and must be seen."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.runtime.optimality import KKTTerms
from tests.helpers.optima import instance_optimum
from tests.helpers.random_problems import Program
from tests.helpers.runs import OPTIMAL, only_run
from tests.helpers.small_problems import INSTANCE

BOTH = pytest.mark.parametrize("algorithm", ["primal-dual", "pdhg"])
RESIDUALS = "primal_residual", "dual_residual", "duality_gap"


def corner(level=2, radius=1, cost=0, more=()):
    """min x₁ + 2x₂ − x₃ over x₁ + x₂ ≥ level, x₁ − x₂ ≤ 0 and a ball; x₄ is free."""
    sets = [
        mp.HalfSpaces([[-1, -1, 0, 0], [1, -1, 0, 0]], [-level, 0]),
        mp.Balls([1, 1, 0, 0], radius),
    ]
    f = mp.Linear([10, 20, -1, cost])
    return mp.Problem(2, 4, lambda i: mp.User(f, [sets[i], *more]))


@BOTH
@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (corner(), None),
        (corner(more=[mp.HalfSpaces([1, 0, 1, 0], 1.99)]), "primal_residual"),
        (corner(more=[mp.L1Ball(2.99)]), "primal_residual"),
        (corner(cost=1e-5), "dual_residual"),
        (corner(level=1.99), "duality_gap"),
        (corner(radius=1.01), "duality_gap"),
    ],
)
def test_a_solution_is_none_of_a_problem_that_differs_in_one_condition(algorithm, changed, broken):
    solved = mp.Experiment(corner(), algorithm=algorithm, tolerance=1e-10, iterations=10**5).run()
    assert solved[algorithm].status == OPTIMAL
    run = only_run(changed, algorithm=algorithm, start_from=solved, tolerance=1e-6, iterations=0)
    assert run.status == ("completed" if broken else OPTIMAL)
    assert getattr(run, broken or "duality_gap") > 1e-5 if broken else run.duality_gap < 1e-6


def at_the_start(algorithm, starts, objective=lambda i: None, sets=()):
    problem = mp.Problem(2, 2, lambda i: mp.User(objective(i), sets, start=starts[i]))
    return only_run(problem, algorithm=algorithm, tolerance=1e-6, iterations=0)


@BOTH
def test_users_that_disagree_have_a_primal_residual(algorithm):
    run = at_the_start(algorithm, [[0, 1], [0, -1]])
    assert (run.status, run.primal_residual) == ("completed", 1)


@BOTH
def test_a_slope_that_rounding_hides_is_not_taken_for_zero(algorithm):
    run = at_the_start(algorithm, [[1e20, 1e20]] * 2, lambda i: mp.EuclideanNorm())
    assert (run.status, run.dual_residual > 1) == ("completed", True)


def test_a_slope_along_a_narrow_valley_is_seen():
    """At x = 0 each coordinate of the gradient is 1e-7 of its terms, and x* is ±1,000."""
    rows = np.array([[[1, 1 + 1e-5]], [[1, 1 - 1e-5]], [[1, 1]], [[1, 1]]])
    targets = [0.01, -0.01, 1, -1]
    problem = mp.Problem(
        4, 2, lambda i: mp.User(mp.LeastSquares(rows[i], targets[i]), start=[0, 0])
    )
    run = only_run(
        problem, algorithm={"name": "primal-dual", "tau": 1e-9}, tolerance=1e-6, iterations=0
    )
    assert (run.status, run.duality_gap < 1e-6, run.dual_residual > 1e-3) == (
        "completed",
        True,
        True,
    )


@BOTH
def test_a_dear_violation_counts_even_if_slack_elsewhere_cancels_it(algorithm):
    def problem(shift):
        sets = mp.HalfSpaces([[-1, -1], [-1, 1]], [-1 - shift, -1 + shift])
        return mp.Problem(2, 2, lambda i: mp.User(mp.Linear([1e6, 0], -1e6), sets))

    solved = mp.Experiment(problem(0), algorithm=algorithm, iterations=3000).run()
    run = only_run(
        problem(1e-7), algorithm=algorithm, start_from=solved, tolerance=1e-6, iterations=0
    )
    assert (run.status, run.primal_residual < 1e-6, run.duality_gap > 0.05) == (
        "completed",
        True,
        True,
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_ray_of_an_infeasible_problem_does_not_make_it_unbounded(seed):
    p = Program.random(seed, "infeasible")
    free = Program(
        np.append(p.cost, -1),
        np.c_[p.rows, 0 * p.rows[:, 0]],
        p.sides,
        np.c_[p.bounds, [0, np.inf]],
    )
    assert only_run(free.problem(5), algorithm="pdhg", iterations=20_000).status == "infeasible"


@pytest.mark.parametrize(
    ("starts", "sets"),
    [
        ([[1e-9, 3e-9]] * 2, mp.HalfSpaces([1, 1], 2e-9)),
        ([[1e9 + 1, 1e9]] * 2, mp.HalfSpaces([1, -1], 0)),
    ],
    ids=["a row in small units", "a row with large terms"],
)
def test_each_part_of_the_primal_residual_counts(starts, sets):
    run = at_the_start("pdhg", starts, sets=sets)
    assert (run.status, run.primal_residual > 0.1) == ("completed", True)
    assert max(run.dual_residual, run.duality_gap) == 0


@pytest.mark.parametrize(
    ("change", "gap"),
    [
        ({}, 0),
        ({"dual_objective": 9}, 0.1),
        ({"violation_cost": 2}, 0.2),
        ({"stationarity": 1e-9}, 0.3),
        ({"objective": np.nan}, np.inf),
    ],
)
def test_each_part_of_the_gap_counts(change, gap):
    exact = {
        "x": 3e9,
        "stationarity": 0,
        "sizes": 1e-9,
        "rounding": 0,
        "objective": 10,
        "dual_objective": 10,
        "violation_cost": 0,
        "gap_floor": 0,
    }
    terms = KKTTerms(**{name: np.array([value], float) for name, value in (exact | change).items()})
    assert terms.duality_gap() == pytest.approx(gap)


@BOTH
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("raw", [True, False])
def test_least_squares_on_correlated_features_is_right_or_unconverged(algorithm, tolerance, raw):
    """Only primal-dual on the raw features may fail to converge."""
    rng = np.random.default_rng(0)
    size = np.repeat([-1, 0, 0.2, 1.5], 40) + rng.normal(size=160) / 3
    rows = np.c_[size[:, None] * [-1, 13, 700] + rng.normal(size=(160, 3)) * [1, 5, 300], size * 0]
    rows += [17, 200, 4200, 1]
    targets = rows @ [0.6, 0.3, 1e-3, -27] + rng.normal(size=160)
    if not raw:
        rows[:, :3] = (rows[:, :3] - rows[:, :3].mean(axis=0)) / rows[:, :3].std(axis=0)
    problem = mp.Problem(
        4, 4, lambda i: mp.User(mp.LeastSquares(*(a[40 * i :][:40] for a in (rows, targets))))
    )
    run = only_run(problem, algorithm=algorithm, tolerance=tolerance, iterations=2000)
    best = np.linalg.lstsq(rows, targets)[0]
    is_right = np.linalg.norm(run.solution - best) < 30 * tolerance * np.linalg.norm(best)
    must_converge = algorithm == "pdhg" or not raw
    assert run.status == OPTIMAL if must_converge else run.status in (OPTIMAL, "completed")
    assert is_right or run.status == "completed"


@BOTH
@pytest.mark.parametrize("ratio", [1, 1e5, 1e12])
def test_a_small_cost_beside_a_large_one_is_not_overlooked(algorithm, ratio):
    boxed = mp.Problem(4, 2, lambda i: mp.User(mp.Linear([ratio, -1]), mp.Box([0, 0], [1, 1e6])))
    run = only_run(boxed, algorithm=algorithm, tolerance=1e-4, iterations=3000)
    assert run.status == "completed" or run.solution_value == pytest.approx(-4e6, rel=1e-4)
    assert run.status == OPTIMAL or (algorithm == "primal-dual" and ratio > 1)
    endless = mp.Problem(
        4, 2, lambda i: mp.User(mp.Linear([1, 1 / ratio]), mp.HalfSpaces([[-1, 0]], 1))
    )
    run = only_run(endless, algorithm=algorithm, tolerance=1e-4, iterations=3000)
    assert run.status == ("unbounded" if algorithm == "pdhg" else "completed")


def checked_status(seed, kind, decades, iterations):
    """primal-dual's status on a random linear program, once its claims have been found true."""
    program = Program.random(seed, kind)
    units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, len(program.cost))
    run = only_run(program.problem(3, units), tolerance=1e-5, iterations=iterations)
    truth, best = program.truth()
    assert truth == "infeasible" or "common point" not in run.message
    if run.status != "completed":
        assert (run.status, truth) == (OPTIMAL, "optimal")
        assert program.error(run.solution * units, best) < 1e-3
    return run.status


@pytest.mark.slow
@given(st.integers(0, 2**31), st.sampled_from(["optimal", "any"]), st.sampled_from([0, 4]))
@settings(max_examples=20)
def test_primal_dual_claims_nothing_false_of_a_linear_program(seed, kind, decades):
    checked_status(seed, kind, decades, iterations=2000)


def test_primal_dual_solves_most_linear_programs_in_moderate_units():
    found = [checked_status(seed, "optimal", decades=0, iterations=6000) for seed in range(7)]
    assert found.count(OPTIMAL) > len(found) / 2


@pytest.mark.parametrize(
    ("box", "sets"),
    [
        (mp.Box([1, 0, 0], [2, 1, 1]), mp.Slabs([0, 1, 1], 3, 1e8)),
        (mp.Box([1, 2, 0], [2, 3, 1]), mp.HalfSpaces([[0, 1, -1], [1, 1, 1]], [0, 1e10])),
        (mp.Box([1e9, 2, 0], [1e9, 3, 1]), mp.HalfSpaces([0, 1, -1], 0)),
        (mp.Box([1e9, 0, 0], [1e9, 9, 9]), mp.AffineSubspace([0, 1, 1], -1)),
    ],
)
def test_a_large_number_elsewhere_hides_no_violation(box, sets):
    users = [mp.User(mp.Linear([1, 0, 0]), box), mp.User(sets=sets)]
    run = only_run(mp.Problem(2, 3, users.__getitem__), algorithm="pdhg", tolerance=1e-6)
    assert run.status == "infeasible"


def test_tau_does_not_run_away_while_undrawn_sets_leave_x_free():
    """x can rise only along a chain x₁ ≤ x₂ ≤ … ≤ 1, whose links are seldom drawn."""
    d = 120
    chain = np.eye(d) - np.eye(d, k=1)

    def user(i):
        own = slice(30 * i, 30 * i + 30)
        links = mp.HalfSpaces(chain[own], np.eye(d)[-1, own])
        return mp.User(
            mp.Linear(-np.eye(d)[0]), [links, mp.HalfSpaces(-np.eye(d)[own], 0)], start=np.zeros(d)
        )

    run = only_run(mp.Problem(4, d, user), iterations=3000)
    assert (run.step < 100, abs(run.average).max() < 1e3) == (True, True)


def test_tau_does_not_collapse_after_a_start_near_the_solution():
    best = instance_optimum()[0]

    def near(i):
        usual = INSTANCE.problem().user(i)
        return mp.User(usual.objective, usual.sets, start=best + 1e-6)

    cold, warm = (
        only_run(p, iterations=1500) for p in (INSTANCE.problem(), mp.Problem(6, 5, near))
    )
    assert warm.step > cold.step / 5
    assert abs(warm.x - best).max() < 1e-5


def test_an_unconverged_run_says_how_far_off_it_is_and_what_to_try():
    problem = INSTANCE.problem()
    run = only_run(problem, algorithm="proximal", step=1, iterations=50)
    assert f"disagreement is {run.worst_disagreement[-1, 0]:.1e}" in run.message
    assert f"infeasibility {run.worst_feasibility[-1, 0]:.1e}; optimality is not" in run.message
    assert "try more iterations with --resume, or other steps, or `mpiprox solve`" in run.message
    for algorithm in "primal-dual", "pdhg":
        run = only_run(problem, algorithm=algorithm, iterations=50, tolerance=1e-9)
        assert all(f"{getattr(run, name):.1e}" in run.message for name in RESIDUALS)
        assert "--resume" in run.message


@pytest.mark.parametrize(
    ("objective", "keys", "grows"),
    [
        (mp.Linear(1), {"algorithm": "primal-dual"}, True),
        (mp.Linear(1), {"algorithm": "proximal", "step": 1}, True),
        (mp.Sum([mp.Linear(1), mp.EuclideanNorm(0.1)]), {"algorithm": "pdhg"}, True),
        (mp.ElasticNet(0, 1), {"algorithm": "extra", "step": 1.05}, True),
        (mp.Huber(1, 3), {"algorithm": "extra"}, False),
        (mp.LeastSquares([[1, 0], [0, 0.06]], [0, 9]), {"algorithm": "nids"}, False),
        (mp.Huber(1, 3), {"algorithm": "proximal", "step": 1}, False),
        (mp.Huber(1, 3), {"algorithm": "proximal", "step": 1e-3}, False),
    ],
)
def test_estimates_that_grow_without_bound_are_pointed_out(objective, keys, grows):
    run = only_run(mp.Problem(4, 2, lambda i: mp.User(objective)), iterations=400, **keys)
    assert ("growing without bound" in run.message) == grows
    assert ("smaller step" in run.message) == (grows and keys["algorithm"] == "extra")


@pytest.mark.parametrize(
    "keys", [{"step": 1e4}, {"step": lambda k: 1}, {"step": 1, "step_power": 0}]
)
def test_large_steps_are_not_taken_for_sets_that_lie_apart(keys):
    apart = mp.Problem(6, 2, lambda i: mp.User(mp.WeightedL1(1, -i), mp.Box(2 * i, 2 * i + 1)))
    for problem in INSTANCE.problem(), apart:
        said = only_run(problem, algorithm="proximal", iterations=300, **keys).message
        assert ("no common point" in said) == (problem is apart)


def test_agreement_and_feasibility_are_not_called_optimal():
    settings = {"iterations": 2000, "tolerance": 1e-4}
    run = only_run(INSTANCE.problem(), algorithm="proximal", step=1e-4, **settings)
    assert (run.status, run.iterations < 2000) == ("agreed-and-feasible", True)
    assert run.total_objective[-1, 0] > 1.05 * instance_optimum()[1]
    stalled = only_run(
        INSTANCE.problem(), algorithm={"name": "primal-dual", "tau": 1e-8}, **settings
    )
    assert max(stalled.feasibility[-1].max(), stalled.disagreement[-1].max()) < 1e-4
    assert stalled.status == "completed"


def test_a_zero_d_is_not_taken_for_feasibility():
    apart = mp.Problem(1, 1, lambda i: mp.User(sets=[mp.Box(0, 1), mp.Box(2, 3)]))
    run = only_run(apart, algorithm="proximal", step=1, tolerance=1e-9)
    assert run.feasibility.min() == 0
    assert run.status == "completed"


@pytest.mark.parametrize("algorithm", ["proximal", "primal-dual"])
def test_sets_without_a_common_point_are_noticed(algorithm, capfd):
    settings = {"users": 6, "dimension": 20, "samples": 4, "algorithm": algorithm}
    settings["step"] = 1 if algorithm == "proximal" else None
    printed = {"name": "l1-balls", "half_width": (0.75 * 20) ** 0.5}
    between_users = mp.Problem(6, 20, lambda i: mp.User(sets=mp.Box(2 * i, 2 * i + 1)))
    for problem in printed, between_users:
        assert "seem to have no common point" in only_run(problem, **settings).message
    assert capfd.readouterr().err.count("two balls of user 1 do not meet") == 1
    assert "common point" not in only_run("l1-balls", **settings).message
    assert mp.solve_centrally(between_users).status == "infeasible"


def test_a_gentle_slope_is_not_taken_for_the_optimum():
    problem = mp.Problem(
        2, 3, lambda i: mp.User(mp.Linear(1e-5), mp.Box(-100, 100), start=np.zeros(3))
    )
    run = only_run(problem, tolerance=1e-4)
    assert run.status == "optimality-conditions-met"
    np.testing.assert_allclose(run.x, -100, atol=1e-3)


def test_a_huge_tau_is_not_taken_for_the_optimum():
    problem = mp.Problem(2, 2, lambda i: mp.User(mp.WeightedL1(1, [3, 4]), start=[0, 0]))
    run = only_run(problem, algorithm={"name": "primal-dual", "tau": 1e4}, tolerance=1e-3)
    np.testing.assert_allclose(run.solution, [3, 4], atol=1e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e-9, 1e9])
@pytest.mark.parametrize("sets", [[mp.Simplex()], [mp.Box(0), mp.Hyperplanes(np.ones(3), 1)]])
def test_squares_around_zero_are_solved_in_any_unit(unit, sets):
    """The portfolio of least variance, whose weights are the inverse variances."""
    variances = np.array([1.0, 2, 4])
    for f in mp.Quadratic(np.diag(unit * variances)), mp.ElasticNet(0, unit * variances):
        problem = mp.Problem([mp.User(f, sets), mp.User()])
        run = mp.Experiment(problem, algorithm="pdhg", tolerance=1e-6, iterations=9000).run()[
            "pdhg"
        ]
        assert run.status == "optimality-conditions-met"
        np.testing.assert_allclose(run.solution, np.array([4, 2, 1]) / 7, atol=1e-5)
