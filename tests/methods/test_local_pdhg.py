"""pdhg with local variables and a coupling: against CVXPY, HiGHS, one user, and a masked twin."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from tests.helpers import naive
from tests.helpers.overlaps import (
    Overlap,
    holdings_of,
    masked_weights,
    random_coordinates,
    split_program,
)
from tests.helpers.random_problems import Program
from tests.helpers.runs import OPTIMAL, first_steps, solve

SEEDS = st.integers(0, 2**31)
NETWORKS = st.sampled_from([None, "ring", "star", "path", "complete"])


@given(SEEDS, st.sampled_from([1, 3, 4, 11]), st.booleans(), NETWORKS)
@settings(max_examples=25)
def test_any_overlap_and_coupling_against_cvxpy(seed, users, coupled, network):
    overlap = Overlap.random(seed, users, coupled)
    x, value, prices = overlap.truth()
    run = solve(overlap.problem(), network=network, tolerance=1e-7)
    assert run.status == OPTIMAL
    assert run.solution_value == pytest.approx(value, rel=1e-6, abs=1e-6)
    for user, own in zip(overlap.users, run.x, strict=True):
        assert abs(own - x[user.coordinates]).max() < 2e-3
    if coupled:
        np.testing.assert_allclose(run.prices, prices, rtol=3e-3, atol=3e-3)


@given(SEEDS, st.integers(1, 5), st.booleans(), NETWORKS)
@settings(max_examples=12)
@pytest.mark.parametrize("kind", ["optimal", "infeasible", "unbounded", "any"])
def test_no_status_of_a_split_linear_program_is_false(kind, seed, users, coupled, network):
    program = Program.random(seed, kind)
    truth, best = program.truth()
    coupled = coupled and program.rows[:2].any(axis=1).all()
    run = solve(split_program(program, users, seed, coupled), network=network)
    assert run.status == truth.replace("optimal", OPTIMAL)
    assert truth != "optimal" or program.error(run.solution, best) < 1e-5


@given(SEEDS, st.sampled_from([2, 5, 12, 70]), st.booleans())
@settings(max_examples=15)
def test_among_the_holders_the_iterates_are_those_of_one_user(seed, users, coupled):
    rng = np.random.default_rng(seed)
    program = Program.random(seed)
    # One user would make a bound of a row with one entry, and a coupling row stays a row.
    program.rows[:2] = rng.normal(size=program.rows[:2].shape)
    program.sides[:, :2] = [[-50], [50]] * rng.random((2, 2))
    sets = [mp.Slabs(program.rows, *program.sides), mp.Box(*program.bounds)]
    whole = mp.Problem([mp.User(mp.Linear(program.cost), sets)])
    keys = {"iterations": 200, "record_every": 20, "tolerance": None}
    alone = solve(whole, **keys)
    split = solve(split_program(program, users, seed, coupled), **keys)
    np.testing.assert_allclose(split.average, alone.average, rtol=1e-6, atol=1e-7)
    assert split.worst_disagreement.max() < 1e-12 * (1 + abs(split.average).max())


@given(SEEDS, st.sampled_from([nx.cycle_graph(6), nx.path_graph(6), nx.star_graph(5)]))
@settings(max_examples=8)
def test_on_a_network_every_iterate_is_that_of_a_dense_masked_twin(seed, graph):
    rng = np.random.default_rng(seed)
    held = random_coordinates(rng, 6, 8)
    rows, costs = np.zeros((6, 2, 8)), np.zeros((6, 8))
    users = []
    for i, own in enumerate(held):
        given = rng.normal(size=(2, len(own)))
        rows[i][:, own] = given / np.linalg.norm(given, axis=1, keepdims=True)
        costs[i, own] = rng.normal(size=len(own))
        sets = [mp.Slabs(rows[i][:, own], -0.3, 0.2), mp.Box(-1, 1)]
        users.append(mp.User(mp.Linear(costs[i, own]), sets, coordinates=own))
    problem = mp.Problem(users)
    keys = {"algorithm": "pdhg", "iterations": 64, "record_every": 1, "save_estimates": "all"}
    result = mp.Experiment(problem, network=graph, **keys).run()
    holds = holdings_of(result)
    weights = masked_weights(naive.metropolis(6, list(graph.edges)), holds)

    steps = first_steps(problem, network=graph)[1]
    tau, agreement = np.zeros((2, 6, 8))
    places = result.part("holdings").user, result.part("holdings").coordinate
    tau[places], agreement[places] = 1 / steps.inverse_tau[0], steps.agreement
    sigma = steps.rows.reshape(6, 2)

    # The steps meet the condition of the proof.
    laplacian = np.einsum("jab,aj,jk->ajbk", np.eye(6) - weights, agreement, np.eye(8))
    gram = np.einsum("arj,ar,ark,ab->ajbk", rows, sigma, rows, np.eye(6))
    root = np.sqrt(tau).ravel()
    assert np.linalg.eigvalsh((laplacian + gram).reshape(48, 48) * root * root[:, None])[-1] < 1

    z = np.zeros((6, 8)), np.zeros((6, 8)), np.zeros((6, 2))
    for j, saved in enumerate(result["pdhg"].saved_x[1:], 1):
        x, u, y = z
        new_x = np.clip(x - tau * (costs + u + np.einsum("ir,ird->id", y, rows)), -1, 1)
        bar = 2 * new_x - x
        new_u = u + agreement * (bar - np.einsum("jab,bj->aj", weights, bar))
        q = y + sigma * np.einsum("ird,id->ir", rows, bar)
        mapped = new_x, new_u, q - sigma * np.clip(q / sigma, -0.3, 0.2)
        for i, own in enumerate(held):
            np.testing.assert_allclose(saved[i][0], new_x[i, own], atol=1e-12)
        z = [j / (j + 1) * (2 * new - old) for new, old in zip(mapped, z, strict=True)]


@pytest.mark.parametrize("network", [None, "ring"])
def test_the_multipliers_and_prices_make_the_solution_stationary(network):
    rng = np.random.default_rng(3)
    held = random_coordinates(rng, 5, 7)
    centres = [3 * rng.normal(size=len(own)) for own in held]
    rows = [rng.normal(size=len(own)) for own in held]
    shares = [rng.normal(size=(2, len(own))) for own in held]
    users = [
        mp.User(
            mp.Shifted(mp.ElasticNet(0, 1), centres[i]),
            [mp.Box(-0.4, 0.5 + i / 10), mp.HalfSpaces(rows[i], 0.1), mp.Balls(0 * rows[i], 0.7)],
            coordinates=own,
            contribution=shares[i],
        )
        for i, own in enumerate(held)
    ]
    problem = mp.Problem(users, coupling=mp.Coupling([0.05, -np.inf], [0.05, -0.1]))
    run = solve(problem, network=network, tolerance=1e-9)
    gradient = np.zeros(7)
    for i, own in enumerate(held):
        of_box, of_row, of_ball = run.multipliers(i)
        gradient[own] += run.solution[own] - centres[i] + of_box + of_row * rows[i] + of_ball
        gradient[own] += run.prices @ shares[i]
    assert abs(gradient).max() < 1e-7
    assert abs(run.prices).min() > 0.01


@pytest.mark.parametrize("network", [None, "ring"])
def test_a_warm_start_at_the_solution_stops_at_the_first_test(network):
    problem = Overlap.random(5, 6, coupled=True).problem()
    cold = solve(problem, network=network, tolerance=1e-9)
    warm = solve(problem, network=network, start_from=cold)
    assert (warm.status, warm.iterations) == (OPTIMAL, 64)
    assert solve(problem, network=network).iterations > 128


def test_a_warm_start_from_another_network_or_other_users_ends_at_the_same_answer():
    overlap = Overlap.random(8, 6, coupled=True)
    value = overlap.truth()[1]
    earlier = solve(Overlap.random(9, 4, coupled=False).problem())
    for network in None, "ring", "star", "path", None:
        earlier = solve(overlap.problem(), network=network, start_from=earlier)
        assert earlier.status == OPTIMAL
        assert earlier.solution_value == pytest.approx(value, rel=1e-5)


def test_users_that_all_hold_x_can_talk_among_the_holders():
    program = Program.random(6)
    alone = solve(program.problem(1))
    among = solve(program.problem(5), network="holders")
    assert (among.status, among.iterations) == (OPTIMAL, alone.iterations)
