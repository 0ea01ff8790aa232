"""`mpiprox solve`, and what a solved run gives: names, multipliers, predictions, and a start."""

import csv
import dataclasses
import gzip

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import mpiprox as mp
from tests.helpers.commands import assert_refused, assert_same_bits, call, python, succeed
from tests.helpers.random_problems import mixed_problem
from tests.helpers.runs import OPTIMAL
from tests.helpers.small_problems import INSTANCE, SIGNS, TARGETS, A

BOTH = pytest.mark.parametrize("algorithm", ["primal-dual", "pdhg"])
BAKERY = """NAME bakery
OBJSENSE
    MAX
ROWS
 N profit
 L oven
 L flour
COLUMNS
 bread profit 3 oven 1
 bread flour 2
 =cake profit 5 oven 2
 =cake flour 1
RHS
 rhs oven 14 flour 16
BOUNDS
 LO bnd bread {least}
ENDATA
"""


def solve(*arguments, cwd, ranks=0):
    if not ranks:
        return call("solve", *arguments, cwd=cwd)
    return python("-m", "mpiprox", "solve", *arguments, cwd=cwd, ranks=ranks)


def bakery(folder, least=0):
    (folder / "b.mps.gz").write_bytes(gzip.compress(BAKERY.format(least=least).encode()))
    return "--problem", "lp", "--data", "b.mps.gz"


