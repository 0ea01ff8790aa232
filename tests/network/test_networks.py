import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.network import families, schedules
from mpiprox.network.checks import check_network, contraction, longest_window
from mpiprox.network.network import Network
from mpiprox.network.placement import place
from mpiprox.network.sources import as_graph
from mpiprox.network.weights import weigh
from tests.helpers import naive

SEEDS = st.integers(0, 999)
RULES = st.sampled_from([None, "metropolis", "lazy-metropolis", "max-degree"])


def as_networkx(graph):
    return nx.Graph(zip(graph.sender.tolist(), graph.receiver.tolist(), strict=True))


def assert_sound(weights, floor=0.0):
    w = weights.matrix().toarray()
    np.testing.assert_allclose([w.sum(axis=0), w.sum(axis=1)], 1, atol=1e-12)
    assert weights.weight.min() > floor
    assert w.diagonal().min() > floor


def findings(**settings):
    found = mp.Experiment(**{"users": 12, "dimension": 2} | settings).check()
    return {finding.assumption: (finding.verdict, finding.detail) for finding in found}


def test_the_papers_network():
    network = Network(families.paper(48))
    np.testing.assert_array_equal(network.weights(0).matrix().toarray(), naive.paper_weights(48))
    np.testing.assert_array_equal(
        weigh(families.paper(6)).matrix().toarray(), naive.paper_weights(6)
    )
    assert contraction(network) == pytest.approx(0.987421, abs=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (families.ring(7), nx.cycle_graph(7)),
        (families.ring(2), nx.path_graph(2)),
        (families.path(5), nx.path_graph(5)),
        (families.star(6), nx.star_graph(5)),
        (families.complete(5), nx.complete_graph(5)),
        (families.grid(12), nx.grid_2d_graph(3, 4)),
        (families.grid(12, rows=2), nx.grid_2d_graph(2, 6)),
        (families.torus(20), nx.grid_2d_graph(4, 5, periodic=True)),
        (families.hypercube(16), nx.hypercube_graph(4)),
        (families.exponential(11), nx.circulant_graph(11, [1, 2, 4, 8])),
    ],
)
def test_regular_graphs_are_those_of_networkx(ours, theirs):
    assert nx.is_isomorphic(as_networkx(ours), theirs)


@pytest.mark.parametrize("name", families.FAMILIES)
def test_every_family_meets_the_assumptions_with_its_defaults(name):
    found = findings(network=name, users=32 if name == "hypercube" else 30)
    assert [found[key][0] for key in ("weights", "connectivity", "spectral gap")] == ["holds"] * 3


@given(SEEDS, RULES, st.integers(0, 2**31))
@pytest.mark.parametrize(
    "make",
    [
        schedules.Fixed,
        schedules.Matchings,
        schedules.OnePeerExponential,
        schedules.Gossip,
        lambda: schedules.Periodic([nx.path_graph(14), [(0, 1), (1, 2), (2, 0)]]),
        lambda: schedules.LinkFailures(0.5),
        lambda: schedules.LinkFailures(0.5, burst=7),
        lambda: schedules.Sleep(0.4),
        lambda: schedules.FunctionOfK(lambda k: nx.gnp_random_graph(14, 0.2, k)),
    ],
)
def test_every_matrix_of_every_schedule_is_sound(make, seed, rule, k):
    graph = families.small_world(14, seed)
    network = Network(graph, rule, make(), seed=seed)
    assert_sound(weights := network.weights(k), floor=1 / 29)
    if network.schedule.random:
        assert set(as_networkx(weights).edges) - {(i, i) for i in range(14)} <= set(
            as_networkx(graph).to_directed().edges
        )
        owned = np.arange(14) % 3 == 0
        local = network.seen_by(owned).weights(k).matrix().toarray()
        np.testing.assert_array_equal(local[owned], weights.matrix().toarray()[owned])


@given(SEEDS, st.integers(3, 400), RULES)
def test_any_strongly_connected_graph_is_balanced(seed, users, rule):
    graph = nx.cycle_graph(users, nx.DiGraph)
    graph.add_edges_from(np.random.default_rng(seed).integers(0, users, (3, 2)).tolist())
    weights = weigh(ours := as_graph(graph), rule)
    assert_sound(weights)
    assert len(weights.weight) == len(ours.sender) + users


def test_links_that_cannot_be_balanced_are_named():
    graph = nx.DiGraph([("a", "b"), ("b", "a"), ("b", "c"), ("c", "d"), ("d", "c")])
    with pytest.raises(mp.InputError, match=r"links: b → c$"):
        weigh(as_graph(graph))


def test_an_edge_points_from_sender_to_receiver_and_a_matrix_row_is_a_receiver():
    matrix = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]])
    problem = mp.Problem(3, 1, lambda i: mp.User(start=[float(i == 0)]))
    for network in nx.DiGraph([(0, 1), (1, 2), (2, 0)]), matrix, scipy.sparse.csr_array(matrix):
        result = mp.Experiment(problem, network=network, iterations=1).run()
        assert result["proximal-1"].x.ravel().tolist() == [0.5, 0.5, 0]


def test_links_fail_as_often_and_as_long_as_asked():
    network = Network(families.ring(40), schedule=schedules.LinkFailures(0.3, burst=5))
    up = np.array([network.weights(k).matrix().diagonal(1) > 0 for k in range(1500)])
    assert 1 - up.mean() == pytest.approx(0.3, abs=0.02)
    assert (up[1:] != up[:-1]).mean() == pytest.approx(2 * 0.3 * 0.7 / 5, abs=0.01)


