"""The command line, as a user types it."""

import os
import pty
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray

import mpiprox as mp
from tests.helpers import naive
from tests.helpers.commands import (
    ENVIRONMENT,
    SMALL,
    assert_refused,
    assert_same_bits,
    call,
    python,
    run,
    succeed,
)


def test_a_plain_run_prints_its_tables_and_leaves_a_file_that_repeats_it(tmp_path):
    flags = "--seed", 4, "--schedule", "sleep", "probability=0.3", "--all-tables"
    done = succeed(run(*SMALL, *flags, cwd=tmp_path))
    (path,) = tmp_path.iterdir()
    assert path.name in done.stdout
    first = mp.load(path)["proximal-1"]
    printed = next(line for line in done.stdout.splitlines() if line.startswith("G2")).split()
    expected = first.objective[-1, [4, 5, 0]].sum(), first.feasibility[-1, [4, 5, 0]].sum()
    assert [float(cell) for cell in printed[1:3]] == pytest.approx(expected, rel=1e-5)
    succeed(run(path, "--output", tmp_path / "again.h5", ranks=5))
    assert_same_bits(path, tmp_path / "again.h5")


def test_the_file_has_the_promised_layout(tmp_path):
    mp.Experiment(
        users=6,
        dimension=4,
        samples=3,
        iterations=25,
        record_every=10,
        theory=True,
        output=tmp_path / "r.h5",
    ).run()
    with h5py.File(tmp_path / "r.h5") as file:
        assert {"format_version", "package", "mpi_library", "kernels", "experiment"} <= set(
            file.attrs
        )
        assert sorted(file["runs"]) == [
            "proximal-0.001",
            "proximal-1",
            "subgradient-0.001",
            "subgradient-1",
        ]
        assert file["ranks/host"].asstr()[0] == os.uname().nodename
    with xarray.open_dataset(
        tmp_path / "r.h5", group="runs/subgradient-0.001", engine="h5netcdf"
    ) as data:
        assert (data.algorithm, data.step, data.status) == ("subgradient", 0.001, "completed")
        assert data.iteration.values.tolist() == [0, 10, 20, 25]
        assert data.x.sizes == {"user": 6, "sample": 3, "coordinate": 4}
        assert (
            data.objective.dims
            == data.feasibility.dims
            == data.disagreement.dims
            == ("record", "user")
        )
    assert (
        dict(
            xarray.open_datatree(tmp_path / "r.h5", engine="h5netcdf", phony_dims="sort")[
                "network"
            ].sizes
        )["user"]
        == 6
    )


def test_help_starts_no_mpi_and_ranks_start_light(tmp_path):
    done = succeed(python("-X", "importtime", "-m", "mpiprox.run", "--help"))
    assert "--checkpoint-every" in done.stdout
    assert "mpi4py" not in done.stderr
    script = (
        "import sys; from mpiprox.cli import main; main(['run', *sys.argv[1:]]);"
        "from mpi4py import MPI;"
        "heavy = {'h5py', 'scipy', 'networkx', 'matplotlib', 'cvxpy'};"
        "heavy |= {'mpiprox.experiment.experiment', 'mpiprox.cli.flags'};"
        "heavy &= set(sys.modules);"
        "sys.exit(str(heavy) if heavy and MPI.COMM_WORLD.rank else 0)"
    )
    succeed(python("-c", script, *SMALL, ranks=2, cwd=tmp_path))


OWN_CODE = """
import numpy as np
import mpiprox as mp

class Pull(mp.Objective):
    def __init__(self, user, strength): self.target, self.strength = user, strength
    def value(self, x): return self.strength * ((x - self.target) ** 2).sum() / 2
    def subgradient(self, x): return self.strength * (x - self.target)

class Cap(mp.ConvexSet):
    def __init__(self, top): self.top = top
    def project(self, x): return np.minimum(x, self.top)

class Lazy(mp.Algorithm):
    def update(self, users, v, k):
        return users.project(users.descend((v + users.x) / 2, self.step(k)), k)

def slow(k, scale): return scale / (k + 2)
def turning(k): return [(i, (i + 1 + k % 2) % 4) for i in range(4)]
"""
OWN_EXPERIMENT = """
users = 4  # Größe
dimension = 2
iterations = 10
algorithm = "own.py:Lazy"
step = { name = "own.py:slow", scale = 0.5 }
schedule = "own.py:turning"

[problem]
name = "operators"
objective = { name = "own.py:Pull", strength = 2 }
sets = [
    { name = "own.py:Cap", top = { per_user = "tops.csv" } },
    { name = "HalfSpaces", rows = { dealt = "rows.npy" }, bounds = 50 },
]
"""


