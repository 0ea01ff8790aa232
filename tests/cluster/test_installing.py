"""Other ways to install, and the other MPI."""

import subprocess
import sys

import pytest
from commands import ENVIRONMENT, MPIRUN, ROOT, SMALL, assert_refused, succeed

import mpiprox as mp


def call(*words, cwd=None, **environment):
    words, environment = [*map(str, words)], ENVIRONMENT | environment
    return subprocess.run(
        words, cwd=cwd, env=environment, capture_output=True, text=True, timeout=1500
    )


@pytest.mark.parametrize("way", ["wheel", "git", "no compiler"])
def test_an_installed_copy_runs_the_main_job_outside_the_checkout(tmp_path, way):
    succeed(call(sys.executable, "-m", "venv", tmp_path / "venv"))
    tools, source = tmp_path / "venv" / "bin", [f"git+file://{ROOT}", "mpich"]
    if way == "wheel":
        succeed(call("git", "clone", ROOT, tmp_path / "clone"))
        succeed(call(tools / "pip", "install", "build"))
        succeed(call(tools / "python", "-m", "build", "--outdir", tmp_path, tmp_path / "clone"))
        source = [f"{next(tmp_path.glob('*.whl'))}[mpich]"]
    broken = {"CC": "false"} if way == "no compiler" else {}
    succeed(call(tools / "pip", "install", "--no-cache-dir", *source, **broken))
    done = succeed(
        call(
            tools / "mpirun",
            "-n",
            2,
            tools / "mpiprox",
            "run",
            *(SMALL if broken else []),
            "--output",
            "r.h5",
            cwd=tmp_path,
        )
    )
    assert (
        (mp.load(tmp_path / "r.h5").kernels == "numpy")
        == ("no compiled kernels" in done.stderr)
        == bool(broken)
    )


def test_the_tests_pass_under_open_mpi_and_mixed_launchers_are_refused(tmp_path):
    succeed(call("git", "clone", ROOT, tmp_path / "clone"))
    venv, suites = (
        tmp_path / "venv",
        ("tests/test_on_ranks.py", "tests/test_command.py", "tests/test_checkpoints.py"),
    )
    succeed(
        call(
            tmp_path / "clone" / "launch" / "test.sh", "-q", *suites, MPI="openmpi", VENV=str(venv)
        )
    )
    for launcher, python in (
        (venv / "bin" / "mpirun", sys.executable),
        (MPIRUN, venv / "bin" / "python"),
    ):
        assert_refused(
            call(launcher, "-n", 2, python, "-m", "mpiprox.run", *SMALL, cwd=tmp_path),
            "each is alone",
        )
