import networkx as nx
import numpy as np
import pytest

import mpiprox as mp
from mpiprox.network.schedules import Trace
from mpiprox.network.sources import graph_file
from tests.helpers.sample_files import SAVED_AS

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
        ("g.csv", "".join(f"{u},{(u + 1) % 5},0.5,3,4\n" for u in range(5)), 'form = "matrix"'),
        ("g.gml", GML.encode("cp1252"), "line 6 is not UTF-8"),
        ("g.gml", GML[:-9], "cannot be read"),
        ("g.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 0,5\n", "line 3"),
    ],
)
def test_bad_graph_files(write, name, content, words):
    with pytest.raises(mp.InputError, match=words):
        graph_file(write(name, content))


RING = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0)]


def ring(pattern, names=range(6)):
    return "".join(pattern.format(names[u], names[v], n=u + 1) + "\n" for u, v in RING)


def links(graph):
    names = graph.names or range(graph.users)
    return {
        (str(names[u]), str(names[v])) for u, v in zip(graph.sender, graph.receiver, strict=True)
    }


def both_ways(pairs, names=range(6)):
    return {(str(names[u]), str(names[v])) for pair in pairs for u, v in (pair, pair[::-1])}


PAIRS = [f"({n // 3}, {n % 3})" for n in range(6)]
TOWNS = ["Rome", "Oslo", "New York", "Lyon", "Bern", "Kyiv"]
SAME = {name: name for name in "abc12"}
TAGS = ["#a", "#b", "#c", "#d", "#e", "#f"]


@pytest.mark.parametrize(
    ("content", "names", "weighted"),
    [
        (ring("{} {} {{'weight': 0.25, 'color': 'red'}}"), range(6), True),
        (ring("{} {} {{'weight': np.float64(0.25)}}"), range(6), True),
        (ring("{} {} {{'inner': {{'weight': 9}}, 'weight': 0.25, 'c': '#f00'}}"), range(6), True),
        (ring("{},{},{{'old_weight': 9, 'note': \"it's # 1\"}}"), range(6), False),
        (ring("{} {} {{}}", PAIRS), PAIRS, False),
        (ring("{},{},0.25", PAIRS), PAIRS, True),
        ('"from" "to"\n' + ring('"{n}" {} {}'), range(6), False),
        ('"","V1","V2","V3"\n' + ring('"{n}",{},{},0.25'), range(6), True),
        ("% sym positive\n% 6 6 6\n" + ring("{} {}\t0.25\t100{n}"), range(6), True),
        ("0,1\n" + ring("{},{}"), range(6), False),
        ("0,1\n" + ring("{},{}", TOWNS), TOWNS, False),
        ("origin,destination\n" + ring("{},{}", TOWNS), TOWNS, False),
        ("town_a;town_b\n" + ring("{};{}", TOWNS), TOWNS, False),
        ("Weight,Target,Source,Type,Id\n" + ring("0.25,{1},{0},Undirected,{n}"), range(6), True),
        ("# source target\n" + ring('"{}" "{}"', TOWNS), TOWNS, False),
        (ring("{} {}", TAGS), TAGS, False),
        (ring("{:.18e} {:.18e} 2.5e-01"), range(6), True),
        ("0 1 5\n1 2\n2 3\n3 4\n4 5\n5\n", range(6), False),
        ("#-c\n# GMT Mon\n# \n" + ring("{} {}"), range(6), False),
    ],
)
def test_rings_as_tools_write_them(write, content, names, weighted):
    graph = graph_file(write("g.txt", content))
    assert (graph.users, links(graph)) == (6, both_ways(RING, names))
    assert (graph.given is not None and set(graph.given.weight)) == (weighted and {0.25, 0.5})


@pytest.mark.parametrize(
    "content",
    [
        "0,1,2,3\n0,1,0,1\n1,0,1,0\n0,1,0,1\n1,0,1,0\n",
        "node,0,1,2,3\n0,0,1,0,1\n1,1,0,1,0\n2,0,1,0,1\n3,1,0,1,0\n",
        "0,0,1,0,1\n1,1,0,1,0\n2,0,1,0,1\n3,1,0,1,0\n",
        '"0" "1" "2" "3"\n"0" 0 1 0 1\n"1" 1 0 1 0\n"2" 0 1 0 1\n"3" 1 0 1 0\n',
        "False,True,False,True\nTrue,False,True,False\n" * 2,
    ],
)
def test_matrices_as_tools_write_them(write, content):
    assert links(graph_file(write("g.csv", content))) == both_ways([*RING[:3], (3, 0)])


TWO_AHEAD = RING + [(u, (u + 2) % 6) for u in range(6)]


