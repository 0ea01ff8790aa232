"""Results beside other readers and writers of their files, and as values in a long script."""

import dataclasses
import errno
import gc
import os
import pickle
import resource
import shutil
import stat
import time

import h5py
import numpy as np
import pytest
import xarray

import mpiprox as mp
from mpiprox.results import frozen_file, lock
from mpiprox.results.atomic_file import AtomicFile
from tests.helpers.commands import (
    SMALL,
    assert_refused,
    assert_same_bits,
    finish,
    python,
    start,
    succeed,
    wait_until,
)

KEYS = {
    "users": 6,
    "dimension": 3,
    "samples": 2,
    "iterations": 5,
    "algorithm": "proximal",
    "step": 1,
}


@pytest.fixture
def experiment(tmp_path):
    return mp.Experiment(**KEYS, output=tmp_path / "r.h5")


@pytest.fixture(params=["in memory", "on disk"])
def either_size(request, monkeypatch):
    if request.param == "on disk":
        monkeypatch.setattr(frozen_file, "_KEPT_IN_MEMORY", 0)


def test_other_libraries_can_open_a_result_before_or_after(experiment, either_size):
    first = experiment.run()
    with xarray.open_dataset(experiment.output, group="runs/proximal-1", engine="h5netcdf") as data:
        second = mp.load(experiment.output)
        assert (
            first["proximal-1"].x.tolist()
            == second["proximal-1"].x.tolist()
            == data.x.values.tolist()
        )
        dataclasses.replace(experiment, iterations=9, resume=True).run()


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_data_file_may_be_open_elsewhere_and_is_not_left_open(tmp_path, mode):
    with h5py.File(path := tmp_path / "d.h5", "w") as file:
        file.update(X=np.eye(3), y=[1, 2, 3])
    fit = mp.Experiment("lasso", path, users=2, iterations=2)
    alone = fit.run()
    with h5py.File(path, mode):
        assert_same_bits(fit.run(), alone)
        succeed(
            python(
                "-m", "mpiprox.run", "--problem", "lasso", "--data", path, *SMALL[-2:], cwd=tmp_path
            )
        )


@pytest.mark.slow
def test_thousands_of_results_can_be_kept(experiment, either_size):
    x, limits = experiment.run()["proximal-1"].x, resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/proc/self/fd")) + 50, limits[1]))
    try:
        runs = [mp.Result(experiment.output)["proximal-1"] for _ in range(1000)]
        runs += [mp.Experiment(**KEYS).run()["proximal-1"] for _ in range(60)]
        assert all((run.x == x).all() for run in runs)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_result_outlives_its_file_and_can_be_pickled(experiment, either_size):
    result = experiment.run()
    x = result["proximal-1"].x
    dataclasses.replace(experiment, seed=1, force=True).run()
    copy, run = pickle.loads(pickle.dumps((result, result["proximal-1"])))
    assert (
        result["proximal-1"].x.tolist()
        == copy["proximal-1"].x.tolist()
        == run.x.tolist()
        == x.tolist()
    )
    warm = mp.Experiment(**KEYS | {"iterations": 0}, start_from=copy).run()
    np.testing.assert_allclose(warm["proximal-1"].solution, run.solution)


def test_a_temporary_result_gets_a_reference_after_a_journey():
    copy = pickle.loads(pickle.dumps(mp.Experiment(**KEYS).run()))
    gc.collect()
    assert not copy.path.exists()
    assert mp.add_reference(copy).reference.status == "optimal"


def test_closing_frees_the_descriptor(experiment, either_size):
    experiment.run().close()
    gc.collect()
    before = len(os.listdir("/proc/self/fd"))
    with mp.load(experiment.output) as result:
        run = result["proximal-1"]
        assert run.x.shape == (6, 2, 3)
    assert len(os.listdir("/proc/self/fd")) == before
    with pytest.raises(mp.InputError, match="is closed"):
        run.x.sum()


def test_a_large_file_that_is_overwritten_in_place_is_not_misread(experiment, monkeypatch):
    monkeypatch.setattr(frozen_file, "_KEPT_IN_MEMORY", 0)
    run, other = experiment.run()["proximal-1"], mp.Experiment(**KEYS, seed=1).run()
    shutil.copyfile(other.path, experiment.output)
    with pytest.raises(mp.InputError, match="overwritten"):
        run.x.sum()


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_rewriting_keeps_the_permissions(experiment, mode):
    experiment.run().path.chmod(mode)
    for change in {"resume": True, "iterations": 9}, {"force": True}:
        mp.add_reference(dataclasses.replace(experiment, **change).run())
        assert stat.S_IMODE(experiment.output.stat().st_mode) == mode