@pytest.mark.parametrize(("encoding", "ranks"), [("utf-8-sig", 2), ("utf-16", 0), ("cp1252", 0)])
def test_an_experiment_file_can_name_own_code_and_flags_override_it(tmp_path, encoding, ranks):
    (tmp_path / "own.py").write_text(OWN_CODE)
    (tmp_path / "tops.csv").write_text("9,9\n9,1\n9,9\n9,9\n")
    np.save(tmp_path / "rows.npy", np.ones((6, 2)))
    (tmp_path / "e.toml").write_bytes(OWN_EXPERIMENT.replace("\n", "\r\n").encode(encoding))
    flags = "--iterations", 2000, "--output", tmp_path / "r.h5", tmp_path / "e.toml"
    succeed(run(*flags, ranks=ranks) if ranks else call("run", *flags))
    np.testing.assert_allclose(
        mp.load(tmp_path / "r.h5")["Lazy-slow"].solution, [1.5, 1], atol=0.03
    )
    with pytest.raises(mp.InputError, match="never run"):
        mp.Experiment.from_file(tmp_path / "r.h5")


def save_instance(path, **changes):
    instance = naive.Instance.random(users=6)
    arrays = vars(instance) | {"x0": instance.start(0)} | changes
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    return instance


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize("name", ["data.npz", "data.h5"])
def test_the_papers_problem_from_a_file(tmp_path, name):
    instance = save_instance(tmp_path / name)
    succeed(
        run(
            "--problem",
            "l1-balls",
            "--data",
            name,
            "--samples",
            1,
            "--iterations",
            9,
            "--output",
            "r.h5",
            cwd=tmp_path,
            ranks=2,
        )
    )
    expected = naive.iterates(instance, lambda k: naive.paper_weights(6), 9, 0)[-1]
    np.testing.assert_allclose(
        mp.load(tmp_path / "r.h5")["proximal-1"].x[:, 0], expected, atol=1e-12
    )


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"b": np.zeros((6, 4))}, "b has shape (6, 4)"),
        ({"a": np.where(np.arange(30).reshape(6, 5) == 27, np.nan, 1)}, "a[5, 2] is NaN"),
        ({"r": np.where(np.arange(24).reshape(6, 4) == 22, -2, 1)}, "radius r[5][2] is -2"),
    ],
)
def test_bad_data_is_refused_once_and_leaves_nothing(tmp_path, changes, words):
    save_instance(tmp_path / "data.npz", **changes)
    assert_refused(run("--data", "data.npz", cwd=tmp_path, ranks=3), words)
    assert [path.name for path in tmp_path.iterdir()] == ["data.npz"]


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--iteratons", 5], "did you mean '--iterations'"),
        (["typo.toml"], "unknown key 'sample'; did you mean 'samples'"),
        (["absent.toml"], "no such file"),
        (["--output", "nowhere/r.h5"], "folder does not exist"),
        (["--output", "typo.toml"], "exists; --resume"),
        (["--users", 1, "--samples", 1], "2 ranks are too many"),
    ],
)
def test_bad_commands_are_refused_once(tmp_path, arguments, words):
    (tmp_path / "typo.toml").write_text("sample = 3")
    assert_refused(run(*arguments, cwd=tmp_path, ranks=2), words)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["sample = 3"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"users": 2.5}, "whole number"),
        ({"samples": 0}, "at least 1"),
        ({"iterations": 10**10}, "past the limit"),
        ({"step": -1}, "positive"),
        ({"step": float("nan")}, "finite"),
        ({"step": "0,5"}, "must be a number"),
        ({"algorithm": "proximl"}, "did you mean 'proximal'"),
        ({"algorithm": []}, "nothing to run"),
        ({"network": "paper", "users": 7}, "multiple of 3"),
        ({"network": "missing.gml"}, "no such file"),
        ({"network": "complete", "users": 20_000, "dimension": 1, "samples": 1}, "the limit is"),
        ({"weights": "uniform"}, "'metropolis' or"),
        ({"schedule": {"name": "sleep", "probabilty": 0.1}}, "did you mean 'probability'"),
        ({"schedule": {"name": "sleep", "probability": 1}}, "below 1"),
        ({"problem": "svm"}, "needs `data`"),
        ({"users": 10**9}, "GiB of memory"),
        ({"dimension": 10**6}, "GiB of memory"),
        ({"resume": True}, "give --output"),
        ({"output": "."}, "a folder"),
        (
            {"problem": mp.Problem(3, 2, lambda i: mp.User(mp.Linear([1, 2, 3])))},
            "user 1: Linear has dimension 3",
        ),
        (
            {"problem": mp.Problem(3, 2, lambda i: mp.User(mp.Objective()))},
            "use the subgradient algorithm",
        ),
        ({"problem": mp.Problem(3, 2, lambda i: mp.User()), "users": 4}, "has 3 users"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(mp.InputError, match=words):
        mp.Experiment(**settings).run()


def test_a_launcher_of_another_mpi_is_noticed(tmp_path):
    """Slurm's variables stand in for it: no MPI here acts on these two."""
    first, second = (
        run(*SMALL, cwd=tmp_path, SLURM_STEP_NUM_TASKS="2", SLURM_PROCID=rank) for rank in "01"
    )
    assert_refused(first, "started 2 processes", "--mpi")
    assert (second.returncode, second.stderr, list(tmp_path.iterdir())) == (2, "", [])


def test_an_exception_in_own_code_ends_the_job_with_one_message(tmp_path):
    (tmp_path / "own.py").write_text(
        "from mpi4py import MPI\n"
        "def step(k):\n    return 1 / (50 - k * (MPI.COMM_WORLD.rank == 2))\n"
    )
    done = run(*SMALL, "--iterations", 10**9, "--step", "own.py:step", cwd=tmp_path, ranks=3)
    assert_refused(done, "ZeroDivisionError on rank 2", "own.py, line 3", code=1)


def test_a_script_prints_its_error_once(tmp_path):
    done = python("-c", "import mpiprox; mpiprox.Experiment(samples=0).run()", ranks=3)
    assert done.returncode != 0
    assert done.stderr.count("samples is 0") == done.stderr.count("Traceback") == 1


def test_warnings_are_printed_once(tmp_path):
    done = succeed(
        run(
            *SMALL,
            "--step-power",
            0.5,
            "--faults",
            "noise",
            "deviation=0.1",
            "loss",
            cwd=tmp_path,
            ranks=2,
        )
    )
    assert (
        done.stderr.count("Σ α² is infinite") == done.stderr.count("guarantee does not cover") == 1
    )


def test_check_reports_and_runs_nothing(tmp_path):
    done = succeed(call("check", cwd=tmp_path))
    assert "0.987421" in done.stdout
    assert "smallest weight 0.125" in done.stdout
    (tmp_path / "apart.txt").write_text("a b\nb c\nx y\n")
    assert_refused(call("check", "--network", "apart.txt", cwd=tmp_path), "connectivity")
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.slow
def test_progress_rewrites_a_line_on_a_terminal_and_adds_lines_to_a_log(tmp_path):
    arguments = [*map(str, SMALL), "--iterations", "1000000000", "--wall-time"]
    logged = run(*arguments, 5, cwd=tmp_path).stderr
    assert " left in all\n" in logged
    assert "\r" not in logged
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "mpiprox.run", *arguments, "3"]
    subprocess.run(command, stderr=theirs, cwd=tmp_path, env=ENVIRONMENT, timeout=60)
    assert b" left in all\r\x1b[K" in os.read(ours, 10**5)
