"""Jobs that are stopped, killed, starved of disk, and resumed."""

import dataclasses
import os
import random
import resource
import signal
import time
import tracemalloc

import numpy as np
import pytest

import mpiprox as mp
from tests.helpers import naive
from tests.helpers.commands import (
    assert_refused,
    assert_same_bits,
    call,
    finish,
    rank_processes,
    run,
    start,
    succeed,
    wait_until,
)

SHAPE = {"users": 6, "dimension": 8, "samples": 3}
ENDLESS = [f"--{key}={value}" for key, value in SHAPE.items()] + [
    "--algorithm=primal-dual",
    "--iterations=1000000000",
]


def job(path, *more, ranks=2):
    return start(
        "-m",
        "mpiprox.run",
        *ENDLESS,
        "--output",
        path,
        "--checkpoint-every",
        0.05,
        *more,
        ranks=ranks,
    )


def reached(path):
    return mp.load(path)["primal-dual"].iterations if path.exists() else 0


def assert_resumes_to_the_same_bits(path):
    experiment = mp.Experiment(**SHAPE, algorithm="primal-dual", iterations=reached(path) + 333)
    assert_same_bits(
        dataclasses.replace(experiment, output=path, resume=True).run(), experiment.run()
    )


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_signal_to_one_rank_stops_all_with_a_checkpoint(tmp_path, number):
    process = job(path := tmp_path / "r.h5", ranks=3)
    wait_until(path.exists)
    os.kill(rank_processes(process.pid)[-1], number)
    assert_refused(finish(process, timeout=10), number.name, "--resume", code=75)
    assert mp.load(path)["primal-dual"].status == "stopped"
    assert_resumes_to_the_same_bits(path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_the_launcher_passes_usr1_on_even_when_records_are_far_apart(tmp_path):
    process = job(path := tmp_path / "r.h5", "--record-every", 10**9)
    wait_until(path.exists)
    process.send_signal(signal.SIGUSR1)
    assert_refused(finish(process, timeout=10), "SIGUSR1", code=75)


@pytest.mark.slow
def test_the_wall_time_stops_a_job(tmp_path):
    assert_refused(
        finish(job(tmp_path / "r.h5", "--wall-time", 2), timeout=20), "wall time", code=75
    )
    assert_resumes_to_the_same_bits(tmp_path / "r.h5")


@pytest.mark.slow
def test_kills_lose_no_checkpoint(tmp_path):
    path, rng, before = tmp_path / "r.h5", random.Random(0), 0
    for ranks in 2, 3, 7, 1:
        process = job(path, "--resume", ranks=ranks)
        wait_until(lambda before=before: reached(path) > before)
        before, victim = reached(path), rng.choice(rank_processes(process.pid))
        if ranks % 2:
            wait_until(lambda: any(tmp_path.glob(".*draft*")), pause=0)
        else:
            time.sleep(rng.random() / 10)
        os.kill(victim, signal.SIGKILL)
        assert finish(process, timeout=20).returncode != 0
        assert reached(path) >= before
        before = reached(path)
    assert_resumes_to_the_same_bits(path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_a_running_job_can_be_reported_on_but_not_joined(tmp_path):
    process = job(path := tmp_path / "r.h5", ranks=1)
    wait_until(path.exists)
    try:
        for flag in "--resume", "--force":
            assert_refused(call("run", *ENDLESS, "--output", path, flag), "another job is writing")
        assert "checkpoint at iteration" in mp.write_report(path, tmp_path / "report").read_text()
    finally:
        process.send_signal(signal.SIGUSR1)
    assert finish(process).returncode == 75


@pytest.mark.slow
def test_a_vanished_folder_ends_the_job(tmp_path):
    (tmp_path / "here").mkdir()
    process = job(path := tmp_path / "here" / "r.h5")
    wait_until(path.exists)
    path.parent.rename(tmp_path / "gone")
    assert_refused(finish(process, timeout=20), "folder has vanished", code=1)
    assert_resumes_to_the_same_bits(tmp_path / "gone" / "r.h5")


@pytest.mark.parametrize("room", [0.01, 0.9, 1.1])
def test_a_full_disk_leaves_the_last_version(tmp_path, room):
    short = mp.Experiment(
        **SHAPE,
        iterations=9,
        record_every=1,
        output=tmp_path / "r.h5",
        resume=True,
        step=1,
        algorithm="proximal",
    )
    good = short.run().path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(room * len(good)), limits[1]))
    try:
        with pytest.raises(mp.RunError, match=r"File too large.*intact"):
            dataclasses.replace(short, iterations=200).run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [good]


@pytest.mark.parametrize("damage", ["cut", "flipped", "text"])
def test_a_damaged_checkpoint_is_refused_and_left_alone(tmp_path, damage):
    experiment = mp.Experiment(
        **SHAPE, iterations=9, output=(path := tmp_path / "r.h5"), resume=True
    )
    x, content = experiment.run()["proximal-1"].x, bytearray(path.read_bytes())
    place = content.index(b"ran all 9" if damage == "text" else x.tobytes()[:64])
    content[place] ^= 1
    path.write_bytes(content := content[:place] if damage == "cut" else content)
    with pytest.raises(mp.InputError, match="damaged"):
        dataclasses.replace(experiment, iterations=20).run()
    assert path.read_bytes() == content


@pytest.mark.slow
def test_resume_starts_afresh_then_does_nothing_then_extends(tmp_path):
    path = tmp_path / "r.h5"
    command = *ENDLESS[:3], "--faults", "delay", "--output", path, "--resume", "--iterations"
    succeed(call("run", *command, 25))
    written = path.stat().st_mtime_ns
    assert "nothing to do" in succeed(run(*command, 25, ranks=2)).stderr
    assert path.stat().st_mtime_ns == written
    succeed(run(*command, 70, ranks=13))
    assert_same_bits(path, mp.Experiment(**SHAPE, faults="delay", iterations=70).run())


