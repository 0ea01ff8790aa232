import os
import random
import signal
import time

from commands import assert_same_bits, finish, rank_processes, start, succeed, wait_until

import mpiprox as mp

INTERVAL = 0.4
STUDIES = [
    {"algorithm": "primal-dual", "schedule": "link-failures"},
    {"algorithm": "proximal", "step": 1, "faults": "delay"},
    {"algorithm": "pdhg"},
]


def stored(path):
    return next(iter(mp.load(path).values())).iterations if path.exists() else 0


def test_fifty_kills(tmp_path):
    """A kill may lose the time since the last checkpoint: one interval, and a write in progress."""
    rng, ages, during_writes = random.Random(1), [], 0
    for n in range(10):
        path, settings = (
            tmp_path / f"{n}.h5",
            {"users": 12, "dimension": 50, "samples": 40, **STUDIES[n % len(STUDIES)]},
        )
        command = "-m", "mpiprox.run", *(f"--{key}={value}" for key, value in settings.items())
        command += "--output", path, "--resume", "--checkpoint-every", INTERVAL
        for _ in range(5):
            before = stored(path)
            process = start(*command, "--iterations", 10**9, ranks=rng.choice([1, 2, 3]))
            wait_until(lambda path=path, before=before: stored(path) > before)
            victim = rng.choice(rank_processes(process.pid))
            time.sleep(2 * INTERVAL * rng.random())
            if rng.random() < 0.4:
                wait_until(lambda path=path: any(tmp_path.glob(f".{path.name}.draft*")), pause=0)
            before, age = stored(path), time.time() - path.stat().st_mtime
            os.kill(victim, signal.SIGKILL)
            assert finish(process, timeout=20).returncode != 0
            during_writes += any(tmp_path.glob(f".{path.name}.draft*"))
            assert stored(path) >= before
            ages.append(age)
        last = stored(path) + 500
        succeed(finish(start(*command, "--iterations", last, ranks=2)))
        assert_same_bits(path, mp.Experiment(**settings, iterations=last).run())
    print(f"{during_writes} kills during a write; the oldest checkpoint was {max(ages):.2f} s old")
    assert during_writes >= 5
    assert max(ages) < 2 * INTERVAL
