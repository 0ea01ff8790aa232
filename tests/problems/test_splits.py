"""Which user gets which rows, and that the optimum does not depend on it."""

import dataclasses

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import dump_svmlight_file

import mpiprox as mp
from mpiprox.cli.solving import with_defaults
from mpiprox.experiment.build import PROBLEMS, build_problem, validated
from mpiprox.problems.shares import Shares
from mpiprox.problems.splits import Split, dirichlet_shares
from mpiprox.readers.data_files import open_examples
from mpiprox.readers.examples import Examples
from mpiprox.results.problem_part import stored_rows_held

RNG = np.random.default_rng(0)
X = (RNG.normal(size=(24, 2)) * (RNG.random((24, 2)) < 0.7)).round(2)
Y = RNG.choice([10, 9], 24)
SITES = RNG.choice(["Oslo", "Bern", "Lima"], 24, p=[0.6, 0.3, 0.1])
ROWS = [f"{site},{a},{b},{y}\n" for site, (a, b), y in zip(SITES, X, Y, strict=True)]
TABLE = "".join(["site,a,b,y\n", *ROWS])


def examples_of(targets, classes=()):
    targets = np.asarray(targets, float)
    numbers = np.arange(len(targets), dtype=float)[:, None]
    rows = len(targets)

    def take(start, stop):
        return numbers[start:stop], targets[start:stop]

    return Examples("", rows, 1, rows, "", classes=classes, spellings=classes, take=take)


def dealt(examples, users, rule, concentration=0.5, seed=0):
    """Each user's rows, by the feature that numbers them."""
    shares = Shares(examples, users, Split(rule, concentration, seed))
    return [shares(i)[0][:, 0].astype(int).tolist() for i in range(users)]


def built(data, name, users=None, **options):
    return build_problem(validated(mp.Experiment({"name": name, **options}, data)), users)


@given(
    labels=st.lists(st.integers(0, 30), min_size=1, max_size=60),
    users=st.integers(1, 70),
    concentration=st.sampled_from([1e-320, 1e-3, 1, 1e300]),
    seed=st.integers(0, 2**63 - 1),
)
@pytest.mark.parametrize("rule", ["consecutive", "random", "label", "dirichlet"])
def test_every_row_has_one_user_and_no_user_is_needlessly_empty(
    rule, labels, users, concentration, seed
):
    examples = examples_of(labels)
    rows = dealt(examples, users, rule, concentration, seed)
    assert sorted(row for own in rows for row in own) == list(range(len(labels)))
    sizes = [len(own) for own in rows]
    assert np.count_nonzero(sizes) == min(users, len(labels))
    assert rule == "dirichlet" or max(sizes) - min(sizes) <= 1
    held = Shares(examples, users, Split(rule, concentration, seed)).held
    for group, counts in zip(held.groups, held.counts.T, strict=True):
        low, high = (float(group.split(" to ")[end]) for end in (0, -1))
        assert counts.tolist() == [sum(low <= labels[r] <= high for r in own) for own in rows]


def test_label_sorts_numbers_by_size_and_then_words_and_keeps_the_order_of_equals():
    classes = "b", 10.0, "a", 9.0
    rows = dealt(examples_of([0, 1, 2, 3, 0, 1, 3], classes), 3, "label")
    assert rows == [[3, 6], [1, 5], [2, 0, 4]]
    assert dealt(examples_of([0.5, -2, 0.5, -3]), 2, "label") == [[3, 1], [0, 2]]


def test_random_splits_follow_from_the_seed_in_every_version():
    examples = examples_of([0, 1] * 5, ("a", "b"))
    assert dealt(examples, 3, "random") == [[9, 6, 8], [1, 3, 0], [5, 4, 2, 7]]
    assert dealt(examples, 3, "dirichlet") == [[0, 1, 6, 8, 9], [4], [2, 3, 5, 7]]
    for rule in "random", "dirichlet":
        assert dealt(examples, 3, rule, seed=1) != dealt(examples, 3, rule)


@pytest.mark.parametrize("concentration", [0.05, 1, 30])
def test_a_users_share_has_the_beta_distribution(concentration):
    shares = [dirichlet_shares(concentration, 4, 0, number)[2] for number in range(1000)]
    beta = scipy.stats.beta(concentration, 3 * concentration)
    assert scipy.stats.kstest(shares, beta.cdf).pvalue > 0.01


def test_each_class_is_cut_by_its_own_shares():
    examples = examples_of(np.arange(3000) % 3, ("a", "b", "c"))
    counts = Shares(examples, 5, Split("dirichlet", 1, 7)).held.counts
    expected = [1000 * dirichlet_shares(1, 5, 7, number) for number in range(3)]
    assert abs(counts.T - expected).max() < 1


@pytest.mark.parametrize("ending", ["txt", "npz"])
def test_scattered_rows_come_whole_from_sparse_and_dense_files(tmp_path, ending):
    features = np.tile(X, (200, 1)) * np.arange(4800)[:, None]
    targets = np.arange(4800.0)
    dump_svmlight_file(features, targets, str(tmp_path / "a.txt"), zero_based=False)
    np.savez_compressed(tmp_path / "a.npz", X=features, y=targets)
    examples = open_examples(tmp_path / f"a.{ending}", {}, classify=False)
    found, own_targets, rows = Shares(examples, 2, Split("random", 1, 0))(1)
    assert scipy.sparse.issparse(found) == (ending == "txt")
    np.testing.assert_allclose(scipy.sparse.csr_array(found).toarray(), features[rows])
    np.testing.assert_array_equal(own_targets, rows)


