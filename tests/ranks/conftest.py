"""These tests run in pytest's own process as one rank, and on several by test_on_ranks.py."""

import shutil
import tempfile
import time
from pathlib import Path

import pytest


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def _wait_asleep_for_rank_0(comm):
    """Rank 0 checks each result alone, and a rank that waits for it in MPI would hold a core."""
    request = comm.Ibarrier()
    while not request.Test():
        time.sleep(0.002)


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
