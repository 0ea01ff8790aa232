"""The engine with local variables: what is computed, sent and stored."""

import dataclasses
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from tests.helpers import naive
from tests.helpers.overlaps import (
    holdings_of,
    masked_weights,
    pulled_to,
    random_coordinates,
    star_of,
)
from tests.helpers.runs import solve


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
