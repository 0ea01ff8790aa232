import dataclasses
import functools
import math

import numpy as np
import pytest
import scipy.sparse

import mpiprox as mp
from tests.helpers.commands import assert_same_bits

D = 6
ALL_FAULTS = ["loss", {"name": "delay", "most": 2}, "noise", "quantisation"]


def varied_user(i):
    """Users that differ in objective, and in the kind and number of their sets."""
    rng = np.random.default_rng(i)
    rows, signs = rng.normal(size=(4, D)), rng.choice([-1, 1], 4)
    sparse = scipy.sparse.csr_array(rows * (rows > 0.3))
    objectives = [
        mp.WeightedL1(rng.random(D), 1),
        mp.ElasticNet(0.2, rng.random(D)),
        mp.Linear(rng.normal(size=D)),
        mp.LeastSquares(rows, signs),
        mp.Sum([mp.Huber(0.5, 1), mp.TotalVariation(0.3)]),
        mp.Hinge(sparse, signs),
        mp.Sliced(mp.EuclideanNorm(), range(2, 5)),
    ]
    sets = [
        [mp.Balls(rows / 9, 2)],
        [mp.HalfSpaces(sparse, 1), mp.Box(-1, 1)],
        [],
        [mp.L1Ball(3), mp.Slabs(rows, -1, 1), mp.Balls(rows[0] / 9, 1), mp.HalfSpaces(sparse, 2)],
    ]
    return mp.User(objectives[i % 7], sets[i % 4])


def observing_user(i):
    observed = mp.ObservedSets(lambda rng: mp.HalfSpaces(rng.normal(size=D), 1), probes=5)
    return mp.User(mp.Linear(np.arange(D) - i), [observed, mp.Inequality(mp.EuclideanNorm(), 3)])


class HeavyBall(mp.Algorithm):
    def start(self, users):
        return np.zeros(users.x.shape)

    def update(self, users, v, k):
        users.state[...] = 0.5 * users.state + (users.prox(v.copy(), self.step(k)) - v)
        return users.project(v + users.state, k)


EVERY = ["proximal", "subgradient", "primal-dual"]
CASES = {
    "paper": {"users": 15, "dimension": 13, "algorithm": EVERY, "iterations": 210, "samples": 5},
    "large tiles": {
        "users": 30,
        "dimension": 500,
        "samples": 20,
        "iterations": 4,
        "problem": {"name": "l1-balls", "sets": 3},
    },
    "varied": {
        "problem": mp.Problem(7, D, varied_user),
        "algorithm": EVERY,
        "iterations": 25,
        "step": 0.1,
    },
    "observed": {
        "problem": mp.Problem(5, D, observing_user),
        "algorithm": "proximal",
        "projections": 2,
    },
    "own algorithm": {"users": 7, "dimension": 3, "algorithm": HeavyBall()},
    "hub": {"users": 30, "dimension": 3, "network": "star", "schedule": "sleep"},
    "scattered": {
        "users": 25,
        "dimension": 3,
        "network": "random-regular",
        "schedule": "matchings",
    },
    "faults": {"users": 7, "dimension": 3, "faults": ALL_FAULTS, "schedule": "link-failures"},
    "failing duals": {
        "users": 7,
        "dimension": 3,
        "algorithm": "primal-dual",
        "step": None,
        "schedule": "link-failures",
    },
    "gossip": {"users": 8, "dimension": 3, "schedule": "gossip", "theory": True},
    "one user": {"users": 1, "dimension": 3, "samples": 5, "algorithm": EVERY},
    "three users": {
        "users": 3,
        "dimension": 3,
        "samples": 5,
        "algorithm": EVERY,
        "save_estimates": [0, 7],
    },
    "three faulty users": {"users": 3, "dimension": 3, "samples": 4, "faults": ALL_FAULTS},
}


def experiment(name, **changes):
    return mp.Experiment(**{"samples": 2, "iterations": 17, "step": 1} | CASES[name] | changes)


@pytest.fixture(scope="module")
def on_one_rank():
    """A case's result on this rank alone, made once for all the tests that compare with it."""
    from mpi4py import MPI

    return functools.cache(lambda name: experiment(name).run(MPI.COMM_SELF))


