"""Settings and fixtures of all the tests.

`launch/test.sh` leaves out the tests marked `slow`, unless it is given --all. Tests marked `mpi`
mean nothing on one rank, so they run only on those that test_on_ranks.py starts.
"""

import os

import pytest
from hypothesis import settings

# Before NumPy loads. Idle BLAS threads would spin on the cores of the other workers and ranks.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # Before pytest chooses tests by their marks.
def pytest_collection_modifyitems(config, items):
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_after_first_case"):
            if item.function in seen:
                item.add_marker("slow")
            seen.add(item.function)
    # The longest tests go first, so that the workers end together.
    items.sort(key=lambda item: item.path.name != "test_on_ranks.py")
    # pytest-mpi would skip these, and no test may be skipped.
    if not config.getoption("--with-mpi"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("mpi")])
        items[:] = [item for item in items if not item.get_closest_marker("mpi")]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr}"
    return report


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture(params=["cell by cell", "by Arrow"])
def either_parser(request, monkeypatch):
    """Small files too go to Arrow, in blocks of a few lines."""
    if request.param == "by Arrow":
        monkeypatch.setattr("mpiprox.readers.text.SMALL_FILE", 0)
        monkeypatch.setattr("mpiprox.readers.text._FIRST_BLOCK", 24)
        monkeypatch.setattr("mpiprox.readers.text._LARGEST_BLOCK", 96)
