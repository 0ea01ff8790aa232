"""Matrix completion, and variables with a shape."""

import dataclasses

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mpiprox as mp
from mpiprox.operators.conic import solve
from mpiprox.readers import ratings
from mpiprox.readers.ratings import read_ratings
from tests.helpers.commands import assert_refused, assert_same_bits, python, run, succeed

RNG = np.random.default_rng(0)
ROW_IDS, COLUMN_IDS = np.array([2, 5, 10, 11, 40, 100, 101]), np.array([1, 3, 9, 20, 21])
TRUTH = (3 + RNG.normal(size=(7, 1)) @ RNG.normal(size=(1, 5))).round(1)
U, V = np.divmod(RNG.permutation(35), 5)
TABLE = pd.DataFrame(
    {"userId": ROW_IDS[U], "movieId": COLUMN_IDS[V], "rating": TRUTH[U, V], "timestamp": 9e8 + U}
).astype({"timestamp": int})
TRAIN, TEST = TABLE[:28], TABLE[28:]
SOLVE = {"algorithm": "pdhg", "tolerance": 1e-8, "iterations": 50_000}


def central(penalty):
    x = cp.Variable((7, 5))
    loss = cp.sum_squares(x[U[:28], V[:28]] - TRAIN.rating.to_numpy()) / 2
    program = cp.Problem(cp.Minimize(loss + penalty * cp.normNuc(x)))
    assert solve(program) == "optimal"
    return x.value, program.value


@pytest.mark.parametrize(("users", "options"), [(1, {}), (4, {}), (3, {"penalty": 0.3})])
def test_the_matrix_and_its_test_error_are_those_of_cvxpy(write, users, options):
    data = write("train.csv", TRAIN.to_csv(index=False))
    test = write("test.csv", TEST.iloc[:, [1, 0, 2]].to_csv(index=False) + "1,999,4\n")
    problem = {"name": "completion", "test": test, **options}
    result = mp.add_reference(mp.Experiment(problem, data, users, **SOLVE).run())
    found, (best, value) = result["pdhg"], central(options.get("penalty", 1))
    assert found.status == "optimality-conditions-met"
    for matrix in found.solution, result.reference.x:
        np.testing.assert_allclose(matrix, best, rtol=0, atol=1e-5)
    assert found.worst_distance < 1e-5
    assert found.metrics["objective"] == pytest.approx(value, rel=1e-7)
    assert found.solution_value == pytest.approx(value, rel=1e-7)
    unseen = best[U[28:], V[28:]]
    error = np.sqrt(np.mean((unseen - TEST.rating) ** 2))
    assert found.metrics["test RMSE"] == pytest.approx(error, abs=1e-5)
    np.testing.assert_allclose(found.predict(TEST[["userId", "movieId"]]), unseen, atol=1e-5)
    assert np.isnan(found.predict([[999, 1]])).all()
    assert found.named_solution["x[100,9]"] == found.solution[5, 2]


@pytest.mark.slow
def test_the_commands_on_three_ranks(write, tmp_path):
    data = write("u.base", TRAIN.to_csv(sep="\t", header=False, index=False))
    test = write(
        "u.test", TEST.to_csv(sep="\t", header=False, index=False) + "7\t1\t4\t900000000\n"
    )
    flags = "--problem", "completion", f"test={test}", "--data", data, "--users", 4
    flags += "--algorithm", "proximal", "subgradient", "nids", "admm", "--iterations", 30
    done = succeed(run(*flags, "--output", tmp_path / "r.h5", ranks=3))
    assert "7 test values from columns 1, 2, 3, and 1 left out" in done.stderr
    assert "test RMSE" in done.stdout
    assert_same_bits(tmp_path / "r.h5", mp.Experiment.from_file(tmp_path / "r.h5").run())
    bad = write("bad.csv", "1,1,4\n2,1,good\n2,2,3\n")
    refused = python("-m", "mpiprox", "solve", *flags[:2], "--data", bad, ranks=2, cwd=tmp_path)
    assert_refused(refused, "row 2, column 3: 'good' is not a number")


def triples(path, **options):
    found = read_ratings(path, options)
    places, values = found.take(0, found.rows)
    ids = [(found.row_ids[u], found.column_ids[v]) for u, v in places]
    return [(*pair, value) for pair, value in zip(ids, values, strict=True)]


