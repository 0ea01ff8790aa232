"""The engine with local variables: what is sent and stored, widening, own methods, bad input."""

import dataclasses
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.engine import widening
from tests.helpers import naive
from tests.helpers.commands import assert_same_bits
from tests.helpers.overlaps import Overlap, holdings_of, masked_weights, random_coordinates
from tests.helpers.own_local_methods import DualAscent, Tracking, sharing_a_limit
from tests.helpers.runs import OPTIMAL, solve


def pulled_to(centres, held, **more):
    """User i has ‖x − centres[i]‖²/2 in what it holds."""
    return [
        mp.User(mp.Shifted(mp.ElasticNet(0, 1), centre), coordinates=own, **more)
        for centre, own in zip(centres, held, strict=True)
    ]


def star_of(users, private=2):
    """All hold coordinate 0, and each some of its own."""

    def user(i):
        own = range(1 + private * i, 1 + private * (i + 1))
        return mp.User(mp.Huber(5, centre=i / users), coordinates=[0, *own])

    return mp.Problem(users, 1 + private * users, user)


@given(
    st.integers(0, 2**31),
    st.sampled_from([None, nx.cycle_graph(6), nx.star_graph(5)]),
    st.sampled_from(["proximal", "subgradient"]),
)
@settings(max_examples=12)
def test_the_papers_methods_against_a_dense_masked_twin(seed, graph, algorithm):
    rng = np.random.default_rng(seed)
    held = random_coordinates(rng, 6, 8)
    centres, x = np.zeros((2, 6, 8))
    users = []
    for i, own in enumerate(held):
        centres[i, own], x[i, own] = rng.normal(size=(2, len(own)))
        objective = mp.WeightedL1(centre=centres[i, own])
        users.append(mp.User(objective, mp.L1Ball(1), start=x[i, own], coordinates=own))
    keys = {"algorithm": algorithm, "step": 0.5, "iterations": 12, "samples": 2}
    result = mp.Experiment(mp.Problem(users), network=graph, **keys).run()
    holds = holdings_of(result)
    if graph is None:
        weights = holds.T[:, :, None] * holds.T[:, None, :] / holds.sum(axis=0)[:, None, None]
    else:
        weights = masked_weights(naive.metropolis(6, list(graph.edges)), holds)
    for k in range(12):
        x = np.einsum("jab,bj->aj", weights, x)
        for i, own in enumerate(held):
            away = x[i, own] - centres[i, own]
            move = (
                0.5 / (k + 1)
                if algorithm == "subgradient"
                else np.minimum(0.5 / (k + 1), abs(away))
            )
            x[i, own] = mp.L1Ball(1).project(x[i, own] - move * np.sign(away))
    (run,) = result.values()
    average = (x * holds).sum(axis=0) / holds.sum(axis=0)
    np.testing.assert_allclose(run.solution, average, atol=1e-12)
    for i, own in enumerate(held):
        np.testing.assert_allclose(run.x[i], np.tile(x[i, own], (2, 1)), atol=1e-12)
        assert run.disagreement[-1, i] == pytest.approx(np.linalg.norm((x[i] - average)[own]))
        assert run.objective[-1, i] == pytest.approx(abs(x[i] - centres[i])[own].sum())


@pytest.mark.parametrize(
    "keys",
    [{}, {"network": "ring", "schedule": "gossip"}, {"network": "star", "faults": "loss"}],
    ids=str,
)
def test_the_proximal_method_nears_the_minimiser_of_the_plain_sum(keys):
    """Coordinates with many holders and with few must not be weighed differently."""
    rng = np.random.default_rng(0)
    held = random_coordinates(rng, 5, 6)
    centres = [rng.normal(size=len(own)) for own in held]
    problem = mp.Problem(pulled_to(centres, held, sets=mp.L1Ball(0.8)))
    best = mp.solve_centrally(problem).x
    run = solve(problem, algorithm="proximal", step=2, tolerance=None, iterations=6000, **keys)
    assert abs(run.solution - best).max() < 0.03


def test_only_shared_coordinates_are_sent_and_counted():
    held = [[0, 1, 2], [2, 3, 1], [4, 2], [5]]
    problem = mp.Problem(pulled_to([0] * 4, held))
    run = solve(problem, algorithm="proximal", step=1, tolerance=None, iterations=10)
    # Coordinate 1 goes between two users, and coordinate 2 between three.
    assert (run.rounds[-1], run.messages[-1], run.bits[-1]) == (10, 60, 10 * 64 * (2 + 6))
    assert run.sums[-1] == 0


