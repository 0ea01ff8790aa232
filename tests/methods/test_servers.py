"""The defaults of the methods with local steps, and what a server or idle users rule out."""

import dataclasses
import math

import networkx as nx
import numpy as np
import pytest

import mpiprox as mp
from mpiprox.runtime.conditioning import condition_number
from tests.helpers.federated import (
    BOTH,
    IDLE,
    D,
    F,
    experiment,
    gossip_then_server,
    method_of,
)
from tests.helpers.naive_networks import USERS
from tests.helpers.runs import only_run


def test_with_unequal_rows_the_defaults_minimise_the_sum():
    rng = np.random.default_rng(1)
    a = [rng.normal(size=(rows, D)) for rows in (1, 2, 5, 9, 30)]
    b = [rng.normal(size=len(rows)) + i for i, rows in enumerate(a)]
    problem = mp.Problem([mp.User(mp.LeastSquares(*own)) for own in zip(a, b, strict=True)])
    methods = ["scaffold", {"name": "scaffold", "share": 0.4}, "proxskip"]
    best = np.linalg.lstsq(np.vstack(a), np.concatenate(b), rcond=None)[0]
    study = mp.Experiment(problem, algorithm=methods, samples=1, iterations=400)
    for run in study.run().values():
        np.testing.assert_allclose(run.solution, best, atol=1e-8)
    descent = dataclasses.replace(study, algorithm={"name": "fedavg", "local_steps": 1})
    for run in descent.run().values():
        np.testing.assert_allclose(run.solution, best, atol=1e-8)


@pytest.mark.parametrize("name", ["fedavg", "scaffold", "proxskip"])
def test_the_default_step_allows_for_a_small_batch(name):
    """Here one row is ten times as curved as the mean, so that steps of 1/L diverge."""
    a = np.random.default_rng(0).normal(size=(3, 200, 20))
    problem = mp.Problem([mp.User(mp.LeastSquares(rows, rows.sum(axis=1))) for rows in a])
    study = mp.Experiment(problem, algorithm={"name": name, "batch": 1}, samples=1, iterations=300)
    for run in study.run().values():
        np.testing.assert_allclose(run.solution, 1, atol=0.1)
        assert np.diff(run.gradients).sum() == 0 < run.batch_gradients[-1]
        assert np.diff(run.row_gradients).tolist() == np.diff(run.batch_gradients).tolist()


@pytest.mark.parametrize("method", ["fedavg", {"name": "scaffold", "batch": 2}])
def test_a_falling_default_step_keeps_bias_or_noise_from_stalling_a_run(method):
    def gradient_norms(**keys):
        keys |= {"samples": 8, "iterations": 6000, "record_every": 6000}
        run = only_run(F.problem(), algorithm=method, **keys)
        return run.step, run.gradient_norm[-1].mean()

    first_step, falling = gradient_norms()
    assert falling < gradient_norms(step=first_step)[1] / 2


def test_how_rarely_the_users_talk_follows_from_the_condition_number():
    """It is 256, and on this ring the gap of (I + W)/2 is 1/3."""
    rows = np.diag([1, 0.5, 0.2, 1 / 16])
    problem = mp.Problem(4, D, lambda i: mp.User(mp.LeastSquares(rows, np.full(D, i))))
    keys = {"network": "ring", "samples": 1, "iterations": 3000, "record_every": 3000}
    scaffold = only_run(problem, algorithm="scaffold", **keys)
    assert np.diff(scaffold.gradients) == 3000 * 4 * math.sqrt(256)
    proxskip = only_run(problem, algorithm="proxskip", **keys)
    assert proxskip.rounds[-1] == pytest.approx(3000 / math.sqrt(256 / 3), rel=0.15)


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (lambda i: mp.LeastSquares(np.diag([1, 0.5, 0.2, 1 / 16]), np.full(D, i)), 256),
        (lambda i: mp.LeastSquares(np.eye(2, D) * [[1], [0.5]], np.full(2, i)), 4),
        (lambda i: mp.LeastSquares(np.diag([1, 1, 1, 1e-3]), [0, 0, 0, 1]), 2**13),
        (lambda i: mp.Huber(1, centre=100 + i), 1),
        (lambda i: mp.LeastSquares(np.eye(D), np.zeros(D)), 1),
    ],
    ids=["full rank", "a null space", "past the limit", "no curvature at 0", "solved at 0"],
)
def test_the_condition_number(objective, expected):
    found = []

    def update(users, x):
        found.append(condition_number(users, 1.0))
        return x

    problem = mp.Problem(5, D, lambda i: mp.User(objective(i)))
    mp.Experiment(problem, algorithm=method_of(update, BOTH[0]), step=1, iterations=1).run()
    assert found == [expected]