BARE = {"header": False, "index": False}
FORMS = {
    "100k": TABLE.to_csv(sep="\t", **BARE),
    "1m": TABLE.to_csv(**BARE).replace(",", "::"),
    "latest": TABLE.to_csv(index=False),
    "pandas": TABLE.to_csv(),
    "floats": TABLE.astype(float).to_csv(index=False),
    "spaces": TABLE.iloc[:, :3].to_csv(sep=" ", **BARE),
    "german": "Bewertungen\n\n" + TABLE.to_csv(sep=";", decimal=",", index=False),
    "utf-16": TABLE.to_csv(index=False).encode("utf-16"),
    "time first": TABLE.iloc[:, [0, 1, 3, 2]].to_csv(**BARE),
    "value first": TABLE.iloc[:, [2, 0, 1]].to_csv(index=False),
    "movie first": TABLE.iloc[:, [1, 0, 2]].assign(note="good").to_csv(index=False),
    "numpy": TABLE.astype(float).to_csv(sep=" ", float_format="%.18e", **BARE),
    "numbered": TABLE.reset_index().to_csv(index=False),
    "parquet": TABLE.to_parquet(),
    "market": "%%MatrixMarket matrix coordinate real general\n101 21 35\n"
    + TABLE.iloc[:, :3].to_csv(sep=" ", **BARE),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_ratings(write, form):
    expected = [(str(u), str(v), r) for u, v, r, _ in TABLE.itertuples(index=False)]
    assert triples(write("ratings", FORMS[form])) == expected


def test_ids_are_sorted_as_numbers_only_if_all_are(write):
    found = read_ratings(write("r.csv", "10,b,1\n9,007,2\n9,7,3\n10,b,5\n"), {})
    assert (found.row_ids, found.column_ids) == (("9", "10"), ("007", "7", "b"))
    assert "1 for an entry that already has one" in found.summary
    assert "sorted as text because one is 'b'" in found.summary


def test_each_repeated_rating_counts(write):
    problem = {"name": "completion", "penalty": 0}
    result = mp.Experiment(problem, write("r.csv", "1,1,1\n1,1,2\n1,1,6\n"), 2, **SOLVE).run()
    np.testing.assert_allclose(result["pdhg"].solution, [[3]], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "words", "remedy"),
    [
        ("0,1,2\n3,4,5\n", "data or a header", {"header": True}),
        ("0,3,4,5\n1,3,2,1\n", "row labels", {"row_labels": True}),
        ("3,4,5,1\n3,2,1,2\n", "not clear which", {"columns": [1, 2, 3]}),
        ("u,v,time\n3,4,5\n", "not clear which", {"columns": [1, 2, 3]}),
        ("user,item,id\n3,4,5\n", "not clear which", {"columns": [1, 2, 3]}),
        ("a,b,c,d\n3,4,5,1\n", "not clear which", {"columns": ["a", "b", "c"]}),
        ("5.5,3,4\n5,3,4\n", "5.5 is not a whole number", {"columns": [2, 3, 1]}),
        (",2,1\n3,4,5\n3,1,1\n", "row 1, column 1: the value is", {"missing": "drop"}),
        ("3,2,\n3,4,5\n3,1,1\n", "row 1, column 3: the value is missing", {"missing": "drop"}),
    ],
)
def test_a_doubt_is_put_to_the_user(write, text, words, remedy):
    with pytest.raises(mp.InputError, match=words):
        triples(path := write("r.csv", text))
    assert ("3", "4", 5) in triples(path, **remedy)


def test_a_test_file_follows_the_headings_or_the_order_of_its_training_file(write):
    train = read_ratings(write("train.csv", "user,plays,item\n1,5,2\n"), {})
    test = read_ratings(write("test.csv", "item_id,user_id,rating\n2,1,5\n"), {}, train)
    assert (train.row_ids, train.column_ids) == (test.row_ids, test.column_ids) == (("1",), ("2",))
    with pytest.raises(mp.InputError, match="not clear which"):
        read_ratings(write("bare.csv", "1,5,2\n"), {}, train)


def test_a_matrix_past_the_limit_is_refused_before_the_end_of_the_file(write):
    path = write("r.csv", "".join(f"{n},{n},1\n" for n in range(1, 10_000)))
    with pytest.raises(mp.InputError, match=f"by row 2897 .* limit of {ratings.MOST_ENTRIES:,}"):
        read_ratings(path, {})


def test_a_shape_reaches_the_metrics_the_start_and_the_solution(tmp_path):
    target = np.arange(6.0).reshape(2, 3)
    user = mp.User(mp.WeightedL1(centre=target.ravel()), start=target[::-1])
    problem = mp.Problem([user, user], metrics=lambda x: {"corner": x[1, 0]}, solution=target)
    experiment = mp.Experiment(problem, **SOLVE, output=tmp_path / "r.h5")
    found = experiment.run()["pdhg"]
    np.testing.assert_allclose(found.solution, target, atol=1e-7)
    np.testing.assert_allclose(mp.solve_centrally(problem).x, target, atol=1e-7)
    assert found.metric_history["corner"][[0, -1]] == pytest.approx([0, 3])
    assert found.named_solution["x[2,1]"] == pytest.approx(3)
    assert found.distance[-1] < 1e-7
    later = dataclasses.replace(experiment, start_from=found, output=None).run()["pdhg"]
    assert later.distance[0] < 1e-7
    assert mp.write_report(tmp_path / "r.h5", tmp_path / "report").exists()


def test_a_matrix_operator_in_another_shape_is_refused():
    problem = mp.Problem(2, user=lambda i: mp.User(2 * mp.NuclearNorm((3, 2))), shape=(2, 3))
    with pytest.raises(mp.InputError, match=r"shape \(3, 2\), the problem in \(2, 3\)"):
        mp.Experiment(problem).run()