def test_many_holders_add_up_along_a_tree_whose_rounds_are_counted():
    run = solve(star_of(20), algorithm="proximal", step=1, tolerance=None, iterations=1)
    # Seventeen send to the first of their eight, those three to each other, and back.
    assert (run.rounds[-1], run.messages[-1], run.bits[-1]) == (3, 17 + 6 + 17, 64 * 40)


def test_relays_lie_on_a_shortest_path_and_only_links_carry_messages():
    held = [[i] for i in range(1, 9)]
    held[1].append(0)
    held[6].append(0)
    problem = mp.Problem(pulled_to(range(8), held))
    keys = {"algorithm": "pdhg", "network": "ring", "tolerance": 1e-8, "record_every": 1}
    result = mp.Experiment(problem, **keys).run()
    run = result["pdhg"]
    assert np.flatnonzero(holdings_of(result)[:, 0]).tolist() == [0, 1, 6, 7]
    assert run.solution[0] == pytest.approx(3.5)
    assert [own.shape for own in run.x] == [(1, len(own)) for own in held]
    assert run.rounds.tolist() == run.iteration.tolist()
    assert run.messages.tolist() == (6 * run.iteration).tolist()
    assert run.bits.tolist() == (64 * 6 * run.iteration).tolist()


def test_memory_and_the_file_grow_with_what_is_held(tmp_path):
    def peak_and_size(users):
        path = tmp_path / f"{users}.h5"
        tracemalloc.start()
        solve(star_of(users, private=20), iterations=3, output=path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([peak, path.stat().st_size])

    peak_and_size(2)
    assert (peak_and_size(240) < 5 * peak_and_size(60)).all()


def test_a_problem_that_is_far_too_large_to_widen_is_not_refused_for_its_memory():
    run = solve(star_of(300, private=2000), iterations=0, samples=1, algorithm="proximal", step=1)
    assert run.solution.shape == (600_001,)


def test_users_that_hold_too_much_are_refused_before_their_holdings_are_listed(monkeypatch):
    monkeypatch.setattr(mp.User, "held", lambda *_: pytest.fail("a user's holdings were listed"))
    problem = mp.Problem(5000, 10**6, lambda i: mp.User(coordinates=None if i else [0]))
    with pytest.raises(mp.InputError, match=r"4,999,000,001 coordinates between them.*memory"):
        mp.Experiment(problem, algorithm="pdhg").run()


@pytest.mark.parametrize("first_local", [0, 3, 5])
def test_a_function_may_bring_local_users_after_others(first_local, tmp_path):
    def user(i):
        return mp.User(mp.Huber(9, centre=i), coordinates=[1] if i >= first_local else None)

    problem = mp.Problem(7, 2, lambda i: user(i) if i < 6 else mp.User(mp.Huber(9, centre=6)))
    study = mp.Experiment(
        problem, algorithm="pdhg", iterations=10, tolerance=1e-8, output=tmp_path / "r.h5"
    )
    assert 'network = "holders"' in study.run().experiment
    run = dataclasses.replace(study, resume=True, iterations=2000).run()["pdhg"]
    assert run.solution == pytest.approx([np.mean([*range(first_local), 6]), 3])


def test_only_local_problems_get_the_new_format():
    assert mp.Experiment(star_of(3), iterations=1).run().format_version == 3
    assert mp.Experiment(users=3, samples=1, iterations=1).run().format_version == 2


def test_a_resume_notices_other_coordinates(tmp_path):
    def run(held):
        problem = mp.Problem(pulled_to([0, 0], held, start=[0, 0]))
        mp.Experiment(problem, output=tmp_path / "r.h5", resume=True, iterations=5).run()

    run([[0, 1], [1, 2]])
    with pytest.raises(mp.InputError, match="hold other coordinates"):
        run([[0, 1], [0, 2]])


def test_the_feasibility_counts_the_coupling():
    users = pulled_to([0, 0, 0], [[0], [1], [2]], start=[3])
    users[:2] = pulled_to([0, 0], [[0], [1]], start=[3], contribution=[2])
    run = solve(mp.Problem(users, coupling=mp.Coupling(upper=4)), iterations=0)
    distance = (12 - 4) / np.sqrt(8)
    assert run.feasibility[0] == pytest.approx([distance, distance, 0])


# Widening


def test_other_methods_run_on_the_widened_problem_beside_those_that_need_not(capfd):
    rng = np.random.default_rng(1)
    held = random_coordinates(rng, 4, 6)
    problem = mp.Problem(pulled_to([rng.normal(size=len(own)) for own in held], held))
    result = mp.Experiment(problem, algorithm=["nids", "pdhg", "admm"], iterations=400).run()
    best = mp.solve_centrally(problem).x
    for run in result.values():
        np.testing.assert_allclose(run.solution, best, atol=1e-6)
    assert result["nids"].x.shape == (4, 1, 6)
    assert [own.shape[1] for own in result["pdhg"].x] == [len(own) for own in held]
    warnings = capfd.readouterr().err
    assert "nids does not take local variables" in warnings
    assert "along the links of the default network" in warnings
    assert "pdhg" not in warnings


def test_a_method_without_sets_is_told_that_the_coupling_is_its_obstacle():
    with pytest.raises(mp.InputError, match=r"dgd .* takes no sets, as a widened coupling needs"):
        mp.Experiment(sharing_a_limit(4)[0], algorithm="dgd").run()


def test_a_widened_coupling_has_the_same_solution_and_prices():
    problem, x, price = sharing_a_limit(4)
    run = solve(problem, algorithm="primal-dual", tolerance=1e-7, iterations=100_000)
    assert run.status == OPTIMAL
    assert run.solution == pytest.approx(x, abs=1e-5)
    assert run.prices == pytest.approx([price], abs=1e-5)
    assert run.multipliers(0) == []


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"algorithm": "nids"}, "nids does not take local variables"),
        ({"faults": "delay"}, "with the delay fault"),
        ({"compression": "top-k"}, "cannot compress"),
        ({"network": "exponential"}, "needs symmetric weights"),
    ],
)
def test_a_large_problem_is_not_widened_and_the_message_names_a_method(keys, cause, monkeypatch):
    monkeypatch.setattr(widening, "MOST_WIDENED", 100)
    with pytest.raises(mp.InputError, match=f"{cause}.*past the limit.*pdhg"):
        mp.Experiment(star_of(9), **keys).run()