def test_matchings_are_never_connected_but_are_so_over_their_period():
    network = Network(families.ring(8), schedule=schedules.Matchings())
    assert not any(nx.is_connected(as_networkx(network.weights(k))) for k in range(2))
    assert (
        "Q = 2 with ∪; the paper's ∩ does not hold"
        in findings(network="ring", schedule="matchings")["connectivity"][1]
    )


@given(SEEDS)
def test_the_window_against_brute_force(seed):
    network = Network(families.ring(5), schedule=schedules.LinkFailures(0.6), seed=seed)
    graphs = [as_networkx(network.weights(k)) for k in range(90)]
    needed = [
        next(q for q in range(1, 70) if nx.is_connected(nx.compose_all(graphs[k : k + q])))
        for k in range(15)
    ]
    assert longest_window(network, 15, 90) == max(needed)


@pytest.mark.parametrize(
    ("graph", "schedule"),
    [("paper", "fixed"), ("path", "fixed"), ("exponential", "fixed"), ("ring", "matchings")],
)
def test_pure_averaging_contracts_as_the_spectral_gap_says(graph, schedule):
    settings = {"network": graph, "schedule": schedule, "algorithm": "proximal", "step": 1}
    problem = mp.Problem(12, 200, lambda i: mp.User())
    run = mp.Experiment(problem, **settings, iterations=36, record_every=6).run()["proximal-1"]
    size = np.linalg.norm(run.disagreement, axis=1)
    network = Network(families.FAMILIES[graph](12), schedule=schedules.SCHEDULES[schedule]())
    assert (size[1:] <= size[:-1] * contraction(network) ** 6 * (1 + 1e-4)).all()
    if schedule == "fixed":
        assert (size[-1] / size[-2]) ** (1 / 6) == pytest.approx(contraction(network), rel=2e-3)


def test_violations_are_reported_refused_and_allowed_on_request():
    lopsided = 0.5 * np.eye(4) + 0.5 * np.eye(4)[[1, 0, 0, 0]]
    apart = nx.Graph([("a", "b"), ("b", "c"), ("x", "y")])
    cases = [
        (lopsided, "weights", "column of user 1 adds up to 2"),
        (
            np.array([[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]),
            "weights",
            "gives itself the weight 0",
        ),
        (apart, "connectivity", r"2 components are {a, b, c}, {x, y}"),
    ]
    for network, assumption, words in cases:
        settings = {"network": network, "users": None, "dimension": 2, "iterations": 3}
        verdict, detail = findings(**settings)[assumption]
        assert verdict == "fails"
        assert words in detail
        with pytest.raises(mp.InputError, match="--allow-violations"):
            mp.Experiment(**settings).run()
        assert len(mp.Experiment(**settings, allow_violations=True).run()) == 4


def test_the_other_assumptions():
    def never(i):
        return mp.User(mp.LeastSquares([[1, 1]], 0), [mp.Box(), mp.FixedPoints(abs)], [1, 0])

    found = findings(
        problem=mp.Problem(12, 2, never), step_power=0.5, faults="noise", schedule="gossip"
    )
    assert {name for name, (verdict, _) in found.items() if verdict == "fails"} == {
        "draws",
        "projections",
        "step sizes",
        "exact messages",
    }
    assert found["connectivity"][0] == found["bounded subgradients"][0] == "not checkable"


def test_a_random_schedule_on_a_directed_graph_is_refused():
    with pytest.raises(mp.InputError, match="loss fault"):
        Network(families.exponential(9), schedule=schedules.Sleep())


def test_one_user_is_a_network():
    assert [
        finding.verdict for finding in check_network(Network(families.ring(1)), 5, thorough=True)
    ] == ["holds"] * 3


def test_placement_finds_a_torus_whatever_the_numbering():
    torus = nx.grid_2d_graph(24, 24, periodic=True)
    shuffled = nx.Graph()
    shuffled.add_nodes_from(map(tuple, np.random.default_rng(0).permutation(list(torus))))
    shuffled.add_edges_from(torus.edges)
    owner = place(graph := as_graph(shuffled), 4)
    assert np.bincount(owner).max() <= 1.05 * 144
    # Four squares cut 96 edges, and a blind split about 860.
    assert (owner[graph.sender] != owner[graph.receiver]).sum() / 2 <= 130


@pytest.mark.parametrize("graph", [families.paper(24), families.star(24), families.complete(24)])
def test_every_rank_gets_a_fair_share(graph, capfd):
    work = 8 + np.bincount(graph.receiver)
    for ranks in range(1, 25):
        load = np.bincount(place(graph, ranks), work, ranks)
        assert 0 < load.min() <= load.max() <= load.mean() + work.max() + 8
    assert capfd.readouterr() == ("", "")


def test_the_files_of_a_schedule_name_the_users(tmp_path):
    (tmp_path / "odd.txt").write_text("1 2\n3 4\n")
    (tmp_path / "even.txt").write_text("2 3\n4 10\n")
    schedule = {"name": "periodic", "graphs": [tmp_path / "odd.txt", tmp_path / "even.txt"]}
    result = mp.Experiment(schedule=schedule, dimension=2, iterations=3).run()
    assert result.part("network").name.tolist() == ["1", "2", "3", "4", "10"]
    assert result["proximal-1"].messages.tolist() == [0, 4, 8, 12]
    assert mp.Experiment.from_file(result.path).run().experiment == result.experiment


def test_a_small_world_has_the_degree_asked_for_or_is_refused():
    assert len(families.small_world(14, 0, degree=6).sender) == 14 * 6
    with pytest.raises(mp.InputError, match="degree is 3; it must be even"):
        families.small_world(14, 0, degree=3)
