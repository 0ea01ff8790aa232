"""Whole runs against optima that are stated here again in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import mpiprox as mp
from tests.helpers import naive
from tests.helpers.commands import assert_same_bits
from tests.helpers.optima import instance_optimum, optimum
from tests.helpers.runs import only_run
from tests.helpers.sample_files import MPS
from tests.helpers.small_problems import INSTANCE, SIGNS, TARGETS, A, table


def residuals(x):
    return A @ x[:4] + x[4] - TARGETS


def test_the_papers_experiment_agrees_with_an_independent_implementation():
    """That one gave F of 42.0 to 43.5 and 74.6 to 77.0 on three instances, and D of 0.24 and 0."""
    means = []
    for seed in range(6):
        result = mp.Experiment(seed=seed, samples=4, record_every=1000).run()
        means.append(
            [
                [run.objective[-1].sum() / 16, run.feasibility[-1].sum() / 16]
                for run in result.values()
            ]
        )
    large, small, large_subgradient, small_subgradient = np.mean(means, axis=0)
    assert 42.0 <= large[0] <= 43.5
    assert 74.6 <= small[0] <= 77.0
    assert large[1] == pytest.approx(0.24, abs=0.02)
    assert small[1] < 5e-5
    np.testing.assert_allclose([large, small], [large_subgradient, small_subgradient], atol=5e-3)


def test_svm(tmp_path):
    def loss(x):
        return cp.sum_squares(x[:4]) / 2 + 2 * cp.sum(
            cp.pos(1 - cp.multiply(SIGNS, A @ x[:4] + x[4]))
        )

    best, value = optimum(loss)
    problem = {"name": "svm", "C": 2, "test": table(tmp_path / "flipped.csv", -SIGNS)}
    run = only_run(problem, data=table(tmp_path / "train.csv", SIGNS), users=4, iterations=50_000)
    np.testing.assert_allclose(run.x[:, 0, :5], np.tile(best, (4, 1)), atol=1e-4)
    right = np.mean(np.sign(A @ best[:4] + best[4]) == SIGNS)
    assert run.metrics == pytest.approx(
        {"objective": value, "training accuracy": right, "test accuracy": 1 - right}, rel=1e-4
    )


@pytest.mark.parametrize(
    "words", [(0, 1), ("no", "Yes"), ("benign", "malignant"), (2, 4), ("-", "+"), (False, True)]
)
def test_any_two_labels_give_the_same_svm(tmp_path, words):
    paths = (
        table(tmp_path / "signs.csv", SIGNS),
        table(tmp_path / "words.csv", [words[int(y > 0)] for y in SIGNS]),
    )
    assert_same_bits(*(mp.Experiment("svm", path, users=3, iterations=30).run() for path in paths))


def test_three_labels_need_a_choice(tmp_path):
    path = table(
        tmp_path / "three.csv", ["a" if y > 0 else "bc"[n % 2] for n, y in enumerate(SIGNS)]
    )
    with pytest.raises(mp.InputError, match="found a, b, c"):
        only_run("svm", data=path)
    chosen = only_run({"name": "svm", "positive": "A"}, data=path, users=3)
    np.testing.assert_array_equal(chosen.x, only_run("svm", data=table(path, SIGNS), users=3).x)


@pytest.mark.parametrize(
    ("problem", "users", "loss", "constraints"),
    [
        (
            {"name": "lasso", "penalty": 5},
            5,
            lambda x: cp.sum_squares(residuals(x)) / 2 + 5 * cp.norm1(x[:4]),
            lambda x: [],
        ),
        (
            {"name": "lasso", "lower": 0},
            1,
            lambda x: cp.sum_squares(residuals(x)) / 2 + cp.norm1(x[:4]),
            lambda x: [x[:4] >= 0],
        ),
        (
            {"name": "lad", "upper": [1, 9, 9, 9]},
            3,
            lambda x: cp.norm1(residuals(x)),
            lambda x: [x[0] <= 1],
        ),
    ],
)
def test_regression(tmp_path, problem, users, loss, constraints):
    best, value = optimum(loss, constraints)
    run = only_run(
        problem,
        data=table(tmp_path / "fit.csv", TARGETS),
        users=users,
        iterations=5000,
        tolerance=1e-7,
    )
    np.testing.assert_allclose(run.solution, best, atol=1e-4)
    assert run.metrics["objective"] == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("problem", ["svm", "lasso", "lad"])
def test_more_users_than_rows(tmp_path, problem):
    every = ["proximal", "subgradient", "primal-dual"]
    result = mp.Experiment(
        problem, table(tmp_path / "few.csv", SIGNS), algorithm=every, step=0.01, iterations=3
    ).run()
    assert [run.x.shape[0] for run in result.values()] == [48] * 3


def test_lp(tmp_path):
    (tmp_path / "small.mps").write_text(MPS)
    result = mp.Experiment(
        "lp",
        tmp_path / "small.mps",
        users=6,
        algorithm="primal-dual",
        iterations=9999,
        tolerance=1e-9,
    ).run()
    run = result["primal-dual"]
    assert run.status == "optimality-conditions-met"
    np.testing.assert_allclose(run.x, 2, atol=1e-7)
    assert run.metrics["objective"] == pytest.approx(18)
    assert mp.add_reference(result).reference.value == pytest.approx(-18)


@pytest.mark.parametrize("schedule", ["fixed", {"name": "link-failures", "probability": 0.5}])
def test_primal_dual_reaches_the_optimum(schedule):
    run = only_run(
        INSTANCE.problem(), schedule=schedule, samples=3, iterations=20_000, tolerance=1e-8
    )
    assert run.status == "optimality-conditions-met"
    assert abs(run.x - instance_optimum()[0]).max() < 1e-5


@pytest.mark.parametrize(("cost", "length"), [(1e6, 1), (1e-6, 1), (1, 1e5), (1e4, 1e-4)])
def test_primal_dual_needs_no_tuning_in_other_units(cost, length):
    scaled = naive.Instance(
        cost * INSTANCE.a, length * INSTANCE.b, length * INSTANCE.c, length * INSTANCE.r
    )
    assert (
        abs(only_run(scaled.problem(), iterations=10_000).x / length - instance_optimum()[0]).max()
        < 1e-4
    )


def test_primal_dual_with_sets_of_every_kind():
    rows = scipy.sparse.csr_array(A[:3] * (A[:3] > 0))
    sets = [
        [mp.Simplex(2)],
        [mp.Box(0.1, 1), mp.HalfSpaces(rows, 1.5)],
        [],
        [mp.SecondOrderCone(), mp.L1Ball(3)],
    ]
    problem = mp.Problem(4, 4, lambda i: mp.User(mp.EuclideanNorm(1, A[i]), sets[i]))
    run = only_run(problem, iterations=20_000, tolerance=1e-7)
    assert run.status == "optimality-conditions-met"
    assert abs(run.x - mp.solve_centrally(problem).x).max() < 1e-4


def test_the_papers_methods_approach_the_optimum_slowly():
    best = instance_optimum()[0]
    for algorithm in "proximal", "subgradient":
        run = only_run(INSTANCE.problem(), algorithm=algorithm, step=1, iterations=100_000)
        errors = np.linalg.norm(run.average - best, axis=1)
        assert errors[-1] < 0.02
        assert errors[-1] < errors[run.iteration == 100][0] / 3


def test_a_smooth_objective_gives_lee_and_nedics_method():
    rows, targets = A.reshape(4, 10, 4), TARGETS.reshape(4, 10)
    problem = mp.Problem(
        4,
        4,
        lambda i: mp.User(mp.LeastSquares(rows[i], targets[i]), mp.Box(-1, 1), start=np.zeros(4)),
    )
    run = only_run(problem, algorithm="subgradient", step=0.2, step_offset=5, iterations=3000)
    x, w = np.zeros((4, 4)), naive.metropolis(4, naive.ring_edges(4))
    for k in range(3000):
        x = np.array(
            [
                np.clip(v - 0.2 / (k + 5) * a.T @ (a @ v - t), -1, 1)
                for v, a, t in zip(w @ x, rows, targets, strict=True)
            ]
        )
    np.testing.assert_allclose(run.x[:, 0], x, atol=1e-12)
    best, _ = optimum(lambda y: cp.sum_squares(A @ y - TARGETS), lambda y: [cp.abs(y) <= 1], 4)
    assert abs(x - best).max() < 0.01


@pytest.mark.parametrize(
    "disc",
    [
        mp.ObservedSets(
            lambda rng: mp.HalfSpaces([np.cos(t := rng.uniform(0, 7)), np.sin(t)], 1), probes=20
        ),
        mp.Inequality(mp.Quadratic(2 * np.eye(2)), 1),
        mp.FixedPoints(lambda x: (x + x / max(1, np.linalg.norm(x))) / 2),
    ],
)
def test_the_unit_disc_without_its_projection(disc):
    problem = mp.Problem(2, 2, lambda i: mp.User(mp.Linear([-0.6, -0.8]), disc))
    run = only_run(problem, algorithm="proximal", step=1, iterations=2500)
    np.testing.assert_allclose(run.solution, [0.6, 0.8], atol=0.08)
    assert run.feasibility[-1].max() < 0.05
    with pytest.raises(
        mp.InputError, match=r"primal-dual method needs (stored sets|true projections)"
    ):
        only_run(problem)


@pytest.mark.parametrize(
    "settings",
    [
        {"network": "exponential"},
        {"schedule": "gossip"},
        {"schedule": {"name": "link-failures", "burst": 2}},
        {"faults": "loss"},
        {"projections": 2},
    ],
)
def test_primal_dual_refuses_what_its_theory_does_not_reach(settings):
    with pytest.raises(mp.InputError, match="primal-dual method needs"):
        only_run(INSTANCE.problem(), **settings)


def test_adaptation_can_be_stopped():
    frozen = {"name": "primal-dual", "adapt_until": 150}
    early, late = (
        only_run(INSTANCE.problem(), algorithm=frozen, iterations=k).step for k in (149, 900)
    )
    assert early == late != only_run(INSTANCE.problem(), iterations=900).step


def test_standardised_features_give_one_answer_in_any_units(tmp_path):
    np.savez(tmp_path / "odd.npz", X=A * [1, 1e4, 1e-3, 5] + 700, y=SIGNS)
    np.savez(tmp_path / "even.npz", X=(A - A.mean(axis=0)) / A.std(axis=0), y=SIGNS)
    for name in "svm", "lasso":
        odd = only_run(
            {"name": name, "standardise": True}, data=tmp_path / "odd.npz", users=3, iterations=50
        )
        even = only_run(name, data=tmp_path / "even.npz", users=3, iterations=50)
        np.testing.assert_allclose(odd.x, even.x, atol=1e-6)


def test_tables_of_steps_and_graphs_need_cover_only_the_run():
    steps, graphs = [1, 0.5, 0.25], [naive.paper_weights(6)] * 3
    run = only_run(
        INSTANCE.problem(),
        algorithm="proximal",
        step=steps.__getitem__,
        schedule=graphs.__getitem__,
        iterations=3,
    )
    expected = naive.iterates(INSTANCE, graphs.__getitem__, 3, 0, step=steps.__getitem__)[-1]
    np.testing.assert_allclose(run.x[:, 0], expected, atol=1e-12)
