"""Local variables keep their bits on any ranks and through resumes, and private ones stay put."""

import dataclasses

import numpy as np
import pytest

import mpiprox as mp
from tests.helpers.commands import assert_same_bits
from tests.helpers.overlaps import Overlap, split_program
from tests.helpers.own_local_methods import DualAscent, Tracking, sharing_a_limit
from tests.helpers.random_problems import Program
from tests.helpers.runs import assert_same_bits_in_stretches

COUPLED = Overlap.random(1, 7, coupled=True).problem()
UNCOUPLED = Overlap.random(2, 7, coupled=False).problem()
CASES = {
    "among the holders": {"problem": COUPLED},
    "on a ring": {"problem": COUPLED, "network": "ring"},
    "a tree of three levels": {"problem": Overlap.random(3, 75, coupled=True).problem()},
    "fewer users than ranks": {"problem": Overlap.random(4, 3, coupled=True).problem()},
    "infeasible": {"problem": split_program(Program.random(2, "infeasible"), 5, 0, True)},
    "unbounded": {
        "problem": split_program(Program.random(4, "unbounded"), 5, 0),
        "network": "path",
    },
    "the paper's": {"problem": UNCOUPLED, "algorithm": "subgradient", "step": 0.1},
    "failing links": {
        "problem": UNCOUPLED,
        "algorithm": "subgradient",
        "step": 0.1,
        "network": "ring",
        "schedule": "link-failures",
        "faults": "loss",
    },
    "widened": {"problem": sharing_a_limit(5)[0], "algorithm": ["primal-dual", "pdhg"]},
    "own": {"problem": sharing_a_limit(5)[0], "algorithm": DualAscent, "step": 0.1},
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", CASES)
def test_a_run_in_stretches_on_changing_ranks(name, comm, alone, folder):
    keys = {"algorithm": "pdhg", "samples": 2, "iterations": 270, "save_estimates": [3, 200]}
    study = mp.Experiment(**keys | CASES[name])
    groups = min(2, comm.size // 2 or 1)
    assert_same_bits_in_stretches(study, (128, 151), comm, alone, folder, groups=groups)


@pytest.mark.mpi
@pytest.mark.parametrize("network", [None, "ring"])
def test_a_warm_start(network, alone):
    study = mp.Experiment(COUPLED, algorithm="pdhg", network=network, iterations=100)
    warm = dataclasses.replace(study, start_from=study.run())
    if shared := warm.run():
        assert_same_bits(shared, warm.run(alone))


@pytest.mark.mpi
@pytest.mark.parametrize("network", [None, "ring"])
@pytest.mark.parametrize("algorithm", ["pdhg", Tracking])
def test_what_mpi_carries_does_not_grow_with_the_private_coordinates(algorithm, network, comm):
    def mpi_bytes(private):
        def user(i):
            own = range(1 + private * i, 1 + private * (i + 1))
            return mp.User(mp.Huber(1, centre=i), coordinates=[0, *own])

        problem = mp.Problem(5, 1 + 5 * private, user)
        result = mp.Experiment(problem, algorithm=algorithm, network=network, iterations=20).run()
        return result and next(iter(result.values())).mpi_bytes

    few, many = mpi_bytes(1), mpi_bytes(50)
    if comm.rank == 0:
        assert few == many
        assert (few > 0) == (comm.size > 1)


@pytest.mark.mpi
def test_a_rank_builds_only_its_own_users_even_if_just_the_last_is_local(comm):
    built = set()

    def user(i):
        built.add(i)
        return mp.User(mp.Huber(9, centre=i), coordinates=[1] if i == 12 else None)

    result = mp.Experiment(mp.Problem(13, 2, user), algorithm="pdhg", tolerance=1e-8).run()
    by_rank = comm.gather(sorted(built))
    if result:
        assert sorted(i for own in by_rank for i in own) == list(range(13))
        np.testing.assert_allclose(result["pdhg"].solution, [5.5, 6], rtol=1e-6)


@pytest.mark.mpi
def test_a_coordinate_that_nobody_holds_ends_all_ranks():
    problem = mp.Problem(5, 6, lambda i: mp.User(coordinates=[i]))
    with pytest.raises(mp.InputError, match="no user holds coordinate 5"):
        mp.Experiment(problem, algorithm="pdhg").run()
