"""Runs in which nobody waits, against an event queue."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.kernels import streams
from mpiprox.runtime.state import Estimates
from tests.helpers.clocks import Averaging, clocks, graphs
from tests.helpers.commands import assert_same_bits
from tests.helpers.event_queue import Times, without_waiting
from tests.helpers.overlaps import pulled_to
from tests.helpers.runs import only_run

TICKS = 30
STEP = 0.1
NO_WAIT = {"name": "fixed", "wait": False}


def pulled(centres):
    """User i has ‖x − centres[i]‖²/2, and starts at its own number."""
    parts = [mp.Shifted(mp.ElasticNet(0, 1), centre) for centre in centres]
    return mp.Problem([mp.User(f, start=np.full(2, i)) for i, f in enumerate(parts)])


class PlainADMM:
    def __init__(self, graph, centres):
        self.centres = centres
        self.x = [np.full(2, float(i)) for i in graph]
        self.z = [dict.fromkeys(graph[i], STEP * self.x[i]) for i in graph]

    def send(self, i, k):
        self.x[i] = (self.centres[i] + sum(self.z[i].values())) / (1 + STEP * len(self.z[i]))
        return {j: 2 * STEP * self.x[i] - z for j, z in self.z[i].items()}

    def receive(self, i, k, latest, new):
        for j in new:
            self.z[i][j] = (self.z[i][j] + latest[j]) / 2

    def gradients(self, k):
        return 1


class PlainAveraging:
    def __init__(self, graph, centres):
        self.graph = graph
        self.centres = centres
        self.x = [np.full(2, float(i)) for i in graph]

    def send(self, i, k):
        for _ in range(self.gradients(k)):
            self.x[i] = self.x[i] - STEP * (self.x[i] - self.centres[i])
        return dict.fromkeys(self.graph[i], self.x[i])

    def receive(self, i, k, latest, new):
        degree = self.graph.degree
        moves = [(x - self.x[i]) / (1 + max(degree[i], degree[j])) for j, x in latest.items()]
        self.x[i] = self.x[i] + sum(moves)

    def gradients(self, k):
        return 1 + k % 2


@pytest.mark.parametrize(("method", "plain"), [("admm", PlainADMM), (Averaging, PlainAveraging)])
@settings(max_examples=12)
@given(st.data(), graphs(), st.integers(0, 99), st.sampled_from([0, 0.3]))
def test_against_an_event_queue(method, plain, data, graph, seed, loss):
    m = len(graph)
    centres = np.random.default_rng(seed).normal(size=(m, 2))
    clock = data.draw(clocks(m)) | {"wait": False, "tick": data.draw(st.sampled_from([0.1, 0.5]))}
    faults = {"name": "loss", "probability": loss} if loss else ()
    keys = {"network": graph, "faults": faults, "seed": seed, "iterations": TICKS, "step": STEP}
    run = only_run(pulled(centres), algorithm=method, clock=clock, **keys)

    def is_lost(i, j, k):
        return streams.uniform(seed, "fault 0", i, j, k).item() < loss

    users = plain(graph, centres)
    steps = without_waiting(m, users, Times(m, seed, **clock), clock["tick"], TICKS, 128, is_lost)
    np.testing.assert_allclose(run.x[:, 0], users.x, atol=1e-12)
    assert run.messages[-1] == sum(graph.degree[i] for i, _ in steps)
    assert run.bits[-1] == 128 * run.messages[-1]
    assert run.gradients[-1] + run.proxes[-1] == sum(users.gradients(k) for _, k in steps)
    assert np.array_equal(run.simulated_time, run.iteration * clock["tick"])


class Descent(mp.Algorithm):
    def update(self, users, v, k):
        return users.descend(v, self.step(k))


@pytest.mark.parametrize("method", ["admm", Averaging(uneven=False), Descent])
def test_equal_users_without_latency_make_the_same_steps_as_with_waiting(method):
    keys = {"algorithm": method, "step": STEP, "iterations": 9, "compression": "quantise"}
    waiting = only_run(pulled(np.eye(4, 2)), clock="fixed", **keys)
    ticking = only_run(pulled(np.eye(4, 2)), clock=NO_WAIT, **keys)
    for name in "x", "simulated_time", "bits":
        assert np.array_equal(getattr(waiting, name), getattr(ticking, name)), name


@pytest.mark.slow
def test_admm_is_at_the_optimum_sooner_if_nobody_waits_for_a_slow_user():
    rng = np.random.default_rng(1)
    rows, targets = rng.normal(size=(10, 4, 3)), rng.normal(size=(10, 4))
    best = np.linalg.lstsq(rows.reshape(-1, 3), targets.ravel())[0]
    problem = mp.Problem([*map(mp.User, map(mp.LeastSquares, rows, targets))], solution=best)

    def time_to_optimum(wait, iterations):
        clock = {"name": "fixed", "latency": 0.1, "slow": 0, "slowdown": 10, "wait": wait}
        keys = {"network": "ring", "iterations": iterations, "record_every": iterations // 40}
        run = only_run(problem, algorithm="admm", clock=clock, **keys)
        is_there = run.worst_user_distance[:, 0] < 1e-8
        assert is_there[-1]
        return run.simulated_time[is_there.argmax()]

    assert time_to_optimum(False, 2000) < time_to_optimum(True, 600) / 2


def test_users_that_start_together_have_not_agreed_before_all_have_stepped():
    problem = mp.Problem([mp.User(mp.WeightedL1(1, [c]), start=[0]) for c in (0, 0, 1)])
    keys = {"clock": NO_WAIT | {"slow": 2}, "tolerance": 1e-6, "step": 1, "iterations": 9}
    assert only_run(problem, algorithm="admm", **keys).status == "completed"


def test_a_resume_before_anything_has_been_sent(tmp_path):
    clock = NO_WAIT | {"tick": 0.25, "latency": 1}
    study = mp.Experiment(pulled(np.eye(3, 2)), algorithm="admm", clock=clock, iterations=14)
    kept = dataclasses.replace(study, output=tmp_path / "r.h5", resume=True)
    dataclasses.replace(kept, iterations=2).run()
    assert_same_bits(kept.run(), study.run())


def test_local_variables_are_widened(capsys):
    problem = mp.Problem(pulled_to([[1, 2], [4, 5]], [[0, 1], [1, 2]]))
    run = only_run(problem, algorithm="admm", clock=NO_WAIT | {"slow": 0}, step=1, iterations=500)
    assert "cannot send local variables without waiting" in capsys.readouterr().err
    np.testing.assert_allclose(run.solution, [1, 3, 5], atol=1e-6)


class Summing(mp.Method):
    steps = "none"

    def start(self, users, x):
        return Estimates(x + users.mean(x))

    def update(self, users, state, k):
        return Estimates(state.x + users.mean(state.x))


class Steady(Summing):
    needs = (mp.Need.FIXED,)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *(
            ({"algorithm": name}, f"the {name} method needs users that wait for each other")
            for name in ["proximal", "gradient-tracking", "pdhg", "fedavg"]
        ),
        ({"algorithm": Steady}, "needs users that wait"),
        ({"algorithm": Summing}, "can only mix and exchange"),
        ({"schedule": "gossip"}, "the schedule must be fixed"),
        ({"faults": "delay"}, "no delay fault"),
    ],
)
def test_what_needs_waiting_is_refused(keys, message):
    study = mp.Experiment(pulled(np.eye(3, 2)), algorithm="admm", clock=NO_WAIT)
    with pytest.raises(mp.InputError, match=message):
        dataclasses.replace(study, **keys).run()
