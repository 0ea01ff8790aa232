import gzip

import h5py
import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import mpiprox as mp
from mpiprox.network.sources import graph_file
from mpiprox.readers import text
from mpiprox.readers.examples import open_examples
from mpiprox.readers.mps import read_mps

X = np.array([[1.5, -2, 0], [0, 0.25, 3], [4, 0, -1e-3], [7, 8, 9.125]])
Y = [1.0, -1.0, 1.0, -1.0]
CSV = "p,q,r,label\n1.5,-2,0,1\n0,0.25,3,-1\n4,0,-1e-3,1\n7,8,9.125,-1\n"
LIBSVM = "+1 1:1.5 2:-2\n-1 2:0.25 3:3 # note\n1 1:4 3:-1e-3\n-1 1:7 2:8 3:9.125\n"
SEMICOLONS = CSV.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "plain": str.encode,
    "mark": lambda content: content.encode("utf-8-sig"),
    "utf-16": lambda content: content.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda content: content.encode("utf-16-be"),
    "old Mac": lambda content: content.replace("\n", "\r").encode(),
    "blank lines": lambda content: ("\n" + content.replace("\n", " \n\n")).encode(),
}


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def assert_clean(path, **layout):
    examples = open_examples(path, layout, words=True)
    assert (examples.rows, examples.features) == X.shape
    for first, end in (2, 4), (0, 4), (1, 1):
        features, labels = examples.take(first, end)
        np.testing.assert_array_equal(scipy.sparse.csr_array(features).toarray(), X[first:end])
        assert labels == Y[first:end]


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize(
    "content",
    [
        CSV,
        LIBSVM,
        LIBSVM.replace(" 1:", " 0:").replace(" 2:", " 1:").replace(" 3:", " 2:"),
        "Heart study, second batch\n" + LIBSVM,
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        "Measured in May, by us;;;\n;;;\n" + SEMICOLONS + ";;;\n",
        "A title\n" + CSV.replace(",", "\t"),
        "# a comment\n" + CSV.replace(",", "   "),
        CSV.replace(",", " , ").replace("-2", "−2"),
        CSV.replace("\n", ",\n"),
        "# label,p,q,r\n1,1.5,-2,False\n-1,0,0.25,3\n# so far, so good\n1,4,0,-1e-3\n-1,7,8,9.125",
        "\n".join(f"{f'#{n}' if n else ''},{line}" for n, line in enumerate(CSV.splitlines())),
        CSV.partition("\n")[2],
        "\n".join('"' + line.replace(";", '","') + '"' for line in SEMICOLONS.splitlines()),
        "\n".join(f"{n - 1 if n else ''},{line}" for n, line in enumerate(CSV.splitlines())),
        "\n".join(
            f"row{n} " * (n > 0) + line.replace(",", " ") for n, line in enumerate(CSV.splitlines())
        ),
        "label,p,q,r\n1,1.5,-2,0\n-1,0,0.25,3\n1,4,0,-1e-3\n-1,7,8,9.125",
    ],
)
def test_text_as_people_save_it(write, saved, content):
    assert_clean(write("data.txt", SAVED_AS[saved](content)))


def test_compressed_text_and_legacy_headings(write):
    assert_clean(write("data.csv.gz", gzip.compress(CSV.encode())))
    assert_clean(write("data.csv", CSV.replace("p,", "größe,").encode("cp1252")))


def test_columns_can_be_chosen_and_incomplete_rows_dropped(write):
    rows = [f"town {n},{line},NA" for n, line in enumerate(CSV.splitlines()[1:])]
    path = write("t.csv", "\n".join(["name,p,q,r,kind,age", "x,NA,1,1,1,5", *rows]))
    assert_clean(path, target="kind", features=["p", 3, "R"], missing="drop")


