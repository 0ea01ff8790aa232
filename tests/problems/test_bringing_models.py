"""PyProximal's operators, sets on slices, lists of users, and mistakes of a first script."""

import inspect
import pickle
import time

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse

import mpiprox as mp
from mpiprox.operators.convex_set import project_points
from mpiprox.operators.objective import batched_objective
from tests.helpers.commands import assert_refused, call, python

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(4, 6)), RNG.normal(size=4), RNG.normal(size=6)
SOLVE = {"algorithm": "pdhg", "tolerance": 1e-8, "iterations": 50_000}
TIGHT = {"maxiter": 1000, "xtol": 1e-13}
OBJECTIVES = {
    "l1": pp.L1(abs(C), g=C[::-1]),
    "ridge": pp.L2(sigma=3.0),
    "distance": pp.L2(b=C, sigma=2.0, q=C[::-1], alpha=0.5),
    "squares": pp.L2(pylops.MatrixMult(A), b=B, sigma=0.5),
    "differences": pp.L2(pylops.FirstDerivative(6), b=C, niter=200, warm=False),
    "quadratic": pp.Quadratic(pylops.MatrixMult(A.T @ A), C, 2.0),
    "norm": pp.Euclidean(0.5),
    "variation": pp.TV((6,), 0.4, niter=2000, rtol=0),
    "nuclear": pp.Nuclear((2, 3), 0.7),
    "scaled": 2.0 * pp.L1(0.2),
    "groups": pp.L21(2, 0.6),
    "stack": pp.VStack([pp.L1(), pp.Euclidean()], nn=[2, 4]),
}
SETS = {
    "box": pp.Box(-abs(C), 0.5),
    "half-space": pp.HalfSpace(C, -9),
    "affine": pp.AffineSet(pylops.MatrixMult(A), B, niter=50),
    "ball": pp.EuclideanBall(C, 0.5),
    "ball around a number": pp.EuclideanBall(0.0, 0.5),
    "l1 ball": pp.L1Ball(6, 2, **TIGHT),
    "nuclear ball": pp.NuclearBall((2, 3), 1.5, **TIGHT),
    "simplex": pp.Simplex(6, 2, **TIGHT),
    "hankel": pp.Hankel((2, 3)),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_an_objective_of_pyproximal_keeps_its_value_and_its_prox(name):
    theirs, x = OBJECTIVES[name], 2 * np.random.default_rng(1).normal(size=6)
    ours = batched_objective(mp.User(theirs).objective)
    assert ours.value(x) == pytest.approx(theirs(x), rel=1e-7)
    np.testing.assert_allclose(ours.prox(x, 0.8), theirs.prox(x.copy(), 0.8), atol=1e-5)


@pytest.mark.parametrize("name", SETS)
def test_a_set_of_pyproximal_keeps_its_projection_in_either_place(name):
    x = 2 * np.random.default_rng(1).normal(size=6)
    for user in mp.User(sets=SETS[name]), mp.User(SETS[name]):
        (ours,) = user.sets
        np.testing.assert_allclose(project_points(ours, x), SETS[name].prox(x.copy(), 1), atol=1e-6)


def test_pyproximals_huber_function_keeps_its_value_and_gets_its_true_prox():
    assert mp.User(pp.Huber(0.7)).objective.value(C) == pytest.approx(pp.Huber(0.7)(C))
    assert "the optimality condition of the prox" in mp.check_operator(pp.Huber(0.7), 6)


def test_a_run_on_pyproximals_operators_finds_what_one_on_ours_does():
    theirs = [
        mp.User(pp.L2(pylops.MatrixMult(A), b=B), pp.L1Ball(6, 1.5)),
        mp.User(mp.ElasticNet(0, 0.1) + pp.L21(2, 0.3), mp.Sliced(pp.Box(0), [1, 2])),
    ]
    ours = [
        mp.User(mp.LeastSquares(A, B), mp.L1Ball(1.5)),
        mp.User(
            mp.ElasticNet(0, 0.1) + mp.GroupLasso([[0, 3], [1, 4], [2, 5]], 0.3),
            mp.HalfSpaces(-np.eye(6)[1:3], 0),
        ),
    ]
    found = mp.Experiment(mp.Problem(theirs), **SOLVE).run()["pdhg"]
    np.testing.assert_allclose(found.solution, mp.solve_centrally(mp.Problem(ours)).x, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mp.User(pp.L0()), "not convex"),
        (lambda: mp.User(pp.L1(lambda k: 1 / (k + 1))), "sigma that changes"),
        (lambda: mp.User(pp.TV((2, 3))), "raise its niter"),
        (lambda: mp.User(sets=pp.L21(2)), "a function, and not a set"),
        (lambda: mp.User(pp.Box(0, 1).precomposition(2.0, 0.0)), "among the user's sets"),
        (lambda: mp.User(mp.Huber() + mp.Box()), "among the user's sets"),
        (lambda: mp.User(-1 * mp.Huber()), "must not be negative"),
        (lambda: mp.User(sets=mp.Sliced(mp.Box(), [6])), "counted from 0, so no 6"),
    ],
)
def test_what_cannot_give_a_right_answer_is_refused(make, words):
    with pytest.raises(mp.InputError, match=words):
        mp.Experiment(mp.Problem([make()], 6), **SOLVE).run()


