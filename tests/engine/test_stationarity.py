"""The gradient's norm as a measure, and the test of optimality that smooth problems get."""

import dataclasses

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.runtime.state import Estimates
from tests.helpers.runs import OPTIMAL, only_run
from tests.helpers.smooth_problems import Fussy, Own, chain, random_rows, regression

ROWS, TARGETS = random_rows()
KEYS = {"algorithm": "nids", "samples": 1, "iterations": 2000, "tolerance": 1e-8}


class LocalSteps(mp.Method):
    """Its users agree after every iteration, on a point that is biased."""

    def start(self, users, x):
        return Estimates(x)

    def update(self, users, state, k):
        x = state.x
        for _ in range(3):
            x = x - self.step(k) * users.gradient(x)
        return Estimates(np.broadcast_to(users.mean(x), x.shape).copy())


class Still(LocalSteps):
    def update(self, users, state, k):
        return state


def test_the_norm_is_that_of_the_whole_gradient_at_the_average_and_is_not_counted():
    keys = {"algorithm": Still, "step": 1, "samples": 2, "iterations": 3}
    run = only_run(regression(ROWS, TARGETS), **keys)
    gradients = (run.x.mean(axis=0) @ ROWS.T - TARGETS) @ ROWS
    assert run.gradient_norm[-1] == pytest.approx(np.linalg.norm(gradients, axis=1), rel=1e-12)
    assert not run.gradients.any()
    assert not run.sums.any()
    assert list(run.to_dataframe()["gradient_norm"][-2:]) == list(run.gradient_norm[-1])


@pytest.mark.parametrize("network", [None, "star"])
def test_local_variables_count_each_coordinate_and_auxiliary_once(network):
    problem = chain()
    run = only_run(problem, algorithm="subgradient", step=0.05, samples=1, network=network)
    shared = np.zeros(problem.dimension)
    private = []
    for i, x in enumerate(run.x):
        own = problem.build(i).objective.subgradient(np.append(run.solution[i : i + 2], x[0, 2:]))
        shared[i : i + 2] += own[:2]
        private += list(own[2:])
    assert run.gradient_norm[-1, 0] == pytest.approx(np.linalg.norm([*shared, *private]))


@pytest.mark.parametrize(
    "last",
    [
        mp.User(mp.Huber(1) + mp.WeightedL1(0.1)),
        mp.User(mp.Huber(1), [mp.Box(-1, 1)]),
        mp.User(Own(mp.Huber(1), is_declared=False)),
    ],
)
def test_other_problems_have_no_such_measure(last):
    problem = mp.Problem(3, 2, lambda i: last if i == 2 else mp.User(mp.Huber(1)))
    run = only_run(problem, algorithm="subgradient", step=1, samples=1, iterations=2)
    assert "gradient_norm" not in run.group
    assert np.isnan(run.gradient_norm).all()
    with pytest.raises(mp.InputError, match="it needs smooth objectives"):
        run.plot("gradient_norm")


def test_a_gradient_that_fails_at_the_average_leaves_the_test_of_agreement():
    problem = mp.Problem(3, 2, lambda i: mp.User(Fussy(mp.Huber(9, centre=[1, 2]))))
    run = only_run(problem, **KEYS | {"algorithm": "proximal", "step": 1, "tolerance": 1e-3})
    assert run.status == "agreed-and-feasible"
    assert np.isnan(run.gradient_norm[-1]).all()


def test_a_file_without_the_measure_has_it_from_its_resume_on(tmp_path):
    keys = {"algorithm": "nids", "samples": 1, "resume": True}
    study = mp.Experiment(regression(ROWS, TARGETS), output=tmp_path / "a.h5", **keys)
    dataclasses.replace(study, iterations=3).run().close()
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file["runs/nids/gradient_norm"]
    run = dataclasses.replace(study, iterations=5).run()["nids"]
    assert list(np.isnan(run.gradient_norm[:, 0])) == [True] * 4 + [False] * 2


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.integers(-40, 40), st.integers(-40, 40))
def test_the_units_of_x_and_f_do_not_change_when_a_run_ends(seed, of_x, of_f):
    def run_in(x_unit, f_unit):
        rows, targets = random_rows(seed)
        problem = regression(rows * f_unit / x_unit, targets * f_unit)
        users = [mp.User(problem.build(i).objective, start=np.zeros(3)) for i in range(4)]
        return only_run(mp.Problem(users), **KEYS)

    plain = run_in(1, 1)
    scaled = run_in(2.0**of_x, 2.0**of_f)
    assert (scaled.status, scaled.iterations) == (OPTIMAL, plain.iterations)
    solution = np.linalg.lstsq(*random_rows(seed))[0]
    assert np.linalg.norm(plain.solution - solution) < 1e-6 * np.linalg.norm(solution)


