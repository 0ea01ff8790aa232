"""pdhg has the same bits on any ranks, and through resumes at any point of its cycle."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse

import mpiprox as mp
from mpiprox.methods.pdhg import screening
from tests.helpers import naive
from tests.helpers.commands import assert_same_bits
from tests.helpers.random_problems import Program, mixed_problem
from tests.helpers.runs import assert_same_bits_in_stretches


def fit(sets):
    """Some users have sparse rows, some dense ones, and one has none."""

    def user(i):
        rng = np.random.default_rng(i)
        rows = np.c_[rng.normal(size=(30, 3)) + 4, (rng.random((30, 2)) < 0.3), np.ones(30)]
        loss = mp.AbsoluteDeviation(
            scipy.sparse.csr_array(rows) if i < 2 else rows, rng.normal(size=30)
        )
        return mp.User(mp.WeightedL1([1, 1, 1, 1, 1, 0]) if i == 4 else loss, sets)

    return mp.Problem(5, 6, user)


PROBLEMS = {
    "program": Program.random(6).problem(5),
    "infeasible": Program.random(2, "infeasible").problem(5),
    "unbounded": Program.random(4, "unbounded").problem(5),
    "whitened": fit(()),
    "centred": fit(mp.Box([0, 0, 0, 0, 0, -np.inf])),
    "balls": naive.Instance.random(users=7).problem(),
    "mixed": mixed_problem(4, 7),
    "fewer users than ranks": mixed_problem(1, 3),
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_run_in_stretches_on_changing_ranks(name, comm, alone, folder, monkeypatch):
    monkeypatch.setattr(screening, "FEWEST_ENTRIES", 20)
    study = mp.Experiment(PROBLEMS[name], algorithm="pdhg", samples=2, iterations=340)
    assert_same_bits_in_stretches(study, (128, 281), comm, alone, folder)


@pytest.mark.mpi
@pytest.mark.parametrize("algorithm", ["pdhg", "primal-dual"])
def test_a_warm_start_and_its_stop(algorithm, alone):
    study = mp.Experiment(PROBLEMS["balls"], algorithm=algorithm, samples=2, iterations=150)
    warm = dataclasses.replace(study, start_from=study.run(), tolerance=1e-2, iterations=900)
    if shared := warm.run():
        assert shared[algorithm].status == "optimality-conditions-met"
        assert_same_bits(shared, warm.run(alone))