def matlab_73(path, sparse):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["y"] = np.array([Y])
        if sparse:
            matrix, group = scipy.sparse.csc_array(X), file.create_group("X")
            group.attrs["MATLAB_sparse"] = len(X)
            group.update(
                data=matrix.data, ir=matrix.indices.astype("u8"), jc=matrix.indptr.astype("u8")
            )
        else:
            file["X"] = X.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.update(features=X, labels=np.array(Y, dtype=np.int8))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("d.npz", lambda path: np.savez(path, X=X, y=Y)),
        (
            "d.npz",
            lambda path: np.savez_compressed(path, A=np.asfortranarray(X), b=np.c_[Y], x=X[0]),
        ),
        ("d.npz", lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(np.c_[X, Y]))),
        ("d.npy", lambda path: np.save(path, np.c_[X, Y].astype(">f8"))),
        ("d.h5", hdf5),
        ("d.mat", lambda path: scipy.io.savemat(path, {"X": X, "y": Y})),
        ("d.mat", lambda path: scipy.io.savemat(path, {"X": scipy.sparse.csc_array(X), "y": Y})),
        ("d.mat", lambda path: matlab_73(path, sparse=False)),
        ("d.mat", lambda path: matlab_73(path, sparse=True)),
    ],
)
def test_array_files(tmp_path, name, save):
    save(tmp_path / name)
    assert_clean(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CSV.replace("0.25", ""), r"row 3, column 2 \(q\): the value is missing"),
        (CSV.replace("1.5", "1.5x"), r"row 2, column 1 \(p\): '1.5x' is not a number"),
        (CSV.partition("\n")[2].replace("1.5", "oops"), "row 1, column 1: 'oops'"),
        (CSV.replace("9.125,-1", "9.125"), r"row 5, column 4 \(label\): the value is missing"),
        (CSV.replace("1.5", "inf"), "'inf' is not a number"),
        (CSV + "1,2,3,4,5\n", "row 6 has 5 cells"),
        ("a\tb\n1,234\t1\n2,500\t0\n", "could have a decimal mark or a thousands mark"),
        (SEMICOLONS.replace("9,125", "1.009,125"), "row 5, column 3"),
        ("0,1,2\n5,6,1\n7,8,0\n", "header = true"),
        (LIBSVM.replace("2:8", "2:eight"), "row 4, column 2"),
        (LIBSVM.replace("2:8", "1:8"), "stands twice"),
        (LIBSVM.replace("2:8", "9999999999:8"), "past the limit"),
        ("", "no rows"),
        (b"PK\x03\x04\x00\x00\x00\x00", "not a text file"),
    ],
)
def test_bad_or_doubtful_text_is_named(write, content, words):
    with pytest.raises(mp.InputError, match=f"data.csv: .*{words}"):
        open_examples(write("data.csv", content), {}, words=True)


def test_text_past_the_limit_is_refused(write, monkeypatch):
    monkeypatch.setattr(text, "LARGEST_TEXT_FILE", 1000)
    for path in write("big.csv", CSV * 99), write("bomb.csv.gz", gzip.compress(CSV.encode() * 99)):
        with pytest.raises(mp.InputError, match="convert it to HDF5"):
            open_examples(path, {}, words=True)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (self.path, "w")


def test_pickles_are_never_loaded(tmp_path):
    trap = np.array([[Trap(tmp_path / "sprung")] * 2])
    np.save(tmp_path / "d.npy", trap)
    np.savez(tmp_path / "d.npz", X=trap, y=[1])
    for name in "d.npy", "d.npz":
        with pytest.raises(mp.InputError, match="objects"):
            open_examples(tmp_path / name, {}, words=False).take(0, 1)
    assert not (tmp_path / "sprung").exists()


MPS = """\
NAME          SMALL
OBJSENSE
    MAX
ROWS
 N  GAIN
 L  CAP
 G  NEED
 E  LINK
COLUMNS
    X         GAIN         1.0   CAP          2.0
    X         LINK         1.0
    Y         GAIN         3.0   CAP          1.5
    Y         NEED         1.0   LINK        -1.0
RHS
    RHS       CAP          7.0   NEED         0.5
    RHS       GAIN       -10.0
RANGES
    RNG       NEED         4.0
BOUNDS
 UP BND       X            9.0
 FR BND       Y
ENDATA
"""


@pytest.mark.parametrize("saved", SAVED_AS)
def test_mps(write, saved):
    program = read_mps(write("model", SAVED_AS[saved]("Our plan for May\n" + MPS)))
    assert (program.cost.tolist(), program.offset, program.maximise) == ([1, 3], 10, True)
    assert program.matrix.toarray().tolist() == [[2, 1.5], [0, 1], [1, -1]]
    assert np.array(program.row_bounds).tolist() == [[-np.inf, 0.5, 0], [7, 4.5, 0]]
    assert np.array(program.column_bounds).tolist() == [[0, -np.inf], [9, np.inf]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("COLUMNS\n", "COLUMNS\n    M  'MARKER'  'INTORG'\n", "integer variables"),
        (" FR BND", " BV BND", "integer variables, Y"),
        ("1.5", "1,5", "line 12.*'1,5'"),
        ("CAP          1.5", "CAP", "line 12.*missing"),
        ("X         LINK", "X         LYNK", "LYNK"),
        ("ENDATA\n", "", "cut short"),
        ("ENDATA", "QUADOBJ\n    X  X  -2.0\nENDATA", "quadratic"),
    ],
)
def test_bad_mps(write, old, new, words):
    with pytest.raises(mp.InputError, match=words):
        read_mps(write("model.mps", MPS.replace(old, new)))


