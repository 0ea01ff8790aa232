import subprocess

import pytest

from tests.helpers.commands import ENVIRONMENT, ROOT


@pytest.fixture(scope="session")
def intel_mpi(tmp_path_factory):
    """A clone whose environment has Intel MPI."""
    clone = tmp_path_factory.mktemp("intel")
    subprocess.run(["git", "clone", ROOT, clone], check=True, timeout=60)
    script = "set -e; source launch/setup.sh; set_up test; set_up"
    subprocess.run(
        ["bash", "-c", script],
        cwd=clone,
        env=ENVIRONMENT | {"MPI": "intel"},
        check=True,
        timeout=900,
    )
    return clone
