"""The shipped job scripts, on a real one-node Slurm."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import mpiprox as mp
from tests.helpers.commands import (
    ENVIRONMENT,
    ROOT,
    SMALL,
    assert_refused,
    assert_same_bits,
    succeed,
    wait_until,
)
from tests.helpers.sweeps import STUDY, assert_equal_to_single_runs

LONG = {
    "users": 12,
    "dimension": 50,
    "samples": 20,
    "iterations": 100_000,
    "algorithm": "primal-dual",
}
TWO_CORES = "--nodes=1", "--ntasks=2", "--ntasks-per-node=2", "--ntasks-per-socket=2"


@pytest.fixture(scope="module")
def slurm():
    script = Path(__file__).with_name("local-slurm.sh")
    with tempfile.TemporaryDirectory() as folder:
        environment = ENVIRONMENT | {
            "SLURM_CONF": f"{folder}/slurm.conf",
            "MPIPROX_HOME": str(ROOT),
            "VENV": sys.prefix,
        }

        def command(*words, cwd=None):
            words = [*map(str, words)]
            return subprocess.run(
                words, env=environment, cwd=cwd, capture_output=True, text=True, timeout=300
            )

        try:
            subprocess.run([script, "start", folder], check=True, timeout=60)
            yield command
        finally:
            subprocess.run([script, "stop", folder], check=True, timeout=60)


def submit(slurm, folder, script, options, *arguments):
    return succeed(
        slurm("sbatch", "--parsable", *options, ROOT / "launch" / script, *arguments, cwd=folder)
    ).stdout.strip()


def wait_for_the_queue(slurm):
    wait_until(lambda: not slurm("squeue", "-h").stdout, timeout=600, pause=1)


@pytest.mark.parametrize("library", ["MPICH", "Intel"])
def test_a_job_is_signalled_requeued_and_ends_with_the_same_bits(slurm, tmp_path, request, library):
    venv = request.getfixturevalue("intel_mpi") / ".venv" if library == "Intel" else sys.prefix
    options = *TWO_CORES, f"--export=ALL,VENV={venv}"
    flags = [f"--{key}={value}" for key, value in LONG.items()]
    job = submit(slurm, tmp_path, "slurm-node.sbatch", options, *flags, "--checkpoint-every=1")
    path, log = tmp_path / f"mpiprox-{job}.h5", tmp_path / f"slurm-{job}.out"
    wait_until(path.exists)
    succeed(slurm("scancel", "--batch", "--signal=USR1", job))
    wait_until(lambda: "stopped by SIGUSR1" in log.read_text())
    wait_for_the_queue(slurm)
    assert "resuming at iteration" in log.read_text()
    assert_same_bits(path, mp.Experiment(**LONG).run())
    assert sorted(mp.load(path).part("ranks").cores) == ["0", "1"]
    assert library in mp.load(path).mpi_library


def test_slurms_own_early_signal_stops_a_job_and_cancelling_does_not_requeue_it(slurm, tmp_path):
    # With a limit of six minutes, the signal comes within the first.
    job = submit(
        slurm,
        tmp_path,
        "slurm-nodes.sbatch",
        (*TWO_CORES, "--time=6"),
        *SMALL,
        "--iterations=4000000000",
    )
    log = tmp_path / f"slurm-{job}.out"
    wait_until(
        lambda: log.exists() and "resuming at iteration" in log.read_text(), timeout=300, pause=0.1
    )
    succeed(slurm("scancel", job))
    wait_for_the_queue(slurm)
    assert "JobState=CANCELLED" in slurm("scontrol", "show", "job", job).stdout
    assert mp.load(tmp_path / f"mpiprox-{job}.h5")["proximal-1"].status == "stopped"


def test_a_sweep(slurm, tmp_path):
    job = submit(slurm, tmp_path, "slurm-sweep.sbatch", (*TWO_CORES, "--array=3-4"), *SMALL)
    wait_for_the_queue(slurm)
    for seed in 3, 4:
        expected = mp.Experiment(users=6, dimension=4, samples=3, iterations=20, seed=seed).run()
        assert_same_bits(tmp_path / f"mpiprox-{job}-{seed}.h5", expected)


def test_an_array_shares_a_sweep_out_and_goes_on_after_a_signal(slurm, tmp_path, write):
    write("s.toml", STUDY.format(iterations=20_000))
    options = "--nodes=1", "--ntasks=1", "--array=0-1"
    job = submit(slurm, tmp_path, "slurm-sweep.sbatch", options, "s.toml")
    wait_until(lambda: len(list(tmp_path.glob("s/*.h5"))) >= 3)
    succeed(slurm("scancel", "--batch", "--signal=USR1", f"{job}_1"))
    wait_for_the_queue(slurm)
    logs = [(tmp_path / f"slurm-{job}_{task}.out").read_text() for task in (0, 1)]
    assert [log.count("stopped by SIGUSR1") for log in logs] == [0, 1]
    assert_equal_to_single_runs(tmp_path / "s", 20_000)


def test_requeueing_the_last_task_of_an_array_leaves_the_others_alone(slurm, tmp_path):
    options = "--nodes=1", "--ntasks=1", "--array=0-1"
    endless = *SMALL, "--iterations=4000000000", "--checkpoint-every=1"
    job = submit(slurm, tmp_path, "slurm-sweep.sbatch", options, *endless)
    wait_until(lambda: len(list(tmp_path.glob("*.h5"))) == 2)
    succeed(slurm("scancel", "--batch", "--signal=USR1", f"{job}_1"))
    wait_until(
        lambda: "Restarts=1" in slurm("scontrol", "show", "job", f"{job}_1").stdout, pause=0.2
    )
    first = slurm("scontrol", "show", "job", f"{job}_0").stdout
    succeed(slurm("scancel", job))
    wait_for_the_queue(slurm)
    assert ("Restarts=0" in first, "JobState=RUNNING" in first) == (True, True)


@pytest.mark.parametrize("mpi", ["none", "pmi2"])
def test_commands_in_an_interactive_shell(slurm, tmp_path, mpi):
    flags = " ".join(map(str, SMALL))
    (tmp_path / "typed").write_text(
        f"set -e; mpiprox check {flags}; mpiprox run {flags} --output one.h5\n"
        f"HYDRA_LAUNCHER=fork mpirun -n 2 mpiprox run {flags} --output two.h5\n"
    )
    # The second task's shell has nothing to read, as when nobody can type into it.
    shell = f"srun --mpi={mpi} -n 2 --pty bash -c '[ $SLURM_PROCID = 1 ] || source typed; exit'"
    succeed(slurm("script", "--quiet", "--return", "--command", shell, "/dev/null", cwd=tmp_path))
    assert [len(mp.load(tmp_path / name).part("ranks").host) for name in ("one.h5", "two.h5")] == [
        1,
        2,
    ]


def test_each_task_adds_the_reference_to_its_own_file(slurm, tmp_path):
    for task in 0, 1:
        mp.Experiment(users=6, dimension=2, iterations=2, output=tmp_path / f"r{task}.h5").run()
    succeed(
        slurm("srun", "-n", 2, "bash", "-c", "mpiprox reference r$SLURM_PROCID.h5", cwd=tmp_path)
    )
    assert [mp.load(tmp_path / f"r{task}.h5").reference.status for task in (0, 1)] == [
        "optimal"
    ] * 2


def test_the_benchmarks_script(slurm, tmp_path):
    submit(
        slurm,
        tmp_path,
        "slurm-benchmarks.sbatch",
        (),
        "--quick",
        "--only=scaling",
        "--output",
        tmp_path,
    )
    wait_for_the_queue(slurm)
    assert {file.stem for file in tmp_path.glob("*.png")} == {"scaling", "speed-up", "efficiency"}


def test_srun_with_the_right_and_the_wrong_mpi(slurm, tmp_path):
    job = "-n", 2, sys.executable, "-m", "mpiprox.run", *SMALL, "--output", "r.h5"
    assert_refused(slurm("srun", "--mpi=none", *job, cwd=tmp_path), "each is alone", "--mpi")
    assert not list(tmp_path.iterdir())
    succeed(slurm("srun", "--mpi=pmi2", *job, cwd=tmp_path))
    assert len(mp.load(tmp_path / "r.h5").part("ranks").host) == 2
