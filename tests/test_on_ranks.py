"""Starts the tests in ranks/ on real ranks."""

import pytest
from commands import ROOT, python, succeed


@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_the_mpi_tests_pass(ranks):
    # A failure on one rank must end the others, so stop at the first and abort through mpi4py.
    options = "--with-mpi", "-x", "-q", "-p", "no:cacheprovider", "-p", "no:hypothesispytest"
    done = succeed(
        python("-m", "mpi4py", "-m", "pytest", *options, "tests/ranks", ranks=ranks, cwd=ROOT)
    )
    assert done.stdout.count(" passed") == ranks
    assert "skipped" not in done.stdout
    assert "deselected" not in done.stdout
