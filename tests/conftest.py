"""Tests marked `mpi` run on real ranks: test_on_ranks.py starts them, with --with-mpi."""

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """pytest-mpi would skip them here, and no test may be skipped."""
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
