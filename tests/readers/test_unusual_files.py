"""Pajek's projects, R's row names, pipes, and weights that cannot be used."""

import os

import pytest

import mpiprox as mp
from mpiprox.experiment.files import read_settings
from mpiprox.network.sources import graph_file
from mpiprox.network.weights import weigh
from mpiprox.readers.mps import read_mps
from mpiprox.readers.ratings import read_ratings
from tests.helpers.commands import assert_refused, run
from tests.helpers.sample_files import contents

VERTICES = '*Vertices 3\n1 "a"\n2 "b c"\n3 "d"\n'
NETWORK = f"*Network path\n{VERTICES}*Edges\n1 2\n2 3\n"
PARTITION = "*Partition sides\n*Vertices 3\n1\n2\n1\n"
VECTOR = "*Vector sizes\n*Vertices 3\n0.5\n0.25\n3\n"


@pytest.mark.parametrize(
    "content",
    [
        NETWORK + PARTITION + VECTOR,
        PARTITION + NETWORK,
        VECTOR + "*Cluster ends\n1\n3\n" + NETWORK + "*Permutation p\n*Vertices 3\n3\n1\n2\n",
        VERTICES + "*Edgeslist\n2 1 3\n",
        VERTICES + "*Arcslist\n1 2\n2 1 3\n3 2\n",
        VERTICES + "*Matrix\n0 1 0\n1 0 1\n0 1 0\n",
    ],
)
def test_the_network_of_a_pajek_project(write, content):
    graph = graph_file(write("g.paj", content))
    assert graph.names == ("a", "b c", "d")
    assert graph.matrix().toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (NETWORK + PARTITION + NETWORK, "2 networks"),
        (f"{VERTICES}*Edges\n1 2\n" * 2, "2 networks"),
        (VERTICES + '*Arcs :1 "likes"\n1 2\n*Arcs :2 "dislikes"\n2 3\n', "2 networks"),
        (VERTICES + "*Edges\n1 2 1 [1-3]\n", "has times"),
        (VERTICES + "*Edges\n1 4\n", "line 6"),
        (PARTITION, "no network"),
    ],
)
def test_pajek_files_without_one_network(write, content, words):
    with pytest.raises(mp.InputError, match=words):
        graph_file(write("g.paj", content))


def labelled(heading, labels, place=0, others=("dose", "response")):
    rows = [list(others), ["1.5", "3"], ["2.5", "5"], ["3.5", "7"]]
    for row, label in zip(rows, [heading, *labels], strict=True):
        row.insert(place, label)
    return "".join(",".join(row) + "\n" for row in rows)


WITHOUT_LABELS = [[1.5], [2.5], [3.5]], [3, 5, 7]


@pytest.mark.parametrize("heading", ["rownames", "Row.names", "rowname"])
@pytest.mark.parametrize("labels", [["14", "9", "31"], ["ash", "NA", "fir"], ["1", "1.1", "2"]])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_row_names_are_neither_a_feature_nor_the_target(write, heading, labels, place):
    path = write("t.csv", labelled(heading, labels, place))
    assert contents(path, categorical=True) == WITHOUT_LABELS


def test_row_names_beside_years_or_when_asked_for(write):
    path = write("t.csv", labelled("rownames", ["14", "9", "31"], others=("1970", "1971")))
    assert contents(path) == WITHOUT_LABELS
    assert contents(path, row_labels=False)[0][0] == [14, 1.5]
    assert contents(path, features="rownames")[0][0] == [14]


@pytest.mark.parametrize(("heading", "labels"), [("id", "729"), ("rn", "abc"), ("X", "123")])
def test_what_may_be_row_labels_is_asked_about(write, heading, labels):
    path = write("t.csv", labelled(heading, labels))
    with pytest.raises(mp.InputError, match="row_labels"):
        contents(path, categorical=True)
    assert contents(path, row_labels=True) == WITHOUT_LABELS


def test_spaces_and_then_a_tab_are_asked_about(write):
    path = write("t.data", 'p q name\n1.5  2\t"red cart"\n2.5  1\t"old cart"\n')
    with pytest.raises(mp.InputError, match='delimiter = "space"'):
        contents(path, categorical=True)
    assert contents(path, delimiter="space") == ([[1.5, 2], [2.5, 1]], ["red cart", "old cart"])


@pytest.mark.parametrize(
    "read", [contents, graph_file, read_mps, read_settings, lambda path: read_ratings(path, {})]
)
def test_a_pipe_is_refused_without_waiting_for_a_writer(tmp_path, read):
    os.mkfifo(path := tmp_path / "stream")
    with pytest.raises(mp.InputError, match="stream: this is a pipe"):
        read(path)


def test_a_pipe_that_mpirun_does_not_pass_on(tmp_path):
    done = run("--problem", "lasso", "--data", "/dev/fd/963", ranks=2, cwd=tmp_path)
    assert_refused(done, "/dev/fd/963", "pipe")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("from,to,weight\na,b,0.25\nb,c,n/a\n", "row 3, column 3: 'n/a' is not a number"),
        ("1 2 {'weight': 0.5}\n2 3 {}\n", "row 2, column 3: the weight is missing"),
        ("from,to,cost\na,b,0.25\nb,c,0.5\n", "no column is headed weight"),
        ("from,to,weight\na,b,0.25\nb,a,0.5\n", "the link from . to . has two different"),
        (VERTICES + "*Edges\n1 2 0.5\n2 3\n", "the edge from b c to d has no number"),
    ],
)
def test_weights_that_cannot_be_used_matter_only_if_asked_for(write, content, words):
    graph = graph_file(write("g.txt", content))
    assert weigh(graph).symmetric
    with pytest.raises(mp.InputError, match=f"g.txt: {words}"):
        weigh(graph, "given")
