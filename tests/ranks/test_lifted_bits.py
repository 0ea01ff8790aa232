"""Models from CVXPY that pdhg lifts keep their bits on any ranks and through resumes."""

import shutil

import cvxpy as cp
import numpy as np
import pytest

import mpiprox as mp
from mpiprox.operators.conic import solve
from tests.helpers import cvxpy_models
from tests.helpers.commands import RELEASED
from tests.helpers.runs import assert_same_bits_in_stretches


def in_a_chain(i):
    """Users 0 and 3 share coordinate 0, for which the others are relays on a path."""
    x = cp.Variable(4)
    coordinates = [(3 * i + j) % 12 for j in range(4)]
    model = cvxpy_models.model(i, x)
    return mp.from_cvxpy(x, *model, coordinates=coordinates, contribution=cp.sum(x))


@pytest.mark.mpi
@pytest.mark.parametrize("is_local", [False, True])
def test_a_run_in_stretches_on_changing_ranks(is_local, comm, alone, folder):
    local = mp.Problem(4, 12, in_a_chain, coupling=mp.Coupling(upper=-1))
    problem = local if is_local else mp.Problem(4, 4, cvxpy_models.user)
    keys = {"network": "path", "samples": 2, "iterations": 140, "record_every": 70}
    study = mp.Experiment(problem, algorithm="pdhg", **keys)
    assert_same_bits_in_stretches(study, (70, 75), comm, alone, folder)


@pytest.mark.mpi
def test_a_released_checkpoint_goes_on(comm, folder, capsys):
    if comm.rank == 0:
        shutil.copy(RELEASED / "format_2" / "cvxpy.h5", folder)
    comm.barrier()
    keys = {"output": folder / "cvxpy.h5", "resume": True}
    if result := cvxpy_models.experiment(iterations=2000, **keys).run():
        x = cp.Variable(4)
        models = [cvxpy_models.model(i, x) for i in range(4)]
        constraints = [constraint for _, own in models for constraint in own]
        solve(cp.Problem(cp.Minimize(sum(cost for cost, _ in models)), constraints))
        assert "goes on from its estimates" in capsys.readouterr().err
        np.testing.assert_allclose(result["pdhg"].x, np.tile(x.value, (4, 1, 1)), atol=1e-4)