def test_finished_runs_of_a_study_are_kept_and_not_run_again(tmp_path, capsys):
    seen, stop_at = [], [12]

    def second(k):
        seen.append(k)
        if k in stop_at:
            signal.raise_signal(signal.SIGUSR1)
        return 1 / (k + 1)

    study = mp.Experiment(**SHAPE, algorithm="proximal", step=[1, second], iterations=20_000)
    with pytest.raises(mp.Stopped):
        (kept := dataclasses.replace(study, output=tmp_path / "r.h5", resume=True)).run()
    first, interrupted = mp.load(tmp_path / "r.h5").values()
    seen.clear(), stop_at.clear()
    resumed = kept.run(progress=True)
    assert (resumed["proximal-1"].seconds_compute, first.status) == (
        first.seconds_compute,
        "completed",
    )
    # Each step is asked for once: to be compared if it was taken, and otherwise to be taken.
    assert [k for k in seen if k >= 8][: 20_000 - 8] == list(range(8, 20_000))
    assert f"resuming at iteration {interrupted.iterations}\n" in capsys.readouterr().err
    assert_same_bits(resumed, study.run())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 1}, "seed was 0, and is now 1"),
        (
            {"schedule": {"name": "sleep", "probability": 0.2}},
            "schedule.probability was 0.1, and is now 0.2",
        ),
        ({"iterations": 2}, "already at iteration 5"),
        ({"tolerance": 0.1}, "tolerance was unset"),
    ],
)
def test_a_changed_experiment_is_refused(tmp_path, change, words):
    first = mp.Experiment(
        **SHAPE,
        schedule={"name": "sleep", "probability": 0.1},
        iterations=5,
        output=tmp_path / "r.h5",
    )
    first.run()
    with pytest.raises(mp.InputError, match=words):
        dataclasses.replace(first, resume=True, **change).run()


def test_data_may_move_but_not_change(tmp_path):
    instance, settings = (
        naive.Instance.random(),
        {"samples": 1, "output": tmp_path / "r.h5", "resume": True},
    )
    np.savez(tmp_path / "a.npz", **vars(instance))
    mp.Experiment(data=tmp_path / "a.npz", iterations=2, **settings).run()
    moved = (tmp_path / "a.npz").rename(tmp_path / "b.npz")
    mp.Experiment(data=moved, iterations=4, **settings).run()
    np.savez(moved, **vars(instance) | {"r": instance.r + 1})
    with pytest.raises(mp.InputError, match=r"content of data .*b\.npz.* has changed"):
        mp.Experiment(data=moved, iterations=6, **settings).run()


def test_a_changed_python_problem_or_network_is_refused(tmp_path):
    first = mp.Experiment(
        naive.Instance.random().problem(),
        network=np.ones((9, 9)),
        iterations=2,
        output=tmp_path / "r.h5",
        resume=True,
    )
    first.run()
    for change in (
        {"problem": naive.Instance.random(seed=1).problem()},
        {"network": naive.paper_weights(9)},
    ):
        with pytest.raises(mp.InputError, match=f"the {next(iter(change))} has changed"):
            dataclasses.replace(first, iterations=4, **change).run()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_records(monkeypatch):
    monkeypatch.setattr("mpiprox.results.datasets._CHUNK_BYTES", 2**18)

    def peak(iterations):
        settings = {"users": 300, "dimension": 4, "samples": 1, "algorithm": "proximal", "step": 1}
        tracemalloc.start()
        mp.Experiment(**settings, iterations=iterations, record_every=1, save_estimates="all").run()
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(1)
    # The longer run has 14 MB more to write.
    assert peak(660)[0] - peak(60)[0] < 1e6


class Remembers(mp.Algorithm):
    def __init__(self, first, weight=0.5):
        self.first, self.weight = first, weight

    def start(self, users):
        return self.first(users.x)

    def update(self, users, v, k):
        users.state = users.x.copy()
        return self.weight * v


@pytest.mark.parametrize(
    ("first", "words"),
    [
        (lambda x: x, "shares memory"),
        (lambda x: None, "must make every array"),
        (lambda x: [], "float array"),
    ],
)
def test_state_that_a_checkpoint_could_not_restore_is_refused(first, words):
    with pytest.raises(mp.InputError, match=words):
        mp.Experiment(**SHAPE, algorithm=Remembers(first), iterations=2).run()


def test_a_changed_algorithm_object_is_refused(tmp_path):
    settings = {"iterations": 2, "output": tmp_path / "r.h5", "resume": True} | SHAPE
    mp.Experiment(algorithm=Remembers(np.copy), **settings).run()
    with pytest.raises(mp.InputError, match=r"0\.5.*0\.9"):
        mp.Experiment(algorithm=Remembers(np.copy, 0.9), **settings).run()


def test_an_interrupt_ends_a_script_that_has_no_output(tmp_path):
    ready = tmp_path / "ready"
    script = (
        f"import mpiprox, pathlib;"
        f"step = lambda k: k == 99 and pathlib.Path('{ready}').touch() or 1;"
        "mpiprox.Experiment(users=6, samples=1, step=step, iterations=10**9).run()"
    )
    process = start("-c", script, ranks=2)
    wait_until(ready.exists)
    os.kill(rank_processes(process.pid)[0], signal.SIGINT)
    assert "stopped by SIGINT" in finish(process, timeout=20).stderr
