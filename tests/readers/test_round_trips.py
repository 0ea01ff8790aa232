"""What other tools write comes back equal. It may first be refused, but only with a message that
names an option, and then it must come back equal once the options say what was written."""

import json
import re

import highspy
import networkx as nx
import numpy as np
import pandas as pd
import pulp
import pytest
import scipy.io
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sklearn.datasets import dump_svmlight_file

import mpiprox as mp
from mpiprox.network.sources import graph_file
from mpiprox.readers.mps import read_mps
from tests.helpers.sample_files import contents

SEEDS = st.integers(0, 2**32)
many = settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])


def answering(read, **truths):
    """Read, and give each true option that a refusal asks for."""
    options = {}
    while True:
        try:
            return read(**options)
        except mp.InputError as error:
            asked = {key for key in truths.keys() - options if re.search(f"{key} = ", str(error))}
            if not asked:
                raise
            options |= {key: truths[key] for key in asked}


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def random_table(rng):
    rows, width = rng.integers(3, 12), rng.integers(1, 6)
    kinds = [
        lambda: rng.normal(size=rows) * 10.0 ** rng.integers(-8, 8),
        lambda: rng.integers(-8, 80, rows) / 4,
        lambda: rng.integers(0, 4, rows),
        lambda: rng.random(rows) < 0.5,
    ]
    features = [pick(rng, *kinds)() for _ in range(width)]
    targets = pick(rng, kinds[1](), kinds[2](), np.resize(["cat", "dog", "cat"], rows))
    names = pick(
        rng,
        range(width + 1),
        [*range(width), "label"],
        ["# of legs", "% fat", "mass (g)", "größe", "a;b", "z"][-width - 1 :],
        ["% fat", "# of legs", "p, q", "r", "s", "t"][: width + 1],
        [*range(2001, 2001 + width), "target"],
    )
    table = pd.DataFrame(dict(zip(names, [*features, targets], strict=True)))
    table.index = pick(rng, range(rows), [f"#{n}" for n in range(rows)], rng.permutation(rows))
    return table, (np.column_stack(features).astype(float).tolist(), targets.tolist())


@pytest.mark.slow_after_first_case
@many
@given(seed=SEEDS)
@pytest.mark.parametrize("ending", [".csv", ".tsv.gz", ".xlsx", ".parquet"])
def test_tables_from_pandas(tmp_path, either_parser, ending, seed):
    rng, path = np.random.default_rng(seed), tmp_path / f"t{ending}"
    table, (features, targets) = random_table(rng)
    header = bool(rng.random() < 0.7)
    # Without a header, only pandas' own index can be told from a feature.
    is_telling = header or (table.index.equals(pd.RangeIndex(len(table))) and table.shape[1] > 1)
    index = bool(is_telling and rng.random() < 0.5)
    if ending == ".parquet":
        table.rename(columns=str).to_parquet(path, index=index)
    elif ending == ".xlsx":
        table.to_excel(path, header=header, index=index)
    else:
        style = pick(rng, {}, {}, {"sep": ";", "decimal": ","}, {"sep": " "}, {"quoting": 1})
        style = {"sep": "\t"} if "tsv" in ending else style
        encoding = pick(rng, "utf-8", "utf-8-sig", "utf-16")
        table.to_csv(path, header=header, index=index, encoding=encoding, **style)
    truths = {"header": header, "row_labels": index, "comments": False}
    found = answering(lambda **options: contents(path, **options), **truths)
    # Workbooks are written with 16 digits.
    np.testing.assert_allclose(found[0], features, rtol=1e-15 * (ending == ".xlsx"))
    assert found[1] == targets


@many
@given(seed=SEEDS)
def test_arrays_from_numpy_scipy_and_scikit_learn(tmp_path, either_parser, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 9), rng.integers(2, 6)
    x, y = rng.integers(1, 99, shape) / 8 * (rng.random(shape) < 0.6), rng.integers(0, 3, shape[0])
    x[0] = 0.5  # LIBSVM cannot show an empty column at either end
    path = tmp_path / "data"
    header = pick(rng, "", " ".join("abcdef"[: shape[1] + 1]), "Results of the trial")
    stored = pick(rng, x, scipy.sparse.csc_array(x))
    with path.open("wb") as file:
        pick(
            rng,
            lambda: dump_svmlight_file(x, y, file, zero_based=pick(rng, True, False)),
            lambda: dump_svmlight_file(x, y, file, comment="made, in May", query_id=np.sort(y)),
            lambda: np.savetxt(file, np.c_[x, y], header=header),
            lambda: np.savetxt(file, np.c_[x, y], "%9g", ",", header=header.replace(" ", ",")),
            lambda: np.save(file, np.c_[x, y]),
            lambda: scipy.io.savemat(
                file, {"X": stored, "y": y}, oned_as=pick(rng, "row", "column")
            ),
        )()
    found = answering(lambda **options: contents(path, **options), header=False, row_labels=False)
    assert found == (x.tolist(), y.tolist())