# One's own methods


@pytest.mark.parametrize("network", [None, "ring"])
def test_one_method_serves_local_and_whole_problems_and_resumes(network, tmp_path):
    rng = np.random.default_rng(2)
    held = random_coordinates(rng, 5, 7)
    local = mp.Problem(pulled_to([rng.normal(size=len(own)) for own in held], held))
    whole = mp.Problem(pulled_to(rng.normal(size=(5, 7)), [None] * 5))
    for name, problem in ("local", local), ("whole", whole):
        study = mp.Experiment(
            problem, algorithm=Tracking, network=network, samples=2, iterations=600
        )
        kept = dataclasses.replace(study, output=tmp_path / f"{name}.h5", resume=True)
        dataclasses.replace(kept, iterations=77).run()
        assert_same_bits(result := kept.run(), study.run())
        best = mp.solve_centrally(problem).x
        np.testing.assert_allclose(result["Tracking"].solution, best, atol=1e-6)


@pytest.mark.parametrize("network", [None, "ring"])
def test_an_own_method_takes_the_coupling_and_gives_prices(network):
    problem, x, price = sharing_a_limit(5)
    run = solve(
        problem, algorithm=DualAscent, step=0.1, tolerance=None, iterations=300, network=network
    )
    assert run.solution == pytest.approx(x)
    assert run.prices == pytest.approx([price])
    # On the ring the sum over all five is no round between neighbours.
    assert (run.rounds[-1], run.sums[-1]) == ((0, 300) if network else (300, 0))


def test_among_the_holders_a_method_cannot_ask_for_links():
    class ByDegree(Tracking):
        def default_step(self, users):
            return 1 / users.degree.max()

    with pytest.raises(mp.InputError, match="give a network"):
        solve(star_of(3), algorithm=ByDegree)


@dataclasses.dataclass
class Unmarked:
    x: np.ndarray
    y: np.ndarray


