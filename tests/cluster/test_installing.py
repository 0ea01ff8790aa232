"""Other ways to install, the newest Python, and the other MPIs."""

import shutil
import signal
import subprocess
import sys
import tarfile
import tomllib

import pytest

import mpiprox as mp
from tests.helpers.commands import (
    ENVIRONMENT,
    MPIRUN,
    ROOT,
    SMALL,
    assert_refused,
    finish,
    succeed,
    wait_until,
)

NEWEST = "3.14"
#: These rest on what a Python version changes: annotations, bytecode, processes and the C API.
NEAR_TO_PYTHON = [
    "tests/test_released.py",
    "tests/test_docstrings.py",
    "tests/kernels/test_kernels.py",
    "tests/results/test_formats.py",
    "tests/engine/test_checkpoints.py",
    "tests/engine/test_stopping.py",
    "tests/experiment/test_sameness.py",
    "tests/sweeps/test_sweeps.py",
    "tests/methods/test_methods.py",
]
WITH_RANKS = [
    "tests/test_on_ranks.py",
    "tests/cli/test_command.py",
    "tests/engine/test_checkpoints.py",
    "tests/engine/test_stopping.py",
]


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


def test_the_source_distributions_tests_pass_with_the_lowest_declared_versions(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    used = "mpich", "notebook", "reference", "test"
    declared = project["dependencies"] + [each for extra in used for each in extras[extra]]
    lowest = [each.replace(">=", "==") for each in declared if ">=" in each]
    assert len(lowest) > len(project["dependencies"])
    succeed(call(sys.executable, "-m", "venv", tmp_path / "venv"))
    tools = tmp_path / "venv" / "bin"
    succeed(call("git", "clone", ROOT, tmp_path / "clone"))
    succeed(call(tools / "pip", "install", "build"))
    succeed(
        call(tools / "python", "-m", "build", "--sdist", "--outdir", tmp_path, tmp_path / "clone")
    )
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        archive.extractall(tmp_path / "source", filter="data")
    (source,) = (tmp_path / "source").iterdir()
    succeed(call(tools / "pip", "install", "--editable", f"{source}[test]", *lowest))
    succeed(call(tools / "python", "-m", "pytest", "-q", "-n", 2, cwd=source))


def test_the_tests_pass_with_the_newest_python(tmp_path):
    python = shutil.which(f"python{NEWEST}")
    if not python:
        assert shutil.which("micromamba"), f"install Python {NEWEST} or micromamba"
        create = "micromamba", "create", "--yes", "--prefix", tmp_path / "python"
        succeed(call(*create, "--override-channels", "-c", "conda-forge", f"python={NEWEST}"))
        python = tmp_path / "python" / "bin" / "python"
    succeed(call(python, "-m", "venv", tmp_path / "venv"))
    tools = tmp_path / "venv" / "bin"
    succeed(call("git", "clone", ROOT, clone := tmp_path / "clone"))
    succeed(call(tools / "pip", "install", f"{clone}[mpich,test]"))
    # So that the tests find the installed copy, which has the kernels.
    shutil.rmtree(clone / "mpiprox")
    done = call(tools / "python", "-m", "pytest", *NEAR_TO_PYTHON, cwd=clone, PYTHONPATH="")
    print(done.stdout)
    assert f"Python {NEWEST}" in succeed(done).stdout


def test_the_tests_pass_under_intel_mpi(intel_mpi):
    succeed(call(intel_mpi / "launch" / "test.sh", "--all", "-q", *WITH_RANKS, MPI="intel"))


def test_usr1_stops_the_run_script_under_intel_mpi(intel_mpi, tmp_path):
    flags = *SMALL, "--iterations", 10**9, "--checkpoint-every", 0.2, "--output", tmp_path / "r.h5"
    process = subprocess.Popen(
        [intel_mpi / "launch" / "run.sh", *map(str, flags)],
        env=ENVIRONMENT | {"MPI": "intel", "RANKS": "2"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    wait_until((tmp_path / "r.h5").exists)
    process.send_signal(signal.SIGUSR1)
    assert_refused(finish(process, timeout=20), "SIGUSR1", code=75)
    result = mp.load(tmp_path / "r.h5")
    assert ("Intel" in result.mpi_library, len(result.part("ranks").host)) == (True, 2)


def test_the_run_script_outlives_its_reader(intel_mpi, tmp_path):
    script = f"set -o pipefail; {intel_mpi}/launch/run.sh --output r.h5 2>&1 | head -n 1"
    succeed(call("bash", "-c", script, cwd=tmp_path, MPI="intel"))
    assert [run.status for run in mp.load(tmp_path / "r.h5").values()] == ["completed"] * 4


def test_the_tests_pass_under_open_mpi_and_mixed_launchers_are_refused(tmp_path):
    succeed(call("git", "clone", ROOT, clone := tmp_path / "clone"))
    venv = clone / ".venv"
    succeed(call(clone / "launch" / "test.sh", "--all", "-q", *WITH_RANKS, MPI="openmpi"))
    for launcher, python in (
        (venv / "bin" / "mpirun", sys.executable),
        (MPIRUN, venv / "bin" / "python"),
    ):
        assert_refused(
            call(launcher, "-n", 2, python, "-m", "mpiprox.run", *SMALL, cwd=tmp_path),
            "each is alone",
        )
