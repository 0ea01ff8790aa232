import os
import random
import signal
import time

import numpy as np
import pytest

import mpiprox as mp
from tests.helpers.commands import (
    assert_same_bits,
    finish,
    rank_processes,
    start,
    succeed,
    wait_until,
)

INTERVAL = 0.4
KILLS_OF_EACH = 25
BALLS = {"users": 12, "dimension": 50, "samples": 40}
ROWS = {"problem": "logistic", "users": 12, "samples": 10}
STUDIES = [
    BALLS | {"algorithm": "proximal", "step": 1, "faults": "delay"},
    BALLS | {"algorithm": "subgradient", "step": 1, "schedule": "gossip"},
    BALLS | {"algorithm": "primal-dual", "schedule": "link-failures"},
    BALLS | {"algorithm": "pdhg"},
    ROWS | {"algorithm": "pdhg"},
    ROWS | {"algorithm": "dgd", "schedule": "sleep"},
    ROWS | {"algorithm": "extra"},
    ROWS | {"algorithm": "nids"},
    ROWS | {"algorithm": "gradient-tracking", "schedule": "matchings"},
    ROWS | {"algorithm": "push-diging", "network": "exponential"},
    ROWS | {"algorithm": "admm", "faults": "loss", "samples": 1},
    ROWS | {"algorithm": "choco", "compression": "top-k"},
    ROWS | {"algorithm": "scaffold", "clock": "random"},
    ROWS | {"algorithm": "gt-saga"},
]


def stored(path):
    return next(iter(mp.load(path).values())).iterations if path.exists() else 0


@pytest.mark.parametrize("settings", STUDIES, ids=lambda settings: settings["algorithm"])
def test_kills(tmp_path, settings):
    """A kill may lose the time since the last checkpoint: one interval, and a write in progress."""
    rng, ages, during_writes = random.Random(repr(settings)), [], 0
    if "problem" in settings:
        table = np.random.default_rng(0).normal(size=(240, 31))
        np.save(tmp_path / "rows.npy", np.c_[table[:, 1:], table[:, :2].sum(axis=1) > 0])
        settings = settings | {"data": tmp_path / "rows.npy"}
    path = tmp_path / "r.h5"
    command = "-m", "mpiprox.run", *(f"--{key}={value}" for key, value in settings.items())
    command += "--output", path, "--resume", "--checkpoint-every", INTERVAL
    for _ in range(KILLS_OF_EACH):
        before = stored(path)
        process = start(*command, "--iterations", 10**9, ranks=rng.choice([1, 2, 3]))
        wait_until(lambda before=before: stored(path) > before, pause=0.05)
        victim = rng.choice(rank_processes(process.pid))
        time.sleep(INTERVAL * rng.random())
        if rng.random() < 0.4:
            wait_until(lambda: any(tmp_path.glob(".r.h5.draft*")), pause=0)
        age = time.time() - path.stat().st_mtime
        os.kill(victim, signal.SIGKILL)
        assert finish(process, timeout=20).returncode != 0
        during_writes += any(tmp_path.glob(".r.h5.draft*"))
        assert stored(path) > before
        ages.append(age)
    last = stored(path) + 100
    succeed(finish(start(*command, "--iterations", last, ranks=2)))
    assert_same_bits(path, mp.Experiment(**settings, iterations=last).run())
    print(f"{during_writes} kills during a write; the oldest checkpoint was {max(ages):.2f} s old")
    assert during_writes >= 3
    assert max(ages) < 2 * INTERVAL
