"""Every iterate of each standard method against a plain loop, straight and through a resume."""

import dataclasses
import functools
import itertools

import networkx as nx
import numpy as np
import pytest

import mpiprox as mp
from mpiprox.kernels.streams import uniform
from tests.helpers import naive
from tests.helpers import naive_methods as loops
from tests.helpers.commands import assert_same_bits
from tests.helpers.naive_networks import NETWORKS, PAPER, USERS
from tests.helpers.runs import assert_same_bits_in_stretches

ITERATIONS = 7
SMOOTH, COMPOSITE = loops.Ridge.random(USERS), loops.Ridge.random(USERS, l1=0.5)
UNBALANCED = nx.DiGraph([*naive.ring_edges(USERS), (0, 3), (0, 5), (6, 2)])
SPLIT_EVENLY = nx.to_numpy_array(UNBALANCED, range(USERS)).T + np.eye(USERS)
SPLIT_EVENLY /= SPLIT_EVENLY.sum(axis=0)


def failing_one_way(k):
    def is_down(i, j):
        return uniform(0, "link", min(i, j), max(i, j), start=k)[0] < 0.4

    return naive.without(SPLIT_EVENLY.T, is_down).T


NETWORKS = NETWORKS | {
    "paper": ({}, lambda k: PAPER),
    "unbalanced": ({"network": UNBALANCED}, lambda k: SPLIT_EVENLY),
    "unbalanced failures": (
        {"network": UNBALANCED, "schedule": {"name": "link-failures", "probability": 0.4}},
        failing_one_way,
    ),
}
FIXED = ["paper", "ring"]
TWO_WAY = [*FIXED, "matchings", "periodic", "failures", "bursts", "gossip", "sleep", "function"]
BALANCED = [*TWO_WAY, "directed", "one-peer"]
ANY_FAULT = [["loss"], ["delay"], ["noise"], ["quantisation"], list(naive.FAULTS)]
#: Each method's objectives, step, networks and faults.
METHODS = {
    "dgd": (COMPOSITE, 0.05, BALANCED, ANY_FAULT),
    "extra": (COMPOSITE, 0.02, FIXED, [["noise", "quantisation"]]),
    "nids": (COMPOSITE, 0.04, FIXED, [["noise", "quantisation"]]),
    "gradient-tracking": (SMOOTH, 0.01, BALANCED, ANY_FAULT),
    "push-diging": (
        SMOOTH,
        0.01,
        [*TWO_WAY, "one-peer", "unbalanced", "unbalanced failures"],
        ANY_FAULT,
    ),
    "admm": (SMOOTH, 1.5, TWO_WAY, ANY_FAULT),
    "choco": (SMOOTH, 0.05, FIXED, []),
}
CASES = [
    *((name, network, [], False) for name in METHODS for network in METHODS[name][2]),
    *((name, "paper", faults, False) for name in METHODS for faults in METHODS[name][3]),
    *((name, "paper", [], True) for name in METHODS),
    *((name, "failures", list(naive.FAULTS), True) for name in ("gradient-tracking", "admm")),
]


def experiment(name, network, faults, compressed):
    instance, step = METHODS[name][:2]
    return mp.Experiment(
        instance.problem(),
        **NETWORKS[network][0],
        algorithm={"name": name, "gamma": 0.4} if name == "choco" else name,
        step=step,
        faults=[{"name": fault, **naive.FAULTS[fault]} for fault in faults],
        compression={"name": "top-k", "fraction": 0.5} if compressed else None,
        samples=2,
        iterations=ITERATIONS,
        record_every=1,
        save_estimates="all",
    )


def expected(name, network, faults, compressed, sample):
    (instance, step), weights = METHODS[name][:2], functools.cache(NETWORKS[network][1])
    wire = loops.Wire(weights, sample, naive.faulty(faults), loops.top(2 if compressed else 99))
    more = [0.4] if name == "choco" else []
    if name == "admm":
        ever = PAPER if network in ("gossip", "bursts") else sum(map(weights, range(40)))
        more = [[set(np.flatnonzero(ever[i])) - {i} for i in range(USERS)]]
    loop = getattr(loops, name.replace("-", "_"))
    iterates = loop(instance, wire, instance.start(sample), step, *more)
    return list(itertools.islice(iterates, ITERATIONS + 1))


@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_iterate(case):
    for run in (experiment(*case).run() or {}).values():
        np.testing.assert_allclose(run.saved_x[:, :, 1], expected(*case, 1), rtol=1e-11, atol=1e-11)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "case",
    [case for case in CASES if case[3] or len(case[2]) > 1 or case[1] == METHODS[case[0]][2][-1]],
    ids=str,
)
def test_a_run_begun_on_one_rank_goes_on_across_all(case, comm, alone, folder):
    whole = dataclasses.replace(experiment(*case), output=folder / "r.h5", resume=True)
    if comm.rank == 0:
        dataclasses.replace(whole, iterations=4).run(alone)
    if resumed := whole.run():
        assert_same_bits(resumed, experiment(*case).run(alone))


@pytest.mark.mpi
@pytest.mark.parametrize("users", [1, 3, 7])
@pytest.mark.parametrize("compression", ["random-k", {"name": "quantise", "bits": 3}])
def test_defaults_batches_and_random_compressors_keep_their_bits(users, compression, alone):
    batched = [{"name": name, "batch": 2} for name in ("dgd", "choco")]
    study = mp.Experiment(
        loops.Ridge.random(users).problem(),
        algorithm=[*batched, "extra", "nids", "admm"],
        compression=compression,
        samples=4,
        iterations=5,
    )
    if shared := study.run():
        assert_same_bits(shared, study.run(alone))


@pytest.mark.parametrize("algorithm", ["proximal", "admm"])
def test_compression_shrinks_what_mpi_carries(algorithm, comm):
    problem = mp.Problem(12, 100, lambda i: mp.User(mp.WeightedL1(1, i)))
    plain, short = (
        mp.Experiment(problem, algorithm=algorithm, step=1, iterations=3, compression=kind).run()
        for kind in (None, {"name": "top-k", "fraction": 0.1})
    )
    if plain:
        plain, short = plain[f"{algorithm}-1"], short[f"{algorithm}-1"]
        assert (plain.mpi_bytes > 0) == (comm.size > 1)
        # Ten numbers of eight bytes with ten places of one, for a hundred numbers.
        assert 800 * short.mpi_bytes == 90 * plain.mpi_bytes
        assert short.bits.tolist() == (90 * 8 * short.messages).tolist()


@pytest.mark.mpi
def test_nids_keeps_one_state_on_all_ranks_if_only_one_user_has_a_rest(comm, alone, folder):
    users = [mp.User(mp.Huber(1, centre=[i, -i])) for i in range(5)]
    problem = mp.Problem([*users, mp.User(mp.WeightedL1(0.5))])
    study = mp.Experiment(problem, algorithm="nids", iterations=8)
    assert_same_bits_in_stretches(study, (2, 5), comm, alone, folder)