SOLVED = {
    "one user": (regression(ROWS, TARGETS, users=1), np.linalg.lstsq(ROWS, TARGETS)[0]),
    "a perfect fit": (regression(ROWS, ROWS @ [1, 0, 2]), [1, 0, 2]),
    "zero for all": (regression(ROWS, 0 * TARGETS), [0, 0, 0]),
    "zero between them": (regression(np.ones((3, 1)), [-1, 0, 1], users=3), [0]),
    "an empty column": (regression(np.eye(2)[[0] * 4], [1, 2, 3, 4], ridge=1), [1.25, 0]),
    "a far start": (
        mp.Problem([mp.User(mp.LeastSquares([[1]], i), start=[1e12]) for i in range(3)]),
        [1],
    ),
    "slopes that cancel": (
        mp.Problem(
            [
                mp.User(mp.LeastSquares([[1]], 1) + mp.Linear(slope), start=[0])
                for slope in (-1e9, 1e9)
            ]
        ),
        [1],
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_a_run_ends_at_the_solution(name):
    problem, solution = SOLVED[name]
    run = only_run(problem, **KEYS)
    assert (run.status, run.iterations < 1000) == (OPTIMAL, True)
    assert run.solution == pytest.approx(solution, abs=1e-6)


def test_local_variables_end_at_the_solution_too():
    run = only_run(chain(), **KEYS | {"algorithm": "admm", "tolerance": 1e-7})
    assert run.status == OPTIMAL
    assert run.solution == pytest.approx(mp.solve_centrally(chain()).x, abs=1e-6)


@pytest.mark.parametrize(
    "keys", [{"algorithm": LocalSteps}, {"algorithm": "dgd", "step_power": 0}], ids=["own", "dgd"]
)
def test_a_biased_method_is_not_called_optimal_and_is_not_told_to_go_on(keys):
    keys = KEYS | {"step": 0.02, "iterations": 300, "allow_violations": True} | keys
    run = only_run(regression(ROWS, TARGETS), **keys)
    assert run.status == "completed"
    assert "levelled off short of a solution; to get nearer, try a smaller step" in run.message


@pytest.mark.parametrize("step", [1e-5, 1e-30])
def test_a_slow_run_is_told_to_go_on(step):
    keys = {"algorithm": LocalSteps, "step": step, "iterations": 200}
    run = only_run(regression(ROWS, TARGETS), **KEYS | keys)
    assert "try more iterations with --resume, or other steps" in run.message


def test_a_tolerance_below_rounding_is_named():
    run = only_run(regression(ROWS, TARGETS), **KEYS | {"tolerance": 1e-19, "iterations": 800})
    assert run.message.endswith("so the tolerance is too small")


@pytest.mark.parametrize("offset", [1e4, 1.7e9])
def test_a_large_intercept_does_not_hide_the_other_errors(offset):
    rows = np.column_stack((ROWS, np.ones(len(ROWS))))
    run = only_run(regression(rows, TARGETS + offset), **KEYS | {"tolerance": 1e-6})
    least = np.linalg.lstsq(rows, TARGETS)[1][0] / 2
    assert (run.status, run.solution_value) == (OPTIMAL, pytest.approx(least, rel=1e-5))


@pytest.mark.parametrize("iterations", [20, 120])
def test_a_run_that_blows_up_is_told_to_take_a_smaller_step(iterations):
    run = only_run(regression(ROWS, TARGETS), **KEYS | {"step": 5, "iterations": iterations})
    assert run.message.endswith("try a smaller step")


def test_a_small_gradient_in_a_narrow_valley_is_not_called_optimal():
    minutes = np.arange(24.0)
    rows = np.stack((1.7e9 + 60 * minutes, np.ones(24)), axis=1)
    run = only_run(regression(rows, minutes), **KEYS | {"tolerance": 1e-4, "iterations": 200})
    assert run.objective_at_average[-1, 0] > 500  # The line fits exactly.
    assert run.status == "completed"
    assert "f can still fall, as in a badly conditioned problem" in run.message


@pytest.mark.parametrize(
    "problem",
    [
        regression(ROWS * [1e6, 1, 1], TARGETS),
        regression(ROWS, np.sign(ROWS[:, 0]), loss=mp.Logistic),
    ],
    ids=["one huge column", "separable"],
)
def test_a_gradient_that_has_only_fallen_a_lot_is_not_small(problem):
    run = only_run(problem, **KEYS | {"tolerance": 1e-2, "iterations": 400})
    assert run.gradient_norm[-1, 0] < 5e-2 * run.gradient_norm[0, 0]
    assert run.status == "completed"