def starting_with(make_y):
    class Starting(mp.Method):
        handles = "coordinates", "coupling"
        steps = "none"

        def start(self, users, x):
            return Unmarked(x, make_y(users, x))

        def update(self, users, state, k):
            return Unmarked(state.y, state.y)

    users = pulled_to(np.zeros((3, 2)), [[0, 1]] * 3, contribution=np.ones((4, 2)), start=[1, 2])
    problem = mp.Problem(users, coupling=mp.Coupling(upper=1))
    return mp.Experiment(problem, algorithm=Starting, iterations=1)


def test_a_network_wide_sum_can_be_spread_over_the_holdings():
    study = starting_with(
        lambda users, x: users.holdings.spread(users.sum(users.holdings.total(x)))
    )
    assert study.run()["Starting"].solution == pytest.approx([9, 9])


@pytest.mark.parametrize(
    ("make_y", "message"),
    [
        (lambda users, x: users.holdings.spread(x), r"spread needs .* \(users"),
        (lambda users, x: users.coupling.contributions(x[..., 0]), "contributions needs x"),
        (lambda users, x: users.coupling.contributions(x[:3]), "contributions needs x"),
        (lambda users, x: users.coupling.contributions(x), "mark it per_coupling_row"),
    ],
)
def test_an_array_with_the_wrong_kind_of_rows_gets_a_message(make_y, message):
    with pytest.raises(mp.InputError, match=message):
        starting_with(make_y).run()


# Bad input


def test_a_coupling_keeps_its_bounds_when_the_array_is_used_again():
    limits = np.array([1.0, 2.0])
    coupling = mp.Coupling(limits, limits)
    limits += 1
    np.testing.assert_array_equal(coupling.bounds(2), [[1, 2], [1, 2]])


def user_of(coordinates, **more):
    return mp.User(mp.WeightedL1(), coordinates=coordinates, **more)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mp.Problem([user_of([0, 2])]), "no user holds coordinate 1 of x"),
        (lambda: mp.Problem([user_of([0])], names="ab", dimension=2), r"coordinate 1 \(b\)"),
        (lambda: mp.Problem([user_of([0]), user_of([1, 2])], 2), "user 2: x has 2 .* no 2"),
        (lambda: mp.Problem([user_of([-1])]), "distinct numbers from 0"),
        (lambda: mp.Problem([user_of([0, 0])]), "distinct numbers from 0"),
        (lambda: mp.Problem([user_of([0.5])]), "distinct numbers from 0"),
        (lambda: mp.Problem([user_of([True, False])]), "distinct numbers from 0"),
        (lambda: mp.Problem([user_of([])]), "at least one"),
        (lambda: mp.Problem([user_of([0], start=[1, 2])]), "dimension 2, but the user holds 1"),
        (lambda: mp.Problem([user_of([0], contribution=[1])]), "has no coupling"),
        (lambda: mp.Problem([user_of([0])], coupling=mp.Coupling(0)), "no user has a contribution"),
        (
            lambda: mp.Problem([user_of([0], contribution=[1, 2])], coupling=mp.Coupling(0)),
            "its contribution has dimension 2",
        ),
        (
            lambda: mp.Problem([user_of([0], contribution=[1])], coupling=mp.Coupling([0, 0])),
            "contribution has 1 rows, the coupling 2",
        ),
        (
            lambda: mp.Problem(
                [user_of([0], contribution=[1]), user_of([0], contribution=[[1], [2]])],
                coupling=mp.Coupling(0),
            ),
            "user 2 has 2 rows, and that of user 1 has 1",
        ),
        (
            lambda: mp.Problem([user_of([0], contribution=[[1], [0]])], coupling=mp.Coupling(1)),
            "row 1 of the coupling.*no user contributes",
        ),
        (lambda: user_of([0], contribution=[np.nan]), "contribution.* is NaN"),
        (lambda: mp.Coupling([0, 2], 1, names=["a", "b"]), "row 'b' of the coupling"),
        (lambda: mp.Coupling([0, 0], [1, 1, 1]), "2 lower bounds and 3 upper bounds"),
    ],
)
def test_bad_input_gets_a_message(make, message):
    with pytest.raises(mp.InputError, match=message):
        solve(make())


def test_holders_is_no_network_for_a_schedule():
    with pytest.raises(mp.InputError, match="`schedule` needs a network of links"):
        solve(Overlap.random(0, 3, False).problem(), network="holders", schedule="gossip")