def test_sets_on_a_slice_are_still_drawn_one_by_one_and_keep_their_multipliers():
    rows, centre = np.array([[2.0, 0], [3, 3]]), np.array([1.0, -1])
    moved = [
        mp.Shifted(mp.HalfSpaces(scipy.sparse.csr_array(rows), [2, 30]), centre),
        mp.Shifted(mp.Balls([[0, 0], [1, 1]], [9, 8]), centre),
        mp.Shifted(mp.Box(upper=[9, 2]), centre),
    ]
    user = mp.User(mp.Shifted(mp.ElasticNet(0, 1), 5), [mp.Sliced(s, [2, 0]) for s in moved])
    problem = mp.Problem([pickle.loads(pickle.dumps(user))], 3)
    assert [part.count for part in problem.build(0).sets] == [2, 1, 1, 1]
    result = mp.Experiment(problem, **SOLVE | {"algorithm": ["pdhg", "primal-dual"]}).run()
    for found in result.values():
        np.testing.assert_allclose(found.solution, [1, 5, 2], atol=1e-6)
        assert found.multipliers(0)[:2] == pytest.approx([1.5, 0], abs=1e-6)
    np.testing.assert_allclose(mp.solve_centrally(problem).x, [1, 5, 2], atol=1e-6)


def test_observed_sets_on_a_slice():
    observed = mp.Sliced(mp.ObservedSets(lambda rng: mp.Box(7, 7)), [1])
    problem = mp.Problem([mp.User(sets=observed, start=[1, 2])])
    result = mp.Experiment(problem, algorithm="proximal", step=1, iterations=1).run()
    assert result["proximal-1"].solution.tolist() == [1, 7]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mp.Problem([mp.User(mp.Huber())]), "give `dimension`"),
        (lambda: mp.Problem([mp.Huber()], 2), "holds a Huber"),
        (lambda: mp.Problem([], 2), "users is 0"),
        (lambda: mp.Problem(2, (2, 3), mp.User), r"shape=\(2, 3\)"),
        (lambda: mp.Problem(2, 5, mp.User, shape=(2, 3)), "dimension is 5"),
        (lambda: mp.Experiment(max_iter=5), "did you mean 'iterations'"),
        (lambda: mp.Experiment(tol=1), "did you mean 'tolerance'"),
        (lambda: mp.Experiment(netwrok="ring"), "did you mean 'network'"),
    ],
)
def test_a_mistake_is_named(make, words):
    with pytest.raises(mp.InputError, match=words):
        make()


def test_a_flag_of_another_package_is_named():
    assert_refused(call("run", "--max-iter", 5), "did you mean '--iterations'")
    assert "iterations" in inspect.signature(mp.Experiment).parameters


@pytest.mark.parametrize(
    "user",
    [
        lambda i: mp.User(mp.Linear(RNG.normal(size=2))),
        lambda i: mp.User(sets=mp.Balls([0, 0], 1 + (RNG.random() if i == 2 else 0))),
        lambda i: mp.User(sets=mp.HalfSpaces([1, -1], RNG.random())),
        lambda i: mp.User(start=RNG.normal(size=2)),
        lambda i, waiting={0: 1, 1: 1, 2: 1}: mp.User(mp.Huber(waiting.pop(i))),
    ],
)
def test_a_user_that_changes_from_call_to_call_is_caught(user):
    with pytest.raises(mp.InputError, match="must give the same user every time"):
        mp.Experiment(mp.Problem(3, 2, user), iterations=1).run()


def test_an_operator_may_hold_what_does_not_matter():
    class Timed(mp.Huber):
        def __init__(self):
            super().__init__()
            self.made = time.perf_counter_ns()

    result = mp.Experiment(mp.Problem(3, 2, lambda i: mp.User(Timed())), iterations=1).run()
    assert result["proximal-1"].status == "completed"


def test_a_shared_generator_ends_all_ranks_with_one_message(write):
    code = write(
        "mine.py",
        "import numpy as np, mpiprox as mp\nrng = np.random.default_rng(0)\n"
        "problem = mp.Problem(4, 2, lambda i: mp.User(mp.Linear(rng.normal(size=2))))",
    )
    done = python("-m", "mpiprox.run", "--problem", f"{code}:problem", ranks=2, cwd=code.parent)
    assert_refused(done, "gives another user on a second call")


@pytest.mark.parametrize("iterations", [5, 50_000])
@pytest.mark.parametrize("change", [{"weight": 2}, {"centre": 5}, {"radius": 8}])
def test_a_resume_refuses_a_changed_problem_whether_or_not_it_has_ended(
    tmp_path, change, iterations
):
    def resumed(weight=1, centre=0, radius=9):
        user = mp.User(mp.WeightedL1(weight, centre), mp.Balls([1, 1], radius))
        keys = SOLVE | {"iterations": iterations, "output": tmp_path / "r.h5", "resume": True}
        return mp.Experiment(mp.Problem([user]), **keys).run()["pdhg"].iterations

    assert resumed() == resumed()
    with pytest.raises(mp.InputError, match="the problem has changed"):
        resumed(**change)
