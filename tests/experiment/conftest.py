import pytest

from mpiprox.experiment import sameness


@pytest.fixture
def too_long_to_replay(monkeypatch):
    monkeypatch.setattr(sameness, "_LONGEST_REPLAY_SECONDS", 0)