@pytest.mark.mpi
@pytest.mark.parametrize("name", CASES)
def test_all_ranks_give_what_one_gives(name, on_one_rank):
    if shared := experiment(name).run():
        assert_same_bits(shared, on_one_rank(name))


@pytest.mark.mpi
@pytest.mark.parametrize("name", CASES)
def test_a_run_begun_on_one_rank_goes_on_across_all(name, comm, alone, folder, on_one_rank):
    whole = experiment(name, output=folder / "parts.h5", resume=True)
    if comm.rank == 0:
        dataclasses.replace(whole, iterations=whole.iterations * 3 // 4).run(alone)
    if resumed := whole.run():
        assert_same_bits(resumed, on_one_rank(name))


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["paper", "varied", "observed", "faults", "gossip"])
def test_any_number_of_groups_gives_what_one_rank_gives(name, comm, alone, folder):
    whole = experiment(name, samples=5, output=folder / "groups.h5", resume=True)
    splits = [*range(comm.size, 0, -1), "auto"]
    # Each split takes over from the one before.
    for done, groups in enumerate(splits, 1):
        iterations = whole.iterations * done // len(splits)
        result = dataclasses.replace(whole, groups=groups, iterations=iterations).run()
    if result:
        assert_same_bits(result, experiment(name, samples=5).run(alone))


def test_groups_of_one_rank_send_nothing(comm):
    if result := experiment("paper", groups=comm.size).run():
        assert [run.mpi_messages for run in result.values()] == [0, 0, 0]
        assert result["proximal-1"].messages[-1] > 0


@pytest.mark.parametrize("name", ["paper", "varied", "observed", "faults"])
def test_a_sample_does_not_depend_on_how_many_run(name):
    few, many = (experiment(name, samples=samples).run() for samples in (1, 4))
    for run in few or ():
        assert few[run].x.tobytes() == many[run].x[:, :1].tobytes()
        assert few[run].total_objective == pytest.approx(
            many[run].total_objective[:, :1], rel=1e-13
        )


def test_messages_and_gathers_that_go_in_pieces(monkeypatch, comm, alone):
    from mpiprox.parallel import communicator, gathering

    expected = experiment("paper").run(alone)
    monkeypatch.setattr(communicator, "LARGEST_MESSAGE", 600)
    # MPI may start a list of requests in any order, and each rank in another.
    order = -1 if comm.rank % 2 else 1
    start = staticmethod(lambda requests: [request.Start() for request in requests[::order]])
    monkeypatch.setattr(communicator.Communicator, "start", start)
    monkeypatch.setattr(gathering, "CHUNK_BYTES", 2000)
    if shared := experiment("paper").run():
        assert_same_bits(shared, expected)


def test_a_rank_builds_only_its_own_users(comm):
    built = []
    result = mp.Experiment(
        mp.Problem(9, 2, lambda i: built.append(i) or mp.User()), iterations=1
    ).run()
    everyone = comm.gather(built)
    if result:
        owner = result.part("network").owner
        # Each is built a second time, to see that it stays the same.
        own = [np.flatnonzero(owner == rank).repeat(2).tolist() for rank in range(comm.size)]
        assert everyone == own


@pytest.mark.mpi
def test_separate_communicators_run_side_by_side(comm, alone):
    half = comm.Split(comm.rank % 2)
    if result := experiment("hub", seed=comm.rank % 2).run(half):
        assert_same_bits(result, experiment("hub", seed=comm.rank % 2).run(alone))
    half.Free()


@pytest.mark.mpi
@pytest.mark.parametrize("algorithm", ["proximal", "primal-dual"])
def test_values_that_only_some_users_define_at_the_average(alone, algorithm):
    class Barrier(mp.WeightedL1):
        def value(self, x):
            return np.vectorize(math.log)(x[..., 0])

    def user(i):
        return mp.User(Barrier() if i == 5 else mp.Huber(), start=[9 if i == 5 else -9])

    study = mp.Experiment(mp.Problem(6, 1, user), algorithm=algorithm, iterations=0)
    expected = study.run(alone)
    assert all(np.isnan(run.solution_value) for run in expected.values())
    if shared := study.run():
        assert_same_bits(shared, expected)