def step_then_server(users, x):
    with users.server() as server:
        return server.mean(users.prox(server.send(x), 0.1))


def test_that_a_servers_users_agree_does_not_end_a_run():
    problem = mp.Problem(3, D, lambda i: mp.User(mp.WeightedL1(1, i)))
    method = method_of(step_then_server, mp.Need.SERVER)
    study = mp.Experiment(problem, algorithm=method, step=1, tolerance=1e-6, iterations=5)
    for run in study.run().values():
        assert (run.status, run.iterations) == ("completed", 5)


def test_each_trip_to_the_users_and_back_is_a_round():
    def three_trips(users, x):
        with users.server() as server:
            for _ in range(3):
                x = server.mean(server.send(x))
        return x

    (run,) = experiment(method_of(three_trips, mp.Need.SERVER), step=1, iterations=2).run().values()
    assert (run.rounds[-1], run.messages[-1]) == (6, 12 * USERS)


def test_a_server_asks_nothing_of_the_graph(capfd):
    plain = experiment("fedavg").run()["fedavg-0.02"]
    for graph in nx.empty_graph(USERS), nx.path_graph(USERS, nx.DiGraph):
        run = experiment("fedavg", network=graph).run()["fedavg-0.02"]
        assert np.array_equal(run.saved_x, plain.saved_x)
    assert "warning" not in capfd.readouterr().err


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"faults": ["loss", "delay"]}, "the loss fault and the delay fault have no effect"),
        ({"schedule": IDLE}, "the schedule has no effect"),
    ],
)
def test_what_does_not_reach_a_server_is_named(keys, words, capfd):
    run = experiment("fedavg", **keys).run()["fedavg-0.02"]
    assert words in capfd.readouterr().err
    assert np.array_equal(run.saved_x, experiment("fedavg").run()["fedavg-0.02"].saved_x)


@pytest.mark.parametrize(
    ("method", "keys", "words"),
    [
        (method_of(gossip_then_server, BOTH[0]), {}, "must say what it needs of the network"),
        (method_of(gossip_then_server, BOTH[1]), {}, "must have Need.SERVER"),
        (method_of(gossip_then_server, *BOTH, handles=("coordinates",)), {}, "takes all of x"),
        (
            method_of(gossip_then_server, *BOTH),
            {"schedule": IDLE},
            "while some sleep",
        ),
        (method_of(lambda users, x: users.server().mean(x), *BOTH), {}, "inside `with users"),
        ({"name": "fedavg", "share": 0}, {}, "share is 0"),
        ({"name": "scaffold", "local_steps": 0}, {}, "local_steps is 0"),
        ({"name": "proxskip", "p": 1.5}, {}, "p is 1.5"),
        ("proxskip", {"schedule": IDLE}, "a fixed network"),
        ("dual-subgradient", {"schedule": IDLE}, "needs a step of every user"),
    ],
)
def test_refusals(method, keys, words):
    with pytest.raises(mp.InputError, match=words):
        experiment(method, **keys).run()


@pytest.mark.parametrize(
    ("name", "step"), [("gradient-tracking", 0.015), ("push-diging", 0.015), ("admm", 1.5)]
)
def test_exact_methods_reach_the_solution_with_idle_users(name, step):
    keys = {"schedule": IDLE, "samples": 1, "iterations": 450}
    (run,) = mp.Experiment(F.problem(), algorithm=name, step=step, **keys).run().values()
    np.testing.assert_allclose(run.solution, F.optimum(), atol=1e-6)