def test_it_prints_and_writes_the_solution_by_name_on_any_ranks(tmp_path):
    done = succeed(
        solve(*bakery(tmp_path), "--solution", "x.csv", "--output", "a.h5", cwd=tmp_path)
    )
    said = dict(line.split(None, 1) for line in done.stdout.splitlines() if " " in line)
    assert said["status:"] == OPTIMAL
    assert [float(said[key]) for key in ("objective:", "bread", "=cake")] == pytest.approx(
        [38, 6, 4]
    )
    rows = list(csv.reader((tmp_path / "x.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == ["name", "bread", "'=cake"]
    assert [float(row[1]) for row in rows[1:]] == mp.load(tmp_path / "a.h5")[
        "pdhg"
    ].solution.tolist()
    succeed(solve(*bakery(tmp_path), "--output", "b.h5", cwd=tmp_path, ranks=3))
    assert_same_bits(tmp_path / "a.h5", tmp_path / "b.h5")
    assert " 5 users" in succeed(solve(*bakery(tmp_path), cwd=tmp_path, ranks=5)).stderr


def test_what_is_no_solution_is_not_called_one(tmp_path):
    done = succeed(solve(*bakery(tmp_path, least=9), "--solution", "x.csv", cwd=tmp_path))
    assert done.stdout.startswith("status: infeasible")
    assert ("bread" in done.stdout, (tmp_path / "x.csv").exists()) == (False, False)
    done = succeed(solve(*bakery(tmp_path), "--iterations", 5, cwd=tmp_path))
    assert done.stdout.startswith("status: completed")
    assert "not shown to be optimal" in done.stdout


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--solution", "old.csv"], "--force replaces it"),
        (["--solution", "nowhere/x.csv"], "existing folder"),
        (["--solution", "b.mps.gz", "--force"], "also an input"),
        (["--algorithm", "pdhg", "primal-dual"], "one run"),
        (["--start-from", "old.csv"], "not an HDF5 file"),
    ],
)
def test_bad_commands_are_refused_before_the_work(tmp_path, arguments, words):
    (tmp_path / "old.csv").write_text("kept")
    assert_refused(solve(*bakery(tmp_path), *arguments, cwd=tmp_path, ranks=2), words)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b.mps.gz", "old.csv"]


@pytest.mark.slow
def test_progress_shows_the_residuals(tmp_path):
    said = solve("--users", 6, "--tolerance", 0, "--wall-time", 5, cwd=tmp_path).stderr
    assert " of at most 1000000, primal " in said


@BOTH
def test_multipliers_are_those_of_the_sets_as_they_were_given(algorithm):
    rows = np.array([[10.0, 20, 0, 0], [0, 0, -4, 0], [1, 1, 1, 1]])
    sets = [
        [mp.HalfSpaces(scipy.sparse.csr_array(rows), [30, -8, 99])],
        [mp.Box(upper=[9, 9, 9, -1]), mp.Balls([[0, 0, 0, 0], [0, 0, 1, 0]], [50, 60])],
        [],
    ]
    centre = np.array([2.0, 3, 0, 0])
    problem = mp.Problem(3, 4, lambda i: mp.User(mp.Shifted(mp.ElasticNet(0, 1), centre), sets[i]))
    keys = {"algorithm": algorithm, "tolerance": 1e-9, "iterations": 20_000, "samples": 2}
    run = mp.Experiment(problem, **keys).run()[algorithm]
    np.testing.assert_allclose(run.solution, [1, 1, 2, -1], atol=1e-7)
    assert run.multipliers(0) == pytest.approx([0.3, 1.5, 0], abs=1e-7)
    np.testing.assert_allclose(run.multipliers(1), [[0, 0, 0, 3], [0] * 4, [0] * 4], atol=1e-7)
    assert run.multipliers(2) == []


@BOTH
def test_the_multipliers_of_balls_balance_the_subgradients(algorithm):
    keys = {"algorithm": algorithm, "tolerance": 1e-9, "iterations": 20_000}
    run = mp.Experiment(INSTANCE.problem(), **keys).run()[algorithm]
    normals, x = np.array([run.multipliers(i) for i in range(6)]), run.solution
    sizes = np.linalg.norm(normals, axis=2, keepdims=True)
    np.testing.assert_allclose(normals, sizes * (x - INSTANCE.c) / INSTANCE.r[..., None], atol=1e-5)
    at_kink = abs(x - INSTANCE.b) < 1e-6
    slope = (INSTANCE.a * np.sign(x - INSTANCE.b) * ~at_kink).sum(axis=0) + normals.sum(axis=(0, 1))
    assert (abs(slope) <= (INSTANCE.a * at_kink).sum(axis=0) + 1e-5).all()


def fitted(tmp_path, problem, targets):
    frame = pd.DataFrame(A * [1, 100, 1, 1] + 5, columns=["Größe", "Mass", "c", "intercept"])
    frame.assign(label=targets).to_csv(tmp_path / "d.csv", index=False)
    keys = {"users": 3, "algorithm": "pdhg", "tolerance": 1e-8, "iterations": 20_000}
    mp.Experiment(problem, tmp_path / "d.csv", output=tmp_path / "r.h5", **keys).run()
    (tmp_path / "d.csv").unlink()
    return frame, mp.load(tmp_path / "r.h5")["pdhg"]


@pytest.mark.parametrize("standardise", [False, True])
@pytest.mark.parametrize("name", ["svm", "logistic"])
def test_a_classifier_predicts_the_labels_as_the_file_spells_them(tmp_path, name, standardise):
    labels = np.where(SIGNS > 0, "Yes", "NO")
    frame, run = fitted(tmp_path, {"name": name, "standardise": standardise}, labels)
    assert list(run.named_solution) == [*frame.columns, "intercept (2)"]
    assert (
        np.mean(run.predict(frame.to_numpy()) == labels) == run.metrics["training accuracy"] > 0.7
    )
    assert (run.predict(frame.iloc[:, ::-1]) == run.predict(frame.to_numpy())).all()
    with pytest.raises(mp.InputError, match="4 features, not 3"):
        run.predict(A[:, :3])


def test_a_regression_predicts_its_fit(tmp_path):
    frame, run = fitted(tmp_path, {"name": "lasso", "penalty": 0, "standardise": True}, TARGETS)
    design = np.c_[A, np.ones(40)]
    best = design @ np.linalg.lstsq(design, TARGETS)[0]
    np.testing.assert_allclose(run.predict(scipy.sparse.csr_array(frame)), best, atol=1e-6)


def test_a_run_says_what_it_does_not_have():
    run = mp.Experiment(INSTANCE.problem(), algorithm="proximal", step=1, iterations=1).run()[
        "proximal-1"
    ]
    assert list(run.named_solution) == ["x1", "x2", "x3", "x4", "x5"]
    for ask, words in (
        (lambda: run.predict(A), "can predict"),
        (lambda: run.multipliers(0), "no mul"),
    ):
        with pytest.raises(mp.InputError, match=words):
            ask()


def nudged(problem, by):
    def user(i):
        usual = problem.user(i)
        return mp.User(mp.Sum([usual.objective, mp.Linear(by)]), usual.sets)

    return mp.Problem(problem.users, problem.dimension, user)


@pytest.mark.parametrize(
    ("algorithm", "problem"),
    [
        ("primal-dual", INSTANCE.problem()),
        ("pdhg", INSTANCE.problem()),
        *(("pdhg", mixed_problem(seed, 8)) for seed in (0, 1, 3)),
    ],
)
def test_a_start_from_an_earlier_result_with_its_duals_is_faster(algorithm, problem):
    def run(problem, **keys):
        keys |= {
            "algorithm": algorithm,
            "tolerance": 1e-7,
            "iterations": 20_000,
            "record_every": 20,
        }
        return mp.Experiment(problem, **keys).run()

    def from_x_alone(i):
        usual = changed.user(i)
        return mp.User(usual.objective, usual.sets, start=earlier[algorithm].solution)

    earlier, changed = run(problem), nudged(problem, 1e-5)
    cold, warm = run(changed)[algorithm], run(changed, start_from=earlier[algorithm])[algorithm]
    half_warm = run(dataclasses.replace(changed, user=from_x_alone))[algorithm]
    assert warm.status == OPTIMAL
    assert warm.iterations < 0.7 * min(cold.iterations, half_warm.iterations)
    np.testing.assert_allclose(warm.solution, cold.solution, atol=1e-4)


def test_a_run_keeps_its_temporary_file_for_a_later_start():
    study = mp.Experiment(INSTANCE.problem(), algorithm="pdhg", tolerance=1e-6, iterations=9999)
    cold = study.run()["pdhg"]
    assert dataclasses.replace(study, start_from=cold).run()["pdhg"].iterations < cold.iterations


def test_any_method_can_start_from_any_result_of_its_dimension():
    keys = {"dimension": 3, "samples": 2, "iterations": 4}
    earlier = mp.Experiment(users=6, **keys).run()
    with pytest.raises(mp.InputError, match="run=NAME"):
        mp.Experiment(algorithm="pdhg", start_from=earlier, **keys).run()
    named = {"file": earlier.path, "run": "proximal-1"}
    run = mp.Experiment(users=9, algorithm="pdhg", start_from=named, **keys).run()["pdhg"]
    np.testing.assert_allclose(run.average[0], earlier["proximal-1"].solution)
    with pytest.raises(mp.InputError, match="has dimension 3, the problem 4"):
        mp.Experiment(users=6, dimension=4, start_from=named).run()


@BOTH
def test_a_finished_run_goes_on_with_a_tighter_tolerance(tmp_path, algorithm):
    study = mp.Experiment(INSTANCE.problem(), algorithm=algorithm, tolerance=1e-8, iterations=9999)
    kept = dataclasses.replace(study, output=tmp_path / "r.h5", resume=True)
    rough = dataclasses.replace(kept, tolerance=1e-3).run()[algorithm]
    fine = kept.run()
    assert (rough.status, fine[algorithm].status) == (OPTIMAL, OPTIMAL)
    assert rough.iterations < fine[algorithm].iterations
    assert_same_bits(fine, study.run())
    with pytest.raises(mp.InputError, match="tolerance was 1e-08"):
        dataclasses.replace(kept, tolerance=1e-3).run()
