"""Rounds with a server, the bits of sums, and fedavg, scaffold and proxskip against plain loops."""

import dataclasses
import itertools

import numpy as np
import pytest

import mpiprox as mp
from mpiprox.kernels.streams import uniform
from tests.helpers import naive_methods as loops
from tests.helpers.commands import assert_same_bits
from tests.helpers.federated import (
    BOTH,
    ITERATIONS,
    STEP,
    D,
    F,
    K,
    experiment,
    gossip_then_server,
    method_of,
)
from tests.helpers.naive_networks import RING, USERS
from tests.helpers.runs import assert_same_bits_in_stretches


def chosen(k, count):
    return np.argsort(uniform(0, "method 1", 0, 0, k, count=USERS))[:count]


def fedavg(count, compress):
    x = F.start(1).mean(axis=0)
    for k in itertools.count():
        yield [x] * USERS
        moves = []
        for i in chosen(k, count):
            y = x
            for _ in range(K):
                y = y - STEP * F.gradient(i, y)
            moves.append(compress(y - x))
        x = x + np.mean(moves, axis=0)


def scaffold(count, compress):
    x, own = F.start(1).mean(axis=0), np.zeros((USERS, D))
    for k in itertools.count():
        yield [x] * USERS
        c, moves = own.mean(axis=0), []
        for i in chosen(k, count):
            y = x
            for _ in range(K):
                y = y - STEP * (F.gradient(i, y) - own[i] + c)
            own[i] += compress((x - y) / (K * STEP) - c)
            moves.append(compress(y - x))
        x = x + np.mean(moves, axis=0)


@pytest.mark.parametrize(("loop", "vectors"), [(fedavg, 1), (scaffold, 2)])
@pytest.mark.parametrize(("share", "count", "kept"), [(1, 9, D), (0.01, 1, D), (0.5, 5, 2)])
def test_every_iterate_and_count_with_a_server(loop, vectors, share, count, kept):
    method = {"name": loop.__name__, "local_steps": K, "share": share}
    compression = {"name": "top-k", "fraction": 0.5} if kept < D else None
    for run in (experiment(method, compression=compression).run() or {}).values():
        expected = list(itertools.islice(loop(count, loops.top(kept)), ITERATIONS + 1))
        np.testing.assert_allclose(run.saved_x[:, :, 1], expected, atol=1e-12)
        bits_up = 72 * kept if compression else 64 * D
        for name, each in {
            "rounds": 1,
            "messages": 2 * count,
            "bits": count * vectors * (64 * D + bits_up),
            "gradients": count * K,
            # The ridge stands in D further rows.
            "row_gradients": count * K * (F.a.shape[1] + D),
            "sums": 0,
            "sum_bits": 0,
        }.items():
            assert getattr(run, name).tolist() == [each * k for k in range(ITERATIONS + 1)], name


@pytest.mark.parametrize("p", [1, 0.6])
def test_every_iterate_of_proxskip(p):
    x, h, rounds = F.start(1), np.zeros((USERS, D)), 0
    expected = [x]
    for k in range(ITERATIONS):
        x = z = np.array([x[i] - STEP * (F.gradient(i, x[i]) - h[i]) for i in range(USERS)])
        if uniform(0, "method 1", 0, 0, k)[0] < p:
            x = (z + RING @ z) / 2
            h = h + p / STEP * (x - z)
            rounds += 1
        expected.append(x)
    assert rounds
    assert (rounds < ITERATIONS) == (p < 1)
    for run in (experiment({"name": "proxskip", "p": p}, network="ring").run() or {}).values():
        np.testing.assert_allclose(run.saved_x[:, :, 1], expected, atol=1e-12)
        assert run.rounds[-1] == rounds


@pytest.mark.mpi
def test_the_same_bits_on_any_ranks_and_through_a_resume(comm, alone, folder):
    methods = [{"name": name, "share": 0.3, "batch": 2} for name in ("fedavg", "scaffold")]
    study = experiment(
        [*methods, {"name": "proxskip", "batch": 2}], step=None, compression="random-k"
    )
    assert_same_bits_in_stretches(study, (2, 4), comm, alone, folder)


@pytest.mark.mpi
def test_the_same_bits_when_ranks_share_out_the_samples(alone):
    methods = [{"name": "fedavg", "share": 0.5}, "scaffold", "proxskip"]
    study = mp.Experiment(
        loops.Ridge.random(2).problem(), algorithm=methods, samples=4, iterations=3
    )
    if shared := study.run():
        assert_same_bits(shared, study.run(alone))


def test_a_method_may_use_neighbours_and_a_server():
    x = F.start(1)
    for k in range(ITERATIONS):
        x = RING @ x
        x[chosen(k, 3)] = x[chosen(k, 3)].mean(axis=0)
    study = experiment(method_of(gossip_then_server, *BOTH), network="ring")
    for run in (study.run() or {}).values():
        np.testing.assert_allclose(run.saved_x[-1, :, 1], x, atol=1e-13)
        assert run.rounds[-1] == 2 * ITERATIONS
        assert run.messages[-1] == (2 * USERS + 2 * 3) * ITERATIONS


def test_a_server_takes_arrays_of_any_shape():
    def update(users, x):
        with users.server(0.3) as server:
            squares, number = server.mean(x[..., None] * x[:, :, None], x[..., 0])
        return squares[..., 0] + number[..., None]

    x = F.start(1).mean(axis=0)
    for run in (experiment(method_of(update, mp.Need.SERVER), iterations=1).run() or {}).values():
        np.testing.assert_allclose(run.x[:, 1], [x * x[0] + x[0]] * USERS, atol=1e-14)
        assert run.bits[-1] == 3 * 64 * (D * D + 1)


def test_a_sum_goes_up_and_down_a_spanning_tree():
    def update(users, x):
        return x - users.mean(x) + users.max(x[:, :1, :2])[..., :1]

    for run in (experiment(method_of(update, BOTH[1])).run() or {}).values():
        assert run.sums[-1] == 2 * ITERATIONS
        assert run.sum_bits[-1] == ITERATIONS * 2 * (USERS - 1) * 64 * (D + 2)
        assert run.bits[-1] == 0


def test_a_sum_among_holders_has_a_tree_for_each_coordinate():
    """On a path, all five hold the first coordinate, and two neighbours the second."""
    held = [[0], [0, 1], [0, 1], [0], [0, 2]]
    problem = mp.Problem(5, 3, lambda i: mp.User(mp.WeightedL1(), coordinates=held[i]))
    method = method_of(lambda users, x: users.holdings.mean(x), BOTH[1], handles=("coordinates",))
    study = mp.Experiment(problem, algorithm=method, step=1, network="path", iterations=1)
    for run in (study.run() or {}).values():
        assert (run.sums[-1], run.sum_bits[-1]) == (1, 2 * 64 * (4 + 1))


@dataclasses.dataclass
class WithBatch:
    x: np.ndarray
    batch: object


class KeepsItsBatch(mp.Method):
    """Each batch serves three iterations."""

    def start(self, users, x):
        return WithBatch(x, users.batch(2))

    def update(self, users, state, k):
        batch = state.batch if k % 3 else users.batch(2)
        return WithBatch(users.mix(state.x) - STEP * users.gradient(state.x, batch), batch)


@pytest.mark.mpi
def test_a_batch_in_the_state_outlasts_a_resume(comm, alone, folder):
    assert_same_bits_in_stretches(experiment(KeepsItsBatch), (1, 4), comm, alone, folder)