@pytest.mark.parametrize(
    ("content", "option", "expected"),
    [
        (ring("{},{}"), {"header": False}, both_ways(RING)),
        ("0,1\n1,2\n2,3\n3,1\n", {"header": True}, both_ways([(1, 2), (2, 3), (3, 1)])),
        ("u v\nv w\nw u\n", {"header": False}, both_ways([(0, 1), (1, 2), (2, 0)], "uvw")),
        ("Von,Nach\n" + ring("{},{}", TOWNS), {"header": True}, both_ways(RING, TOWNS)),
        ("6 6\n" + ring("{} {}"), {"header": True}, both_ways(RING)),
        (ring("{n},{},{}"), {"row_labels": True}, both_ways(RING)),
        (ring("{} {}") + "#0 3\n", {"comments": True}, both_ways(RING)),
        (
            "#a b\nb c\nc #a\n",
            {"comments": False},
            both_ways([(0, 1), (1, 2), (2, 0)], ["#a", *"bc"]),
        ),
        (
            "".join(f"{u} {(u + 1) % 6} {(u + 2) % 6}\n" for u in range(6)),
            {"form": "adjacency"},
            both_ways(TWO_AHEAD),
        ),
        (ring("{} {} red"), {"form": "edges"}, both_ways(RING)),
        ("Source,Target,Type\n" + ring("{},{},Directed"), {"directed": False}, both_ways(RING)),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(write, content, option, expected):
    path = write("g.txt", content)
    with pytest.raises(mp.InputError, match=f"{next(iter(option))} = "):
        graph_file(path)
    assert links(graph_file(path, **option)) == expected


def test_konect_says_what_kind_of_graph_it_holds(write):
    directed = graph_file(write("out.ring", "% asym unweighted\n" + ring("{} {}")))
    assert links(directed) == {(str(u), str(v)) for u, v in RING}
    two_sided = graph_file(write("out.bip", "% bip unweighted\n1 1\n1 2\n2 2\n"))
    assert (two_sided.users, len(two_sided.sender)) == (4, 6)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("g.txt", ring("{} {} {{}}", TOWNS), "row 2 has 4 cells.*in quotes"),
        ("g.txt", "1 2\n2 NA\n3 1\n", "row 2: 'NA'"),
        ("g.json", '{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 2}]}', "not among"),
        ("g.csv", "a,b,start,end\n" + ring("{},{},1{n},2{n}"), "could be times"),
        ("g.csv", ring("{},{},0.5,3,4"), 'form = "edges"'),
        ("out.g", "% sym dynamic\n1 2 1 10\n2 3 1 11\n1 2 -1 12\n", "remove edges"),
        ("g.json", '{"vertices": []}', 'needs "nodes"'),
        ("g.dot", "graph { a -- b; subgraph s { b -- c } }", "subgraphs"),
        ("g.net", "*Vertices 2\n1 a\n2 b\n*Arcs\n1 2\n*Edges\n1 2\n", "either"),
        ("g.mtx", "%%MatrixMarket matrix coordinate integer general\n2 2 1\n1 2 0.5\n", "line 3"),
        ("g.gpickle", b"\x80\x04\x95\x00\x00", "never loaded"),
    ],
)
def test_graphs_that_would_be_misread_are_refused(write, name, content, words):
    with pytest.raises(mp.InputError, match=words):
        graph_file(write(name, content))


@pytest.mark.parametrize(
    ("content", "hints"),
    [
        ("0 4 5\n1 5 6\n1 6 4\n", {}),
        ("t v w\n0 4 5\n1 5 6\n1 6 4\n", {}),
        ("k l m\n0 4 5\n1 5 6\n1 6 4\n", {}),
        (",to,from,time\n0,5,4,0\n1,6,5,1\n2,4,6,1\n", {}),
        ('"k" "from" "to"\n"1" 0 4 5\n"2" 1 5 6\n"3" 1 6 4\n', {}),
        ("0,1,2\n0,4,5\n1,5,6\n1,6,4\n", {"header": True}),
    ],
)
def test_traces_are_laid_out_like_edge_lists(write, content, hints):
    path = write("trace.csv", content)
    edges = Trace(path, **hints).edges
    found = edges.names, edges.time.tolist(), edges.sender.tolist(), edges.receiver.tolist()
    assert found == (("4", "5", "6"), [0, 1, 1], [0, 1, 2], [1, 2, 0])
    if hints:
        with pytest.raises(mp.InputError, match="header = true"):
            Trace(path)


@pytest.mark.parametrize(
    "content",
    [
        "line,to_bus,from_bus\n" + ring("L{n},{1},{0}"),
        "Id,Source,Target\n" + ring("{n},{},{}"),
        "Source,Target,Id,Label,Weight,Cost,Size\n" + ring("{},{},{n},,1,2,3"),
        "source,target,weight,size,cost,age\n" + ring("{},{},1,1,2,3"),
        ring("{},{},{n}0"),
        "s,t,capacity\n" + ring("{},{},7"),
        "v,w,cost\n" + ring("{},{},7"),
        "source_type,target_type,source_id,target_id\n" + ring("bus,bus,{},{}"),
        "k,l\n" + ring("{},{}"),
        "start,end,source,target\n" + ring("1{n},2{n},{},{}"),
        "source,from,to\n" + ring("web,{},{}"),
    ],
)
def test_the_ends_are_found_among_other_columns(write, content):
    graph = graph_file(write("g.csv", content), directed=True)
    assert links(graph) == {(str(u), str(v)) for u, v in RING}