@pytest.mark.parametrize("name", ["svm", "logistic", "multinomial", "lasso", "lad", "completion"])
def test_the_whole_problem_and_its_metrics_are_the_same_for_every_split(write, name):
    table = TABLE
    options = {"standardise": True}
    if name == "completion":
        rows = [f"{r % 5},{r % 3},{site},{r / 4}\n" for r, site in enumerate(SITES)]
        table = "".join(["user,item,site,rating\n", *rows])
        options = {}
    data = write("a.csv", table)
    if name not in ("lasso", "lad"):
        options["test"] = data
    found = []
    first_users = set()
    for split in "consecutive", "random", "label", "dirichlet", "owner":
        problem = built(data, name, owner="site", split=split, **options)
        users = [problem.build(i) for i in range(problem.users)]
        assert len(users) == (4 if name in ("lasso", "completion") else 3)
        x = np.random.default_rng(1).normal(size=problem.dimension)
        # An svm's slack variables keep the order of the file's rows.
        slabs = [part.matrix() @ x for user in users for part in user.sets]
        value = sum(user.objective.value(x) for user in users)
        first_users.add(slabs[0].tobytes() if slabs else users[0].objective.value(x))
        found.append([value, *problem.figures(x).values(), *sorted(np.concatenate([[], *slabs]))])
    np.testing.assert_allclose(found[1:], [found[0]] * 4, rtol=1e-12)
    assert len(first_users) >= 4


def test_owners_are_the_users_in_sorted_order_or_in_that_of_a_network_of_them(write, tmp_path):
    data = write("a.csv", TABLE)
    nx.write_gml(nx.path_graph(["Oslo", "Bern", "Lima"]), tmp_path / "n.gml")
    problem = {"name": "lad", "owner": "site"}
    assert "users" not in with_defaults({"problem": problem}, 1)
    for network, names in (None, "Bern Lima Oslo"), (tmp_path / "n.gml", "Oslo Bern Lima"):
        result = mp.Experiment(problem, data, network=network, algorithm="admm", iterations=0).run()
        assert stored_rows_held(result.group.file).owners == names.split()
        at_zero = [Y[name == SITES].sum() for name in names.split()]
        np.testing.assert_allclose(result["admm"].objective[0], at_zero)
        assert mp.add_reference(result).reference.value > 0


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("svm", {"split": "site"}, "one of consecutive, .* name it with `owner`"),
        ("svm", {"split": "owner"}, "needs `owner`"),
        ("svm", {"concentration": 1}, "needs split=dirichlet"),
        ("svm", {"split": "dirichlet", "concentration": 0}, "must be positive"),
        ("svm", {"owner": "site", "users": 4}, "3 owners .* must give 3, not 4"),
        ("lasso", {"owner": "site", "users": 3}, "holds the penalty, .* must give 4, not 3"),
    ],
)
def test_refusals(write, name, options, words):
    with pytest.raises(mp.InputError, match=words):
        built(write("a.csv", TABLE), name, **options)


def test_every_problem_that_learns_takes_a_split(write):
    for name in set(PROBLEMS) - {"l1-balls", "lp", "dc-opf", "operators"}:
        with pytest.raises(mp.InputError, match="split is 'none'"):
            built(write("a.csv", TABLE), name, split="none")


def test_a_resume_is_refused_if_the_rows_have_moved(write, tmp_path, monkeypatch):
    problem = {"name": "logistic", "owner": "site", "split": "dirichlet"}
    keys = {"algorithm": "nids", "iterations": 2, "output": tmp_path / "r.h5", "resume": True}
    experiment = mp.Experiment(problem, write("a.csv", TABLE), **keys)
    experiment.run()
    with pytest.raises(mp.InputError, match="concentration was unset"):
        dataclasses.replace(experiment, problem=problem | {"concentration": 2}).run()
    monkeypatch.setattr("scipy.special.gammaincinv", lambda a, u: u**9)
    with pytest.raises(mp.InputError, match="gone to other users"):
        experiment.run()


def test_a_sweep_over_splits_and_concentrations_has_one_optimum(write, tmp_path):
    problem = {"name": "logistic", "owner": "site"}
    experiment = mp.Experiment(problem, write("a.csv", TABLE), algorithm="nids", iterations=1)
    values = {"problem.split": ["label", "dirichlet"], "problem.concentration": [0.1, 100]}
    mp.sweep(experiment, values, output=tmp_path / "s")
    results = [mp.load(path) for path in (tmp_path / "s").glob("*.h5")]
    assert len(results) == 4
    assert len({stored_rows_held(result.group.file).counts.tobytes() for result in results}) == 3
    optima = [result.reference.x for result in results]
    np.testing.assert_allclose(optima[1:], [optima[0]] * 3, atol=1e-12)
