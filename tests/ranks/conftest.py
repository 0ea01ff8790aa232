import shutil
import tempfile
from pathlib import Path

import pytest


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm):
    """One temporary folder for all ranks."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def alone():
    from mpi4py import MPI

    return MPI.COMM_SELF
