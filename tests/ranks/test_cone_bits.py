"""Cones and sparse quadratics keep their bits on any ranks and through resumes."""

import shutil

import numpy as np
import pytest
import scipy.sparse

import mpiprox as mp
from tests.helpers import sparse_quadratic
from tests.helpers.commands import RELEASED
from tests.helpers.runs import assert_same_bits_in_stretches


def problem(is_local):
    """Some ranks have no cone or no quadratic, and only all together have many short rows."""

    def user(i):
        rng = np.random.default_rng(i)
        root = scipy.sparse.csr_array(rng.normal(size=(3, 6)) * (rng.random((3, 6)) < 0.5))
        f = mp.Quadratic(root.T @ root) if i in (1, 2) else mp.Linear(rng.normal(size=6))
        sets = [mp.HalfSpaces(rng.normal(size=(50, 6)) * (np.arange(6) != i), 5)]
        if i in (0, 4):
            kind = "exponential" if i else "semidefinite"
            sets.append(mp.Cones(rng.normal(size=(3, 6)), [1, 1, 3], kind))
        if i == 3:  # This one is stretched at iterations 128 and 256.
            rows = np.outer([1, 1, 0], np.eye(6)[0]) + np.outer([0, 0, 2], np.eye(6)[1])
            sets.append(mp.Cones(rows, [1e4, -1e4, 10], "second-order"))
        return mp.User(f, sets, coordinates=range(6) if is_local else None)

    return mp.Problem(5, 6, user)


@pytest.mark.mpi
@pytest.mark.parametrize("is_local", [False, True])
def test_a_run_in_stretches_on_changing_ranks(is_local, comm, alone, folder):
    study = mp.Experiment(problem(is_local), algorithm="pdhg", samples=2, iterations=270)
    assert_same_bits_in_stretches(study, (128, 151), comm, alone, folder)


@pytest.mark.mpi
def test_a_released_checkpoint_with_other_duals_goes_on_from_its_estimates(comm, folder):
    if comm.rank == 0:
        shutil.copy(RELEASED / "format_2" / "quadratic.h5", folder)
    comm.barrier()
    keys = {"output": folder / "quadratic.h5", "resume": True, "record_every": 50}
    if result := sparse_quadratic.experiment(iterations=20_000, **keys).run():
        assert result["pdhg"].status == "optimality-conditions-met"
        best = np.linalg.solve(sparse_quadratic.MATRIX.toarray(), -np.eye(8)[1:4].sum(axis=0))
        np.testing.assert_allclose(result["pdhg"].solution, best, rtol=1e-6)