def random_graph(rng):
    size, directed = int(rng.integers(3, 9)), bool(rng.random() < 0.3)
    graph = nx.gnp_random_graph(size, rng.random(), int(rng.integers(2**30)), directed)
    order = rng.permutation(size).tolist()
    nx.add_path(graph, order)
    weigh = pick(
        rng,
        None,
        lambda: 0.125,
        lambda: np.float64(rng.random() / 9),
        lambda: int(rng.integers(1, 5)),
    )
    for _, _, data in graph.edges(data=True) if weigh else ():
        data["weight"] = weigh()
    name = pick(
        rng,
        int,
        int,
        lambda n: n + 1,
        "n{}".format,
        "abuvwxyz".__getitem__,
        lambda n: (n // 3, n % 3),
    )
    return nx.relabel_nodes(graph, name)


def as_json(convert):
    return lambda graph, path: path.write_text(json.dumps(convert(graph)))


def with_text_names(write):
    return lambda graph, path: write(nx.relabel_nodes(graph, str), path)


def pandas_edges(numbered=False, **style):
    def write(graph, path):
        table = nx.to_pandas_edgelist(graph)
        table.set_axis(range(table.shape[1]) if numbered else table.columns, axis=1).to_csv(
            path, **style
        )

    return write


def pandas_matrix(**style):
    return lambda graph, path: nx.to_pandas_adjacency(
        nx.relabel_nodes(graph, str), weight=None
    ).T.to_csv(path, **style)


#: The writer, and the options that say what it writes.
GRAPH_WRITERS = {
    "plain.txt": (nx.write_edgelist, {}),
    "bare.txt": (lambda graph, path: nx.write_edgelist(graph, path, data=False), {}),
    "weighted.txt": (nx.write_weighted_edgelist, {}),
    "commas.csv": (lambda graph, path: nx.write_weighted_edgelist(graph, path, delimiter=","), {}),
    "plain.edgelist.gz": (nx.write_edgelist, {}),
    "adjacency.txt": (nx.write_adjlist, {}),
    "generated.txt": (
        lambda graph, path: path.write_text("\n".join(nx.generate_adjlist(graph))),
        {"form": "adjacency"},
    ),
    "multiline.txt": (nx.write_multiline_adjlist, {}),
    "edges.json": (as_json(lambda graph: nx.node_link_data(graph, edges="edges")), {}),
    "links.json": (as_json(lambda graph: nx.node_link_data(graph, edges="links")), {}),
    "adjacency.json": (with_text_names(as_json(nx.adjacency_data)), {}),
    "cytoscape.json": (with_text_names(as_json(nx.cytoscape_data)), {}),
    "g.gexf": (nx.write_gexf, {}),
    "g.graphml": (nx.write_graphml, {}),
    "g.gml": (with_text_names(nx.write_gml), {}),
    "g.net": (nx.write_pajek, {}),
    "g.dot": (with_text_names(nx.nx_pydot.write_dot), {}),
    "pandas.csv": (pandas_edges(), {"header": True}),
    "headless.csv": (pandas_edges(header=False), {"row_labels": True}),
    "numbered.csv": (pandas_edges(True, index=False), {"header": True}),
    "numbered.tsv": (pandas_edges(True, sep="\t"), {"header": True}),
    "matrix.csv": (pandas_matrix(), {"form": "matrix"}),
    "named index.csv": (pandas_matrix(index_label="node"), {"form": "matrix"}),
    "no index.csv": (pandas_matrix(index=False), {"form": "matrix"}),
}
WITHOUT_WEIGHTS = "bare.txt", "adjacency.txt", "generated.txt"


@pytest.mark.slow_after_first_case
@many
@given(seed=SEEDS)
@pytest.mark.parametrize("name", GRAPH_WRITERS)
def test_graphs_from_networkx_and_pandas(tmp_path, name, seed):
    graph, path = random_graph(np.random.default_rng(seed)), tmp_path / name
    write, truths = GRAPH_WRITERS[name]
    write(graph, path)
    truths = {"header": False, "row_labels": False, "form": "edges"} | truths
    found = answering(lambda **options: graph_file(path, graph.is_directed(), **options), **truths)
    assert sorted(found.names) == sorted(map(str, graph))
    order = sorted(graph, key=lambda node: found.names.index(str(node)))
    expected = nx.to_numpy_array(graph, order, weight=None).T
    np.testing.assert_array_equal(found.matrix().toarray(), expected)
    if nx.is_weighted(graph) and name not in WITHOUT_WEIGHTS and truths["form"] != "matrix":
        weights = found.given.matrix().toarray() * expected
        np.testing.assert_array_equal(weights, nx.to_numpy_array(graph, order).T)


@many
@given(seed=SEEDS)
def test_graphs_without_names(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "g"
    graph = nx.Graph(nx.convert_node_labels_to_integers(random_graph(rng)))
    matrix = nx.to_numpy_array(graph, weight=None)
    with path.open("wb") as file:
        pick(
            rng,
            lambda: nx.write_graph6(graph, file),
            lambda: nx.write_sparse6(graph, file),
            lambda: np.savetxt(file, matrix, *pick(rng, [], ["%d", ","])),
            lambda: scipy.io.mmwrite(
                file, pick(rng, matrix, scipy.sparse.coo_array(matrix.astype(int)))
            ),
        )()
    np.testing.assert_array_equal(graph_file(path).matrix().toarray(), matrix)


def random_program(rng):
    """Cost, matrix, and the two sides of the rows and of the columns."""
    rows, columns = rng.integers(1, 6, 2)

    def sides(count):
        low = rng.integers(-9, 9, count) / 4
        both = np.array([low, low + rng.integers(0, 3, count)])
        return np.where(rng.random((2, count)) < 0.3, [[-np.inf], [np.inf]], both)

    matrix = rng.integers(-9, 9, (rows, columns)) / 8 * (rng.random((rows, columns)) < 0.7)
    row_sides = sides(rows)
    row_sides[1, np.isinf(row_sides).all(axis=0)] = 1
    return rng.integers(-5, 5, columns) / 2, matrix, row_sides, sides(columns)


@many
@given(seed=SEEDS)
def test_programs_from_highs(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "model.mps"
    cost, matrix, row_sides, column_sides = random_program(rng)
    maximise, offset = bool(rng.random() < 0.5), pick(rng, 0.0, 2.5)
    names = pick(
        rng, ["x", "RHS", "NAME", "*1", "e"], [f"a_rather_long_name[{n}]" for n in range(5)]
    )
    highs = highspy.Highs()
    highs.silent()
    for column, (price, low, high) in enumerate(zip(cost, *column_sides, strict=True)):
        highs.addCol(price, low, high, 0, [], [])
        highs.passColName(column, names[column])
    for row, low, high in zip(matrix, *row_sides, strict=True):
        highs.addRow(low, high, np.count_nonzero(row), np.flatnonzero(row), row[row != 0])
    highs.changeObjectiveOffset(offset)
    highs.changeObjectiveSense(
        highspy.ObjSense.kMaximize if maximise else highspy.ObjSense.kMinimize
    )
    highs.writeModel(str(path))
    found = read_mps(path)
    assert (found.maximise, found.offset) == (maximise, offset)
    assert list(found.column_names) == names[: len(cost)]
    np.testing.assert_equal(
        (
            found.cost,
            found.matrix.toarray(),
            np.array(found.row_bounds),
            np.array(found.column_bounds),
        ),
        (cost, matrix, row_sides, column_sides),
    )


@many
@given(seed=SEEDS)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_programs_from_pulp(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "model.mps"
    cost, matrix, row_sides, column_sides = random_program(rng)
    cost[cost == 0], matrix[:, 0] = 1, 1
    row_sides[0, np.isfinite(row_sides).all(axis=0)] = -np.inf  # PuLP has no ranges
    maximise = bool(rng.random() < 0.5)
    model = pulp.LpProblem(
        "a plan".replace(" ", "_"), pulp.LpMaximize if maximise else pulp.LpMinimize
    )
    bounds = np.where(np.isinf(column_sides), None, column_sides).T
    x = [pulp.LpVariable(f"x{n}", *pair) for n, pair in enumerate(bounds)]
    model += pulp.lpDot(cost.tolist(), x)
    for row, low, high in zip(matrix.tolist(), *row_sides.tolist(), strict=True):
        model += pulp.lpDot(row, x) >= low if np.isfinite(low) else pulp.lpDot(row, x) <= high
    model.writeMPS(str(path), **pick(rng, {}, {"rename": True}, {"with_objsense": True}))
    found = read_mps(path)
    np.testing.assert_equal(
        (
            found.maximise,
            found.cost,
            found.matrix.toarray(),
            np.array(found.row_bounds),
            np.array(found.column_bounds),
        ),
        (maximise, cost, matrix, row_sides, column_sides),
    )
