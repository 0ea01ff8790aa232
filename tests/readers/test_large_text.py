"""Long banners, long lines and 10,000 columns, which must take no more than linear time.

Work in Python is counted. A pattern's work cannot be, so patterns get text on which quadratic time
would be hours, far past the tests' time-out.
"""

import contextlib
import itertools
import sys

import numpy as np
import pandas as pd
import pytest

import mpiprox as mp
from mpiprox.network.sources import graph_file
from mpiprox.problems.model import LinearModel
from mpiprox.readers.data_files import open_examples
from mpiprox.readers.mps import read_mps
from mpiprox.readers.ratings import read_ratings
from tests.helpers.sample_files import CSV, LIBSVM, MPS, contents

RING = "1 2\n2 3\n3 4\n4 1\n"
MATRIX_MARKET = "%%MatrixMarket matrix coordinate pattern symmetric\n"
GML = "graph [\nnode [ id 1 ]\nnode [ id 2 ]\nedge [ source 1 target 2 ]\n]\n"


def links(path):
    graph = graph_file(path)
    return graph.sender.tolist(), graph.receiver.tolist()


def ratings(path):
    return [part.tolist() for part in read_ratings(path, {}).take(0, 3)]


def program(path):
    return read_mps(path).matrix.toarray().tolist()


#: The reader, the file's name, its comment mark, and the text above and below a banner.
FILES = [
    (links, "g.txt", "%", "", RING),
    (links, "g.txt", "#", "", RING),
    (links, "g.edges", "%", MATRIX_MARKET, RING),
    (links, "g.mtx", "%", MATRIX_MARKET, "4 4 4\n" + RING),
    (links, "g", "%", MATRIX_MARKET, "4 4 4\n" + RING),
    (links, "g.net", "%", "", "*Vertices 4\n*Edges\n" + RING),
    (links, "g", "#", "", GML),
    (contents, "t.csv", "#", "", CSV),
    (contents, "t.svm", "#", "", LIBSVM),
    (contents, "t.svm", "%", "", LIBSVM),
    (ratings, "r.dat", "#", "", "1::1::5\n1::2::3\n2::1::4\n"),
    (program, "p.mps", "*", "", MPS),
]


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize(("read", "name", "mark", "above", "below"), FILES)
def test_a_banner_changes_nothing(write, read, name, mark, above, below):
    clean = read(write(name, above + below))
    rule = mark + "-" * 79 + "\n"
    for banner in (
        rule + f"{mark} UF Sparse Matrix Collection\n{mark} kind: undirected graph\n" + rule,
        f'{mark} at 12:30:45, from a 5" disk\n',
        f"{mark * 80}\n" * 300,
        f"{mark} " * 40 + "\n",
        f"{mark} some words of a licence\n" * 3000,
        mark * 10**6 + "\n",
        "\n" * 10**5,
    ):
        assert read(write(name, above + banner + below)) == clean, banner[:80]


@pytest.mark.parametrize(
    ("read", "name", "content"),
    [
        (links, "g.txt", RING + "1 2 " + "{ " * 300_000),
        (links, "g.mtx", MATRIX_MARKET.replace("pattern", "real") + f"2 2 1\n2 1 {'1' * 10**6}x"),
        (links, "g.gml", "\n" * 300_000 + "x " + GML),
        (links, "g.dot", "graph {" + "subgraph {" * 50 + "a -- b" + "}" * 51),
        (contents, "t.svm", "," * 10**6 + " 1:2\n"),
        (ratings, "r.dat", "a::" * 300_000 + "\n"),
        (program, "p.mps", MPS.replace("7.0", "7" * 10**6 + "x")),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 9 else "",
)
def test_a_line_that_nearly_fits_a_pattern_is_refused(write, read, name, content):
    with pytest.raises(mp.InputError):
        read(write(name, content + "\n"))


def steps_of(work):
    """How many lines of Python it runs."""
    counter = itertools.count()

    def trace(frame, event, argument):
        next(counter)
        return trace

    with contextlib.ExitStack() as stack:
        stack.callback(sys.settrace, sys.gettrace())
        sys.settrace(trace)
        work()
    return next(counter)


def wide_table(columns, cells):
    values = np.random.default_rng(0).choice(cells, (4, columns))
    return pd.DataFrame(values, columns=[f"g{c}" for c in range(columns)]).assign(y=range(4))


@pytest.mark.parametrize("small_file", [0, 2**30], ids=["by Arrow", "by cells"])
@pytest.mark.parametrize("cells", [["AA", "AB"], [0.5, 2.25]])
def test_reading_and_predicting_are_linear_in_the_columns(write, monkeypatch, cells, small_file):
    monkeypatch.setattr("mpiprox.readers.text.SMALL_FILE", small_file)

    def steps(columns):
        table = wide_table(columns, cells)
        path = write("wide.csv", table.to_csv(index=False))
        options = {"categorical": True, "features": ",".join(table.columns[:-1])}

        def read_and_predict():
            examples = open_examples(path, options, classify=False)
            x = np.arange(examples.features)
            model = LinearModel(examples.features, intercept=False, has_headings=True)
            predicted = model.predict(x, list(examples.names), table)
            np.testing.assert_array_equal(predicted, examples.take(0, 4)[0] @ x)

        return steps_of(read_and_predict)

    steps(3)  # Imports are not to be counted.
    assert steps(500) < 11 * steps(50)


def test_a_misspelt_column_among_many_gets_a_short_message(write):
    path = write("wide.csv", wide_table(10_000, [1, 2]).to_csv(index=False))
    with pytest.raises(mp.InputError, match="and 9,901 more") as refusal:
        contents(path, target="x" * 10**5)
    assert len(str(refusal.value)) < 10**5 + 1000
