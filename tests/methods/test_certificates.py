"""`infeasible` and `unbounded` are never claimed falsely, and are claimed where they are plain."""

from collections import Counter

import cvxpy as cp
import numpy as np
import pytest

import mpiprox as mp
from tests.helpers import hard_problems as hard
from tests.helpers.runs import OPTIMAL, solve

EVERY_SET = pytest.mark.parametrize("kind", hard.SETS)
UNDECIDED = "completed"


def statuses(problems, iterations=1100):
    return Counter(solve(problem, iterations=iterations).status for problem in problems)


def quadratic(matrix, linear):
    return mp.Problem([mp.User(mp.Quadratic(matrix, linear)), mp.User()])


@pytest.mark.parametrize("box", [mp.Box(-10, 10), mp.Box(upper=10)])
def test_the_nearest_semidefinite_matrix_in_a_loose_box(box):
    f = mp.LeastSquares(np.eye(4), [0, 2, 2, -4])
    run = solve(
        mp.Problem([mp.User(f), mp.User(sets=mp.PositiveSemidefinite(2)), mp.User(sets=box)])
    )
    assert (run.status, run.solution_value) == (OPTIMAL, pytest.approx(6 + 4 * 2**0.5))


@EVERY_SET
def test_a_projection_inside_a_loose_box_is_found(kind):
    for seed in range(2):
        problem, least = hard.nearest_point(seed, kind)
        run = solve(problem, tolerance=1e-5)
        assert (run.status, run.solution_value) == (OPTIMAL, pytest.approx(least, 1e-4, 1e-6))


def test_sets_that_share_a_point_are_never_called_infeasible():
    offsets = 0, 0, 1e3, 1e7
    cases = [(n, kind, offsets[n % 4]) for n, kind in enumerate(hard.SETS)]
    found = statuses(hard.meeting_sets(*case) for case in cases)
    assert found.keys() <= {OPTIMAL, UNDECIDED}
    assert found[OPTIMAL] > 2 * found[UNDECIDED]


def test_sets_that_only_touch_are_not_proved_apart():
    """Where curved sets only touch there are no multipliers, so the run need not converge."""
    found = statuses(hard.facing_sets(4, kind, gap=0) for kind in hard.SETS)
    assert found.keys() <= {OPTIMAL, UNDECIDED}
    assert found[OPTIMAL] > found[UNDECIDED]


@EVERY_SET
def test_sets_are_proved_apart_if_they_are(kind):
    assert solve(hard.facing_sets(1, kind, gap=0.1)).status == "infeasible"


def test_nearly_dependent_equations_do_not_contradict_their_own_copy():
    found = statuses(hard.repeated_equations(seed, 10.0 ** (4 + seed % 9)) for seed in range(9))
    assert found.keys() <= {OPTIMAL, UNDECIDED}
    assert found[OPTIMAL] > found[UNDECIDED]


@pytest.mark.parametrize("family", [hard.trend, hard.narrow_bowl])
def test_a_definite_quadratic_is_solved_however_ill_conditioned(family):
    cases = [(terms, hard.exact_least(*terms)) for terms in map(family, range(12))]
    assert sum(least is not None for _, least in cases) > 6
    for terms, least in cases:
        run = solve(quadratic(*terms), iterations=1100)
        if least is None:
            # Rounding has made the matrix indefinite, but the fit that it stands for is bounded.
            assert run.status != "unbounded"
        else:
            assert (run.status, run.solution_value) == (OPTIMAL, pytest.approx(least, rel=1e-5))


def test_a_cubic_trend_in_gram_form_through_cvxpy():
    years = np.arange(1990, 2026.0)
    rows, x = np.vander(years, 4), cp.Variable(4)
    gram, linear = rows.T @ rows, -rows.T @ np.sin(years / 5)
    # Whether the product comes out definite depends on the order of its sums.
    gram += np.diag(np.spacing(gram.diagonal()) * 4)
    run = solve(mp.Problem([mp.from_cvxpy(x, cp.quad_form(x, gram) / 2 + linear @ x), mp.User()]))
    least = hard.exact_least(gram, linear)
    assert (run.status, run.solution_value) == (OPTIMAL, pytest.approx(least, rel=1e-5))


def test_a_singular_quadratic_with_a_slope_along_its_trough_is_unbounded():
    assert statuses(quadratic(*hard.trough(seed)) for seed in range(8)) == {"unbounded": 8}


def test_costs_that_cancel_within_a_user_leave_no_ray():
    f = mp.Sum([mp.Linear([0.1, 1]), mp.Linear([0.2, 0]), mp.Linear([-0.3, 0])])
    problem = mp.Problem([mp.User(f, mp.Box([-np.inf, 1])), mp.User()])
    assert solve(problem, tolerance=None, iterations=600).status == UNDECIDED


def test_slabs_that_a_loss_dwarfs_give_no_false_proof():
    """pdhg does not solve these in the two largest units, but must in the moderate ones."""

    def problem(seed, unit):
        rng = np.random.default_rng(seed)
        rows, slabs, x = unit * rng.normal(size=(2, 5)), rng.normal(size=(6, 5)), rng.normal(size=5)
        bounded = mp.User(mp.Linear(rng.normal(size=5)), mp.Slabs(slabs, slabs @ x - 1, slabs @ x))
        return mp.Problem([mp.User(mp.LeastSquares(rows, rows @ x)), bounded])

    found = statuses(problem(seed, unit) for seed in range(3) for unit in (0.1, 1, 10, 1e12, 1e14))
    assert found.keys() <= {OPTIMAL, UNDECIDED}
    assert found[OPTIMAL] > found[UNDECIDED]


@pytest.mark.parametrize("gap", [0, 1])
def test_the_hint_of_the_other_methods_is_given_only_for_sets_that_lie_apart(gap):
    keys = {"algorithm": "primal-dual", "iterations": 400, "record_every": 20}
    runs = [solve(hard.facing_sets(1, kind, gap), **keys) for kind in hard.SETS]
    hints = sum("no common point" in run.message for run in runs)
    assert hints == (len(runs) if gap else 0)