KITE = {(0, 1), (0, 2), (1, 2), (2, 3), (3, 4)}
ADJACENCY = nx.to_numpy_array(nx.Graph(sorted(KITE)), dtype=int)
MATRIX = "\n".join(",".join(map(str, row)) for row in ADJACENCY)
GML = (
    "graph [\n"
    + "".join(
        f'node [ id {n} label "{name}" ]\n'
        for n, name in enumerate(["A", "B", "None", "None", "Zürich"])
    )
    + "".join(f"edge [ source {i} target {j} ]\n" for i, j in [*KITE, (1, 0)])
    + "]\n"
)


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize(
    ("name", "content", "names"),
    [
        (
            "g.txt",
            "# Nodes: 5\n# From\tTo\n2\t10\n10\t2\n2\t11\n10\t11\n11\t11\n11\t40\n40\t100\n",
            "2 10 11 40 100",
        ),
        ("g.edgelist", "1 2 {}\n1 3 {'weight': 4}\n2 3 {}\n3 4 {}\n4 5 {}\n", "1 2 3 4 5"),
        ("g.edgelist", "1 2\n1 3 # a note\n2 3\n3 4\n4 5\n", "1 2 3 4 5"),
        (
            "g.csv",
            "Our links\nweight;target;source\n0,5;a;b\n1;a;c\n1;b;c\n1;c;d\n1;d;e\n",
            "a b c d e",
        ),
        ("g.csv", "one,other\n0,1\n0,2\n1,2\n2,3\n3,4\n", "0 1 2 3 4"),
        ("g.csv", ",from_,to_\n0,0,1\n1,0,2\n2,1,2\n3,2,3\n4,3,4\n", "0 1 2 3 4"),
        ("g.csv", MATRIX, None),
        (
            "g.csv",
            ",a,b,c,d,e\n"
            + "\n".join(f"{n},{r}" for n, r in zip("abcde", MATRIX.split(), strict=True)),
            "a b c d e",
        ),
        (
            "g.mtx",
            "%%MatrixMarket matrix coordinate pattern symmetric\n"
            "% c\n5 5 5\n2 1\n3 1\n3 2\n4 3\n5 4\n",
            None,
        ),
        ("g.gml", GML, "A B None_[2] None_[3] Zürich"),
        ("g.graphml", "\n".join(nx.generate_graphml(nx.Graph(sorted(KITE)))), "0 1 2 3 4"),
    ],
)
def test_graph_files(write, saved, name, content, names):
    graph = graph_file(write(name, SAVED_AS[saved](content)))
    np.testing.assert_array_equal(graph.matrix().toarray(), ADJACENCY)
    assert graph.names == (names and tuple(name.replace("_", " ") for name in names.split()))


def test_weights_and_directions_from_files(write, tmp_path):
    w = np.array([[0.5, 0.125, 0.375], [0.375, 0.5, 0.125], [0.125, 0.375, 0.5]])
    np.save(tmp_path / "w.npy", w)
    edges = "".join(f"{j} {i} {w[i, j]}\n" for i in range(3) for j in range(3) if i != j)
    matrix = "\n".join(";".join(map(str, row)) for row in w).replace(".", ",")
    graphs = (
        graph_file(tmp_path / "w.npy"),
        graph_file(write("w.csv", matrix)),
        graph_file(write("e.txt", edges), True),
    )
    for graph in graphs:
        np.testing.assert_array_equal(graph.given.matrix().toarray(), w)
    assert [graph.prefers_given for graph in graphs] == [True, True, False]


def test_node_names_reach_the_result(write):
    result = mp.Experiment(network=write("g.gml", GML), dimension=2, iterations=1).run()
    assert result.part("network").name.tolist() == ["A", "B", "None [2]", "None [3]", "Zürich"]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("g.txt", "1 2\n2 3\n3\n3 4\n4 1\n", "row 3, column 2"),
        ("g.txt", "# Directed graph\n1 2\n2 3\n3 1\n", "directed = true"),
        ("g.csv", MATRIX.replace("1,1,0,1", "1,x,0,1"), "row 3, column 2"),
        ("g.csv", "NA,.5,0,0\n.5,0,.5,0\n0,.5,0,.5\n0,0,.5,.5\n", "row 1, column 1"),
        ("g.txt", "+1 1:2 2:3 3:4 4:5\n-1 1:2 2:3 3:4 4:6\n", "too many for an edge"),
        ("g.csv", "Rome,0.25\nOslo,0.5\nLyon,0.5\n", "where a node's name should"),
        ("g.csv", MATRIX.rpartition("\n")[0], "square"),
        ("g.csv", "0,2,3\n2,0,5\n3,5,0\n", "form = "),
        ("g.gml", GML.encode("cp1252"), "line 6 is not UTF-8"),
        ("g.gml", GML[:-9], "cannot be read"),
        ("g.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 0,5\n", "line 3"),
    ],
)
def test_bad_graph_files(write, name, content, words):
    with pytest.raises(mp.InputError, match=words):
        graph_file(write(name, content))