@pytest.mark.slow
def test_names_that_are_not_utf8(tmp_path):
    (folder := tmp_path / os.fsdecode(b"caf\xe9")).mkdir()
    command = "-m", "mpiprox.run", *SMALL, "--output", os.fsdecode(b"r\xe9.h5"), "--resume"
    for iterations in 20, 30:
        succeed(python(*command, "--iterations", iterations, ranks=2, cwd=folder))
    succeed(python("-m", "mpiprox", "report", os.fsdecode(b"r\xe9.h5"), cwd=folder))
    (folder / "g.txt").write_text("1 2\n2 3\n")
    done = python("-m", "mpiprox.run", "--network", "g.txt", cwd=folder)
    assert_refused(done, "UTF-8", "g.txt")
    assert "users" not in done.stderr


@pytest.mark.parametrize("place", ["network", "ranks/host", "runs", "runs/proximal-1/objective"])
def test_a_file_that_lacks_a_part_gets_a_message(experiment, place):
    with h5py.File(experiment.run().path, "r+") as file:
        del file[place]
    with pytest.raises(mp.InputError, match=f"lacks /{place}"):
        mp.write_report(experiment.output)


def test_a_file_without_its_checkpoint_opens_but_does_not_resume(experiment):
    with h5py.File(experiment.run().path, "r+") as file:
        del file["checkpoint"]
    assert list(mp.load(experiment.output)) == ["proximal-1"]
    with pytest.raises(mp.InputError, match=r"lacks .*/checkpoint"):
        dataclasses.replace(experiment, resume=True, iterations=9).run()


@pytest.mark.parametrize("part", ["step", "schedule"])
def test_a_function_of_k_is_compared_over_the_iterations_made(experiment, part):
    def resumed(changed_from, iterations):
        def step(k):
            return 1 / (k + 1 + (k >= changed_from))

        def schedule(k):
            hop = 1 if k < changed_from else 5
            return [(user, (user + hop) % 6) for user in range(6)]

        change = {part: step if part == "step" else schedule, "iterations": iterations}
        return dataclasses.replace(experiment, resume=True, **change).run()

    resumed(1000, 20)
    resumed(1000, 30)
    for changed_from in 10, 29:
        with pytest.raises(mp.InputError, match=f"the {part} has changed"):
            resumed(changed_from, 40)
    (run,) = resumed(30, 40).values()
    assert run.iterations == 40


@pytest.fixture
def another_node(monkeypatch):
    """As under Lustre's localflock: the system's lock is always to be had."""
    monkeypatch.setattr(lock.fcntl, "flock", lambda *_: None)
    node = os.uname()
    monkeypatch.setattr(lock.os, "uname", lambda: type(node)([node[0], "elsewhere", *node[2:]]))


def test_a_job_on_another_node_is_refused_and_removes_nothing(tmp_path, another_node):
    path = tmp_path / "r.h5"
    process = start(
        "-m",
        "mpiprox.run",
        *SMALL,
        "--iterations",
        10**9,
        "--output",
        path,
        "--checkpoint-every",
        0.1,
    )
    try:
        wait_until(path.exists)
        time.sleep(0.3)
        (draft := tmp_path / ".r.h5.draft-0").touch()
        with pytest.raises(mp.InputError, match="another job is writing"):
            mp.Experiment(**KEYS, output=path, force=True).run()
        assert draft.exists()
        assert lock.lock_file_of(path).exists()
    finally:
        process.terminate()
    assert finish(process).returncode == 75


def test_the_lock_of_a_job_that_died_on_another_node_is_taken_over(experiment, monkeypatch):
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.05)
    lock.lock_file_of(experiment.output).write_text("elsewhere 1 job 7")
    (draft := experiment.output.with_name(".r.h5.draft-0")).touch()
    AtomicFile(experiment.output).close()
    assert draft.exists()
    experiment.run()
    assert list(draft.parent.iterdir()) == [experiment.output]


@pytest.mark.slow
def test_a_report_on_a_running_job_survives_stale_nfs_handles(experiment, monkeypatch, tmp_path):
    """The job replaces its file while it is being loaded, and again just after."""
    monkeypatch.setattr(frozen_file, "_KEPT_IN_MEMORY", 0)
    experiment.run()
    lock.lock_file_of(experiment.output).touch()
    outcomes, pread = iter([False, True]), os.pread

    def on_nfs(*arguments):
        if not next(outcomes, False):
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return pread(*arguments)

    monkeypatch.setattr(frozen_file.os, "pread", on_nfs)
    page = mp.write_report(experiment.output, tmp_path / "report")
    assert "proximal, step 1" in page.read_text()


def test_a_broken_cvxpy_shows_its_cause(experiment, tmp_path, write):
    write("cvxpy.py", "import a_library_that_is_gone")
    done = python("-m", "mpiprox", "reference", experiment.run().path, PYTHONPATH=str(tmp_path))
    assert_refused(done, "CVXPY is installed", "a_library_that_is_gone")