def test_a_first_edge_without_attributes_is_no_title(write):
    graph = graph_file(write("g.txt", "a b\nb c 1 100\nc d 1 101\nd e 1 102\nb d 1 103\n"))
    assert graph.names == tuple("abcde")


@pytest.mark.parametrize(
    ("content", "option", "expected"),
    [
        ("edge,a,b\n" + ring("{n},{},{}"), {"row_labels": True}, both_ways(RING)),
        ("day,one,other\n" + ring("2020-01-0{n},{},{}"), {"row_labels": True}, both_ways(RING)),
        (ring("{n}00 {} {}"), {"row_labels": True}, both_ways(RING)),
        ("0 1 5\n1 2\n2 3\n3 4\n4 5\n", {"form": "adjacency"}, both_ways(RING)),
        ("a;b;c\nb;c\n", {"form": "adjacency"}, both_ways(["ab", "ac", "bc"], SAME)),
        ("a,b\nb,1\n1,2\n", {"header": False}, both_ways(["ab", "b1", "12"], SAME)),
        ("0,1,2,3\n1,0,1,0\n2,1,0,1\n3,0,1,0\n", {"header": True}, both_ways([(1, 2), (2, 3)])),
        (
            "Source,Target,Type\n0,1,Directed\n1,2,Undirected\n",
            {"directed": False},
            both_ways(RING[:2]),
        ),
    ],
)
def test_rows_that_could_be_another_graph_are_asked_about(write, content, option, expected):
    path = write("g.txt", content)
    with pytest.raises(mp.InputError, match=f"{next(iter(option))} = "):
        graph_file(path)
    assert links(graph_file(path, **option)) == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (ring("{} - {}"), "columns 1 and 3"),
        ("0 -> 1\n0 -> 2\n", "'->' stands where"),
        (ring("{},knows,{}", TOWNS), "columns 1 and 3"),
        (ring("{}: {}"), "'3:' stands where"),
        ("a: b, c\nb: a, c\nc: a, b\n", "'b: a' stands where"),
        (ring("{} {};"), "'4;' stands where"),
        (ring("{}-{}"), "no row has two cells"),
    ],
)
def test_punctuation_and_verbs_never_become_nodes(write, content, words):
    with pytest.raises(mp.InputError, match=words):
        graph_file(write("g.txt", content))


def test_the_smallest_matrix_needs_no_option(write):
    assert links(graph_file(write("g.txt", "0 1\n1 0\n"))) == both_ways(RING[:1])


@pytest.mark.parametrize(
    "content",
    [
        "%%MatrixMarket matrix coordinate unsigned-integer symmetric\n3 3 2\n2 1 1\n3 2 1\n",
        "%%MatrixMarket MATRIX Coordinate Double Symmetric\n3 3 2\n2 1 1.0\n3 2 1.0\n",
        "%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1 1\n3 2 1\n",
        "*Vertices 3\n*Arcs\n*Edges\n1 2\n2 3\n",
        '*Vertices 3\n1 "a b"\n2 "c"\n3 "a b"\n*Edges\n1 2\n2 3\n',
    ],
)
def test_variants_of_matrix_market_and_pajek(write, content):
    path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert graph_file(write("g", content)).matrix().toarray().tolist() == path


def test_what_would_turn_links_around_is_refused(write, tmp_path):
    with pytest.raises(mp.InputError, match="dir=back"):
        graph_file(write("g.dot", "digraph { a -> b; b -> c [dir=back] }"))
    nx.to_pandas_adjacency(nx.path_graph("abc")).iloc[::-1].to_parquet(tmp_path / "g.parquet")
    with pytest.raises(mp.InputError, match="different orders"):
        graph_file(tmp_path / "g.parquet")


def test_a_matrix_longer_than_the_sample_has_its_numbered_header_found(tmp_path):
    nx.to_pandas_adjacency(nx.cycle_graph(210), dtype=int).to_csv(tmp_path / "g.csv", index=False)
    graph = graph_file(tmp_path / "g.csv")
    assert (graph.users, len(graph.sender)) == (210, 420)


@pytest.mark.parametrize("content", ["1 2 1\n1 3 1\n1 4 1\n", "a,b,cost\n1,3,4\n1,4,3\n2,3,3\n"])
def test_small_weights_are_not_taken_for_nodes(write, content):
    assert graph_file(write("g.txt", content)).names == tuple("1234")
